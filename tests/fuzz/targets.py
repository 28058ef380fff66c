"""The parsers, each as a function of arbitrary bytes that may raise only its own refusal."""

from contextlib import suppress
from typing import get_args, get_origin, get_type_hints

import msgpack

from gossipd.common.watchdog import Watchdog
from gossipd.errors import BookmarkError, CursorError, MalformedError
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import DEFAULT_RETENTION, Setup
from gossipd.net.seal_and_count import SealAndCount
from gossipd.net.tcp_connection import Incoming
from gossipd.protocols import PROTOCOLS
from gossipd.protocols.base import Message
from gossipd.protocols.papers import digest_structure
from gossipd.relay.assembly import Assembly
from gossipd.replica.jobs import Append, InstallPage, Progress
from gossipd.replica.streams import Streams
from gossipd.settings.model import Settings
from gossipd.store.database import Database
from gossipd.store.store import Store
from gossipd.tables.merge.change_format import Part
from gossipd.wire import bookmark, bulk, link_packets, pieces, runs, update, varints
from gossipd.wire.codec import Codec
from gossipd.wire.framing import LENGTH
from gossipd.wire.messages import (
    CONTROLS,
    Ballot,
    Call,
    Census,
    Era,
    EraAsk,
    Hello,
    Mark,
    Page,
    Poll,
    Supply,
)
from gossipd.wire.sealing import Sealer
from gossipd.wire.sends import Send

CODEC = Codec("sim")
HELLO = Hello(1, "127.0.0.1", 1)
ENVELOPE = CODEC.encode(HELLO).data[1:7]
PLAIN = update.pack(7, 1, 9, 0, b"w", b"", b"")
EDGES = [0, 1, 2, 15, 16, 255, 2**16, 2**32, 2**48, 2**62 - 1, 2**62, 2**63 - 1]


class Everything:
    def __contains__(self, key):
        return True


class Choices:
    """Reads bytes as a run of choices, so that a fuzzer gets past the checks on a shape."""

    def __init__(self, data, numbers=()):
        self._data = iter(data)
        self._numbers = [*EDGES, *numbers]

    def below(self, bound):
        return next(self._data, 0) % bound

    def pick(self, options):
        return options[self.below(len(options))]

    def some(self, make):
        return tuple(make() for _ in range(self.below(4)))

    def blob(self):
        return bytes(self.below(256) for _ in range(self.pick([0, 1, 2, 8, 16, 30])))

    def rumor(self):
        stream, number, stamp = (self.of(int) for _ in range(3))
        kind = self.below(len(update.Kind) + 1)  # and one of a later version
        body = update.pack(stream, number % 2**48, stamp, kind, b"w", self.blob(), self.blob())
        return self.with_causes(body)

    def with_causes(self, body):
        causes = self.some(lambda: (self.of(int), self.of(int) % 2**48))
        return update.add_causes(body, update.pack_causes(causes)) if causes else body

    def of(self, shape):
        if shape is int:
            return self.pick(self._numbers) if self.below(3) else self.below(256)
        if shape is bool:
            return bool(self.below(2))
        if shape is float:
            return self.pick([0.0, 1.0, -1.0, 1e300, float("nan")])
        if shape is str:
            return self.pick(["", "10.0.0.1", "10.0.0.2", "::1", "\0", "ternary", *PROTOCOLS])
        if shape is bytes:
            return self.pick([self.blob, self._updates, self._rows])()
        if get_origin(shape) is not tuple:
            return shape(*map(self.of, get_type_hints(shape).values()))
        if get_args(shape)[-1] is ...:
            return self.some(lambda: self.of(get_args(shape)[0]))
        return tuple(map(self.of, get_args(shape)))

    def _updates(self):
        return bulk.pack(self.some(self.rumor))

    def _rows(self):
        return bulk.pack(self.of(bulk.Rows)) if self.below(8) == 1 else b""


def new_store():
    return Store(Database.in_memory(), DEFAULT_RETENTION, 1, 2, 0)


def datagram(data):
    for candidate in (data, data[:1] + ENVELOPE + data[1:]):
        with suppress(MalformedError):
            CODEC.decode(candidate)
    with suppress(MalformedError):
        Sealer([bytes(32)], 1).open(data)


