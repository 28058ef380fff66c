"""Integer keys on many nodes, and the conflicts that remain."""

import pytest

from gossipd.errors import ConfigError
from gossipd.tables.database import key_blocks
from tests.tables.database.support import agree, cluster, rebuild

SHOP = """
CREATE TABLE users (id INTEGER PRIMARY KEY {0}, name TEXT UNIQUE, boss REFERENCES users);
CREATE TABLE grants (
  id INTEGER PRIMARY KEY {0}, user_id REFERENCES users, role, UNIQUE (user_id, role));
CREATE TABLE tags (user_id INTEGER REFERENCES users (id), tag TEXT, PRIMARY KEY (user_id, tag));
CREATE TABLE uses (id TEXT PRIMARY KEY, grant_id REFERENCES grants);
"""
SAFE, UNSAFE = SHOP.format("AUTOINCREMENT"), SHOP.format("")
WHO_HAS_WHAT = """SELECT name, role, uses.id FROM users JOIN grants ON grants.user_id = users.id
                  JOIN uses ON grant_id = grants.id
                  JOIN tags ON tags.user_id = users.id ORDER BY 1"""


def sign_up(site, name, role=None):
    role = role or name
    ((user,),) = site.sql("INSERT INTO users (name) VALUES (?) RETURNING id", name)
    ((grant,),) = site.sql(
        "INSERT INTO grants (user_id, role) VALUES (?, ?) RETURNING id", user, role
    )
    site.sql("INSERT INTO tags VALUES (?, 'new')", user)
    site.sql("INSERT INTO uses VALUES (?, ?)", role, grant)


def whole(world):
    first = agree(world)
    assert first.sql("PRAGMA foreign_key_check") == []
    return first.sql(WHO_HAS_WHAT)


def test_nodes_that_insert_at_once_take_different_keys(world):
    sites, names = cluster(world, 3, SAFE), []
    for turn in range(20):
        for at, site in enumerate(sites):
            names += [f"{turn} {at} {n}" for n in range(3)]
            for name in names[-3:]:
                sign_up(site, name)
            site.work()
        if turn % 3 == 0:
            world.sync()
    assert whole(world) == [(name,) * 3 for name in sorted(names)]
    assert sites[0].problems() == {}


def test_a_node_that_has_just_rebuilt_a_table_takes_no_key_of_another(world):
    a, b = cluster(world, 2, "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, n)")
    b.sql("INSERT INTO t (n) VALUES (0)")
    world.sync()
    rebuild(a, "t", "id INTEGER PRIMARY KEY AUTOINCREMENT, n, m", "*, 0")
    for n in range(2000):
        for site in (a, b):
            site.sql("INSERT INTO t (n) VALUES (?)", n)
        if n % 100 == 0:
            a.replica.file.scope.blocks.rescue()
    assert len(agree(world).rows("t")) == 4001


def test_two_nodes_never_keep_one_lane():
    claims = {}
    for node in range(0, 256 * key_blocks.LANES, key_blocks.LANES):  # all want the same
        claims[node] = key_blocks.choose_lane(node, claims)
    assert len(set(claims.values())) == key_blocks.LANES
    assert key_blocks.choose_lane(1, {1: 5, 2: 5}) == 5 != key_blocks.choose_lane(2, {1: 5, 2: 5})


COUNTED = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, n)"


def insert(site, rows=1):
    site.db.executemany("INSERT INTO t (n) VALUES (?)", [(0,)] * rows)
    site.work()
    return site.sql("SELECT max(id) FROM t")[0][0]


def keys_a_row(world, writers, rows=1):
    keys = []
    for site in writers:
        keys.append(insert(site, rows))
        world.sync()
    return (keys[-1] - keys[3]) / (len(keys) - 4) / rows


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (0, 2)])
def test_three_nodes_that_take_turns_use_few_keys(world, order):
    sites = cluster(world, 3, COUNTED)
    assert keys_a_row(world, [sites[at] for at in order] * 12) <= 10_000


@pytest.mark.parametrize(("nodes", "rows", "times"), [(3, 1, 40), (3, 700, 12), (1, 700, 12)])
def test_one_writer_uses_few_keys(world, nodes, rows, times):
    assert keys_a_row(world, cluster(world, nodes, COUNTED)[-1:] * times, rows) <= 10


