"""A client of a NATS server: lines of text, some followed by a payload.

One process reads for all the nodes, so its work for one node would add to the next one's time. It
therefore only notes when data arrives, and parses that later.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import cast

from gossipd.errors import GossipError

ANSWER_S = 120
END, PING = b"\r\n", b"PING\r\n"
ENDED = "a NATS server has ended; the machine may be out of memory"

OnMessage = Callable[[bytes, bytes, float], None]
"""Is given the subject, the payload, and the time at which its last byte was read."""


class NatsClient(asyncio.Protocol):
    def __init__(self, on_message: OnMessage) -> None:
        self._on_message = on_message
        self._chunks: list[tuple[bytes, float]] = []
        self._unread = bytearray()
        self._pongs: deque[asyncio.Future[None]] = deque()
        self._transport: asyncio.Transport | None = None
        self._failure = ENDED

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._send(b'CONNECT {"verbose":false}\r\n')

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.catch_up()  # for the server's last words
        while self._pongs:
            if not (pong := self._pongs.popleft()).done():
                pong.set_exception(GossipError(self._failure))

    def data_received(self, data: bytes) -> None:
        self._chunks.append((data, time.monotonic()))
        if self._pongs or data.endswith(PING):
            self.catch_up()

    def catch_up(self) -> None:
        """Hand over the messages that have arrived."""
        chunks, self._chunks = self._chunks, []
        for data, at in chunks:
            self._parse(data, at)

    def _parse(self, data: bytes, at: float) -> None:
        unread, start = self._unread, 0
        unread += data
        while (line_end := unread.find(END, start)) >= 0:
            line, after = bytes(unread[start:line_end]), line_end + len(END)
            if line.startswith(b"MSG "):
                _, subject, *_, size = line.split()
                payload_end = after + int(size)
                if payload_end + len(END) > len(unread):
                    break
                self._on_message(subject, bytes(unread[after:payload_end]), at)
                after = payload_end + len(END)
            else:
                self._on_control(line)
            start = after
        del unread[:start]

    def subscribe(self, subject: bytes) -> None:
        self._send(b"SUB %b %b\r\n" % (subject, subject))  # the subject serves as its own id

    def publish(self, subject: bytes, payloads: Iterable[bytes]) -> None:
        self._send(b"".join(b"PUB %b %d\r\n%b\r\n" % (subject, len(p), p) for p in payloads))

    async def flush(self) -> None:
        """Returns once the server has dealt with all that was sent before."""
        self._send(PING)
        self._pongs.append(pong := asyncio.get_running_loop().create_future())
        try:
            await asyncio.wait_for(pong, ANSWER_S)
        except TimeoutError:
            raise GossipError(f"NATS did not answer in {ANSWER_S} s; lower --rate") from None

    def _send(self, data: bytes) -> None:
        if self._transport is None or self._transport.is_closing():
            raise GossipError(self._failure)
        self._transport.write(data)

    def _on_control(self, line: bytes) -> None:
        if line == b"PING" and self._transport:
            self._transport.write(b"PONG\r\n")
        elif line == b"PONG" and not (pong := self._pongs.popleft()).done():
            pong.set_result(None)
        elif line.startswith(b"-ERR "):  # the server then closes the connection
            cause = line.removeprefix(b"-ERR ").decode(errors="replace")
            self._failure = f"a NATS server dropped its client: {cause}"
