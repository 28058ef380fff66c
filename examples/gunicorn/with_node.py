"""A node inside each worker. Reads need no request, but each new worker must copy all the keys.

    cd examples/gunicorn
    gossipd node --data state &
    gunicorn --workers 4 --max-requests 1000 with_node:app

Each worker imports this file after the fork, so do not use --preload. A worker's node stops,
and hands its writes over, when the worker exits.
"""

from links import create_app

import gossipd

gossip = gossipd.BlockingNode.from_config("worker.toml")
gossip.start()
app = create_app(gossip)
