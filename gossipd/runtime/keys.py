"""The key file: one key a line, in base64. The first seals, and all of them open."""

import base64
import secrets
from pathlib import Path

from gossipd.errors import ConfigError
from gossipd.runtime.logs import log
from gossipd.textfiles import read_text
from gossipd.wire.sealing import Sealer

KEY_BYTES = 32
MOST_KEYS = 8  # a stranger's packet is tried against each


def new_key() -> str:
    return base64.b64encode(secrets.token_bytes(KEY_BYTES)).decode()


def read_keys(path: Path) -> list[bytes]:
    keys = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = line.strip()
        if not text or text.startswith("#"):
            continue
        try:
            key = base64.b64decode(text, validate=True)
        except ValueError:
            key = b""
        if len(key) != KEY_BYTES:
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
        self._path = path
        self._keys = read_keys(path)
        self._problem = ""
        self.sealer = Sealer(self._keys, boot)

    def reload(self) -> None:
        try:
            keys = read_keys(self._path)
        except ConfigError as error:
            if str(error) != self._problem:
                log("warning", "keeping the old keys", cause=str(error))
            self._problem = str(error)
            return
        self._problem = ""
        if keys != self._keys:
            self._keys = keys
            self.sealer.use(keys)
            log("info", "keys reloaded", keys=len(keys))
