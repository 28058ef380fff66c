"""A whole database in format 2 must open whole, for good. Never make it again.

It holds a renamed column, a row that lost its key with its child, equal rows without a key, a write
that is only noted, and one in the outbox.
"""

import shutil
from pathlib import Path

import pytest

from gossipd.errors import MalformedError
from gossipd.tables.database.definition import Column, Definition
from gossipd.tables.merge.rows import pack
from tests.tables.database.support import agree

FIXTURE = Path(__file__).parent.parent / "fixtures" / "format-2.sqlite"
PETS = "SELECT name, pets.id FROM people LEFT JOIN pets ON owner = people.id ORDER BY 1"


def test_a_file_in_format_2_opens_whole(world):
    world.rng.seed(1)  # the file's streams were drawn from seed 0, and new ones must differ
    old = world.add(tables=())
    old.db.close()
    shutil.copyfile(FIXTURE, old.path)
    old.connect()
    old.start()
    new = world.add(tables=()).start()
    new.pull(old, "*")
    assert new.sql(PETS) == [("noted", None), ("shown", "of shown")]
    assert new.rows("log") == ["('in the outbox',)", "('twice',)", "('twice',)"]

    lost = next(each for each in new.conflicts() if each["table"] == "people")
    new.replica.settle_conflict(lost["id"], restore=True)
    new.send()
    old.pull(new, "*")
    assert agree(world).sql(PETS)[0] == ("lost", "of lost")


GOOD = Definition("/t/t", "table", "t", "t", "CREATE TABLE t (a)", (Column("a", "a"),))


@pytest.mark.parametrize(
    "data",
    [
        None,
        pack(GOOD)[:-1],
        pack(GOOD[:3]),
        pack(GOOD._replace(kind="schema")),
        pack(GOOD._replace(object="/lanes")),
        pack(GOOD._replace(progress=-1)),
        pack(GOOD._replace(sql=b"")),
        pack(GOOD._replace(columns=[("a", "a", "", False, [1], False)])),
    ],
)
def test_a_malformed_definition_is_refused(data):
    assert Definition.decode(pack(GOOD)) == GOOD
    with pytest.raises(MalformedError):
        Definition.decode(data)
