"""Durations and sizes as people write them, such as 1h30m or 1GiB. It imports nothing heavy."""

import math
import re
from contextlib import suppress

from gossipd.errors import ConfigError

_MILLISECONDS = {
    spelling: length
    for spellings, length in (
        ("ms msec millisecond milliseconds", 1),
        ("s sec secs second seconds", 1000),
        ("m min mins minute minutes", 60_000),
        ("h hr hrs hour hours", 3_600_000),
        ("d day days", 86_400_000),
        ("w week weeks", 604_800_000),
    )
    for spelling in spellings.split()
}
_BYTES = dict.fromkeys(("b", "byte", "bytes"), 1) | {
    prefix + ending: base**power
    for power, prefix in enumerate("kmgtp", 1)
    for ending, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_AMOUNT = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)\s*([A-Za-z]+)\s*")


def parse_duration(text: str) -> float:
    """In seconds, which is also what a bare number means. It may be 0, but is never negative."""
    seconds = _bare_number(text)
    return _milliseconds(text) / 1000 if seconds is None else seconds


def parse_milliseconds(text: str) -> float:
    """For a setting whose bare number is in milliseconds."""
    milliseconds = _bare_number(text)
    return _milliseconds(text) if milliseconds is None else milliseconds


def parse_size(text: str) -> int:
    """In bytes. As in Kubernetes, 1M and 1MB are 1000², and 1Mi and 1MiB are 1024²."""
    if (size := _bare_number(text)) is not None and size.is_integer():
        return int(size)
    if (amount := _AMOUNT.fullmatch(text)) and amount[2].lower() in _BYTES:
        return round(float(amount[1]) * _BYTES[amount[2].lower()])
    raise ConfigError(f"{text!r:.40} is not a size; write it as 500MB, 1.5GiB or a number of bytes")


def _bare_number(text: str) -> float | None:
    with suppress(ValueError):
        if 0 <= (number := float(text)) < math.inf:
            return number
    return None


def _milliseconds(text: str) -> float:
    amounts = _AMOUNT.findall(text)
    # To some, a capital M means months.
    known = all(unit != "M" and unit.lower() in _MILLISECONDS for _, unit in amounts)
    if not (amounts and known) or _AMOUNT.sub("", text):
        raise ConfigError(
            f"{text!r:.40} is not a duration; write a number above 0 and its unit, "
            "as in 500ms, 30s, 5m, 1h30m or 7d"
        )
    return sum(float(number) * _MILLISECONDS[unit.lower()] for number, unit in amounts)
