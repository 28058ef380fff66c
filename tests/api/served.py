"""An embedded node with its API open, and plain sockets to it."""

import asyncio
import json
from contextlib import AsyncExitStack, closing, suppress
from functools import partial
from http.client import HTTPSConnection

import pytest

from gossipd import Node
from gossipd.api.spools import Spools
from tests import processes

TOKEN = "correct-horse-battery"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


class Served:
    def __init__(self, node, on_exit, trust=None):
        self.node = node
        self.api = node.api_address
        self.trust = trust  # a client's TLS context, if the API has a certificate
        self.url = f"{'https' if trust else 'http'}://{self.api}"
        self._on_exit = on_exit

    async def call(self, method, path, body=None, headers=None):
        call = self._call_over_tls if self.trust else partial(processes.call, self.api)
        return await asyncio.to_thread(call, method, path, body, headers)

    def _call_over_tls(self, method, path, body, headers):
        with closing(HTTPSConnection(self.api, timeout=60, context=self.trust)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return processes.Answer(response.status, response.headers, response.read())

    async def connect(self, sent=b"", *, plain=False):
        host, _, port = self.api.rpartition(":")
        trust = None if plain else self.trust
        reader, writer = await asyncio.open_connection(host, port, limit=1 << 27, ssl=trust)
        self._on_exit.callback(lambda: writer.transport.abort())  # a collected writer would close
        writer.write(sent)
        return reader, writer

    async def begin(self, method, path, *headers, version="1.1"):
        """Send a request's head alone."""
        lines = [f"{method} {path} HTTP/{version}", f"Host: {self.api}", *headers, "", ""]
        return await self.connect("\r\n".join(lines).encode())

    async def watch(self, query="", *headers, route="/v1/watch"):
        reader, writer = await self.begin("GET", f"{route}{query}", *headers, version="1.0")
        assert await status_of(reader) == 200
        return Events(reader, writer)


class Events:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def block(self):
        text = (await asyncio.wait_for(self.reader.readuntil(b"\n\n"), 30)).decode()
        return dict(line.split(": ", 1) for line in text.split("\n") if line)

    async def members(self, count):
        return [json.loads((await self.block())["data"]) for _ in range(count)]

    async def take(self, count):
        found = []
        while len(found) < count:
            if "data" in (block := await self.block()):
                found.append(json.loads(block["data"]))
                assert block["id"] == found[-1]["cursor"]
        return found


async def status_of(reader):
    return int((await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 30)).split()[1])


async def is_closed(reader):
    with suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 30)
    return True


@pytest.fixture
def token_file(tmp_path):
    path = tmp_path / "token"
    path.write_text(f"# for the API\r\n{TOKEN} \r\n", encoding="utf-16")
    return path


@pytest.fixture
def opened_spools(monkeypatch):
    """Those of the next node: first for its requests, then for its watchers."""
    made, make = [], Spools.__init__
    monkeypatch.setattr(Spools, "__init__", lambda self, at: made.append(self) or make(self, at))
    return made


@pytest.fixture
async def serve():
    async with AsyncExitStack() as on_exit:

        async def start(kind=Node, certificate=None, **options):
            options |= certificate.options if certificate else {}
            node = await on_exit.enter_async_context(kind(**{"api": "127.0.0.1:0"} | options))
            return Served(node, on_exit, certificate and certificate.trust())

        yield start


@pytest.fixture
async def served(serve):
    return await serve()
