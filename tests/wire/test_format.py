"""Pins wire format 1. Released nodes speak these bytes: add to this file, but change no line."""

import zlib

import msgpack
import pytest

from gossipd.membership.members import record_hash
from gossipd.protocols.base import Message
from gossipd.relay.schedule import Schedule
from gossipd.replica.past_heads import SLICE_BITS, Timeline
from gossipd.views.views import View
from gossipd.wire import bookmark, bulk, link_packets, pieces, runs, update
from gossipd.wire import messages as m
from gossipd.wire.codec import Codec
from gossipd.wire.framing import Deframer
from gossipd.wire.ledger import Packet
from gossipd.wire.sealing import Sealer

CODEC = Codec("gossipd")
RECORD = m.Record(1, 2, 3, 4, "::1", 5, "n", True, False)
RANK = m.Rank(1, 2, 3, 4)
RULES = m.Rules("push", (("cutoff", 9.0),), 20_000, False)
UPDATE = update.pack(7, 1, 9, update.Kind.PUT, b"w", b"key", b"value")
LINEAGE = m.Lineage(
    m.Era(1, 2, 3), (4,), (m.Line(4, 5, 6, 7, 1),), (m.Absence(8, 9, 10, 11, True),)
)
ROWS = bulk.Rows((bulk.Row(b"k", 1, 2, 3, False, b"v"),), (b"o",), b"z", True, 4, ((5, b"w"),))

