"""Runs a guestbook on three Django servers, each with its own SQLite file and its own node.

    pip install django
    python examples/django/run.py

Sign the book on one server, and reload another. Ctrl-C stops them, and deletes the files.
"""

import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

MANAGE = [sys.executable, str(Path(__file__).with_name("manage.py"))]
GOSSIPD = [sys.executable, "-m", "gossipd"]


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start(stack: ExitStack, command: list[str], env: dict[str, str]) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL))
    stack.callback(process.terminate)
    return process


def main(stack: ExitStack) -> None:
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    first, secret = free_address(), secrets.token_hex()
    for name in "abc":
        database, api, web = directory / f"{name}.sqlite3", free_address(), free_address()
        env = {**os.environ, "DATABASE": str(database), "SECRET_KEY": secret}
        if name == "a":  # the other two need no file
            subprocess.run([*MANAGE, "migrate", "--verbosity=0"], env=env, check=True)
        place = ["--bind", first] if name == "a" else ["--bind", free_address(), "--join", first]
        settings = ["--data", str(directory / name), "--sqlite", str(database), "--api", api]
        node = start(stack, [*GOSSIPD, "node", "--log-level=warning", *settings, *place], env)
        is_ready = [*GOSSIPD, "status", "--ready", "--api", api]
        while subprocess.run(is_ready, capture_output=True).returncode:
            if node.poll() is not None:
                sys.exit(f"node {name} did not start")
        start(stack, [*MANAGE, "runserver", "--noreload", web], env)
        print(f"{name}: http://{web}/  (its node: http://{api}/)", flush=True)
    while True:
        time.sleep(60)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        main(stack)
