"""Real processes of the last release and of this checkout, in one sealed cluster."""

import http.client
import itertools
import json
import secrets
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest

from gossipd.runtime.key_file import new_key
from tests import release
from tests.faults.crowd import GONE, Crowd
from tests.processes import PATIENCE_S
from tests.support import wait_until

NEW = {}
TOPIC = "writes"
BY_GOSSIP = 20  # updates that each node must get without repair, at each stage
UNREADABLE = {"malformed", "version"}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return release.export(tmp_path_factory.mktemp("release"), release.FIRST)


@pytest.fixture
def sealed(tmp_path):
    (tmp_path / "key").write_text(new_key())
    return "--key-file", tmp_path / "key"


class Mixed(Crowd):
    """Every running node publishes and puts in turn, while nodes change their version."""

    def __init__(self, daemons, directory, size, version, *flags):
        daemons.env = version
        super().__init__(daemons, directory, size, *flags)
        self.write_steadily()

    def restart(self, index, version):
        """On the same address and data, after the others have taken writes without it."""
        assert self.nodes[index].stop() == 0
        self.await_writes(5, at=self.nodes.keys() - {index})
        self._daemons.env = version
        self.start(index)
        wait_until(lambda: self.nodes[index].status()["ready"], PATIENCE_S)
        self.await_one_cluster()

    def order_of_upgrades(self, coordinators_turn):
        """The lowest id takes over from a coordinator, so that node is upgraded first."""
        coordinator, ids = self.await_one_cluster(), ids_by_name(self.nodes[0])
        names = sorted(ids.keys() - {coordinator}, key=ids.get)
        names.insert(coordinators_turn, coordinator)
        return sorted(self.nodes, key=lambda index: names.index(self.nodes[index].name))

    def fast_paths(self):
        """By node. The release has no such field, which shows that it is the one that runs."""
        return {index: node.status().get("fast_path") for index, node in self.nodes.items()}

    def check_stage(self, fast_paths):
        """The nodes come to these paths, keep to them, and gossip on them."""
        wait_until(lambda: self.fast_paths() == fast_paths, PATIENCE_S)
        await_gossip(self.nodes.values())
        assert self.fast_paths() == fast_paths

    def check_every_log(self):
        self.stop_writing()
        self.await_equal_data()
        owed = {write for _, write in self.acknowledged}
        assert {kind for kind, _ in owed} == {"publish", "put"}
        for node in self.nodes.values():
            check_log(node, owed)

    def _write(self, index, pause_s):
        for number in itertools.count():
            if self._stopping.wait(pause_s):
                return
            if (node := self.nodes[index]).process.poll() is None:
                with suppress(*GONE):
                    if done := write(node, number):
                        self.acknowledged.append((index, done))


def write(node, number):
    """Returns its kind and its text, if the node acknowledges it."""
    text = f"{node.name}-{number}"
    kind, method, path = [
        ("publish", "POST", f"/v1/publish?topic={TOPIC}"),
        ("put", "PUT", f"/v1/kv/{text}"),
    ][number % 2]
    return (kind, text) if node.call(method, path, text.encode()).status == 204 else None


def log_of(node):
    """How often each write is in the node's log, up to a mark that is published now."""
    mark, writes = secrets.token_hex(8), Counter()
    assert node.call("POST", "/v1/publish?topic=marks", mark.encode()).status == 204
    with closing(http.client.HTTPConnection(node.api, timeout=PATIENCE_S)) as connection:
        connection.request("GET", "/v1/watch")
        events = (line[6:] for line in connection.getresponse() if line.startswith(b"data: "))
        for update in map(json.loads, events):
            if update["data"] == mark:
                return writes
            if "key" in update or update["topic"] == TOPIC:
                writes["put" if "key" in update else "publish", update["data"]] += 1
    pytest.fail(f"the watch on {node.name} ended early")


def check_log(node, owed):
    deadline = time.monotonic() + PATIENCE_S
    while missing := owed - (log := log_of(node)).keys():
        assert time.monotonic() < deadline, f"{node.name} lacks {sorted(missing)}"
        time.sleep(0.1)
    assert [each for each, times in log.items() if times > 1] == []


def gossiped(node):
    status = node.status()
    return status["updates_received"] - status["updates_repaired"]


def await_gossip(nodes):
    """Repair alone would lose nothing either, and so hide versions that cannot gossip."""
    wanted = {node: gossiped(node) + BY_GOSSIP for node in nodes}
    wait_until(lambda: all(gossiped(node) >= wanted[node] for node in wanted), PATIENCE_S)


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
    return trace["hops"]


@contextmanager
def never_fast(nodes):
    """Asks all the while, because a wrong view might last only a moment. The list may grow."""
    done = threading.Event()

    def look():
        while not done.wait(0.02):
            assert [node.name for node in nodes if node.status()["fast_path"]] == []

    with ThreadPoolExecutor(1) as pool:
        looking = pool.submit(look)
        try:
            yield
        finally:
            done.set()
        looking.result()


