"""The faults. Each begins now, and most end by themselves a while later."""

from collections.abc import Callable
from dataclasses import replace

from gossipd.lab.campaign.history import History
from gossipd.lab.campaign.stranger import Stranger, would_be_trusted
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.lab.engine_sim.network import Pipe
from gossipd.wire.messages import LEVEL, OLDEST_LEVEL
from gossipd.wire.sends import Send

YEAR_S = 365 * 24 * 3600.0
CLOCK_ERRORS_S = [0.5, 30, YEAR_S]
MOST_HOSTS = 9
FEWEST_NODES = 2


class Faults:
    def __init__(self, world: World, history: History, stretch: float = 1) -> None:
        self._stretch = stretch
        self._world = world
        self._history = history
        self._random = world.random
        self._calm = world.network.weather
        self._backups: dict[str, bytes] = {}
        self.are_over = False
        self._stranger: Stranger | None = None
        self.retired: list[Host] = []
        self.story: list[str] = []
        self.only_wrong_clock: Host | None = None  # expiry is promised with one, not with many
        self.small_clock_error_s = 0.0  # the worst that a restart could take for a stop
        self._kinds: list[Callable[[], str | None]] = [
            self.storm,
            self.partition,
            self.one_way_partition,
            self.block_udp,
            self.reject,
            self.cut_link,
            self.cut_zone,
            self.slow_link,
            self.shrink_mtu,
            self.pause,
            self.suspend,
            self.crash,
            self.kill,
            self.mass_restart,
            self.stranger,
            self.clone,
            self.move,
            self.change_level,
            self.back_up_or_restore,
            self.back_up_or_restore,
            self.fill_disk,
            self.stall_disk,
            self.jump_clock,
            self.join,
            self.retire,
            self.kill_coordinator_mid_change,
        ]

    @property
    def members(self) -> list[Host]:
        """Up or down, but not gone for good."""
        return [host for host in self._world.hosts if host not in self.retired]

    def inject(self) -> None:
        kind = self._random.choice(self._kinds)
        if self._world.live and (what := kind()) is not None:
            self.story.append(f"{self._world.schedule.now:7.2f} s  {kind.__name__} {what}")

    def heal(self) -> None:
        network = self._world.network
        self.are_over = True
        network.weather = self._calm
        network.heal()
        for limits in network.udp_blocked, network.uplinks, network.downlinks:
            limits.clear()  # a small MTU stays, since it must do no harm
        self._dismiss_stranger()
        for host in self.members:
            host.disk_full, host.intercept = False, None
            host.resume()
            self._restart(host)

    def storm(self) -> str:
        network, random = self._world.network, self._random
        network.weather = replace(
            self._calm,
            loss=random.choice([0.02, 0.1, 0.3, 0.6]),
            duplication=random.choice([0, 0.1, 0.5]),
            jitter_s=random.choice([0, 0.02, 0.2, 1.5]),
        )
        return f"{network.weather} {self._later(setattr, network, 'weather', self._calm)}"

    def partition(self, one_way: bool = False) -> str:
        hosts, network = self.members, self._world.network
        side = self._random.sample(hosts, self._random.randint(1, len(hosts) - 1))
        network.cut([host.address for host in side], one_way)
        return f"{[host.name for host in side]} {self._later(network.heal)}"

    def one_way_partition(self) -> str:
        return self.partition(one_way=True)

    def block_udp(self) -> str:
        host, blocked = self._victim(), self._world.network.udp_blocked
        blocked.add(host.address)
        return f"{host.name} {self._later(blocked.discard, host.address)}"

    def reject(self) -> str:
        """A firewall refuses one member's connections to another, as if that one had ended."""
        rejected = self._world.network.rejected
        source, target = self._random.sample(self.members, 2)
        link = (source.address, target.address)
        rejected.add(link)
        return f"{source.name} at {target.name} {self._later(rejected.discard, link)}"

    def cut_link(self) -> str:
        cuts, (one, other) = self._world.network.cuts, self._random.sample(self.members, 2)
        link = [(one.address, other.address), (other.address, one.address)]
        del link[self._random.randint(1, 2) :]
        cuts.update(link)
        ways = "to" if len(link) == 1 else "and"
        return f"{one.name} {ways} {other.name} {self._later(cuts.difference_update, link)}"

    def cut_zone(self) -> str | None:
        network, zone = self._world.network, self._victim().zone
        network.cut([host.address for host in self.members if host.zone == zone])
        return f"{zone} {self._later(network.heal)}" if zone else None

    def slow_link(self) -> str:
        network, host, mbit = self._world.network, self._victim(), self._random.choice([0.2, 2, 20])
        way, pipes = self._random.choice([("up", network.uplinks), ("down", network.downlinks)])
        pipes[host.address] = Pipe(mbit)
        return f"{host.name} {way} at {mbit} Mbit {self._later(pipes.pop, host.address, None)}"

    def shrink_mtu(self) -> str:
        host, mtu = self._victim(), self._random.choice([576, 1000, 1280])
        self._world.network.mtus[host.address] = mtu
        return f"{host.name} to {mtu}"

    def pause(self) -> str:
        host = self._victim()
        host.pause()
        return f"{host.name} {self._later(host.resume)}"

    def suspend(self) -> str:
        host = self._victim()
        host.suspend()
        return f"{host.name} {self._later(host.resume)}"

    def crash(self, host: Host | None = None) -> str:
        host = host or self._victim()
        host.crash()
        return self._until_restart(host)

    def kill(self, host: Host | None = None) -> str:
        host = host or self._victim()
        host.kill()
        return self._until_restart(host)

    def mass_restart(self) -> str:
        """All go down together, or all but one."""
        live = self._world.live
        down = self._random.sample(live, len(live) - self._random.randint(0, 1))
        return ", ".join(map(self._random.choice([self.kill, self.crash]), down))

    def stranger(self) -> str | None:
        host = self._victim()
        if (
            self._stranger
            or host.in_memory
            or would_be_trusted(host.address, [*self.members, *self._world.live])
        ):
            return None
        host.kill()
        self._stranger = Stranger(self._world, host)
        return f"in place of {host.name} {self._later(self._dismiss_stranger)}"

    def clone(self) -> str | None:
        original = self._victim()
        if original.dedicated or original.in_memory or not (host := self.new_host()):
            return None
        host.restore(original.backup())
        host.start()
        return f"{host.name} from {original.name}"

    def move(self) -> str | None:
        """It comes back at a new address, and learns of its peers from its store and its seeds."""
        host = self._victim()
        if host is self.members[0]:
            return None  # the seed of last resort
        del self._world.network.endpoints[host.address]
        host.address = self._world.new_address()
        return self.crash(host)

    def change_level(self) -> str:
        """It comes back as a node of the last release, or upgraded again."""
        host = self._victim()
        host.level = OLDEST_LEVEL if host.level == LEVEL else LEVEL
        return f"to {host.level}: {self.crash(host)}"

    def back_up_or_restore(self) -> str | None:
        hosts = [host for host in self._world.live if host.name in self._backups]
        if not hosts:
            self._backups = {
                host.name: host.backup() for host in self._world.live if not host.in_memory
            }
            return "backed up"
        if self._stranger:
            return None  # the backup may be from before its `--join` had answered
        host = self._random.choice(hosts)
        self._history.read_log(host)
        host.crash()
        host.restore(self._backups[host.name])
        self._history.forgive([each for each in self.members if each is not host])
        return f"restored {self.crash(host)}"

    def fill_disk(self) -> str:
        host = self._victim()
        host.disk_full = True
        return f"{host.name} {self._later(setattr, host, 'disk_full', False)}"

    def stall_disk(self) -> str:
        host, seconds = self._victim(), self._a_while()
        host.disk_stalls_until = self._world.schedule.now + seconds
        return f"{host.name} for {seconds:.2f} s"

    def jump_clock(self) -> str:
        host, error_s = self.only_wrong_clock or self._victim(), self._random.choice(CLOCK_ERRORS_S)
        host.wall_error_s = self._random.choice([-1, 1]) * error_s
        if error_s < YEAR_S:
            self.small_clock_error_s += 2 * error_s
        return f"{host.name} by {host.wall_error_s} s"

    def join(self) -> str | None:
        if not (host := self.new_host()):
            return None
        host.start()
        return host.name

    def retire(self) -> str | None:
        host = self._victim()
        nodes = sum(not each.dedicated for each in self.members)
        if host is self.members[0] or host.paused or nodes <= FEWEST_NODES:
            return None
        graceful = self._random.random() < 0.5
        host.leave() if graceful else host.crash()
        self.retired.append(host)
        self._history.forgive(self.members)
        return f"{host.name} {'left' if graceful else 'died'}"

    def kill_coordinator_mid_change(self) -> str | None:
        """It dies when it has told only some of the members of its next view."""
        if not (coordinator := self._world.coordinator()):
            return None
        rank = coordinator.engine.cluster.views.current.rank

        def intercept(host: Host, sends: list[Send]) -> list[Send]:
            if host.engine.cluster.views.current.rank == rank:
                return sends
            host.intercept = None
            self.story.append(f"{self._world.schedule.now:7.2f} s  ...now {self.crash(host)}")
            return self._random.sample(sends, len(sends) // 2)

        coordinator.intercept = intercept
        return f"{coordinator.name}, as {self.join() or self.retire() or 'something'} changes it"

    def new_host(self) -> Host | None:
        first = self.members[0]
        if len(self.members) >= MOST_HOSTS or self._is_displaced(first):
            return None
        host = self._world.add([first.address, self._victim().address])
        self._history.watch(host)
        return host

    def _until_restart(self, host: Host) -> str:
        if host.in_memory:
            self._history.forgive(self.members)
        return f"{host.name} {self._later(self._restart, host)}"

    def _is_displaced(self, host: Host) -> bool:
        return self._stranger is not None and self._stranger.displaced is host

    def _dismiss_stranger(self) -> None:
        if stranger := self._stranger:
            self._stranger = None
            stranger.go()
            self._restart(stranger.displaced)

    def _victim(self) -> Host:
        return self._random.choice(self._world.live)

    def _restart(self, host: Host) -> None:
        if not (host.up or host in self.retired or self._is_displaced(host)):
            host.start()

    def _a_while(self) -> float:
        """From a moment to longer than any time-out."""
        return self._stretch * self._random.choice([0.1, 1, 5, 25]) * self._random.uniform(0.2, 1)

    def _later(self, undo: Callable[..., object], *arguments: object) -> str:
        seconds = self._a_while()

        def end() -> None:
            if not self.are_over:
                undo(*arguments)

        self._world.schedule.after(seconds, end)
        return f"for {seconds:.2f} s"
