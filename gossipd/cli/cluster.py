"""`gossipd members`, `gossipd forget` and `gossipd status`."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

from gossipd.cli import terminal
from gossipd.cli.client import ApiError, Client, client_options

MEMBER_COLUMNS = ("name", "address", "state", "role")
READY_S = 5.0

json_option = click.option("--json", "as_json", is_flag=True, help="Print what the route returns.")


@click.command()
@json_option
@client_options
def members(client: Client, as_json: bool) -> None:
    """List the cluster's members, as one node sees them."""
    found = client.get_json("/v1/members")
    if not isinstance(found, list):
        raise client.not_gossipd()
    found = [client.with_fields(member, *MEMBER_COLUMNS) for member in found]
    if as_json:
        terminal.write_lines([json.dumps(found)])
    else:
        columns = [*MEMBER_COLUMNS, *["zone"] * any(member.get("zone") for member in found)]
        rows = [[member.get(column) or "-" for column in columns] for member in found]
        terminal.write_table([[column.upper() for column in columns], *rows])


@click.command()
@click.argument("name")
@client_options
def forget(client: Client, name: str) -> None:
    """Take a dead or departed member off every node's list.

    No data is removed, and the member is welcome if it comes back.
    """
    try:
        client.call("DELETE", f"/v1/members/{name}")
    except ApiError as error:
        if str(error).startswith("no such route"):
            raise client.too_old("forget") from None
        raise


@click.command()
@json_option
@click.option(
    "--ready",
    is_flag=True,
    help="Only check, as a health check: exit 0 if the node is ready. Needs no token.",
)
@client_options
def status(client: Client, as_json: bool, ready: bool) -> None:
    """Show one node's problems, state and counters."""
    answer = (
        client.get_json("/readyz", timeout_s=READY_S) if ready else client.get_json("/v1/status")
    )
    found = client.with_fields(answer, "ready")
    if as_json:
        terminal.write_lines([json.dumps(found)])
    elif ready:
        terminal.write_lines(["ready"])
    else:
        problems = found.pop("problems", None)
        terminal.write_table([*_problem_rows(client, problems), *_rows(found)])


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
