"""A set that every machine can add to and remove from, kept in a SQLite database of its own.

    gossipd node &
    python examples/shared_set.py replica 127.0.0.1:7950    # type "add milk" or "remove milk"
    sqlite3 replica/set.db 'SELECT DISTINCT item FROM additions'

Each addition has an id, and a removal names the additions that its writer could see. So if one
machine adds an item again while another removes it, the item stays everywhere.

A removal just deletes rows, and nothing remembers it. That is right only in causal order: if it
overtook an addition from another machine, that replica would keep the item for ever.
"""

import json
import sqlite3
import sys
import threading
import uuid
from pathlib import Path

import gossipd

SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE IF NOT EXISTS additions (id TEXT PRIMARY KEY, item TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS progress (id INTEGER PRIMARY KEY, cursor TEXT);
INSERT OR IGNORE INTO progress VALUES (1, NULL);
"""


def apply(database: sqlite3.Connection, update: gossipd.Update) -> None:
    change = json.loads(update.data)
    if "add" in change:
        database.execute("INSERT INTO additions VALUES (:id, :add)", change)
    else:
        database.executemany("DELETE FROM additions WHERE id = ?", change["remove"])


def take_commands(node: gossipd.BlockingNode, path: Path) -> None:
    database = sqlite3.connect(path)
    for line in sys.stdin:
        match line.strip().split(maxsplit=1):
            case ["add", item]:
                change = {"add": item, "id": uuid.uuid4().hex}
            case ["remove", item]:
                seen = database.execute("SELECT id FROM additions WHERE item = ?", [item])
                change = {"remove": seen.fetchall()}
            case _:
                print('type "add ITEM" or "remove ITEM"', file=sys.stderr)
                continue
        node.publish(json.dumps(change).encode(), topic="shared-set")


def main(directory: Path, seed: str) -> None:
    with gossipd.BlockingNode(data_dir=directory / "gossipd", join=[seed]) as node:
        database = sqlite3.connect(path := directory / "set.db")
        database.executescript(SCHEMA)
        threading.Thread(target=take_commands, args=[node, path], daemon=True).start()
        [cursor] = database.execute("SELECT cursor FROM progress").fetchone()
        for update in node.subscribe("shared-set", after=cursor):
            with database:
                apply(database, update)
                database.execute("UPDATE progress SET cursor = ?", [update.cursor])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: shared_set.py DIRECTORY SEED_ADDRESS")
    main(Path(sys.argv[1]), sys.argv[2])
