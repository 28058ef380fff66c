"""Starts the command when the node is ready, and stops the node after all its processes."""

import asyncio
import os
import signal
import time
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, suppress
from math import inf
from pathlib import Path

from gossipd.cli.execution import signals
from gossipd.cli.execution.command import checked_words
from gossipd.cli.execution.process_group import Inheritance, ProcessGroup
from gossipd.cli.execution.variables import environment
from gossipd.common.logs import log
from gossipd.common.watchdog import Watchdog
from gossipd.node import Node
from gossipd.settings.sources import Given

LOOK_S = 1.0
REMIND_S = 30.0
GRACE_S = 10.0  # from TERM to KILL, unless the user sent the TERM


class Supervisor:
    _watchdog: Watchdog  # the node's, once the command runs

    def __init__(self, command: Given, ca_file: Path | None) -> None:
        self._words = checked_words(command)
        self._ca_file = ca_file
        self._inheritance = Inheritance.now()
        self._group: ProcessGroup | None = None
        self._grace_s = GRACE_S
        self._stopped_by = 0  # the signal that came before the command could start

    async def run(
        self, running: AbstractAsyncContextManager[Node], earlier_signals: Sequence[int]
    ) -> int:
        """Returns the exit status: the command's, or that of the signal that forestalled it."""
        loop = asyncio.get_running_loop()
        self._living = asyncio.create_task(self._live(running))

        def receive(number: int, sent_to_whole_job: bool) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._on_signal, number, sent_to_whole_job)

        signals.listen(receive)
        for number in earlier_signals:
            self._on_signal(number, False)
        await asyncio.wait([self._living])
        return 128 + self._stopped_by if self._living.cancelled() else self._living.result()

    def _on_signal(self, number: int, sent_to_whole_job: bool) -> None:
        if sent_to_whole_job and number in signals.BACKGROUND_IO:
            os.kill(os.getpid(), signal.SIGSTOP)  # with the command, so that `fg` resumes both
        elif self._group:
            if number == signal.SIGTERM:
                self._grace_s = inf  # whoever sent it decides how long a server may drain
            with self._watchdog.guarding("the passing of signals to the command"):
                self._group.pass_on(number, sent_to_whole_job)
        elif number == signal.SIGHUP and self._inheritance.ignores_hangup:
            return
        elif number in signals.STOPPING and not self._stopped_by:
            log("info", "stopping without running the command", signal=int(number))
            self._stopped_by = number
            self._living.cancel()

    async def _live(self, running: AbstractAsyncContextManager[Node]) -> int:
        async with running as node:
            await _wait_until_ready(node)
            variables = environment(node._runtime.settings, node.api_address, self._ca_file)
            self._watchdog = node._runtime.watchdog
            group = self._group = ProcessGroup(self._words, variables, self._inheritance)
            # The arguments stay out of the log, since they may hold secrets.
            log("info", "command started", program=self._words[0], pid=group.pid)
            try:
                while not await group.wait(LOOK_S):
                    await node.wait_ready(0)  # it raises if the node has failed
            except BaseException:
                self._grace_s = GRACE_S
                raise
            finally:
                await group.stop(self._grace_s)
                log("info", "command ended", status=group.status)
            return group.status


async def _wait_until_ready(node: Node) -> None:
    told, told_at = "", 0.0
    while not await node.wait_ready(LOOK_S):
        reason = node._runtime.why_not_ready or told
        if reason != told or time.monotonic() > told_at + REMIND_S:
            problems = [problem.message for problem in node._runtime.problems()]
            log("warning", "the command waits for the node", reason=reason, problems=problems)
            told, told_at = reason, time.monotonic()
