"""A node wrote expiring keys by its own wrong clock, and then meets a cluster that has some."""

from types import SimpleNamespace

from gossipd.membership.cluster_time import ClusterTime, Standing
from gossipd.replica.expiry import SECOND_OPINION_S, Expiry
from gossipd.replica.jobs import Expired, Keys, Shift

RIGHT_MS, WRONG_MS, HOUR_MS = 10**12, 2 * 10**12, 3_600_000


def test_it_corrects_its_keys_as_soon_as_it_has_the_cluster_s_time():
    peer, jobs = object(), []
    members = SimpleNamespace(live={1: peer}, me=SimpleNamespace(boot=7))
    time = ClusterTime(members, lambda by_ms: expiry.on_shift(by_ms), WRONG_MS / 1000, now=0)
    expiries = RIGHT_MS + HOUR_MS, WRONG_MS + HOUR_MS
    expiry = Expiry(
        members,
        SimpleNamespace(submit=jobs.append),
        time,
        SimpleNamespace(time=None, keys=Keys(expiries)),
        read_wall=lambda now: WRONG_MS / 1000 + now,
        is_behind=lambda: False,
        count_written=lambda: 1,
        write=lambda revival, now: None,
    )
    expiry.tick(0)
    expiry.on_expired(jobs[0], Expired([], Keys(expiries)), 0)
    assert (jobs[0].through_ms, expiry.deadline) == (0, SECOND_OPINION_S)

    time.hear(1, (RIGHT_MS, RIGHT_MS - HOUR_MS, Standing.KEEPER), 0, is_prompt=True)
    assert expiry.deadline == 0
    expiry.tick(0)
    assert jobs[1] == Shift(7, ((1, RIGHT_MS - WRONG_MS),), b"")
