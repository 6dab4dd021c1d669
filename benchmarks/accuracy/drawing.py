"""Random values as an analyst would write them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from benchmarks.accuracy.references import Truth
from benchmarks.accuracy.references.laws import Weibull

Option = TypeVar("Option")

DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365 / 12, "year": 365}
ROUND_DIGITS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)


class Problem(NamedTuple):
    """What a family draws. The reference gives a bare number if it is exact."""

    sections: dict[str, Any]
    measure: str
    reference: Callable[[], float | Truth]


class Duration(float):
    """A time in the model's `unit` that prints as it was written: `Duration("6 hours", "day") == 0.25`."""

    text: str

    def __new__(cls, text: str, unit: str) -> Self:
        count, written_unit = text.split()
        duration = super().__new__(cls, float(count) * DAYS[written_unit.removesuffix("s")] / DAYS[unit])
        duration.text = text
        return duration

    def __str__(self) -> str:
        return self.text


class Draw:
    """The random values of one model. Half of the models have round numbers, and the rest arbitrary reals."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.rounded = random.random() < 0.5

    def choice(self, *options: Option) -> Option:
        return options[self.random.integers(len(options))]

    def integer(self, low: int, high: int) -> int:
        """From `low` to `high`, both included."""
        return int(self.random.integers(low, high + 1))

    def real(self, low: float, high: float, digits: int = 6) -> float:
        """Log-uniform, to so many significant digits, also in a model of round numbers."""
        return float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.{digits}g}")

    def number(self, low: float, high: float, digits: int = 6) -> float:
        """Log-uniform, or in a model of round numbers one of those that lie between the bounds."""
        if not self.rounded:
            return self.real(low, high, digits)
        powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
        numbers = [float(f"{leading}e{power}") for power in powers for leading in ROUND_DIGITS]
        return self.choice(*(number for number in numbers if low <= number <= high))

    def hours(self, low: float, high: float, unit: str) -> Duration:
        return Duration(f"{self.number(low, high):g} hours", unit)

    def years(self, low: int, high: int, unit: str) -> Duration:
        return Duration(f"{self.integer(low, high)} years", unit)

    def period(self, low: int, high: int, digits: int = 6) -> float:
        """In months: a usual whole number of them, or any real."""
        if not self.rounded:
            return self.real(low, high, digits)
        usual = (1, 2, 3, 4, 6, 9, 12, 18, 24, 36, 48, 60, 72, 96)
        return self.choice(*(months for months in usual if low <= months <= high))

    def wear_out(self, low: float, high: float) -> Weibull:
        """A life with a rising hazard, whose scale is between the bounds."""
        return Weibull(self.number(1.5, 4), self.number(low, high))

    def seed(self) -> int:
        return int(self.random.integers(2**32))


def time_section(unit: str, step: float | str, horizon: float) -> dict[str, str]:
    return {"unit": unit, "step": str(step), "horizon": str(horizon)}


def wearing_unit(life: object) -> dict[str, Any]:
    """A component that fails after `life`, and stays failed until an action renews it."""
    return {"states": ["ok", "failed"], "sojourn": {"ok": str(life)}}
