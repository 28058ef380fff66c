"""Given a log in causal order, no reader sees an effect before its cause, or half a transaction."""

from random import Random

import pytest

from gossipd.tables.exchange import outgoing
from gossipd.tables.merge import change_format

SCHEMA = """CREATE TABLE accounts (id TEXT PRIMARY KEY, opened_from REFERENCES accounts);
CREATE TABLE entries (id TEXT PRIMARY KEY, account REFERENCES accounts, amount, cause, note);"""
BOTH_KINDS = pytest.mark.parametrize(
    "tables", [(), ("accounts", "entries")], ids=["whole", "named"]
)


def bank(world, tables):
    return [world.add(SCHEMA if tables or not at else "", tables).join() for at in range(3)]


def copy_log(site, peer, count=None):
    """In the peer's order, which keeps the log causal."""
    lacking = [each for each in peer.log if each.number > site.heads.get(each.stream, 0)]
    for update in lacking[:count]:
        site.receive(update.stream, 1)


def check(site):
    assert site.sql("SELECT total(amount) FROM entries") == [(0,)]
    assert not site.sql("PRAGMA foreign_key_check")
    assert not site.sql("SELECT * FROM entries WHERE cause NOT IN (SELECT id FROM entries)")


def apply_one_by_one(site, after_each=check, count=None):
    for update in site.log[int(site.replica.cursor or 0) :][:count]:
        while not site.replica.incoming.apply([update]):
            site.replica.work()
            after_each(site)
        after_each(site)


def transfer(site, name, rng, size=1):
    """To a new account, from one that the site sees. It names the last entry that the site sees."""
    (source,) = rng.choice(site.sql("SELECT id FROM accounts ORDER BY id") or [(name,)])
    (cause,) = (site.sql("SELECT id FROM entries ORDER BY rowid DESC LIMIT 1") or [(None,)])[0]
    site.sql("BEGIN")
    site.sql("INSERT INTO accounts VALUES (?, ?)", name, source)
    for side, account, amount in [("from", source, -5), ("to", name, 5)]:
        for n in range(size):
            row = f"{name} {side} {n}", account, amount, cause, rng.randbytes(100)
            site.sql("INSERT INTO entries VALUES (?, ?, ?, ?, ?)", *row)
    site.sql("COMMIT")


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(change_format, "PART_BYTES", 400)
    monkeypatch.setattr(outgoing, "PARTS_IN_FLIGHT", 3)
    monkeypatch.setattr(outgoing, "LOCKED_CAPTURE_ROWS", 8)


@BOTH_KINDS
def test_a_transaction_appears_whole_and_after_the_row_that_it_saw(world, tables):
    a, b, c = bank(world, tables)
    b.sql("INSERT INTO accounts VALUES ('old', NULL)")
    world.sync()
    a.sql("INSERT INTO accounts VALUES ('new', NULL)")
    a.send()
    copy_log(b, a)
    b.apply()
    b.db.executescript(
        """BEGIN; UPDATE accounts SET opened_from = 'new' WHERE id = 'old';
           INSERT INTO entries (id, account, amount) VALUES ('d', 'old', -5), ('c', 'new', 5);
           COMMIT"""
    )
    b.send()
    copy_log(c, b)
    seen = []
    apply_one_by_one(c, lambda _: seen.append((len(c.rows("accounts")), len(c.rows("entries")))))
    assert list(dict.fromkeys(seen)) == [(2, 0), (2, 2)]


@BOTH_KINDS
def test_a_writer_that_restarts_with_parts_unsent_keeps_its_order(world, tables, small_parts):
    a, b, _ = bank(world, tables)
    transfer(a, "first", world.rng, size=20)
    a.send()
    a.stop()
    transfer(a, "second", world.rng)
    a.start()
    while a.send():
        a.apply()
    copy_log(b, a)
    apply_one_by_one(b)
    assert len(b.rows("accounts")) == 2


@BOTH_KINDS
def test_a_rebuild_appears_together_with_the_rest_of_its_transaction(world, tables):
    a, b, _ = bank(world, tables)
    transfer(a, "first", world.rng, size=600)
    world.sync()
    a.db.executescript(
        f"""BEGIN; INSERT INTO accounts VALUES ('second', NULL);
            CREATE TEMP TABLE kept AS SELECT id, account, 2 * amount, cause, note FROM entries;
            DROP TABLE entries; {SCHEMA.splitlines()[1]} INSERT INTO entries SELECT * FROM kept;
            COMMIT"""
    )
    a.send()
    copy_log(b, a)
    query = "SELECT count(*), (SELECT total(abs(amount)) FROM entries) FROM accounts"
    seen = set()
    apply_one_by_one(b, lambda _: seen.update(b.sql(query)))
    assert seen - {(1, 6000)} == {(2, 12000)}


@BOTH_KINDS
@pytest.mark.parametrize("seed", range(8))
def test_random_transfers_with_restarts_and_lagging_files(world, tables, small_parts, seed):
    rng, sites = Random(seed), bank(world, tables)
    for step in range(200):
        site, chance = rng.choice(sites), rng.random()
        if chance < 0.15:
            transfer(site, f"account {step}", rng, rng.choice([1, 1, 6]))
        elif chance < 0.4:
            site.send()
        elif chance < 0.65:
            copy_log(site, rng.choice(sites), rng.randint(1, 20))
        elif chance < 0.93:
            apply_one_by_one(site, count=rng.randint(1, 20))
        else:
            site.crash(rng.randint(0, 4))
            site.start()
        check(site)
    assert world.agreed("entries")
