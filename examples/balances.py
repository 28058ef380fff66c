"""Keeps its own SQLite database in step with a cluster, applying each update exactly once.

    gossipd node &
    python examples/balances.py replica 127.0.0.1:7950 &
    gossipd publish --topic payments '{"account": "rent", "cents": 500}'
    sqlite3 replica/balances.db 'SELECT * FROM balances'

The cursor is saved in the same transaction as the change, so a crash keeps both or neither.
Replicas may see concurrent updates in different orders. Sums do not mind that.
"""

import json
import sqlite3
import sys
from pathlib import Path

import gossipd

SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE IF NOT EXISTS balances (account TEXT PRIMARY KEY, cents INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS progress (id INTEGER PRIMARY KEY, cursor TEXT);
INSERT OR IGNORE INTO progress VALUES (1, NULL);
"""


def apply(database: sqlite3.Connection, update: gossipd.Update) -> None:
    try:
        payment = json.loads(update.data)
        database.execute(
            "INSERT INTO balances VALUES (?, ?) "
            "ON CONFLICT (account) DO UPDATE SET cents = cents + excluded.cents",
            (str(payment["account"]), int(payment["cents"])),
        )
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        # Every replica skips it alike. To stop here would stop them all, at every restart.
        print(f"skipped a malformed payment from {update.origin}", file=sys.stderr)


def main(directory: Path, seed: str) -> None:
    with gossipd.BlockingNode(data_dir=directory / "gossipd", join=[seed]) as node:
        database = sqlite3.connect(directory / "balances.db")
        database.executescript(SCHEMA)
        [cursor] = database.execute("SELECT cursor FROM progress").fetchone()
        for update in node.subscribe("payments", after=cursor):
            with database:
                apply(database, update)
                database.execute("UPDATE progress SET cursor = ?", [update.cursor])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: balances.py DIRECTORY SEED_ADDRESS")
    main(Path(sys.argv[1]), sys.argv[2])