def link_packet(data):
    """What decodes is fit for the store, whether it is noise or a real run with one byte wrong."""
    choices = Choices(data)
    bodies = [update.pack(7, n, 9, 1, b"w", choices.blob(), choices.blob()) for n in (1, 2)]
    bodies[0] = choices.with_causes(bodies[0])
    real = bytearray(runs.encode(0, bodies[: 1 + choices.below(2)], bulk.Compressor())[0])
    real[choices.below(len(real))] = choices.below(256)
    encoded = [data, bytes(real)]
    with suppress(MalformedError):
        encoded += link_packets.decode(data)[-1]
    for each in encoded:
        decoded = []
        with suppress(MalformedError):
            assert runs.decode(each, [7, 8], decoded)[3] == len(decoded)
        update.check(decoded)


def load(data):
    """Noise, and real loads with one byte wrong, yield no update but the real one."""
    choices, assembly = Choices(data), Assembly()
    body = update.pack(7, 1, 9, 1, b"w", choices.blob(), bytes(choices.pick([0, 40_000])))
    real = [bytearray(each[0]) for each in pieces.cut(0, body)]
    choices.pick(real)[choices.below(40)] = choices.below(256)
    for each in [data, *map(bytes, real)]:
        bodies, parts = [], []
        with suppress(MalformedError):
            pieces.decode(each, [7, 8], bodies, parts)
            whole = [found for part in parts if (found := assembly.add(part, 0))]
            assert each is data or whole in ([], [body])
            bodies += whole
        update.check(bodies)


def links(data):
    """Numbers, acknowledgements and flags that make no sense, on a link that is in use."""
    with World(1) as world:
        world.form(4)
        choices, view = Choices(data), world.hosts[0].engine.cluster.views.current
        seats = [view.roster.index(host.engine.members.me.id) for host in world.hosts]
        for _ in range(6):
            sender, target = choices.pick([(0, 1), (1, 0), (1, 2), (2, 0)])
            size = choices.pick([1, 2000, 100_000, 400_000])
            world.hosts[sender].write(update.Kind.PUBLISH, b"", bytes(size))
            world.run(choices.pick([0, 0.0007, 0.1]))
            ack = (choices.below(4), choices.of(int) % 2**16, choices.of(int) % 2**32)
            ack += (choices.below(32),)
            packet = link_packets.encode(
                view.tag ^ seats[target],
                choices.pick([seats[sender], choices.below(256)]),
                choices.below(4),
                choices.pick([None, ack]),
                choices.below(4),
                choices.of(int),
                [],
                bulk.Compressor(),
            )
            host = world.hosts[target]
            host.arrive(Send(packet, host.address, 0, False), world.hosts[sender].address, True)
        assert world.settle(30)
        assert sum(world.hosts[0].engine.replica.receipts.stored.values()) == 6


def frames(data):
    hello, watchdog = CODEC.encode(HELLO).data, Watchdog()
    for opening in (b"", LENGTH.pack(len(hello)) + hello):
        link = Incoming(
            SealAndCount(CODEC, HELLO, None, ()),
            watchdog,
            lambda link: None,
            lambda link, frames: None,
        )
        for piece in (opening, data[:7], data[7:]):
            if not link.closed:
                link.data_received(piece)
        assert link.deframer.held_bytes <= len(data)
    assert not list(watchdog.problems())


def digest(data):
    choices = Choices(data)
    stride, small, cut = 1 + choices.below(8), choices.below(4), 3 + choices.below(256)
    with suppress(MalformedError):
        theirs = digest_structure.unpack([data[3:cut], data[cut:]], stride, small, Everything())
        for (size, _), component in theirs.items():
            if size <= 64:
                mine = [bytes([byte]) * size for byte in (0, 85, 170, 255)]
                assert set(digest_structure.to_pull(mine, component, stride)) <= set(mine)


def snapshot(data):
    store, choices = new_store(), Choices(data)
    with suppress(MalformedError):
        Part.decode(data)
    for packed in (data, bulk.PLAIN + msgpack.packb(choices.of(bulk.Rows))):
        with suppress(MalformedError):
            progress = Progress({choices.of(int): 5}, b"")
            store.run(InstallPage(progress, bulk.unpack_rows(packed)), 0)
        with suppress(MalformedError):
            if bodies := bulk.unpack_updates(packed):
                store.run(Append(Streams({}, Era(), {}).accept(bodies[:1]) or [PLAIN], []), 0)
    store.recovered()
    store.database.close()


CURSORS = new_store().cursors


