"""Picks the definitions that count from all that a node has heard of. No I/O.

It depends only on that set, so all nodes pick the same. Of two changes that did not know of each
other, the one whose node had come further wins. The other is a conflict, unless the winner's node
had made that change too.
"""

from collections.abc import Iterable, Iterator

from gossipd.tables.database.definition import Definition, Installed
from gossipd.tables.schema.objects import PRAGMA, TRIGGER
from gossipd.tables.schema.sql import fold


class History:
    def __init__(self, definitions: Iterable[Definition]) -> None:
        self.versions: dict[str, dict[int, Definition]] = {}  # by object
        for each in definitions:
            self.versions.setdefault(each.object, {})[each.version] = each
        self.progress = max((each.progress for each in self.all()), default=0)
        self.winners: dict[str, Definition] = {}  # dropped ones too
        self.losers: list[Definition] = []
        for id_, versions in self.versions.items():
            if ranked := _contenders(versions):
                self.winners[id_] = ranked[0]
                others = {each.sql: each for each in ranked if each.sql not in ("", ranked[0].sql)}
                self.losers += others.values()
        self.wanted = {each.object: self.installed(each) for each in self._one_for_each_name()}

    def all(self) -> Iterator[Definition]:
        return (each for versions in self.versions.values() for each in versions.values())

    def rivals(self, object_: str) -> list[Definition]:
        """The latest versions other than the winner."""
        return [e for e in _latest(self.versions[object_]) if e != self.winners[object_]]

    def column_ids(self, object_: str) -> set[str]:
        return {c.id for each in self.versions.get(object_, {}).values() for c in each.columns}

    def installed(self, definition: Definition) -> Installed:
        """Two nodes may reach one definition by different steps, and give a column two ids."""
        versions = self.versions.get(definition.object, {})
        own = _lineage(versions, definition)
        current, aliases = {column.id for column in definition.columns}, {}
        for _, other in sorted(versions.items()) if definition.has_rows else ():
            if len(own) == len(versions) or other in own:
                continue
            shared = _lineage(versions, other)
            twins = [each for each in own if each.sql == other.sql and each not in shared]
            for ours, theirs in zip(
                twins[-1].columns if twins else (), other.columns, strict=False
            ):
                if ours.id in current and theirs.id not in current:
                    aliases[theirs.id] = ours.id
        return Installed(definition, aliases)

    def _one_for_each_name(self) -> list[Definition]:
        named: dict[tuple[str, str], Definition] = {}
        for each in sorted(self.winners.values(), key=_rank, reverse=True):
            namespace = each.kind if each.kind in (TRIGGER, PRAGMA) else ""
            if each.sql and named.setdefault((namespace, fold(each.name)), each) is not each:
                self.losers.append(each)
        return list(named.values())


def _latest(versions: dict[int, Definition]) -> list[Definition]:
    replaced = {each.parent for each in versions.values()}
    return [each for at, each in versions.items() if at not in replaced and not each.discarded]


def _contenders(versions: dict[int, Definition]) -> list[Definition]:
    """The latest versions that no other has gone past, best first."""
    latest = _latest(versions)
    if len(latest) < 2:
        return latest
    lineages = {each: _lineage(versions, each) for each in latest}

    def has_passed(one: Definition, other: Definition) -> bool:
        return any(e.sql == other.sql and e not in lineages[other] for e in lineages[one])

    ahead = [
        each
        for each in latest
        if not any(has_passed(other, each) and not has_passed(each, other) for other in latest)
    ]
    winner, *others = sorted(ahead or latest, key=_rank, reverse=True)
    return [winner, *(each for each in others if not has_passed(winner, each))]


def _lineage(versions: dict[int, Definition], last: Definition) -> list[Definition]:
    """Newest first."""
    found = [last]
    while found[-1].parent in versions:
        found.append(versions[found[-1].parent])
    return found


def _rank(each: Definition) -> tuple[bool, int, int, int]:
    # A drop or a new key deletes the table's rows, so the other definition would be left empty.
    return each.has_rows and not each.sql, each.key_changes, each.progress, each.version
