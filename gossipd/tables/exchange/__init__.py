"""Moves changes out of the user's file and into it.

Read `replica.py` first: it ties `outgoing.py` to `incoming.py`. `snapshot.py` serves a node that
the log can no longer bring up to date.
"""