# What follows a message's first seven bytes: the array's length, the version and the cluster's tag.
BODIES = [
    (
        m.Call(1, 2, 3, Message(4, (UPDATE,), (5, -6), (b"b",)), 7),
        "4401020391c42200000000000000071005000000000001000000000000000977006b657976616c75"
        "659205fa91c4016207",
    ),
    (m.Call(1, 2, 3, Message(1, numbers=(5,))), "41010203909105"),
    (m.Hello(1, "::1", 2), "0001a33a3a3102"),
    (m.Join(1, RECORD, 2, 3), "01019901020304a33a3a3105a16ec3c20203"),
    (m.Invite(1, RECORD), "09019901020304a33a3a3105a16ec3c2"),
    (m.Welcome(1, (RECORD,)), "0201919901020304a33a3a3105a16ec3c2"),
    (m.News(1, (RECORD,), True), "0301919901020304a33a3a3105a16ec3c2c3"),
    (m.TableHashes(1, (2, 3), True), "0401920203c3"),
    (m.Ping(1, 2, 3, 4, 5), "050102030405"),
    (m.Ack(1, 2), "060102"),
    (m.PingFor(1, 2, 3), "07010203"),
    (m.Nack(1, 2), "080102"),
    (m.ViewAsk(1, RANK), "10019401020304"),
    (
        m.ViewWhole(1, RANK, 2, RULES, (3, 4), 5),
        "110194010203040294a4707573689192a66375746f6666cb4022000000000000cd4e20c292030405",
    ),
    (
        m.ViewChange(1, RANK, 2, RANK._replace(number=3), (4,), (5,), 6),
        "120194010203040294010203039104910506",
    ),
    (m.ClockAsk(1, 2, 3), "13010203"),
    (m.ClockTell(1, 2, 3), "14010203"),
    (m.Go(1, 2), "150102"),
    (m.Done(1, 2), "160102"),
    (m.Handled(1, 2), "170102"),
    (m.Summary(1, 2, 3, 4, True), "2001020304c3"),
    (m.Equal(1, True), "2101c3"),
    (
        m.Narrow(1, 2, ((3, 4, (5,)),), ((6, 7, ((8, 9),)),), ((10, 11),)),
        "220102919303049105919306079192080991920a0b",
    ),
    (m.Want(1, 2, ((3, 4, 5),)), "2301029193030405"),
    (m.Supply(1, 2, b"u", 3, ((4, 5),)), "240102c401750391920405"),
    (m.PageAsk(1, 2, ((3, 4, 5),), b"a"), "2501029193030405c40161"),
    (m.Page(1, 2, b"r"), "260102c40172"),
    (m.Await(1, 2, 3), "27010203"),
    (m.Stored(1, 2, 3), "28010203"),
    (m.Request(1, 2, "s", b"q"), "300102a173c40171"),
    (m.Response(1, 2, True, b"a"), "310102c3c40161"),
    # With the fields of level 2.
    (m.Narrow(1, 2, (), (), (), 3), "22010290909003"),
    (m.Supply(1, 2, b"u", 3, (), 4), "240102c40175039004"),
    (m.PageAsk(1, 2, (), b"a", 3, True), "25010290c4016103c3"),
    (m.Mark(1, 2, 3, LINEAGE, True), "290102039493010203910491950405060701919508090a0bc3c3"),
    (m.Poll(1, 2, m.Era(3, 4, 5), ((6, 7),)), "2a01029303040591920607"),
    (m.Ballot(1, 2, (3,)), "2b01029103"),
    (m.Seek(1, (2,)), "2e019102"),
    (m.Found(1, m.Era(2, 3, 4), ((5, 6),), ((5, 7),), (5,)), "2f019302030491920506919205079105"),
    (m.EraAsk(1, m.Era(2, 3, 4)), "2c0193020304"),
    (
        m.Census(1, LINEAGE, ((2, 4, 3, 5, 6),)),
        "2d019493010203910491950405060701919508090a0bc391950204030506",
    ),
    (m.News(1, (RECORD._replace(level=2),), True), "0301919a01020304a33a3a3105a16ec3c202c3"),
    (m.Ping(1, 2, 3, 4, 5, (6, 7, 8)), "05010203040593060708"),
    (m.Hello(1, "::1", 2, True), "0001a33a3a3102c3"),
    (
        m.News(1, (RECORD._replace(level=2, durable=True, clock_error=6),), True),
        "0301919c01020304a33a3a3105a16ec3c202c306c3",
    ),
    (
        m.Join(1, RECORD, 2, 3, ("a", 4), (5,), True, ("b", 6)),
        "01019901020304a33a3a3105a16ec3c2020392a161049105c392a16206",
    ),
    (
        m.Invite(1, RECORD, ("a", 2), (3,), (("b", 4),), 5, True, True, ("c", 6)),
        "09019901020304a33a3a3105a16ec3c292a1610291039192a1620405c3c392a16306",
    ),
    (m.Welcome(1, (), (2,)), "0201909102"),
    (m.Common(1, (2,), ((3, "n"),)), "0a019102919203a16e"),
    (m.TableHashes(1, (2, 3), True, 4), "0401920203c304"),
    (m.Ack(1, 2, 3), "06010203"),
    (m.Ack(1, 2, 3, (4, 5, 1)), "0601020393040501"),
    (m.Welcome(1, (), (), (4, 5, 1)), "0201909093040501"),
    (
        m.Join(1, RECORD, 2, 3, ("a", 4), (), False, ("b", 6), (4, 5, 1)),
        "01019901020304a33a3a3105a16ec3c2020392a1610490c292a1620693040501",
    ),
    (
        m.News(1, (m.Record(1, 2, 0, 3, "h", 4, "n", level=2, tags=(("k", "v"),)),), True, True),
        "0301919e01020003a16804a16ec2c202c200a09192a16ba176c3c3",
    ),
    (m.Heard(1, 2), "0c0102"),
    (m.Equal(1, True, ((2, 3),)), "2101c391920203"),
    (m.PageAsk(1, 2, (), b"a", 0, False, True), "25010290c4016100c2c3"),
    (m.PingFor(1, 2, 3, True), "07010203c3"),
    (m.Nack(1, 2, True), "080102c3"),
    (m.Detour(1, 2, 3, 1, b"x"), "0b01020301c40178"),
    (
        m.News(1, (m.Record(1, 2, 0, 3, "h", 4, "n", level=2, zone="z"),), True),
        "0301919d01020003a16804a16ec2c202c200a17ac3",
    ),
    (
        m.ViewWhole(1, RANK, 2, RULES._replace(params=()), (3, 4), 5, (6, 7), (), (8, 0)),
        "110194010203040294a47075736890cd4e20c29203040592060790920800",
    ),
    (
        m.ViewChange(1, RANK, 2, RANK._replace(number=3), (4,), (5,), 6, ((4, 7),), ((4, 8),)),
        "1201940102030402940102030391049105069192040791920408",
    ),
    (m.ViewAsk(1, RANK, True), "10019401020304c3"),
    (
        m.ViewWhole(1, RANK, 2, RULES._replace(params=()), (3, 4), 5, (6, 7), (("paced", 0.0),)),
        "110194010203040294a47075736890cd4e20c2920304059206079192a57061636564cb0000000000000000",
    ),
    (
        m.ViewChange(1, RANK, 2, RANK._replace(number=3), (4,), (5,), 6, ((4, 7),)),
        "12019401020304029401020303910491050691920407",
    ),
]


def test_every_message_is_pinned():
    assert {type(message) for message, _ in BODIES} == {m.Call, *m.CONTROLS}


@pytest.mark.parametrize(
    ("message", "body"), BODIES, ids=[type(each).__name__ for each, _ in BODIES]
)
def test_a_message(message, body):
    data = (CODEC.encode_call if type(message) is m.Call else CODEC.encode)(message).data
    assert (data[1:7].hex(), data[7:].hex()) == ("01cec719699d", body)
    assert CODEC.decode(data) == message


def test_an_update():
    assert UPDATE.hex() == "00000000000000071005000000000001000000000000000977006b657976616c7565"
    names = ["PUBLISH", "PUT", "DELETE", "PUT_AGAIN", "TABLE", "DELETE_AGAIN"]
    names += ["PUT_EXPIRING", "PUT_EXPIRING_AGAIN"]
    assert [update.Kind[name] for name in names] == [0, 1, 2, 3, 4, 5, 6, 7]


def test_a_page_and_a_run_of_updates():
    assert (
        bulk.unpack_rows(
            bytes.fromhex("00969196c4016b010203c2c4017691c4016fc4017ac304919205c40177")
        )
        == ROWS
    )
    assert (
        bulk.unpack_updates(
            bytes.fromhex("0178019b7c44890102d80558c10c46289fb39c213bb5b22c31a734955a6a00f7f40f4f")
        )
        == (UPDATE,) * 3
    )


