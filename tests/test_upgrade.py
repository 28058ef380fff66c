"""Real processes of a release are replaced by this checkout's, on the same data."""

import http.client
import itertools
import json
import secrets
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress

import pytest

from gossipd.runtime.key_file import new_key
from tests import release
from tests.faults.crowd import GONE, Crowd
from tests.processes import PATIENCE_S
from tests.support import wait_until
from tests.tables.programs import shell

NEW = {}
TOPIC = "writes"
TTL_S = 3600
BY_GOSSIP = 20  # updates that each node must get without repair, at each stage
UNREADABLE = {"malformed", "version"}

KINDS = ("publish", "put", "row", "expiring", "fleeting")
FIRST_KINDS = KINDS[:3]  # 0.1.0 has no expiry
# 0.1.0 replicates only named tables, with keys that the app makes unique.
NAMED_TABLE = "CREATE TABLE notes (text TEXT PRIMARY KEY)"
ANY_TABLE = "CREATE TABLE notes (id INTEGER PRIMARY KEY AUTOINCREMENT, text TEXT)"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return release.export(tmp_path_factory.mktemp("first"), release.FIRST)


@pytest.fixture(scope="module")
def last(tmp_path_factory):
    return release.export(tmp_path_factory.mktemp("last"), release.LAST)


@pytest.fixture
def sealed(tmp_path):
    (tmp_path / "key").write_text(new_key())
    return "--key-file", tmp_path / "key"


def sql(path, statement, *values):
    with closing(sqlite3.connect(path, isolation_level=None, timeout=PATIENCE_S)) as db:
        return db.execute(statement, values).fetchall()


def has_notes(path):
    return sql(path, "SELECT 1 FROM sqlite_schema WHERE name = 'notes'")


def notes(path):
    return sorted(sql(path, "SELECT * FROM notes"))


def await_ready(node):
    wait_until(lambda: node.status()["ready"], PATIENCE_S)
    return node


def write(node, kind, text, path=None):
    """Whether it was confirmed."""
    if kind == "row":
        sql(path, "INSERT INTO notes (text) VALUES (?)", text)
        return True
    method, target = {
        "publish": ("POST", f"/v1/publish?topic={TOPIC}"),
        "put": ("PUT", f"/v1/kv/{text}"),
        "expiring": ("PUT", f"/v1/kv/{text}?ttl_s={TTL_S}"),
        "fleeting": ("PUT", f"/v1/kv/{text}?ttl_s=0.5"),
    }[kind]
    with suppress(*GONE):
        return node.call(method, target, text.encode()).status == 204
    return False


def entries(node):
    lines = node.call("GET", "/v1/export").body.splitlines()
    return {entry["key"]: entry for entry in map(json.loads, lines)}


def log_of(node, after=""):
    """The writes in the node's log, up to a mark that is published now."""
    mark, writes = secrets.token_hex(8), []
    assert node.call("POST", "/v1/publish?topic=marks", mark.encode()).status == 204
    with closing(http.client.HTTPConnection(node.api, timeout=PATIENCE_S)) as connection:
        connection.request("GET", "/v1/watch", headers={"Last-Event-ID": after} if after else {})
        events = (line[6:] for line in connection.getresponse() if line.startswith(b"data: "))
        for update in map(json.loads, events):
            if update["data"] == mark:
                return writes
            if update.get("topic", TOPIC) == TOPIC and not update.get("expired"):
                writes.append(update)
    pytest.fail(f"the watch on {node.name} ended early")


def check_log(node, owed):
    deadline = time.monotonic() + PATIENCE_S
    while missing := owed - (log := Counter(each["data"] for each in log_of(node))).keys():
        assert time.monotonic() < deadline, f"{node.name} lacks {sorted(missing)}"
        time.sleep(0.1)
    assert [each for each, times in log.items() if times > 1] == []


def gossiped(node):
    status = node.status()
    return status["updates_received"] - status["updates_repaired"]


def check_all_was_readable(nodes):
    for node in nodes:
        assert not UNREADABLE & node.status()["drops"].keys(), node.name


