"""A quick share of the campaign, and proof that each of its checks can fail."""

import math

import pytest

from gossipd.engine.engine import Engine
from gossipd.lab.campaign.episode import play
from gossipd.membership.cluster_time import ClusterTime
from gossipd.membership.handshake import Handshake
from gossipd.membership.members import Members
from gossipd.membership.tag_news import TagNews
from gossipd.relay.link import Link
from gossipd.replica.hybrid_clock import HybridClock
from gossipd.replica.missing_causes import MissingCauses
from gossipd.replica.repair import Repair
from gossipd.replica.replica import Replica
from gossipd.replica.streams import Streams
from gossipd.store.log import Log
from gossipd.store.state import State
from gossipd.store.store import Store
from gossipd.views.coordinator import Coordinator
from gossipd.wire import update
from gossipd.wire.link_packets import NO_RELAY


@pytest.mark.parametrize("first", range(0, 60, 15))
def test_no_seed_breaks_a_promise(first):
    outcomes = [play(seed) for seed in range(first, first + 15)]
    assert [(each.seed, each.problem) for each in outcomes if each.problem] == []
    assert all(each.writes for each in outcomes)
    assert any(each.snapshots for each in outcomes)
    assert any(each.expired for each in outcomes)


@pytest.mark.parametrize(
    "seed",
    [
        6095,
        51054,
        700161,
        3000136,
        3000872,
        3001051,
        3001133,
        410000067,
        410000577,
        520000830,
        720002446,
        831004396,
        831005048,
        831008096,
        831012558,
        831013187,
        831015576,
        831015852,
    ],
)
@pytest.mark.slow
def test_a_seed_that_once_failed_passes(seed):
    assert play(seed).problem is None


def test_a_seed_replays_exactly():
    assert play(7) == play(7) != play(8)


def wrap(monkeypatch, owner, name, change):
    """`change` gets the real method first."""
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: change(real, *given, **named))


def lose_the_tail_of_the_log_in_a_crash(monkeypatch):
    def forgetful(real, store, database, *arguments):
        database.execute("DELETE FROM log WHERE position > (SELECT max(position) - 999 FROM log)")
        database.execute("DELETE FROM places WHERE position NOT IN (SELECT position FROM log)")
        real(store, database, *arguments)

    wrap(monkeypatch, Store, "__init__", forgetful)


def read_the_log_from_the_cursor_itself(monkeypatch):
    def overlapping(real, log, after):
        rows, end = real(log, after)
        return real(log, after - 1) if rows and after and after > log.whole_after else (rows, end)

    wrap(monkeypatch, Log, "read", overlapping)


def store_updates_as_they_come(monkeypatch):
    def hold(streams, stream, number, body):
        if not update.has_causes(body):
            streams.extend(stream, number, update.unpack(body).stamp)
            streams.in_order.append(body)

    monkeypatch.setattr(Streams, "_hold", hold)


def ignore_causes(monkeypatch):
    monkeypatch.setattr(Streams, "_admits", lambda *_: True)


def forget_the_frontier_in_a_restart(monkeypatch):
    monkeypatch.setattr(Log, "saved_frontier", lambda *_: {})


def leave_causes_out_of_repair(monkeypatch):
    wrap(monkeypatch, Log, "find", lambda real, log, spans, *_: real(log, spans))


def give_up_on_causes_without_asking(monkeypatch):
    monkeypatch.setattr(MissingCauses, "_is_time_to_give_up", lambda *_: True)


def never_repair(monkeypatch):
    monkeypatch.setattr(Repair, "aim_for", lambda *_: None)


def ignore_later_stamps(monkeypatch):
    monkeypatch.setattr(HybridClock, "observe", lambda *_: 0)


def keep_no_tombstones(monkeypatch):
    def merge(real, state, *arguments, **named):
        won = real(state, *arguments, **named)
        state._db.execute("DELETE FROM state WHERE digest IS NULL")
        return won

    wrap(monkeypatch, State, "merge", merge)


def never_take_over(monkeypatch):
    monkeypatch.setattr(Coordinator, "_should_take_over", lambda *_: False)


