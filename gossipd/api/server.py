"""The HTTP API's server: its socket, its routes, and its start and end."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

from aiohttp import web

from gossipd.api import bodies, openapi
from gossipd.api.access import DEFAULT_API, DEFAULT_API_PORT
from gossipd.api.certificate import Certificate
from gossipd.api.connections import MOST_CONNECTIONS, Connection, Connections
from gossipd.api.dashboard import routes as dashboard_routes
from gossipd.api.dashboard.service import DashboardService
from gossipd.api.errors import Http, answer_errors
from gossipd.api.event_stream import WATCHERS, Watchers
from gossipd.api.guard import Guard, add_protective_headers
from gossipd.api.preconditions import refuse_conditional_writes
from gossipd.api.routes import (
    backup,
    bookmarks,
    bulk,
    data,
    database,
    health,
    members,
    metrics,
    tags,
    watch,
)
from gossipd.api.spools import SMALL_BYTES, Spools
from gossipd.api.tls import TlsLayer
from gossipd.errors import ConfigError, GossipError
from gossipd.net import resolving
from gossipd.net.binding import cure_for
from gossipd.net.listening import accept_connections
from gossipd.runtime.embedding import advice_for_workers
from gossipd.runtime.lifecycle import Runtime
from gossipd.wire.addresses import Address, format_address

ROUTES: list[Callable[[web.Application, Runtime], None]] = [
    data.add_routes,
    watch.add_routes,
    bookmarks.add_routes,
    bulk.add_routes,
    backup.add_routes,
    database.add_routes,
    health.add_routes,
    members.add_routes,
    tags.add_routes,
    metrics.add_routes,
    openapi.add_routes,
]

FINISH_S = 0.5  # for answers that are on their way when the node has stopped


class ApiServer:
    """Call `bind`, start the runtime, call `serve`; then stop the runtime, and call `close`."""

    _socket: socket.socket
    _guard: Guard
    _certificate: Certificate | None

    def __init__(self, runtime: Runtime, dashboard: DashboardService) -> None:
        self._runtime = runtime
        self._dashboard = dashboard
        self._exit = AsyncExitStack()

    async def bind(self) -> str:
        settings = self._runtime.settings
        wanted = settings.api or DEFAULT_API
        address = await resolving.resolve_own(wanted, DEFAULT_API_PORT, "api")
        if not (resolving.is_loopback(address[0]) or settings.api_token_file or settings.insecure):
            raise ConfigError(
                f"anyone who can reach the API at {wanted} could read and write this cluster; run "
                "`gossipd keygen > api.token` and pass --api-token-file api.token, "
                "or pass --insecure"
            )
        self._guard = Guard(settings)
        self._certificate = Certificate.from_settings(settings)
        self._socket = self._exit.enter_context(_listen(address, self._runtime.embedded))
        return format_address(self._socket.getsockname()[:2])

    async def serve(self) -> None:
        connections = Connections()
        checks = [connections.track, answer_errors, self._guard.check, refuse_conditional_writes]
        app = web.Application(middlewares=checks)
        app[WATCHERS] = Watchers()
        app[bodies.SPOOLS] = Spools(self._runtime.storage.directory)
        app[bodies.WRITING] = bodies.Writing()
        app.on_response_prepare.append(add_protective_headers)
        for add_routes in ROUTES:
            add_routes(app, self._runtime)
        dashboard_routes.add_routes(app, self._dashboard)
        self._guard.sessions.add_routes(app)
        runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=FINISH_S)
        await runner.setup()
        self._exit.push_async_callback(_finish, runner, connections)
        assert runner.server
        loop, watchdog = asyncio.get_running_loop(), self._runtime.watchdog
        http: Callable[[], asyncio.Protocol] = partial(
            Http,
            runner.server,
            loop=loop,
            access_log=None,  # type: ignore[arg-type]
            logger=_silent_logger(),
            auto_decompress=False,
            read_bufsize=SMALL_BYTES,
        )
        if certificate := self._certificate:
            http = partial(TlsLayer, certificate.context, http)
            self._runtime.report_problems_of(certificate.problems)
            watchdog.keep_running("the reloading of the certificate", certificate.keep_reloading)
        listener = await accept_connections(
            self._socket, partial(Connection, connections, http), MOST_CONNECTIONS, watchdog
        )
        self._exit.callback(listener.close)

    async def close(self) -> None:
        await self._exit.aclose()


async def _finish(runner: web.AppRunner, connections: Connections) -> None:
    try:
        await runner.cleanup()
    finally:
        connections.abort_all()
        await asyncio.sleep(0)  # transports close their sockets on the loop's next turn


def _listen(address: Address, embedded: bool) -> socket.socket:
    is_ipv6 = ":" in address[0]
    try:
        return socket.create_server(
            address,
            family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
            dualstack_ipv6=is_ipv6 and socket.has_dualstack_ipv6(),
        )
    except OSError as error:
        advice = ("api=", advice_for_workers("api=")) if embedded else ("--api", " (or --api off)")
        cause, cure = os.strerror(error.errno or 0), cure_for(error, address, *advice)
        where = format_address(address)
        raise GossipError(f"the API cannot listen on {where} ({cause}); {cure}") from None


def _silent_logger() -> logging.Logger:
    """aiohttp would log each garbled request, token and all. `answer_errors` logs our faults."""
    return logging.Logger(__name__, logging.CRITICAL + 1)
