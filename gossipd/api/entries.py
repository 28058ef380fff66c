"""A key and its value as one line of JSON: the format of `import` and `export`."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator

from gossipd.errors import ConfigError, TooLargeError
from gossipd.limits import KIB, MAX_DATA_BYTES, MAX_NAME_BYTES, MIB

Entry = tuple[str, bytes]

CONTENT_TYPE = "application/x-ndjson"
SHAPE = 'write each line as {"key": "…", "value": "…"}'
PIECE = 3 * 16 * KIB  # base64 needs no padding after a multiple of three bytes

# JSON allows these unescaped, but they break lines or steer a terminal.
_STEERING = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_json = json.JSONEncoder(ensure_ascii=False).encode


def parse(line: str) -> Entry:
    try:
        fields = json.loads(line)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise ConfigError(f"not JSON ({cause} at column {error.pos + 1}); {SHAPE}") from None
    except (ValueError, RecursionError):  # a huge number, or deep nesting
        fields = None
    if not isinstance(fields, dict):
        raise ConfigError(f"not a JSON object; {SHAPE}")
    if sorted(map(str.lower, fields)) not in (["key", "value"], ["key", "value_base64"]):
        raise ConfigError(f"the fields are {list(fields)!r:.80}; {SHAPE}")
    texts = {name.lower(): text for name, text in fields.items()}
    for name, text in texts.items():
        if not isinstance(text, str):
            raise ConfigError(f"the {name} is not a string; put it in quotes")
    if "value" in texts:
        return checked(texts["key"], _utf8(texts["value"], "value"))
    try:
        value = b64decode(texts["value_base64"], validate=True)
    except ValueError:
        raise ConfigError('value_base64 is not base64; for plain text use "value"') from None
    return checked(texts["key"], value)


def checked(key: str, value: bytes) -> Entry:
    if not key:
        raise ConfigError("the key is empty; give it at least one character")
    if len(_utf8(key, "key")) > MAX_NAME_BYTES:
        raise TooLargeError(f"the key has over {MAX_NAME_BYTES:,} bytes; shorten it")
    if len(value) > MAX_DATA_BYTES:
        raise TooLargeError(f"the value has over {MAX_DATA_BYTES // MIB} MiB; split it up")
    return key, value


def pieces(key: str, value: bytes) -> Iterator[bytes]:
    """The entry's line. It comes in pieces, since escapes can make a value six times as long."""
    try:
        text = value.decode()
    except UnicodeDecodeError:
        yield from base64_pieces(key, value)
        return
    yield b'{"key": "%s", "value": "' % _escaped(key)
    for start in range(0, len(text), PIECE):
        yield _escaped(text[start : start + PIECE])
    yield b'"}\n'


def base64_pieces(key: str, value: bytes) -> Iterator[bytes]:
    yield b'{"key": "%s", "value_base64": "' % _escaped(key)
    for start in range(0, len(value), PIECE):
        yield b64encode(value[start : start + PIECE])
    yield b'"}\n'


def _escaped(text: str) -> bytes:
    return _STEERING.sub(lambda found: f"\\u{ord(found[0]):04x}", _json(text)[1:-1]).encode()


def _utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise ConfigError(f"the {what} holds half a surrogate pair; mend its \\u escape") from None
