import json
import time
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gossipd
from gossipd.api import entry_stream
from gossipd.api.entry_stream import EntryStream
from gossipd.cli.client import Client, UnreachableError
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.errors import ConfigError, GossipError, TooLargeError
from gossipd.runtime.lifecycle import Runtime
from tests.processes import call


@pytest.fixture
def node():
    with gossipd.BlockingNode(api="127.0.0.1:0") as node:
        yield node


def lines(count, size=0):
    return [b'{"key": "%05d", "value": "%s"}\n' % (n, b"x" * size) for n in range(count)]


def test_a_streamed_import_comes_back_as_the_same_export(node):
    body = b"".join(lines(3000, 1000))
    pieces = (body[start : start + 7777] for start in range(0, len(body), 7777))
    with gossipd.BlockingNode(join=[node.address]) as peer:
        answer = call(node.api_address, "POST", "/v1/import?wait=2", pieces)
        assert answer.json() == {"written": 3000}
        assert peer.kv.get("02999")
    assert call(node.api_address, "GET", "/v1/export").body == body
    assert call(node.api_address, "GET", "/v1/export?prefix=0001").body.count(b"\n") == 10


def test_marks_blank_lines_and_repeats_are_taken(node):
    body = b'\xef\xbb\xbf{"key":"a","value":"1"}\r\n\r\n{"key":"a","value":"2"}'
    assert call(node.api_address, "POST", "/v1/import", body).json() == {"written": 2}
    assert node.kv.get("a") == b"2"


def test_an_array_is_taken_and_an_export_goes_on_after_a_key(node):
    body = b"// saved\n[%s]" % b",".join(lines(3))
    assert call(node.api_address, "POST", "/v1/import", body).json() == {"written": 3}
    assert call(node.api_address, "GET", "/v1/export?after=00001").body == lines(3)[2]


def test_an_entry_s_own_expiry_beats_the_request_s_and_the_expired_are_counted(node):
    now = time.time()
    own = {"a": {}, "b": {"ttl_s": 600}, "c": {"expires_at": now + 900}, "d": {"expires_at": 1}}
    body = "\n".join(json.dumps({"key": key, "value": "", **own[key]}) for key in own)
    assert call(node.api_address, "POST", "/v1/import?ttl_s=0", body).status == 400
    answer = call(node.api_address, "POST", "/v1/import?ttl_s=300", body)
    assert answer.json() == {"written": 3, "expired": 1}
    exported = call(node.api_address, "GET", "/v1/export").body.splitlines()
    left = [json.loads(line)["expires_at"] - now for line in exported]
    assert left == pytest.approx([300, 600, 900], abs=60)


def test_an_export_does_not_start_from_an_incomplete_copy(node, monkeypatch):
    async def never_complete(runtime):
        raise gossipd.NotReadyError("still copying")

    monkeypatch.setattr(Runtime, "wait_complete", never_complete)
    answer = call(node.api_address, "GET", "/v1/export")
    assert (answer.status, answer.json()["code"]) == (503, "not_ready")


def test_entries_and_their_lines_are_the_same_wherever_the_text_is_cut():
    text = (
        '# one\n[ /* two\n*/ {"key": "\\ud83d\\ude00", "value": [false, -1.5e+10]},\n'
        '{\n"key": 7, "value": "a\\"}"}] // five\n {"key" 1}'
    )
    for cut in range(len(text)):
        stream, found = EntryStream(MIB), []
        with pytest.raises(ConfigError, match="':' delimiter at column 9"):
            for part in (stream.feed(text[:cut]), stream.feed(text[cut:]), stream.finish()):
                found.extend((stream.line, entry.key, entry.value) for entry in part)
        assert found == [(3, "😀", b"[false,-1.5e+10]"), (4, "7", b'a"}')] and stream.line == 6


