"""`gossipd bench --against nats`, on real servers."""

import subprocess
import sys

import pytest

from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.lab.bench import programs
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.measure import measure
from gossipd.lab.bench.nats import UPDATES, Nats
from gossipd.lab.bench.nats_client import NatsClient
from gossipd.lab.bench.plan import Plan
from tests.lab.commands import bench, gossipd, need_namespaces, need_nftables
from tests.support import need

pytestmark = pytest.mark.slow

ROUTE_BYTES = len(b"RMSG $G u 256\r\n\r\n")
SEGMENT_BYTES = 52  # IP and TCP headers, with timestamps
ONE_COPY = (256 + ROUTE_BYTES + SEGMENT_BYTES) / 256
ACKNOWLEDGED = ONE_COPY + SEGMENT_BYTES / 256


def need_nats():
    need(programs.find("nats-server"), "needs Debian's nats-server")


def nats(options, *more):
    need_nats()
    ours, theirs = bench(f"--against nats {options}", *more)
    assert (ours["protocol"], theirs["protocol"]) == ("planned", "nats")
    return theirs


async def outcome_of(fleet_class, plan):
    need_nats()
    with Launcher() as launcher:
        return await measure(fleet_class(plan, launcher, None))


def test_nats_is_charged_for_one_copy_a_node_and_for_no_client_or_set_up():
    need_namespaces()

    result = nats("--nodes 4 --updates 20 --rate 10")

    assert (result["updates"], result["reached_all"]) == (20, 20)
    assert result["ip_bytes"] == result["kernel_ip_bytes"]
    assert ONE_COPY <= result["bytes_over_ideal"] <= ACKNOWLEDGED * 1.02
    assert result["codec_bytes"] is result["rounds_to_all"] is None
    assert result["ms_to_all"]["p50"] > 0 < result["cpu_us_per_delivery"]


def test_sealed_routes_carry_tls_records():
    need_namespaces()

    result = nats("--nodes 3 --updates 20 --rate 10 --sealed")

    assert result["reached_all"] == 20
    assert result["bytes_over_ideal"] > ACKNOWLEDGED * 1.02


def test_loss_makes_the_routes_resend():
    need_nftables()

    result = nats("--nodes 6 --updates 40 --rate 10 --loss 0.2")

    assert result["reached_all"] == 40
    assert result["bytes_over_ideal"] > ACKNOWLEDGED * 1.05


def test_what_a_joiner_missed_is_reported_and_is_no_error():
    need_nats()

    done = gossipd("bench", "--against=nats", "--nodes=4", "--updates=20", "--rate=10", "--churn=2")

    assert done.returncode == 0, done.stderr
    assert "Note: nats left" in done.stderr


def test_against_is_repeatable_and_only_serf_adds_slow_rounds():
    need_nats()
    need(programs.find("serf"), "needs Debian's serf")

    results = bench("--against serf --against nats --against nats --nodes 2 --updates 2")

    names = ["planned", "planned-200ms", "nats", "serf-lan", "serf-local"]
    assert [each["protocol"] for each in results] == names


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(Plan(1, [b"alone"], 0), id="one node"),
        pytest.param(Plan(4, [b"%d" % n for n in range(9)], 100, crash=0.5), id="crash"),
        pytest.param(Plan(3, [b"", b"same"] * 1000, 0), id="equal contents"),
        pytest.param(Plan(2, [b"a", b"b"], 5, one_at_a_time=True), id="one at a time"),
        pytest.param(Plan(2, [bytes(MAX_DATA_BYTES)] * 2, 0), id="largest"),
    ],
)
async def test_every_update_arrives_once(plan):
    outcome = await outcome_of(Nats, plan)

    assert (outcome.result.reached_all, outcome.strays) == (len(plan.contents), 0)


async def test_a_damaged_or_doubled_update_does_not_count_as_delivered():
    class Careless(Nats):
        async def _publish(self, node, updates):
            self._published_at.update(dict.fromkeys(updates, self.joined_at[node]))
            self._clients[node].publish(UPDATES, [b"one", b"one", b"twp"])

    outcome = await outcome_of(Careless, Plan(1, [b"one", b"two", b"three"], 0))

    assert (outcome.result.reached_all, outcome.strays) == (1, 2)


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_the_client_reads_messages_however_the_stream_is_cut(step):
    stream = b"INFO {}\r\nMSG u u 0\r\n\r\nMSG g g 10\r\n\r\nPING\r\nab\r\nMSG u u 1\r\nz\r\n"
    messages = []
    client = NatsClient(lambda subject, payload, at: messages.append((subject, payload)))

    for start in range(0, len(stream), step):
        client.data_received(stream[start : start + step])
    client.catch_up()

    assert messages == [(b"u", b""), (b"g", b"\r\nPING\r\nab"), (b"u", b"z")]


def test_a_missing_server_is_named_before_anything_runs():
    code = (
        "import runpy, gossipd.lab.bench.programs as programs; programs.SYSTEM_PATH = '';"
        "runpy.run_module('gossipd', run_name='__main__')"
    )
    command = [sys.executable, "-c", code, "bench", "--against=nats", "--rate=0.01"]

    done = subprocess.run(command, capture_output=True, text=True, env={"PATH": ""}, timeout=60)

    assert (done.returncode, done.stdout) == (1, "")
    assert "apt install nats-server" in done.stderr


def test_a_server_that_does_not_start_is_quoted(tmp_path):
    broken = tmp_path / "nats-server"
    broken.write_text("#!/bin/sh\necho unknown field\n")
    broken.chmod(0o755)

    done = gossipd("bench", "--against=nats", "--nodes=1", "--updates=1", PATH=str(tmp_path))

    assert done.returncode == 1
    assert "did not start; it said: unknown field" in done.stderr
