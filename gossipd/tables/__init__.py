"""Replicates a user's own SQLite tables. It uses the cluster only through `cluster_log.py`.

Triggers note the key of each row that is written. Beside every row the file holds its *state*: the
values, and when each was written. Comparing the two gives a *change*. Changes travel in *batches*
of whole transactions, cut into *parts*. Merging ignores order and repeats, so sending again is
safe.

Read `machine.py` first: it is the state machine that joins the file to the log. `keeper.py` runs
its jobs on the file, and `replicator.py` drives it on a real node. The folders build on each other
in this order: `schema/`, `merge/`, `database/`, `file/`, `exchange/`.
"""
