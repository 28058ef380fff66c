import json
import os
import signal
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from click.testing import CliRunner

from gossipd.cli import gossipd
from gossipd.client import calls
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.wire import bookmark
from tests import certificates, release
from tests.processes import GOSSIPD, Daemons, environment
from tests.support import free_port, need, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("cluster")) as daemons:
        yield daemons.cluster(2)


@pytest.fixture
def node(cluster):
    return cluster[0]


def invoke(api, *arguments, input=None):
    """In this process, which is quicker; the node is real all the same."""
    unset = {name: None for name in os.environ if name.startswith("GOSSIPD_")}
    variables = unset | {"GOSSIPD_API": api}
    return CliRunner().invoke(gossipd, arguments, input, variables, catch_exceptions=False)


def failure(result):
    [line] = result.stderr.splitlines()
    assert result.stdout == ""
    return result.exit_code, line


@contextmanager
def running(node, *arguments, stdout=subprocess.PIPE):
    command = [*GOSSIPD, *arguments, "--api", node.api]
    with subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, env=environment()) as p:
        try:
            yield p
        finally:
            p.kill()


@contextmanager
def answering(*answers, paths=None):
    remaining, paths = list(answers), [] if paths is None else paths

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.wfile.write(remaining.pop(0))

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_value_goes_in_on_one_node_and_comes_out_exactly_on_another(cluster):
    key, value = "../dir/100% é?#", bytes(range(256)) + b"\r\n"
    proxy = {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": None}
    put = cluster[0].run("put", key, "--wait", "all", input=value, env=proxy)
    assert (put.returncode, put.stdout, put.stderr) == (0, b"", b"")
    assert cluster[1].run("get", key).stdout == value
    assert invoke(cluster[1].api, "del", key, "--wait", "2").exit_code == 0
    status, line = failure(invoke(cluster[0].api, "get", key))
    assert status == 1 and "no key" in line


def test_a_bookmark_from_one_node_is_caught_up_to_on_another(cluster):
    a, b = (node.api for node in cluster)
    for wait in [], ["--wait"], ["--wait", "2"]:
        invoke(a, "put", "marked", str(wait))
        [mark] = invoke(a, "bookmark", *wait).stdout.splitlines()
        done = invoke(b, "catch-up", mark)
        assert (done.exit_code, done.stdout, invoke(b, "get", "marked").stdout) == (
            0,
            "",
            str(wait),
        )
    status, line = failure(invoke(a, "bookmark", "--wait", "3", "--timeout-s", "0.5"))
    assert status == 1 and "of 3 nodes" in line
    status, line = failure(invoke(b, "catch-up", mark[1:]))
    assert status == 2 and "not a bookmark" in line

    ahead = bookmark.encode(bookmark.decode(mark)._replace(mentions=[(1, 1, 1)]))
    status, line = failure(invoke(b, "catch-up", ahead, "--timeout-s", "0.05"))
    assert status == 1 and "not caught up" in line
    for text, wanted in {ahead: (504, "behind"), "x" * 2000: (400, "bookmark")}.items():
        answer = cluster[1].call("POST", f"/v1/catch-up?bookmark={text}&timeout_s=0.05")
        assert (answer.status, answer.json()["code"]) == wanted


def test_an_empty_value_is_not_read_from_standard_input(node):
    invoke(node.api, "put", "empty", "", input=b"not this")
    result = invoke(node.api, "get", "empty")
    assert (result.exit_code, result.stdout) == (0, "")


def test_ls_reads_every_page_and_escapes_what_would_steer_a_terminal(node, monkeypatch):
    monkeypatch.setattr(calls, "PAGE_KEYS", 2)
    keys = ["ls/\x1b[2J", "ls/a\nb", "ls/a+b c", "ls/\x9b", "ls/\u202e", "ls/日本\u3000語"]
    for key in keys:
        invoke(node.api, "put", key, "")
    shown = [r"ls/\x1b[2J", r"ls/a\nb", keys[2], r"ls/\x9b", r"ls/\u202e", keys[5]]
    assert invoke(node.api, "ls", "ls/").stdout.splitlines() == shown
    exact = invoke(node.api, "ls", "ls/", "--json", "--after", keys[0]).stdout
    assert exact.isascii() and list(map(json.loads, exact.splitlines())) == keys[1:]


def test_members_and_status_as_tables_and_as_json(cluster, node):
    rows = [line.split() for line in invoke(node.api, "members").stdout.splitlines()]
    assert rows[1:] == [[each.name, each.address, "alive", "node"] for each in cluster]
    members = json.loads(invoke(node.api, "members", "--json").stdout)
    assert members == node.call("GET", "/v1/members").json()
    fields = dict(line.split() for line in invoke(node.api, "status").stdout.splitlines())
    assert (fields["name"], fields["ready"], fields["members.alive"]) == ("n0", "yes", "2")
    status = json.loads(invoke(f"http://{node.api}/", "status", "--json").stdout)
    assert status.keys() == node.status().keys()


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["put", "k", "v", "--wait", "3", "--timeout-s", "0.1"], 1, "of 3 nodes confirmed"),
        (["put", "k", "v", "--wait", "some"], 2, "wait must be"),
        (["put", "k", "v", "--timeout-s", "nan"], 2, "timeout_s must be"),
        (["put", "k", "--ttl", "0"], 2, "--ttl must be above 0"),
        (["put", "k", "--ttl", "-5s"], 2, "--ttl"),
        (["put", "k", "--ttl", "nan"], 2, "--ttl"),
        (["put", "k", "--ttl", "soon"], 2, "--ttl"),
        (["tags", "role"], 2, "KEY=VALUE"),
        (["tags", "a=1", "--delete", "a"], 2, "both set and deleted"),
        (["tags", "--delete", "a=1"], 2, "without its value"),
        (["tags", "a=" + "x" * 600], 1, "512 bytes"),
        (["members", "--tag", "=web"], 2, "KEY=VALUE"),
        (["watch", "--topic", "a", "--topic-prefix", "a"], 2, "not both"),
        (["forget", "nobody"], 1, "no member is named"),
        (["ls", "--api", "ftp://a"], 2, "https://HOST:PORT"),
        (["ls", "--api-ca-file", os.devnull], 2, "holds no certificate"),
        (["put", "", "v"], 2, "may not be empty"),
        (["put", "\udcff", "v"], 2, "not valid Unicode"),
        (["get", "k" * 20_000], 1, "1,024 bytes"),
        (["export", "k" * 20_000], 1, "1,024 bytes"),
        (["publish"], 1, "16 MiB"),
        (["watch", "--after", "yesterday"], 1, "not a cursor"),
        (["get"], 2, "Missing argument"),
        (["ls", "--api", "a:b"], 2, "not an address"),
        (["ls", "--api", "off"], 2, "--api is off"),
    ],
)
def test_a_failure_is_one_line(node, arguments, status, cause):
    code, line = failure(invoke(node.api, *arguments, input=bytes(MAX_DATA_BYTES + 1)))
    assert code == status and cause in line


