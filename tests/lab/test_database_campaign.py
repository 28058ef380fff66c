"""A quick share of the campaign with databases, and proof that each of its checks can fail."""

from collections import defaultdict

import pytest

from gossipd.lab.campaign.databases.episode import play
from gossipd.replica.streams import Streams
from gossipd.tables.exchange import conflicts
from gossipd.tables.exchange.outgoing import Outgoing
from gossipd.tables.file.queues import UnsentParts
from gossipd.tables.log_follower import LogFollower
from gossipd.tables.merge import rows
from gossipd.tables.merge.change_format import Section
from gossipd.tables.merge.parents import Parents
from gossipd.tables.snapshot_transfer import TableSnapshots
from tests.lab.test_campaign import wrap


def test_no_seed_breaks_a_promise():
    outcomes = [play(seed) for seed in range(10)]
    assert [(each.seed, each.problem) for each in outcomes if each.problem] == []
    for count in ("transactions", "migrations", "snapshots", "conflicts"):
        assert any(getattr(each, count) for each in outcomes)


def test_a_seed_replays_exactly():
    assert play(0) == play(0) != play(1)


def change_cells(monkeypatch, change):
    """Of each change that arrives."""

    def changes(real, section):
        return [(key, row._replace(cells=change(row))) for key, row in real(section)]

    wrap(monkeypatch, Section, "changes", changes)


def send_each_table_by_itself(monkeypatch):
    wrap(monkeypatch, UnsentParts, "add", lambda real, box, rows: (real(box, rows), box.seal()))
    monkeypatch.setattr(Outgoing, "take_share", lambda _: 1)


def ignore_causes(monkeypatch):
    monkeypatch.setattr(Streams, "_admits", lambda *_: True)


def keep_orphans(monkeypatch):
    monkeypatch.setattr(Parents, "judge", lambda *_: None)


def be_ready_without_a_snapshot(monkeypatch):
    def sure(_):
        yield from ()
        return True

    monkeypatch.setattr(TableSnapshots, "_fill_gaps", sure)


def cut_long_values(monkeypatch):
    def cut(row):
        return {c: (at, v[:999] if type(v) is bytes else v) for c, (at, v) in row.cells.items()}

    change_cells(monkeypatch, cut)


def ignore_deletes(monkeypatch):
    wrap(monkeypatch, rows, "merge", lambda real, state, new: real(state, new._replace(died=0)))


def hide_conflicts(monkeypatch):
    monkeypatch.setattr(conflicts, "page", lambda *_: ([], None))


def ignore_updates(monkeypatch):
    change_cells(monkeypatch, lambda row: row.cells if row.born else {})


def never_send_large_parts(monkeypatch):
    wrap(monkeypatch, Outgoing, "take", lambda real, own: [b for b in real(own) if len(b) < 99_999])


def count_rows_for_ever(monkeypatch):
    monkeypatch.setattr(LogFollower, "backlog", lambda _: defaultdict(lambda: 1))


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (send_each_table_by_itself, "shows part of transaction"),
        (ignore_causes, "before its causes"),
        (keep_orphans, "has orphans"),
        (be_ready_without_a_snapshot, "which it is owed"),
        (cut_long_values, "differs from a plain file"),
        (cut_long_values, "the files differ"),
        (ignore_deletes, "deleted"),
        (hide_conflicts, "has lost ['row"),
        (ignore_updates, "has lost an update"),
        (never_send_large_parts, "never got transactions"),
        (count_rows_for_ever, "still has a backlog"),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
@pytest.mark.slow
def test_a_planted_fault_is_caught(monkeypatch, plant, complaint):
    plant(monkeypatch)
    monkeypatch.setattr("gossipd.lab.campaign.databases.episode.SETTLE_S", 15)
    assert any(complaint in (play(seed).problem or "") for seed in range(100))