def resend_for_ever(monkeypatch):
    """One run a second on each link: at the pace of acknowledgements, a seed would take minutes."""

    def on_ack(real, link, ack, now):
        runs = list(link.held())[:1]
        real(link, ack, now)
        if runs and not any(link.held()):
            link._enqueue(runs, NO_RELAY, now + 1, in_debt=True)
            link._set_timer()

    wrap(monkeypatch, Link, "on_ack", on_ack)


def leak_room_in_the_stores_queue(monkeypatch):
    def appended(real, replica, job, result, now):
        real(replica, job, result._replace(size=0), now)

    wrap(monkeypatch, Replica, "appended", appended)


def trust_whoever_answers(monkeypatch):
    monkeypatch.setattr(Handshake, "_is_family", lambda *_: True)


def crash_on_a_stranger(monkeypatch):
    monkeypatch.setattr(Engine, "_ask_for_view", lambda *_: 1 / 0)


def keep_to_ones_own_clock(monkeypatch):
    monkeypatch.setattr(ClusterTime, "hear", lambda *_, **__: None)


def gain_time_with_each_reading(monkeypatch):
    def count_vote(real, time, peer, zero_ms, birth_ms):
        real(time, peer, zero_ms + 500, birth_ms)

    wrap(monkeypatch, ClusterTime, "_count_vote", count_vote)


def expire_every_key_with_the_first(monkeypatch):
    def expire(real, state, through_ms, *rest):
        return real(state, through_ms and through_ms + 10**9, *rest)

    wrap(monkeypatch, State, "expire", expire)


def expire_a_second_late(monkeypatch):
    wrap(monkeypatch, ClusterTime, "when", lambda real, time, ms: real(time, ms + 1000))


def note_each_expiry_twice(monkeypatch):
    wrap(monkeypatch, Log, "note_expiries", lambda real, log, keys, at: real(log, keys * 2, at))


def leave_new_tags_to_the_probes(monkeypatch):
    monkeypatch.setattr(TagNews, "tick", lambda news, now: setattr(news, "deadline", math.inf))


def change_tags_without_a_new_incarnation(monkeypatch):
    def become(real, members, me):
        is_same = me.tags == members.me.tags
        real(members, me if is_same else members.me._replace(tags=me.tags))

    wrap(monkeypatch, Members, "become", become)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (lose_the_tail_of_the_log_in_a_crash, "an acknowledged write was lost"),
        (read_the_log_from_the_cursor_itself, "delivered twice"),
        (store_updates_as_they_come, "out of its writer's order"),
        (ignore_causes, "stored before its cause"),
        (forget_the_frontier_in_a_restart, "stored before its cause"),
        (leave_causes_out_of_repair, "stored before its cause"),
        (give_up_on_causes_without_asking, "a cause was given up, which a member has"),
        (never_repair, "data differ"),
        (ignore_later_stamps, "overwritten value came back"),
        (keep_no_tombstones, "data differ"),
        (never_take_over, "no single cluster"),
        (resend_for_ever, "still circulate"),
        (leak_room_in_the_stores_queue, "queues that do not drain"),
        (trust_whoever_answers, "a stranger was taken"),
        (crash_on_a_stranger, "an engine crashed"),
        (keep_to_ones_own_clock, "the cluster's time has moved"),
        (gain_time_with_each_reading, "the cluster's time has moved"),
        (expire_every_key_with_the_first, "a key expired early"),
        (expire_a_second_late, "a key expired at the wrong time"),
        (note_each_expiry_twice, "a key expired twice"),
        (leave_new_tags_to_the_probes, "a change of tags was slow"),
        (change_tags_without_a_new_incarnation, "a member has stale tags"),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
@pytest.mark.slow
def test_a_planted_fault_is_caught(monkeypatch, plant, complaint):
    plant(monkeypatch)
    monkeypatch.setattr("gossipd.lab.campaign.checks.SETTLE_S", 30)
    assert any(complaint in (play(seed).problem or "") for seed in range(300))
