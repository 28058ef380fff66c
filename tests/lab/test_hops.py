"""How bench turns the senders that its nodes noted into `hops_to_all`."""

from types import SimpleNamespace

from gossipd.lab.bench.fleet import Account
from gossipd.lab.bench.measure import Score
from gossipd.lab.bench.plan import Plan
from gossipd.lab.bench.running import Played
from tests.lab.commands import bench

PUBLISHED_AT = 1


def hops_to_all(senders, nodes=4, killed=(), late=()):
    """Of one update from node 0. `senders` is by receiver."""
    fleet = SimpleNamespace(
        name="planned",
        plan=Plan(nodes, [b"update"], 1),
        live=[node for node in range(nodes) if node not in killed],
        joined_at={node: PUBLISHED_AT + (1 if node in late else -1) for node in range(nodes)},
        written={node: [] for node in range(nodes)} | {0: [0]},
    )
    accounts = {node: Account({0: 3}) for node in range(nodes)}
    accounts[0].published_at[0] = PUBLISHED_AT
    for node, sender in senders.items():
        accounts[node].sender[0] = sender
    spread = Score(fleet, Played(), accounts).result().hops_to_all
    return spread and spread.max


def test_the_longest_chain_counts():
    assert hops_to_all({0: 0, 1: 0, 2: 0, 3: 0}) == 1
    assert hops_to_all({0: 0, 1: 3, 2: 0, 3: 2}) == 3


def test_a_killed_or_late_node_is_a_hop_but_never_the_last():
    chain = {0: 0, 1: 0, 2: 1, 3: 2}
    assert hops_to_all(chain, killed=[0, 1]) == hops_to_all(chain, late=[2]) == 3
    assert hops_to_all(chain, killed=[3]) == hops_to_all(chain, late=[3]) == 2


def test_a_chain_that_does_not_lead_to_the_origin_gives_no_figure():
    assert hops_to_all({0: 0, 1: 0, 3: 2}, killed=[2]) is None
    assert hops_to_all({0: 0, 1: 0, 2: 3, 3: 2}) is None


def test_a_system_that_names_no_senders_gives_no_figure():
    assert hops_to_all({}) is None
    assert hops_to_all({}, nodes=1) is None


def test_real_nodes_in_lockstep_take_the_hops_of_the_schedule():
    [result] = bench("--nodes 9 --updates 5 --lockstep")
    assert result["hops_to_all"] == {"mean": 2, "p50": 2, "p99": 2, "max": 2}
