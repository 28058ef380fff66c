"""Reads the CSV and JSON files that `gossipd import` is given.

Read `source.py` first: it opens a file, and decodes it for the other readers.
"""