def test_nodes_that_insert_fast_keep_away_from_each_other(world):
    a, b = cluster(world, 2, COUNTED)
    insert(a, key_blocks.BURST)
    world.sync()
    insert(a, key_blocks.BLOCK + 1)
    insert(b)
    assert not agree(world).conflicts()


def test_a_node_that_is_cut_off_while_another_joins_takes_no_key_of_theirs(world):
    sites = cluster(world, 3, COUNTED)
    sites[2].stop()
    sites.append(world.add(tables=()).join())
    world.tend()
    sites[2].start()
    for _ in range(8):
        for site in sites:
            insert(site)
            site.sql("UPDATE sqlite_sequence SET seq = seq + 3000")
            site.replica.work()
    world.tend()
    assert len(agree(world).rows("t")) == 32
    assert keys_a_row(world, sites * 4) <= 3.1 * key_blocks.BLOCK


def test_a_joiners_lane_is_its_own_before_any_roster_has_it(world):
    (a,) = cluster(world, 1, COUNTED)
    b = world.add(tables=()).join()
    first = insert(b)
    world.sync()
    assert insert(a) // key_blocks.BLOCK > first // key_blocks.BLOCK


def test_blocks_are_dealt_only_when_every_known_node_takes_part(world):
    a, b = cluster(world, 2, COUNTED)
    world.add(tables=()).join().stop()  # it has only claimed a lane, as 0.2.0 does
    world.tend()
    assert keys_a_row(world, [a, b] * 3) > 100_000
    world.tend(members=[a, b])
    assert keys_a_row(world, [a, b] * 3) <= 10_000


def test_a_problem_warns_before_keys_outgrow_32_bits(world):
    a, b = cluster(world, 2, COUNTED)
    a.sql("INSERT INTO t (id) VALUES (?)", 2**30)
    world.sync()
    assert "64-bit" in a.problems()["large_keys"] == b.problems()["large_keys"]


def test_keys_stay_within_what_javascript_can_hold(world):
    (a,) = cluster(world, 1, SAFE)
    a.sql("INSERT INTO users (id) VALUES (?)", 2**53 - 10)
    a.work()
    assert a.sql("INSERT INTO users DEFAULT VALUES RETURNING id") == [(2**53 - 9,)]
    assert "users" in a.problems()["table_assigns_keys"]


@pytest.fixture
def collided(world):
    a, b = cluster(world, 2, UNSAFE)
    sign_up(a, "ada")
    sign_up(b, "bob")
    assert whole(world) == [("bob",) * 3]
    return a, b, next(each for each in a.conflicts() if each["table"] == "users")


def test_a_row_that_loses_its_key_is_held_with_the_rows_that_referred_to_it(collided):
    a, _, lost = collided
    assert lost["values"] == {"id": 1, "name": "ada", "boss": None}
    assert sorted(each["table"] for each in a.conflicts()) == ["grants", "tags", "users", "uses"]
    assert a.problems().keys() == {"conflicts", "table_assigns_keys"}


def test_putting_it_back_gives_it_a_new_key_and_its_own_rows(world, collided):
    _, b, lost = collided
    assert b.replica.settle_conflict(lost["id"], restore=True) == 4
    assert whole(world) == [("ada",) * 3, ("bob",) * 3]
    assert not b.conflicts()


def test_discarding_it_discards_those_rows_too(world, collided):
    a, b, lost = collided
    assert a.replica.settle_conflict(lost["id"], restore=False) == 4
    assert whole(world) == [("bob",) * 3]
    assert not b.conflicts()
    with pytest.raises(ConfigError, match="no conflict has the id"):
        b.replica.settle_conflict(lost["id"], restore=True)


def test_a_child_cannot_be_put_back_without_its_parent(collided):
    a, *_ = collided
    child = next(each for each in a.conflicts() if each["table"] == "grants")
    with pytest.raises(ConfigError, match="put that one back"):
        a.replica.settle_conflict(child["id"], restore=True)