def test_an_address_that_is_no_api_is_explained(node):
    assert "gossipd node" in failure(invoke(f"127.0.0.1:{free_port()}", "ls"))[1]
    assert "--bind" in failure(invoke(node.address, "ls"))[1]
    answers = [b"200 OK\r\n\r\n" + body for body in (b"<html>", b"{}", b"[1]", b"[{}]")]
    for answer in [*answers, b"404 No\r\n\r\n<html>"]:
        for command in ("ls", "members", "status", "watch", "export"):
            with answering(*[b"HTTP/1.0 " + answer] * 2) as api:
                assert "does not answer as gossipd" in failure(invoke(api, command))[1]


def test_an_unreadable_standard_input_gets_one_line(node):
    with open(os.devnull, "wb") as write_only:  # as nohup leaves it
        command = [*GOSSIPD, "put", "k", "--api", node.api]
        result = subprocess.run(command, stdin=write_only, capture_output=True, env=environment())
    [line] = result.stderr.splitlines()
    assert result.returncode == 2 and b"cannot read standard input" in line


@pytest.mark.parametrize("stream", [1, 2])
def test_closed_output_stops_no_command(node, stream):
    command = ["sh", "-c", f'"$@" {stream}>&-', "sh", *GOSSIPD, "export", "--api", node.api]
    result = subprocess.run(command, capture_output=True, env=environment())
    assert (result.returncode, result.stderr) == (0, b"")


