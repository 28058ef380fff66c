"""What the members agree on: the roster, the protocol, and a shared clock. It does no I/O.

Read `views.py` first: a view is that agreement. `coordinator.py` decides who issues views, and
`clock.py` keeps each node's count of rounds in step.
"""
