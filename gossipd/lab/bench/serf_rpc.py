"""A client of a Serf agent's RPC port: msgpack maps, each a header and then perhaps a body."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

import msgpack

from gossipd.errors import GossipError

ANSWER_S = 60
ANSWERED_WITH_A_BODY = {"join", "stats"}

Body = dict[bytes, Any]


class SerfRpc(asyncio.Protocol):
    def __init__(self, on_event: Callable[[Body], None]) -> None:
        self._on_event = on_event
        self._unpacker = msgpack.Unpacker(raw=True)  # Serf's msgpack has one type for both
        self._sequence = 0
        self._waiting: dict[int, tuple[str, asyncio.Future[Body]]] = {}
        self._header: Body | None = None  # of the body that comes next
        self._transport: asyncio.Transport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        for sequence in list(self._waiting):
            self._answer({b"Seq": sequence, b"Error": b"the agent has ended"}, {})

    def data_received(self, data: bytes) -> None:
        self._unpacker.feed(data)
        for item in self._unpacker:
            if self._header is None:
                waiting = self._waiting.get(item[b"Seq"])
                if waiting and waiting[0] not in ANSWERED_WITH_A_BODY:
                    self._answer(item, {})
                else:
                    self._header = item
                continue
            header, self._header = self._header, None
            if header[b"Seq"] in self._waiting:
                self._answer(header, item)
            else:
                self._on_event(item)  # a stream goes on under the number of its request

    async def ask(self, command: str, **body: Any) -> Body:
        if self._transport is None:
            raise GossipError("a Serf agent has ended; the machine may be out of memory")
        self._sequence += 1
        answer: asyncio.Future[Body] = asyncio.get_running_loop().create_future()
        self._waiting[self._sequence] = command, answer
        parts = [{"Command": command, "Seq": self._sequence}, *([body] if body else [])]
        self._transport.write(b"".join(msgpack.packb(part, use_bin_type=False) for part in parts))
        try:
            return await asyncio.wait_for(answer, ANSWER_S)
        except TimeoutError:
            raise GossipError(f"Serf did not answer in {ANSWER_S} s; lower --rate") from None

    def _answer(self, header: Body, body: Body) -> None:
        command, answer = self._waiting.pop(header[b"Seq"])
        if answer.done():
            return
        if error := header[b"Error"]:
            cause = " ".join(error.decode(errors="replace").split())
            answer.set_exception(GossipError(f"Serf refused `{command}`: {cause}"))
        else:
            answer.set_result(body)
