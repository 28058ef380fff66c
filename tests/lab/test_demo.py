import re
import shlex
import signal
import subprocess
from itertools import takewhile
from urllib.request import ProxyHandler, build_opener

from tests.lab.commands import GOSSIPD, gossipd, is_running
from tests.support import wait_until


def test_it_shows_the_spread_and_bytes_that_add_up(tmp_path):
    source = tmp_path / "lines.txt"
    source.write_text("alpha\n\nomega\n")

    done = gossipd("demo", "--nodes=5", "--input", source, PYTHONIOENCODING="ascii")

    assert (done.returncode, done.stderr) == (0, "")
    assert "2 of 2 reached all 5 nodes" in done.stdout
    rounds = re.findall(r"^  (?:start|round \d+) +([.#o ]+) (\d) of 5", done.stdout, re.M)
    assert (rounds[0][1], rounds[-1][1]) == ("1", "5")
    assert all(5 - dots.count(".") == int(informed) for dots, informed in rounds)
    *kinds, total, floor = map(float, re.findall(r" (\d+\.\d)  [#|]", done.stdout))
    assert floor == 5
    assert abs(sum(kinds) - total) < 0.5


def test_the_commands_that_stay_suggests_work():
    command = [*GOSSIPD, "demo", "--nodes=3", "--stay"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            shown = "".join(takewhile(lambda line: "Ctrl-C" not in line, demo.stdout))
            commands = shown.partition("another terminal")[2]
            put, get, kill, members = re.findall(r"^  ([^#\s].*)", commands, re.M)

            def output(suggested):
                return subprocess.run(suggested, shell=True, capture_output=True, text=True).stdout

            subprocess.run(shlex.split(put), check=True)
            wait_until(lambda: output(get) == "hello")
            output(kill)
            wait_until(lambda: re.search(r"n3 .*(suspect|dead)", output(members)), 60)
            with build_opener(ProxyHandler({})).open(re.search(r"http://\S+", shown)[0]) as page:
                assert b"<html" in page.read()
        finally:
            demo.send_signal(signal.SIGINT)

    assert demo.returncode == 0
    pids = re.findall(r"process (\d+)", shown)
    assert len(pids) == 3
    assert not any(map(is_running, pids))
