"""The HTTP routes, a file for each subject. Read `tags.py` first, which is short.

To add a route, write its handler in a file's `add_routes`. A new file is listed in `server.py`.
Then describe the route in `openapi/paths.py`.
"""
