"""Errors that any command may meet."""

import os
import re
import subprocess

import pytest
from click.testing import CliRunner

from gossipd import cli
from tests.lab.commands import GOSSIPD, gossipd
from tests.support import need


@pytest.mark.parametrize(
    "command", ["keygen", "sim --nodes 2", "sim --nodes 2 --json", "demo", "campaign --seeds 1"]
)
def test_a_full_disk_gets_one_line(command):
    need(os.path.exists("/dev/full"), "needs /dev/full")
    with open("/dev/full", "w") as full:
        done = subprocess.run([*GOSSIPD, *command.split()], stdout=full, stderr=subprocess.PIPE)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and b"No space left" in line


def test_a_flag_before_the_command_gets_one_line():
    done = gossipd("--config", "gossipd.toml", "node")
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and "--config" in line and "after the command" in line


def test_help_has_no_cut_summary_and_no_formula():
    def help_of(*words):
        return CliRunner().invoke(cli.gossipd, [*words, "--help"], terminal_width=78).stdout

    assert "..." not in help_of().partition("Commands:")[2] != ""
    assert [name for name in cli.COMMANDS if re.search("x[<>]", help_of(name))] == []


@pytest.mark.parametrize(
    ("command", "wanted"),
    [
        ("put k v --timeout-s 0", "a number that is above 0 and at most 86400, not '0'"),
        ("sim --nodes many", "a whole number that is at least 1, not 'many'"),
    ],
)
def test_a_number_out_of_range_is_told_its_limits(command, wanted):
    result = CliRunner().invoke(cli.gossipd, command)
    assert result.exit_code == 2 and f"give {wanted}" in result.stderr
