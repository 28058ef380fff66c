"""SQLite as today's programs have it: a current version, in defensive mode."""

import _sqlite3
import ctypes
import sqlite3
import subprocess
from pathlib import Path

from tests.support import need

CURRENT = Path(__file__).parents[2] / ".sqlite"  # `make sqlite` puts it there
DEFENSIVE = 1010


def defensive(db):
    if hasattr(db, "setconfig"):
        db.setconfig(sqlite3.SQLITE_DBCONFIG_DEFENSIVE, True)
    else:  # Python 3.11, whose connection starts with SQLite's handle
        handle = ctypes.c_void_p.from_address(id(db) + object.__basicsize__)
        library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        assert library.sqlite3_db_config(handle, DEFENSIVE, 1, None) == 0
    return db


def current(path):
    need((CURRENT / path).exists(), "needs a current SQLite; run `make sqlite`")
    return CURRENT / path


def shell(path, *commands):
    """The lines that the current `sqlite3` prints."""
    setup = ["-bail", "-cmd", ".timeout 30000", "-cmd", ".dbconfig defensive on"]
    done = subprocess.run(
        [current("bin/sqlite3"), *setup, path, *commands], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout.splitlines()[1:]
