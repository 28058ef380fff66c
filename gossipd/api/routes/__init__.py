"""The HTTP routes, a file for each subject. Read `members.py` first, which is the shortest.

To add a route, write its handler in a file's `add_routes`. A new file is listed in `server.py`.
"""
