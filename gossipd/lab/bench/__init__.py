"""Measures clusters of real processes: gossipd's, NATS's and Serf's.

Read `measure.py` first. It plays a `plan.py` on a `fleet.py`, whose processes `launcher.py` starts.
"""
