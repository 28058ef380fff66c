"""`gossipd publish`, `watch`, `put`, `get`, `del` and `ls`."""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress

import click

from gossipd.cli import terminal
from gossipd.cli.client import ANSWER_S, ApiError, Client, UnreachableError, client_options
from gossipd.cli.config import Command
from gossipd.errors import ConfigError, GossipError, TooLargeError
from gossipd.limits import MAX_DATA_BYTES, MAX_NAME_BYTES, MIB

LONGEST_WAIT_S = 24 * 3600.0
PAGE_KEYS = 10_000
RECONNECT_S = 0.2


def wait_options(command: Command) -> Command:
    wait = click.option(
        "--wait", metavar="N|all", help="Return once N nodes, or all live ones, have stored it."
    )
    timeout = click.option(
        "--timeout-s",
        type=click.FloatRange(0, LONGEST_WAIT_S, min_open=True),
        metavar="SECONDS",
        help="How long to --wait.  [default: 10]",
    )
    return wait(timeout(command))


@click.command()
@click.argument("data", required=False)
@click.option("--topic", default="", metavar="NAME", help="The update's topic.")
@wait_options
@client_options
def publish(
    client: Client, data: str | None, topic: str, wait: str | None, timeout_s: float | None
) -> None:
    """Send one update: DATA, or else standard input."""
    query = {"topic": checked_name(topic, "topic"), "wait": wait, "timeout_s": timeout_s}
    client.call("POST", "/v1/publish", query, _body(data, "an update"), _patience(timeout_s))


@click.command()
@click.argument("key")
@click.argument("value", required=False)
@wait_options
@client_options
def put(
    client: Client, key: str, value: str | None, wait: str | None, timeout_s: float | None
) -> None:
    """Set a key to VALUE, or else to standard input."""
    query = {"wait": wait, "timeout_s": timeout_s}
    client.call("PUT", _path(key), query, _body(value, "a value"), _patience(timeout_s))


@click.command()
@click.argument("key")
@client_options
def get(client: Client, key: str) -> None:
    """Write a key's value, byte for byte."""
    try:
        terminal.write(client.call("GET", _path(key)))
    except ApiError as error:
        if error.status == 404:
            raise GossipError(f"no key {key!r} on this node; `gossipd ls` lists them") from None
        raise


@click.command("del")
@click.argument("key")
@wait_options
@client_options
def delete(client: Client, key: str, wait: str | None, timeout_s: float | None) -> None:
    """Delete a key. It is no error if it is absent."""
    query = {"wait": wait, "timeout_s": timeout_s}
    client.call("DELETE", _path(key), query, None, _patience(timeout_s))


@click.command()
@click.argument("prefix", default="")
@click.option("--after", default="", metavar="KEY", help="Start after this key.")
@click.option("--json", "as_json", is_flag=True, help="Print each key as a JSON string.")
@client_options
def ls(client: Client, prefix: str, after: str, as_json: bool) -> None:
    """List the keys that start with PREFIX, in order.

    Control characters are shown as escapes; --json gives such keys exactly.
    """
    query = {
        "prefix": checked_name(prefix, "prefix"),
        "after": checked_name(after, "key"),
        "limit": PAGE_KEYS,
    }
    while query["after"] is not None:
        page = client.with_fields(client.get_json("/v1/kv", query), "keys", "next")
        terminal.write_lines(map(json.dumps, page["keys"]) if as_json else page["keys"])
        query["after"] = page["next"]


@click.command()
@click.option("--topic", metavar="NAME", help="Updates published to this topic.")
@click.option("--prefix", metavar="PREFIX", help="Changes to keys that start so; '' for all.")
@click.option(
    "--after", metavar="CURSOR|now", help="Where to start.  [default: at the oldest update kept]"
)
@client_options
def watch(client: Client, topic: str | None, prefix: str | None, after: str | None) -> None:
    """Follow updates, as JSON Lines, until Ctrl-C.

    With neither --topic nor --prefix, it shows every topic and every key.
    """
    query = {
        "topic": topic and checked_name(topic, "topic"),
        "prefix": prefix and checked_name(prefix, "prefix"),
        "after": after,
    }
    with suppress(KeyboardInterrupt):
        _show_updates(client, query)
        try:
            while True:  # a node also cuts a watcher whose reader pauses for long
                time.sleep(RECONNECT_S)
                _show_updates(client, query)
        except (UnreachableError, ApiError) as error:
            if isinstance(error, ApiError) and error.status != 503:
                raise
        cure = f"go on with --after {query['after']}" if query["after"] else "run this again"
        raise GossipError(f"the node at {client.address} has gone; once it is back, {cure}")


def _show_updates(client: Client, query: dict[str, str | None]) -> None:
    """Until the stream ends. It keeps `after` in the query up to date."""
    with client.open("GET", "/v1/watch", query) as response, suppress(UnreachableError):
        if response.headers.get_content_type() != "text/event-stream":
            raise client.not_gossipd()
        for event in _events(client.lines(response)):
            if event.get(b"event") == b"error":
                raise GossipError(json.loads(event[b"data"])["error"])
            if b"data" in event:
                terminal.write(event[b"data"] + b"\n")
            if b"id" in event:
                query["after"] = event[b"id"].decode()


def _events(lines: Iterator[bytes]) -> Iterator[dict[bytes, bytes]]:
    fields: dict[bytes, bytes] = {}
    for line in lines:
        if line == b"\n":
            yield fields
            fields = {}
        else:
            name, _, value = line[:-1].partition(b": ")
            fields[name] = value


def checked_name(text: str, what: str) -> str:
    """Checked here too, since a very long one would not fit into a URL."""
    if len(text.encode(errors="replace")) > MAX_NAME_BYTES:
        raise TooLargeError(f"a {what} may have at most {MAX_NAME_BYTES:,} bytes; shorten it")
    return text


def _path(key: str) -> str:
    if not key:  # before standard input is read
        raise ConfigError("a key may not be empty; give it at least one character")
    return f"/v1/kv/{checked_name(key, 'key')}"


def _body(argument: str | None, what: str) -> bytes:
    if argument is not None:
        return os.fsencode(argument)
    if sys.stdin is None:
        raise ConfigError(f"standard input is closed; give {what} as an argument")
    if sys.stdin.isatty():
        click.echo(f"Type {what}, then press Ctrl-D.", err=True)
    try:
        data = sys.stdin.buffer.read(MAX_DATA_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"cannot read standard input ({error.strerror}); give {what} as an argument"
        ) from None
    if len(data) > MAX_DATA_BYTES:
        raise TooLargeError(f"{what} may have at most {MAX_DATA_BYTES // MIB} MiB; split it up")
    return data


def _patience(timeout_s: float | None) -> float:
    return ANSWER_S + (timeout_s if timeout_s and timeout_s > 0 else 0)  # "nan" is not above 0
