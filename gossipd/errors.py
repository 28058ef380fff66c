"""Every error that gossipd raises on purpose. Each message gives the cause and the cure."""


class GossipError(Exception):
    """The base of all gossipd's errors."""


class ConfigError(GossipError, ValueError):
    """A setting or an argument is wrong."""


class UnknownMemberError(ConfigError):
    """No member has this name."""


class UnknownConflictError(ConfigError):
    """No conflict has this id."""


class BookmarkError(ConfigError):
    """This is not a bookmark, or it is one from another cluster."""


class TooLargeError(GossipError, ValueError):
    """A key, topic, value or update is over its limit."""


class StoreError(GossipError):
    """The data directory cannot be opened, read or written."""


class CursorError(GossipError):
    """The log cannot go on from this cursor without a gap."""


class ClosedError(GossipError):
    """The node is not running."""


class NotReadyError(GossipError):
    """The node is still copying the cluster's keys, so it cannot say yet what a key holds."""


class OldMembersError(ConfigError):
    """This needs a feature that some members lack. They must be upgraded first."""


class WaitTimeoutError(GossipError, TimeoutError):
    """Too few nodes confirmed a write in time. The write stands, and keeps spreading."""

    def __init__(self, stored: int, wanted: int) -> None:
        super().__init__(
            f"only {stored} of {wanted} nodes confirmed the write in time; "
            "it still stands, and will reach the others when they can be reached"
        )
        self.stored = stored
        self.wanted = wanted

    def __reduce__(self) -> tuple[type["WaitTimeoutError"], tuple[int, int]]:
        return type(self), (self.stored, self.wanted)


class BehindError(GossipError, TimeoutError):
    """The node did not catch up to a bookmark in time."""


class MalformedError(GossipError):
    """Bytes from a peer break the wire format. They are dropped, and counted under `reason`."""

    def __init__(self, reason: str = "malformed") -> None:
        super().__init__(reason)
        self.reason = reason
