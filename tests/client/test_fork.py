"""A client that was made and used before a fork, as under `gunicorn --preload`."""

import os
import subprocess
import sys

import pytest

from tests import certificates
from tests.processes import Daemons, environment
from tests.support import need

SHARED = """
import asyncio, gc, os, sys, threading, gossipd

connections = []
sys.addaudithook(lambda name, _: name == "socket.connect" and connections.append(1))

def succeeded(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
"""

BLOCKING = """
client, topic = gossipd.BlockingClient(), str(os.getpid())
updates = client.subscribe(topic)
client.publish(b"before", topic=topic)
next(updates)
got = []
reader = threading.Thread(target=lambda: got.append(next(updates).data))  # it holds the locks
reader.start()
client.status()
before = len(connections)
for ending in "close", "drop":
    if not (child := os.fork()):
        if ending == "close":
            for _ in range(20):
                client.kv.put(topic, b"child")
                assert client.kv.get(topic) == b"child"
            assert len(connections) == before + 1
            client.close()
        del client
        gc.collect()
        sys.exit()
    assert succeeded(child)
if not (child := os.fork()):
    client.publish(b"after", topic=topic)
    sys.exit(next(updates).data != b"after")  # from the same place, on a connection of its own
assert succeeded(child)
reader.join()
assert got == [b"after"] and client.kv.get(topic) == b"child"
assert len(connections) == before
"""

ASYNCHRONOUS = """
client, topic = gossipd.Client(), str(os.getpid())

async def begin():
    await client.publish(b"before", topic=topic)
    await anext(updates := client.subscribe(topic))
    await client.status()
    return updates

async def in_child(ending):
    await client.publish(ending.encode(), topic=topic)
    assert (await anext(updates)).data == b"close"
    if ending == "close":
        await client.close()

async def finish():
    assert [(await anext(updates)).data for _ in range(2)] == [b"close", b"drop"]
    await client.publish(b"")
    assert len(connections) == before
    await client.close()

loop = new_event_loop()
updates = loop.run_until_complete(begin())
before = len(connections)
for ending in "close", "drop":
    if not (child := os.fork()):
        asyncio.run(in_child(ending))
        del client, updates
        gc.collect()
        leave(0)
    assert succeeded(child)
loop.run_until_complete(finish())
loop.close()
"""

SCRIPTS = {
    "BlockingClient": BLOCKING,
    "Client": "from asyncio import new_event_loop; leave = sys.exit" + ASYNCHRONOUS,
    # At a normal exit, libuv crashes as it joins threads that the child does not have.
    "Client on uvloop": "from uvloop import new_event_loop; leave = os._exit" + ASYNCHRONOUS,
}


@pytest.fixture(scope="module", params=["http", "https"])
def variables(request, tmp_path_factory):
    need(hasattr(os, "fork"), "needs fork")
    directory = tmp_path_factory.mktemp("fork")
    made = certificates.make(directory)
    with Daemons(directory) as daemons:
        node = daemons.start(*made.flags if request.param == "https" else [])
        api = f"{request.param}://{node.api.removeprefix('https://')}"
        yield environment({"GOSSIPD_API": api, "GOSSIPD_API_CA_FILE": made.ca})


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_a_child_uses_its_own_connections_and_leaves_its_parents_whole(variables, script):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", SHARED + script]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
