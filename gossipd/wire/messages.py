"""Every message between nodes. `sender` is a member's id, except in a `Call`."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Literal, NamedTuple

from gossipd.wire.addresses import NOWHERE, Address
from gossipd.wire.validation import Later

# What a member can read. Each level adds to the one before, and is used only toward those with it.
OLDEST_LEVEL = 2  # of release 0.2.0. A node with a lower one is refused.
LEVEL = 3  # causes


Tags = tuple[tuple[str, str], ...]
"""Keys with their values, in order."""

Reading = tuple[int, ...]
"""Of the cluster's time: its milliseconds now, those at its birth, and its standing."""


class State(IntEnum):
    """In order of precedence, between two records of one incarnation."""

    ALIVE = 0
    SUSPECT = 1
    DEAD = 2
    LEFT = 3


class Record(NamedTuple):
    """What is known of one member. Only the member itself raises its incarnation."""

    id: int
    incarnation: int
    state: int
    boot: int
    host: str
    port: int
    name: str
    dedicated: bool = False  # a coordinator that holds no data
    tcp_only: bool = False
    level: Later[int] = 1
    durable: Later[bool] = False  # it has a data directory
    clock_error: Later[int] = 0  # twice the seconds that its clock is off, plus 1 if it is behind
    zone: Later[str] = ""
    tags: Later[Tags] = ()

    @property
    def address(self) -> Address:
        return (self.host, self.port)

    @property
    def live(self) -> bool:
        return self.state <= State.SUSPECT


class Rank(NamedTuple):
    """Names a view, and orders it: the higher one wins."""

    term: int
    coordinator: int
    seed: int
    number: int


class Rules(NamedTuple):
    """What a coordinator sets for its whole cluster."""

    protocol: str
    params: tuple[tuple[str, float], ...]
    round_us: int
    lockstep: bool


Rumor = bytes
"""An encoded update. A protocol never looks inside; two updates never encode alike."""

Purpose = Literal["header", "digest", "pointer", "feedback"]


class Message(NamedTuple):
    """One turn of a call.

    The ledger counts the rumors' data as payload, `blobs` under `purpose` and the rest as header.
    A message with no rumor counts whole under `purpose`, which itself does not travel.
    """

    step: int  # 0..63: which turn of the protocol's exchange this is
    rumors: Sequence[Rumor] = ()
    numbers: Sequence[int] = ()  # ages, counters: each within 64 bits
    blobs: Sequence[bytes] = ()
    purpose: Purpose = "header"
    compress: bool = False  # the codec may deflate the rumors together; this does not travel


class Call(NamedTuple):
    view: int  # the view's 16-bit key
    seat: int  # the sender's place in that view's roster
    round: int  # the low 16 bits
    message: Message
    token: int = 0  # in lockstep: what `Handled` must quote


# Membership


class Hello(NamedTuple):
    """Opens a TCP connection. It is small, so that a stranger is found out at little cost."""

    sender: int
    host: str
    port: int
    wants_reply: Later[bool] = False  # see framing.py


class Join(NamedTuple):
    sender: int
    record: Record
    target: int  # the member that is looked for, or 0 for whoever is there
    boot: int = 0  # the receiver's, from its `Invite`; without it this is only a knock
    dialed: Later[Address] = NOWHERE
    ids: Later[tuple[int, ...]] = ()  # of the sender's cluster
    adopts: Later[bool] = False  # the sender takes the receiver for a seed that has restarted
    twin_ruled_out: Later[Address] = NOWHERE
    time: Later[Reading] = ()


class Invite(NamedTuple):
    """Answers a knock, which may be a replay: only a running joiner can open this, and go on."""

    sender: int
    record: Record
    dialed: Later[Address] = NOWHERE  # from the knock
    ids: Later[tuple[int, ...]] = ()
    origins: Later[tuple[Address, ...]] = ()  # where the cluster began, if it began with nothing
    uptime_ms: Later[int] = 0
    is_empty: Later[bool] = False  # no data, no company so far, and nobody else to join
    asks_for_you: Later[bool] = False  # the joiner's address is an untried `--join` here
    twin: Later[Address] = NOWHERE  # another address at which the joiner's id is held to be live
    lists_us_both: Later[bool] = False  # one `--join` name here leads to the host and the joiner


class Welcome(NamedTuple):
    sender: int
    records: tuple[Record, ...]
    ids: Later[tuple[int, ...]] = ()
    time: Later[Reading] = ()


Forgotten = tuple[int, str]
"""One use of `gossipd forget`: a number that orders it, and the name."""


class Common(NamedTuple):
    sender: int
    ids: tuple[int, ...]
    forgotten: tuple[Forgotten, ...]


