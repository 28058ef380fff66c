"""What the state machine asks of its driver, and the procedures that wait for the answers.

A procedure is a generator for work of several steps, such as a snapshot. It yields a request or a
condition, and an event resumes it. It never sleeps or reads a clock, so a run can be replayed.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from math import inf
from random import Random
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from gossipd.errors import GossipError
from gossipd.tables.cluster_log import Cluster
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.keeper import Job
from gossipd.wire.messages import OLDEST_LEVEL, Record

T = TypeVar("T")
P = ParamSpec("P")

GLANCE_S = 0.05  # the node tells nobody when it has caught up, or a member has gone


class Close(NamedTuple):
    """Close the file, and drop all other requests. The next `Job` opens it again."""


class Check(NamedTuple):
    """Fails with `CursorError` if the log cannot go on from there without a gap."""

    cursor: str


class Follow(NamedTuple):
    """Gives the log's next entries, once there are any. It fails as `Check` does."""

    after: str


class Read(NamedTuple):
    """Gives the next entries that the log still has. If it has none up to `through`, none."""

    after: str | None
    through: str


class Write(NamedTuple):
    """Ends once the log has stored these parts. A failure stores none after the one that failed."""

    bodies: list[bytes]


class Ask(NamedTuple):
    member_id: int
    service: str
    body: bytes
    timeout_s: float


class Until(NamedTuple):
    """Gives whether the condition came to hold before the deadline."""

    holds: Callable[[], object]
    deadline: float = inf
    is_about_cluster: bool = False


Request = Job | Close | Check | Follow | Read | Write | Ask
Steps = Generator[Request | Until, Any, T]
Then = Callable[[Any], None]
"""Takes an outcome, which is a result or an exception."""


class Agenda:
    def __init__(self, cluster: Cluster, random: Random, on_error: Then) -> None:
        self.cluster, self.random, self._on_error = cluster, random, on_error
        self.now = self.wall = 0.0
        self.requests: list[tuple[Request, Then]] = []
        self.jobs: deque[tuple[Job, Steps[Any]]] = deque()  # at most one for each procedure
        self.notices: list[tuple[str, dict[str, str]]] = []
        self._running: dict[Steps[Any], Then | None] = {}
        self._waiting: dict[Steps[Any], Until] = {}

    @property
    def deadline(self) -> float:
        waits, soon = self._waiting.values(), self.now + GLANCE_S
        return min([inf, *(min(w.deadline, soon if w.is_about_cluster else inf) for w in waits)])

    def start(self, steps: Steps[Any], then: Then | None = None) -> None:
        """Without `then`, an error in it ends the work on the file."""
        self._running[steps] = then
        self.resume(steps, None)

    def cancel(self, steps: Steps[Any]) -> None:
        if steps in self._running:
            del self._running[steps]
            self._waiting.pop(steps, None)
            self.jobs = deque(each for each in self.jobs if each[1] is not steps)

    def retry(self, job: Job, steps: Steps[Any]) -> None:
        if steps in self._running:
            self.jobs.append((job, steps))

    def end_all(self, error: Exception) -> None:
        running, self._running, self._waiting = self._running, {}, {}
        self.jobs, self.requests = deque(), []
        for then in filter(None, running.values()):
            then(error)

    def resume(self, steps: Steps[Any], outcome: Any) -> None:
        if steps not in self._running:
            return
        try:
            step = steps.throw(outcome) if isinstance(outcome, Exception) else steps.send(outcome)
        except StopIteration as end:
            if then := self._running.pop(steps):
                then(end.value)
        except Exception as error:
            (self._running.pop(steps) or self._on_error)(error)
        else:
            if isinstance(step, Until):
                self._waiting[steps] = step
            elif isinstance(step, Job):
                self.jobs.append((step, steps))
            else:
                self.requests.append((step, lambda outcome: self.resume(steps, outcome)))

    def advance(self) -> None:
        """Resume each procedure whose wait is over, until there is none."""
        while over := [s for s, w in self._waiting.items() if w.holds() or w.deadline <= self.now]:
            if wait := self._waiting.pop(over[0], None):
                self.resume(over[0], bool(wait.holds()))

    def note(self, event: str, **fields: str) -> None:
        self.notices.append((event, fields))

    def after(self, seconds: float) -> Until:
        return Until(bool, self.now + seconds)

    def caught_up(self) -> Until:
        return Until(lambda: self.cluster.joined and self.cluster.caught_up, is_about_cluster=True)

    def together(self, procedures: Iterable[Steps[T]]) -> Steps[list[T]]:
        """Their results, in the order in which they end."""
        started, ended = list(procedures), list[Any]()
        for steps in started:
            self.start(steps, ended.append)
        yield Until(lambda: len(ended) == len(started))
        return [result_of(each) for each in ended]

    def ask(self, peer: Record, service: str, body: bytes, timeout_s: float) -> Steps[bytes]:
        """It gives up as soon as the peer has died or restarted."""
        ended: list[Any] = []
        self.requests.append((Ask(peer.id, service, body, timeout_s), ended.append))
        yield Until(lambda: ended or not self.is_live(peer), is_about_cluster=True)
        answer: bytes = result_of(ended[0] if ended else GossipError(f"{peer.name} has gone"))
        return answer

    def is_live(self, peer: Record) -> bool:
        return any(each.boot == peer.boot for each in self.cluster.peers())

    def absent(self) -> list[Record]:
        """Those that may come back with a file. A stored record does not say who is durable."""
        lost = self.cluster.lost_members()
        return [m for m in lost if (m.durable or m.level < OLDEST_LEVEL) and not m.dedicated]


def run(
    work: Callable[Concatenate[FileReplica, P], T], /, *args: P.args, **kwargs: P.kwargs
) -> Steps[T]:
    """On the file. It waits for as long as the file is busy."""
    result: T = yield Job(work, args, kwargs)
    return result


def result_of(outcome: Any) -> Any:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
