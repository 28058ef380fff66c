"""Says in words which numbers a flag takes, where click would write `0<x<=86400.0`."""

from typing import Any

import click


class Worded(click.ParamType):  # type: ignore[type-arg]  # click 8.2 takes no type argument
    """Checks as the range does. The limits show only in the error, so that --help stays short."""

    name = "number"

    def __init__(self, limits: click.IntRange | click.FloatRange) -> None:
        self._limits = limits

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._limits.convert(value, param, ctx)
        except click.BadParameter:
            self.fail(f"give {_described(self._limits)}, not {value!r}.", param, ctx)


def word_ranges(command: click.Command) -> None:
    for param in command.params:
        if isinstance(param.type, click.IntRange | click.FloatRange):
            param.type = Worded(param.type)


def _described(limits: click.IntRange | click.FloatRange) -> str:
    bounds = [
        f"{words} {bound:.15g}"
        for words, bound in (
            ("above" if limits.min_open else "at least", limits.min),
            ("below" if limits.max_open else "at most", limits.max),
        )
        if bound is not None
    ]
    kind = "a whole number" if isinstance(limits, click.IntRange) else "a number"
    return f"{kind} that is {' and '.join(bounds)}"
