"""The pods of deploy/kubernetes.yaml stay one cluster, whatever becomes of their IPs and disks."""

from random import Random

import pytest

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Setup
from tests.worlds import codes, log_of, publish

RESOLVE_ALONE_S, RESOLVE_S = 2, 30
STEP_S = 0.5


class StatefulSet:
    """Each pod joins one name, which lists all the pods that ran when it was cached."""

    def __init__(self, world, random, reuses_ips):
        self.world, self.random, self.reuses_ips = world, random, reuses_ips
        self.pods = [world.add([]) for _ in range(7)]
        self.ips = [pod.address for pod in self.pods]
        self.cached, self.cached_until, self.resolved_at = [], 0, {}

    def start(self, pods):
        for pod in self.random.sample(pods, len(pods)):
            free = [ip for ip in self.ips if all(ip != up.address for up in self.world.live)]
            pod.address = self.random.choice(free) if self.reuses_ips else self.world.new_address()
            pod.seeds = [pod.address]  # so that it is no founder; `resolve` replaces this at once
            pod.start()
            self.resolve(pod)
            self.run(self.random.choice([0, 0, 0.5, 3, 20]))

    def resolve(self, pod):
        now = self.resolved_at[pod] = self.world.schedule.now
        if now >= self.cached_until:
            self.cached = [each.address for each in self.world.live]
            self.cached_until = now + self.random.choice([0, 5, 30])
        pod.engine.use_seeds({"gossipd-peers:7950": self.cached}, pod.now)
        pod.act()

    def run(self, seconds):
        for _ in range(int(seconds / STEP_S)):
            self.world.run(STEP_S)
            for pod in self.world.live:
                every_s = RESOLVE_S if pod.engine.members.live else RESOLVE_ALONE_S
                if self.world.schedule.now >= self.resolved_at[pod] + every_s:
                    self.resolve(pod)

    def settles(self):
        world = self.world
        for _ in range(150):
            self.run(1)
            if not (world.disagreement() or any(map(codes, world.live))) and world.data_is_equal():
                return True
        return False

    def change(self):
        """Some pods or all go, some of those lose their volume, and the set takes a new size."""
        random, live = self.random, self.world.live
        size = random.randint(2, len(self.pods))
        for pod in live:
            if pod not in self.pods[:size]:
                pod.leave()
                self.run(STEP_S)
        live = self.world.live
        gone = random.sample(live, random.choice([1, len(live), random.randint(0, len(live))]))
        keeper = random.choice(live)
        for pod in gone:
            pod.leave()
            if pod is not keeper and random.random() < 0.5:
                pod.wipe()
        self.run(random.choice([0, 3, 40]))
        self.start([pod for pod in self.pods[:size] if not pod.up])


@pytest.mark.parametrize("reuses_ips", [False, True])
@pytest.mark.parametrize("seed", range(46, 50))
def test_pods_form_one_cluster_without_problems_after_each_change(seed, reuses_ips):
    with World(seed, Setup(sealed=True)) as world:
        pods = StatefulSet(world, Random(seed), reuses_ips)
        pods.start(pods.pods[:5])
        for change in range(4):
            assert pods.settles(), {pod.name: codes(pod) for pod in world.live}
            assert len(log_of(world.live[0])) == change
            if change < 3:
                publish(world.live[0])
                pods.run(2)
                pods.change()
