"""The plan that bench follows, and proof that its check of deliveries can fail."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.errors import ConfigError
from gossipd.lab.bench.fleet import Account
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.measure import Score, measure
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.plan import Plan, Publish, lines_of, random_contents
from gossipd.lab.bench.running import Played
from tests.support import eventually


class Careless(Nodes):
    """Damages one update on its way to the node that publishes it."""

    async def _publish(self, node, updates):
        contents = [self.plan.contents[update] for update in updates]
        await self.ask(node, "publish", [data.replace(b"two", b"twp") for data in contents])


async def test_an_update_with_other_content_does_not_count_as_delivered():
    with Launcher() as launcher:
        outcome = await measure(
            Careless(Plan(2, [b"one", b"two", b"three"], 0), launcher, None, {})
        )

    assert (outcome.result.reached_all, outcome.strays) == (2, 2)


async def test_a_verdict_of_death_is_noted():
    """The check for nodes that were wrongly declared dead rests on this."""
    with Launcher() as launcher:
        async with Nodes(Plan(3, [], 0), launcher, None, {}) as fleet:
            await fleet.form()
            await fleet.kill(2)
            await eventually(lambda: fleet.deaths(0))
            assert [name for name, _ in await fleet.deaths(0)] == ["n3"]


def test_an_update_is_not_timed_if_every_live_node_joined_after_it():
    fleet = SimpleNamespace(
        name="planned",
        plan=Plan(2, [b"early", b"late"], 1),
        live=[1, 2],
        joined_at={0: 0, 1: 2, 2: 2},
        written={0: [0], 1: [1], 2: []},
    )
    accounts = {
        0: Account({0: 1}, published_at={0: 1}),
        1: Account({0: 2, 1: 3}, published_at={1: 3}),
        2: Account({0: 2, 1: 3.5}),
    }

    result = Score(fleet, Played(), accounts).result()

    assert (result.reached_all, result.ms_to_all.mean) == (2, 500)


def test_origins_are_random_but_follow_the_seed():
    plan = Plan(8, [b""] * 200, rate=10, crash=0.25)

    assert list(plan.script()) == list(replace(plan).script())
    assert list(plan.script()) != list(replace(plan, seed=2).script())
    assert {step.node for step in plan.script()} == set(range(8)) - set(plan.crashed)
    assert len(plan.crashed) == 2


def test_under_churn_only_running_nodes_write_or_are_joined():
    running, replaced = {0, 1, 2}, 0
    for step in Plan(3, [b""] * 200, rate=10, churn_s=1).script():
        if isinstance(step, Publish):
            assert step.node in running
        else:
            running.remove(step.victim)
            assert step.via in running
            running.add(step.joiner)
            replaced += 1

    assert (replaced, len(running)) == (20, 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_each_non_empty_line_is_one_update_without_its_end(tmp_path, encoding):
    source = tmp_path / "lines.txt"
    source.write_bytes("Zürich\r\n\r\n a \n\nlast".encode(encoding))

    assert lines_of(source, nodes=2) == ["Zürich".encode(), b" a ", b"last"]
    assert lines_of(source, nodes=2, most=1) == ["Zürich".encode()]


@pytest.mark.parametrize(
    ("size", "words"), [(0, "no line with anything"), (MAX_DATA_BYTES + 1, "line 2: an update may")]
)
def test_an_input_that_cannot_be_published_is_refused(tmp_path, size, words):
    source = tmp_path / "lines.txt"
    source.write_bytes(b"\n" + b"x" * size)

    with pytest.raises(ConfigError, match=words):
        lines_of(source, nodes=2)


def test_a_run_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ConfigError, match="GiB of memory"):
        random_contents(1_000_000, MAX_DATA_BYTES, nodes=32, seed=1)
