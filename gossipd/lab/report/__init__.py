"""Results for people to read: a text table, and a self-contained HTML page.

Read `table.py` first.
"""
