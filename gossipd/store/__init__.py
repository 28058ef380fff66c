"""gossipd's own SQLite database: the log of updates, and the keys. Users' files are in `tables/`.

Read `store.py` first: it runs the engine's jobs on `log.py` and `state.py`. `runner.py` gives the
store a thread of its own if it has a disk to wait for.
"""
