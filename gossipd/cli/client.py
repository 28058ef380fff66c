"""The client commands' way to a node's HTTP API. It imports little, so that they start quickly."""

import functools
import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import click

from gossipd.api.access import DEFAULT_API, DEFAULT_API_PORT, read_token
from gossipd.cli.config import config_option, gather
from gossipd.errors import ConfigError, GossipError
from gossipd.escapes import printable
from gossipd.limits import KIB
from gossipd.wire.addresses import format_address, parse_address

CONNECT_S = 10.0
ANSWER_S = 60.0
RETRY_S = 1.0
MOST_ERROR_BYTES = 64 * KIB
# A container's GOSSIPD_API says where its node listens, and serves its client commands too.
LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}

Query = Mapping[str, object]
Body = bytes | Iterable[bytes] | None


class ApiError(GossipError):
    """The node refused a request."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class UnreachableError(GossipError):
    """The connection could not be made, or broke."""


class Client:
    """Connects directly, whatever the proxy variables say."""

    def __init__(self, api: str = DEFAULT_API, token: str | None = None) -> None:
        host, port = parse_address(api.removeprefix("http://").rstrip("/"), DEFAULT_API_PORT)
        self._target = LOOPBACK_FOR.get(host, host), port
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.address = format_address(self._target)

    def get_json(self, path: str, query: Query | None = None, timeout_s: float = ANSWER_S) -> Any:
        try:
            return json.loads(self.call("GET", path, query, None, timeout_s))
        except ValueError:
            raise self.not_gossipd() from None

    def call(
        self,
        method: str,
        path: str,
        query: Query | None = None,
        body: bytes | None = None,
        timeout_s: float = ANSWER_S,
    ) -> bytes:
        """The whole answer. While the node is busy, it tries again, for up to `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                with self.open(method, path, query, body, timeout_s) as response, self.talking():
                    return response.read()
            except ApiError as error:
                if error.status != 429 or time.monotonic() > deadline:
                    raise
            time.sleep(RETRY_S)

    @contextmanager
    def open(
        self,
        method: str,
        path: str,
        query: Query | None = None,
        body: Body = None,
        timeout_s: float | None = ANSWER_S,
        headers: Mapping[str, str] | None = None,
    ) -> Iterator[HTTPResponse]:
        """A successful response, to be read inside `talking()`. None in `query` is left out."""
        given = {name: value for name, value in (query or {}).items() if value is not None}
        url = quote(path, errors="surrogateescape")
        url += f"?{urlencode(given, errors='surrogateescape')}" if given else ""
        with closing(self._connect(timeout_s)) as connection:
            with self.talking(writing=method != "GET"):
                with suppress(ConnectionError):  # a refusal may come before the body has gone
                    connection.request(method, url, body, {**self._headers, **(headers or {})})
                response = connection.getresponse()
            with response:
                if response.status >= 300:
                    raise self._refusal(response)
                yield response

    def lines(self, response: HTTPResponse) -> Iterator[bytes]:
        """A streamed answer's lines, as they come. An answer that is cut short is an error."""
        pending = bytearray()
        while True:
            with self.talking():
                chunk = response.read1(64 * KIB)
            if not chunk:
                break
            pending += chunk
            if b"\n" in chunk:
                *whole, pending = pending.split(b"\n")
                yield from (bytes(line) + b"\n" for line in whole)
        if pending:
            yield bytes(pending)

    @contextmanager
    def talking(self, writing: bool = False) -> Iterator[None]:
        doubt = ", so the write may or may not stand" if writing else ""
        try:
            yield
        except TimeoutError:
            cause = f"the node at {self.address} did not answer in time{doubt}"
            raise UnreachableError(f"{cause}; see its log, and try again") from None
        except (OSError, HTTPException):
            raise UnreachableError(
                f"the connection to {self.address} broke{doubt}; check that the node is running, "
                "and that this is its --api address rather than its --bind"
            ) from None

    def with_fields(self, found: object, *fields: str) -> dict[str, Any]:
        """Refuses an answer that is not an object with all of these."""
        if not (isinstance(found, dict) and found.keys() >= set(fields)):
            raise self.not_gossipd()
        return found

    def not_gossipd(self, detail: str = "") -> GossipError:
        return GossipError(f"{self.address} does not answer as gossipd does{detail}; check --api")

    def too_old(self, command: str) -> GossipError:
        return GossipError(f"the node at {self.address} is too old for `{command}`; upgrade it")

    def _connect(self, timeout_s: float | None) -> HTTPConnection:
        connection = HTTPConnection(*self._target, timeout=CONNECT_S)
        try:
            connection.connect()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UnreachableError(
                f"cannot reach a node at {self.address} ({cause}); "
                "start one with `gossipd node`, or give its address with --api"
            ) from None
        connection.sock.settimeout(timeout_s)
        return connection

    def _refusal(self, response: HTTPResponse) -> GossipError:
        with self.talking():
            body = response.read(MOST_ERROR_BYTES)
        try:
            message = printable(str(json.loads(body)["error"]))
        except (ValueError, LookupError, TypeError):
            return self.not_gossipd(f" (status {response.status})")
        if response.status == 401:
            cause = message.partition(";")[0]
            return ApiError(401, f"{cause}; pass the node's token file with --api-token-file")
        return (
            ConfigError(message) if response.status == 400 else ApiError(response.status, message)
        )


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --api, --api-token-file and --config. The command gets a `Client` as first argument."""

    @click.option("--api", metavar="ADDR", help=f"The node to ask.  [default: {DEFAULT_API}]")
    @click.option("--api-token-file", metavar="FILE", help="The token, if the node asks for one.")
    @config_option
    @functools.wraps(command)
    def connect(
        *, api: str | None, api_token_file: str | None, config: Path | None, **options: Any
    ) -> None:
        given = gather(config, {"api": api, "api_token_file": api_token_file})
        token = read_token(given["api_token_file"].value) if "api_token_file" in given else None
        address, source = given.get("api", (DEFAULT_API, ""))
        if address.lower() == "off":
            raise ConfigError(f"{source} is off; give the address of a node's API with --api")
        command(Client(address, token), **options)

    return connect
