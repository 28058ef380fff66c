"""Runs the view's protocol on this node, so that updates reach the others. It does no I/O.

Read `rumors.py` first: it starts each update, and tells writers when to wait. `fast_path.py` runs
the default protocol, which sends at once. `round_runner.py` runs those that go round by round.
"""