@pytest.mark.parametrize(
    ("bad", "status", "message"),
    [
        (b"{", 400, "not JSON"),
        (b"\xff", 400, "not UTF-8"),
        (json.dumps({"key": "k" * 1025, "value": ""}).encode(), 413, "the key has over"),
    ],
    ids=["syntax", "encoding", "long key"],
)
def test_a_bad_line_is_named_and_a_small_body_is_all_or_nothing(node, bad, status, message):
    answer = call(node.api_address, "POST", "/v1/import", b"".join([*lines(2), bad]))
    assert answer.status == status
    assert answer.json()["error"].startswith(f"line 3: {message}")
    assert "nothing was written" in answer.json()["error"]
    assert node.kv.list() == []


def test_a_bad_line_in_a_long_body_says_how_much_was_written(node):
    answer = call(node.api_address, "POST", "/v1/import", b"".join([*lines(1500, 1000), b"{"]))
    assert node.kv.list()
    assert f"the first {len(node.kv.list()):,} entries were written" in answer.json()["error"]


def test_the_largest_value_passes_and_an_endless_line_is_refused(node):
    node.kv.put("large", b"\xff" * MAX_DATA_BYTES)
    exported = call(node.api_address, "GET", "/v1/export").body
    assert call(node.api_address, "POST", "/v1/import", exported).json() == {"written": 1}
    answer = call(node.api_address, "POST", "/v1/import", b"x" * (24 * MIB + 1))
    assert answer.status == 413 and "line 1: over 24 MiB" in answer.json()["error"]


def test_a_long_array_is_stored_and_one_past_the_limit_is_refused(node):
    for count, status in (7_500_000, 200), (10_000_000, 413):
        body = b'{"key": "zeros", "value": [%s0]}' % (b"0," * count)
        assert call(node.api_address, "POST", "/v1/import", body).status == status
    assert node.kv.get("zeros") == b"[%s0]" % (b"0," * 7_500_000)


def test_a_last_piece_of_one_character_can_take_a_line_past_the_limit():
    stream = EntryStream(MIB)
    assert list(stream.feed("x" * MIB)) == []
    with pytest.raises(TooLargeError):
        list(stream.feed("x"))


def read(text, piece_chars):
    stream, found = EntryStream(24 * MIB), []
    try:
        for start in range(0, len(text), piece_chars):
            found += (
                (stream.line, each) for each in stream.feed(text[start : start + piece_chars])
            )
        return found + [(stream.line, each) for each in stream.finish()]
    except GossipError:
        return [*found, stream.line]


@pytest.mark.parametrize("item", ["0", '{"list": [1.0, []], "text": "a line\\n🔑"}'])
def test_a_long_entry_is_never_decoded_whole(item):
    comment, items = "🔑\n" * MIB, f"{item}, " * (MIB // len(item))
    text = f'/* {comment} */{{"key": "k", "value": [{items}0]}}'
    tracemalloc.start()
    try:
        [(line, entry)] = read(text, 16_000)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(entry.value)
    finally:
        tracemalloc.stop()
    assert line == MIB + 1 and json.loads(entry.value)[-2] == json.loads(item)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('a"\\,]}\n é🔑\ud83d'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('a",\\'), inner, max_size=1),
)


@given(VALUES, st.booleans(), st.integers(1, 40), st.integers(0, 200), st.sampled_from(',"]}:\\0 '))
def test_an_entry_read_in_pieces_is_the_same_as_one_read_whole(value, ascii_, size, at, slip):
    good = json.dumps({"Key": 7, "value": value, "ttl_s": 2}, ensure_ascii=ascii_, indent=1) + "\n"
    for text in good * 2, good + good[:at] + slip + good[at:], good[:at] + good[at + 1 :]:
        whole = read(text, len(text))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(entry_stream, "LONG_CHARS", 8)
            assert read(text, size) == whole


def test_an_export_that_is_cut_short_is_an_error(node):
    node.kv.put_many({str(number): b"x" * MIB for number in range(24)})
    client = Client(node.api_address)
    with client.open("GET", "/v1/export") as response:
        node.stop()
        with pytest.raises(UnreachableError), client.talking():
            response.read()
