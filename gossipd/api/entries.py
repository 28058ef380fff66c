"""A key and its value as a JSON object: the format of `import` and `export`."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from gossipd.api.pieces import Part, field
from gossipd.common.arguments import check_ttl
from gossipd.common.limits import MAX_DATA_BYTES, MAX_NAME_BYTES, MIB
from gossipd.errors import ConfigError, TooLargeError
from gossipd.settings.textfiles import odd_character

CONTENT_TYPE = "application/x-ndjson"
SHAPE = 'write each entry as {"key": "…", "value": "…"}'
NOT_AN_OBJECT = f"not a JSON object; {SHAPE}"
VALUE_TOO_LARGE = f"the value has over {MAX_DATA_BYTES // MIB} MiB; split it up"
EXPIRY_FIELDS = {"expires_at", "ttl_s"}
LATEST_EXPIRY = 1e10  # in the year 2286; a larger number is a time in milliseconds

# JSON allows these unescaped, but they break lines or steer a terminal.
_STEERING = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
as_json = json.JSONEncoder(ensure_ascii=False).encode


class Entry(NamedTuple):
    key: str
    value: bytes
    expires_at: float | None = None  # in Unix seconds
    ttl_s: float | None = None  # from the time of the import


class _Number(str):
    """As it was written. A float would turn 12.50 into 12.5, and round a long id."""


def refuse_constant(name: str) -> NoReturn:
    raise ConfigError(f"{name} is not JSON; write null, or put it in quotes")


DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=refuse_constant)


def not_json(error: json.JSONDecodeError, place: str) -> ConfigError:
    found = error.doc[error.pos : error.pos + 1]
    odd = not found.isascii() and odd_character(found)
    cure = f"the character there is {odd}, so delete it or type a plain one" if odd else SHAPE
    if found in ("}", "]") and error.doc[: error.pos].rstrip().endswith(","):
        cure = f"take out the comma before the {found}"
    return ConfigError(f"not JSON ({error.msg.removesuffix(' at')} at {place}); {cure}")


def from_json(decoded: object) -> Entry:
    """From what `DECODER` gives. A value that is not a string is stored as its JSON text."""
    if not isinstance(decoded, dict):
        raise ConfigError(NOT_AN_OBJECT)
    fields = {name.lower(): each for name, each in decoded.items()}
    names = fields.keys() - EXPIRY_FIELDS
    if len(fields) < len(decoded) or names not in ({"key", "value"}, {"key", "value_base64"}):
        raise ConfigError(
            f'the fields are {list(decoded)!r:.80}; {SHAPE}, with at most "expires_at" or "ttl_s"'
        )
    if not isinstance(fields["key"], str):
        raise ConfigError("the key is neither a string nor a number; put it in quotes")
    return checked(str(fields["key"]), _value(fields), *_expiry(fields))


def checked(
    key: str, value: bytes, expires_at: float | None = None, ttl_s: float | None = None
) -> Entry:
    if not key:
        raise ConfigError("the key is empty; give it at least one character")
    if len(utf8(key, "key")) > MAX_NAME_BYTES:
        raise TooLargeError(f"the key has over {MAX_NAME_BYTES:,} bytes; shorten it")
    if len(value) > MAX_DATA_BYTES:
        raise TooLargeError(VALUE_TOO_LARGE)
    return Entry(key, value, expires_at, ttl_s)


def parts(key: str, value: bytes, expires_at: float | None = None) -> Iterator[Part]:
    """Of the entry's line."""
    yield b'{"key": "%s", ' % _escaped(key)
    yield from field(b"value", value, _escaped)
    yield _ending(expires_at, None)


def base64_line(
    key: str, value: bytes, expires_at: float | None = None, ttl_s: float | None = None
) -> bytes:
    ending = _ending(expires_at, ttl_s)
    return b'{"key": "%s", "value_base64": "%s%s' % (_escaped(key), b64encode(value), ending)


def _ending(expires_at: float | None, ttl_s: float | None) -> bytes:
    if expires_at is not None:
        return b'", "expires_at": %r}\n' % expires_at
    return b'"}\n' if ttl_s is None else b'", "ttl_s": %r}\n' % ttl_s


def _value(fields: dict[str, Any]) -> bytes:
    if "value" in fields:
        value = fields["value"]
        if isinstance(value, bytearray):  # from a `LongEntry`
            return bytes(value)
        return utf8(value if isinstance(value, str) else _compact(value), "value")
    try:
        if type(fields["value_base64"]) in (str, bytearray):
            return b64decode(fields["value_base64"], validate=True)
    except ValueError:
        pass
    raise ConfigError('value_base64 is not base64; for plain text use "value"')


def _compact(value: object) -> str:
    """Without spaces, so that the way a file is indented does not change what is stored."""
    if isinstance(value, dict):
        return "{" + ",".join([f"{as_json(name)}:{_compact(value[name])}" for name in value]) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_compact, value)) + "]"
    return value if isinstance(value, _Number) else as_json(value)


def _expiry(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    expires_at, ttl_s = _seconds(fields, "expires_at"), _seconds(fields, "ttl_s")
    if expires_at is not None and ttl_s is not None:
        raise ConfigError('the entry has both "expires_at" and "ttl_s"; keep one')
    if expires_at is not None and not 0 < expires_at < LATEST_EXPIRY:
        raise ConfigError(
            f"expires_at is {fields['expires_at']:.40}; give it in seconds since 1970 "
            "(not in milliseconds), or leave it out for a key that stays"
        )
    check_ttl(ttl_s)
    return expires_at, ttl_s


def _seconds(fields: dict[str, Any], name: str) -> float | None:
    if (number := fields.get(name)) is None:
        return None
    if not isinstance(number, _Number):
        raise ConfigError(f"{name} is {_compact(number):.40}; give a number, without quotes")
    return float(number)


def _escaped(text: str) -> bytes:
    return _STEERING.sub(lambda found: f"\\u{ord(found[0]):04x}", as_json(text)[1:-1]).encode()


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise ConfigError(f"the {what} holds half a surrogate pair; mend its \\u escape") from None
