"""What all the links of one view share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from gossipd.common.limits import KIB, MIB
from gossipd.membership.round_trips import RoundTrips
from gossipd.wire.bulk import Compressor
from gossipd.wire.ledger import Packet
from gossipd.wire.runs import Run

FRAME_ROOM = 60 * KIB  # with `--transport udp`, a frame must still fit one datagram
MOST_QUEUED_BYTES = 48 * MIB  # for one link; the rest is left to repair
PROBES_TO_BYPASS = 2
# TCP loses nothing, so a late answer to a frame most likely means a busy peer or a slow link.
FRAME_WAIT_S = 0.2
BUSY_PEER_BYTES_PER_S = 16_000
LONGEST_BUSY_S = 6.0
# A link lags when it has this much queued, or a packet that has been out for this long.
LAG_BYTES, LAG_S = MIB, 1.0


class Sender(Protocol):
    """Whatever holds updates to send, and so needs a timer."""

    def tick(self, now: float) -> None: ...

    def held(self) -> Iterable[Run]:
        """What it may still send, as far as writers should wait for it."""


@dataclass(slots=True)
class Context:
    seat: int
    round_s: float
    beat_s: float
    silence_s: float  # without an answer, beside the round trip, before a peer is bypassed
    most_sends: int
    round_trips: RoundTrips
    compressor: Compressor
    post: Callable[[int, Packet, int], None]  # to a member, in a lane
    is_down: Callable[[int], bool]
    bypass: Callable[[int, Sequence[Run], float], None]  # do this seat's duties
    # Whether the link to a seat lags far more than another on which this run goes. If they all lag
    # alike, the cause is this node's own uplink.
    is_slow: Callable[[int, Run], bool]
    on_silence: Callable[[int, float], None]  # of this member
    timers: dict[Sender, float]  # of those that have one, in any view
