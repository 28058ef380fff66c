"""Runs `bench` and `demo` as a user does. They change their process's network namespace."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.support import need

GOSSIPD = [sys.executable, "-m", "gossipd"]


def gossipd(*arguments, under=(), **environment):
    command = [*under, *GOSSIPD, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def bench(options, *more, **how):
    """One result for each protocol."""
    done = gossipd("bench", "--json", *options.split(), *more, **how)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def need_namespaces():
    works = shutil.which("unshare") and not subprocess.run(["unshare", "-rn", "true"]).returncode
    need(works, "needs network namespaces")


def need_nftables():
    need_namespaces()
    need(shutil.which("nft") or Path("/usr/sbin/nft").exists(), "needs nftables")


def descendants(pid):
    children = []
    with suppress(OSError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [each for child in map(int, children) for each in (child, *descendants(child))]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
