"""Keeps the file's schema and the cluster's definitions in step, within a transaction."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from gossipd.errors import ConfigError
from gossipd.tables.database import extensions, joining, key_blocks, rebuilding, renames, resets
from gossipd.tables.database.definition import Definition, Installed
from gossipd.tables.database.key_blocks import KeyBlocks
from gossipd.tables.database.noticing import Noticing
from gossipd.tables.database.shared_facts import DEFINITIONS, LANES, ROSTER, SharedFacts
from gossipd.tables.merge.apply import Send
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.rows import pack, unpack
from gossipd.tables.merge.tracked import Chore, Tracked
from gossipd.tables.schema import bookkeeping, copies, inspection, objects, triggers
from gossipd.tables.schema.objects import TABLE, VIRTUAL
from gossipd.tables.schema.sql import fold, quote
from gossipd.tables.schema.table import Table

EVERY_TABLE = "*"  # progress through the log is recorded for all at once, under this name
ALREADY_MIGRATED = "gossipd has just brought this migration from another node; run migrate again"


class WholeDatabase:
    def __init__(
        self, db: sqlite3.Connection, catalog: Catalog, states: States, send: Send, ddl_count: int
    ) -> None:
        """`ddl_count`: how many schema statements the user has run since gossipd last looked."""
        self._db, self._catalog, self._states, self._options = db, catalog, states, catalog.options
        self._skipped = set(map(fold, self._options.skip_tables))
        self.facts = SharedFacts(catalog, states, send)
        self.keys = {EVERY_TABLE: ""}
        self.failures: dict[str, str] = {}  # by object: why it cannot be as the cluster has it
        self.unkept_indexes: list[str] = []
        self.extension_tables: list[str] = []  # virtual tables of modules that gossipd lacks
        self.extension_parts: list[str] = []  # their shadow tables
        self.blocks = KeyBlocks(db, catalog.arrivals)
        self._joining: str | None = bookkeeping.get(db, "joining")
        self._may_claim, self.is_due = False, not self._joining
        self.is_bare = False  # its tables have been dropped, to be filled again before the commit
        self.copy_to_keep: str | None = None  # its label; it is made only if all else has worked
        self._progress = self.facts.history.progress + max(1, ddl_count)

        installed, followed, local = unpack(bookkeeping.get(db, "schema") or pack(([], {}, [])))
        decoded = [Installed(Definition.decode(each), aliases) for each, aliases in installed]
        self.installed = {each.definition.object: each for each in decoded}
        self._followed = {object_: catalog.by_id[id_] for object_, id_ in followed.items()}
        self._local: set[str] = set(local)  # tables whose rows stay in this file
        if self._joining:
            catalog.shows_any = False
        else:
            self._notice()

    @property
    def is_waiting(self) -> bool:
        return bool(self._joining)

    def tables_under(self, name: str) -> list[Tracked]:
        """In the best order for a snapshot."""
        catalog = self._catalog
        first = [*catalog.named(DEFINITIONS), *catalog.usable.values()]
        return list(dict.fromkeys([*first, *catalog.by_id.values()]))

    def takes(self, table: str) -> bool:
        return table.startswith("/")

    def merged(self, table: str) -> None:
        if table == DEFINITIONS:
            self.facts.forget_history()
            self.is_due = not self._joining
        elif table == LANES:
            self._choose_blocks()

    def name_of(self, tracked: Tracked) -> str:
        """As the user knows it."""
        known = self.installed.get(tracked.name)
        definition = known.definition if known else self.facts.history.winners.get(tracked.name)
        return definition.name if definition else tracked.name

    def is_skipped(self, table: Definition) -> bool:
        """It stays so when it is renamed."""
        if not (self._skipped and table.has_rows):
            return False
        versions = self.facts.history.versions.get(table.object, {}).values()
        return any(fold(each.name) in self._skipped for each in (table, *versions))

    def skipped_names(self) -> list[str]:
        """The tables that a rollback leaves as they are."""
        skipped = [each.name for each, _ in self.installed.values() if self.is_skipped(each)]
        return [*self._skipped, *skipped, *self.extension_tables, *self.extension_parts]

    def unknown_skips(self) -> list[str]:
        known = {fold(each.name) for each in self.facts.history.all()} if self._skipped else set()
        return sorted(self._skipped - known) if known else []

    def publish(self, definitions: Iterable[Definition]) -> None:
        self.facts.add(definitions)
        self.is_due = True

    def apply(self) -> None:
        """Make the file match the definitions that count. Its rows must have been captured."""
        self.is_due = self.is_bare = False
        catalog, sent_parts = self._catalog, self._sent_parts()
        wanted = {i: each for i, each in self.facts.history.wanted.items() if i not in sent_parts}
        catalog.unshown |= sent_parts
        unwatched = {*catalog.refusals, *(each.name for each in catalog.to_scan())}
        outcome = rebuilding.rebuild(
            self._db, self.installed, wanted, self._local | unwatched, self
        )
        self.failures = outcome.failures
        if outcome.schema == self.installed and not outcome.emptied:
            return
        again = outcome.emptied & self.installed.keys() & outcome.schema.keys()
        catalog.refilling |= {outcome.schema[id_].definition.name for id_ in again}
        self.installed = outcome.schema
        for object_ in outcome.emptied:
            self._followed.pop(object_, None)
            for tracked in self._catalog.named(object_):
                self._hide(tracked)
        self._follow(watched=self.installed.keys() - unwatched)

    def join(self) -> bool:
        """The file has the cluster's states. Returns whether it has rows to set beside them."""
        self._may_claim, was_joining = True, self._joining
        adopts = bool(was_joining) and self._adopt()
        self._choose_blocks()
        return adopts

    def before_commit(self) -> None:
        self.blocks.move()
        if self.copy_to_keep:
            copies.keep(self._options.path, self.copy_to_keep)
            self.copy_to_keep = None

    def has_values(self, object_: str, column_id: str) -> bool:
        return any(column_id in each.columns for each in self._catalog.named(object_))

    def keeps_key(self, table: Installed) -> bool:
        before = self._followed.get(table.definition.object)
        if (
            before
            and before.is_keyless
            and not objects.has_own_rowid(self._db, table.definition.name)
        ):
            return False
        try:
            return before is not None and self._describe(table).key_text == before.key_text
        except ConfigError:
            return False

    def _has_other_key(self, table: Definition) -> bool:
        try:
            return (
                self._describe(Installed(table, {})).key_text
                != self._followed[table.object].key_text
            )
        except ConfigError:
            return False

    def _notice(self) -> None:
        db, found = self._db, objects.read(self._db)
        before = {id_: each.definition for id_, each in self.installed.items()}
        texts = {each.sql for each in found}
        for id_, (each, _) in self.facts.history.wanted.items():
            if each.sql in texts and extensions.is_extension(each):  # only an app can make it
                before.setdefault(id_, each)
        noticing = Noticing(db, self._states, self.facts.history, before, self._followed)
        current = noticing.current(found, self._progress)
        for id_ in self._take_out_parts(current):
            before.pop(id_, None)
        for id_, each in current.items():
            if id_ in self._followed and each is not before.get(id_) and self._has_other_key(each):
                current[id_] = each._replace(key_changes=each.key_changes + 1)
        changes = [each for id_, each in current.items() if each is not before.get(id_)]
        changes += [before[id_].dropped(self._progress) for id_ in before if id_ not in current]
        rolled_back = bookkeeping.take(db, "rolled back")
        tables = {tracked: before[id_] for id_, tracked in self._followed.items() if id_ in before}
        is_empty = resets.is_empty(db, list(current.values()), self._skipped)
        if not rolled_back and resets.was_wiped(db, self._states, noticing, tables, is_empty):
            self.copy_to_keep = None if is_empty else copies.RESTORED
            self._start_afresh(current)
        elif changes and self._options.read_only:
            self.copy_to_keep = copies.CHANGED
            self._start_afresh(current)
        else:
            self._install(current, changes)

    def _take_out_parts(self, current: dict[str, Definition]) -> list[str]:
        parts = extensions.parts(current.values(), self.facts.history)
        self.extension_tables = [e.name for e in current.values() if extensions.is_extension(e)]
        self.extension_parts = [each.name for each in parts.values() if each.kind == TABLE]
        return [current.pop(id_).object for id_ in parts]

    def _sent_parts(self) -> set[str]:
        history = self.facts.history
        return set(extensions.parts([each for each, _ in history.wanted.values()], history))

    def _install(self, current: dict[str, Definition], changes: list[Definition]) -> None:
        self.publish(changes)
        aliases = {id_: each.aliases for id_, each in self.installed.items()}
        self.installed = {i: Installed(each, aliases.get(i, {})) for i, each in current.items()}
        before = dict(self._followed)
        self._follow(watched=())
        gone = [t for each in changes if not each.sql for t in self._catalog.named(each.object)]
        gone += [old for id_, old in before.items() if self._followed.get(id_, old) is not old]
        for tracked in gone:
            tracked.chore = Chore.BURYING
        renumbered = bookkeeping.rowids_changed(self._db)
        self._rematch(each for each in self._catalog.usable.values() if each.rebuilt or renumbered)

    def _start_afresh(self, current: dict[str, Definition]) -> None:
        """Drop all but the skipped tables. The rest then comes back from the states."""
        kept = {id_: each for id_, each in current.items() if self._stays(each)}
        for each in reversed(current.values()):
            if each.object not in kept:
                rebuilding.drop(self._db, each)
        self._db.execute(f"DELETE FROM {triggers.CAPTURED}")
        self._catalog.refilling |= {each.name for each in current.values()}
        self.installed, self._followed, self.is_bare = {}, {}, True
        known = self.facts.history.versions
        unknown = [each for id_, each in kept.items() if id_ not in known and each.kind == TABLE]
        self._install(kept, [] if self._options.read_only else unknown)

    def _stays(self, each: Definition) -> bool:
        if each.kind == VIRTUAL:  # without its module, it cannot be dropped
            return not objects.columns(self._db, each.name)
        return self.is_skipped(each)

    def _adopt(self) -> bool:
        damaged, is_old = self._joining == joining.DAMAGED, self._joining == joining.OLD
        db, options, history = self._db, self._options, self.facts.history
        bookkeeping.take(db, "joining")
        self._joining, self._catalog.shows_any, self._catalog.is_mending = None, True, damaged
        found, founds = objects.read(db), not history.versions and not options.read_only
        current, changes = joining.recognise(db, self._states, history, found)
        parts = self._take_out_parts(current)
        changes = [each for each in changes if each.object not in parts]
        if (is_old or options.existing_rows == "replace") and not (founds or damaged):
            self.copy_to_keep = copies.RESTORED if is_old else copies.BEFORE_JOIN
            self._start_afresh(current)
            return False
        if damaged and not founds:  # the migration has failed half way, so it is undone
            if not resets.is_empty(db, list(current.values()), self._skipped):
                self.copy_to_keep = copies.RESTORED  # it may have writes that were never sent
            new = [each for each in changes if each.object not in history.versions]
            changes = [each for each in new if not resets.is_empty(db, [each], ())]
        self._install(current, [] if options.read_only else changes)
        for id_, tracked in self._catalog.usable.items():
            assert tracked.table
            if founds:
                tracked.chore = Chore.FOUNDING
            else:
                self._prepare_adoption(tracked)
            if id_ in history.versions:
                tracked.brought = frozenset(tracked.table.names) - history.column_ids(id_)
        return not founds

    def _prepare_adoption(self, tracked: Tracked) -> None:
        tracked.chore = Chore.ADOPTING
        self._hide(tracked)
        if tracked.is_keyless:
            self._states.places.match_joiner(tracked)

    def _follow(self, watched: Collection[str]) -> None:
        catalog, was_local = self._catalog, self._local
        definitions = [each.definition for each in self.installed.values()]
        fed = objects.feeders(definitions).keys()
        self._local = {
            each.object
            for each in definitions
            if self.is_skipped(each)
            or (each.kind == VIRTUAL and (fold(each.name) in fed or not objects.holds_rows(each)))
        }
        self.unkept_indexes = [
            each.name
            for each in definitions
            if each.kind == VIRTUAL and objects.is_index(each) and fold(each.name) not in fed
            if not self.is_skipped(each)
        ]
        tables, catalog.refusals = {}, {}
        for id_, each in self.installed.items():
            if each.definition.has_rows and id_ not in self._local:
                try:
                    tables[id_] = self._describe(each)
                except ConfigError as refusal:
                    catalog.refusals[id_] = f"{refusal}, or give it to --skip-table"
        for id_ in was_local & tables.keys():
            catalog.find(id_, tables[id_].key_text).chore = Chore.ADOPTING
        catalog.unshown = {DEFINITIONS, LANES, *self._local, *self._sent_parts()}
        catalog.follow(tables, dict(_schema_triggers(definitions)), watched)
        for id_ in was_local & tables.keys():
            self._prepare_adoption(catalog.usable[id_])
            if any(self._states.each(catalog.usable[id_])):
                self.copy_to_keep = copies.BEFORE_JOIN
        for tracked in catalog.by_id.values():
            if tracked.name in catalog.unshown:
                self._states.release_all(tracked)
        refused = {id_: each for id_, each in self._followed.items() if id_ in catalog.refusals}
        self._followed = refused | catalog.usable
        self._choose_blocks()
        installed = [(pack(each.definition), each.aliases) for each in self.installed.values()]
        followed = {id_: tracked.id for id_, tracked in self._followed.items()}
        bookkeeping.put(self._db, "schema", pack((installed, followed, sorted(self._local))))

    def _describe(self, installed: Installed) -> Table:
        definition = installed.definition
        if definition.kind == VIRTUAL:
            return objects.virtual_table(self._db, definition)
        table, columns = inspection.inspect(self._db, definition.name, True), definition.columns
        if [column.name for column in columns] != list(table.names):
            raise ConfigError(
                f"table {table.name!r} does not have its definition's columns; rebuild it"
            )
        return replace(
            table,
            names={column.id: column.name for column in columns},
            defaults={column.id: column.default for column in columns},
            affinities={column.id: table.affinities[column.name] for column in columns},
            guessed=frozenset(column.id for column in columns if column.guessed),
            aliases=installed.aliases,
        )

    def _hide(self, tracked: Tracked) -> None:
        self._states.hide_all(tracked)
        self._states.places.clear(tracked)

    def _rematch(self, tables: Iterable[Tracked]) -> None:
        for tracked in tables:
            if tracked.table and tracked.is_keyless:
                self._states.places.rematch(tracked)
                tracked.scanned_sql = None

    def _choose_blocks(self) -> None:
        catalog, node_id, claims = self._catalog, self._options.node_id, self.facts.claims()
        lane = key_blocks.choose_lane(node_id, claims)
        if self._may_claim and not self._options.read_only and claims.get(node_id) != lane:
            self.facts.claim(node_id, lane)
        tables = [each.table for each in catalog.usable.values() if each.table]
        share = key_blocks.Share.of(node_id, claims, self.facts.said(ROSTER))
        self.blocks.arrange(tables, share, is_alone=claims.keys() <= {node_id})
        catalog.horizon_ms = max([0, *(each.horizon_ms for each in self.facts.clocks().values())])
        catalog.rank_unseen_rows(self.facts.history.progress, lane, joiners=len(claims))


def _schema_triggers(definitions: Iterable[Definition]) -> Iterator[tuple[str, str]]:
    for each in definitions:
        if each.kind == TABLE and each.columns:
            yield renames.witness_name(each.object), renames.witness(each)
        # Rails and Alembic fail by themselves if a migration is recorded while they run it.
        if each.name == resets.DJANGO_RECORD and {"app", "name"} <= {c.name for c in each.columns}:
            table = quote(each.name)
            twin = f"EXISTS (SELECT 1 FROM {table} WHERE app = NEW.app AND name = NEW.name)"
            yield triggers.refusing("migration", f"INSERT ON {table}", ALREADY_MIGRATED, twin)
