import re
import shlex
import signal
import subprocess
from itertools import takewhile
from urllib.request import ProxyHandler, build_opener

from click import unstyle

from gossipd.lab import demo as pictures
from gossipd.lab.bench.fleet import Account
from tests.lab.commands import GOSSIPD, gossipd, is_running
from tests.support import wait_until


def test_it_shows_the_spread_and_bytes_that_add_up(tmp_path):
    source = tmp_path / "lines.txt"
    source.write_text("alpha\n\nomega\n")

    done = gossipd("demo", "--nodes=5", "--input", source, PYTHONIOENCODING="ascii")

    assert (done.returncode, done.stderr) == (0, "")
    assert "2 of 2 reached all 5 nodes" in done.stdout
    hops = re.findall(r"^  (?:start|hop \d+) +([.#o ]+) (\d) of 5", done.stdout, re.M)
    assert (hops[0][1], hops[-1][1]) == ("1", "5")
    assert all(5 - dots.count(".") == int(informed) for dots, informed in hops)
    *kinds, total, floor = map(float, re.findall(r" (\d+\.\d)  [#|]", done.stdout))
    assert floor == 5
    assert abs(sum(kinds) - total) < 0.5


def test_the_picture_follows_the_senders_of_the_median_update(monkeypatch):
    monkeypatch.setattr(pictures, "_glyphs", lambda: pictures.Glyphs(*".#o>#|x"))
    accounts = {node: Account() for node in range(4)}
    for update, slowness in enumerate([100, 1, 0.5]):
        accounts[1].published_at[update] = 7
        for node, sender, ms in (1, 1, 0.1), (0, 1, 0.42), (3, 1, 0.3), (2, 3, 31):
            accounts[node].sender[update] = sender
            accounts[node].delivered_at[update] = 7 + slowness * ms / 1000

    assert list(map(unstyle, pictures.spread(accounts, {})))[1:] == [
        "          n1 n2 n3 n4",
        "  start    .  #  .  .   1 of 4            n2 publishes it",
        "  hop 1    #  o  .  #   3 of 4  0.42 ms   n2>n1,n4",
        "  hop 2    o  o  #  o   4 of 4    31 ms   n4>n3",
    ]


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
