"""What publishing, keys and subscriptions need of a running node."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from gossipd.common.arguments import WAIT_S, Wait
from gossipd.data.log_reader import LogReader
from gossipd.data.writes import Write
from gossipd.store.reader import Readable

T = TypeVar("T")


class Source(Protocol):
    log_reader: LogReader

    def check_holds_data(self) -> None:
        """Raises unless the node is running, and is no dedicated coordinator."""

    async def write(
        self, writes: Iterable[Write], wait: Wait = None, timeout_s: float = WAIT_S
    ) -> int: ...

    async def wait_complete(self) -> None:
        """Returns once this node has the keys that the cluster had when it joined."""

    def cluster_time_ms(self) -> int: ...

    def unix_lead_ms(self) -> int:
        """What to take off the cluster's time, to get the time of day."""

    async def read(self, query: Callable[[Readable], T]) -> T: ...
