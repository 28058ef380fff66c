"""What two nodes have in common, once the streams that would tell them have been retired.

Now and then the leading replica *marks* its line: it announces a hash of all that it holds up to a
stamp. A member that holds the same notes the stamp. However long two nodes are then apart, the
last mark that both passed divides what the other has certainly seen from what it may not have.
"""

from collections.abc import Collection, Iterable

from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Absence, Era, Line, Lineage

MOST_LINES = 64
NEWEST_LINES = 16  # are kept, however short they are
MOST_ABSENCES = {True: 32, False: 8}  # by whether the member has a data directory
LONGEST_ABSENCE_US = 600_000_000


def seen_through(holder: Lineage, other: Lineage) -> int:
    """`other` has had every update that `holder` has with a stamp up to this."""
    passed = {line.id: line.through for line in other.lines}
    return max((min(line.sure, passed.get(line.id, 0)) for line in holder.lines), default=0)


def descends_from(later: Lineage, earlier: Lineage) -> bool:
    """Whether `later` has retired all that `earlier` has."""
    retired = {line.id: line.retired for line in later.lines}
    tips = (line for line in earlier.lines if line.id in earlier.tips)
    return all(retired.get(line.id, 0) >= line.retired for line in tips)


def newest_mark(lineage: Lineage) -> int:
    """An update that comes with a stamp up to this is late: some mark did not count it."""
    return max((line.sure for line in lineage.lines if line.through), default=0)


def newest_stamp(lineage: Lineage) -> int:
    return max([lineage.era.horizon, *(max(line.through, line.sure) for line in lineage.lines)])


def mark(lineage: Lineage, line_id: int, spare_id: int, through: int) -> Lineage:
    """A line ends with a late update, since its earlier marks no longer vouch for their stamps."""
    line = next((each for each in lineage.lines if each.id == line_id), None)
    if line is None or line.sure < line.through:
        line = Line(spare_id, through, 0, 0, 0)
    return _with_lines(lineage, [line._replace(through=through, sure=through)])


def note_late(lineage: Lineage, stamp: int) -> Lineage:
    sure = max(0, stamp - 1)
    lines = (
        line._replace(sure=min(line.sure, sure)) if line.through else line for line in lineage.lines
    )
    return lineage._replace(lines=tuple(lines))


def adopt(mine: Lineage, theirs: Lineage) -> Lineage:
    """The two hold the same updates, so what is true of one is true of the other."""
    known = {line.id for line in theirs.lines if line.through}
    own = tuple(line for line in mine.lines if line.through or line.id not in known)
    return _with_lines(mine._replace(lines=own), theirs.lines)


def borrow(mine: Lineage, theirs: Lineage) -> Lineage:
    """For a node that began empty: whatever it gets from its cluster, the cluster has seen."""
    if any(line.sure for line in mine.lines):
        return mine
    return _with_lines(mine, (line._replace(through=0) for line in theirs.lines))


def retire(lineage: Lineage, line_id: int, digest: int, newest: int) -> Lineage:
    number, era_id, horizon = lineage.era
    era = Era(number + 1, era_id ^ digest, max(horizon, newest))
    line = Line(line_id, newest, 0, 0, era.number)
    return _with_lines(lineage._replace(era=era, tips=(line_id,)), [line])


def enter(mine: Lineage, theirs: Lineage, retired_alike: bool) -> Lineage:
    """Take on a later era. If each retired what the other has not, the result is later still."""
    era, tips = theirs.era, theirs.tips
    if not retired_alike:
        era = Era(era.number + 1, hash_of(era.id, mine.era.id), max(era.horizon, mine.era.horizon))
        tips = tuple(sorted({*tips, *mine.tips}))
    lines = (line._replace(through=0, sure=0) for line in theirs.lines if line.retired)
    return _with_lines(mine._replace(era=era, tips=tips), lines)


def note_absent(lineage: Lineage, absences: Iterable[Absence], present: Collection[int]) -> Lineage:
    """Each member's last two are kept: it may have been back too briefly to pass a mark."""
    by_member: dict[int, list[Absence]] = {}
    for absence in sorted({*lineage.absences, *absences}, key=lambda each: (-each.until, each)):
        kept = by_member.setdefault(absence.member, [])
        if kept and kept[-1].boot == absence.boot and kept[-1].since <= absence.until:
            since = max(min(absence.since, kept[-1].since), kept[-1].until - LONGEST_ABSENCE_US)
            kept[-1] = kept[-1]._replace(since=since)
        elif len(kept) < 2:
            kept.append(absence)
    ranked = sorted(by_member.values(), key=lambda kept: kept[0].member in present)
    chosen = (
        absence
        for durable, most in MOST_ABSENCES.items()
        for kept in [each for each in ranked if each[0].durable == durable][:most]
        for absence in kept
    )
    return lineage._replace(absences=tuple(sorted(chosen)))


def _with_lines(lineage: Lineage, more: Iterable[Line]) -> Lineage:
    lines = {line.id: line for line in lineage.lines}
    for line in more:
        old = lines.get(line.id, line)
        lines[line.id] = Line(line.id, min(old.began, line.began), *map(max, old[2:], line[2:]))
    newest = sorted(lines.values(), key=lambda line: (-line.began, line.id))

    def worth(line: Line) -> tuple[bool, bool, bool, int]:
        end = max(line.through, line.sure)
        parted = any(line.began <= gap.until and gap.since <= end for gap in lineage.absences)
        return line.id in lineage.tips, line in newest[:NEWEST_LINES], parted, end - line.began

    if len(newest) > MOST_LINES:
        newest = sorted(newest, key=worth, reverse=True)[:MOST_LINES]
    return lineage._replace(lines=tuple(sorted(newest)))