def test_a_busy_node_is_asked_again(monkeypatch):
    monkeypatch.setattr(calls, "RETRY_S", 0)
    busy = b'HTTP/1.0 429 Busy\r\n\r\n{"error": "busy"}'
    with answering(busy, busy, b"HTTP/1.0 200 OK\r\n\r\nvalue") as api:
        assert invoke(api, "get", "k").stdout == "value"


def test_the_token_comes_from_a_file_and_a_health_check_needs_none(daemons, tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    node = daemons.start("--api-token-file", tmp_path / "token")
    status, line = failure(invoke(node.api, "put", "k", input=bytes(MAX_DATA_BYTES)))
    assert status == 1 and "--api-token-file" in line
    assert invoke(node.api, "ls", "--api-token-file", str(tmp_path / "token")).exit_code == 0
    (tmp_path / "c.toml").write_text(f'api = "{node.api}"\napi_token_file = "token"')
    assert invoke(None, "ls", "--config", str(tmp_path / "c.toml")).exit_code == 0
    assert invoke(node.api.replace("127.0.0.1", "0.0.0.0"), "status", "--ready").exit_code == 0


def test_tls_is_used_and_checked(daemons, tmp_path):
    made, other = certificates.make(tmp_path), certificates.make(tmp_path, "other")
    api = daemons.start(*made.flags).api.removeprefix("https://")
    for address in api, f"https://{api}":
        assert invoke(address, "put", "k", "v", "--api-ca-file", str(made.ca)).exit_code == 0
    assert '"k"' in invoke(api, "export", "--api-ca-file", str(made.ca)).stdout
    for flags in [], ["--api-ca-file", str(other.ca)]:
        status, line = failure(invoke(f"https://{api}", "ls", *flags))
        assert status == 1 and "not trusted" in line and "--api-ca-file" in line
    assert "https://" in failure(invoke(api, "ls"))[1]
    (tmp_path / "node.toml").write_text(f'api = "{api}"\napi_tls_cert = "{made.cert.name}"')
    assert invoke(None, "get", "k", "--config", str(tmp_path / "node.toml")).stdout == "v"


def test_a_node_that_is_not_ready_fails_the_health_check(daemons):
    node = daemons.start("--join", f"127.0.0.1:{free_port()}")
    status, line = failure(invoke(node.api, "status", "--ready"))
    assert status == 1 and "not joined" in line


def test_watch_follows_another_nodes_updates_until_ctrl_c(cluster):
    with running(cluster[1], "watch", "--topic", "news") as watcher:
        for text in ("one", "two\x1b"):
            invoke(cluster[0].api, "publish", "other")
            invoke(cluster[0].api, "publish", "--topic", "news", text)
            line = watcher.stdout.readline()
            assert json.loads(line)["data"] == text and b"\x1b" not in line
        watcher.send_signal(signal.SIGINT)
        assert (watcher.wait(), watcher.stderr.read()) == (0, b"")


def test_watch_shows_a_topic_prefix_and_an_expiry(node):
    for topic in "logs", "log/a", "other":
        invoke(node.api, "publish", "--topic", topic, "")
    assert invoke(node.api, "put", "lease", "held", "--ttl", "200ms").exit_code == 0
    with running(node, "watch", "--topic-prefix", "log/", "--prefix", "lease") as watcher:
        published, put, expiry = (json.loads(watcher.stdout.readline()) for _ in range(3))
    assert (published["topic"], put["data"], put.get("expired", False)) == ("log/a", "held", False)
    assert (expiry["key"], expiry["deleted"], expiry["expired"]) == ("lease", True, True)


def test_tags_are_changed_shown_as_text_and_followed(daemons):
    web = daemons.start("--name", "web", "--tag", "role=web")
    plain = daemons.start("--name", "plain", "--join", web.address)
    wait_until(lambda: len(plain.call("GET", "/v1/members").json()) == 2)
    with running(plain, "members", "--watch", "--tag", "role=web") as watcher:
        assert json.loads(watcher.stdout.readline())["name"] == "web"
        shown = invoke(web.api, "tags", "\x1b[2J=a=b\n\x9b").stdout
        assert shown.splitlines() == [r"\x1b[2J=a=b\n\x9b", "role=web"]
        both = {"\x1b[2J": "a=b\n\x9b", "role": "web"}
        line = watcher.stdout.readline()
        assert line.isascii() and b"\x1b" not in line and json.loads(line)["tags"] == both
        assert json.loads(invoke(web.api, "tags", "--json").stdout) == both
        for command in "members", "status":
            shown = invoke(web.api, command).stdout
            assert r"\x1b[2J" in shown and shown.replace("\n", "").isprintable()
        header, row = invoke(plain.api, "members", "--tag", "role=web").stdout.splitlines()
        assert header.endswith("TAGS") and row.startswith("web ") and row.endswith(",role=web")
        neither = invoke(plain.api, "members", "--json", "--tag", "role=web", "--tag", "role=db")
        assert neither.stdout == "[]\n"
        assert invoke(web.api, "tags", "--delete", "role", "--delete", "\x1b[2J").stdout == ""
        assert json.loads(watcher.stdout.readline())["tags"] == {}  # it leaves the selection
        assert "TAGS" not in invoke(plain.api, "members").stdout
        plain.stop()
        assert watcher.wait() == 1 and b"has gone" in watcher.stderr.read()


def test_new_flags_say_that_a_released_node_is_too_old(daemons, tmp_path):
    old = daemons.start(env=release.export(tmp_path, release.FIRST))
    for command in "put k v --ttl 1s", "tags", "members --watch", "watch --topic-prefix a":
        assert "too old" in failure(invoke(old.api, *command.split()))[1]
    assert invoke(old.api, "members", "--json", "--tag", "a=b").stdout == "[]\n"


def test_watch_resumes_a_stream_that_was_cut():
    head = b"HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
    cut = head + b"id: c1\ndata: 1\n\nid: c2\ndata: 2"
    rest = head + b'id: c2\ndata: 22\n\nevent: error\ndata: {"error": "passed"}\n\n'
    paths = []
    with answering(cut, rest, paths=paths) as api:
        result = invoke(api, "watch")
    assert paths == ["/v1/watch", "/v1/watch?after=c1"]
    assert (result.exit_code, result.stdout, result.stderr) == (1, "1\n22\n", "Error: passed\n")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_watch_says_where_to_go_on_when_its_node_goes(daemons, how):
    node = daemons.start()
    invoke(node.api, "put", "k", "v")
    with running(node, "watch") as watcher:
        cursor = json.loads(watcher.stdout.readline())["cursor"]
        node.stop(how)
        assert watcher.wait() == 1
        assert watcher.stderr.read().decode().endswith(f"--after {cursor}\n")


@pytest.mark.parametrize("command", [["watch"], ["get", "piped"], ["status"]])
def test_a_closed_pipe_ends_a_command_quietly(node, command):
    invoke(node.api, "put", "piped", "value")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing) as pipe, running(node, *command, stdout=pipe) as process:
        assert process.stderr.read() == b""
        assert process.wait() == 1


def test_a_full_disk_gets_one_line(node):
    need(os.path.exists("/dev/full"), "needs /dev/full")
    with open("/dev/full", "w") as full, running(node, "status", stdout=full) as process:
        [line] = process.stderr.read().splitlines()
        assert process.wait() == 1 and b"No space left" in line
