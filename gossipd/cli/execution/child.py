"""The command's process. It starts as if a shell had started it, and never outlives the node."""

import asyncio
import ctypes
import os
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple, Self

from gossipd.cli.execution import signals
from gossipd.errors import GossipError

GRACE_S = 10.0  # from SIGTERM to SIGKILL, when the node has failed
PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


class Inheritance(NamedTuple):
    """What the daemon was started with, and changes for itself alone."""

    open_files: tuple[int, int]
    ignores_hangup: bool  # as under nohup

    @classmethod
    def now(cls) -> Self:
        ignores_hangup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        return cls(resource.getrlimit(resource.RLIMIT_NOFILE), ignores_hangup)


class Child:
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
        self.ended = asyncio.get_running_loop().run_in_executor(None, self._process.wait)

    @property
    def status(self) -> int:
        """As a shell gives it."""
        code = self.ended.result()
        return 128 - code if code < 0 else code

    def pass_on(self, number: int, sent_to_whole_job: bool) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if not (sent_to_whole_job and os.getpgid(self.pid) == os.getpgrp()):
                self._process.send_signal(number)

    async def end(self) -> None:
        """Also ends what the command has left behind in its own group, as `sh -c` may."""
        self._signal_all(signal.SIGTERM)
        await asyncio.wait([self.ended], timeout=GRACE_S)
        if not self.ended.done():
            self._signal_all(signal.SIGKILL)
            await self.ended

    def _signal_all(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if self._has_own_group:
                os.killpg(self.pid, number)
            else:
                self._process.send_signal(number)
