"""Runs a CREATE statement that came from elsewhere, with only the rights that it needs."""

import sqlite3

from gossipd.tables.schema import objects
from gossipd.tables.schema.objects import PRAGMA, PRAGMAS, READING_MODULES, SHADOWS, VIRTUAL
from gossipd.tables.schema.sql import PREFIX, execute, fold, tokens, unquote

_CREATES = {
    objects.TABLE: sqlite3.SQLITE_CREATE_TABLE,
    objects.INDEX: sqlite3.SQLITE_CREATE_INDEX,
    objects.VIEW: sqlite3.SQLITE_CREATE_VIEW,
    objects.TRIGGER: sqlite3.SQLITE_CREATE_TRIGGER,
    VIRTUAL: sqlite3.SQLITE_CREATE_VTABLE,
}
_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)
_MODULES_PRAGMAS = ("page_size", "data_version")


def create(db: sqlite3.Connection, statement: objects.Statement) -> None:
    """Within a savepoint, which is to be rolled back on `sqlite3.Error`."""
    if statement.kind == PRAGMA:
        set_pragma(db, statement.name, statement.sql)
        return
    try:
        statement.sql.encode()
    except UnicodeEncodeError:
        raise refusal("its statement is not UTF-8") from None
    if objects.is_reserved(statement.name) or any(
        unquote(word).startswith((PREFIX, "gossipd_value", "gossipd_permit", "gossipd_rival"))
        for word in tokens(statement.sql)
    ):
        raise refusal("it names something of gossipd's or SQLite's own")
    db.set_authorizer(_Rights(statement))
    try:
        db.execute(statement.sql)
    except (sqlite3.ProgrammingError, ValueError):
        raise refusal("it is not a single statement") from None
    finally:
        db.set_authorizer(None)
    query = "SELECT 1 FROM sqlite_schema WHERE name = ? AND sql = ?"
    if not execute(db, query, (statement.name, statement.sql)).fetchall():
        raise refusal("its statement does not create it")


def set_pragma(db: sqlite3.Connection, name: str, value: str) -> None:
    if name not in PRAGMAS or not (value.isascii() and value.removeprefix("-").isdigit()):
        raise refusal("gossipd does not set that pragma")
    db.execute(f"PRAGMA {name} = {value}")


class _Rights:
    def __init__(self, statement: objects.Statement) -> None:
        self._kind, self._name = statement.kind, fold(statement.name)
        self._in_module = False

    def __call__(
        self, action: int, first: str | None, second: str | None, schema: str | None, _: str | None
    ) -> int:
        allowed = schema in (None, "main") and self._allows(action, fold(first or ""), second or "")
        return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY

    def _allows(self, action: int, name: str, detail: str) -> bool:
        if action == _CREATES[self._kind] and name == self._name:
            self._in_module = self._kind == VIRTUAL
            return self._kind != VIRTUAL or fold(detail) in (*SHADOWS, *READING_MODULES)
        is_shadow = self._in_module and name.startswith(f"{self._name}_")
        if action == sqlite3.SQLITE_CREATE_TABLE:
            return is_shadow or name == "sqlite_sequence"
        if action == sqlite3.SQLITE_CREATE_INDEX:
            return name.startswith("sqlite_autoindex_")
        if action in _WRITES:
            return is_shadow or name == "sqlite_master"
        if action == sqlite3.SQLITE_FUNCTION:
            return fold(detail) != "load_extension"
        if action == sqlite3.SQLITE_PRAGMA:
            return self._in_module and name in _MODULES_PRAGMAS and not detail
        if action == sqlite3.SQLITE_SELECT:
            return self._in_module
        return action in (sqlite3.SQLITE_READ, sqlite3.SQLITE_REINDEX)


def refusal(cause: str) -> sqlite3.Error:
    error = sqlite3.OperationalError(cause)
    error.sqlite_errorcode = sqlite3.SQLITE_AUTH
    return error
