"""The dashboard's routes, against real nodes. test_dashboard_page.py drives the page."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest

from gossipd import Node
from gossipd.api.dashboard import service as dashboard_service
from gossipd.api.dashboard import survey, tracing
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.node import DedicatedCoordinator
from gossipd.runtime.key_file import new_key
from tests import release
from tests.support import eventually, wait_until


class Cluster:
    """A coordinator with the only API, and nodes that have none."""

    def __init__(self, coordinator, nodes, http):
        self.coordinator, self.nodes, self.http = coordinator, nodes, http

    async def survey(self):
        async with self.http.get("/v1/dashboard/cluster") as response:
            return await response.json()

    async def get(self, route, status=200, **query):
        async with self.http.get(f"/v1/dashboard/{route}", params=query) as response:
            assert response.status == status
            is_json = response.content_type == "application/json"
            return await (response.json() if is_json else response.read())

    async def trace(self, status=200, **query):
        async with self.http.post("/v1/dashboard/trace", params=query) as response:
            assert response.status == status
            return await response.json()

    def observers(self):
        return sum(len(node._runtime.engine.replica.observers) for node in self.nodes)


@pytest.fixture
async def start(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "FRESH_S", 0)
    monkeypatch.setattr(survey, "ANSWER_S", 20)
    (key := tmp_path / "key").write_text(new_key())
    async with AsyncExitStack() as stack:

        async def start(size, **options):
            enter = stack.enter_async_context
            options |= {"key_file": key}
            first = await enter(DedicatedCoordinator(name="clock", api="127.0.0.1:0", **options))
            nodes = [
                await enter(Node(name=f"n{index}", join=[first.address], **options))
                for index in range(size)
            ]
            await eventually(lambda: all(len(node.members()) == size + 1 for node in nodes))
            for node in nodes:  # until then, it refuses to list its keys
                assert await node.wait_ready(60)
            http = await enter(aiohttp.ClientSession(f"http://{first.api_address}"))
            return Cluster(first, nodes, http)

        yield start


async def test_a_trace_is_the_tree_along_which_the_update_really_went(start):
    cluster = await start(6)
    observed = {}
    for node in cluster.nodes:
        node._runtime.engine.replica.observers.append(
            lambda _, sender, __, me=node._runtime.id: observed.update({str(me): str(sender)})
        )
    origin = str(cluster.nodes[2]._runtime.id)
    trace = await cluster.trace(**{"from": origin})
    assert (trace["origin"], trace["missed"], len(trace["hops"])) == (origin, [], 5)
    assert {origin: origin} | {hop["to"]: hop["from"] for hop in trace["hops"]} == observed
    hops = {origin: 0} | {hop["to"]: hop["hop"] for hop in trace["hops"]}
    assert all(hop["hop"] == hops[hop["from"]] + 1 for hop in trace["hops"])
    update = await anext(cluster.nodes[0].subscribe("gossipd.dashboard"))
    assert (update.origin, len(update.data)) == ("n2", trace["bytes"])
    assert cluster.observers() == 6  # only this test's own


async def test_hops_are_unknown_beyond_a_relay_that_does_not_answer(start, monkeypatch):
    cluster = await start(3)
    origin, relay, last = (node._runtime.id for node in cluster.nodes)

    async def arrivals_without_the_relays(*_):
        noted = {"round": 1, "at_us": 1}
        return {origin: noted | {"sender": origin}, last: noted | {"sender": relay}}

    monkeypatch.setattr(tracing, "_collect", arrivals_without_the_relays)
    trace = await cluster.trace(**{"from": str(origin)})
    assert [(hop["to"], hop["hop"]) for hop in trace["hops"]] == [(str(last), None)]
    assert trace["missed"] == [str(relay)]


async def test_a_node_stops_watching_by_itself_if_the_dashboard_vanishes(start, monkeypatch):
    cluster = await start(1)
    monkeypatch.setattr(dashboard_service, "TRACE_S", 1.0)
    asker, node = cluster.coordinator._runtime, cluster.nodes[0]._runtime
    await asker.ask(node.id, dashboard_service.SERVICE, b"arm abandoned", 20)
    assert cluster.observers() == 1
    await eventually(lambda: cluster.observers() == 0)


async def test_nothing_is_asked_while_nobody_looks(start):
    cluster = await start(2)
    await cluster.survey()
    await cluster.trace()
    services = cluster.coordinator._runtime.peer_requests
    asked, until = services._token, (await cluster.coordinator.status())["round"] + 75

    async def time_has_passed():
        return (await cluster.coordinator.status())["round"] > until

    await eventually(time_has_passed)
    assert services._token == asked > 0
    assert cluster.observers() == 0


async def test_pages_that_look_together_share_one_survey(start, monkeypatch):
    cluster = await start(1)
    monkeypatch.setattr(survey, "FRESH_S", 60)
    surveys = await asyncio.gather(*(cluster.survey() for _ in range(5)))
    assert len({each["at_s"] for each in surveys}) == 1


async def test_the_figures_are_the_nodes_own_less_the_cost_of_looking(start):
    cluster = await start(3)
    await cluster.nodes[0].kv.put("key", b"\xff" * 500, wait=3)
    for _ in range(100):
        seen = await cluster.survey()
    assert seen["keys"] == [{"key": "key", "value": "", "binary": True, "bytes": 500}]
    figures = {member["name"]: member["figures"] for member in seen["members"]}
    assert sum(each["floor_bytes"] for each in figures.values()) == 2 * 500
    for node in cluster.nodes:
        ledger, shown = (await node.status())["codec_bytes_by_kind"], figures[node.name]["bytes"]
        assert shown["payload"] == ledger["payload"]
        assert shown["repair"] < ledger["repair"] / 2


@pytest.mark.parametrize("transport", ["auto", "tcp"])
async def test_idle_seals_and_headers_are_not_charged_to_an_update(start, transport):
    cluster = await start(3, transport=transport)

    async def traffic_once(condition):
        async def look():
            traffic = (await cluster.survey())["traffic"]
            return condition(traffic) and traffic

        return await eventually(look)

    idle = await traffic_once(lambda traffic: traffic["idle"]["crypto"] > 500)
    assert sum(idle["updates"].values()) == idle["delivered"] == 0
    await cluster.nodes[0].kv.put("key", bytes(range(250)) * 4, wait=3)
    traffic = await traffic_once(lambda traffic: traffic["delivered"] == 2000)
    assert (traffic["updates"]["payload"], traffic["idle"]["payload"]) == (2000, 0)
    assert traffic["updates"]["membership"] == 0
    assert traffic["idle"]["crypto"] >= idle["idle"]["crypto"]


async def test_a_coordinator_finds_keys_by_prefix_a_page_at_a_time(start):
    cluster = await start(1)
    wanted = [f"a b/{index:02}" for index in range(24)]
    await cluster.nodes[0].kv.put_many(dict.fromkeys(["a", *wanted, "b"], b"v"))
    first = await cluster.get("keys", prefix="a b/")
    second = await cluster.get("keys", prefix="a b/", after=first["keys"][-1]["key"])
    assert [row["key"] for row in first["keys"] + second["keys"]] == wanted
    assert (first["more"], second["more"]) == (True, False)
    assert "shorten" in (await cluster.get("keys", 413, prefix="x" * 1025))["error"]
    assert "empty" in (await cluster.get("key", 400))["error"]


async def test_a_large_value_travels_whole_only_when_it_is_downloaded(start):
    cluster = await start(1)
    value = ("€" * (MAX_DATA_BYTES // 3)).encode()
    await cluster.nodes[0].kv.put_many({"a": value, "b": value, "c": b"small"})
    rows = (await cluster.get("keys"))["keys"]
    assert [row["bytes"] for row in rows] == [len(value), len(value), None]
    seen = await cluster.get("key", key="a")
    assert (seen["bytes"], seen["binary"], seen["start"]) == (len(value), False, "€" * 5333)
    assert (await cluster.nodes[0].status())["codec_bytes"] < 100_000
    assert await cluster.get("download", key="a") == value
    assert "gone" in (await cluster.get("download", 404, key="d"))["error"]


async def test_a_coordinator_shows_a_keys_time_to_live_until_it_expires(start):
    cluster = await start(1)
    await cluster.nodes[0].kv.put("slow", b"v", ttl_s=1000)
    await cluster.nodes[0].kv.put("quick", b"v", ttl_s=0.1)
    assert 900 < (await cluster.get("key", key="slow"))["ttl_s"] <= 1000

    async def has_gone():
        return (await cluster.get("key", key="quick"))["bytes"] is None

    await eventually(has_gone)
    assert [row["key"] for row in (await cluster.get("keys"))["keys"]] == ["slow"]


async def test_a_search_without_a_node_says_so(start):
    cluster = await start(0)
    assert "start one" in (await cluster.get("keys", 503, prefix="a"))["error"]


def test_it_works_beside_the_last_release(daemons, tmp_path):
    clock = daemons.start(command="coordinator")
    old = daemons.start("--join", clock.address, env=release.export(tmp_path))
    old.call("PUT", "/v1/kv/first", b"1")

    def survey_of(member):
        return member.call("GET", "/v1/dashboard/cluster").json()

    def search():
        return clock.call("GET", "/v1/dashboard/keys?prefix=s")

    wait_until(lambda: [row["key"] for row in survey_of(clock)["keys"]] == ["first"])
    assert search().json()["keys"] == []

    new = daemons.start("--join", clock.address)
    wait_until(lambda: new.status()["keys"] == 1)
    wait_until(lambda: sum(bool(each["figures"]) for each in survey_of(clock)["members"]) == 3)
    new.call("PUT", "/v1/kv/second?wait=2", b"x" * 77)
    wait_until(lambda: survey_of(clock)["traffic"]["delivered"] >= 77)
    assert [row["key"] for row in search().json()["keys"]] == ["second"]
    assert all("floor_bytes" in each["figures"] for each in survey_of(old)["members"])


async def test_a_trace_without_a_publisher_says_so(start):
    cluster = await start(0)
    assert "start one" in (await cluster.trace(503))["error"]
    assert "another" in (await cluster.trace(404, **{"from": "<b>"}))["error"]


async def test_only_the_pages_own_files_are_served(start):
    cluster = await start(0)
    for path, status in ("/", 200), ("/static/main.js", 200), ("/static/..%2Fsurvey.py", 404):
        async with cluster.http.get(path) as response:
            assert response.status == status
            if status == 200:
                assert "default-src 'none'" in response.headers["Content-Security-Policy"]
