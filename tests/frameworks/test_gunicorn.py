"""examples/gunicorn under real gunicorn, with four workers that are recycled all the while."""

import os
import re
import shlex
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.processes import ANY_PORTS, GOSSIPD, PATIENCE_S, call, environment
from tests.support import wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "gunicorn"
GUNICORN = [sys.executable, "-m", "gunicorn", "--bind", "127.0.0.1:0", "--no-control-socket"]
GUNICORN += ["--workers", "4", "--max-requests", "150", "--max-requests-jitter", "50"]
READS = int(os.environ.get("GUNICORN_READS", 2000))  # set it for a longer run
LINKS = {f"link-{index}": f"https://example.org/{index}" for index in range(200)}


@pytest.fixture
def seed(daemons):
    seed = daemons.start()
    for name, target in LINKS.items():
        seed.call("PUT", f"/v1/kv/links/{name}", target.encode())
    return seed


@contextmanager
def serving(command, variables, log_path):
    """Gives the web server's address. At the end, it must stop cleanly on SIGTERM."""

    def address():
        assert process.poll() is None, log_path.read_text()
        return re.findall(r"Listening at: http://(\S+)", log_path.read_text())

    with log_path.open("w") as log:
        process = subprocess.Popen(
            command, cwd=EXAMPLE, env=environment(variables), stderr=log, start_new_session=True
        )
    try:
        yield wait_until(address, PATIENCE_S)[0]
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(log_path.read_text())


def check_links(web, log_path):
    def read(index):
        name = f"link-{index % len(LINKS)}"
        answer = call(web, "GET", f"/{name}")
        return answer.status, answer.headers["Location"] == LINKS[name]

    with ThreadPoolExecutor(4) as pool:
        assert Counter(pool.map(read, range(READS))) == {(302, True): READS}
    assert log_path.read_text().count("Booting worker") >= READS / 200
    assert call(web, "GET", "/new").status == 404
    assert call(web, "PUT", "/new", b"https://example.org/new").status == 204
    assert {call(web, "GET", "/new").status for _ in range(20)} == {302}


@pytest.mark.parametrize("flags", [[], ["--preload"]], ids=["plain", "preload"])
def test_workers_with_a_client_miss_no_key(seed, tmp_path, flags):
    gunicorn = shlex.join([*GUNICORN, *flags, "with_client:app"])
    command = [*GOSSIPD, "node", "--join", seed.address, "--exec", gunicorn]
    with serving(command, ANY_PORTS, tmp_path / "log") as web:
        check_links(web, tmp_path / "log")
        assert seed.status()["members"] == {"alive": 2, "suspect": 0, "dead": 0, "left": 0}


def test_workers_with_a_node_miss_no_key_and_leave_when_they_exit(seed, tmp_path):
    command = [*GUNICORN, "with_node:app"]
    with serving(command, {"GOSSIPD_JOIN": seed.address}, tmp_path / "log") as web:
        check_links(web, tmp_path / "log")
    wait_until(lambda: seed.status()["members"]["alive"] == 1)
    members = seed.status()["members"]
    assert members["left"] >= READS / 200 - 4 and members["dead"] == members["suspect"] == 0
