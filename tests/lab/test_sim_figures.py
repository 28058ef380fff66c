"""The simulator against an independent model of the same protocols."""

import pytest

from gossipd.lab.sim import traffic
from gossipd.lab.sim.runner import simulate
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.traffic import CODEC, VIEW_KEY, Meter, Traffic
from gossipd.protocols import PROTOCOLS
from gossipd.wire.messages import Call


@pytest.mark.parametrize(
    ("name", "params", "nodes", "trials", "rounds"),
    [
        ("push", {}, 16, 300, 7.3),
        ("pull", {}, 16, 300, 6.1),
        ("push-pull", {}, 32, 100, 5.1),
        ("push-pull", {}, 1024, 8, 9.2),
        ("planned", {"ternary": 0}, 16, 300, 3.8),
        ("planned", {"ternary": 0}, 64, 100, 5.5),
    ],
)
def test_mean_rounds_are_within_five_percent(name, params, nodes, trials, rounds):
    scenario = Scenario(PROTOCOLS[name], nodes, params, trials=trials, until_silent=False)
    [result] = simulate([scenario], jobs=1)
    assert result.rounds_to_all.mean == pytest.approx(rounds, rel=0.05)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_counting_by_shape_equals_encoding_every_message(name, monkeypatch):
    scenario = Scenario(PROTOCOLS[name], 140, rumors=2, size=700, loss=0.05)
    monkeypatch.setattr(traffic, "MOST_SHAPES", 100)
    by_shape = simulate([scenario])

    def encode(meter, sender, now, message):
        meter._settled.add(Traffic.of(CODEC.encode_call(Call(VIEW_KEY, sender, now, message))))

    monkeypatch.setattr(Meter, "count", encode)
    assert simulate([scenario]) == by_shape
