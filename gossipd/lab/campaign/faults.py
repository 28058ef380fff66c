"""The faults. Each begins now, and most end by themselves a while later."""

from collections.abc import Callable
from dataclasses import replace

from gossipd.lab.campaign.history import History
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.wire.messages import FIRST_LEVEL, LEVEL
from gossipd.wire.sends import Send

YEAR_S = 365 * 24 * 3600.0
MOST_HOSTS = 9
FEWEST_NODES = 2


class Faults:
    def __init__(self, world: World, history: History) -> None:
        self._world = world
        self._history = history
        self._random = world.random
        self._calm = world.network.weather
        self._backups: dict[str, bytes] = {}
        self._over = False
        self.retired: list[Host] = []
        self.story: list[str] = []
        self._kinds: list[Callable[[], str | None]] = [
            self.storm,
            self.partition,
            self.one_way_partition,
            self.block_udp,
            self.pause,
            self.crash,
            self.move,
            self.change_level,
            self.back_up_or_restore,
            self.back_up_or_restore,
            self.fill_disk,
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
        self._over = True
        network.weather = self._calm
        network.heal()
        network.udp_blocked.clear()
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

    def pause(self) -> str:
        host = self._victim()
        host.pause()
        return f"{host.name} {self._later(host.resume)}"

    def crash(self, host: Host | None = None) -> str:
        host = host or self._victim()
        host.crash()
        return f"{host.name} {self._later(self._restart, host)}"

    def move(self) -> str | None:
        """It comes back at a new address, and learns of its peers from its store and its seeds."""
        host = self._victim()
        if host is self.members[0]:
            return None  # the seed of last resort
        del self._world.network.endpoints[host.address]
        host.address = self._world.new_address()
        return self.crash(host)

    def change_level(self) -> str:
        """It comes back unable to take the fast path, or able to again."""
        host = self._victim()
        host.level = FIRST_LEVEL if host.level == LEVEL else LEVEL
        return f"to {host.level}: {self.crash(host)}"

    def back_up_or_restore(self) -> str:
        hosts = [host for host in self._world.live if host.name in self._backups]
        if not hosts:
            self._backups = {host.name: host.backup() for host in self._world.live}
            return "backed up"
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

    def jump_clock(self) -> str:
        host = self._victim()
        host.wall_error_s = self._random.choice([-1, 1]) * self._random.choice([0.5, 30, YEAR_S])
        return f"{host.name} by {host.wall_error_s} s"

    def join(self) -> str | None:
        if len(self.members) >= MOST_HOSTS:
            return None
        host = self._world.add([self.members[0].address, self._victim().address])
        host.on_appended, host.on_failed = self._history.on_appended, self._history.on_failed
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

    def _victim(self) -> Host:
        return self._random.choice(self._world.live)

    def _restart(self, host: Host) -> None:
        if not host.up and host not in self.retired:
            host.start()

    def _later(self, undo: Callable[..., None], *arguments: object) -> str:
        """From a moment to longer than any time-out."""
        seconds = self._random.choice([0.1, 1, 5, 25]) * self._random.uniform(0.2, 1)
        self._world.schedule.after(seconds, lambda: None if self._over else undo(*arguments))
        return f"for {seconds:.2f} s"
