import json

import pytest
from click.testing import CliRunner

from gossipd.cli import gossipd
from gossipd.replica.repair import Repair


def run(command):
    return CliRunner().invoke(gossipd, command.split())


def test_whole_engines_get_every_update_through_delay_duplication_and_a_partition():
    done = run(
        "sim --engines --nodes 6 --updates 20 --delay-ms 30 --duplicate 0.2 --partition-s 3 --json"
    )
    result = json.loads(done.stdout)
    assert result["reached_all"] == 20
    assert result["ms_to_all"]["p50"] > 2500
    assert result["codec_bytes_by_kind"]["repair"] > 0
    assert 1 <= result["hops_to_all"]["p50"] <= result["hops_to_all"]["max"] <= 5


@pytest.mark.parametrize(("nodes", "hops"), [(1, 0), (3, 1), (9, 2)])
def test_hops_are_the_depth_of_the_ternary_tree(nodes, hops):
    done = run(f"sim --engines --nodes {nodes} --updates 10 --rate 5 --json")
    assert json.loads(done.stdout)["hops_to_all"] == dict.fromkeys(
        ["mean", "p50", "p99", "max"], hops
    )


def test_a_run_that_gives_up_says_so():
    slow = "--protocol jpp --param push_c=0 --round-ms 60000"
    done = run(f"sim --engines --nodes 2 --updates 1 --json {slow}")
    assert json.loads(done.stdout)["reached_all"] == 0
    assert "jpp: 1 of 1 updates had not reached every node" in done.stderr


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--delay-ms 5", "--delay-ms goes with --engines"),
        ("--engines --topology ring", "--topology does not go with --engines"),
        ("--engines --nodes 10000000", "GiB of memory"),
        ("--engines --rate nan", "not a number"),
        ("--engines --rate 1e-320", "never end"),
        ("--engines --round-ms 0.1", "'--round-ms': give a number that is at least 1 and"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, complaint):
    done = run(f"sim {options}")
    assert done.exit_code == 2
    assert complaint in done.stderr


def test_a_failing_seed_is_printed_with_the_command_that_replays_it(monkeypatch):
    assert run("campaign --seeds 2 --jobs 1").stdout.startswith("2 of 2 seeds passed")
    monkeypatch.setattr(Repair, "on_summary", lambda *_: 1 / 0)
    failed = run("campaign --first 5 --seeds 1")
    assert failed.exit_code == 1
    assert "replay: gossipd campaign --first 5 --seeds 1" in failed.stdout
