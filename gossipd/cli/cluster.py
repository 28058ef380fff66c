"""`gossipd members`, `tags`, `forget` and `status`."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import click

from gossipd.cli import terminal
from gossipd.cli.client import Client, client_options
from gossipd.client.calls import MEMBER_FIELDS
from gossipd.errors import ConfigError

READY_S = 5.0

Tag = tuple[str, str]

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")


@click.command()
@click.option(
    "--tag",
    "wanted",
    multiple=True,
    metavar="KEY=VALUE",
    help="Show only the members that have this tag. If repeated, they must have them all.",
)
@click.option(
    "--watch",
    is_flag=True,
    help="Print every member and then each change as JSON Lines, until Ctrl-C.",
)
@json_option
@client_options
def members(client: Client, wanted: Sequence[str], watch: bool, as_json: bool) -> None:
    """List the cluster's members, as one node sees them.

    With --watch and --tag, a member that loses the tag is printed one last time.
    """
    wanted_tags = {_tag(text) for text in wanted}
    if watch:
        with suppress(KeyboardInterrupt):
            _watch_members(client, wanted_tags)
        return
    everyone = client.run(client.calls.members())
    found = [each for each in everyone if wanted_tags <= each.get("tags", {}).items()]
    if as_json:
        terminal.write_lines([json.dumps(found)])
    else:
        extras = [name for name in ("zone", "tags") if any(each.get(name) for each in found)]
        columns = [*MEMBER_FIELDS, *extras]
        rows = [[_cell(member.get(column)) for column in columns] for member in found]
        terminal.write_table([[column.upper() for column in columns], *rows])


@click.command()
@click.argument("pairs", nargs=-1, metavar="[KEY=VALUE]...")
@click.option(
    "--delete", "deleted", multiple=True, metavar="KEY", help="Remove this tag. May be repeated."
)
@json_option
@client_options
def tags(client: Client, pairs: Sequence[str], deleted: Sequence[str], as_json: bool) -> None:
    """Show or change a running node's tags.

    Tags that you do not name stay as they are. It prints the tags that the node has afterwards.
    """
    changed = dict(map(_tag, pairs))
    for key in deleted:
        if not key or "=" in key:
            raise ConfigError(f"--delete takes a tag's key without its value, not {key!r:.40}")
        if key in changed:
            raise ConfigError(f"the tag {key!r:.40} is both set and deleted; do one or the other")
    if changed or deleted:
        client.run(client.calls.change_tags(changed, deleted))
    found = client.run(client.calls.tags())
    terminal.write_lines([json.dumps(found)] if as_json else _as_pairs(found))


@click.command()
@click.argument("name")
@client_options
def forget(client: Client, name: str) -> None:
    """Remove a dead or departed member from every node's list.

    No data is removed, and the member can join again later.
    """
    client.run(client.calls.forget(name))


@click.command()
@json_option
@click.option(
    "--ready",
    is_flag=True,
    help="Run a health check: exit with 0 if the node is ready, or else 1. It needs no token.",
)
@client_options
def status(client: Client, as_json: bool, ready: bool) -> None:
    """Show one node's problems, state and counters."""
    found = client.run(client.calls.readiness(READY_S) if ready else client.calls.status())
    if as_json:
        terminal.write_lines([json.dumps(found)])
    elif ready:
        terminal.write_lines(["ready"])
    else:
        problems = found.pop("problems", None)
        terminal.write_table([*_problem_rows(client, problems), *_rows(found)])


def _watch_members(client: Client, wanted_tags: set[Tag]) -> None:
    from dataclasses import asdict  # these two here, so that other commands start sooner

    from gossipd.client.watches import MemberWatch

    matching: set[str] = set()
    for member in client.follow(MemberWatch(client.calls), lambda: "run this again"):
        if wanted_tags <= member.tags.items():
            matching.add(member.name)
        elif member.name in matching:
            matching.remove(member.name)
        else:
            continue
        terminal.write_lines([json.dumps(asdict(member))])


def _tag(text: str) -> Tag:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ConfigError(f"{text!r:.40} is not a tag; write it as KEY=VALUE, such as role=web")
    return key, value


def _as_pairs(found: Mapping[str, str]) -> Iterable[str]:
    return (f"{key}={value}" for key, value in found.items())


def _cell(value: str | dict[str, str] | None) -> str:
    return (",".join(_as_pairs(value)) if isinstance(value, dict) else value) or "-"


def _problem_rows(client: Client, problems: object) -> Iterator[tuple[str, str]]:
    """A name and a value, like the other rows, since scripts read them so."""
    if not isinstance(problems, list):  # an older node has no such list
        return
    yield "problems", str(len(problems) or "none")
    for each in problems:
        problem = client.with_fields(each, "code", "message")
        yield f"problems.{problem['code']}", str(problem["message"])


def _rows(fields: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        if value and isinstance(value, dict):
            yield from _rows(value, f"{path}{name}.")
        else:
            yield path + name, _shown(value)


def _shown(value: object) -> str:
    match value:
        case None | {}:
            return "-"
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:z.6f}".rstrip("0").rstrip(".")
    return str(value)
