"""Where the parts of the engine leave what they want sent, and what they want logged."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

from gossipd.membership.members import Members
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec
from gossipd.wire.ledger import Packet
from gossipd.wire.messages import Call, Control, Record
from gossipd.wire.sends import WATCH, Send

Level = Literal["debug", "info", "warning", "error"]

Handlers = dict[type, Callable[[Any, Record, float], None]]
"""By type of message: a function of the message, its sender and the time."""


class Route(Enum):
    ANY = auto()  # UDP, unless it is known to be blocked
    UDP = auto()
    TCP = auto()


class Notice(NamedTuple):
    level: Level
    event: str
    fields: dict[str, object]


class Outbox:
    def __init__(self, codec: Codec, members: Members) -> None:
        self._codec = codec
        self._members = members
        self.sends: list[Send] = []
        self.notices: list[Notice] = []

    def send(self, to: Record, control: Control, route: Route = Route.ANY) -> None:
        self._post(to, self._codec.encode(control), route)

    def send_to_all(self, recipients: list[Record], control: Control) -> None:
        packet = self._codec.encode(control)
        for to in recipients:
            self._post(to, packet, Route.ANY)

    def send_to_anyone_at(self, address: Address, control: Control, route: Route) -> None:
        tcp = route is Route.TCP or self._members.me.tcp_only
        self.sends.append(Send(self._codec.encode(control), address, 0, tcp))

    def watch(self, member: Record) -> None:
        self.sends.append(Send(Packet(b"", ()), member.address, member.boot, True, WATCH))

    def call(self, to: Record, call: Call) -> None:
        self._post(to, self._codec.encode_call(call), Route.ANY)

    def post(self, member_id: int, packet: Packet, lane: int) -> None:
        if to := self._members.live.get(member_id):
            blocked = to.tcp_only or self._members.me.tcp_only
            send = (packet, (to.host, to.port), to.boot, blocked, lane)
            self.sends.append(tuple.__new__(Send, send))  # thrice as quick as `Send(...)`

    def notice(self, level: Level, event: str, **fields: object) -> None:
        self.notices.append(Notice(level, event, fields))

    def _post(self, to: Record, packet: Packet, route: Route) -> None:
        blocked = to.tcp_only or self._members.me.tcp_only
        tcp = blocked if route is Route.ANY else route is Route.TCP
        self.sends.append(Send(packet, (to.host, to.port), to.boot, tcp))
