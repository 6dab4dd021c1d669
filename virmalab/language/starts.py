"""What a law tells a maximum-likelihood fit: the range in which to search each argument, and where to start.

Ranges and starts are relative to the records' own ages, so that days and years give the same fit.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from virmalab.language.special import Numbers


@dataclass(frozen=True)
class SearchRange:
    """A parameter, searched between `low` and `high` times `unit`."""

    name: str
    low: float
    high: float
    unit: float = 1.0
    logarithmic: bool = True
    closed: tuple[bool, bool] = (False, False)
    """Whether each limit is a value that the law may take. At any other limit, the search has diverged."""

    def coordinate(self, value: float) -> float:
        """What the optimiser moves in place of the value."""
        ratio = min(max(value / self.unit, self.low), self.high)
        return math.log(ratio) if self.logarithmic else ratio

    @property
    def bounds(self) -> tuple[float, float]:
        return self.coordinate(self.low * self.unit), self.coordinate(self.high * self.unit)


class FitPlan(NamedTuple):
    ranges: Sequence[SearchRange]
    starts: Sequence[Mapping[str, float]]
    to_arguments: Callable[[Mapping[str, Numbers]], Mapping[str, Numbers]] = lambda searched: searched
    """From what is searched to what the law takes, where they differ."""


class Pilot(NamedTuple):
    """Rough estimates from a table of lifetimes, from which every law takes its starts."""

    shape: float
    scale: float
    """With `shape`, a Weibull law that fits roughly."""
    mean: float
    """The time watched for each failure: the mean life, if the rate is constant."""
    typical: float
    """The median age of the failures."""
    first_failure: float
    last_failure: float
    oldest: float
    failure_ages: Callable[[Sequence[float]], Numbers]
    """Quantiles of the ages of the failures."""
    scale_for: Callable[[float, float], float]
    """For a shape and an onset, the Weibull scale at which as many failures are expected as were seen."""
    factor_for: Callable[[Callable[[Numbers], Numbers]], float]
    """For a cumulative hazard, the factor on it at which as many failures are expected as were seen."""


def shape_range(name: str = "shape", *, most: float = 1e4) -> SearchRange:
    return SearchRange(name, 1e-2, most)


def time_range(name: str, typical: float) -> SearchRange:
    return SearchRange(name, 1e-12, 1e15, typical)


def rate_range(name: str, typical: float) -> SearchRange:
    """A rate that may be zero."""
    return SearchRange(name, 0, 1e4, typical, logarithmic=False, closed=(True, False))


def late_wear_ranges(onset: str, typical: float, latest: float, *, closed: bool) -> list[SearchRange]:
    """A Weibull law that starts late. Under shape 1, a failure at the onset is infinitely likely."""
    return [
        SearchRange("shape", 1, 100, closed=(True, False)),
        time_range("scale", typical),
        SearchRange(
            onset, 0, latest / typical * (1 - 1e-9), typical, logarithmic=False, closed=(True, closed)
        ),
    ]
