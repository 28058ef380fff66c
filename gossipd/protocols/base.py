"""What a protocol is: one node's rule for spreading rumors within one view."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar

from gossipd.common.params import Param as Param
from gossipd.common.params import check_params
from gossipd.protocols.partners import Seat
from gossipd.wire.messages import Message as Message
from gossipd.wire.messages import Purpose as Purpose
from gossipd.wire.messages import Rumor as Rumor

Sends = list[tuple[int, Message]]
"""Messages, each with the number of the peer that it goes to."""


class Protocol(ABC):
    """A state machine with no I/O. Its driver keeps to these rules:

    - Rounds never go back, but a busy or idle node skips some.
    - `begin(t)` comes at most once, and before any `receive` in round t, if `next_round` asked
      for t or earlier. It may also come unasked.
    - A view of one node gets no calls at all.
    - Messages may be lost, doubled or late. Their content is unchecked beyond its types:
      raise `MalformedError` for one that makes no sense.
    - The driver delivers every rumor that a message carries; a protocol only passes them on.
    """

    name: ClassVar[str]
    PARAMS: ClassVar[Mapping[str, Param]] = {}
    complete_graph_only: ClassVar[str] = ""  # the reason, if it cannot run on another topology
    window: ClassVar[int] = 1024  # writers wait while this many rumors are hot

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        self.seat = seat

    @abstractmethod
    def start(self, rumor: Rumor, first_round: int) -> None:
        """Become the source of `rumor`, which may be sent from `first_round` on."""

    @abstractmethod
    def begin(self, now: int) -> Sends:
        """Open round `now`."""

    @abstractmethod
    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        """Take a message that `peer` sent in round `sent`. In lockstep, `sent == now`."""

    @abstractmethod
    def next_round(self, now: int) -> int | None:
        """The first round after `now` in which this node has something to do, if any."""

    @abstractmethod
    def hot(self, now: int) -> Collection[Rumor]:
        """The rumors that this node may still send after round `now`."""

    @property
    @abstractmethod
    def lifetime(self) -> int:
        """Rounds from `start` after which a rumor has spread as far as it will, without faults."""

    @property
    def ready_round(self) -> int:
        """The first round in which a rumor can start without waiting for any set-up."""
        return self.seat.first_round

    @property
    def period(self) -> int:
        """A fair trial starts its rumor a uniform 0..period-1 rounds after `ready_round`."""
        return 1

    def phase(self, now: int) -> str | None:
        """The name of the phase that round `now` belongs to, if the protocol has phases."""
        return None

    @classmethod
    def copied_bytes(cls, params: Mapping[str, float], nodes: int, rumors: int, size: int) -> int:
        """The bytes of rumors that one node copies in a round, which `sim` must find memory for."""
        return 0

    @classmethod
    def check(cls, params: Mapping[str, float]) -> None:
        check_params(cls.name, cls.PARAMS, params)

    @classmethod
    def param(cls, params: Mapping[str, float], name: str, derived: float = math.nan) -> float:
        """The user's value, or else the fixed default, or else `derived`."""
        value = params.get(name, cls.PARAMS[name].default)
        return derived if value is None else value
