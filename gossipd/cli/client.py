"""What the client commands share: their options, and a client whose errors name flags."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from typing import Any, TypeVar

import click

from gossipd.api.access import DEFAULT_API
from gossipd.cli.config import config_option, gather
from gossipd.client.blocking_transport import BlockingTransport, Connection
from gossipd.client.calls import Calls
from gossipd.client.endpoint import Endpoint, FilePath
from gossipd.client.errors import ApiError, UnreachableError, is_absence
from gossipd.client.following import Follower
from gossipd.client.plans import ANSWER_S, MOST_ERROR_BYTES, Answer, Body, Query, Request, target
from gossipd.client.refusals import refusal
from gossipd.errors import ConfigError, GossipError

__all__ = ["ANSWER_S", "ApiError", "Client", "UnreachableError", "client_options"]

T = TypeVar("T")


class FlagEndpoint(Endpoint):
    def option(self, name: str) -> str:
        return "--" + name.replace("_", "-")


class Client:
    """A command runs one of `calls`. For a route that only commands use, it gives the path."""

    def __init__(
        self, api: str, token_file: FilePath | None = None, ca_file: FilePath | None = None
    ) -> None:
        self.endpoint = FlagEndpoint(api, token_file, ca_file)
        self.calls = Calls(self.endpoint)
        self.run = BlockingTransport(self.endpoint).run
        self.with_fields = self.calls.with_fields

    def follow(self, follower: Follower[T], cure: Callable[[], str]) -> Iterator[T]:
        """It goes on if the node only cut the connection, but fails if the node has gone."""
        follower.waits_for_node = False
        while True:
            try:
                self.run(follower.advance())
            except GossipError as error:
                if not (self.endpoint.has_answered and is_absence(error)):
                    raise
                gone = f"the node at {self.endpoint.address} has gone"
                raise GossipError(f"{gone}; once it is back, {cure()}") from None
            while follower.ready:
                yield follower.ready.popleft()

    def get_json(self, path: str, query: Query | None = None, timeout_s: float = ANSWER_S) -> Any:
        return self.run(self.calls.json(Request("GET", target(path, query=query), None, timeout_s)))

    def call(
        self,
        method: str,
        path: str,
        query: Query | None = None,
        body: bytes | None = None,
        timeout_s: float = ANSWER_S,
    ) -> bytes:
        """The whole answer."""
        request = Request(method, target(path, query=query), body, timeout_s)
        return self.run(self.calls.exchange(request)).body

    @contextmanager
    def open(
        self,
        method: str,
        path: str,
        query: Query | None = None,
        body: Body = None,
        timeout_s: float | None = ANSWER_S,
        feature: str = "",
    ) -> Iterator[HTTPResponse]:
        """For a large transfer, which is tried once. Read the response inside `talking()`."""
        request = Request(method, target(path, query=query), body, timeout_s, feature)
        with closing(Connection(self.endpoint, timeout_s)) as connection:
            with self.talking(request.writes):
                response = connection.send(request)
                if response.status >= 300:
                    answer = Answer(response.status, "", "", response.read(MOST_ERROR_BYTES))
                    raise refusal(self.endpoint, request, answer)
            yield response

    @contextmanager
    def talking(self, writing: bool = False) -> Iterator[None]:
        try:
            yield
        except (OSError, HTTPException) as error:
            raise self.endpoint.no_answer(error, writing) from None


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say how to reach a node. The command gets a `Client` first."""

    @click.option(
        "--api",
        metavar="ADDR",
        help=f"The node's API, as HOST:PORT or https://HOST:PORT.  [default: {DEFAULT_API}]",
    )
    @click.option(
        "--api-token-file", metavar="FILE", help="Send the token in this file to the node."
    )
    @click.option(
        "--api-ca-file",
        metavar="FILE",
        help="Use TLS, and trust the certificates in this PEM file instead of the system's.",
    )
    @config_option
    @functools.wraps(command)
    def connect(*, config: Path | None, **options: Any) -> None:
        flags = {name: options.pop(name) for name in ("api", "api_token_file", "api_ca_file")}
        given = gather(config, flags | {"api_tls_cert": None})
        address, source = given.get("api", (DEFAULT_API, ""))
        if address.lower() == "off":
            raise ConfigError(f"{source} is off; give the address of a node's API with --api")
        files = {name: each.value for name, each in given.items()}
        if not (flags["api"] or "://" in address):  # the node's own settings say what to trust
            files.setdefault("api_ca_file", files.get("api_tls_cert"))
        command(Client(address, files.get("api_token_file"), files.get("api_ca_file")), **options)

    return connect
