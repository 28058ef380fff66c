"""Expiring keys on real nodes, one of which has a clock that is a year off."""

import json
import time
from typing import NamedTuple

import pytest

from tests.faults.test_clocks import DAY_S, Clocks
from tests.support import wait_until

YEAR_S = 365 * DAY_S
LONG_S, SHORT_S = 3600, 0.5
SLACK_S = 2  # the cluster's time and a verdict on a wall clock are no more exact than this

ahead_and_behind = pytest.mark.parametrize("error_s", [YEAR_S, -YEAR_S], ids=["ahead", "behind"])


class Written(NamedTuple):
    key: str
    earliest: float  # at which it may expire, by the true time
    latest: float

    def allows(self, expires_at):
        return self.earliest - SLACK_S < expires_at < self.latest + SLACK_S


@pytest.fixture
def clocks(tmp_path, daemons):
    return Clocks(tmp_path, daemons)


def put(node, key, ttl_s):
    before = time.time()
    assert node.call("PUT", f"/v1/kv/{key}?ttl_s={ttl_s}&wait=all", b"v").status == 204
    return Written(key, before + ttl_s, time.time() + ttl_s)


def check_time_left(node, written):
    before = time.time()
    answer = node.call("GET", f"/v1/kv/{written.key}")
    assert answer.status == 200, node.name
    viewed = node.call("GET", f"/v1/dashboard/key?key={written.key}").json()
    listed = node.call("GET", "/v1/dashboard/keys").json()["keys"]
    assert written.key in [row["key"] for row in listed]
    for left_s in float(answer.headers["Gossipd-TTL"]), viewed["ttl_s"]:
        assert written.earliest - time.time() - SLACK_S < left_s < written.latest - before + SLACK_S


def check_short_keys_go(nodes, staying):
    """The count shows that they were deleted, and not only hidden."""
    for index, node in enumerate(nodes):
        put(node, f"short{index}", SHORT_S)
    wait_until(lambda: all(node.status()["keys"] == len(staying) for node in nodes))
    for node in nodes:
        assert node.call("GET", "/v1/kv/short0").status == 404
        for written in staying:
            check_time_left(node, written)


def exported(node, key):
    return json.loads(node.call("GET", f"/v1/export?prefix={key}").body)["expires_at"]


def check_export_and_import(node, written):
    assert written.allows(exported(node, written.key)), node.name
    at = time.time() + LONG_S
    entries = [
        {"key": "imported", "value": "v", "expires_at": at},
        {"key": "stale", "value": "v", "expires_at": at - 2 * LONG_S},
    ]
    answer = node.call("POST", "/v1/import", "\n".join(map(json.dumps, entries)))
    assert answer.json() == {"written": 1, "expired": 1}
    check_time_left(node, Written("imported", at, at))


@ahead_and_behind
def test_a_joiner_s_wrong_clock_moves_no_expiry(daemons, clocks, error_s):
    right = daemons.start()
    earlier = put(right, "earlier", LONG_S)
    clocks.shift(wall_s=error_s)
    wrong = daemons.start("--join", right.address, env=clocks.env)
    check_short_keys_go([wrong, right], staying=[earlier, put(wrong, "later", LONG_S)])
    # With no third clock to ask, each of the two reports its own as wrong.
    for node in right, wrong:
        wait_until(lambda node=node: f"clock of {node.name} " in str(node.status()["problems"]))
        check_export_and_import(node, earlier)


@ahead_and_behind
def test_a_founder_s_wrong_clock_moves_no_expiry(daemons, clocks, error_s):
    clocks.shift(wall_s=error_s)
    wrong = daemons.start(env=clocks.env)
    earlier = put(wrong, "earlier", LONG_S)
    joiners = [daemons.launch("--join", wrong.address) for _ in range(2)]
    nodes = [wrong, *(node.await_start() for node in joiners)]
    check_short_keys_go(nodes, staying=[earlier, put(nodes[1], "later", LONG_S)])
    wait_until(lambda: all(earlier.allows(exported(node, "earlier")) for node in nodes))
    for node in nodes:
        check_export_and_import(node, earlier)


@ahead_and_behind
def test_a_clock_that_is_set_while_its_node_is_down_moves_no_expiry(
    daemons, clocks, tmp_path, error_s
):
    """It is the first node that restarts, so it has no `--join` to wait for."""
    first = daemons.start("--data", tmp_path / "first", env=clocks.env)
    second = daemons.start("--join", first.address)
    earlier = put(first, "earlier", LONG_S)
    put(first, "while-down", SHORT_S)
    assert first.stop() == 0
    clocks.shift(wall_s=error_s)
    first = daemons.start("--data", tmp_path / "first", "--bind", first.address, env=clocks.env)
    check_time_left(first, earlier)
    check_short_keys_go([first, second], staying=[earlier, put(first, "later", LONG_S)])


def test_a_lone_node_keeps_time_when_its_clock_is_corrected_and_it_restarts(
    daemons, clocks, tmp_path
):
    clocks.shift(wall_s=-YEAR_S)
    node = daemons.start("--data", tmp_path / "data", env=clocks.env)
    written = put(node, "k", LONG_S)
    check_short_keys_go([node], staying=[written])
    clocks.shift()
    assert node.stop() == 0
    node = daemons.start("--data", tmp_path / "data")
    check_time_left(node, written)
    check_export_and_import(node, written)
