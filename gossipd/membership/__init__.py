"""Who is in the cluster. It does no I/O.

Read `members.py` first: it is the table that the rest keep up to date. `joining.py` finds the
cluster. `failure_detector.py` probes members and suspects the silent ones. `news.py` tells the
others, and declares a suspect dead when its time in `suspicion.py` runs out.
"""
