"""`gossipd publish`, `watch`, `put`, `get`, `del`, `ls`, `bookmark` and `catch-up`."""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import click

from gossipd.cli import terminal
from gossipd.cli.client import Client, client_options
from gossipd.cli.config import Command
from gossipd.common.arguments import WAIT_S, Wait, checked_data, encode_key, encode_name
from gossipd.common.limits import LONGEST_TTL_S, MAX_DATA_BYTES
from gossipd.errors import ConfigError, GossipError
from gossipd.settings.units import parse_duration

LONGEST_WAIT_S = 24 * 3600.0


def timeout_option(what: str) -> Callable[[Command], Command]:
    return click.option(
        "--timeout-s",
        type=click.FloatRange(0, LONGEST_WAIT_S, min_open=True),
        metavar="SECONDS",
        help=f"How long {what} may take.  [default: 10]",
    )


def wait_options(command: Command) -> Command:
    wait = click.option(
        "--wait",
        metavar="N|all",
        help="Return only once N nodes, or all live nodes, have stored the write.",
    )
    return wait(timeout_option("--wait")(command))


@click.command()
@click.argument("data", required=False)
@click.option("--topic", default="", metavar="NAME", help="Publish the update under this topic.")
@wait_options
@client_options
def publish(
    client: Client, data: str | None, topic: str, wait: str | None, timeout_s: float | None
) -> None:
    """Send one update to every node.

    Without DATA, the update is read from standard input.
    """
    encode_name(topic, "topic")  # before standard input is read
    client.run(client.calls.publish(_body(data, "an update"), topic, *_waiting(wait, timeout_s)))


@click.command()
@click.argument("key")
@click.argument("value", required=False)
@click.option(
    "--ttl",
    metavar="DURATION",
    help="Let the key expire after this long, such as 30s or 7d. Put it again to renew it.",
)
@wait_options
@client_options
def put(
    client: Client,
    key: str,
    value: str | None,
    ttl: str | None,
    wait: str | None,
    timeout_s: float | None,
) -> None:
    """Set a key to a value.

    Without VALUE, the value is read from standard input.
    """
    encode_key(key)  # these two before standard input is read
    ttl_s = parse_ttl(ttl)
    client.run(client.calls.put(key, _body(value, "a value"), ttl_s, *_waiting(wait, timeout_s)))


@click.command()
@click.argument("key")
@client_options
def get(client: Client, key: str) -> None:
    """Print a key's value, byte for byte."""
    value = client.run(client.calls.get(key))
    if value is None:
        raise GossipError(f"no key {key!r} on this node; `gossipd ls` lists the keys")
    terminal.write(value)


@click.command("del")
@click.argument("key")
@wait_options
@client_options
def delete(client: Client, key: str, wait: str | None, timeout_s: float | None) -> None:
    """Delete a key.

    It is not an error if the key does not exist.
    """
    client.run(client.calls.delete(key, *_waiting(wait, timeout_s)))


@click.command()
@click.argument("prefix", default="")
@click.option("--after", default="", metavar="KEY", help="Start after this key.")
@click.option("--json", "as_json", is_flag=True, help="Print each key as a JSON string.")
@client_options
def ls(client: Client, prefix: str, after: str, as_json: bool) -> None:
    """List the keys that start with PREFIX, in order.

    Control characters are shown as escapes. Use --json to get such keys exactly.
    """
    rest: str | None = after
    while rest is not None:
        keys, rest = client.run(client.calls.page_of_keys(prefix, rest))
        terminal.write_lines(map(json.dumps, keys) if as_json else keys)


@click.command()
@click.option("--topic", metavar="NAME", help="Show the updates published to this topic.")
@click.option(
    "--topic-prefix", metavar="TEXT", help="Show the updates of every topic that starts with TEXT."
)
@click.option(
    "--prefix",
    metavar="PREFIX",
    help="Show changes to the keys that start with PREFIX. Give '' for all keys.",
)
@click.option(
    "--after",
    metavar="CURSOR|now",
    help="Start after this cursor, or with the next update.  [default: at the oldest update kept]",
)
@client_options
def watch(
    client: Client,
    topic: str | None,
    topic_prefix: str | None,
    prefix: str | None,
    after: str | None,
) -> None:
    """Follow updates as JSON Lines, until Ctrl-C.

    Unless you choose topics or keys, it shows every topic and every key. A key that expires is
    shown as a delete with "expired": true.
    """
    from gossipd.client.watches import UpdateWatch  # here, so that other commands start sooner

    updates = UpdateWatch(
        client.calls, bytes, after or None, topic=topic, topic_prefix=topic_prefix, prefix=prefix
    )

    def cure() -> str:
        return f"go on with --after {updates.after}" if updates.after else "run this again"

    with suppress(KeyboardInterrupt):
        for line in client.follow(updates, cure):
            terminal.write(line + b"\n")


@click.command()
@click.option(
    "--wait",
    is_flag=False,
    flag_value="all",
    metavar="[N|all]",
    help="Return only once N nodes, or all live nodes, have it stored and readable.",
)
@timeout_option("this")
@client_options
def bookmark(client: Client, wait: str | None, timeout_s: float | None) -> None:
    """Print a bookmark of all that this node has now.

    It includes what has been committed to the node's SQLite file. Give it to `gossipd catch-up`
    on any node.
    """
    terminal.write_lines([client.run(client.calls.bookmark(*_waiting(wait, timeout_s)))])


@click.command("catch-up")
@click.argument("bookmark")
@timeout_option("this")
@client_options
def catch_up(client: Client, bookmark: str, timeout_s: float | None) -> None:
    """Wait until this node has all that a bookmark names.

    Its keys, its log and its SQLite file then show those writes.
    """
    client.run(client.calls.catch_up(bookmark, timeout_s or WAIT_S))


def parse_ttl(text: str | None) -> float | None:
    """The value of --ttl, in seconds."""
    if text is None:
        return None
    try:
        seconds = parse_duration(text)
    except ConfigError as error:
        raise ConfigError(f"--ttl: {error}") from None
    if not 0 < seconds <= LONGEST_TTL_S:
        raise ConfigError(
            f"--ttl must be above 0 and at most 100 years, not {text!r:.40}; "
            "leave it out for a key that stays"
        )
    return seconds


def _waiting(wait: str | None, timeout_s: float | None) -> tuple[Wait, float]:
    """Text that is no number is passed on as it is, for the call to accept or refuse."""
    is_count = wait and wait.isascii() and wait.isdigit() and len(wait) < 19
    nodes = int(wait) if wait and is_count else cast(Wait, wait)
    return nodes, WAIT_S if timeout_s is None else timeout_s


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
    return checked_data(data, what)
