import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from gossipd.cli import gossipd
from gossipd.lab.sim import memory
from gossipd.protocols import PROTOCOLS


def sim(*args):
    return CliRunner().invoke(gossipd, ["sim", *map(str, args)], catch_exceptions=False)


def results(*args):
    outcome = sim("--json", *args)
    assert outcome.exit_code == 0, outcome.stderr
    return [json.loads(line) for line in outcome.stdout.splitlines()]


@pytest.mark.parametrize("nodes", [1, 2, 3])
def test_every_protocol_runs_on_the_smallest_clusters(nodes):
    rows = results("--protocol", "all", "--nodes", nodes, "--trials", 4, "--size", 10)
    assert [row["protocol"] for row in rows] == list(PROTOCOLS)
    for row in rows:
        assert (row["updates"], row["reached_all"], row["payload_bytes"]) == (4, 4, 40)
        assert row["ms_to_all"] is row["kernel_ip_bytes"] is None


def test_the_table_compares_protocols_and_their_bytes():
    table = sim("--protocol", "digest", "--protocol", "jpp", "--trials", 2).stdout
    summary, kinds = (part.splitlines() for part in table.split("\n\n"))
    assert [row.split()[:3] for row in summary[1:]] == [
        ["digest", "32", "2/2"],
        ["jpp", "32", "2/2"],
    ]
    assert {"digest", "pointer"} < set(kinds[1].split())


def test_the_output_is_the_same_in_any_process_and_on_any_number_of_cores():
    def output(jobs):
        options = f"--protocol all --nodes 12 --trials 2 --rumors 4 --loss 0.1 --json --jobs {jobs}"
        return subprocess.check_output(
            [sys.executable, "-m", "gossipd", "sim", *options.split()],
            env=os.environ | {"PYTHONHASHSEED": str(jobs)},
        )

    assert output(1) == output(2) != b""


def test_a_param_goes_to_the_protocols_that_have_it():
    push, planned = results("--protocol", "push", "--protocol", "planned", "--param", "cutoff=1")
    assert (push["reached_all"], push["messages"]) == (0, 100)
    assert planned["reached_all"] == 100


def test_all_skips_what_needs_a_complete_graph():
    outcome = sim("--protocol", "all", "--topology", "ring", "--nodes", 6, "--trials", 1)
    assert outcome.exit_code == 0
    assert "skipping jpp, which needs a complete graph" in outcome.stderr
    assert "jpp" not in outcome.stdout
    assert "push-pull" in outcome.stdout


def test_a_rumor_that_goes_cold_on_a_slow_graph_gets_a_hint():
    ring = ["--protocol", "push", "--topology", "ring", "--nodes", 200, "--trials", 1]
    assert "--param cutoff" in sim(*ring).stderr
    assert not sim(*ring, "--param", "cutoff=300").stderr


def test_an_edge_list_sets_the_nodes_and_who_may_call_whom(tmp_path):
    path = tmp_path / "star.txt"
    path.write_text("".join(f"hub leaf{leaf}\n" for leaf in range(50)))
    [row] = results("--protocol", "push-pull", "--topology", path, "--trials", 5)
    assert (row["nodes"], row["rounds_to_all"]["max"]) == (51, 2)
    assert "has 51 nodes, not 8" in sim("--topology", path, "--nodes", 8).stderr


def test_an_edge_list_of_a_complete_graph_keeps_its_size_and_suits_any_protocol(tmp_path):
    path = tmp_path / "triangle.txt"
    path.write_text("a b\nb c\nc a\n")
    [row] = results("--protocol", "planned", "--topology", path)
    assert (row["nodes"], row["reached_all"]) == (3, 100)


def test_the_whole_rumors_in_each_nodes_digest_count_towards_memory(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 128 << 20)
    run = ["--nodes", 64, "--rumors", 32, "--size", 500_000, "--trials", 1, "--protocol"]
    assert "GiB of memory" in sim(*run, "digest").stderr
    assert sim(*run, "planned").exit_code == 0


def test_the_page_never_replaces_the_edge_list(tmp_path):
    path = tmp_path / "pair.txt"
    path.write_text("a b\n")
    assert sim("--topology", path, "--html", path).exit_code == 2
    assert path.read_text() == "a b\n"


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("--protocol shout", "choose from: push"),
        ("--param speed=1", "planned takes paced (whole, 0 to 1), ternary (whole, 0 to 1)"),
        ("--param ternary=2", "valid: whole, 0 to 1"),
        ("--param ternary", "NAME=NUMBER"),
        ("--loss nan", "--loss"),
        ("--crash 10", "write 10% as 0.1"),
        ("--crash-within 5", "how many with --crash"),
        ("--nodes 0", "--nodes"),
        ("--nodes 1000000000000", "GiB of memory"),
        ("--nodes 1000000000000 --topology ring", "GiB of memory"),
        ("--rumors 100000", "at most"),
        ("--topology ring", "planned needs a complete graph, because"),
        ("--topology torus", "neither a file nor a name"),
        ("--topology .", "cannot read"),
        ("--html no/such/page.html", "not a directory"),
        pytest.param(f"--html {'x' * 300}/page.html", "not a directory", id="long --html"),
        pytest.param(f"--topology {'x' * 300}", "neither a file", id="long --topology"),
        ("--papers", "--html FILE"),
        ("--papers --nodes 5", "drop --nodes"),
        ("--quick", "goes with --papers"),
    ],
)
def test_bad_input_gets_one_line_with_the_cause(args, cause):
    outcome = sim(*args.split())
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    [line] = outcome.stderr.splitlines()
    assert cause in line
