"""`gossipd bench`, with rounds that run by the clock."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gossipd.common.limits import MIB
from gossipd.lab.bench import programs
from gossipd.protocols import PROTOCOLS
from tests.lab.commands import (
    GOSSIPD,
    bench,
    descendants,
    gossipd,
    is_running,
    need_namespaces,
    need_nftables,
)
from tests.support import need, wait_until

OUI = Path("/usr/share/ieee-data/oui.csv")
# Inside a user namespace, so the limits bind this one command.
NO_NAMESPACES = [
    *("unshare", "-r", "sh", "-c"),
    'echo 0 > /proc/sys/user/max_net_namespaces && exec "$@"',
    "sh",
]


def test_the_figures_agree_with_each_other():
    (result,) = bench("--nodes 4 --updates 30 --size 100 --rate 200")

    assert (result["protocol"], result["nodes"]) == ("planned", 4)
    assert (result["updates"], result["reached_all"], result["payload_bytes"]) == (30, 30, 3000)
    assert result["codec_bytes"] == sum(result["codec_bytes_by_kind"].values())
    assert result["copies_per_node"] >= 1
    assert (
        result["codec_bytes_by_kind"]["payload"] >= 9000 - result["codec_bytes_by_kind"]["repair"]
    )
    assert result["ip_bytes"] >= result["codec_bytes"] + 28 * result["messages"]
    assert result["bytes_over_ideal"] == result["ip_bytes"] / 9000
    for spread in result["rounds_to_all"], result["ms_to_all"]:
        assert 0 < spread["p50"] <= spread["p99"] <= spread["max"] >= spread["mean"]
    assert (result["informed_by_round"][0], result["informed_by_round"][-1]) == (1, 4)
    assert result["cpu_us_per_delivery"] > 0


@pytest.mark.slow
def test_every_line_of_the_ieee_registry_reaches_every_process():
    need(OUI.exists(), "needs Debian's ieee-data")
    lines = [line for line in OUI.read_bytes().splitlines() if line]

    (result,) = bench("--nodes 8 --rate 0 --input", OUI)

    assert result["updates"] == result["reached_all"] == len(lines) > 30_000
    assert result["payload_bytes"] == sum(map(len, lines))


@pytest.mark.parametrize("size", [0, 1, 16 * MIB])
@pytest.mark.slow
def test_the_smallest_and_largest_updates_arrive_whole(size):
    (result,) = bench(f"--nodes 3 --updates 2 --rate 0 --size {size}")

    assert (result["reached_all"], result["payload_bytes"]) == (2, 2 * size)
    assert (result["bytes_over_ideal"] is None) == (size == 0)


@pytest.mark.slow
def test_equal_updates_are_each_delivered_under_every_protocol_despite_loss(tmp_path):
    source = tmp_path / "same.txt"
    source.write_text("the same\n" * 12)  # more than there are nodes, so one writer repeats it

    results = bench("--protocol all --nodes 4 --rate 200 --loss 0.1 --round-ms 10 --input", source)

    assert {each["protocol"]: each["reached_all"] for each in results} == dict.fromkeys(
        PROTOCOLS, 12
    )


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.slow
def test_ip_bytes_are_within_two_percent_of_the_kernels_count(transport):
    need_namespaces()

    (result,) = bench(f"--nodes 6 --updates 300 --rate 300 --transport {transport}")

    assert result["ip_bytes"] == pytest.approx(result["kernel_ip_bytes"], rel=0.02)
    headers = (result["ip_bytes"] - result["codec_bytes"]) / result["messages"]
    assert (headers > 45) == (transport == "tcp")


@pytest.mark.slow
def test_an_ordinary_user_gets_a_namespace_too():
    need_namespaces()
    unprivileged = ["setpriv", "--bounding-set=-sys_admin,-net_admin"] if os.geteuid() == 0 else []

    (result,) = bench("--nodes 2 --updates 5", under=unprivileged, PATH="/usr/bin:/bin")

    assert result["kernel_ip_bytes"] > result["payload_bytes"]


@pytest.mark.slow
def test_without_a_namespace_the_kernels_count_is_null_and_the_nodes_drop_datagrams():
    need_namespaces()

    (result,) = bench("--nodes 3 --updates 30 --loss 0.5 --transport udp", under=NO_NAMESPACES)

    assert (result["kernel_ip_bytes"], result["reached_all"]) == (None, 30)
    assert result["copies_per_node"] > 1.3


@pytest.mark.slow
def test_the_kernel_drops_datagrams_that_still_count_as_sent():
    need_nftables()

    # The kernel drops TCP segments too, so repair could take minutes. Gossip must do it all.
    (result,) = bench("--nodes 3 --updates 120 --loss 0.35 --transport udp --param most_sends=16")

    assert result["reached_all"] == 120
    assert result["copies_per_node"] > 1.3
    assert result["ip_bytes"] == pytest.approx(result["kernel_ip_bytes"], rel=0.1)


@pytest.mark.slow
def test_sealed_and_durable_nodes_deliver_around_crashed_ones():
    (result,) = bench("--nodes 5 --updates 20 --sealed --data --crash 0.4")

    assert result["reached_all"] == 20
    assert result["informed_by_round"][-1] == 3
    assert result["codec_bytes_by_kind"]["crypto"] > 0


@pytest.mark.slow
def test_zones_and_writers_are_counted():
    (result,) = bench("--nodes 6 --zones 3 --writers 1 --updates 20 --size 16384 --rate 200")

    assert 2 < result["cross_zone_copies"] < 2.3
    assert 3 < result["writer_upload_copies"] < 3.4  # to two zones, and to one mate


@pytest.mark.slow
def test_behind_slow_uplinks_the_writer_uploads_less_than_with_nats():
    need_namespaces()
    need(programs.find("tc") and programs.find("nats-server"), "needs tc and nats-server")
    ours, nats = bench(
        "--nodes 5 --uplink-mbit 40 --writers 1 --updates 1 --size 2000000 --against nats"
    )

    assert ours["ms_to_all"]["max"] > 2_000_000 * 8 / 40_000
    assert 1 < ours["writer_upload_copies"] < 2 < 4 < nats["writer_upload_copies"]
    assert ours["ip_bytes"] == pytest.approx(ours["kernel_ip_bytes"], rel=0.02)


def test_slow_uplinks_are_refused_without_the_rights():
    need_namespaces()
    done = gossipd("bench", "--nodes=2", "--uplink-mbit=40", under=NO_NAMESPACES)

    assert done.returncode == 1
    assert "--uplink-mbit needs network namespaces" in done.stderr


@pytest.mark.slow
def test_under_churn_the_joiners_get_what_came_before_them():
    (result,) = bench("--nodes 4 --updates 60 --rate 30 --churn 1")

    assert result["reached_all"] == 60
    assert result["codec_bytes_by_kind"]["repair"] > 15 * 256


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("signal_", [signal.SIGKILL, signal.SIGINT])
def test_no_process_or_file_outlives_it(signal_, tmp_path):
    command = [*GOSSIPD, "bench", "--nodes=3", "--rate=0.1", "--data"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: list(tmp_path.glob("*/*/n3/*")), 120)
            started = descendants(process.pid)
        finally:
            process.send_signal(signal_)
        assert "Traceback" not in process.stderr.read()

    assert len(started) == 4
    wait_until(lambda: not any(map(is_running, started)))
    assert not list(tmp_path.iterdir())


def test_the_page_never_replaces_the_input(tmp_path):
    source = tmp_path / "lines.txt"
    source.write_text("alpha\n")

    done = gossipd("bench", "--nodes=2", "--input", source, "--html", source)

    assert (done.returncode, source.read_text()) == (2, "alpha\n")


@pytest.mark.slow
def test_serf_gets_the_same_work_and_is_charged_for_gossip_alone():
    need(shutil.which("serf"), "needs Debian's serf")
    need_namespaces()

    results = bench("--against serf --nodes 2 --updates 10 --rate 10 --size 400")

    names = ["planned", "planned-200ms", "serf-lan", "serf-local"]
    assert {each["protocol"]: each["reached_all"] for each in results} == dict.fromkeys(names, 10)
    lan = results[2]
    assert lan["ip_bytes"] == lan["kernel_ip_bytes"]
    assert lan["codec_bytes"] is lan["rounds_to_all"] is None
    # Each of two agents sends an event up to 4 times. RPC would add 3 copies, and its polling.
    assert 4 < lan["bytes_over_ideal"] < 11


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--input /no/such/file", 2, "cannot read /no/such/file"),
        ("--rate nan", 2, "not a number"),
        ("--rate 1e-320", 2, "never end"),
        ("--round-ms 0", 2, "'--round-ms': give a number that is at least 1 and"),
        ("--lockstep --churn 5", 2, "--lockstep is for the bare protocols"),
        ("--against serf", 1, "apt install serf"),
    ],
)
def test_bad_input_gets_one_line(options, status, words):
    done = gossipd("bench", *options.split(), PATH="")

    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr
    assert done.stderr.count("\n") == 1
