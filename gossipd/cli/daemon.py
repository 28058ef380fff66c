"""Runs a node as the whole process, which owns its loop, its log and its signals."""

import asyncio
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from gossipd.api.access import DEFAULT_API
from gossipd.cli.logs import log_to_stderr
from gossipd.config import Given, unknown_variables
from gossipd.errors import ConfigError
from gossipd.logs import LEVELS, log
from gossipd.node import Daemon, DedicatedCoordinator, Node
from gossipd.problems import Problem
from gossipd.runtime.event_loop import new_loop
from gossipd.wire.addresses import DEFAULT_PORT

DEFAULTS = {"bind": f"127.0.0.1:{DEFAULT_PORT}", "api": DEFAULT_API}
OPEN_FILES = 8192
VERDICT_POLL_S = 0.5
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(given: Mapping[str, Given], dedicated: bool, earlier_signals: Sequence[int]) -> None:
    options: Any = {**DEFAULTS, **given}
    level = options.pop("log_level", Given("info", "")).value.lower()
    if level not in LEVELS:
        raise ConfigError(f"{given['log_level'].source}: choose from {', '.join(LEVELS)}")
    log_to_stderr(LEVELS[level])
    if dedicated and "sqlite" in given:
        raise ConfigError(f"{given['sqlite'].source}: a coordinator holds no data; use a node")
    slips = list(_unknown_variables())
    try:
        node = (DedicatedCoordinator if dedicated else Daemon)(**options)
    except ConfigError as error:
        raise ConfigError("; ".join([str(error), *(each.message for each in slips)])) from None
    node._runtime.report_problems_of(lambda: slips)
    node._runtime.problems()  # logged now, since a slip may be why the start fails
    _raise_open_file_limit()
    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(_run_until_signalled(node, earlier_signals))


def _unknown_variables() -> Iterator[Problem]:
    for name, meant in unknown_variables():
        cure = f"did you mean {meant}?" if meant else "unset it, or see `gossipd node --help`"
        yield Problem("unknown_variable", f"ignoring the unknown variable {name}; {cure}", name)


async def _run_until_signalled(node: Node, earlier_signals: Sequence[int]) -> None:
    loop = asyncio.get_running_loop()
    living = asyncio.create_task(_live(node))

    def stop() -> None:
        if not living.cancelling():  # a stop hands writes over, so a second signal lets it be
            living.cancel()

    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
    if earlier_signals:
        stop()
    await asyncio.wait([living])
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if not living.cancelled():
        living.result()


async def _live(node: Node) -> None:
    async with node:
        log("info", "started", name=node.name, address=node.address, api=node.api_address)
        if node._runtime.tables:
            while not await node.wait_ready(0):  # it raises if the file's rows are refused
                await asyncio.sleep(VERDICT_POLL_S)
        await asyncio.Event().wait()


def _raise_open_file_limit() -> None:
    """The usual soft limit of 1,024 leaves few for the API's clients."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
