"""Where numbers fall along an axis, and which of them get a label."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

MOST_TICKS = 7


@dataclass(frozen=True)
class Axis:
    ticks: Sequence[float]  # the first and the last are its ends
    logarithmic: bool = False

    @classmethod
    def linear(cls, values: Sequence[float], whole: bool = False) -> Self:
        """From zero to a round number."""
        high = max(values, default=0) or 1
        unit = 10 ** math.floor(math.log10(high / MOST_TICKS))
        step = next(unit * factor for factor in (1, 2, 5, 10) if high / unit / factor <= MOST_TICKS)
        step = max(step, 1) if whole else step
        return cls([step * index for index in range(math.ceil(high / step) + 1)])

    @classmethod
    def powers(cls, values: Sequence[float], base: int) -> Self:
        """Logarithmic, between the powers of `base` that enclose the values."""
        exponents = [round(math.log(value, base), 9) for value in values if value > 0] or [0]
        low = math.floor(min(exponents))
        high = max(low + 1, math.ceil(max(exponents)))
        step = math.ceil((high - low) / MOST_TICKS)
        return cls([base**power for power in range(low, high + step, step)], logarithmic=True)

    def shows(self, value: float) -> bool:
        return value > 0 or not self.logarithmic

    def fraction(self, value: float) -> float:
        low, high = self.ticks[0], self.ticks[-1]
        if self.logarithmic:
            return math.log(value / low) / math.log(high / low)
        return (value - low) / (high - low)


def label(value: float) -> str:
    if value >= 1e6:
        return f"{value / 1e6:,.4g}M" if value < 1e9 else f"{value / 1e9:,.4g}G"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
