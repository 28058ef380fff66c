"""The dashboard's routes, against real nodes. test_dashboard_page.py drives the page."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest

from gossipd import Node
from gossipd.api.dashboard import survey, tracing
from gossipd.node import DedicatedCoordinator
from gossipd.runtime import dashboard_service
from gossipd.runtime.key_file import new_key
from tests.support import eventually


class Cluster:
    """A coordinator with the only API, and nodes that have none."""

    def __init__(self, coordinator, nodes, http):
        self.coordinator, self.nodes, self.http = coordinator, nodes, http

    async def survey(self):
        async with self.http.get("/v1/dashboard/cluster") as response:
            return await response.json()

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

        async def start(size):
            enter = stack.enter_async_context
            first = await enter(DedicatedCoordinator(name="clock", api="127.0.0.1:0", key_file=key))
            nodes = [
                await enter(Node(name=f"n{index}", join=[first.address], key_file=key))
                for index in range(size)
            ]
            await eventually(lambda: all(len(node.members()) == size + 1 for node in nodes))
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
    await survey.ask_all(asker, [node.id], "arm", "abandoned")
    assert cluster.observers() == 1
    await eventually(lambda: cluster.observers() == 0)


async def test_nothing_is_asked_while_nobody_looks(start):
    cluster = await start(2)
    await cluster.survey()
    await cluster.trace()
    services = cluster.coordinator._runtime.services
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
    assert seen["keys"] == [{"key": "key", "value": "\ufffd" * 120, "bytes": 500}]
    figures = {member["name"]: member["figures"] for member in seen["members"]}
    assert sum(each["floor_bytes"] for each in figures.values()) == 2 * 500
    for node in cluster.nodes:
        ledger, shown = (await node.status())["codec_bytes_by_kind"], figures[node.name]["bytes"]
        assert shown["payload"] == ledger["payload"]
        assert shown["repair"] < ledger["repair"] / 2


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
