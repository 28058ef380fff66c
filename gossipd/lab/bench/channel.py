"""Messages between bench and a node's process, over a socket pair that nobody else can reach."""

import asyncio
import pickle
import socket
from typing import Any, NamedTuple, Self

from gossipd.wire.framing import LENGTH

UNANSWERED = "publish"  # the one order that bench does not wait for


class Started(NamedTuple):
    id: int
    stream: int
    address: str
    api: str | None


class Standing(NamedTuple):
    """Where a node is in its cluster."""

    view: int
    seats: int
    members: int
    caught_up: bool
    round: int
    ready_round: int
    period: int


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end))

    async def send(self, message: Any) -> None:
        data = pickle.dumps(message)
        if self._writer.is_closing():
            raise EOFError
        self._writer.writelines([LENGTH.pack(len(data)), data])
        await self._writer.drain()

    async def receive(self) -> Any:
        """Raises `EOFError` or `ConnectionError` once the other side is gone."""
        (size,) = LENGTH.unpack(await self._reader.readexactly(LENGTH.size))
        return pickle.loads(await self._reader.readexactly(size))

    def close(self) -> None:
        self._writer.transport.abort()
