"""Runs the commands of one version of gossipd: this one, or the release that it must not trail."""

import compileall
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

from gossipd.errors import GossipError
from gossipd.lab.bench import usage

RELEASE = "7cc5915"
CLONE = Path(__file__).resolve().parent.parent
GOSSIPD = [sys.executable, "-P", "-m", "gossipd"]  # -P: only PYTHONPATH says which version
START_S = 60
DAEMON_S = 3


@dataclass(frozen=True)
class Version:
    name: str
    root: Path  # the directory that holds its package

    def bench(self, options: Sequence[str]) -> tuple[dict[str, Any], bool]:
        """Its own result, and whether it found every delivery right."""
        done = self._run("bench", "--json", *options)
        if not done.stdout:
            raise GossipError(f"the bench of {self.name} failed: {done.stderr.strip()}")
        return json.loads(done.stdout), done.returncode == 0

    def daemon_mib(self) -> float | None:
        """`gossipd node` itself, with the HTTP API and the logging that bench's nodes lack."""
        with subprocess.Popen(
            [*GOSSIPD, "node"], env=self.environment(), stderr=subprocess.DEVNULL
        ) as daemon:
            try:
                deadline = time.monotonic() + START_S
                while self._run("status").returncode:
                    if daemon.poll() is not None or time.monotonic() > deadline:
                        raise GossipError(f"`gossipd node` of {self.name} did not start")
                time.sleep(DAEMON_S)
                return usage.peak_mib(daemon.pid)
            finally:
                daemon.kill()

    def _run(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [*GOSSIPD, *arguments]
        return subprocess.run(command, env=self.environment(), capture_output=True, text=True)

    def environment(self) -> dict[str, str]:
        plain = {name: text for name, text in os.environ.items() if not name.startswith("GOSSIPD_")}
        return {**plain, "PYTHONPATH": str(self.root)}


def current() -> Version:
    return _compiled(Version("gossipd", CLONE))


def export(directory: Path, commit: str = RELEASE) -> Version:
    try:
        archive = subprocess.check_output(
            ["git", "-C", str(CLONE), "archive", commit, "gossipd"], stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        raise GossipError(
            f"git could not export commit {commit}, the release to compare with; run this in a "
            "full clone (`git fetch --unshallow`), or name only groups that do not need it"
        ) from None
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        files.extractall(directory)
    return _compiled(Version("release", directory))


def _compiled(version: Version) -> Version:
    """A process that has to compile its modules peaks at more memory."""
    compileall.compile_dir(version.root / "gossipd", quiet=2)
    return version