def ids_by_name(node):
    members = node.call("GET", "/v1/dashboard/cluster").json()["members"]
    return {member["name"]: int(member["id"]) for member in members}


def check_trace(asker, origin, others):
    origin_id = ids_by_name(asker)[origin.name]
    trace = asker.call("POST", f"/v1/dashboard/trace?from={origin_id}").json()
    assert (len(trace["hops"]), trace["missed"]) == (others, [])


class Changing(Crowd):
    """Three nodes take each kind of write in turn, while they change their version.

    The apps go on writing rows while their nodes are down.
    """

    def __init__(self, daemons, directory, version, *flags, whole=True, kinds=KINDS):
        daemons.env = version
        self._kinds = kinds
        self._files = [directory / f"app-{index}.db" for index in range(3)]
        for path in self._files[:1] if whole else self._files:
            sql(path, ANY_TABLE if whole else NAMED_TABLE)
        super().__init__(daemons, directory, 3, *flags, *([] if whole else ["--table", "notes"]))
        for node in self.nodes.values():
            await_ready(node)
        wait_until(lambda: all(map(has_notes, self._files)), PATIENCE_S)
        self.write_steadily()

    def flags(self, index):
        return [*super().flags(index), "--sqlite", self._files[index]]

    def restart(self, indexes, version):
        """On the same addresses and data, after writes that these nodes have missed."""
        for index in indexes:
            assert self.nodes[index].stop() == 0
        self.await_writes(2)
        self._daemons.env = version
        for index in indexes:
            self.start(index)
        for index in indexes:
            await_ready(self.nodes[index])
        self.await_one_cluster()

    def order_of_upgrades(self, coordinators_turn):
        """The lowest id takes over from a coordinator, so that node is upgraded first."""
        coordinator, ids = self.await_one_cluster(), ids_by_name(self.nodes[0])
        names = sorted(ids.keys() - {coordinator}, key=ids.get)
        names.insert(coordinators_turn, coordinator)
        return sorted(self.nodes, key=lambda index: names.index(self.nodes[index].name))

    def await_gossip(self):
        """Repair alone would lose nothing either, and so hide versions that cannot gossip."""
        wanted = {node: gossiped(node) + BY_GOSSIP for node in self.nodes.values()}
        wait_until(lambda: all(gossiped(node) >= wanted[node] for node in wanted), PATIENCE_S)

    def check_stage(self):
        """Every node confirms each kind of write, and all gossip on the fast path."""
        nodes, start = self.nodes.values(), len(self.acknowledged)
        wait_until(lambda: all(node.status()["fast_path"] for node in nodes), PATIENCE_S)
        self.await_gossip()
        wanted = set(itertools.product(self.nodes, self._kinds))
        wait_until(lambda: wanted == {(i, kind) for i, (kind, _) in self.acknowledged[start:]})
        rows = {(text,) for text in self._confirmed("row")}
        for path in self._files:
            wait_until(lambda p=path: rows <= set(sql(p, "SELECT text FROM notes")), PATIENCE_S)
        assert all(node.status()["fast_path"] for node in nodes)
        check_all_was_readable(nodes)

    def check_nothing_is_lost(self):
        self.stop_writing()
        lasting, expiring, rows = map(self._confirmed, ("put", "expiring", "row"))
        for node in self.nodes.values():
            check_log(node, {text for _, (kind, text) in self.acknowledged if kind != "row"})
            wait_until(lambda n=node: not any("fleeting" in key for key in entries(n)), PATIENCE_S)
            held = entries(node)
            assert lasting | expiring <= {key for key in held if held[key]["value"] == key}
            assert {key for key in lasting | expiring if "expires_at" in held[key]} == expiring
        self.await_equal_data()
        for path in self._files:
            wait_until(lambda p=path: len(notes(p)) >= len(rows), PATIENCE_S)
            assert sorted(row[-1] for row in notes(path)) == sorted(rows)
        wait_until(lambda: len({tuple(notes(path)) for path in self._files}) == 1, PATIENCE_S)
        wait_until(lambda: not any(node.problems() for node in self.nodes.values()), PATIENCE_S)

    def _confirmed(self, wanted):
        return {text for _, (kind, text) in self.acknowledged if kind == wanted}

    def _write(self, index, pause_s):
        for number, kind in enumerate(itertools.cycle(self._kinds)):
            if self._stopping.wait(pause_s):
                return
            text = f"{kind}-{index}-{number}"
            if write(self.nodes[index], kind, text, self._files[index]):
                self.acknowledged.append((index, (kind, text)))


