"""The layers below, put together as one node. It does no I/O.

Read `engine.py` first: it is all that a driver sees. `cluster.py` wires membership to the views.
"""
