"""Reads from CREATE statements the few facts that SQLite's pragmas do not give."""

from collections.abc import Collection, Iterator
from itertools import pairwise

from gossipd.tables.schema.sql import fold, tokens, unquote

Tokens = list[str]


class TableText:
    """Which columns a table's constraints and generated columns read. It may name too many."""

    def __init__(self, sql: str, columns: Collection[str]) -> None:
        self._columns = columns
        self._checks: list[Tokens] = []
        self._generated: dict[str, Tokens] = {}
        words = tokens(sql)
        self.has_conflict_clause = ("on", "conflict") in pairwise(map(fold, words))
        for definition in _split(_inside(words, words.index("("))):
            for at, pair in enumerate(pairwise(map(fold, definition))):
                if pair == ("check", "("):
                    self._checks.append(_inside(definition, at + 1))
                elif pair == ("as", "("):
                    self._generated[unquote(definition[0])] = _inside(definition, at + 1)

    def named(self, expression: Tokens) -> set[str]:
        """The columns that an expression names."""
        names = {
            unquote(word)
            for word, following in pairwise([*expression, ""])
            if word[0] != "'" and following != "("
        }
        return names.intersection(self._columns)

    def sources(self, columns: Collection[str]) -> set[str]:
        """These columns, with each generated one replaced by those that it is made from."""
        found = set(columns)
        for _ in self._generated:
            for column in found & self._generated.keys():
                found |= self.named(self._generated[column])
        return found - self._generated.keys()

    def has_check_across_columns(self) -> bool:
        return any(len(self.sources(self.named(check))) > 1 for check in self._checks)


def index_parts(sql: str) -> tuple[list[Tokens], Tokens]:
    """The indexed expressions of a CREATE INDEX, and its WHERE clause."""
    words = tokens(sql)
    opening = words.index("(")
    body = _inside(words, opening)
    terms = [
        term[:-1] if len(term) > 1 and fold(term[-1]) in ("asc", "desc") else term
        for term in _split(body)
    ]
    return terms, words[opening + len(body) + 3 :]


def can_fail(expression: Tokens) -> bool:
    """Whether it reads JSON, which is an error for other text."""
    return any(fold(word).startswith(("json", "->")) for word in expression)


def calls_raise(trigger_sql: str) -> bool:
    return ("raise", "(") in pairwise(map(fold, tokens(trigger_sql)))


def tables_written(trigger_sql: str) -> set[str]:
    """It may name too many."""
    words = tokens(trigger_sql)
    folded = [fold(word) for word in words]
    return {
        unquote(words[at])
        for at in range(3, len(words))
        if folded[at - 1] in ("into", "update")
        or folded[at - 2 : at] == ["delete", "from"]
        or folded[at - 3 : at - 1] == ["update", "or"]
    }


def module_of(virtual_table_sql: str) -> tuple[str, dict[str, str]]:
    """A virtual table's module, and those of its arguments that read `name = value`."""
    words = tokens(virtual_table_sql)
    at = [fold(word) for word in words].index("using") + 1
    arguments = _split(_inside(words, at + 1)) if words[at + 1 : at + 2] == ["("] else ()
    options = {fold(a[0]): "".join(map(unquote, a[2:3])) for a in arguments if a[1:2] == ["="]}
    return unquote(words[at]), options


def _inside(words: Tokens, opening: int) -> Tokens:
    depth = 0
    for at in range(opening, len(words)):
        depth += (words[at] == "(") - (words[at] == ")")
        if not depth:
            return words[opening + 1 : at]
    return words[opening + 1 :]


def _split(words: Tokens) -> Iterator[Tokens]:
    depth = start = 0
    for at, word in enumerate(words):
        depth += (word == "(") - (word == ")")
        if word == "," and not depth:
            yield words[start:at]
            start = at + 1
    yield words[start:]
