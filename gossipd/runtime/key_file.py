"""The key file: one key a line, in base64. The first seals, and all of them open."""

import asyncio
import base64
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.errors import ConfigError
from gossipd.settings.textfiles import read_secrets
from gossipd.store.runner import STALLED_S
from gossipd.wire.messages import Record
from gossipd.wire.sealing import Sealer

KEY_BYTES = 32
MOST_KEYS = 8  # a stranger's packet is tried against each
UNOPENED_TO_WARN = 3  # in a row; one or two may have been meant for this node's last boot
RELOAD_S = 1.0
LAST_READ_S = 0.2  # how long a stop waits for a read that is under way


def new_key() -> str:
    return base64.b64encode(secrets.token_bytes(KEY_BYTES)).decode()


def read_keys(path: Path) -> list[bytes]:
    """No error quotes a line of the file, since a mistyped key is still a secret."""
    keys = []
    for number, line in enumerate(read_secrets(path, "--key-file"), 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        if not (key := _decoded(text)):
            raise ConfigError(f"{path}, line {number}: not a key; make one with `gossipd keygen`")
        keys.append(key)
    if not 0 < len(keys) <= MOST_KEYS:
        raise ConfigError(
            f"{path} holds {len(keys)} keys; give it 1 to {MOST_KEYS}, made with `gossipd keygen`"
        )
    return keys


class KeyFile:
    """Keeps a sealer in step with the file, which is how keys rotate."""

    def __init__(self, path: Path, boot: int) -> None:
        self._path = path.absolute()  # a host program may change its directory
        self._found: list[bytes] | str = read_keys(path)  # or why the file gave none
        self._keys = self._found
        self._rereadable = path.is_file()  # a second read of a pipe would never return
        self._reading_since: float | None = None
        self.sealer = Sealer(self._keys, boot)

    async def keep_reloading(self) -> None:
        """A thread reads, since the file's disk may hang. It wakes the loop only for a change."""
        if not self._rereadable:
            return
        loop, stopping, changed = asyncio.get_running_loop(), threading.Event(), asyncio.Event()
        errors: list[Exception] = []

        def poll() -> None:
            while not (errors or stopping.wait(RELOAD_S)):
                before, self._reading_since = self._found, time.monotonic()
                try:
                    self._found = read_keys(self._path)
                except ConfigError as error:
                    self._found = str(error)
                except Exception as error:
                    errors.append(error)
                self._reading_since = None
                if errors or self._found != before:
                    with suppress(RuntimeError):  # the loop is closed
                        loop.call_soon_threadsafe(changed.set)

        thread = threading.Thread(target=poll, name="gossipd-keys", daemon=True)
        thread.start()
        try:
            while not errors:
                self._use(self._found)
                await changed.wait()
                changed.clear()
            raise errors[0]
        finally:
            stopping.set()
            thread.join(LAST_READ_S)

    def problems(self, members: Callable[[], Iterable[Record]]) -> Iterator[Problem]:
        since, found = self._reading_since, self._found
        if since is not None and time.monotonic() > since + STALLED_S:
            found = f"the disk under {self._path} does not answer; check it"
        if isinstance(found, str):
            yield Problem("key_file_unusable", f"keeping the old keys, because {found}")
        # Without this, a rotation that skipped a step would look like members dying.
        unopened = self.sealer.unopened.items()
        if boots := {int.from_bytes(boot) for boot, count in unopened if count >= UNOPENED_TO_WARN}:
            for name in (member.name for member in members() if member.boot in boots):
                message = (
                    f"the packets of {name} can no longer be decrypted, so that member or this one "
                    "has the wrong key; give both the same cluster keys "
                    f"(this node's are in {self._path})"
                )
                yield Problem("keys_differ", message, name)

    def _use(self, found: list[bytes] | str) -> None:
        if isinstance(found, list) and found != self._keys:
            self.sealer.use(found)
            self._keys = found
            log("info", "keys reloaded", keys=len(found))


def _decoded(text: str) -> bytes | None:
    try:
        key = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return key if len(key) == KEY_BYTES else None
