"""Real nodes whose clocks are wrong, or stand still in a suspend."""

import os
import signal
import struct
import time
from pathlib import Path

import pytest

from tests.faults.crowd import drop, heal
from tests.support import wait_until

DAY_S = 24 * 3600
ASLEEP_S = 4


class Clocks:
    def __init__(self, directory, daemons):
        self._file = directory / "clocks"
        self._file.touch()
        self.shift()
        inherited = daemons.env.get("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
        folders = filter(None, [str(Path(__file__).with_name("false_clocks")), inherited])
        self.env = {"CLOCKS": self._file, "PYTHONPATH": os.pathsep.join(folders)}

    def shift(self, wall_s=0, monotonic_s=0):
        with self._file.open("r+b") as file:
            file.write(struct.pack("dd", wall_s, monotonic_s))


def test_a_clock_a_day_ahead_is_named_until_it_is_corrected(daemons, tmp_path):
    right = daemons.cluster(2)
    clocks = Clocks(tmp_path, daemons)
    clocks.shift(wall_s=DAY_S)
    fast = daemons.start("--name", "fast", "--join", right[0].address, env=clocks.env)
    assert fast.call("PUT", "/v1/kv/k?wait=3", b"from tomorrow").status < 300
    for node in *right, fast:
        wait_until(node.problems, 20)
        [problem] = node.status()["problems"]
        assert problem["code"] == "clock_wrong"
        assert "the clock of fast is 86," in problem["message"]
    clocks.shift()
    wait_until(lambda: not any(node.problems() for node in (*right, fast)), 20)


@pytest.mark.namespaces
def test_a_write_on_waking_wins_and_the_rounds_are_right(daemons, tmp_path):
    awake, clocks = daemons.start(), Clocks(tmp_path, daemons)
    sleeper = daemons.start("--bind", "127.0.0.9:0", "--join", awake.address, env=clocks.env)
    assert sleeper.call("PUT", "/v1/kv/k?wait=2", b"first").status < 300
    drop("ip saddr 127.0.0.9", "ip daddr 127.0.0.9")
    sleeper.process.send_signal(signal.SIGSTOP)
    asleep_at = time.monotonic()
    time.sleep(ASLEEP_S)  # the fault itself
    awake.call("PUT", "/v1/kv/k", b"while it slept")
    clocks.shift(monotonic_s=asleep_at - time.monotonic())
    sleeper.process.send_signal(signal.SIGCONT)

    assert sleeper.call("PUT", "/v1/kv/k", b"on waking").status < 300
    before, own, after = (node.status() for node in (awake, sleeper, awake))
    slack = 1000 / own["round_ms"]
    assert before["round"] - slack < own["round"] < after["round"] + slack
    heal()
    wait_until(lambda: awake.status()["state_hash"] == sleeper.status()["state_hash"], 60)
    assert awake.call("GET", "/v1/kv/k").body == b"on waking"
