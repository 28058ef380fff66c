"""What a node or a client gives back to a program."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

StateName = Literal["alive", "suspect", "dead", "left"]


@dataclass(slots=True, kw_only=True)  # frozen, it would take several times as long to make
class Update:
    """A published update, which has a `topic`, or a change to a key, which has a `key`."""

    data: bytes
    origin: str  # the name of the node that wrote it
    cursor: str  # pass it as `after` to go on from here, on this node
    topic: str | None = None
    key: str | None = None
    deleted: bool = False
    expired: bool = False  # the key was deleted because its time to live ran out


@dataclass(frozen=True, slots=True, kw_only=True)
class Member:
    name: str
    address: str
    state: StateName
    role: Literal["node", "coordinator"]  # "coordinator": it runs alone, and holds no data
    zone: str | None = None
    tags: dict[str, str] = field(default_factory=dict, hash=False)


class Item(NamedTuple):
    """A key as export and import move it."""

    key: str
    value: bytes
    expires_at: float | None = None  # in Unix seconds, by the cluster's time
