"""The default way to spread updates: one copy for each node, sent at once. It does no I/O.

Read `trees.py` first, for who sends to whom. `relay.py` follows those trees, over a `link.py` to
each peer, which acknowledges and resends. `bulk_relay.py`, `bulk_link.py` and `striping.py` do that
for large updates and heavy streams. `fast_path.py` keeps a relay for each recent view.
"""
