"""Reads a long entry piece by piece, straight into the bytes that are stored.

Decoded whole, an array of small items would take eighty times its size, and stall the node.
"""

import json
import re
from collections.abc import Generator
from typing import Any, TypeVar

from gossipd.api import entries
from gossipd.common.limits import KIB, MAX_DATA_BYTES
from gossipd.errors import TooLargeError

T = TypeVar("T")
Steps = Generator[None, None, T]
"""It yields when it needs more text."""

LONGEST_TOKEN = 12  # a word, or a pair of \u escapes, that the end of a piece may have cut
LONG_CHARS = 64 * KIB
MOST_BYTES = {"value": MAX_DATA_BYTES, "value_base64": (MAX_DATA_BYTES + 2) // 3 * 4}
MOST_FIELDS = 3

_STRING, _PLAIN = r'"(?>(?:[^"\\]+|\\.)*)"', r'[^"\[\]{}]'
_whole = _STRING
for _ in range(8):  # deeper values are entered one level at a time
    _whole = rf"{_STRING}|[\[{{](?>(?:{_PLAIN}+|{_whole})*)[\]}}]"
WHOLE_ITEMS = re.compile(rf"(?:(?>{_PLAIN}*)(?:{_whole}))*{_PLAIN}*,")
STRING = re.compile(f"({_STRING})")
WHOLE_CHARACTERS = re.compile(
    r'(?:[^"\\]+|\\[^u]|\\u(?:[dD][89abAB]..\\u|(?![dD][89abAB]))....)*', re.S
)
SPACE, WORD = re.compile(r"[ \t\r\n]*"), re.compile(r"[\w.+-]*")
CHECKER = json.JSONDecoder(parse_int=len, parse_float=len, parse_constant=entries.refuse_constant)


class LongEntry:
    _text: str
    _at: int
    _is_last: bool
    _out: bytearray  # of the name or the value that is being read
    _most_bytes: int

    def __init__(self) -> None:
        self._steps = self._entry()

    def read(self, text: str, start: int, is_last: bool) -> tuple[entries.Entry | None, int]:
        """The entry, if it ends here; and where the text starts that the next call must have."""
        self._text, self._at, self._is_last = text, start, is_last
        try:
            next(self._steps)
        except StopIteration as done:
            self._out = bytearray()
            return done.value, self._at
        return None, self._at

    def _entry(self) -> Steps[entries.Entry]:
        fields: dict[str, Any] = {}
        mark = yield from self._expect("{", "value")
        while mark != "}" and len(fields) <= MOST_FIELDS:
            self._out, self._most_bytes = bytearray(), LONG_CHARS
            yield from self._name()
            name = json.loads(self._out[:-1])
            self._out, self._most_bytes = bytearray(), MOST_BYTES.get(name.lower(), LONG_CHARS)
            is_data = name.lower() in MOST_BYTES
            if is_data and (yield from self._peek()) == '"':
                self._at += 1
                yield from self._rest_of_string(escaped=False)
            else:
                yield from self._value()
                is_data = name.lower() == "value"
                self._check_size(LONG_CHARS if not is_data else self._most_bytes)
            fields[name] = self._out if is_data else entries.DECODER.decode(self._out.decode())
            mark = yield from self._expect(",}", "',' delimiter")
        return entries.from_json(fields)

    def _value(self) -> Steps[None]:
        mark = yield from self._peek()
        if mark not in ('"', "[", "{"):
            return (yield from self._word())
        self._at += 1
        self._add(mark)
        if mark == '"':
            return (yield from self._rest_of_string(escaped=True))
        opening, closing = mark, "]" if mark == "[" else "}"
        is_empty = (yield from self._peek()) == closing
        while mark != closing:
            if not is_empty:
                self._add_whole_items(opening)
                if opening == "{":
                    yield from self._name()
                yield from self._value()
            self._add(mark := (yield from self._expect("," + closing, "',' delimiter")))

    def _add_whole_items(self, opening: str) -> None:
        """All that have come, at once: one by one they would take many times as long."""
        if found := WHOLE_ITEMS.match(self._text, self._at):
            self._decode(opening, found, "0]" if opening == "[" else '"":0}')
            parts = STRING.split(found[0])
            parts[::2] = ["".join(between.split()) for between in parts[::2]]
            if "\\" in found[0]:
                parts[1::2] = [entries.as_json(json.loads(each)) for each in parts[1::2]]
            self._add("".join(parts))

    def _name(self) -> Steps[None]:
        self._add((yield from self._expect('"', "property name enclosed in double quotes")))
        yield from self._rest_of_string(escaped=True)
        self._add((yield from self._expect(":", "':' delimiter")))

    def _rest_of_string(self, escaped: bool) -> Steps[None]:
        while True:
            piece = self._decode('"', self._match(WHOLE_CHARACTERS), '"')
            self._add(entries.as_json(piece)[1:-1] if escaped else piece)
            if self._text.startswith('"', self._at):
                self._at += 1
                return self._add('"' * escaped)
            if self._is_last or len(self._text) - self._at >= LONGEST_TOKEN:
                # Only a fault leads here, and one of these two names it.
                self._add(self._decode('"', self._match(re.compile(r'[^"]{0,6}')), '"'))
                raise json.JSONDecodeError("Unterminated string", self._text, self._at)
            yield

    def _word(self) -> Steps[None]:
        while (found := self._match(WORD)).end() == len(self._text) and not self._is_last:
            if len(found[0]) > LONG_CHARS:
                raise TooLargeError(f"a number has over {LONG_CHARS:,} digits; put it in quotes")
            yield
        self._decode("", found, "")
        self._add(found[0])

    def _peek(self) -> Steps[str]:
        """The next character that is no space, or none at the end of all the text."""
        while True:
            self._at = self._match(SPACE).end()
            if self._at < len(self._text) or self._is_last:
                return self._text[self._at : self._at + 1]
            yield

    def _expect(self, marks: str, what: str) -> Steps[str]:
        if not (mark := (yield from self._peek())) or mark not in marks:
            raise json.JSONDecodeError(f"Expecting {what}", self._text, self._at)
        self._at += 1
        return mark

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str]:
        found = pattern.match(self._text, self._at)
        assert found
        return found

    def _decode(self, before: str, found: re.Match[str], after: str) -> Any:
        """Checks a part of a value, made whole by the text around it, and moves past it."""
        try:
            decoded = CHECKER.decode(before + found[0] + after)
        except json.JSONDecodeError as error:
            position = self._at + max(0, error.pos - len(before))
            raise json.JSONDecodeError(error.msg, self._text, position) from None
        self._at = found.end()
        return decoded

    def _add(self, text: str) -> None:
        self._out += entries.utf8(text, "entry")
        self._check_size(self._most_bytes)

    def _check_size(self, most_bytes: int) -> None:
        if len(self._out) > most_bytes > LONG_CHARS:
            raise TooLargeError(entries.VALUE_TOO_LARGE)
        if len(self._out) > most_bytes:
            raise TooLargeError(
                f"the key or another field has over {most_bytes:,} bytes; shorten it"
            )
