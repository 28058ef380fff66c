"""Runs a node as the whole process, which owns its loop, its log and its signals."""

import asyncio
import signal
from collections.abc import Mapping, Sequence
from typing import Any

from gossipd.api.access import DEFAULT_API
from gossipd.cli.config import Given, unknown_variables
from gossipd.cli.logs import log_to_stderr
from gossipd.errors import ConfigError
from gossipd.node import DedicatedCoordinator, Node
from gossipd.runtime.logs import LEVELS, log
from gossipd.runtime.loops import new_loop
from gossipd.wire.addresses import DEFAULT_PORT

DEFAULTS = {"bind": f"127.0.0.1:{DEFAULT_PORT}", "api": DEFAULT_API, "log_level": "info"}
NO_API = "off"
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(given: Mapping[str, Given], dedicated: bool, earlier_signals: Sequence[int]) -> None:
    options: Any = DEFAULTS | {setting: each.value for setting, each in given.items()}
    level = options.pop("log_level").lower()
    if level not in LEVELS:
        raise ConfigError(f"{given['log_level'].source}: choose from {', '.join(LEVELS)}")
    log_to_stderr(LEVELS[level])
    for name, meant in unknown_variables():
        cure = f"did you mean {meant}?" if meant else "see `gossipd node --help`"
        log("warning", "ignoring an unknown variable", variable=name, cure=cure)
    if options["api"].lower() == NO_API:
        options["api"] = None
    if dedicated and "sqlite" in given:
        raise ConfigError(f"{given['sqlite'].source}: a coordinator holds no data; use a node")
    try:
        node = (DedicatedCoordinator if dedicated else Node)(**options)
    except ConfigError as error:
        setting, _, cause = str(error).partition(": ")
        if setting in given:
            raise ConfigError(f"{given[setting].source}: {cause}") from None
        raise
    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(_run_until_signalled(node, earlier_signals))


async def _run_until_signalled(node: Node, earlier_signals: Sequence[int]) -> None:
    loop = asyncio.get_running_loop()
    living = asyncio.create_task(_live(node))

    def stop(*_: object) -> None:
        _ignore_stop_signals()  # a stop takes seconds at most, and hands writes over
        loop.call_soon_threadsafe(living.cancel)

    for number in STOP_SIGNALS:
        signal.signal(number, stop)
    if earlier_signals:
        _ignore_stop_signals()
        living.cancel()
    await asyncio.wait([living])
    _ignore_stop_signals()
    if not living.cancelled():
        living.result()


async def _live(node: Node) -> None:
    async with node:
        log("info", "started", name=node.name, address=node.address, api=node.api_address)
        await asyncio.Event().wait()


def _ignore_stop_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
