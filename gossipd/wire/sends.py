"""What the engine hands to a network: a packet and its way. And what the network hands back."""

from enum import Enum, auto
from typing import NamedTuple

from gossipd.wire.addresses import Address
from gossipd.wire.ledger import Packet

# The three ways to a peer. Each of the last two keeps its packets in order.
DATAGRAM, FRAME, BULK = 1, 2, 3
WATCH = 4  # sends nothing, but keeps the connection for frames open, to hear when it ends


class Send(NamedTuple):
    packet: Packet
    address: Address
    boot: int  # of the one member that may open it, or 0
    tcp: bool  # UDP is not to be used
    lane: int = DATAGRAM  # a packet that is too large for this lane takes the next


class Outcome(Enum):
    """What came of a TCP connection to an address."""

    CONNECTED = auto()
    REFUSED = auto()
    UNREACHABLE = auto()
    CLOSED = auto()
    # The rest are for knocks alone.
    ACCEPTED = auto()
    HTTP = auto()
    FOREIGN = auto()  # some other program answered
    OTHER_CLUSTER = auto()  # by name
    KEY_REJECTED = auto()
    KEY_NEEDED = auto()
    KEY_UNWANTED = auto()
    # And these are what the handshake finds.
    INVITED = auto()
    STRANGER = auto()
    SELF = auto()
