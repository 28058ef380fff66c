"""A file that was replicated in format 1 must open whole, for good. Never make it again.

It holds a row from before the start, a deleted row, a row that lost a UNIQUE value, a write that is
only noted, one in the outbox, and half of a batch. Its table `next_update` has the other half.
"""

import shutil
from pathlib import Path

from gossipd.tables.exchange.incoming import Logged

FIXTURE = Path(__file__).parent / "fixtures" / "format-1.sqlite"
TABLES = ["users", "readings"]
SCHEMA = """
CREATE TABLE users (id TEXT PRIMARY KEY COLLATE NOCASE, email TEXT UNIQUE, note);
CREATE TABLE readings (sensor BLOB, at INTEGER, value REAL, PRIMARY KEY (sensor, at)) WITHOUT ROWID;
INSERT INTO users VALUES ('deleted', 'd@example.com', NULL);
"""
UNSENT = [("captured", None, b"\x01"), ("in the outbox", None, "é")]
FOUNDING = ("Founding", "f@example.com", None)


def test_a_file_in_format_1_opens_whole(world):
    world.rng.seed(1)  # the file's streams were drawn from seed 0, and new ones must differ
    old = world.add(tables=TABLES)
    old.db.close()
    shutil.copyfile(FIXTURE, old.path)
    old.connect()
    old.start()
    assert old.replica.cursor == "5"
    assert (old.status("users")["backlog"], old.status("users")["held"]) == (2, 1)

    (update,) = old.sql("SELECT * FROM next_update")
    assert old.replica.incoming.apply([Logged("0", *update)]) == 1
    new = world.add(SCHEMA, TABLES).start()
    world.sync()
    assert new.sql("SELECT * FROM users WHERE email IS NULL ORDER BY id") == UNSENT

    for table in TABLES:
        new.pull(old, table)
    assert world.agreed("readings") == [(b"\0\xff", at, at - 0.5) for at in (1, 2, 3)]
    assert world.agreed("users") == [FOUNDING, *UNSENT, ("shown", "same@example.com", 2.5)]
    new.sql("DELETE FROM users WHERE id = 'SHOWN'")
    assert world.agreed("users") == [
        FOUNDING,
        UNSENT[0],
        ("held", "same@example.com", 1),
        UNSENT[1],
    ]