@pytest.mark.parametrize(
    ("coordinators_turn", "new_one_leads_old"), [(1, True), (3, False)], ids=["early", "last"]
)
def test_a_cluster_is_upgraded_one_node_at_a_time_under_writes(
    daemons, tmp_path, old, sealed, coordinators_turn, new_one_leads_old
):
    with Mixed(daemons, tmp_path, 4, old, *sealed) as cluster:
        nodes, paths = cluster.nodes, dict.fromkeys(cluster.nodes)
        cluster.check_stage(paths)
        *earlier, last = cluster.order_of_upgrades(coordinators_turn)
        upgraded = []
        for index in earlier:
            with never_fast(upgraded):
                cluster.restart(index, NEW)
                upgraded.append(nodes[index])
                paths[index] = False
                cluster.check_stage(paths)
            check_all_was_readable(nodes.values())
        assert (cluster.await_one_cluster() != nodes[last].name) == new_one_leads_old
        cluster.restart(last, NEW)
        cluster.check_stage(dict.fromkeys(nodes, True))
        cluster.check_every_log()


def test_a_node_is_rolled_back_on_its_own_data(daemons, tmp_path, old, sealed):
    with Mixed(daemons, tmp_path, 3, NEW, *sealed) as cluster:
        cluster.check_stage({0: True, 1: True, 2: True})
        cluster.restart(2, old)
        cluster.check_stage({0: False, 1: False, 2: None})
        newer, _, older = cluster.nodes.values()
        assert all(hop["hop"] for hop in check_trace(asker=newer, origin=older, others=2))
        check_trace(asker=older, origin=newer, others=2)
        cluster.check_every_log()


def test_old_nodes_join_a_new_coordinator_that_asks_for_pacing(daemons, old, sealed):
    clock = daemons.start("--name", "clock", "--param", "paced=1", *sealed, command="coordinator")
    nodes = [
        daemons.launch("--name", name, "--join", clock.address, *sealed, env=version)
        for name, version in {"a": old, "b": old, "c": NEW}.items()
    ]

    def joined(status):
        return status["ready"] and (status["coordinator"], status["members"]["alive"]) == (
            "clock",
            4,
        )

    for node in nodes:
        node.await_start()
    wait_until(lambda: all(joined(node.status()) for node in nodes), PATIENCE_S)
    owed, numbers = set(), itertools.count()

    def gossip_has_delivered():
        number = next(numbers)
        owed.update(write(node, number) for node in nodes)
        return all(gossiped(node) >= BY_GOSSIP for node in nodes)

    wait_until(gossip_has_delivered, PATIENCE_S)
    assert [node.status().get("fast_path") for node in nodes] == [None, None, False]
    for node in nodes:
        check_log(node, owed)
    check_all_was_readable([clock, *nodes])


def tags_by_name(node):
    return {each["name"]: each["tags"] for each in node.call("GET", "/v1/members").json()}


def test_an_old_member_bars_expiry_and_new_tags_but_bears_the_tags_that_nodes_start_with(
    daemons, old
):
    older = daemons.start("--name", "older", env=old)
    a, b = (
        daemons.launch("--name", name, "--join", older.address, "--tag", f"role={name}")
        for name in "ab"
    )
    nodes = [older, a.await_start(), b.await_start()]
    tags = {"older": {}, "a": {"role": "a"}, "b": {"role": "b"}}
    wait_until(lambda: tags_by_name(a) == tags_by_name(b) == tags, PATIENCE_S)
    for request in [
        ("PUT", "/v1/kv/k?ttl_s=60", b"v"),
        ("POST", "/v1/import", b'{"key": "k", "value": "v", "ttl_s": 60}'),
        ("PUT", "/v1/tags", b'{"role": "other"}'),
    ]:
        refusal = a.call(*request)
        assert refusal.status == 409
        assert b"upgrade older" in refusal.body
    assert a.call("PUT", "/v1/kv/plain?wait=3", b"v").status == 204
    assert [node.status()["keys"] for node in nodes] == [1, 1, 1]
    assert tags_by_name(a) == tags
    check_all_was_readable(nodes)
    assert older.stop() == 0
    wait_until(lambda: a.call("PUT", "/v1/kv/k?ttl_s=60", b"v").status == 204, PATIENCE_S)


def test_an_upgraded_node_applies_the_expiring_puts_that_it_had_only_stored(daemons, tmp_path, old):
    def put(key, value, ttl_s=None):
        query = f"?ttl_s={ttl_s}" if ttl_s else ""
        assert newer.call("PUT", f"/v1/kv/{key}{query}", value).status == 204

    newer = daemons.start()
    put("replaced", b"first")
    put("replaced", b"second", 3600)
    put("gone", b"first")
    put("gone", b"second", 0.01)
    put("kept", b"first", 0.01)
    put("kept", b"second")
    flags = "--data", tmp_path / "data", "--join", newer.address
    node = daemons.start(*flags, env=old)
    wait_until(lambda: node.call("GET", "/v1/kv/kept").body == b"second", PATIENCE_S)
    assert node.call("GET", "/v1/kv/replaced").body == b"first"
    assert node.stop() == 0

    node = daemons.start(*flags)
    replaced, gone, kept = (node.call("GET", f"/v1/kv/{k}") for k in ("replaced", "gone", "kept"))
    assert (replaced.body, gone.status, kept.body) == (b"second", 404, b"second")
    assert 3000 < float(replaced.headers["Gossipd-TTL"]) <= 3600
    assert "Gossipd-TTL" not in kept.headers
    wait_until(lambda: node.status()["state_hash"] == newer.status()["state_hash"], PATIENCE_S)
