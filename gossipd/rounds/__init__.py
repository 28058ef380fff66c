"""What the members agree on: the roster, the protocol, and the clock of rounds. It does no I/O.

Read `views.py` first: a view is that agreement. `coordinator.py` decides who issues views, and
`clock.py` keeps each node's rounds in step. `lockstep.py` replaces the clock for measurements.
"""
