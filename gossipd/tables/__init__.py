"""Replicates a user's own SQLite tables. It uses the cluster only through `cluster_log.py`.

Triggers note the key of each row that is written. Beside every row the file holds its *state*: the
values, and when each was written. Comparing the two gives a *change*. Changes travel in *batches*
of whole transactions, cut into *parts*. Merging ignores order and repeats, so sending again is
safe.

Read `replicator.py` first: it joins the file, which `worker.py` keeps on a thread, to the log.
`log_follower.py` keeps the log's order. The folders build on each other in this order: `schema/`,
`merge/`, `database/`, `file/`, `exchange/`.
"""
