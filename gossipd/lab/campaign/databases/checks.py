"""What an app may count on. `Checks.look` runs whenever a ready node's file may have changed."""

from collections import Counter
from collections.abc import Sequence

from gossipd.lab.campaign.databases.app import App, contents, notes, numbers
from gossipd.lab.campaign.databases.site import Site
from gossipd.lab.campaign.history import demand


class Checks:
    def __init__(self, app: App) -> None:
        self._app = app
        self.shown: dict[str, frozenset[int]] = {}  # by node: the transactions, when last ready
        self.owed: dict[str, frozenset[int]] = {}  # by joiner
        self.has_lost_causes = False  # a node has gone on without one, and has said so

    def look(self, site: Site) -> None:
        db, name = self._app.connection(site), site.name
        query = "SELECT 1 FROM sqlite_schema WHERE name = 'ended'"
        has_tables = db.execute(query).fetchone()
        shown = numbers(db) | numbers(db, "ended") if has_tables else frozenset()
        missing = sorted((self.owed.get(name, frozenset()) | self.shown.get(name, set())) - shown)
        demand(not missing, f"{name} is ready without transactions {missing}, which it is owed")
        if not shown:
            return
        self.shown[name], rows = shown, notes(db)
        torn = sorted(numbers(db) ^ numbers(db, "ended"))
        demand(not torn, f"{name} shows part of transactions {torn}")
        for number, each in enumerate(self._app.transactions):
            if number in shown:
                back = sorted(each.deleted & rows.keys())
                demand(not back, f"{name} shows {back}, which transaction {number} deleted")
                stale = sorted(tag for tag in each.noted if rows.get(tag) in each.seen)
                demand(not stale, f"{name} has lost an update of {stale}")
                causes = sorted(each.seen - shown)
                is_in_order = not causes or self.has_lost_causes
                demand(is_in_order, f"{name} shows transaction {number} before its causes {causes}")
            else:
                early = each.inserted & rows.keys() or number in rows.values()
                demand(not early, f"{name} shows part of transaction {number}")
        orphans = db.execute("PRAGMA foreign_key_check").fetchall()
        demand(not orphans, f"{name} has orphans: {orphans}")
        if (plain := self._app.plain_contents) and not self.has_lost_causes:
            is_same = contents(db) == plain[max(shown)]
            demand(is_same, f"{name} differs from a plain file after transaction {max(shown)}")

    def unsettled(self, sites: Sequence[Site]) -> str | None:
        for site in sites:
            machine, count = site.machine, len(self._app.transactions)
            if not site.is_ready:
                problems = [each.message for each in machine.problems(0, 0)]
                return f"{site.name} is not ready: {problems}"
            if missing := set(range(count)) - numbers(self._app.connection(site)):
                return f"{site.name} never got transactions {sorted(missing)}"
            if machine.lag_s(machine.agenda.wall) or machine.report.next_part:
                return f"{site.name} still lags"
            if any(each["backlog"] for each in machine.tables().values()):
                return f"{site.name} still has a backlog"
        first, *others = [contents(self._app.connection(site)) for site in sites]
        differing = {n for each in others for n in first | each if first.get(n) != each.get(n)}
        return f"the files differ in {sorted(differing)}" if differing else None

    def check_end(self, site: Site, conflicts: Counter[str]) -> None:
        """Every row is there, or was deleted, or is a conflict."""
        self.has_lost_causes = False
        self.look(site)
        rows, transactions = notes(self._app.connection(site)), self._app.transactions
        gone = {tag for each in transactions for tag in each.deleted}.union(conflicts)
        for each in transactions:
            lost = sorted(each.inserted - rows.keys() - gone)
            demand(not lost, f"{site.name} has lost {lost}")
