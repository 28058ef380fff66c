"""The gossip sockets, and the look-up of names. Nothing else opens a socket to a peer.

Read `network.py` first: it sends each packet by UDP, or through `tcp_pool.py`.
"""
