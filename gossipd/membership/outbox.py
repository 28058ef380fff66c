"""Where the parts of the engine leave what they want sent, and what they want logged."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

from gossipd.common.limits import SAFE_DATAGRAM_BYTES
from gossipd.membership.members import Members
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec
from gossipd.wire.ledger import Packet
from gossipd.wire.messages import Ack, Call, Control, Detour, Ping, Record, Request, Response
from gossipd.wire.sends import BULK, DATAGRAM, FRAME, WATCH, Send

MOST_CONNECTIONS = 64  # for one message to all; a member that it misses asks for it later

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


class Mail(NamedTuple):
    """A message for a part that runs beside the engine."""

    message: Request | Response
    sender: Record


class Outbox:
    def __init__(self, codec: Codec, members: Members) -> None:
        self._codec = codec
        self._members = members
        self.sends: list[Send] = []
        self.notices: list[Notice | Mail] = []
        self.helpers: dict[int, int] = {}  # by the boot that a cut link keeps out of reach

    def send(self, to: Record, control: Control, route: Route = Route.ANY) -> None:
        packet = self._codec.encode(control)
        post = self._post_directly if type(control) in (Ping, Ack) else self._post
        post(to, packet, route, _lane_for(packet))

    def send_to_all(self, recipients: list[Record], control: Control) -> None:
        packet = self._codec.encode(control)
        lane = _lane_for(packet) if len(recipients) <= MOST_CONNECTIONS else DATAGRAM
        for to in recipients:
            self._post(to, packet, Route.ANY, lane)

    def send_to_anyone_at(self, address: Address, control: Control, route: Route) -> None:
        tcp, packet = route is Route.TCP or self._members.me.tcp_only, self._codec.encode(control)
        self.sends.append(Send(packet, address, 0, tcp, _lane_for(packet)))

    def pass_on(self, to: Record, detour: Detour) -> None:
        self._post_directly(to, self._codec.encode(detour), Route.ANY, detour.lane)

    def watch(self, member: Record) -> None:
        self.sends.append(Send(Packet(b"", ()), member.address, member.boot, True, WATCH))

    def call(self, to: Record, call: Call) -> None:
        self._post(to, self._codec.encode_call(call), Route.ANY, DATAGRAM)

    def post(self, member_id: int, packet: Packet, lane: int) -> None:
        to = self._members.live.get(member_id)
        if to and self.helpers:
            self._post(to, packet, Route.ANY, lane)
        elif to:
            blocked = to.tcp_only or self._members.me.tcp_only
            send = (packet, (to.host, to.port), to.boot, blocked, lane)
            self.sends.append(tuple.__new__(Send, send))  # thrice as quick as `Send(...)`

    def notice(self, level: Level, event: str, **fields: object) -> None:
        self.notices.append(Notice(level, event, fields))

    def _post(self, to: Record, packet: Packet, route: Route, lane: int) -> None:
        members, helper = self._members, self.helpers.get(to.boot, 0)
        if not members.is_alive(helper):
            self._post_directly(to, packet, route, lane)
            return
        me, lane = members.me.id, BULK if route is Route.TCP else lane
        data = self._codec.encode(Detour(me, me, to.id, lane, packet.data)).data
        shares = (*packet.shares, ("header", len(data) - len(packet.data)))
        self._post_directly(members.live[helper], Packet(data, shares, packet.copies), route, lane)

    def _post_directly(self, to: Record, packet: Packet, route: Route, lane: int) -> None:
        blocked = to.tcp_only or self._members.me.tcp_only
        tcp = blocked if route is Route.ANY else route is Route.TCP
        self.sends.append(Send(packet, (to.host, to.port), to.boot, tcp, lane))


def _lane_for(packet: Packet) -> int:
    """Nothing would notice that a path drops large control messages, so those take TCP."""
    return DATAGRAM if len(packet.data) <= SAFE_DATAGRAM_BYTES else FRAME
