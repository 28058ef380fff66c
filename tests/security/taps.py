"""A wiretap for the tests' own nodes. A node advertises its tap, so all it is sent passes there."""

import asyncio
import socket
from contextlib import AsyncExitStack, suppress

from gossipd import Node
from gossipd.net.binding import bind_both
from gossipd.wire.addresses import parse_address
from tests.support import eventually


class Tap(asyncio.DatagramProtocol):
    def __init__(self):
        self.datagrams = []
        self.streams = []  # the bytes of each connection
        self.target = None
        self.alter = bytes  # a function of each datagram, and of each piece of a stream
        self._relays = set()

    async def __aenter__(self):
        tcp, udp = bind_both(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{tcp.getsockname()[1]}"
        loop = asyncio.get_running_loop()
        self._udp, _ = await loop.create_datagram_endpoint(lambda: self, sock=udp)
        self._tcp = await asyncio.start_server(self._accept, sock=tcp)
        return self

    async def __aexit__(self, *exception):
        self._udp.close()
        self._tcp.close()
        for relay in self._relays:
            relay.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

    def datagram_received(self, data, source):
        if self.target:
            self.datagrams.append(data)
            self._udp.sendto(self.alter(data), self.target)

    def _accept(self, reader, writer):
        self._relays.add(asyncio.create_task(self._relay(reader, writer)))

    async def _relay(self, reader, writer):
        async with AsyncExitStack() as ends:
            ends.callback(writer.close)
            with suppress(OSError):
                _, onward = await asyncio.open_connection(*await eventually(lambda: self.target))
                ends.callback(onward.close)
                self.streams.append(stream := bytearray())
                while data := await reader.read(1 << 16):
                    stream += data
                    onward.write(self.alter(data))
                    await onward.drain()


class TappedNode(Node):
    def __init__(self, tap, **options):
        super().__init__(advertise=tap.address, **options)
        self.tap = tap

    async def _start_parts(self):
        self.tap.target = None
        starting = asyncio.ensure_future(super()._start_parts())
        await eventually(lambda: starting.done() or self._runtime.running)
        if self._runtime.running:
            self.tap.target = self._runtime.driver.network._udp.getsockname()
        await starting


def endpoint(node):
    return node.tap.target if isinstance(node, TappedNode) else parse_address(node.address)


def send_datagrams(node, datagrams):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for data in datagrams:
            udp.sendto(data, endpoint(node))


async def send_stream(node, data):
    """Returns the node's reply, once it has read it all or hung up."""
    reader, writer = await asyncio.open_connection(*endpoint(node))
    try:
        writer.write(data)
        writer.write_eof()
        return await reader.read()
    except OSError:
        return b""
    finally:
        writer.close()


async def drops(node, *reasons):
    counts = (await node.status())["drops"]
    return sum(counts.get(reason, 0) for reason in reasons)


async def dropped(node, count, *reasons):
    async def enough():
        return await drops(node, *reasons) >= count

    await eventually(enough)
