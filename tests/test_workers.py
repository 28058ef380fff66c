"""Workers that each make a node from the same settings are told what they did wrong."""

import logging
import subprocess
import sys

import pytest

import gossipd
from tests.support import eventually, free_port

# It imports gossipd only in the child, as gunicorn does, and sets up no logging.
WORKER = """
def work():
    import gossipd
    for options in ({}, {"join": []}):
        with gossipd.BlockingNode(**options):
            pass

if __name__ == "__main__":
    import multiprocessing, os, sys
    if sys.argv[1] == "spawn":
        multiprocessing.get_context("spawn").Process(target=work).start()
    elif os.fork():
        sys.exit(os.wait()[1] != 0)
    else:
        work()
"""


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


@pytest.mark.parametrize("keyword", ["bind", "api", "data_dir"])
async def test_a_clash_names_the_keyword_and_the_client(keyword, tmp_path):
    options = {keyword: tmp_path if keyword == "data_dir" else f"127.0.0.1:{free_port()}"}
    kind = gossipd.StoreError if keyword == "data_dir" else gossipd.GossipError
    async with gossipd.Node(**options):
        with pytest.raises(kind, match=f"workers.*leave {keyword}= out.*BlockingClient") as caught:
            await gossipd.Node(**options).start()
    assert " --" not in str(caught.value)


async def test_a_shared_name_is_a_warning_that_names_the_client(caplog):
    async with gossipd.Node(name="web") as first, gossipd.Node(name="web", join=[first.address]):
        told = await eventually(lambda: [each for each in warnings(caplog) if "named web" in each])
    assert all(word in told[0] for word in ("name=", "workers", "BlockingClient"))


@pytest.mark.parametrize("start", ["spawn", *(["fork"] if sys.platform == "linux" else [])])
def test_a_worker_that_joins_nothing_is_warned_unless_it_says_so(start, tmp_path):
    (script := tmp_path / "worker.py").write_text(WORKER)
    ran = subprocess.run(
        [sys.executable, script, start], capture_output=True, text=True, timeout=60
    )
    [line] = ran.stderr.splitlines()
    assert "cluster of one" in line and "BlockingClient" in line


async def test_a_first_node_is_told_without_a_warning(caplog):
    caplog.set_level(logging.INFO, "gossipd")
    async with gossipd.Node() as first, gossipd.Node(join=[first.address]):
        [told] = [each for each in caplog.messages if "starts a new cluster" in each]
        assert first.address in told
    assert warnings(caplog) == []


def test_variables_that_a_node_ignores_are_named(caplog, monkeypatch, tmp_path):
    (config := tmp_path / "gossipd.toml").touch()
    variables = {"CONFIG": str(config), "ZONE": "z", "NAME": "n", "API": "http://127.0.0.1:1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"GOSSIPD_{name}", value)
    with gossipd.BlockingNode.from_config():
        assert warnings(caplog) == []
    with gossipd.BlockingNode(name="given"):
        [told] = warnings(caplog)
    assert "ignores GOSSIPD_CONFIG, GOSSIPD_ZONE, because" in told and "Node.from_config" in told
