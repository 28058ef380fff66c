"""`gossipd backup`, and the restore that the manual gives."""

import resource
import shutil
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from gossipd.common.limits import MIB
from gossipd.runtime.key_file import new_key
from tests.processes import run
from tests.support import wait_until


def keys(node):
    return node.call("GET", "/v1/kv?prefix=n&limit=10000").json()["keys"]


def names(directory):
    return sorted(path.name for path in directory.iterdir())


@pytest.mark.parametrize("durable", [True, False])
def test_a_backup_taken_under_writes_restores_one_moment(daemons, tmp_path, durable):
    (tmp_path / "token").write_text(token := new_key())
    data = ["--data", tmp_path / "data"] if durable else []
    node = daemons.start(*data, "--api-token-file", tmp_path / "token", token=token)
    node.call("PUT", "/v1/kv/large", large := bytes(range(256)) * 20_000)
    (restored := tmp_path / "restored").mkdir()
    assert b"token" in node.run("backup", restored / "gossipd.db").stderr
    done = threading.Event()

    def keep_writing():
        for number in count():
            assert node.call("PUT", f"/v1/kv/n{number:05}", b"").status == 204
            if done.wait(0.002):
                return

    with ThreadPoolExecutor() as pool:
        writer = pool.submit(keep_writing)
        before = wait_until(lambda: keys(node))
        result = node.run("backup", restored / "gossipd.db", "--api-token-file", tmp_path / "token")
        done.set()
        writer.result()
    assert result.returncode == 0, result.stderr
    assert names(restored) == ["gossipd.db"]
    assert (restored / "gossipd.db").stat().st_mode & 0o077 == 0
    assert not list(tmp_path.glob("data/*copy*"))
    node.kill()

    again = daemons.start("--data", restored)
    found = keys(again)
    assert len(found) >= len(before) and found == [f"n{n:05}" for n in range(len(found))]
    assert again.status()["keys"] == len(found) + 1
    assert again.call("GET", "/v1/kv/large").body == large


def test_a_restored_node_fetches_what_is_newer_and_its_writes_spread(daemons, tmp_path):
    peer, node = daemons.cluster(2, durable=True)
    node.call("PUT", "/v1/kv/n-old?wait=2", b"")
    (tmp_path / "gossipd.db").write_bytes(node.run("backup", "-").stdout)
    node.call("PUT", "/v1/kv/n-newer?wait=2", b"")
    (tmp_path / "look").mkdir()
    shutil.copy(tmp_path / "gossipd.db", tmp_path / "look")
    apart = daemons.start("--data", tmp_path / "look", "--cluster", "look")
    node.kill()
    again = daemons.start("--name", node.name, "--data", tmp_path, "--join", peer.address)
    assert "n-old" in keys(again)
    again.call("PUT", "/v1/kv/n-newest", b"")
    wait_until(lambda: keys(peer) == keys(again) == ["n-newer", "n-newest", "n-old"])
    assert keys(apart) == ["n-old"]


def test_a_backup_that_cannot_be_made_changes_nothing(daemons, tmp_path):
    node = daemons.start("--data", tmp_path / "data")
    coordinator = daemons.launch(command="coordinator")
    node.call("PUT", "/v1/kv/large", bytes(2 * MIB))
    (out := tmp_path / "out").mkdir()
    (out / "old.db").write_text("precious")

    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))

    def refusal(result):
        assert result.returncode and result.stderr.count(b"\n") == 1, result.stderr
        assert names(out) == ["old.db"] and (out / "old.db").read_text() == "precious"
        return result.stderr.decode()

    assert "already exists" in refusal(node.run("backup", out / "old.db"))
    assert "No such file" in refusal(node.run("backup", out / "missing/new.db"))
    assert "disk with room" in refusal(node.run("backup", out / "new.db", preexec_fn=no_room))
    assert "holds no data" in refusal(coordinator.await_start().run("backup", out / "new.db"))
    wait_until(lambda: not list(tmp_path.glob("data/*copy*")))
    if hasattr(resource, "prlimit"):
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (MIB, MIB))
        assert "cannot copy its store" in refusal(node.run("backup", out / "new.db"))
        assert not list(tmp_path.glob("data/*copy*"))


def test_a_backup_that_is_cut_short_leaves_no_file(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        api = f"127.0.0.1:{server.getsockname()[1]}"
        command = pool.submit(run, "backup", tmp_path / "new.db", "--api", api)
        with server.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 8192\r\n\r\nSQLite format 3\0")
        assert b"stopped sending the backup" in command.result().stderr
    assert names(tmp_path) == []


async def test_a_start_removes_the_copy_that_a_killed_node_left(embedded):
    await embedded.stop(await embedded.start("a"))
    for name in "gossipd.db-copy-x1", "backup.db":
        (embedded.directory / "a" / name).touch()
    await embedded.stop(await embedded.start("a"))
    assert names(embedded.directory / "a") == ["backup.db", "gossipd.db", "lock"]
