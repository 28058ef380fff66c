"""Keeps the user's file as it was, before gossipd replaces rows in it."""

import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import connect

BEFORE_JOIN, CHANGED, RESTORED = "before-join", "changed", "restored"


def keep(path: Path, label: str) -> Path:
    """Copies what is committed to a new file beside it, without gossipd's additions."""
    names = (Path(f"{path}.{label}{f'-{n}' if n > 1 else ''}") for n in count(1))
    copy, draft = next(name for name in names if not name.exists()), Path(f"{path}.partial")
    try:
        draft.unlink(missing_ok=True)
        draft.touch(path.stat().st_mode)
        with closing(connect(path, 1)) as source, closing(connect(draft, 1)) as target:
            source.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")
        bookkeeping.detach(draft)
        draft.rename(copy)
    except OSError as error:
        raise sqlite3.OperationalError(f"cannot write {copy}: {error.strerror}") from None
    return copy
