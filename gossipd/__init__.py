"""Get every update to every node of a cluster, fast, in close to the fewest bytes.

Read `node.py` first: it is the class that a program embeds, and `client/` has its methods for
a node in another process. `docs/architecture.md` maps the rest.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gossipd.client.errors import ApiError, UnreachableError, WriteInDoubtError
from gossipd.errors import (
    BehindError,
    BookmarkError,
    ClosedError,
    ConfigError,
    CursorError,
    GossipError,
    NotReadyError,
    OldMembersError,
    StoreError,
    TooLargeError,
    UnknownMemberError,
    WaitTimeoutError,
)

if TYPE_CHECKING:
    from gossipd.blocking import BlockingNode
    from gossipd.client.asynchronous import Client
    from gossipd.client.blocking import BlockingClient
    from gossipd.node import Node
    from gossipd.values import Member, Update

__all__ = [
    "ApiError",
    "BehindError",
    "BlockingClient",
    "BlockingNode",
    "BookmarkError",
    "Client",
    "ClosedError",
    "ConfigError",
    "CursorError",
    "GossipError",
    "Member",
    "Node",
    "NotReadyError",
    "OldMembersError",
    "StoreError",
    "TooLargeError",
    "UnknownMemberError",
    "UnreachableError",
    "Update",
    "WaitTimeoutError",
    "WriteInDoubtError",
]

# Imported on first use, so that a client starts without the engine.
_HOMES = {
    "BlockingClient": "client.blocking",
    "BlockingNode": "blocking",
    "Client": "client.asynchronous",
    "Member": "values",
    "Node": "node",
    "Update": "values",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'gossipd' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gossipd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
