"""An embedded node with its API open, and plain sockets to it."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from gossipd import Node
from tests import processes


class Served:
    def __init__(self, node, on_exit):
        self.node = node
        self.api = node.api_address
        self._on_exit = on_exit

    async def call(self, method, path, body=None, headers=None):
        return await asyncio.to_thread(processes.call, self.api, method, path, body, headers)

    async def connect(self, sent=b""):
        host, _, port = self.api.rpartition(":")
        reader, writer = await asyncio.open_connection(host, port, limit=1 << 27)
        self._on_exit.callback(lambda: writer.transport.abort())  # a collected writer would close
        writer.write(sent)
        return reader, writer

    async def begin(self, method, path, *headers, version="1.1"):
        """Send a request's head alone."""
        lines = [f"{method} {path} HTTP/{version}", f"Host: {self.api}", *headers, "", ""]
        return await self.connect("\r\n".join(lines).encode())

    async def watch(self, query="", *headers):
        reader, writer = await self.begin("GET", f"/v1/watch{query}", *headers, version="1.0")
        assert await status_of(reader) == 200
        return Events(reader, writer)


class Events:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def block(self):
        text = (await asyncio.wait_for(self.reader.readuntil(b"\n\n"), 30)).decode()
        return dict(line.split(": ", 1) for line in text.split("\n") if line)

    async def take(self, count):
        found = []
        while len(found) < count:
            if "data" in (block := await self.block()):
                found.append(json.loads(block["data"]))
                assert block["id"] == found[-1]["cursor"]
        return found


async def status_of(reader):
    return int((await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 30)).split()[1])


@pytest.fixture
async def serve():
    async with AsyncExitStack() as on_exit:

        async def start(kind=Node, **options):
            node = await on_exit.enter_async_context(kind(**{"api": "127.0.0.1:0"} | options))
            return Served(node, on_exit)

        yield start


@pytest.fixture
async def served(serve):
    return await serve()
