"""`gossipd bench --lockstep`: the papers' model on real sockets, held against the simulator."""

import json

import pytest

from gossipd.protocols import PROTOCOLS
from tests.lab.commands import bench, gossipd

pytestmark = pytest.mark.slow


def sim(options):
    return json.loads(gossipd("sim", "--json", "--jobs=1", *options.split()).stdout)


def test_every_protocol_runs_and_shows_its_own_kind_of_bytes(tmp_path):
    options = "--protocol all --nodes 6 --lockstep --updates 4 --html"

    done = gossipd("bench", *options.split(), tmp_path / "report.html")

    assert done.returncode == 0, done.stderr
    summary, by_kind = (table.splitlines() for table in done.stdout.split("\n\n")[:2])
    assert [line.split()[0] for line in summary[1:]] == list(PROTOCOLS)
    headings, *rows = (line.split() for line in by_kind[1:])
    for kind, protocol in ("digest", "digest"), ("pointer", "jpp"):
        assert [row[0] for row in rows if row[headings.index(kind)] != "-"] == [protocol]
    assert "repair" not in headings
    assert "Informed nodes by round" in (tmp_path / "report.html").read_text()


# Each number of trials puts 10% at more than four standard errors.
@pytest.mark.parametrize(("protocol", "trials"), [("push-pull", 24), ("digest", 30)])
def test_rounds_and_copies_of_32_processes_are_within_a_tenth_of_the_simulators(protocol, trials):
    expected = sim(f"--nodes 32 --protocol {protocol} --trials 300")

    (real,) = bench(
        f"--nodes 32 --protocol {protocol} --lockstep --one-at-a-time --updates={trials}"
    )

    assert real["reached_all"] >= trials - 2
    assert real["rounds_to_all"]["mean"] == pytest.approx(expected["rounds_to_all"]["mean"], 0.1)
    assert real["copies_per_node"] == pytest.approx(expected["copies_per_node"], 0.1)


def test_planned_takes_exactly_the_simulators_rounds_and_one_copy():
    expected = sim("--nodes 9 --trials 20")["rounds_to_all"]

    (real,) = bench("--nodes 9 --lockstep --one-at-a-time --updates 20")

    assert (real["rounds_to_all"], real["copies_per_node"]) == (expected, 1)


def test_a_standing_overlay_is_counted_apart_as_in_the_simulator():
    expected = sim("--nodes 6 --protocol jpp-standing --trials 1")

    (real,) = bench("--nodes 6 --protocol jpp-standing --lockstep --one-at-a-time --updates 2")

    assert real["set_up"]["rounds"] == expected["set_up"]["rounds"]
    assert real["codec_bytes_by_kind"]["pointer"] == 0


def test_with_no_repair_lost_calls_and_crashed_nodes_show():
    # One update a round: written together, all would share the fate of the same few calls.
    options = "--nodes 6 --protocol push --param cutoff=4 --lockstep --updates 40 --rate 50"

    (real,) = bench(options, "--loss=0.6", "--crash=0.34")

    assert real["reached_all"] < 20
    assert 1 < real["informed_by_round"][-1] < 4