@pytest.mark.parametrize(
    ("version", "store_format", "file_format"),
    [("first", 1, 1), ("last", 1, 1), ("last", 2, 2)],
)
def test_what_a_release_stored_opens_whole(
    daemons, tmp_path, request, version, store_format, file_format
):
    """The node is alone, so no peer can make up for a loss. It is killed, so its WAL is left."""
    path, copy = tmp_path / "app.db", tmp_path / "copy.db"
    tables = ["--table", "notes"] if file_format == 1 else []
    sql(path, NAMED_TABLE if tables else ANY_TABLE)
    write(None, "row", "from before", path)
    flags = "--data", tmp_path / "data", "--sqlite", path, *tables
    old = await_ready(daemons.start(*flags, env=request.getfixturevalue(version)))
    for kind in FIRST_KINDS if store_format == 1 else KINDS[:4]:
        assert all(write(old, kind, f"{kind}-{number}", path) for number in range(5))
    assert old.call("DELETE", "/v1/kv/put-0").status == 204
    sql(path, "DELETE FROM notes WHERE text = 'row-0'")
    keys, log = entries(old), log_of(old)
    old.kill()
    write(None, "row", "while down", path)
    rows = notes(path)
    with closing(sqlite3.connect(f"file:{tmp_path}/data/gossipd.db?mode=ro", uri=True)) as store:
        assert store.execute("PRAGMA user_version").fetchall() == [(store_format,)]
    assert sql(path, "SELECT * FROM _gossipd_meta WHERE name = 'format'")[0][1] == file_format
    assert (len(keys), len(log), len(rows)) == (5 * store_format - 1, 5 * store_format + 6, 6)

    new = await_ready(daemons.start(*flags))
    assert entries(new) == keys
    assert log_of(new) == log
    assert log_of(new, after=log[2]["cursor"]) == log[3:]
    assert notes(path) == rows
    assert new.problems() == {}

    if tables:
        sql(copy, NAMED_TABLE)
    flags = "--data", tmp_path / "joiner", "--sqlite", copy, *tables
    joiner = daemons.start("--join", new.address, *flags)
    wait_until(lambda: has_notes(copy) and notes(copy) == rows, PATIENCE_S)
    wait_until(lambda: joiner.status()["state_hash"] == new.status()["state_hash"], PATIENCE_S)


@pytest.mark.slow
def test_an_upgrade_opens_a_file_with_a_full_text_table_to_current_programs(
    daemons, tmp_path, last
):
    path, other = tmp_path / "app.db", tmp_path / "other.db"
    sql(path, "CREATE VIRTUAL TABLE notes USING fts5(text)")
    flags = "--data", tmp_path / "data", "--sqlite", path
    first = await_ready(daemons.start(*flags, env=last))
    joining = "--join", first.address, "--data", tmp_path / "peer", "--sqlite", other
    peer = await_ready(daemons.start(*joining, env=last))
    write(None, "row", "before", path)
    assert first.stop() == 0
    write(None, "row", "while down", path)
    await_ready(daemons.start("--join", peer.address, *flags))
    shell(path, "INSERT INTO notes VALUES ('upgraded')")
    wait_until(lambda: len(notes(other)) == 3, PATIENCE_S)
    sql(other, "DELETE FROM notes WHERE text = 'before'")
    wait_until(lambda: notes(path) == [("upgraded",), ("while down",)], PATIENCE_S)
    assert shell(path, "SELECT text FROM notes('down')") == ["while down"]


