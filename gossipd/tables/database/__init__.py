"""Replicates a whole database: its schema, and keys that do not collide.

Read `whole.py` first. Each version of a table, index, view or trigger is a *definition*, which
travels as a row does. `history.py` picks those that count, `noticing.py` and `renames.py` find the
user's changes, and `rebuilding.py` makes the file match.
"""
