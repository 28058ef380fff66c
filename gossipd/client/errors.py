"""The errors that only a client raises."""

from gossipd.errors import ClosedError, GossipError, NotReadyError


class UnreachableError(GossipError):
    """The node gave no answer. The call has written nothing, so it is safe to make it again."""


class BrokenConnectionError(UnreachableError):
    """The connection ended during a read."""


class TlsError(UnreachableError):
    """No trusted connection could be made, and waiting will not help."""


class WriteInDoubtError(GossipError):
    """A write was sent, but no answer came. It may or may not stand, and was not repeated."""


class ApiError(GossipError):
    """The API refused a request for a reason of its own, such as a wrong token."""

    def __init__(self, status: int, message: str, code: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    def __reduce__(self) -> tuple[type["ApiError"], tuple[int, str, str]]:
        return type(self), (self.status, str(self), self.code)


def is_absence(error: GossipError) -> bool:
    """Whether a node that is starting, stopping or gone for a while may cause this error."""
    if isinstance(error, ApiError):
        return error.status in (429, 503)
    passing = isinstance(error, UnreachableError | ClosedError | NotReadyError)
    return passing and not isinstance(error, TlsError)


def closed_error() -> ClosedError:
    return ClosedError("this client has been closed; make a new one")
