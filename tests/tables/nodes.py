"""Whole nodes with a database each, under either kind of worker, and jobs to give those workers."""

import os
import sqlite3
import time
from contextlib import AsyncExitStack, closing

import gossipd
from gossipd.node import Daemon
from gossipd.tables import agenda
from tests.support import eventually

KINDS = {"thread": Daemon, "process": gossipd.Node}
SCHEMA = "CREATE TABLE items (id TEXT PRIMARY KEY, data)"


class Member:
    def __init__(self, kind, directory, name):
        self.kind, self.path, self.data_dir = kind, directory / f"{name}.db", directory / name

    async def start(self, *peers, **options):
        join = [peer.node.address for peer in peers]
        options = {"sqlite": self.path} | options
        self.node = self.kind(data_dir=self.data_dir, join=join, **options)
        await self.node.start()
        self.runtime = self.node._runtime
        self.tables = self.runtime.tables
        return self

    def connect(self):
        return closing(sqlite3.connect(self.path, 30, isolation_level=None))

    def sql(self, statement, *values):
        with self.connect() as db:
            return db.execute(statement, values).fetchall()

    async def run(self, job, *args, **kwargs):
        return await self.tables.use(agenda.run(job, *args, **kwargs))

    def insert(self, id_, size=1):
        self.sql("INSERT INTO items VALUES (?, randomblob(?))", id_, size)

    def ids(self):
        return {id_ for (id_,) in self.sql("SELECT id FROM items")}

    async def reports(self, code, words=""):
        """Waits until the node has this problem, and checks that it is not ready then."""

        async def status_with_it():
            status = await self.node.status()
            found = [each["message"] for each in status["problems"] if each["code"] == code]
            return any(words in each for each in found) and status

        assert not (await eventually(status_with_it))["ready"]

    async def catch_up_with(self, writer):
        """As a bookmark does."""
        await writer.tables.take_in_commits()
        heads = writer.runtime.heads().items()
        await eventually(lambda: all(self.runtime.heads().get(s, 0) >= n for s, n in heads))
        await self.tables.wait_applied(self.runtime.cursor)

    async def is_well(self):
        status = await self.node.status()
        return status["ready"] and not status["problems"]


class Members(AsyncExitStack):
    def __init__(self, kind, directory):
        super().__init__()
        self._kind, self._directory, self._all = KINDS[kind], directory, []

    async def add(self, ready=True, **options):
        """The first has the table, and the others join it."""
        member = Member(self._kind, self._directory, f"n{len(self._all)}")
        if not self._all:
            member.sql(SCHEMA)
        await member.start(*self._all[:1], **options)
        self._all.append(member)
        self.push_async_callback(lambda: member.node.stop())
        assert not ready or await member.node.wait_ready(30)
        ready = ready and member.tables
        await eventually(lambda: not (ready and member.sql("SELECT 1 FROM _gossipd_outbox")))
        return member


def echo(replica, *args, **kwargs):
    return args, kwargs


def pid(replica):
    return os.getpid()


def fail(replica, kind):
    raise kind


def hang(replica, until_exists):
    while not until_exists.exists():
        time.sleep(0.01)


def fail_next_commit(replica, error):
    """After the changes have been merged, so that all of them are rolled back."""
    scope = replica.file.scope

    def fail_once():
        del scope.before_commit
        raise error

    scope.before_commit = fail_once


def lose_parts(replica):
    replica.outgoing.take = list
