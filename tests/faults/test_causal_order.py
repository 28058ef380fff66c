"""No subscriber and no reader of a SQLite file sees an effect before its cause."""

import itertools
import os
import sqlite3
import threading
from contextlib import closing, contextmanager, suppress

import pytest

import gossipd
from tests import release
from tests.faults.crowd import GONE, PATIENCE_S, Crowd, Follower, drop, dropped, heal
from tests.support import wait_until
from tests.test_upgrade import await_ready, log_of, sql

A, B, C, D = range(4)
POSTS = "CREATE TABLE posts (id TEXT PRIMARY KEY, writer, answers)"
ORPHANS = "SELECT * FROM posts WHERE answers != '' AND answers NOT IN (SELECT id FROM posts)"
ACCOUNTS = """
CREATE TABLE accounts (id TEXT PRIMARY KEY, cents, pays REFERENCES accounts, photo);
INSERT INTO accounts VALUES ('old', 100, NULL, NULL);
"""


class Databases(Crowd):
    """Three nodes that replicate a whole database."""

    def __init__(self, daemons, directory, schema=POSTS):
        self.files = [directory / f"app-{index}.db" for index in range(3)]
        self.script(A, schema)
        super().__init__(daemons, directory, 3)
        for index, node in self.nodes.items():
            await_ready(node)
            tables = "SELECT 1 FROM sqlite_schema WHERE name IN ('posts', 'accounts')"
            self.await_rows(index, tables)

    def flags(self, index):
        return [*super().flags(index), "--sqlite", self.files[index]]

    def script(self, index, statements):
        with closing(sqlite3.connect(self.files[index], PATIENCE_S)) as db:
            db.executescript(f"BEGIN IMMEDIATE; {statements}; COMMIT")

    def await_rows(self, index, query):
        wait_until(lambda: sql(self.files[index], query), PATIENCE_S)

    def cut_off(self, index):
        drop(f"ip saddr {self.ip(index)}", f"ip daddr {self.ip(index)}")

    def restart(self, index, version):
        assert self.nodes[index].stop() == 0
        self._daemons.env = version
        self.start(index)
        await_ready(self.nodes[index])

    @contextmanager
    def never_showing(self, query, *indexes):
        """A reader asks these files again and again, and must never get a row."""
        shown, stopping = set(), threading.Event()

        def read():
            readers = [sqlite3.connect(self.files[index], PATIENCE_S) for index in indexes]
            while not stopping.wait(0.001):
                shown.update(row for db in readers for row in db.execute(query))
            for db in readers:
                db.close()

        (reader := threading.Thread(target=read)).start()
        try:
            yield
            assert reader.is_alive()
        finally:
            stopping.set()
            reader.join()
        assert shown == set()


class Talk(Databases):
    """Each node's app answers the last post and the last key that it has seen from another node."""

    def __init__(self, daemons, directory):
        super().__init__(daemons, directory)
        self.followers = [Follower(self, index) for index in self.nodes]
        self.names_causes = False
        self.write_steadily(0.05)

    def __exit__(self, *exception):
        super().__exit__()
        for follower in self.followers:
            follower.stop()

    @contextmanager
    def in_causal_order(self):
        self.names_causes = True
        with self.never_showing(ORPHANS, *self.nodes):
            yield
            self.check_nothing_is_lost()
            owed = {key for _, key in self.acknowledged}
            wait_until(lambda: all(owed <= set(each.keys) for each in self.followers), PATIENCE_S)
            rows = "SELECT id FROM posts ORDER BY id"
            wait_until(lambda: len({tuple(sql(f, rows)) for f in self.files}) == 1, PATIENCE_S)
        assert len(sql(self.files[A], "SELECT 1 FROM posts WHERE answers != ''")) > 20
        for follower in self.followers:
            pairs = [key.split("-after-") for key in follower.keys]
            places = {name: place for place, (name, _) in enumerate(pairs)}
            answers = [(name, cause) for name, cause in pairs if cause]
            assert len(answers) > 20 and len(places) == len(pairs)
            assert [each for each in answers if places[each[0]] < places[each[1]]] == []

    def _write(self, index, pause_s):
        last_post = "SELECT id FROM posts WHERE writer != ?2 AND ?3 ORDER BY rowid DESC LIMIT 1"
        post = f"INSERT INTO posts VALUES (?1, ?2, coalesce(({last_post}), ''))"
        for number in itertools.count():
            if self._stopping.wait(pause_s):
                return
            name, seen = f"{index}.{number}", self.followers[index].keys * self.names_causes
            cause = next((key for key in reversed(seen) if key[0] != name[0]), "")
            key = f"{name}-after-{cause.partition('-')[0]}"
            sql(self.files[index], post, name, index, self.names_causes)
            with suppress(*GONE):
                if self.nodes[index].call("PUT", f"/v1/kv/{key}", key.encode()).status == 204:
                    self.acknowledged.append((index, key))


