"""Get every update to every node of a cluster, fast, in close to the fewest bytes.

Read `node.py` first: it is the class that a program embeds. `docs/architecture.md` maps the rest.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gossipd.errors import (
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
    from gossipd.node import Node
    from gossipd.values import Member, Update

__all__ = [
    "BlockingNode",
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
    "Update",
    "WaitTimeoutError",
]

# Imported on first use, so that a client command starts without the engine.
_HOMES = {
    "BlockingNode": "blocking",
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
