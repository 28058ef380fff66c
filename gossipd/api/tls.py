"""TLS between a connection and aiohttp's protocol.

The event loop's own TLS shows a connection only after its handshake, and hides the bytes that wait
for a slow reader. This layer sits above `Connection`, so that the limits there cover both.
"""

import asyncio
import json
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from gossipd.api.errors import Refusal, error_body
from gossipd.common.limits import KIB

RECORD_BYTES = 16 * KIB


class TlsLayer(asyncio.Protocol):
    """Decrypts what arrives. The protocol above it writes to an `_Encrypting` transport."""

    _socket: asyncio.Transport
    _transport: "_Encrypting"

    def __init__(
        self, context: Callable[[], ssl.SSLContext], http: Callable[[], asyncio.Protocol]
    ) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context().wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._http = http()
        self._is_plain: bool | None = None  # known by the first byte

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self._transport = _Encrypting(self._socket, self._tls, self._outgoing)
        self._http.connection_made(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._http.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._is_plain is None:
            self._is_plain = data[:1].isalpha()  # as an HTTP method is, and no TLS record
            if self._is_plain:
                self._socket.write(_answer_to_plain_http())
                self._socket.write_eof()  # a close with bytes unread would lose the answer
        if not self._is_plain:
            self._decrypt(data)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def _decrypt(self, data: bytes) -> None:
        """Reading also does the handshake."""
        self._incoming.write(data)
        records, has_ended = [], True
        try:
            while record := self._tls.read(RECORD_BYTES):
                records.append(record)
        except ssl.SSLError as error:  # any other fault is the client's, and an alert tells it so
            has_ended = not isinstance(error, ssl.SSLWantReadError)
        self._transport.flush()
        if records:
            self._http.data_received(b"".join(records))
        if has_ended:
            self._transport.close()


class _Encrypting(asyncio.Transport):
    def __init__(self, socket: asyncio.Transport, tls: ssl.SSLObject, outgoing: ssl.MemoryBIO):
        super().__init__({"sslcontext": tls.context})
        self._socket = socket
        self._tls = tls
        self._outgoing = outgoing

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if data and not self.is_closing():
            self._tls.write(data)
            self.flush()

    def flush(self) -> None:
        if self._outgoing.pending and not self.is_closing():
            self._socket.write(self._outgoing.read())

    def close(self) -> None:
        with suppress(ssl.SSLError):  # it would wait for the client's own farewell
            self._tls.unwrap()
        self.flush()
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def pause_reading(self) -> None:
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._socket.resume_reading()

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._socket.get_protocol()

    def get_write_buffer_size(self) -> int:
        return self._socket.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return super().get_extra_info(name) or self._socket.get_extra_info(name, default)


def _answer_to_plain_http() -> bytes:
    message = "this API is served over TLS; start its address with https://"
    body = json.dumps(error_body(Refusal(400, message, code="tls_required")))
    head = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: application/json"
    return f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
