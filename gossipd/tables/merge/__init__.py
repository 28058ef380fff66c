"""Finds what changed in a row, and merges the changes of different nodes.

Read `rows.py` first: it has the rule by which two edits of one row merge. `capture.py` finds local
changes, and `apply.py` writes those of other nodes into the user's tables.
"""
