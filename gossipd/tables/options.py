"""What to replicate, and how: the node's settings as the tables need them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from gossipd.errors import ConfigError

ExistingRows = Literal["refuse", "merge", "replace"]


class Options(NamedTuple):
    path: Path
    tables: tuple[str, ...] = ()  # none: the whole database
    skip_tables: tuple[str, ...] = ()
    existing_rows: ExistingRows = "merge"
    read_only: bool = False
    node_id: int = 0
    founder: bool = True  # the node joins nobody, and its log is empty
    data_dir: Path | None = None
    julian_day: Callable[[str], float] | None = None  # a simulation's clock, in place of SQLite's
    grace_s: float = math.inf  # for which a deleted row is remembered, at least
    node_name: str = ""

    @property
    def whole(self) -> bool:
        return not self.tables


class ExistingRowsError(ConfigError):
    """The file has rows that the cluster never had, and the user has not said what to do."""

    file_is_new = False  # it has never been a replica, so gossipd's additions can go again
