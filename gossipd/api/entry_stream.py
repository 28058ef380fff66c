"""Finds the entries in JSON text that arrives in pieces, and holds only one of them at a time.

They may stand one to a line, run over several lines, or fill an array. Comments may come between.
"""

import json
import re
from collections.abc import Iterator

from gossipd.api import entries
from gossipd.api.entries import Entry
from gossipd.api.long_entry import LONG_CHARS, LONGEST_TOKEN, LongEntry
from gossipd.common.limits import MIB
from gossipd.errors import ConfigError, TooLargeError

# Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
PADDING = re.compile(r"[\s,\ufeff\u200b\x1a]*")
LINE_COMMENT_STARTS = ("//", "#", "```")  # the last is left by copying from Markdown
COMMENT = re.compile(rf"(?:{'|'.join(LINE_COMMENT_STARTS)})[^\r\n]*[\r\n]|/\*.*?\*/", re.S)


class NotJsonError(ConfigError):
    """The text does not even start as JSON."""


class EntryStream:
    def __init__(self, most_entry_chars: int) -> None:
        self.line = 1  # where the entry that was last given, or last refused, starts
        self.last_line = 1  # of all the text so far
        self._most_chars = most_entry_chars
        self._pending: list[str] = []
        self._pending_chars = 0
        self._next_try_chars = 0
        self._first_line, self._first_column = 1, 0  # of the pending text
        self._long: LongEntry | None = None
        self._passed_chars = 0  # of the long entry or comment that the pending text goes on with
        self._in_array = False
        self._has_started = False

    def feed(self, text: str) -> Iterator[Entry]:
        self._pending.append(text)
        self._pending_chars += len(text)
        self.last_line += text.count("\n")
        if self._pending_chars >= min(self._next_try_chars, self._most_chars - self._passed_chars):
            yield from self._take(is_last=False)

    def finish(self) -> Iterator[Entry]:
        yield from self._take(is_last=True)
        if self._in_array:
            raise ConfigError(
                "the array has no closing ], so the text may be cut short; complete it"
            )

    def _take(self, is_last: bool) -> Iterator[Entry]:
        text, start, end = "".join(self._pending), 0, 0
        while True:
            previous, start = start, end
            if not self._long:
                start = PADDING.match(text, end).end()  # type: ignore[union-attr]
            self._first_line += text.count("\n", previous, start)
            if not self._passed_chars:
                self.line = self._first_line
            if self._long or text.startswith("{", start):
                entry, end = self._entry(text, start, is_last)
                if entry:
                    yield entry
            else:
                end = self._skip(text, start, is_last)
            if end == start:
                break
            self._passed_chars = self._passed_chars + end - start if self._long else 0
        rest, self._first_column = text[start:], self._column(text, start)
        if self._passed_chars + len(rest) > self._most_chars:
            raise TooLargeError(
                f"over {self._most_chars // MIB} MiB long; split its value up, or use value_base64"
            )
        if len(rest) > LONG_CHARS and not self._long:  # of a comment, only the ends matter
            self._passed_chars += len(rest) - 5
            self._first_line += rest.count("\n", 3, -1)
            rest = f"{rest[:3]} {rest[-1]}"
        self._pending, self._pending_chars = [rest], len(rest)
        # Reading an entry again for every small piece would take quadratic time.
        self._next_try_chars = 2 * len(rest)

    def _entry(self, text: str, start: int, is_last: bool) -> tuple[Entry | None, int]:
        """With its end; or, if more text may complete it, with the end of what has been read."""
        self._has_started = True
        try:
            if self._long:
                entry, end = self._long.read(text, start, is_last)
                self._long = None if entry else self._long
                return entry, end
            decoded, end = entries.DECODER.raw_decode(text, start)
            return entries.from_json(decoded), end
        except RecursionError:
            raise ConfigError("the value is nested too deeply; store it as a string") from None
        except json.JSONDecodeError as error:
            is_cut = error.msg.startswith("Unterminated") or len(text) - error.pos <= LONGEST_TOKEN
            if is_cut and not (is_last or self._long):
                if len(text) - start <= LONG_CHARS:
                    return None, start
                self._long = LongEntry()
                return self._entry(text, start, is_last)
            line = self._first_line + text.count("\n", start, error.pos)
            place = f"line {line}, " if line > self.line else ""
            place += f"column {self._column(text, error.pos) + 1}"
            raise entries.not_json(error, place) from None

    def _skip(self, text: str, start: int, is_last: bool) -> int:
        """Past a bracket or a comment. Gives `start` if only more text can tell what is there."""
        if text.startswith("]" if self._in_array else "[", start):
            self._in_array, self._has_started = not self._in_array, True
            return start + 1
        if comment := COMMENT.match(text, start):
            return comment.end()
        if start == len(text) or (is_last and text.startswith(LINE_COMMENT_STARTS, start)):
            return len(text)
        if not is_last and (text.startswith("/*", start) or text.find("\n", start) < 0):
            return start
        raise (ConfigError if self._has_started else NotJsonError)(entries.NOT_AN_OBJECT)

    def _column(self, text: str, position: int) -> int:
        line_end = text.rfind("\n", 0, position)
        return position - line_end - 1 if line_end >= 0 else self._first_column + position
