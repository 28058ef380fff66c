"""CPython's proactor loop, as Windows runs it, with `select` in place of completion ports."""

import os
import select
import socket
from asyncio.proactor_events import BaseProactorEventLoop
from collections import deque


class ProactorLoop(BaseProactorEventLoop):
    def __init__(self):
        self.proactor = Proactor()
        super().__init__(self.proactor)
        self.call_soon(self._loop_self_reading)


class Proactor:
    def __init__(self):
        self._pending = {}  # by future: the socket, whether it must be writable, and the operation
        # What the next operations give in place of their result. An exception is raised.
        self.faults = {"recvfrom": deque(), "accept": deque()}

    def set_loop(self, loop):
        self._loop = loop

    def recv(self, sock, size):
        return self._when_ready(sock, False, lambda: sock.recv(size))

    def recv_into(self, sock, buffer):
        return self._when_ready(sock, False, lambda: sock.recv_into(buffer))

    def recvfrom(self, sock, size):
        return self._when_ready(sock, False, self._faulty("recvfrom", lambda: sock.recvfrom(size)))

    def accept(self, sock):
        return self._when_ready(sock, False, self._faulty("accept", sock.accept))

    def send(self, sock, data):
        return self._when_ready(sock, True, lambda: sock.sendall(data))

    def connect(self, sock, address):
        def finish():
            if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))

        sock.connect_ex(address)
        return self._when_ready(sock, True, finish)

    def select(self, timeout):
        pending = self._pending = {
            future: job
            for future, job in self._pending.items()
            if not future.done() and job[0].fileno() >= 0
        }
        waiting = ([job[0] for job in pending.values() if job[1] == way] for way in (False, True))
        ready = select.select(*waiting, [], timeout)
        for future, (sock, writes, operation) in list(pending.items()):
            if sock in ready[writes]:
                try:
                    future.set_result(operation())
                except OSError as error:
                    future.set_exception(error)
        return []

    def close(self):
        self._pending.clear()

    def _stop_serving(self, sock):
        pass

    def _when_ready(self, sock, writes, operation):
        future = self._loop.create_future()
        self._pending[future] = (sock, writes, operation)
        return future

    def _faulty(self, name, operation):
        def attempt():
            if not self.faults[name]:
                return operation()
            fault = self.faults[name].popleft()
            if isinstance(fault, OSError):
                raise fault
            return fault

        return attempt
