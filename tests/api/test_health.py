import socket
import sqlite3
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families

from gossipd.wire.ledger import KINDS
from tests.support import eventually, free_port


async def scrape(served):
    text = (await served.call("GET", "/metrics")).body.decode()
    return {
        (sample.name.removeprefix("gossipd_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


async def test_a_node_is_ready_only_once_it_has_joined(serve):
    seed = f"127.0.0.1:{free_port()}"
    early = await serve(name="early", join=[seed])
    assert (await early.call("GET", "/healthz")).status == 200
    answer = await early.call("GET", "/readyz")
    assert answer.status == 503 and "not joined" in answer.json()["error"]
    await serve(name="seed", bind=seed)

    async def is_ready():
        return (await early.call("GET", "/readyz")).status == 200

    await eventually(is_ready)
    alike = {"state": "alive", "role": "node", "zone": None, "tags": {}}
    assert (await early.call("GET", "/v1/members")).json() == [
        {"name": "early", "address": early.node.address, **alike},
        {"name": "seed", "address": seed, **alike},
    ]
    assert (await early.call("GET", "/v1/status")).json()["coordinator"] == "seed"


async def test_each_node_of_a_process_has_its_own_metrics(serve):
    writer = await serve()
    reader = await serve(join=[writer.node.address])
    for index in range(3):
        await writer.node.kv.put(str(index), bytes(100), wait=2)
    sent, received = await scrape(writer), await scrape(reader)
    assert (sent["updates_written_total",], received["updates_written_total",]) == (3, 0)
    assert (sent["is_coordinator",], received["is_coordinator",]) == (1, 0)
    assert {key[1] for key in sent if key[0] == "codec_bytes_total"} == set(KINDS)
    assert sent["codec_bytes_total", "payload"] + sent["codec_bytes_total", "repair"] >= 300
    assert received["updates_received_total",] == received["keys",] == 3
    assert received["delivery_delay_seconds_bucket", "+Inf"] == 3
    assert received["members", "alive"] == 2
    assert received["queue_depth", "writers"] == received["queue_bytes", "out_of_order"] == 0


async def test_drops_are_counted_by_reason(served):
    host, port = served.node.address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.sendto(b"not gossip", (host, int(port)))

    async def drops():
        return [count for key, count in (await scrape(served)).items() if key[0] == "drops_total"]

    assert await eventually(drops) == [1]


async def test_tables_have_gauges(serve, tmp_path):
    with closing(sqlite3.connect(tmp_path / "app.db")) as db:
        db.execute('CREATE TABLE "my ""notes" (id TEXT PRIMARY KEY NOT NULL, body TEXT)')
    served = await serve(data_dir=tmp_path / "d", sqlite=tmp_path / "app.db", tables=['my "notes'])

    async def is_settled():
        found = await scrape(served)
        names = ("table_backlog", "table_held", "table_problem")
        return [found.get((name, 'my "notes')) for name in names] == [0, 0, 0]

    await eventually(is_settled)
