"""Sizes that all the nodes of a cluster must agree on."""

KIB = 1024
MIB = 1024 * KIB

MAX_NAME_BYTES = KIB  # a key or a topic
MAX_NODE_NAME_BYTES = 255
MAX_DATA_BYTES = 16 * MIB  # a value or an update
MAX_TAGS_BYTES = 512  # all the tags of one member, so that its record fits a datagram
LONGEST_TTL_S = 100 * 365.25 * 24 * 3600

DATAGRAM_BYTES = 1200  # as in QUIC: it fits IPv6's smallest MTU, and so nearly every tunnel
SAFE_DATAGRAM_BYTES = 512  # with a seal, it fits the 576 bytes that every IPv4 host takes
# Larger frames take a TCP connection of their own, so that small ones never queue behind them.
BULK_BYTES = 128 * KIB
# A call of the papers' protocols may carry a largest update twice: pushed, and in a digest.
MAX_FRAME_BYTES = 40 * MIB

SHORTEST_ROUND_MS, LONGEST_ROUND_MS = 1, 60_000

# What every rumor carries in front of its name and data: stream, number and stamp.
RUMOR_HEADER_BYTES = 24