def test_a_cluster_of_the_first_release_is_stopped_and_upgraded_together(
    daemons, tmp_path, first, sealed
):
    with Changing(daemons, tmp_path, first, *sealed, whole=False, kinds=FIRST_KINDS) as cluster:
        cluster.await_gossip()
        assert not any("fast_path" in node.status() for node in cluster.nodes.values())
        cluster.restart(cluster.nodes, NEW)
        cluster.check_stage()
        cluster.check_nothing_is_lost()
        assert write(cluster.nodes[0], "expiring", "new")  # no member is taken for an old one


@pytest.mark.parametrize(
    "coordinators_turn",
    [0, pytest.param(2, marks=pytest.mark.slow)],
    ids=["coordinator first", "coordinator last"],
)
def test_a_cluster_of_the_last_release_is_upgraded_one_node_at_a_time_under_writes(
    daemons, tmp_path, last, sealed, coordinators_turn
):
    with Changing(daemons, tmp_path, last, *sealed) as cluster:
        cluster.check_stage()
        for index in cluster.order_of_upgrades(coordinators_turn):
            cluster.restart([index], NEW)
            cluster.check_stage()
        cluster.check_nothing_is_lost()


@pytest.mark.slow
def test_a_node_is_rolled_back_on_its_own_data(daemons, tmp_path, last, sealed):
    with Changing(daemons, tmp_path, NEW, *sealed) as cluster:
        cluster.check_stage()
        cluster.restart([2], last)
        cluster.check_stage()
        newer, _, older = cluster.nodes.values()
        check_trace(asker=newer, origin=older, others=2)
        check_trace(asker=older, origin=newer, others=2)
        cluster.check_nothing_is_lost()


@pytest.mark.slow
def test_old_nodes_join_a_new_coordinator_that_asks_for_pacing(daemons, last, sealed):
    clock = daemons.start("--name", "clock", "--param", "paced=1", *sealed, command="coordinator")
    nodes = [
        daemons.launch("--name", name, "--join", clock.address, *sealed, env=version)
        for name, version in {"a": last, "b": last, "c": NEW}.items()
    ]

    def joined(status):
        led = status["ready"] and status["coordinator"] == "clock"
        return led and status["members"]["alive"] == 4

    for node in nodes:
        node.await_start()
    wait_until(lambda: all(joined(node.status()) for node in nodes), PATIENCE_S)
    owed, numbers = set(), itertools.count()

    def gossip_has_delivered():
        for node, kind in itertools.product(nodes, ["publish", "put"]):
            owed.add(text := f"{node.name}-{next(numbers)}")
            assert write(node, kind, text)
        return all(gossiped(node) >= BY_GOSSIP for node in nodes)

    wait_until(gossip_has_delivered, PATIENCE_S)
    assert not any(node.status()["fast_path"] for node in nodes)
    for node in nodes:
        check_log(node, owed)
    check_all_was_readable([clock, *nodes])


def test_an_upgraded_node_applies_the_expiring_puts_that_it_had_only_stored(
    daemons, tmp_path, first, last
):
    """A node of 0.1.0 got them from one of 0.2.0."""

    def put(key, value, ttl_s=None):
        query = f"?ttl_s={ttl_s}" if ttl_s else ""
        assert newer.call("PUT", f"/v1/kv/{key}{query}", value).status == 204

    newer = daemons.start(env=last)
    put("replaced", b"first")
    put("replaced", b"second", 3600)
    put("gone", b"first")
    put("gone", b"second", 0.01)
    put("kept", b"first", 0.01)
    put("kept", b"second")
    flags = "--data", tmp_path / "data", "--join", newer.address
    node = daemons.start(*flags, env=first)
    wait_until(lambda: node.call("GET", "/v1/kv/kept").body == b"second", PATIENCE_S)
    assert node.call("GET", "/v1/kv/replaced").body == b"first"
    assert node.stop() == 0

    node = daemons.start(*flags)
    replaced, gone, kept = (node.call("GET", f"/v1/kv/{k}") for k in ("replaced", "gone", "kept"))
    assert (replaced.body, gone.status, kept.body) == (b"second", 404, b"second")
    assert 3000 < float(replaced.headers["Gossipd-TTL"]) <= 3600
    assert "Gossipd-TTL" not in kept.headers
    wait_until(lambda: node.status()["state_hash"] == newer.status()["state_hash"], PATIENCE_S)
