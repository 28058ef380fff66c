"""Follows a streamed answer across broken connections, with no gap and no repeat."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Generic, TypeVar

from gossipd.client.calls import Calls
from gossipd.client.errors import UnreachableError, is_absence
from gossipd.client.plans import Pause, Plan, Read, Request, Stream
from gossipd.errors import GossipError

T = TypeVar("T")

SILENCE_S = 35.0  # a node sends a keep-alive every 10 s
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 1.0


class Follower(ABC, Generic[T]):
    """A subclass says what to ask for, and keeps its place as it takes the lines."""

    endless = True  # a watch: it ends only when it is stopped

    def __init__(self, calls: Calls) -> None:
        self.ready = deque[T]()
        self.ended = False
        self.waits_for_node = self.endless  # otherwise, a node that has gone is an error
        self._calls = calls
        self._stream: Stream | None = None
        self._partial = bytearray()  # a line that has not all come yet
        self._failure: GossipError | None = None  # raised once all before it has been taken
        self._pause_s = 0.0

    @abstractmethod
    def _request(self) -> Plan[Request]:
        """For all that has not been taken yet. Each connection starts with a call of this."""

    @abstractmethod
    def _take(self, line: bytes) -> None: ...

    def _on_end(self, error: UnreachableError | None) -> None:
        """The stream has ended, properly or not. Unless this objects, it is opened again."""

    def advance(self) -> Plan[None]:
        """One step, which may add to `ready`. After an error, the next step tries again."""
        if self._failure:
            failure, self._failure = self._failure, None
            raise failure
        try:
            yield from self._read() if self._stream else self._connect()
        except BaseException:  # even Ctrl-C, which may have come in the middle of a read
            self._disconnect()
            raise
        if self.ended:
            self.stop()

    def stop(self) -> None:
        self.ended = True
        self._disconnect()

    def _connect(self) -> Plan[None]:
        if self._pause_s:
            yield Pause(self._pause_s)
        self._pause_s = min(max(2 * self._pause_s, FIRST_PAUSE_S), LONGEST_PAUSE_S)
        self._partial = bytearray()
        try:
            answer = yield from self._calls.exchange((yield from self._request()))
        except GossipError as error:
            if self.waits_for_node and self._calls.endpoint.has_answered and is_absence(error):
                return
            raise
        if not answer.stream:
            raise self._calls.endpoint.not_gossipd()
        self._stream = answer.stream

    def _read(self) -> Plan[None]:
        try:
            chunk = yield Read(self._stream, SILENCE_S if self.endless else self._calls.answer_s)
        except UnreachableError as error:
            self._disconnect()
            self._on_end(error)
            return
        if not chunk:
            self._disconnect()
            self._on_end(None)
            return
        self._pause_s = FIRST_PAUSE_S
        self._partial += chunk
        if b"\n" in chunk:
            *lines, self._partial = self._partial.split(b"\n")
            self._take_all(lines)

    def _take_all(self, lines: list[bytearray]) -> None:
        try:
            for line in lines:
                self._take(bytes(line).removesuffix(b"\r"))
        except GossipError as error:
            self._failure = None if self.waits_for_node and is_absence(error) else error
            self._disconnect()
        except (ValueError, LookupError, TypeError, AttributeError):
            self._failure = self._calls.endpoint.not_gossipd()
            self._disconnect()

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.close()
