"""What the API and its clients both need. It imports nothing heavy."""

import re
from pathlib import Path

from gossipd.errors import ConfigError
from gossipd.settings.textfiles import read_secrets

DEFAULT_API_PORT = 7951
DEFAULT_API = f"127.0.0.1:{DEFAULT_API_PORT}"

TOKEN = re.compile(r"[!-~]{1,1024}")


def read_token(path: Path, option: str = "--api-token-file") -> str:
    lines = (line.strip() for line in read_secrets(path, option))
    found = [line for line in lines if line and not line.startswith("#")]
    if len(found) != 1 or not TOKEN.fullmatch(found[0]):
        raise ConfigError(
            f"{path} must hold one token, in ASCII and without spaces; "
            "make one with `gossipd keygen`"
        )
    return found[0]
