"""Reads the user's schema, and adds gossipd's own tables and triggers to it.

Read `inspection.py` first: it decides whether a table can be replicated. `bookkeeping.py` and
`triggers.py` say what is added to the file.
"""
