"""Disks that hang or fill up, for one process alone. `stall.c` is preloaded to make one hang."""

import re
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from gossipd.runtime.key_file import new_key
from tests.support import need, wait_until


class Disk:
    def __init__(self, library, flag):
        self._flag = flag
        self.env = {"LD_PRELOAD": library, "STALL_FLAG": flag}

    def stall(self, call, path):
        self._flag.write_text(f"{call} {path}")

    def recover(self):
        self._flag.unlink()


@pytest.fixture
def disks(tmp_path):
    need(sys.platform == "linux" and shutil.which("cc"), "needs Linux and a C compiler")
    library, source = tmp_path / "stall.so", Path(__file__).with_name("stall.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return [Disk(library, tmp_path / f"stall-{index}") for index in range(2)]


def problems(node):
    return {each["code"]: each["message"] for each in node.status()["problems"]}


def is_ready(node):
    return node.call("GET", "/readyz").status == 200


def test_a_node_whose_syncs_hang_answers_gives_up_writes_and_recovers_or_stops(
    daemons, disks, tmp_path
):
    """Two nodes stall at once, to share the wait: one gets its disk back, and one is stopped."""
    healthy = daemons.start()
    node, doomed = stalled = [
        daemons.start("--data", tmp_path / name, "--join", healthy.address, env=disk.env)
        for name, disk in zip(("mended", "doomed"), disks, strict=True)
    ]
    wait_until(lambda: all(map(is_ready, stalled)))
    assert node.call("PUT", "/v1/kv/before?wait=3", b"1").status == 204
    for disk in disks:
        disk.stall("sync", tmp_path)

    with ThreadPoolExecutor() as pool:
        writes = [pool.submit(each.call, "PUT", "/v1/kv/during", b"2") for each in stalled]
        wait_until(lambda: not any(map(is_ready, stalled)))
        assert f"disk under {tmp_path / 'mended'}" in node.call("GET", "/readyz").json()["error"]
        stopping = pool.submit(doomed.stop)

        assert node.call("GET", "/v1/kv/before").body == b"1"
        assert node.call("GET", "/v1/kv/during").status == 404
        assert node.call("GET", "/v1/kv").json()["keys"] == ["before"]
        assert b"before" in node.call("GET", "/v1/export").body
        assert (node.status()["keys"], node.status()["ready"]) == (1, False)
        assert len(node.call("GET", "/v1/members").json()) == 3
        assert b'gossipd_problems{code="disk_stalled"' in node.call("GET", "/metrics").body
        for viewer in node, healthy:
            page = viewer.call("GET", "/v1/dashboard/cluster").json()
            assert any(node.name in each["members"] for each in page["problems"])
            assert [each["key"] for each in page["keys"]] == ["before"]
        assert re.match(rb"problems +1\nproblems.disk_stalled +the disk", node.run("status").stdout)
        assert node.run("backup", tmp_path / "rescued.db").returncode == 0
        assert healthy.call("PUT", "/v1/kv/elsewhere", b"3").status == 204

        in_doubt, refused = writes[0].result(), node.call("PUT", "/v1/kv/refused", b"4")
        assert in_doubt.status == refused.status == 503
        assert "disk" in in_doubt.json()["error"] and "may still be" in in_doubt.json()["error"]
        assert "was not made" in refused.json()["error"]
        assert stopping.result() == 0
        assert "stopping although the disk" in doomed.log_path.read_text()

    disks[0].recover()
    wait_until(lambda: is_ready(node) and not problems(node))
    assert node.call("PUT", "/v1/kv/after?wait=2", b"5").status == 204
    expected = ["after", "before", "during", "elsewhere"]
    for each in node, healthy:
        wait_until(lambda each=each: each.call("GET", "/v1/kv").json()["keys"] == expected)


def test_a_table_file_and_a_key_file_that_hang_stall_nothing_else(daemons, disks, tmp_path):
    disk, volume = disks[0], tmp_path / "volume"
    volume.mkdir()
    (volume / "key").write_text(new_key())
    with closing(sqlite3.connect(volume / "app.db", isolation_level=None)) as app:
        app.execute("CREATE TABLE notes (id TEXT PRIMARY KEY NOT NULL)")
        flags = ["--sqlite", volume / "app.db", "--table", "notes", "--key-file", volume / "key"]
        node = daemons.start("--data", tmp_path / "data", *flags, env=disk.env)
        wait_until(lambda: is_ready(node))
        disk.stall("read", volume)
        app.execute("INSERT INTO notes VALUES ('new')")

    wait_until(lambda: not is_ready(node))
    found = problems(node)
    assert str(volume / "app.db") in found["disk_stalled"]
    assert f"{volume / 'key'} does not answer" in found["key_file_unusable"]
    assert node.status()["tables"]["notes"]["problem"]
    assert node.call("PUT", "/v1/kv/key", b"value").status == 204
    assert node.stop() == 0


@pytest.mark.namespaces
def test_a_full_disk_refuses_backups_and_ends_readiness_until_there_is_room(daemons, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", disk], check=True)
    node, roomy = daemons.start("--data", disk / "data"), daemons.start()
    node.call("PUT", "/v1/kv/before", b"1")
    with pytest.raises(OSError, match="No space"):
        (disk / "ballast").write_bytes(bytes(48 << 20))
    files = set(tmp_path.rglob("*"))

    assert b"No space left" in roomy.run("backup", disk / "backup.db").stderr
    assert b"MiB free" in node.run("backup", tmp_path / "backup.db").stderr
    assert set(tmp_path.rglob("*")) == files

    assert node.call("PUT", "/v1/kv/refused", bytes(1 << 20)).status == 503
    answer = node.call("GET", "/readyz")
    assert answer.status == 503
    assert str(disk) in answer.json()["error"] and "disk is full" in answer.json()["error"]
    assert node.call("GET", "/v1/kv/before").body == b"1"

    (disk / "ballast").unlink()
    wait_until(lambda: is_ready(node) and not problems(node))  # though nobody writes
    assert [line["code"] for line in node.events("problem ended")] == ["store_failing"]
    assert node.run("backup", disk / "backup.db").returncode == 0
