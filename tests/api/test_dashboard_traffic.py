"""The split of traffic into idle bytes and the cost of updates, on made-up counts."""

from collections import Counter

from gossipd.api.dashboard.traffic import Meter

IDLE = {"membership": 60, "clock": 10, "crypto": 62, "header": 8, "repair": 20}


class Members:
    def __init__(self):
        self.meter, self.now = Meter(), 1000.0
        self.counts = {1: Counter(), 2: Counter()}
        self.wait(1)

    def wait(self, seconds, step_s=1):
        for _ in range(seconds // step_s):
            self.now += step_s
            for counts in self.counts.values():
                counts.update({kind: size * step_s for kind, size in IDLE.items()})
            self.meter.add(self.now, {boot: figures(each) for boot, each in self.counts.items()})

    def publish(self):
        self.counts[1].update(payload=100, header=40, crypto=31)
        self.counts[2].update(delivered=100)
        self.wait(1)
        self.counts[2].update(feedback=10, crypto=31)
        self.wait(1)

    def shown(self):
        """Idle bytes a second for each member, bytes for updates, and bytes delivered."""
        traffic = self.meter.summary()
        idle, updates = (sum(traffic[part].values()) for part in ("idle", "updates"))
        return round(idle / traffic["member_seconds"]), updates, traffic["delivered"]


def figures(counts):
    return {
        "bytes": counts.copy(),
        "floor_bytes": counts["delivered"],
        "state_hash": counts["keys"],
    }


def test_an_update_costs_the_same_however_long_the_cluster_was_idle():
    for idle_s in 1, 30, 600:
        members = Members()
        members.wait(idle_s)
        members.publish()
        members.wait(20)
        assert members.shown() == (160, 212, 100)
        assert [members.meter.sent_for_updates(boot) for boot in (1, 2)] == [171, 41]


def test_an_update_leaves_the_figures_after_a_minute():
    members = Members()
    members.publish()
    members.wait(60)
    assert members.shown() == (160, 0, 0)


def test_the_time_while_nobody_looked_is_not_charged_to_an_update():
    members = Members()
    members.counts[1].update(payload=5)
    members.wait(3600, step_s=3600)
    members.wait(2)
    assert members.shown() == (160, 0, 0)


def test_a_member_that_comes_or_goes_does_not_bring_its_totals():
    members = Members()
    members.wait(2)
    members.publish()
    del members.counts[1]
    members.counts[3] = Counter(payload=10**9, delivered=10**6)
    members.wait(2)
    assert members.shown() == (160, 212, 100)


def test_deletes_are_not_idle_traffic():
    members = Members()
    members.wait(2)
    members.counts[1].update(header=5000, keys=1)
    members.wait(1)
    assert members.shown() == (160, 5000, 0)
