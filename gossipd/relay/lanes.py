"""The numbering of one lane of a link: which packets have come, and which are still out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.wire.link_packets import MASK_BITS, NO_RELAY, NUMBER_MASK
from gossipd.wire.runs import Run

HALF = (NUMBER_MASK + 1) // 2
FULL_MASK = (1 << MASK_BITS) - 1
STRAYS_TO_RESET = 3


class Flight(NamedTuple):
    """A packet that is out."""

    sent_at: float
    runs: Sequence[Run]
    flags: int
    size: int
    sends: int  # of these runs, so far


class Lane:
    __slots__ = (
        "_strays",
        "bypass_at",
        "flights",
        "highest",
        "missing",
        "out_bytes",
        "probe_at",
        "probes",
        "sent",
    )

    def __init__(self) -> None:
        # What this node has received.
        self.highest = 0
        self.missing = 0  # bit i: the number i + 1 below the highest has not come
        self._strays = 0
        # What it has sent. A resend has a new number, so an acknowledgement is never ambiguous.
        self.sent = 0
        self.flights: dict[int, Flight] = {}  # by number, oldest first
        self.out_bytes = 0
        self.probe_at = math.inf
        self.probes = 0  # since the last answer
        self.bypass_at = math.inf  # set by the first of them

    def admit(self, number: int) -> bool:
        """Note a packet's arrival. True if it is the next in order."""
        ahead = (number - self.highest) & NUMBER_MASK
        if ahead == 1 and not self.missing:
            self.highest, self._strays = number, 0
            return True
        if 0 < ahead < HALF:
            skipped = (1 << min(ahead - 1, MASK_BITS)) - 1
            self.missing = (self.missing << min(ahead, MASK_BITS) | skipped) & FULL_MASK
            self.highest, self._strays = number, 0
            return ahead == 1
        behind = -ahead & NUMBER_MASK
        if behind > MASK_BITS:
            # One senseless number far ahead must not make all the real ones look old for good.
            self._strays += 1
            if self._strays >= STRAYS_TO_RESET:
                self.highest, self.missing, self._strays = number, FULL_MASK, 0
                return False
        elif behind and self.missing >> behind - 1 & 1:
            self.missing ^= 1 << behind - 1
            return False
        raise MalformedError("replay")

    def whole_number(self, low_bits: int) -> int:
        """Of a packet that was sent in this lane."""
        behind = (self.sent - low_bits) & NUMBER_MASK
        if behind >= HALF or behind >= self.sent:
            raise MalformedError("never_sent")
        return self.sent - behind

    def settle(self, highest: int, missing: int, sent_by: float) -> list[Flight]:
        """Take an acknowledgement. Returns the lost: missing, though they left by `sent_by`."""
        lost, flights = [], self.flights
        for number in list(flights):
            behind = highest - number
            if behind < 0:
                break
            flight = flights[number]
            if flight.runs and behind and (behind > MASK_BITS or missing >> behind - 1 & 1):
                if flight.sent_at > sent_by:
                    continue  # it may only have been overtaken
                lost.append(flight)
            self.out_bytes -= flight.size
            del flights[number]
        return lost

    def take_duties(self) -> list[Run]:
        """The runs that are out, and that the peer was to pass on. This node will do that."""
        taken: list[Run] = []
        for number, flight in self.flights.items():
            if not flight.flags & NO_RELAY:
                self.flights[number] = flight._replace(flags=flight.flags | NO_RELAY)
                taken += flight.runs
        return taken

    def forget_flights(self) -> None:
        self.flights.clear()
        self.out_bytes, self.probe_at, self.probes = 0, math.inf, 0
