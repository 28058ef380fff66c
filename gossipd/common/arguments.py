"""Checks the arguments of the public methods, so that a node and a client refuse the same ones."""

from collections.abc import Iterable, Mapping
from typing import Literal

from gossipd.common.limits import LONGEST_TTL_S, MAX_DATA_BYTES, MAX_NAME_BYTES, MAX_TAGS_BYTES, MIB
from gossipd.errors import ConfigError, TooLargeError

Data = bytes | bytearray | memoryview
Items = Mapping[str, Data] | Iterable[tuple[str, Data]]
Wait = int | Literal["all"] | None

WAIT_S = 10.0


def encode_name(text: str, what: str) -> bytes:
    if not isinstance(text, str):
        raise TypeError(f"a {what} must be str, not {type(text).__name__}")
    try:
        encoded = text[: MAX_NAME_BYTES + 1].encode()
    except UnicodeEncodeError:
        raise ConfigError(f"the {what} {text!r:.60} is not valid Unicode; re-encode it") from None
    if len(encoded) > MAX_NAME_BYTES:
        raise TooLargeError(f"a {what} may have at most {MAX_NAME_BYTES:,} bytes; shorten it")
    return encoded


def encode_key(key: str) -> bytes:
    if key == "":
        raise ConfigError("a key may not be empty; give it at least one character")
    return encode_name(key, "key")


def checked_data(data: Data, what: str) -> bytes:
    if not isinstance(data, Data):
        raise TypeError(f"{what} must be bytes, not {type(data).__name__}; encode it first")
    if (data.nbytes if isinstance(data, memoryview) else len(data)) > MAX_DATA_BYTES:
        raise too_large(what)
    return bytes(data)


def too_large(what: str) -> TooLargeError:
    return TooLargeError(f"{what} may have at most {MAX_DATA_BYTES // MIB} MiB; split it up")


def pairs(items: Items) -> Iterable[tuple[str, Data]]:
    return items.items() if isinstance(items, Mapping) else items


def check_wait(wait: object, timeout_s: object) -> None:
    if not (wait is None or wait == "all" or (type(wait) is int and wait >= 1)):
        raise ConfigError(f'wait must be "all" or a number of nodes from 1, not {wait!r:.40}')
    if not (isinstance(timeout_s, int | float) and 0 < timeout_s < 1e9):
        raise ConfigError(f"timeout_s must be a number of seconds above 0, not {timeout_s!r:.40}")


def check_ttl(ttl_s: object) -> None:
    if ttl_s is None:
        return
    if isinstance(ttl_s, bool) or not (isinstance(ttl_s, int | float) and ttl_s > 0):
        raise ConfigError(f"ttl_s must be a number of seconds above 0, not {ttl_s!r:.40}")
    if ttl_s > LONGEST_TTL_S:
        raise ConfigError("ttl_s may be at most 100 years; leave it out for a key that stays")


def check_limit(limit: object) -> None:
    if limit is not None and not (type(limit) is int and limit >= 0):
        raise ConfigError(f"limit must be a whole number from 0, not {limit!r:.40}")


def check_member_name(name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a member's name is a str, not {type(name).__name__}")


def check_topics(topic: str | None, topic_prefix: str | None) -> None:
    if topic is not None and topic_prefix is not None:
        raise ConfigError("give a topic or a topic prefix, not both")
    if topic is not None:
        encode_name(topic, "topic")
    if topic_prefix is not None:
        encode_name(topic_prefix, "topic prefix")


def checked_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """A copy, sorted by key. Each tag counts as its `KEY=VALUE` in UTF-8, and one byte more."""
    if not isinstance(tags, Mapping):
        raise TypeError(f"tags must be a dict of str to str, not {type(tags).__name__}")
    size = 0
    for key, value in tags.items():
        if not (isinstance(key, str) and isinstance(value, str)):
            raise ConfigError(f"the tag {key!r:.40}={value!r:.40} is not text; put it in quotes")
        if not key or "=" in key:
            raise ConfigError(f"the tag key {key!r:.40} is empty or has a '='; choose another")
        try:
            size += len(f"{key}={value}".encode()) + 1
        except UnicodeEncodeError:
            raise ConfigError(f"the tag {key!r:.40} is not valid Unicode; re-encode it") from None
    if size > MAX_TAGS_BYTES:
        raise TooLargeError(
            f"a member's tags may have at most {MAX_TAGS_BYTES} bytes in all, not {size:,}; "
            "keep larger values in keys"
        )
    return dict(sorted(tags.items()))