def lose_packets(talk):
    drop("ip daddr != 127.0.0.1 ip saddr != 127.0.0.1 numgen random mod 100 < 20")
    talk.await_writes(40)
    assert dropped()
    heal()


@pytest.mark.namespaces
def test_under_loss_partitions_and_restarts(daemons, tmp_path):
    with Talk(daemons, tmp_path) as talk, talk.in_causal_order():
        lose_packets(talk)
        drop(f"ip saddr {talk.ip(A)} ip daddr {talk.ip(C)}")
        talk.await_writes(20)
        talk.cut_off(C)
        talk.await_writes(40)
        heal()
        for index in B, A:
            talk.await_one_cluster()
            talk.nodes[index].kill()
            talk.await_writes(10, at=[C])
            talk.start(index)
            lose_packets(talk)


@pytest.mark.namespaces
def test_a_transfer_appears_whole_and_after_the_account_that_it_saw(daemons, tmp_path):
    crowd = Databases(daemons, tmp_path, ACCOUNTS)
    wrong = "SELECT 1 WHERE 100 IS NOT (SELECT sum(cents) FROM accounts)"
    with crowd.never_showing(wrong, C):
        # The new account is too large for what still reaches C, and the transfer is not.
        drop(f"ip daddr {crowd.ip(C)} ip length > 600")
        crowd.script(A, "INSERT INTO accounts VALUES ('new', 0, NULL, randomblob(800))")
        crowd.await_rows(B, "SELECT 1 FROM accounts WHERE id = 'new'")
        crowd.script(
            B,
            "UPDATE accounts SET cents = cents - 30, pays = 'new' WHERE id = 'old';"
            "UPDATE accounts SET cents = cents + 30 WHERE id = 'new'",
        )
        wait_until(lambda: crowd.nodes[C].status()["queues"]["out_of_order_bytes"], PATIENCE_S)
        assert sql(crowd.files[C], "SELECT id, cents FROM accounts") == [("old", 100)]
        heal()
        crowd.await_rows(C, "SELECT 1 FROM accounts WHERE cents = 30")


def test_a_writers_commits_keep_their_order_across_its_restarts(daemons, tmp_path):
    crowd, boots = Databases(daemons, tmp_path), range(5)
    assert crowd.nodes[C].stop() == 0
    for boot in boots:
        crowd.script(A, f"INSERT INTO posts VALUES ({boot}, 0, '{boot - 1 if boot else ''}')")
        crowd.await_rows(B, f"SELECT 1 FROM posts WHERE id = {boot}")
        crowd.nodes[A].call("PUT", f"/v1/kv/{boot}", b"%d" % boot)
        crowd.nodes[A].kill()
        crowd.start(A)
    with crowd.never_showing(ORPHANS, C):
        crowd.start(C)
        crowd.await_rows(C, f"SELECT 1 WHERE {len(boots)} = (SELECT count(*) FROM posts)")
    wait_until(lambda: crowd.nodes[C].status()["keys"] == len(boots), PATIENCE_S)
    assert [int(each["key"]) for each in log_of(crowd.nodes[C])] == list(boots)


def test_a_commit_is_on_every_peer_once_a_bookmark_has_waited_for_all(daemons, tmp_path):
    crowd = Databases(daemons, tmp_path)
    for count in range(1, 121):
        crowd.script(A, f"INSERT INTO posts VALUES ({count}, 0, '')")
        assert crowd.nodes[A].call("GET", "/v1/bookmark?wait=all").status == 200
        assert [sql(each, "SELECT count(*) FROM posts") for each in crowd.files] == [[(count,)]] * 3


