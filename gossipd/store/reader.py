"""A second connection to the store's file. It sees what is committed, and waits for no sync."""

import sqlite3
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Protocol, TypeVar

from gossipd.store.database import FILE_NAME, Database
from gossipd.store.log import Log
from gossipd.store.state import State

T = TypeVar("T")


class Readable(Protocol):
    """What a query may use: the store itself, or a `Committed` view of it."""

    @property
    def state(self) -> State: ...

    @property
    def log(self) -> Log: ...


class Committed:
    """Good for one transaction."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @cached_property
    def state(self) -> State:
        return State(self._database)

    @cached_property
    def log(self) -> Log:
        return Log(self._database)


class Reader:
    """Used by one thread, which connects on its first read."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._database: Database | None = None

    def read(self, query: Callable[[Readable], T]) -> T:
        database = self._database = self._database or Database(connect(self._directory), None)
        database.execute("BEGIN")
        try:
            return query(Committed(database))
        finally:
            database.connection.rollback()

    def close(self) -> None:
        if self._database:
            self._database.close()


def connect(directory: Path) -> sqlite3.Connection:
    """Read-only, so that it never checkpoints, not even as it closes."""
    uri = f"{(directory / FILE_NAME).as_uri()}?mode=ro"
    return sqlite3.connect(uri, uri=True, isolation_level=None)
