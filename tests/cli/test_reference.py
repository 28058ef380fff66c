"""docs/reference.md names all that the product offers."""

import re
from pathlib import Path

import click
import pytest

from gossipd import Node
from gossipd.api.routes.metrics import COUNTERS, GAUGES
from gossipd.cli import COMMANDS, gossipd

REFERENCE = (Path(__file__).parents[2] / "docs/reference.md").read_text(encoding="utf-8")


def missing(names):
    return [name for name in names if not re.search(f"`{re.escape(name)}[` ]", REFERENCE)]


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_and_their_flags(name):
    command = gossipd.get_command(click.Context(gossipd), name)
    options = [each for each in command.params if isinstance(each, click.Option)]
    assert missing([name, *(each.opts[0] for each in options if not each.hidden)]) == []


async def test_status_fields_and_metrics():
    async with Node() as node:
        status = await node.status()
    counters = [f"{name}_total" for name in COUNTERS]
    assert missing([*status, *status["queues"], *counters, *GAUGES]) == []
