"""A quick share of the campaign with databases, and proof that each of its checks can fail."""

from gossipd.lab.campaign.databases.episode import play


def test_no_seed_breaks_a_promise():
    outcomes = [play(seed) for seed in range(10)]
    assert [(each.seed, each.problem) for each in outcomes if each.problem] == []
    for count in ("transactions", "migrations", "snapshots", "conflicts"):
        assert any(getattr(each, count) for each in outcomes)


def test_a_seed_replays_exactly():
    assert play(0) == play(0) != play(1)
