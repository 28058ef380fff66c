"""`planned`, the default protocol: one copy for each node, by a schedule that all nodes share.

Read `schedule.py` and `trees.py` first, for who sends to whom. `relay.py` follows those trees at
once, over a `link.py` to each peer, which acknowledges and resends. `bulk_relay.py`, `bulk_link.py`
and `striping.py` do that for large updates and heavy streams. `paced.py` makes one hop a round.
"""