def cursor(data):
    text = data.decode(errors="surrogateescape")
    for candidate in (text, text + CURSORS.at(1)[1:]):
        with suppress(CursorError):
            assert CURSORS.at(CURSORS.position(candidate, 1000)) == candidate


def bookmarks(data):
    """Noise, and real bookmarks with one character wrong."""
    choices = Choices(data)
    made = bookmark.Bookmark(
        choices.of(int), list(choices.some(lambda: choices.of(bookmark.Mention)))
    )
    text = bookmark.encode(made)
    assert bookmark.decode(text) == made
    at = choices.below(len(text))
    for each in data.decode(errors="replace"), text[:at] + chr(choices.below(128)) + text[at + 1 :]:
        with suppress(BookmarkError):
            assert len(bookmark.decode(each).mentions) <= bookmark.MOST_MENTIONS
    with suppress(MalformedError):
        numbers, end = varints.unpack(data, 0, 9)
        assert varints.unpack(varints.pack(numbers), 0, 9)[0] == numbers and end <= len(data)


def causes(data):
    """Cycles, and causes that never come, are given up in the end, and leave nothing behind."""
    with World(1) as world:
        world.form(2)
        choices, (sender, target), bodies = Choices(data, [5, 6, 7] * 4), world.hosts, []
        for stream in 5, 6, 7:
            for number in range(1, 2 + choices.below(2)):
                body = update.pack(stream, number, 9, 0, b"w", b"", b"")
                bodies.append(choices.with_causes(body))
        supply = Supply(sender.engine.me.id, 0, bulk.pack(bodies), len(bodies), ())
        target.arrive(Send(CODEC.encode(supply), target.address, 0, False), sender.address, True)
        streams = target.engine.replica.jobs.streams
        assert world.run_until(lambda: not streams.early_bytes, 25 * len(bodies), 1)
        assert (sum(streams.heads.values()), streams.waits) == (len(bodies), {})


def engine(data):
    """Well-formed messages that make no sense, from a member to a running node."""
    protocol = Choices(data).pick(list(PROTOCOLS))
    with World(1, Setup(Settings(protocol=protocol, round_ms=100).rules)) as world:
        world.form(3)
        sender, target = world.hosts[1], world.hosts[Choices(data[1:]).pick([0, 2])]
        target.write(update.Kind.PUT, b"key", b"value")
        world.run(0.1)
        me, view = sender.engine.members.me, target.engine.cluster.views.current
        known = [number for host in world.hosts for number in host.engine.members.me[:4:3]]
        choices = Choices(data[2:], [*known, *view.rank, 7950])
        for _ in range(4):
            if choices.below(2):
                control = choices.of(choices.pick(list(CONTROLS)))
                packet = CODEC.encode(control._replace(sender=me.id))
            else:
                round_ = target.engine.cluster.clock.round + choices.pick([0, 1, -1, 999, -999])
                seat = view.roster.index(me.id)
                packet = CODEC.encode_call(Call(view.key, seat, round_, _message(choices)))
            target.arrive(Send(packet, target.address, 0, False), sender.address, True)
            world.run(0.15)
        world.run(1)


def eras(data):
    """A census, pages and polls that make no sense, which may take a node into any era."""
    with World(1) as world:
        world.form(2)
        sender, target = world.hosts
        target.write(update.Kind.PUT, b"key", b"value")
        world.run(0.1)
        me = sender.engine.members.me
        choices = Choices(data, [me.boot, target.engine.members.me.boot])
        for _ in range(6):
            control = choices.of(choices.pick([Mark, Poll, Ballot, EraAsk, Census, Census]))
            if choices.below(2):
                rows = bulk.pack(choices.of(bulk.Rows))
                control = Page(me.id, target.engine.replica.snapshot._token, rows)
            packet = CODEC.encode(control._replace(sender=me.id))
            target.arrive(Send(packet, target.address, 0, False), sender.address, True)
            world.run(choices.pick([0, 0.1, 4]))
        target.start()
        world.run(4)


def _message(choices):
    def number():
        return choices.of(int) * choices.pick([1, 1, 1, -1, 2]) if choices.below(2) else 1

    numbers = tuple(number() for _ in range(choices.below(8)))
    return Message(
        choices.below(12), choices.some(choices.rumor), numbers, choices.some(choices.blob)
    )


PARSERS = (datagram, link_packet, load, frames, digest, snapshot, cursor, bookmarks)
TARGETS = {each.__name__: each for each in (*PARSERS, links, causes, engine, eras)}
