"""Replicas on real files, joined by a log that the test delivers by hand."""

import itertools
import sqlite3
from contextlib import suppress
from random import Random

import pytest

from gossipd.errors import ClosedError
from gossipd.tables.exchange import snapshot, snapshot_jobs, status, upkeep
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.file.coverage import Coverage
from gossipd.tables.options import Options
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import connect, fold, quote
from tests.tables.nodes import KINDS, Members
from tests.tables.programs import defensive


class Fuse:
    """Stands in for the event that stops a replica, and blows in the middle of its work."""

    checks_left = None

    def is_set(self):
        if self.checks_left is None:
            return False
        self.checks_left -= 1
        return self.checks_left < 0


class Site:
    """A user's file, the user's connection to it, and the node beside it."""

    def __init__(self, world, path, tables):
        self.world, self.path, self.tables = world, path, tables
        self.log = []
        self.heads = {}
        self.replica = None
        self.skew_ms = 0
        self.options = {}
        self.connect()

    def connect(self):
        self.db = defensive(connect(self.path, 0))
        self.db.execute("PRAGMA synchronous = OFF")
        # The triggers' clock, so that a seed gives the same run every time.
        self.db.create_function("julianday", 1, lambda _: self._now())

    def _now(self):
        return 2461000.5 + (next(self.world.clock) + self.skew_ms) / 86_400_000

    def start(self, **options):
        bookkeeping.check(self.path, self.tables)
        self.fuse = Fuse()
        node_id, tables = 1 + 37 * self.world.sites.index(self), tuple(self.tables)
        self.options |= options
        options = Options(self.path, tables, node_id=node_id, **self.options)
        self.replica = FileReplica(options, self.world.rng, self.fuse)
        self.replica.file.db.execute("PRAGMA synchronous = OFF")
        self.stream = self.world.rng.getrandbits(63)
        self.world.streams[self.stream] = []
        self.work()
        return self

    def join(self, **options):
        """Start, catch up with the others, and only then let the file's rows count."""
        self.world.sync()
        self.start(**options)
        for stream in self.world.streams:
            self.receive(stream)
        self.apply()
        while not self.replica.join():
            self.work()
        self.world.sync()
        return self

    def stop(self):
        if self.replica:
            self.replica.close()
            self.replica = None

    def crash(self, after_checks):
        """Stop part of the way through capturing or applying."""
        self.fuse.checks_left = after_checks
        with suppress(ClosedError):
            self.apply()
            self.work()
        self.stop()

    def sql(self, statement, *values):
        return self.db.execute(statement, values).fetchall()

    def rows(self, table="t"):
        """In a form that tells 1 from 1.0."""
        return sorted(map(repr, self.sql(f"SELECT * FROM {quote(table)}")))

    def status(self, table="t"):
        return status.read(self.replica.file).tables[fold(table)]

    def problems(self):
        return {each.code: each.message for each in status.read(self.replica.file).problems}

    def conflicts(self):
        return self.replica.list_conflicts(None)[0]

    def work(self):
        while self.replica.has_work():
            self.replica.work()

    def send(self):
        """Write the next few parts to the log, and return them."""
        self.work()
        bodies = self.replica.outgoing.take()
        self.world.streams[self.stream] += bodies
        self.receive(self.stream)
        return bodies

    def receive(self, stream, count=None):
        have = self.heads.get(stream, 0)
        for number, body in enumerate(self.world.streams[stream][have:][:count], have + 1):
            self.log.append(Logged(str(len(self.log) + 1), stream, number, body))
            self.heads[stream] = number

    def apply(self):
        while pending := self.log[int(self.replica.cursor or 0) :]:
            if not self.replica.incoming.apply(pending):
                self.work()

    def pull(self, peer, name="t"):
        """Take a snapshot of one table, or with "*" of a whole database."""
        key_text, source = self.replica.file.scope.keys[name], peer.replica.file
        offered = snapshot.offer(source, name, key_text)
        for table in snapshot.contents(source) if name == "*" else [(name, key_text)]:
            after = b""
            while data := snapshot.read(source, *table, after):
                page = snapshot.open_page(data)
                after = page.rows[-1][0]
                mark = snapshot.Bookmark(key_text, offered, after)
                snapshot_jobs.install(self.replica, name, page, mark)
        self.replica.incoming.cover(name, key_text, Coverage(offered))


class World:
    def __init__(self, directory):
        self.directory = directory
        self.rng = Random(0)
        self.clock = itertools.count(step=10)
        self.streams = {}
        self.sites = []

    def add(self, schema="", tables=("t",), copy_of=None):
        path = self.directory / f"{len(self.sites)}.db"
        db = sqlite3.connect(path)
        db.execute("PRAGMA synchronous = OFF")
        if copy_of:
            copy_of.db.backup(db)
        db.executescript(schema)
        db.close()
        self.sites.append(Site(self, path, list(tables)))
        return self.sites[-1]

    def start(self, count, schema, tables=("t",)):
        sites = [self.add(schema, tables).start() for _ in range(count)]
        self.sync()
        return sites

    def sync(self):
        """Deliver everything to every running node, and return how many updates were written."""
        running, total = [site for site in self.sites if site.replica], 0
        while True:
            for site in running:
                for stream in self.streams:
                    site.receive(stream)
                site.apply()
            sent = sum(len(site.send()) for site in running)
            if not sent:
                return total
            total += sent

    def tend(self, members=None):
        """Let the running nodes tell each other what they know, until all have heard it."""
        ids = [1 + 37 * self.sites.index(site) for site in members or self.sites]
        for _ in range(3):
            self.sync()
            for site in self.sites:
                while site.replica and upkeep.tend(site.replica, ids):
                    pass
        self.sync()

    def agreed(self, table="t"):
        """Sync, check that all replicas are equal, and return their rows."""
        self.sync()
        first, *others = self.sites
        for other in others:
            assert other.rows(table) == first.rows(table)
        return sorted(first.sql(f"SELECT * FROM {quote(table)}"), key=repr)


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    yield world
    for site in world.sites:
        site.stop()
        site.db.close()


@pytest.fixture(params=KINDS)
async def members(request, tmp_path):
    async with Members(request.param, tmp_path) as members:
        yield members
