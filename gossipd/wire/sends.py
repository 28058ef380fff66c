"""What the engine hands to a network: a packet, where it goes, and by which way."""

from typing import NamedTuple

from gossipd.wire.addresses import Address
from gossipd.wire.ledger import Packet

# The three ways to a peer. Each of the last two keeps its packets in order.
DATAGRAM, FRAME, BULK = 1, 2, 3


class Send(NamedTuple):
    packet: Packet
    address: Address
    boot: int  # of the one member that may open it, or 0
    tcp: bool  # UDP is not to be used
    lane: int = DATAGRAM  # a packet that is too large for this lane takes the next
