"""Runs a node as the whole process, which owns its loop, its log and its signals."""

import asyncio
import os
import signal
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gossipd.api.access import DEFAULT_API
from gossipd.cli.logs import log_to_stderr
from gossipd.common.logs import LEVELS, log
from gossipd.common.problems import Problem
from gossipd.errors import ConfigError
from gossipd.node import Daemon, DedicatedCoordinator, Node
from gossipd.runtime.event_loop import new_loop
from gossipd.settings.sources import Given, unknown_variables
from gossipd.wire.addresses import DEFAULT_PORT

if TYPE_CHECKING:
    from gossipd.cli.execution.supervisor import Supervisor

DEFAULTS = {"bind": f"127.0.0.1:{DEFAULT_PORT}", "api": DEFAULT_API}
OPEN_FILES = 8192
VERDICT_POLL_S = 0.5
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(given: Mapping[str, Given], dedicated: bool, earlier_signals: Sequence[int]) -> int:
    """Returns the exit status."""
    settings = dict(given)
    level = settings.pop("log_level", Given("info", ""))
    if level.value.lower() not in LEVELS:
        raise ConfigError(f"{level.source}: choose from {', '.join(LEVELS)}")
    log_to_stderr(LEVELS[level.value.lower()])
    command, ca_file = settings.pop("exec", None), settings.pop("api_ca_file", None)
    supervisor = command and _supervisor(command, ca_file and ca_file.value)
    running = _running(_node(settings, dedicated))
    _raise_open_file_limit()
    with asyncio.Runner(loop_factory=new_loop) as runner:
        live = supervisor.run if supervisor else _run_until_signalled
        return runner.run(live(running, earlier_signals))


def _supervisor(command: Given, ca_file: Path | None) -> "Supervisor":
    if os.name != "posix":
        raise ConfigError(f"{command.source} needs Linux or macOS; start the command yourself")
    from gossipd.cli.execution.supervisor import Supervisor

    return Supervisor(command, ca_file)


def _node(given: Mapping[str, Given], dedicated: bool) -> Node:
    if dedicated and "sqlite" in given:
        raise ConfigError(f"{given['sqlite'].source}: a coordinator holds no data; use a node")
    options: Any = {**DEFAULTS, **given}
    if "api" in given:
        options["api"] = _without_scheme(given["api"], has_tls="api_tls_cert" in given)
    slips = list(_unknown_variables())
    try:
        node = (DedicatedCoordinator if dedicated else Daemon)(**options)
    except ConfigError as error:
        raise ConfigError("; ".join([str(error), *(each.message for each in slips)])) from None
    node._runtime.report_problems_of(lambda: slips)
    node._runtime.problems()  # logged now, since a slip may be why the start fails
    return node


def _without_scheme(api: Given, has_tls: bool) -> Given:
    """Clients read the same setting, and for them it may be a URL."""
    scheme, _, address = api.value.strip().rpartition("://")
    if scheme.lower() == "https" and not has_tls:
        raise ConfigError(f"{api.source}: serving https needs --api-tls-cert and --api-tls-key")
    if scheme.lower() == "http" and has_tls:
        raise ConfigError(f"{api.source}: with --api-tls-cert the API serves TLS; write https://")
    return Given(address.rstrip("/"), api.source) if scheme.lower() in ("http", "https") else api


def _unknown_variables() -> Iterator[Problem]:
    for name, meant in unknown_variables():
        cure = f"did you mean {meant}?" if meant else "unset it, or see `gossipd node --help`"
        yield Problem("unknown_variable", f"ignoring the unknown variable {name}; {cure}", name)


async def _run_until_signalled(
    running: AbstractAsyncContextManager[Node], earlier_signals: Sequence[int]
) -> int:
    loop = asyncio.get_running_loop()
    living = asyncio.create_task(_live(running))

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
    return 0


async def _live(running: AbstractAsyncContextManager[Node]) -> None:
    async with running as node:
        if node._runtime.tables:
            while not await node.wait_ready(0):  # it raises if the file's rows are refused
                await asyncio.sleep(VERDICT_POLL_S)
        await asyncio.Event().wait()


@asynccontextmanager
async def _running(node: Node) -> AsyncIterator[Node]:
    async with node:
        log("info", "started", name=node.name, address=node.address, api=node.api_address)
        yield node


def _raise_open_file_limit() -> None:
    """The usual soft limit of 1,024 leaves few for the API's clients."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
