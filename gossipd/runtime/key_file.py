"""The key file: one key a line, in base64. The first seals, and all of them open."""

import base64
import secrets
from pathlib import Path

from gossipd.errors import ConfigError
from gossipd.logs import log
from gossipd.textfiles import read_secrets
from gossipd.wire.sealing import Sealer

KEY_BYTES = 32
MOST_KEYS = 8  # a stranger's packet is tried against each
UNOPENED_TO_WARN = 3  # in a row; one or two may have been meant for this node's last boot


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
        self._keys = read_keys(path)
        self._rereadable = path.is_file()  # a second read of a pipe would hang the node
        self._problem = ""
        self._warned_of_peers = False
        self.sealer = Sealer(self._keys, boot)

    def reload(self) -> None:
        self._check_peers()
        if not self._rereadable:
            return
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

    def _check_peers(self) -> None:
        """Without this, a rotation that skipped a step would look like members dying."""
        peers = sum(count >= UNOPENED_TO_WARN for count in self.sealer.unopened.values())
        if peers and not self._warned_of_peers:
            log(
                "warning",
                "a member's packets no longer open: this node or that one has the wrong key; "
                "give both the same key file",
                key_file=str(self._path),
            )
        self._warned_of_peers = bool(peers)


def _decoded(text: str) -> bytes | None:
    try:
        key = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return key if len(key) == KEY_BYTES else None
