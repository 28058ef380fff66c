import re
import shlex
import signal
import subprocess
from itertools import takewhile
from urllib.request import ProxyHandler, build_opener

import pytest
from click import unstyle

from gossipd.lab import demo as pictures
from gossipd.lab.bench.fleet import Account
from gossipd.lab.result import Result, Spread
from tests.lab.commands import GOSSIPD, gossipd, is_running
from tests.support import wait_until


def last_rows(output):
    """The figures of the four lines that the output ends with, by their first word."""
    rows = (line.replace(",", "").split(" ") for line in output.splitlines()[-4:])
    return {name: [float(cell) for cell in [*filter(None, cells)][:4]] for name, *cells in rows}


def test_it_shows_the_spread_bytes_that_add_up_and_a_row_for_each_protocol(tmp_path):
    source = tmp_path / "lines.txt"
    source.write_text("alpha\n\nomega\n")

    done = gossipd("demo", "--nodes=5", "--input", source, PYTHONIOENCODING="ascii")

    assert (done.returncode, done.stderr) == (0, "")
    assert "2 of 2 reached all 5 nodes" in done.stdout
    hops = re.findall(r"^  (?:start|hop \d+) +([.#o ]+) (\d) of 5", done.stdout, re.M)
    assert (hops[0][1], hops[-1][1]) == ("1", "5")
    assert all(5 - dots.count(".") == int(informed) for dots, informed in hops)
    *kinds, total, minimum = map(float, re.findall(r" (\d+\.\d)  [#|]", done.stdout))
    assert minimum == 5
    assert abs(sum(kinds) - total) < 0.5
    rows = last_rows(done.stdout)
    assert list(rows) == ["planned", "push-pull", "digest", "jpp"]
    assert abs(rows["planned"][1] - total) < 1
    for copies, size, times_minimum, ms in rows.values():
        assert size > copies * minimum >= minimum and ms > 0
        assert abs(size / minimum - times_minimum) < 0.2
    assert rows["planned"][0] < rows["push-pull"][0]


@pytest.mark.parametrize(
    ("sizes", "compared"), [([5] * 3, 3), ([5] * 500, 100), ([100_000] * 9, 2), ([1 << 20, 5], 1)]
)
def test_only_the_start_of_a_long_input_is_compared(sizes, compared):
    contents = [bytes([at % 256]) * size for at, size in enumerate(sizes)]
    assert pictures.compared_part(contents) == contents[:compared]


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


def test_an_update_whose_pieces_took_different_paths_is_reported_without_a_picture():
    accounts = {node: Account(sender={0: sender}) for node, sender in enumerate([0, 2, 1])}
    accounts[0].published_at[0] = 7
    result = Result("planned", 3, 1, 1 << 20, 1, ms_to_all=Spread.of([40]), copies_per_node=1)

    shown = "\n".join([*pictures.spread(accounts, {}), *pictures.delivery(result)])

    assert "travels in pieces" in shown
    assert "The median update took 40 ms" in shown


def test_the_commands_that_stay_suggests_work(tmp_path):
    (source := tmp_path / "line.txt").write_text("alpha")
    command = [*GOSSIPD, "demo", "--nodes=3", "--stay", "--input", source]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            shown = "".join(takewhile(lambda line: "Ctrl-C" not in line, demo.stdout))
            commands = shown.partition("another terminal")[2]
            put, get, kill, members = re.findall(r"^  ([^#\s].*)", commands, re.M)

            def output(suggested):
                return subprocess.run(suggested, shell=True, capture_output=True, text=True).stdout

            subprocess.run(shlex.split(put), check=True)
            wait_until(lambda: output(get) == "hello")
            assert "planned" in output(members.replace(" members ", " status "))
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
