"""Reads the CSV and JSON Lines files that `gossipd import` is given.

Read `source.py` first: it tells which of the two a file is.
"""
