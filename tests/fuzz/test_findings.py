"""What fuzzing has found, and a quick seeded run of every target."""

from random import Random

import pytest

from gossipd.errors import MalformedError
from gossipd.wire import bulk, runs, update
from gossipd.wire.messages import ClockAsk, ViewWhole
from gossipd.wire.sends import Send
from tests.fuzz.targets import CODEC, TARGETS
from tests.worlds import cluster, log_of, publish


@pytest.mark.parametrize("name", TARGETS)
def test_seeded_noise_raises_only_the_parsers_own_refusal(name):
    for seed in range(100):
        TARGETS[name](Random(seed).randbytes([5, 50, 400][seed % 3]))


def view_with(sender, clock_us=0, first_round=0, **rules):
    view = sender.engine.cluster.views.current
    rank, rules = view.rank._replace(term=99), view.rules._replace(**rules)
    return ViewWhole(sender.engine.members.me.id, rank, first_round, rules, view.roster, clock_us)


@pytest.mark.parametrize(
    "forge",
    [
        lambda sender: view_with(sender, round_us=1),
        lambda sender: view_with(sender, round_us=2**62, lockstep=True),
        lambda sender: view_with(sender, clock_us=2**63 - 1),
        lambda sender: view_with(sender, first_round=2**62),
        lambda sender: ClockAsk(sender.engine.members.me.id, 1, 2**62),
    ],
    ids=["short round", "long round", "late clock", "late view", "late member"],
)
def test_a_time_out_of_all_reason_is_dropped(forge):
    with cluster(2) as world:
        target, sender = world.hosts
        target.arrive(
            Send(CODEC.encode(forge(sender)), target.address, 0, False), sender.address, True
        )
        assert target.drops["malformed"] == 1
        publish(target)
        world.run(0.1)
        assert log_of(sender) == [b"x"]


@pytest.mark.parametrize("count", [1, 2], ids=["alone", "in a series"])
@pytest.mark.parametrize("kind", sorted(update.EXPIRING_KINDS | update.AGAIN_KINDS))
def test_an_update_too_short_for_its_expiry_or_stamp_is_refused(kind, count):
    bodies = [update.pack(7, 2 + index, 9, kind, b"", b"key", b"short") for index in range(count)]
    encoded = runs.encode(0, bodies, bulk.Compressor())[0]
    with pytest.raises(MalformedError):
        runs.decode(encoded, [7], [])
