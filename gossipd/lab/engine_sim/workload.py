"""Measures a steady stream of updates through whole engines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from tqdm import tqdm

from gossipd.common.hops import hops_from
from gossipd.errors import GossipError
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host, Setup
from gossipd.lab.engine_sim.network import Pipe, Weather
from gossipd.lab.result import Result, Spread, ratio
from gossipd.replica.jobs import Append, Job
from gossipd.wire.update import Kind, id_of, unpack

WARM_UP_S = 3.0  # for the clocks to agree, and for the news of the joins to die down
PATIENCE_S = 120.0
RETRY_S = 0.02
STEP_S = 0.05


@dataclass(frozen=True)
class Workload:
    nodes: int
    updates: int = 100
    rate: float = 100.0
    size: int = 256
    seed: int = 1
    crash: float = 0.0  # the share of nodes that die, unannounced, as the writes begin
    partition_s: float = 0.0  # how long the cluster is cut in half, from then
    setup: Setup = field(default_factory=Setup)
    weather: Weather = field(default_factory=Weather)
    writers: int | None = None  # None: every node
    zones: Sequence[str] = ()
    delays_s: Mapping[tuple[str, str], float] = field(default_factory=dict)  # between zones
    uplink_mbit: float | None = None


@dataclass(slots=True)
class Flight:
    data: bytes
    written_at: float
    round: int
    origin: int
    senders: dict[int, int] = field(default_factory=dict)  # members' ids, by receiver
    holders: int = 0
    ms_to_all: float = 0.0
    rounds_to_all: int = 0
    hops_to_all: int | None = None


class Run:
    def __init__(self, workload: Workload, world: World) -> None:
        self._workload = workload
        self._world = world
        self._flights: dict[tuple[int, int], Flight] = {}
        self._landed: list[Flight] = []
        self._live: list[Host] = []
        self._writers: set[Host] = set()  # those that wrote

    def measure(self) -> Result:
        workload, world = self._workload, self._world
        world.zones, world.network.delays_s = workload.zones, workload.delays_s
        if not world.form(workload.nodes):
            raise GossipError(f"the cluster did not form: {world.disagreement()}")
        world.run(WARM_UP_S)
        self._begin_faults()
        self._live = world.replicas
        for host in self._live:
            host.watchers.append(self._on_stored)
            host.engine.replica.observers.append(partial(self._on_arrival, host))
        world.network.take_traffic()
        bits_before, may_write = self._random_bits(), self._live[: workload.writers]
        for index in range(workload.updates):
            due_s = index / workload.rate if workload.rate else 0
            world.schedule.after(due_s, self._write, world.random.choice(may_write))
        writing_s = workload.updates / workload.rate if workload.rate else 0
        if workload.uplink_mbit:
            writing_s += 2 * workload.updates * workload.size / (workload.uplink_mbit * 125_000)
        end = world.schedule.now + writing_s + workload.partition_s + PATIENCE_S
        with tqdm(
            total=workload.updates, unit=" updates", disable=None, delay=1, leave=False
        ) as bar:
            while not self._is_over() and world.schedule.now < end:
                world.run(STEP_S)
                bar.update(len(self._landed) - bar.n)
        return self._result(self._random_bits() - bits_before)

    def _begin_faults(self) -> None:
        workload, world = self._workload, self._world
        world.network.weather = workload.weather
        if mbit := workload.uplink_mbit:
            world.network.uplinks = {host.address: Pipe(mbit) for host in world.hosts}
        doomed = min(round(workload.crash * workload.nodes), workload.nodes - 1)
        for host in world.random.sample(world.hosts, doomed):
            host.crash()
        if workload.partition_s:
            world.network.cut(host.address for host in world.hosts[::2])
            world.schedule.after(workload.partition_s, world.network.heal)

    def _write(self, host: Host) -> None:
        data = self._world.random.randbytes(self._workload.size)
        if number := host.write(Kind.PUBLISH, b"", data):
            self._writers.add(host)
            round_ = host.engine.cluster.clock.read(host.now)
            flight = Flight(data, self._world.schedule.now, round_, host.engine.me.id)
            self._flights[host.engine.me.boot, number] = flight
        else:
            self._world.schedule.after(RETRY_S, self._write, host)

    def _flight_of(self, body: bytes) -> Flight:
        return self._flights[id_of(body)]

    def _on_arrival(self, host: Host, bodies: Sequence[bytes], sender: int, _: int | None) -> None:
        if (receiver := host.engine.me.id) != sender:
            for body in bodies:
                self._flight_of(body).senders.setdefault(receiver, sender)

    def _on_stored(self, host: Host, job: Job, result: object) -> None:
        for body in job.bodies if type(job) is Append else ():
            flight = self._flight_of(body)
            flight.holders += unpack(body).data == flight.data
            if flight.holders == len(self._live):
                flight.ms_to_all = 1000 * (self._world.schedule.now - flight.written_at)
                flight.rounds_to_all = host.engine.cluster.clock.read(host.now) - flight.round
                hops = hops_from(flight.origin, flight.senders)
                flight.hops_to_all = max(hops.values()) if len(hops) == flight.holders else None
                flight.senders.clear()
                self._landed.append(flight)

    def _is_over(self) -> bool:
        return len(self._landed) == self._workload.updates and not any(
            host.engine.spreading.hot_rumors(host.now) for host in self._live
        )

    def _random_bits(self) -> int:
        runners = (host.engine.spreading.rounds for host in self._live)
        return sum(rounds.dice.bits for rounds in runners if rounds)

    def _result(self, random_bits: int) -> Result:
        workload, network = self._workload, self._world.network
        traffic, ledger = network.traffic, network.traffic.ledger
        payload_bytes = workload.updates * workload.size
        uploaded = sum(network.ip_bytes_from[host.address] for host in self._writers)
        crossed = network.ip_bytes_between_zones if workload.zones else None
        deliveries = workload.updates * (workload.nodes - 1)
        ideal_bytes = deliveries * workload.size
        return Result(
            protocol=workload.setup.rules.protocol,
            nodes=workload.nodes,
            updates=workload.updates,
            payload_bytes=payload_bytes,
            reached_all=len(self._landed),
            rounds_to_all=Spread.of([flight.rounds_to_all for flight in self._landed]),
            hops_to_all=Spread.of(
                [flight.hops_to_all for flight in self._landed if flight.hops_to_all is not None]
            ),
            ms_to_all=Spread.of([flight.ms_to_all for flight in self._landed]),
            copies_per_node=ratio(ledger.copies, deliveries),
            messages=ledger.messages,
            random_bits=random_bits,
            codec_bytes=ledger.codec_bytes,
            codec_bytes_by_kind=ledger.by_kind,
            ip_bytes=traffic.ip_bytes,
            bytes_over_ideal=ratio(traffic.ip_bytes, ideal_bytes),
            writer_upload_copies=ratio(uploaded, payload_bytes),
            cross_zone_copies=ratio(crossed, payload_bytes),
        )


def measure(workload: Workload) -> Result:
    """The cluster forms on the same links, but without their loss and duplication."""
    calm = replace(workload.weather, loss=0, duplication=0)
    with World(workload.seed, workload.setup, calm) as world:
        return Run(workload, world).measure()
