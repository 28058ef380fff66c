from contextlib import AsyncExitStack

import pytest

import gossipd
from tests.client.support import Awaited, Scripted


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in "API", "API_TOKEN_FILE", "API_CA_FILE":
        monkeypatch.delenv(f"GOSSIPD_{name}", raising=False)


@pytest.fixture(params=["Client", "BlockingClient"])
async def connect(request):
    """Makes a client of each kind in turn, and closes it afterwards."""
    async with AsyncExitStack() as on_exit:

        def make(*given, **named):
            client = Awaited(getattr(gossipd, request.param)(*given, **named))
            on_exit.push_async_callback(client.close)
            return client

        yield make


@pytest.fixture
def scripted():
    servers = []

    def start(*answers):
        servers.append(Scripted(answers))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()
