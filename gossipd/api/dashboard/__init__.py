"""The page at `/`, which shows the whole cluster.

Read `survey.py` first: it gathers what the page shows, by asking the `service.py` that every node
runs. `routes.py` serves that, and the page itself from `static/`.
"""