class News(NamedTuple):
    sender: int
    records: tuple[Record, ...]
    firsthand: bool  # the sender's own finding, rather than a copy from its table
    wants_answer: Later[bool] = False


class Heard(NamedTuple):
    sender: int
    incarnation: int  # of the receiver, as the sender now knows it


class TableHashes(NamedTuple):
    sender: int
    hashes: tuple[int, ...]
    reply: bool
    common: Later[int] = 0  # a hash of the sender's `Common`


class Ping(NamedTuple):
    sender: int
    target: int  # the low 32 bits of its id
    token: int
    table: int  # a hash of the live members and of `Common`
    view: int
    # A `Summary`'s clock, cutoff (slices before it) and hash; then what `key_check.py` compares.
    summary: Later[tuple[int, ...]] = ()


class Ack(NamedTuple):
    sender: int
    token: int
    wall_s: Later[int] = 0  # the sender's wall clock
    time: Later[Reading] = ()


class PingFor(NamedTuple):
    sender: int
    target: int
    token: int
    refused: Later[bool] = False  # the target refuses the sender's connections: try one too


class Nack(NamedTuple):
    """I pinged for you and heard nothing. It shows the asker that its own network works."""

    sender: int
    token: int
    refused: Later[bool] = False  # it refused my connection too


class Detour(NamedTuple):
    """Any other message, on its way around a cut link."""

    sender: int
    origin: int
    target: int
    lane: int
    data: bytes


# Views and the round clock


class ViewAsk(NamedTuple):
    sender: int
    rank: Rank
    has_streams: Later[bool] = False  # or 0.2.0 would send the view again


class ViewWhole(NamedTuple):
    sender: int
    rank: Rank
    first_round: int
    rules: Rules
    roster: tuple[int, ...]
    clock_us: int  # since round 0, at the sender
    streams: Later[tuple[int, ...]] = ()  # by seat, in a view with the fast path
    later_params: Later[tuple[tuple[str, float], ...]] = ()  # more of `rules.params`, from 0.2.0
    zones: Later[tuple[int, ...]] = ()  # by seat, a hash of its zone's name, if any has one


class ViewChange(NamedTuple):
    sender: int
    rank: Rank
    first_round: int
    base: Rank
    added: tuple[int, ...]
    removed: tuple[int, ...]
    clock_us: int
    streams: Later[tuple[tuple[int, int], ...]] = ()  # each member with a new stream, and that
    zones: Later[tuple[tuple[int, int], ...]] = ()  # those of them that have a zone, and that


class ClockAsk(NamedTuple):
    sender: int
    token: int
    round: int  # in a term's first ask, the round that the asker has reached; otherwise 0


class ClockTell(NamedTuple):
    sender: int
    token: int
    clock_us: int


class Go(NamedTuple):
    sender: int
    round: int


class Done(NamedTuple):
    sender: int
    round: int


class Handled(NamedTuple):
    """In lockstep: your message, and all that it set off, has been dealt with."""

    sender: int
    token: int


# Repair

Head = tuple[int, int]
"""A stream, and the number up to which it is held without a gap."""

Span = tuple[int, int, int]
"""A stream, and the first and last number of a run of its updates."""


class Summary(NamedTuple):
    sender: int
    clock: int  # the sender's hybrid clock
    cutoff: int  # the hash covers the updates stamped up to this slice of time
    hash: int
    confirm: bool  # answer even if equal


class Equal(NamedTuple):
    sender: int
    caught_up: bool
    recent: Later[tuple[Head, ...]] = ()  # the heads that were too new to compare


class Narrow(NamedTuple):
    """One turn of a comparison. A branch is the streams whose ids end in the same hex digits."""

    sender: int
    cutoff: int
    splits: tuple[tuple[int, int, tuple[int, ...]], ...]  # digits, branch, its children's hashes
    leaves: tuple[tuple[int, int, tuple[Head, ...]], ...]  # digits, branch, all its heads
    ahead: tuple[Head, ...]
    era: Later[int] = 0  # its id


class Want(NamedTuple):
    sender: int
    token: int  # 0 for a few missing causes, which may come by UDP
    spans: tuple[Span, ...]


class Supply(NamedTuple):
    sender: int
    token: int
    updates: bytes  # see bulk.py
    copies: int
    floors: tuple[Head, ...]  # set instead, if what was wanted has left the sender's log
    era: Later[int] = 0


class PageAsk(NamedTuple):
    sender: int
    token: int
    streams: tuple[tuple[int, int, int], ...]  # a stream, the asker's head, the snapshot's floor
    after: bytes
    era: Later[int] = 0  # that the answer must come from
    with_retired: Later[bool] = False  # the asker is in an earlier one, and wants those rows too
    with_expiry: Later[bool] = False  # always set, or 0.2.0 would leave expiring keys out


