"""The simulated network. Datagrams may be lost, doubled and reordered; frames only delayed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from random import Random
from typing import Protocol

from gossipd.common.limits import BULK_BYTES, DATAGRAM_BYTES
from gossipd.lab.engine_sim.simulated_time import Schedule
from gossipd.lab.sim.traffic import (
    DATAGRAM_HEADER_BYTES,
    FRAME_PREFIX_BYTES,
    Traffic,
    tcp_header_bytes,
)
from gossipd.wire.addresses import Address
from gossipd.wire.sends import BULK, DATAGRAM, WATCH, Outcome, Send

RETRANSMIT_S = 0.2
SMALL_BYTES = 1500
LONGEST_WAIT_OF_SMALL_S = 0.05  # TCP sends a long frame a little at a time, so others pass it
PROGRESS_S = 0.5


@dataclass(frozen=True)
class Weather:
    delay_s: float = 0.0005  # one way
    jitter_s: float = 0.0  # up to this much more, which reorders datagrams
    loss: float = 0.0
    duplication: float = 0.0


class Endpoint(Protocol):
    def arrive(self, send: Send, source: Address, by_udp: bool) -> None: ...

    def hear(self, send: Send, outcome: Outcome) -> None: ...

    def see_progress(self, source: Address) -> None: ...


@dataclass
class Pipe:
    """One direction of a host's link, with a limited rate."""

    mbit: float
    free_at: float = 0.0

    def carry(self, size: int, at: float) -> float:
        """Returns when it is through."""
        start, sending_s = max(at, self.free_at), size / (self.mbit * 125_000)
        self.free_at = start + sending_s
        return (
            min(start, at + LONGEST_WAIT_OF_SMALL_S) if size <= SMALL_BYTES else start
        ) + sending_s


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
        self.zones: dict[Address, str] = {}
        self.delays_s: Mapping[tuple[str, str], float] = {}  # by zones, in place of the weather's
        self.uplinks: dict[Address, Pipe] = {}
        self.downlinks: dict[Address, Pipe] = {}
        self.mtus: dict[Address, int] = {}  # a larger datagram to or from there vanishes
        self.traffic = Traffic()
        self.ip_bytes_from: Counter[Address] = Counter()
        self.ip_bytes_between_zones = 0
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
        self.ip_bytes_from, self.ip_bytes_between_zones = Counter(), 0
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
        target, size = send.address, len(send.packet.data) + DATAGRAM_HEADER_BYTES
        self.traffic.ledger.record(send.packet)
        self.traffic.ip_header_bytes += DATAGRAM_HEADER_BYTES
        left_at = self._leave(source, target, size)
        blocked = source in self.udp_blocked or target in self.udp_blocked
        blocked = blocked or (source, target) in self.rejected or (source, target) in self.cuts
        too_large = self.mtus and any(size > self.mtus.get(end, size) for end in (source, target))
        if blocked or too_large or self._happens(self.weather.loss):
            return
        for _ in range(1 + self._happens(self.weather.duplication)):
            arrival = self._arrival(source, target, size, left_at)
            self._schedule.at(arrival, self._arrive, source, send, True)

    def _send_frame(self, source: Address, send: Send) -> None:
        if self._is_refused(source, send):
            return
        target, size = send.address, len(send.packet.data)
        header_bytes = tcp_header_bytes(FRAME_PREFIX_BYTES + size)
        self.traffic.ledger.record(send.packet, FRAME_PREFIX_BYTES)
        self.traffic.ip_header_bytes += header_bytes
        ip_bytes = FRAME_PREFIX_BYTES + size + header_bytes
        left_at = self._leave(source, target, ip_bytes)
        if (source, target) in self.cuts or (target, source) in self.cuts:
            return
        arrival = self._arrival(source, target, ip_bytes, left_at)
        if size > BULK_BYTES:
            for step in range(1, int((arrival - self._schedule.now) / PROGRESS_S) + 1):
                self._schedule.after(step * PROGRESS_S, self._show_progress, source, target)
        while self._happens(self.weather.loss):
            arrival += RETRANSMIT_S
        lane = (source, target, send.lane == BULK or size > BULK_BYTES)
        arrival = self._lanes[lane] = max(arrival, self._lanes.get(lane, 0))
        self._schedule.at(arrival, self._arrive, source, send, False)

    def _leave(self, source: Address, target: Address, ip_bytes: int) -> float:
        self.ip_bytes_from[source] += ip_bytes
        if self.zones.get(source) != self.zones.get(target):
            self.ip_bytes_between_zones += ip_bytes
        uplink, now = self.uplinks.get(source), self._schedule.now
        return uplink.carry(ip_bytes, now) if uplink else now

    def _arrival(self, source: Address, target: Address, ip_bytes: int, left_at: float) -> float:
        downlink, at = self.downlinks.get(target), left_at + self._delay_s(source, target)
        return downlink.carry(ip_bytes, at) if downlink else at

    def _show_progress(self, source: Address, target: Address) -> None:
        if endpoint := self.endpoints.get(target):
            endpoint.see_progress(source)

    def _is_refused(self, source: Address, send: Send) -> bool:
        if refused := send.address in self.closed_ports or (source, send.address) in self.rejected:
            self._report(source, send, Outcome.REFUSED)
        return refused

    def _report(self, source: Address, send: Send, outcome: Outcome) -> None:
        is_cut = (source, send.address) in self.cuts or (send.address, source) in self.cuts
        if not is_cut and (endpoint := self.endpoints.get(source)):
            self._schedule.after(
                2 * self._delay_s(source, send.address), endpoint.hear, send, outcome
            )

    def _arrive(self, source: Address, send: Send, by_udp: bool) -> None:
        if endpoint := self.endpoints.get(send.address):
            endpoint.arrive(send, source, by_udp)

    def _delay_s(self, source: Address, target: Address) -> float:
        zones = (self.zones.get(source, ""), self.zones.get(target, ""))
        delay_s = self.delays_s.get(zones, self.weather.delay_s)
        return delay_s + self.weather.jitter_s * self._random.random()

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._random.random() < chance
