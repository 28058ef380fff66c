"""Receives the signals that are passed on, and tells whether a terminal sent them."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

STOPPING = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT}
BACKGROUND_IO = {signal.SIGTTIN, signal.SIGTTOU}
# A terminal sends these to every process of a job.
TO_WHOLE_JOB = {signal.SIGINT, signal.SIGQUIT, signal.SIGWINCH, *BACKGROUND_IO}
PASSED_ON = {*STOPPING, *TO_WHOLE_JOB, signal.SIGUSR1, signal.SIGUSR2}
SI_KERNEL = 0x80  # from Linux's siginfo.h

Receiver = Callable[[int, bool], object]
"""Takes a signal's number, and whether a terminal sent it to the whole job. Any thread calls it."""


def listen(receive: Receiver) -> None:
    """Call it before any thread starts, so that all of them inherit the blocked signals."""
    if sys.platform == "linux":
        signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)

        def wait() -> None:
            while True:
                sent = signal.sigwaitinfo(PASSED_ON)  # unlike a handler, it learns the sender
                receive(sent.si_signo, sent.si_code == SI_KERNEL and sent.si_signo in TO_WHOLE_JOB)

        threading.Thread(target=wait, name="gossipd-signals", daemon=True).start()
    else:

        def guess(number: int, _frame: object) -> None:
            is_from_keys = number in TO_WHOLE_JOB - BACKGROUND_IO
            receive(number, is_from_keys and foreground_job() == os.getpgrp())

        for number in PASSED_ON:
            signal.signal(number, guess)


def foreground_job() -> int | None:
    """The process group in the foreground of this process's terminal. None if it has none."""
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno())
    return None
