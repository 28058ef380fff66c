"""What travels between nodes, as bytes. It does no I/O.

Read `messages.py` first: it lists every control message, which `codec.py` encodes. Updates on the
fast path travel in `link_packets.py`. `sealing.py` encrypts, and `ledger.py` counts the bytes.
"""
