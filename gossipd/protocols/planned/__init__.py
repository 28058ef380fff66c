"""`planned`, the default protocol: one copy for each node, by a schedule that all nodes share.

Read `schedule.py` first, for who sends to whom. `relay.py` follows that schedule without waiting,
over a `link.py` to each peer, which acknowledges and resends. `paced.py` makes one hop a round.
"""
