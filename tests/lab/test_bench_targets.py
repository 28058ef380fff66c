"""`benchmarks/targets.py`: its verdicts, and that the release it measures is the real one."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from gossipd.errors import GossipError
from gossipd.lab.bench import programs
from tests.lab.commands import need_namespaces
from tests.support import need

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def targets(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("targets")


@pytest.fixture
def releases(targets):
    return importlib.import_module("target_release")


def need_release(releases):
    command = ["git", "-C", BENCHMARKS, "cat-file", "-e", releases.RELEASE]
    found = programs.find("git") and not subprocess.run(command, capture_output=True).returncode
    need(found, "needs a full git clone")


def result(p50, reached_all=10):
    figures = dict.fromkeys(["bytes_over_ideal", "cpu_us_per_delivery", "rss_mib"], 1)
    times = p50 and {"p50": p50, "p99": p50}
    return {**figures, "updates": 10, "reached_all": reached_all, "ms_to_all": times}


@pytest.mark.parametrize(
    ("ours", "theirs", "met"),
    [
        (result(5), result(4), True),
        (result(5.1), result(4), False),
        (result(1, reached_all=9), result(4), False),
        (result(1), result(None), False),
    ],
)
def test_a_target_is_met_only_by_a_whole_run_within_its_bound(targets, ours, theirs, met):
    measured = {targets.OURS: targets.Loaded.of(ours), targets.NATS: targets.Loaded.of(theirs)}

    assert targets.row("5/s", measured, targets.P50, targets.within(1.25)).met is met


def test_the_release_runs_its_own_code(releases, tmp_path):
    need_release(releases)

    with pytest.raises(GossipError, match="'nats' is not 'serf'"):
        releases.export(tmp_path, "78f41d6").bench(["--against=nats", "--nodes=1", "--updates=1"])


def test_a_commit_that_is_not_in_the_clone_is_named(releases, tmp_path):
    with pytest.raises(GossipError, match=r"commit 0000000.*full clone"):
        releases.export(tmp_path, "0000000")


@pytest.mark.slow
def test_one_command_prints_gossipd_beside_nats_and_the_release(releases):
    need_namespaces()
    need_release(releases)
    need(programs.find("nats-server"), "needs Debian's nats-server")
    command = [sys.executable, BENCHMARKS / "targets.py", "flood", "--nodes=4", "--scale=0.02"]

    done = subprocess.run(command, capture_output=True, text=True)

    table = [line.split("|")[3:-1] for line in done.stdout.splitlines() if line.startswith("|")]
    heading, _, cpu, sent = ([cell.strip() for cell in line] for line in table)
    assert heading == ["gossipd", "NATS", "release", ""]
    assert all(cell.endswith("µs") for cell in cpu[:3])
    assert all(1 < float(cell) < 2 for cell in sent[:3])
    assert done.returncode == ("**missed**" in (cpu[3], sent[3]))
