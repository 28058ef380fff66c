"""Makes bookmarks, catches up to them, and waits until other nodes have."""

import asyncio
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from gossipd.common.arguments import WAIT_S, Wait, check_wait
from gossipd.data.writes import Write
from gossipd.engine.engine import Engine
from gossipd.errors import (
    BehindError,
    BookmarkError,
    GossipError,
    NotReadyError,
    OldMembersError,
    WaitTimeoutError,
)
from gossipd.runtime.tables import Tables
from gossipd.settings.model import Settings
from gossipd.wire import bookmark
from gossipd.wire.bookmark import MOST_MENTIONS, Bookmark, Mention
from gossipd.wire.update import Kind

SERVICE = "catch-up"
ANSWER_S = 2.0  # a peer says "not yet" after this, so that no question outlives its asker for long
ASK_AGAIN_S = 0.02
LOOK_AT_MEMBERS_S = 0.2
SPARE_ASKS = 3  # so that a slow peer costs no time, and a large cluster few messages


class Node(Protocol):
    engine: Engine
    settings: Settings

    @property
    def cursor(self) -> str: ...

    def check_holds_data(self) -> None: ...

    async def open_tables(self) -> Tables | None: ...

    async def wait_complete(self) -> None: ...

    async def write(self, writes: list[Write]) -> int: ...

    async def ask(self, member_id: int, service: str, body: bytes, timeout_s: float) -> bytes: ...


class Bookmarks:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._waiting: dict[asyncio.Future[None], Sequence[Mention]] = {}

    async def make(self, wait: Wait = None, timeout_s: float = WAIT_S) -> str:
        check_wait(wait, timeout_s)
        self._check_usable()
        deadline = asyncio.get_running_loop().time() + timeout_s
        try:
            async with asyncio.timeout_at(deadline):
                mentions = await self._frontier()
                if wait:
                    await self._reach(mentions)
        except TimeoutError:
            raise BehindError(
                f"this node's SQLite file or disk kept it waiting for {timeout_s:g} s; see whether "
                "a program holds the file's lock, and see the node's status"
            ) from None
        text = bookmark.encode(Bookmark(self._clusters()[0], mentions))
        if wait not in (None, 1):
            await self._confirm(text, wait, deadline)
        return text

    async def catch_up(self, text: str, timeout_s: float = WAIT_S) -> None:
        check_wait(None, timeout_s)
        cluster, mentions = bookmark.decode(text)
        self._check_usable()
        if self._is_foreign(cluster, mentions):
            raise BookmarkError("this bookmark is from another cluster; get one from this cluster")
        try:
            async with asyncio.timeout(timeout_s):
                await self._reach(mentions)
        except TimeoutError:
            lacks = "its SQLite file lacks" if self._holds(mentions) else "it lacks"
            raise BehindError(
                f"this node has not caught up to the bookmark within {timeout_s:g} s: {lacks} "
                "some of its writes. Try again, or use the node that gave the bookmark"
            ) from None

    async def serve(self, asker: int, question: bytes) -> bytes:
        await self.catch_up(question.decode(errors="replace"), ANSWER_S)
        return b""

    def on_stored(self) -> None:
        for reached, mentions in self._waiting.items():
            if not reached.done() and self._holds(mentions):
                reached.set_result(None)

    def close(self) -> None:
        for reached in self._waiting:
            if not reached.done():
                reached.set_result(None)

    def _check_usable(self) -> None:
        """An old node passes updates on without their causes, so a frontier proves nothing."""
        self._node.check_holds_data()
        if old := self._node.engine.members.old_names():
            raise OldMembersError(
                f"bookmarks need causal order on every node; upgrade {', '.join(old)}"
            )

    async def _frontier(self) -> Sequence[Mention]:
        if tables := await self._node.open_tables():
            await tables.take_in_commits()
        replica = self._node.engine.replica
        if len(mentions := replica.frontier()) <= MOST_MENTIONS:
            return mentions
        await self._node.write([(Kind.CAUSES, b"", b"")])
        return [each for each in replica.frontier() if each.stream == replica.stream] or (
            await self._frontier()  # another node's update has already taken its place
        )

    async def _reach(self, mentions: Sequence[Mention]) -> None:
        if not self._holds(mentions):
            reached = asyncio.get_running_loop().create_future()
            self._waiting[reached] = mentions
            try:
                await reached
            finally:
                del self._waiting[reached]
            self._check_usable()
        while True:
            with suppress(NotReadyError):  # the caller's time-out may be longer than a read's
                await self._node.wait_complete()
                break
        if tables := await self._node.open_tables():
            await tables.wait_applied(self._node.cursor)

    def _holds(self, mentions: Sequence[Mention]) -> bool:
        return all(map(self._node.engine.replica.holds, mentions))

    def _clusters(self) -> list[int]:
        """The names of this cluster. A node that has never had company goes by its own id."""
        engine = self._node.engine
        members = engine.members
        others = (*members.live, *members.departed, *members.remembered)
        ids = (*engine.cluster.identity.ids, members.me.id, *others)
        return [zlib.crc32(each.to_bytes(8), engine.codec.tag) >> 4 for each in ids]

    def _is_foreign(self, cluster: int, mentions: Sequence[Mention]) -> bool:
        engine = self._node.engine
        if any(each.stream in engine.replica.stored for each in mentions):
            return False
        has_yet_to_join = self._node.settings.join and not engine.cluster.identity.ids
        return not has_yet_to_join and cluster not in self._clusters()

    async def _confirm(self, text: str, wait: Wait, deadline: float) -> None:
        members, asks = self._node.engine.members, dict[int, asyncio.Task[bool]]()
        try:
            while True:
                self._check_usable()
                peers = [m.id for m in sorted(members.replicas(), key=members.is_near)][::-1]
                holders = 1 + sum(asks[p].result() for p in peers if p in asks and asks[p].done())
                wanted = wait if isinstance(wait, int) else 1 + len(peers)
                if holders >= wanted:
                    return
                if (left_s := deadline - asyncio.get_running_loop().time()) <= 0:
                    raise WaitTimeoutError(holders, wanted)
                for peer in [p for p in peers if p not in asks][: wanted - holders + SPARE_ASKS]:
                    asks[peer] = asyncio.create_task(self._ask_until_it_has(peer, text))
                pause_s = min(left_s, LOOK_AT_MEMBERS_S)
                if pending := [ask for ask in asks.values() if not ask.done()]:
                    await asyncio.wait(
                        pending, timeout=pause_s, return_when=asyncio.FIRST_COMPLETED
                    )
                else:
                    await asyncio.sleep(pause_s)
        finally:
            for ask in asks.values():
                ask.cancel()

    async def _ask_until_it_has(self, peer: int, text: str) -> bool:
        pause_s = ASK_AGAIN_S
        while True:
            with suppress(GossipError):
                await self._node.ask(peer, SERVICE, text.encode(), 1.5 * ANSWER_S)
                return True
            await asyncio.sleep(pause_s)
            pause_s = min(1.5 * pause_s, LOOK_AT_MEMBERS_S)
