"""The user's file while it is open, and what gossipd records in it about its own progress.

Read `user_file.py` first: it owns the connection and the transactions.
"""
