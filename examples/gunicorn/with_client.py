"""One node for each host, and a client in each worker. Prefer this way.

    cd examples/gunicorn
    gossipd node --exec "gunicorn --workers 4 --max-requests 1000 with_client:app"
    curl -X PUT -d https://example.org localhost:8000/home
    curl -i localhost:8000/home

The node starts gunicorn once it is ready. Workers come and go, and the cluster never notices.
"""

from links import create_app

import gossipd

gossip = gossipd.BlockingClient()  # finds the node by GOSSIPD_API, and is safe across a fork
app = create_app(gossip)
