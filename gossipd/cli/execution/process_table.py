"""Asks the system which processes are in a process group, and how they take signals."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gossipd.common.logs import log

SHELLS = {"sh", "ash", "bash", "dash", "ksh", "mksh", "zsh"}
PS_S = 5.0


class Process(NamedTuple):
    pid: int
    started: str
    parent: int
    program: str
    caught: int = 0  # a bit for each signal that it has a handler for; only Linux tells

    @property
    def identity(self) -> tuple[int, str]:
        """The system may give a pid to another process later."""
        return self.pid, self.started

    @property
    def is_shell(self) -> bool:
        return os.path.basename(self.program) in SHELLS

    def handles(self, number: int) -> bool:
        if number == signal.SIGINT and self.is_shell:  # it catches INT even without a trap
            number = signal.SIGTERM
        return bool(self.caught >> (number - 1) & 1)


def in_group(group: int) -> list[Process]:
    """Without those that have ended, which may stay listed for good if nothing reaps them."""
    try:
        return _from_proc(group) if sys.platform == "linux" else _from_ps(group)
    except (OSError, subprocess.SubprocessError) as error:
        log("warning", "cannot list the command's processes", error=str(error))
        return []


def _from_proc(group: int) -> list[Process]:
    found = []
    for directory in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has just ended
            if os.getpgid(pid := int(directory.name)) != group:
                continue
            stat = (directory / "stat").read_bytes().rpartition(b")")[2].decode().split()
            state, parent, started, caught = stat[0], int(stat[1]), stat[19], int(stat[31])
            program = os.fsdecode((directory / "cmdline").read_bytes().partition(b"\0")[0])
            if state not in "ZX":
                found.append(Process(pid, started, parent, program, caught))
    return found


def _from_ps(group: int) -> list[Process]:
    columns = [f"-o{name}=" for name in ("pgid", "state", "pid", "ppid", "lstart", "comm")]
    listing = subprocess.check_output(
        ["/bin/ps", "-A", *columns], env={"LC_ALL": "C"}, start_new_session=True, timeout=PS_S
    )
    rows = (os.fsdecode(line).split(None, 9) for line in listing.splitlines())
    return [
        Process(int(pid), " ".join(started), int(parent), program)
        for its_group, state, pid, parent, *started, program in rows
        if int(its_group) == group and not state.startswith("Z")
    ]
