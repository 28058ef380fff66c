"""What a call asks of a transport.

A plan is a generator that does no I/O. It yields a step, and the transport sends the step's result
back, or throws its error in. So each rule is written once, for both transports.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar
from urllib.parse import quote, urlencode

from gossipd.common.limits import KIB

ANSWER_S = 60.0
MOST_ERROR_BYTES = 64 * KIB

Query = Mapping[str, object]
Body = bytes | Iterable[bytes] | None


class Request(NamedTuple):
    """A step that gives an `Answer`."""

    method: str
    target: str
    body: Body = None
    timeout_s: float | None = ANSWER_S
    feature: str = ""  # what to name, should the node be too old for it
    stream_type: str = ""  # a successful answer of this content type is left open, as a `Stream`
    fresh: bool = False  # do not use a connection that has been kept
    only_reads: bool = False  # although it is no GET

    @property
    def writes(self) -> bool:
        return self.method != "GET" and not self.only_reads

    def is_streamed_by(self, answer: "Answer") -> bool:
        return answer.status == 200 and answer.content_type == self.stream_type != ""


class Stream(Protocol):
    def close(self) -> None:
        """Any thread may call this, and it ends a read that is waiting."""


class Answer(NamedTuple):
    status: int
    content_type: str
    retry_after: str
    body: bytes = b""
    stream: Stream | None = None

    @classmethod
    def of(cls, status: int, header: Callable[[str, str], str]) -> "Answer":
        content_type = header("Content-Type", "").partition(";")[0].strip().lower()
        return cls(status, content_type, header("Retry-After", "") if status == 429 else "")


class Read(NamedTuple):
    """A step that gives a stream's next bytes, which are empty at its proper end."""

    stream: Any
    timeout_s: float


class Pause(NamedTuple):
    seconds: float


T = TypeVar("T")
Step = Request | Read | Pause
Plan = Generator[Step, Any, T]


def target(route: str, name: str = "", query: Query | None = None) -> str:
    """`name` is escaped whole, so that no proxy takes it for a path. A None is left out."""
    escaped = quote(name, safe="", errors="surrogatepass")
    path = route + (escaped.replace(".", "%2E") if name in (".", "..") else escaped)
    given = query and {key: value for key, value in query.items() if value is not None}
    return f"{path}?{urlencode(given, errors='surrogateescape')}" if given else path