@pytest.mark.namespaces
def test_a_node_goes_on_without_a_cause_that_died_with_its_holders(daemons, tmp_path):
    crowd = Crowd(daemons, tmp_path, 4)
    a, b, *survivors = map(await_ready, crowd.nodes.values())
    # The cause is too large for what still reaches the survivors, and the effect is not.
    drop(
        *(
            f"ip saddr {crowd.ip(s)} ip daddr {crowd.ip(d)} ip length > 500"
            for s in (A, B)
            for d in (C, D)
        )
    )
    assert a.call("PUT", "/v1/kv/cause", os.urandom(800)).status == 204
    wait_until(lambda: b.call("GET", "/v1/kv/cause").status == 200, PATIENCE_S)
    a.kill()
    assert b.call("PUT", "/v1/kv/effect", b"").status == 204
    for node in survivors:
        wait_until(lambda n=node: n.status()["queues"]["out_of_order_bytes"], PATIENCE_S)
        assert node.status()["keys"] == 0
    b.kill()  # no healing yet, or the system would send what the two left in their sockets

    for node in survivors:
        wait_until(lambda n=node: n.call("GET", "/v1/kv/effect").status == 200, PATIENCE_S)
        assert "cause_lost" in node.problems()
        assert (node.status()["causes_skipped"], node.status()["keys"]) == (1, 1)
    heal()
    crowd.start(A)
    for node in survivors:
        wait_until(lambda n=node: n.call("GET", "/v1/kv/cause").status == 200, PATIENCE_S)
        assert "cause_lost" not in node.problems()


@pytest.mark.namespaces
def test_order_and_bookmarks_begin_once_the_last_node_is_upgraded(daemons, tmp_path):
    daemons.env = release.export(tmp_path)
    with Talk(daemons, tmp_path) as talk:
        for index, old in (A, "n1, n2"), (B, "n2"), (C, None):
            talk.restart(index, {})
            talk.await_one_cluster()
            talk.await_writes(5)
            with gossipd.BlockingClient(talk.nodes[A].api) as client:
                if old:
                    with pytest.raises(gossipd.OldMembersError, match=f"upgrade {old}$"):
                        client.bookmark()
                else:
                    client.bookmark(wait=3, timeout_s=PATIENCE_S)
        with talk.in_causal_order():
            lose_packets(talk)
            talk.cut_off(C)
            talk.await_writes(20)
            heal()


def test_the_last_release_returns_late_and_opens_a_store_with_causes(daemons, tmp_path):
    daemons.env = old = release.export(tmp_path)
    crowd = Databases(daemons, tmp_path)

    def converse(*indexes):
        for writer, reader in itertools.permutations(indexes, 2):
            name = os.urandom(4).hex()
            crowd.script(writer, f"INSERT INTO posts VALUES ('{name}', {writer}, '')")
            assert crowd.nodes[writer].call("PUT", f"/v1/kv/{name}", b"").status == 204
            crowd.await_rows(reader, f"SELECT 1 FROM posts WHERE id = '{name}'")

    def check_all_have(count):
        for index, node in crowd.nodes.items():
            crowd.await_rows(index, f"SELECT 1 WHERE {count} = (SELECT count(*) FROM posts)")
            wait_until(lambda n=node: n.status()["keys"] == count, PATIENCE_S)
            assert len(log_of(node)) == count
            assert not {"malformed", "version"} & node.status()["drops"].keys()

    assert crowd.nodes[C].stop() == 0
    for index in A, B:
        crowd.restart(index, {})
    crowd.await_one_cluster([A, B])
    converse(A, B)
    with gossipd.BlockingClient(crowd.nodes[A].api) as client:
        mark = client.bookmark()
        daemons.env = old
        crowd.start(C)
        check_all_have(2)
        crowd.await_one_cluster()
        with pytest.raises(gossipd.OldMembersError, match="upgrade n2"):
            client.catch_up(mark)

    assert sql(crowd.data(B) / "gossipd.db", "SELECT 1 FROM causes")
    crowd.restart(B, old)
    converse(A, B, C)
    check_all_have(8)
    for index in B, C:  # what the release wrote meanwhile has no causes on record
        crowd.restart(index, {})
    crowd.await_one_cluster()
    converse(B, C)
    assert crowd.nodes[B].call("GET", "/v1/bookmark?wait=3").status == 200
    check_all_have(10)
