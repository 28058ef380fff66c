"""Who is in the cluster. It does no I/O.

Read `members.py` first: it is the table that the rest keep up to date. `joining.py` looks for the
cluster, and `handshake.py` decides whether the node that answers belongs to it.

`failure_detector.py` probes members and suspects the silent ones. `news.py` tells the others, and
declares a suspect dead when its time in `suspicion.py` runs out. `refusals.py` is the quick way to
that verdict, for a process that has ended on a host that is still up.
"""
