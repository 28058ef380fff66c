"""The campaign with users' databases: the tables' state machine on real SQLite files.

Read `episode.py` first: it is one seed. `site.py` is the driver, and `app.py` writes.
"""
