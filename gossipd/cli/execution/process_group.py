"""Runs a command as a shell would, and signals, awaits and stops all the processes that it starts.

It knows nothing of nodes.
"""

import asyncio
import ctypes
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple, Self

from gossipd.cli.execution import process_table, signals
from gossipd.cli.execution.process_table import Process
from gossipd.common.logs import log
from gossipd.errors import GossipError

POLL_S = 0.05
REMIND_S = 10.0
PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


class Inheritance(NamedTuple):
    """What the daemon was started with, and changes for itself alone."""

    open_files: tuple[int, int]
    ignores_hangup: bool  # as under nohup

    @classmethod
    def now(cls) -> Self:
        ignores_hangup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        return cls(resource.getrlimit(resource.RLIMIT_NOFILE), ignores_hangup)


class ProcessGroup:
    def __init__(self, words: list[str], variables: dict[str, str], inherit: Inheritance) -> None:
        """Call it on the main thread: Linux kills the child when the calling thread ends."""
        # To use a terminal, the child must stay in the node's job. Without one, a group of its own
        # keeps a signal to the node's group from arriving twice.
        self._has_own_group = signals.foreground_job() is None
        parent = os.getpid()
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def prepare() -> None:
            if prctl:
                prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
            if os.getppid() != parent:
                os._exit(1)
            resource.setrlimit(resource.RLIMIT_NOFILE, inherit.open_files)
            for number in signals.PASSED_ON:
                is_ignored = number == signal.SIGHUP and inherit.ignores_hangup
                signal.signal(number, signal.SIG_IGN if is_ignored else signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, signals.PASSED_ON)

        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # were it ignored, the status would be lost
        group = 0 if self._has_own_group else None
        try:
            self._process = subprocess.Popen(
                words, env=variables, process_group=group, preexec_fn=prepare
            )
        except OSError as error:
            raise GossipError(
                f"cannot run {words[0]!r} ({error.strerror}); check that it runs from a shell"
            ) from None
        self.pid = self._process.pid
        self._ended = asyncio.get_running_loop().run_in_executor(None, self._process.wait)
        self._seen: set[tuple[int, str]] = set()  # the members at the last look
        self._draining: set[tuple[int, str]] = set()  # those that TERM was passed on to

    @property
    def status(self) -> int:
        """The command's, as a shell gives it."""
        code = self._ended.result()
        return 128 - code if code < 0 else code

    async def wait(self, timeout_s: float) -> bool:
        """Whether the command has ended, and with it whatever was sent TERM in its place."""
        if not self._ended.done():
            if not self._has_own_group:
                self.members()  # while their parents still show whose they are
            await asyncio.wait([self._ended], timeout=timeout_s)
        elif self._is_draining():
            await asyncio.sleep(min(POLL_S, timeout_s))
        return self._ended.done() and not self._is_draining()

    def pass_on(self, number: int, sent_to_whole_job: bool = False) -> None:
        """To the command, and not to its workers, which most signals would end."""
        members = self.members()
        if sent_to_whole_job and not self._has_own_group:
            return
        command = [each for each in members if each.pid == self.pid]
        if not command:
            with suppress(PermissionError):
                self._process.send_signal(number)  # if it still runs, it has left the group
        pids = {each.pid for each in members}
        orphans = [each for each in members if each.parent not in pids]
        for first in command or orphans:
            for each in _recipients(first, members, number):
                _send(each.pid, number)
                if number == signal.SIGTERM:
                    self._draining.add(each.identity)

    async def stop(self, grace_s: float) -> None:
        """Sends TERM to all that still run, and KILL after `grace_s`. Returns when none is left."""
        self._signal_all(signal.SIGTERM)
        kill_at, remind_at = time.monotonic() + grace_s, time.monotonic() + REMIND_S
        while (members := self.members()) or not self._ended.done():
            if time.monotonic() >= kill_at:
                self._signal_all(signal.SIGKILL)
            if time.monotonic() >= remind_at:
                pids = [each.pid for each in members]
                log("warning", "waiting for the command's processes to end", pids=pids)
                remind_at += REMIND_S
            await asyncio.sleep(POLL_S)

    def members(self) -> list[Process]:
        """The command and what it has started, except what has moved to another group."""
        if self._has_own_group:
            return process_table.in_group(self.pid)
        job = process_table.in_group(os.getpgrp())  # the node is in it too, and maybe others
        members = [each for each in job if each.identity in self._seen or self._is_command(each)]
        for member in members:  # it grows meanwhile
            members += [each for each in job if each.parent == member.pid and each not in members]
        self._seen = {each.identity for each in members}
        return members

    def _is_command(self, process: Process) -> bool:
        return process.pid == self.pid and not self._ended.done()

    def _is_draining(self) -> bool:
        return any(each.identity in self._draining for each in self.members())

    def _signal_all(self, number: int) -> None:
        members = self.members()
        if not self._has_own_group:
            for each in members:
                _send(each.pid, number)
        elif members:
            _send(-self.pid, number)
        if self.pid not in (each.pid for each in members):
            with suppress(PermissionError):
                self._process.send_signal(number)


def _recipients(process: Process, members: list[Process], number: int) -> list[Process]:
    """A shell passes no signal on unless it has a trap for it, so its commands get it directly."""
    children = [each for each in members if each.parent == process.pid]
    if not (process.is_shell and children) or process.handles(number):
        return [process]
    below = [each for child in children for each in _recipients(child, members, number)]
    if number in (signal.SIGTERM, signal.SIGINT):
        return [process, *below]  # or the shell would go on to its next command
    return [each for each in below if each.handles(number)] or below  # spares `tee` in a pipeline


def _send(pid: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)