def test_a_call_with_its_rumors_compressed():
    call = msgpack.packb(
        [1, CODEC.tag, 64, 1, 2, 3, b"\1" + zlib.compress(msgpack.packb([UPDATE]))]
    )
    assert CODEC.decode(call) == m.Call(1, 2, 3, Message(0, (UPDATE,)))


SHORT_RUN = "000310280a000001" + "00000000000009" + "77006b657976616c7565"
SERIES = "8003" + "00940192cd10050192090392c40a77006b657976616c7565c4026b76"


def test_causes():
    body = update.add_causes(UPDATE, update.pack_causes([(8, 300), (200, 1)]))
    causes = "02" + "".join(f"{number:016x}" for number in (8, 300, 200, 1))
    assert (body[16], body[24:57].hex(), update.take_causes(body)[0]) == (128, causes, UPDATE)
    with_one = update.add_causes(UPDATE, update.pack_causes([(8, 300)]))
    for each, pinned in (body, "ff04" + "03ac02" + "900301"), (with_one, "f10040012c"):
        assert runs.encode(3, [each], bulk.Compressor(), {8: 1}).data.hex() == pinned + SHORT_RUN
        decoded = []
        runs.decode(bytes.fromhex(pinned + SHORT_RUN), [0, 8, 0, 7], decoded)
        assert decoded == [each]


def test_a_bookmark():
    made = bookmark.Bookmark(5, [bookmark.Mention(7, 300, 9)])
    assert bookmark.encode(made) == "BQEFB6wCCcq3"
    assert bookmark.decode("BQEFB6wCCcq3") == made


def test_runs():
    second = update.pack(7, 2, 12, update.Kind.PUBLISH, b"w", b"k", b"v")
    for bodies, pinned in (([UPDATE], SHORT_RUN), ([UPDATE, second], SERIES)):
        assert runs.encode(3, bodies, bulk.Compressor())[0].hex() == pinned
        decoded = []
        runs.decode(bytes.fromhex(pinned), [0, 0, 0, 7], decoded)
        assert decoded == bodies


@pytest.mark.parametrize(
    ("flags", "ack", "lane", "encoded", "pinned"),
    [
        (2, None, 1, [b"r"], "d6000000010002" + "0005" + "72"),
        (
            1,
            (1, 4, 0, 0),
            2,
            [b"r", b"s"],
            "e9000000010002" + "000401" + "0005" + "0092c40172c40173",
        ),
        (0, (3, 4, 6, 0), 1, [], "d8000000010002" + "00040700000006" + "0005" + "0090"),
    ],
)
def test_a_link_packet(flags, ack, lane, encoded, pinned):
    its_runs = [runs.Run(data, 0, 1, 1, 1) for data in encoded]
    data = link_packets.encode(1, 2, flags, ack, lane, 5, its_runs, bulk.Compressor()).data
    assert data.hex() == pinned
    assert link_packets.decode(data) == (1, 2, data[0], ack, lane, 5, tuple(encoded))


def test_an_acknowledgement_alone():
    assert link_packets.encode_ack(1, 2, (1, 4, 0, 0)).data.hex() == "c8000000010002000401"
    assert link_packets.encode_ack(1, 2, (3, 4, 0, 99)).data.hex() == "c80000000100020004fb"


def test_loads():
    [piece] = pieces.cut(3, UPDATE)
    head = "0501" + "0003" + "000000000001" + f"{zlib.crc32(UPDATE):08x}" + "0000" + "0001"
    assert pieces.in_stripe(piece, 5)[0].hex() == head + UPDATE.hex()
    assert pieces.of_run(runs.encode(3, [UPDATE], bulk.Compressor()))[0].hex() == "0000" + SHORT_RUN


def test_a_frame():
    assert list(Deframer().feed(b"\0\0\0\2hi")) == [b"hi"]


def test_a_seal():
    sealed = bytes.fromhex("01000000000000000100000000000146a2707238ecac40b2bd9e89cc84173bfc17")
    assert Sealer([bytes(32)], 1).seal(Packet(b"hi", ()), 2).data == sealed
    assert Sealer([bytes(32)], 2).open(sealed) == b"hi"


def test_what_nodes_must_work_out_alike():
    view = View(RANK, 0, RULES, ())
    assert (view.seed, view.key) == (1080917220080657142, 41718)
    assert record_hash(RECORD) == 377660150
    assert (SLICE_BITS, Timeline({1: 2, 3: 4}).hash_at(0)) == (18, 8249562048368341379)
    assert [Schedule(100, 7, True).shift(t) for t in range(6)] == [69, 7, 21, 63, 89, 69]
    assert [Schedule(100, 7, False).shift(t) for t in range(6)] == [96, 69, 98, 25, 29, 43]
    fast = View(RANK, 0, RULES, (5, 6), (7, 8))
    assert (fast.tag, fast.key) == (819595870, 2654)
