"""The parent of every process that bench starts.

It is a process itself, with one line to bench. When that line closes, even by `kill -9`, it kills
its children and removes their files. It imports a node's code once and forks each node from that,
which saves nearly all of a node's start-up.
"""

import ctypes
import gc
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, Self

from gossipd.errors import GossipError
from gossipd.lab.bench import namespace

REQUEST_BYTES = 1 << 16
SET_PARENT_DEATH_SIGNAL = 1


class Launcher:
    """Bench's end of the line. One small message is in flight at a time."""

    def __init__(self) -> None:
        self._line, far_end = socket.socketpair()
        with far_end:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=far_end.fileno(),
                stdout=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for bench, which then closes the line
            )
        self.directory: Path = self._ask("directory")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._line.close()
        self._process.wait()

    def fork_worker(self, network: str | None = None) -> tuple[int, socket.socket]:
        """Returns its process id, and the socket on which it takes orders.

        `network` is the path of a network namespace for it to join.
        """
        try:
            near_end, far_end = socket.socketpair()
        except OSError as error:
            raise _cannot_start(error) from None
        with far_end:
            return self._ask("worker", (network,), [far_end.fileno()]), near_end

    def run(self, command: Sequence[str], log: Path, network: str | None = None) -> int:
        pid: int = self._ask("run", (network, command, log))
        return pid

    def kill(self, pid: int) -> None:
        self._ask("kill", pid)

    def _ask(self, order: str, argument: Any = None, descriptors: Sequence[int] = ()) -> Any:
        try:
            socket.send_fds(self._line, [pickle.dumps((order, argument))], descriptors)
            answer = pickle.loads(self._line.recv(REQUEST_BYTES))
        except (OSError, EOFError):
            raise GossipError("the process that starts nodes has ended; run this again") from None
        if isinstance(answer, OSError):
            raise _cannot_start(answer)
        return answer


def _cannot_start(error: OSError) -> GossipError:
    return GossipError(f"cannot start another process ({error.strerror}); lower --nodes")


def _serve(line: socket.socket, directory: Path, children: set[int]) -> None:
    while True:
        request, descriptors, _, _ = socket.recv_fds(line, REQUEST_BYTES, 1)
        if not request:
            return
        order, argument = pickle.loads(request)
        answer: Any = directory
        if order == "kill":
            _kill(children & {argument})
            children.discard(argument)
        elif order != "directory":
            try:
                answer = os.fork() or _be_child(line, descriptors, argument)
                children.add(answer)
            except OSError as error:
                answer = error
        for descriptor in descriptors:
            os.close(descriptor)
        line.sendall(pickle.dumps(answer))


def _be_child(line: socket.socket, descriptors: list[int], argument: Any) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.dup2(os.open(os.devnull, os.O_RDONLY), line.fileno())
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        if argument[0]:
            namespace.join(argument[0])
        if descriptors:
            from gossipd.lab.bench.worker import work

            work(socket.socket(fileno=descriptors[0]))
        else:
            _, command, log = argument
            output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(output, 1)
            os.dup2(output, 2)
            os.execv(command[0], command)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def _kill(pids: set[int]) -> None:
    """A child is reaped only here, so its id cannot have passed to another process."""
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    for pid in pids:
        os.waitpid(pid, 0)


def _main() -> None:
    import gossipd.lab.bench.worker  # noqa: F401

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with suppress(ImportError):
        import uvloop  # noqa: F401
    gc.freeze()  # or a collection in each child would copy every page that they share
    directory, children = Path(tempfile.mkdtemp(prefix="gossipd-")), set[int]()
    try:
        with suppress(ConnectionError):
            _serve(socket.socket(fileno=0), directory, children)
    finally:
        _kill(children)
        shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    _main()
