"""The simulated network. Datagrams may be lost, doubled and reordered; frames only delayed."""

from collections.abc import Iterable
from dataclasses import dataclass
from random import Random
from typing import Protocol

from gossipd.lab.engine_sim.simulated_time import Schedule
from gossipd.lab.sim.traffic import (
    DATAGRAM_HEADER_BYTES,
    FRAME_PREFIX_BYTES,
    Traffic,
    tcp_header_bytes,
)
from gossipd.limits import BULK_BYTES, DATAGRAM_BYTES
from gossipd.wire.addresses import Address
from gossipd.wire.sends import BULK, DATAGRAM, WATCH, Outcome, Send

RETRANSMIT_S = 0.2


@dataclass(frozen=True)
class Weather:
    delay_s: float = 0.0005  # one way
    jitter_s: float = 0.0  # up to this much more, which reorders datagrams
    loss: float = 0.0
    duplication: float = 0.0


class Endpoint(Protocol):
    def arrive(self, send: Send, source: Address, by_udp: bool) -> None: ...

    def hear(self, send: Send, outcome: Outcome) -> None: ...


class Network:
    def __init__(self, schedule: Schedule, weather: Weather, random: Random) -> None:
        self._schedule = schedule
        self._random = random
        self.weather = weather
        self.endpoints: dict[Address, Endpoint] = {}
        self.cuts: set[tuple[Address, Address]] = set()  # from, to
        self.udp_blocked: set[Address] = set()
        self.closed_ports: set[Address] = set()  # the host is up, and the process is not
        self.rejected: set[tuple[Address, Address]] = set()  # by a firewall that says so: from, to
        self._watches: dict[Address, Send] = {}  # by watcher
        self.traffic = Traffic()
        self._lanes: dict[tuple[Address, Address, bool], float] = {}  # each one's last arrival

    def cut(self, side: Iterable[Address], one_way: bool = False) -> None:
        """Nothing gets from this side to the rest, nor back unless the cut is one-way."""
        inside = set(side)
        for outsider in self.endpoints.keys() - inside:
            self.cuts |= {(insider, outsider) for insider in inside}
            self.cuts |= set() if one_way else {(outsider, insider) for insider in inside}

    def heal(self) -> None:
        self.cuts.clear()
        self.rejected.clear()

    def close_port(self, address: Address) -> None:
        self.closed_ports.add(address)
        for watcher, watch in list(self._watches.items()):
            if watch.address == address:
                del self._watches[watcher]
                self._report(watcher, watch, Outcome.CLOSED)

    def take_traffic(self) -> Traffic:
        traffic, self.traffic = self.traffic, Traffic()
        return traffic

    def send(self, source: Address, send: Send) -> None:
        if send.lane == WATCH:
            if not self._is_refused(source, send):
                self._watches[source] = send
        elif send.tcp or send.lane != DATAGRAM or len(send.packet.data) > DATAGRAM_BYTES:
            self._send_frame(source, send)
        else:
            self._send_datagram(source, send)

    def _send_datagram(self, source: Address, send: Send) -> None:
        self.traffic.ledger.record(send.packet)
        self.traffic.ip_header_bytes += DATAGRAM_HEADER_BYTES
        blocked = source in self.udp_blocked or send.address in self.udp_blocked
        blocked = blocked or (source, send.address) in self.rejected
        if blocked or (source, send.address) in self.cuts or self._happens(self.weather.loss):
            return
        for _ in range(1 + self._happens(self.weather.duplication)):
            self._schedule.after(self._delay_s(), self._arrive, source, send, True)

    def _send_frame(self, source: Address, send: Send) -> None:
        if self._is_refused(source, send):
            return
        target, size = send.address, len(send.packet.data)
        self.traffic.ledger.record(send.packet, FRAME_PREFIX_BYTES)
        self.traffic.ip_header_bytes += tcp_header_bytes(FRAME_PREFIX_BYTES + size)
        if (source, target) in self.cuts or (target, source) in self.cuts:
            return
        arrival = self._schedule.now + self._delay_s()
        while self._happens(self.weather.loss):
            arrival += RETRANSMIT_S
        lane = (source, target, send.lane == BULK or size > BULK_BYTES)
        arrival = self._lanes[lane] = max(arrival, self._lanes.get(lane, 0))
        self._schedule.at(arrival, self._arrive, source, send, False)

    def _is_refused(self, source: Address, send: Send) -> bool:
        if refused := send.address in self.closed_ports or (source, send.address) in self.rejected:
            self._report(source, send, Outcome.REFUSED)
        return refused

    def _report(self, source: Address, send: Send, outcome: Outcome) -> None:
        is_cut = (source, send.address) in self.cuts or (send.address, source) in self.cuts
        if not is_cut and (endpoint := self.endpoints.get(source)):
            self._schedule.after(2 * self._delay_s(), endpoint.hear, send, outcome)

    def _arrive(self, source: Address, send: Send, by_udp: bool) -> None:
        if endpoint := self.endpoints.get(send.address):
            endpoint.arrive(send, source, by_udp)

    def _delay_s(self) -> float:
        return self.weather.delay_s + self.weather.jitter_s * self._random.random()

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._random.random() < chance
