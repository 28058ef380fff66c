import json
import socket
import time
from contextlib import ExitStack

import pytest

import gossipd
from gossipd.api.entry_stream import EntryStream
from gossipd.api.routes.bulk import MOST_TRANSFERS
from gossipd.cli.client import Client, UnreachableError
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.errors import ConfigError
from gossipd.runtime.lifecycle import Runtime
from tests.processes import call
from tests.support import wait_until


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


def test_transfers_are_limited_and_a_dropped_one_frees_its_place(node):
    host, port = node.api_address.split(":")

    def export_status():
        return call(node.api_address, "GET", "/v1/export").status

    with ExitStack() as uploads:
        for _ in range(MOST_TRANSFERS):
            upload = uploads.enter_context(socket.create_connection((host, int(port))))
            upload.sendall(
                b"POST /v1/import HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n"
                b"Expect: 100-continue\r\n\r\n"
            )
            assert b"100 Continue" in upload.recv(100)
        assert export_status() == 429
    wait_until(lambda: export_status() == 200)


def test_an_export_that_is_cut_short_is_an_error(node):
    node.kv.put_many({str(number): b"x" * MIB for number in range(24)})
    client = Client(node.api_address)
    with client.open("GET", "/v1/export") as response:
        node.stop()
        with pytest.raises(UnreachableError), client.talking():
            response.read()
