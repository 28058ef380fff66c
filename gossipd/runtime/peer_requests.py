"""Questions from one node to another, for the parts that run beside the engine."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from operator import countOf

from gossipd.common.watchdog import Watchdog
from gossipd.engine.engine import Engine
from gossipd.errors import GossipError
from gossipd.membership.outbox import Mail
from gossipd.wire.messages import Record, Request, Response

Handler = Callable[[int, bytes], Awaitable[bytes]]
"""Answers a member, given its id and its question. A `GossipError` is passed on to the asker."""

MOST_ANSWERS = 32  # at a time, for each service


class PeerRequests:
    def __init__(
        self,
        engine: Engine,
        wake: Callable[[], None],
        handlers: Mapping[str, Handler],
        watchdog: Watchdog,
    ) -> None:
        self._engine = engine
        self._wake = wake
        self._handlers = handlers  # by service
        self._watchdog = watchdog
        self._answering: dict[asyncio.Task[None], str] = {}  # each with its service
        self._asked: dict[tuple[int, int], asyncio.Future[Response]] = {}
        self._token = 0

    async def ask(self, member_id: int, service: str, body: bytes, timeout_s: float) -> bytes:
        """Raises `GossipError` if the member refuses, or gives no answer in time."""
        member = self._engine.members.live.get(member_id)
        if member is None:
            raise GossipError("that member is not alive")
        self._token += 1
        key = (member_id, self._token)
        self._asked[key] = asyncio.get_running_loop().create_future()
        self._send(member, Request(self._engine.me.id, self._token, service, body))
        try:
            async with asyncio.timeout(timeout_s):
                response = await self._asked[key]
        except TimeoutError:
            raise GossipError(f"{member.name} did not answer in time") from None
        finally:
            del self._asked[key]
        if not response.ok:
            raise GossipError(f"{member.name}: {response.body.decode(errors='replace')}")
        return response.body

    async def stop(self) -> None:
        self._handlers = {}
        for task in self._answering:
            task.cancel()
        await asyncio.gather(*self._answering, return_exceptions=True)

    def on_mail(self, mail: Mail) -> None:
        message, sender = mail
        if isinstance(message, Request):
            self._on_request(message, sender)
        elif (answer := self._asked.get((sender.id, message.token))) and not answer.done():
            answer.set_result(message)

    def _on_request(self, request: Request, sender: Record) -> None:
        handler = self._handlers.get(request.service)
        if handler is None or countOf(self._answering.values(), request.service) >= MOST_ANSWERS:
            self._answer(request, sender, False, b"busy" if handler else b"no such service")
            return
        task = self._watchdog.run(
            f"the {request.service} service", self._work(handler, request, sender)
        )
        self._answering[task] = request.service
        task.add_done_callback(self._answering.pop)

    async def _work(self, handler: Handler, request: Request, sender: Record) -> None:
        try:
            self._answer(request, sender, True, await handler(sender.id, request.body))
        except GossipError as error:
            self._answer(request, sender, False, str(error).encode(errors="replace"))

    def _answer(self, request: Request, asker: Record, ok: bool, body: bytes) -> None:
        self._send(asker, Response(self._engine.me.id, request.token, ok, body))

    def _send(self, to: Record, message: Request | Response) -> None:
        self._engine.send(to, message)
        self._wake()
