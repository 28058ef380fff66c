"""Errors that any command may meet."""

import os
import subprocess

import pytest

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