def test_an_update_or_a_delete_reaches_only_the_row_that_it_was_made_to(world):
    a, b = cluster(world, 2, UNSAFE)
    for site, name in ((a, "ada"), (b, "bob")):
        site.sql("INSERT INTO users (name) VALUES (?)", name)
        site.work()
    a.sql("UPDATE users SET boss = 1")
    a.work()
    a.sql("DELETE FROM users")
    assert agree(world).sql("SELECT * FROM users") == [(1, "bob", None)]


def test_a_new_row_under_a_used_key_inherits_nothing_from_another_node(world):
    a, b = cluster(world, 2, UNSAFE + "INSERT INTO users (name) VALUES ('old')")
    a.db.executescript("DELETE FROM users; INSERT INTO users (name) VALUES ('new')")
    b.sql("INSERT INTO grants (user_id, role) VALUES (1, 'admin')")
    assert agree(world).sql("SELECT * FROM grants") == []
    assert [each["values"]["role"] for each in a.conflicts()] == ["admin"]


def test_the_children_of_a_row_that_lost_a_unique_value_follow_it(world):
    a, b = cluster(world, 2, SAFE)
    sign_up(a, "ada", "first")
    sign_up(b, "ada", "second")
    assert whole(world) == [("ada", "second", "second")]
    lost = next(each for each in a.conflicts() if each["table"] == "users")
    a.replica.settle_conflict(lost["id"], restore=True)
    assert whole(world) == [("ada", "first", "first")]
    b.sql("UPDATE users SET name = 'ada 1'")
    assert whole(world) == [("ada", "second", "second"), ("ada 1", "first", "first")]


def test_a_parent_that_a_migration_has_no_room_for_is_held_with_its_children(world):
    a, b = cluster(world, 2, SAFE)
    sign_up(b, "x")
    checked = "id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT CHECK (length(name) > 1), boss"
    rebuild(a, "users", checked, "*")
    assert whole(world) == []
    assert len(b.conflicts()) == 4
    lost = next(each for each in b.conflicts() if each["table"] == "users")
    with pytest.raises(ConfigError, match=r"cannot go back.*CHECK"):
        b.replica.settle_conflict(lost["id"], restore=True)


def test_rows_that_refer_to_each_other_arrive_together(world):
    a, b = cluster(world, 2, SAFE)
    a.sql("INSERT INTO users VALUES (1, 'a', 2), (2, 'b', 3), (3, 'c', 1), (4, 'd', 4)")
    assert len(agree(world).rows("users")) == len(b.rows("users")) == 4


def test_a_row_that_would_displace_its_own_parent_ends_as_a_conflict(world):
    a, b = cluster(world, 2, SAFE + "INSERT INTO users VALUES (1, 'boss', NULL)")
    a.sql("UPDATE users SET name = 'same'")
    b.sql("INSERT INTO users (name, boss) VALUES ('same', 1)")
    assert agree(world).sql("SELECT * FROM users") == [(1, "same", None)]
    assert len(a.conflicts()) == 1


@pytest.mark.parametrize("tables", [(), ("grants",)])
@pytest.mark.parametrize("note", ["'same'", "random()"])
def test_deleting_a_grant_does_not_bring_its_twin_back(world, tables, note):
    schema = "CREATE TABLE grants (id TEXT PRIMARY KEY, user, role, note, UNIQUE (user, role))"
    a, b = (world.add(schema, tables).join() for _ in "ab")
    for site in (a, b):
        site.sql(f"INSERT INTO grants VALUES (hex(randomblob(4)), 'ada', 'admin', {note})")
    assert len(agree(world).rows("grants")) == 1
    a.sql("DELETE FROM grants")
    world.sync()
    world.add(schema, tables).join()
    assert agree(world).rows("grants") == []


@pytest.mark.parametrize("more", ["", "INSERT INTO t VALUES ('new')"])
@pytest.mark.parametrize("first", ["a", "c"])
def test_a_row_without_a_key_is_still_itself_after_a_vacuum(world, first, more):
    a, b = cluster(world, 2, f"CREATE TABLE t (n); INSERT INTO t VALUES ('{first}'), ('b'), ('c')")
    a.db.executescript(
        f"DELETE FROM t WHERE rowid = 1; UPDATE t SET n = 'B' WHERE n = 'b'; {more}; VACUUM"
    )
    b.sql("DELETE FROM t WHERE n = 'b'")
    assert agree(world).rows("t") == ["('c',)", *["('new',)"] * bool(more)]
