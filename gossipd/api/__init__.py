"""The HTTP API and the dashboard.

Read `server.py` first: it lists the routes. A route goes in `routes/`, and every request passes
`guard.py` on its way there.
"""