class Page(NamedTuple):
    sender: int
    token: int
    rows: bytes  # see bulk.py; empty if the sender does not hold all that the snapshot covers


class Await(NamedTuple):
    """Report as you store my stream, until you have stored this number."""

    sender: int
    stream: int
    number: int


class Stored(NamedTuple):
    sender: int
    stream: int
    number: int


# Retiring old streams


class Era(NamedTuple):
    """Which streams are retired. The greater tuple is the later era."""

    number: int = 0
    id: int = 0  # the XOR of the hashes of their heads
    horizon: int = 0  # none of their updates has a later stamp


class Line(NamedTuple):
    """The marks of one leading replica, as one node has passed them."""

    id: int
    began: int
    through: int  # the node has had all that the leader held at this mark
    sure: int  # all that the node has with a stamp up to this, the leader held at that stamp's mark
    retired: int  # the number of the last era that the leader began on this line


class Absence(NamedTuple):
    """A member went missing. The streams written between these stamps are kept for its return."""

    member: int
    boot: int
    since: int
    until: int
    durable: bool


class Lineage(NamedTuple):
    era: Era = Era()
    tips: tuple[int, ...] = ()  # the lines on which that era began
    lines: tuple[Line, ...] = ()
    absences: tuple[Absence, ...] = ()


Life = tuple[int, int, int, int, int]
"""A stream, its head and floor, and its first and last stamp."""


class Mark(NamedTuple):
    sender: int
    cutoff: int
    hash: int  # as in a `Summary`
    lineage: Lineage
    reply: bool  # answer if you know of more lines


class Poll(NamedTuple):
    sender: int
    token: int
    era: Era
    heads: tuple[Head, ...]


class Ballot(NamedTuple):
    sender: int
    token: int
    kept: tuple[int, ...]  # the polled streams that must not be retired yet


class EraAsk(NamedTuple):
    sender: int
    era: Era


class Census(NamedTuple):
    sender: int
    lineage: Lineage
    streams: tuple[Life, ...]  # all that are not retired


class Seek(NamedTuple):
    """Updates are waiting here for their causes. What do you hold of these streams?"""

    sender: int
    streams: tuple[int, ...]


class Found(NamedTuple):
    sender: int
    era: Era
    heads: tuple[Head, ...]
    lost: tuple[Head, ...]  # the causes in those streams that the sender went on without
    waiting: tuple[int, ...]  # those streams whose next update waits there for its causes


class Request(NamedTuple):
    """A question for a service that runs beside the engine."""

    sender: int
    token: int
    service: str
    body: bytes


class Response(NamedTuple):
    sender: int
    token: int
    ok: bool
    body: bytes


Control = (
    Hello
    | Join
    | Invite
    | Welcome
    | Common
    | News
    | Heard
    | TableHashes
    | Ping
    | Ack
    | PingFor
    | Nack
    | Detour
    | ViewAsk
    | ViewWhole
    | ViewChange
    | ClockAsk
    | ClockTell
    | Go
    | Done
    | Handled
    | Summary
    | Equal
    | Narrow
    | Want
    | Supply
    | PageAsk
    | Page
    | Await
    | Stored
    | Mark
    | Poll
    | Ballot
    | EraAsk
    | Census
    | Seek
    | Found
    | Request
    | Response
)

# Each message's code on the wire, and its kind in the ledger. A code is never reused.
CONTROLS: dict[type[Control], tuple[int, str]] = {
    Hello: (0, "header"),
    Join: (1, "membership"),
    Welcome: (2, "membership"),
    News: (3, "membership"),
    TableHashes: (4, "membership"),
    Ping: (5, "membership"),
    Ack: (6, "membership"),
    PingFor: (7, "membership"),
    Nack: (8, "membership"),
    Invite: (9, "membership"),
    Common: (10, "membership"),
    Detour: (11, "repair"),
    Heard: (12, "membership"),
    ViewAsk: (16, "membership"),
    ViewWhole: (17, "membership"),
    ViewChange: (18, "membership"),
    ClockAsk: (19, "clock"),
    ClockTell: (20, "clock"),
    Go: (21, "clock"),
    Done: (22, "clock"),
    Handled: (23, "clock"),
    Summary: (32, "repair"),
    Equal: (33, "repair"),
    Narrow: (34, "repair"),
    Want: (35, "repair"),
    Supply: (36, "repair"),
    PageAsk: (37, "repair"),
    Page: (38, "repair"),
    Await: (39, "feedback"),
    Stored: (40, "feedback"),
    Mark: (41, "membership"),
    Poll: (42, "repair"),
    Ballot: (43, "repair"),
    EraAsk: (44, "membership"),
    Census: (45, "repair"),
    Seek: (46, "repair"),
    Found: (47, "repair"),
    Request: (48, "repair"),
    Response: (49, "repair"),
}
