"""What a fleet of independent systems uses in one period, from what one system does."""

import math
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import TooLargeError

_WIDEST_IN_ALL = 20_000_000


class Demand(NamedTuple):
    least: int
    chances: Floats
    """Of `least`, and of each number after it."""
    mean: float
    variance: float

    @property
    def numbers(self) -> range:
        return range(self.least, self.least + len(self.chances))

    def cover(self, confidence: float) -> tuple[int, float]:
        """The fewest spares that are enough with this probability, and the risk that they are not."""
        beyond = np.append(np.cumsum(self.chances[::-1])[::-1][1:], 0.0)
        first = int(np.argmax(beyond <= (1 - confidence) * (1 + 1e-9)))
        return self.least + first, float(beyond[first])


def fleet_demands(by_period: list[Floats], fleet: int, name: str) -> list[Demand]:
    """`by_period` holds the probability that one system uses 0, 1, 2, ..."""
    alone = [_of_one(chances) for chances in by_period]
    if fleet == 1:
        return alone
    if sum(2 * _reach(own, fleet) for own in alone) > _WIDEST_IN_ALL:
        raise TooLargeError(
            f"the fleet's demands for `{name}` span over {_WIDEST_IN_ALL:,} values in all; "
            "count in larger lots, or ask for fewer periods"
        )
    return [_summed(own, fleet) for own in alone]


def _of_one(chances: Floats) -> Demand:
    counts, chances = np.arange(len(chances)), chances / chances.sum()
    mean = float(counts @ chances)
    return Demand(0, chances, mean, float((counts - mean) ** 2 @ chances))


def _reach(one: Demand, fleet: int) -> int:
    """The fleet's demand is never this far from its mean, even if it is a sum of a few rare, large ones."""
    return int(12 * math.sqrt(fleet * one.variance)) + 20 * len(one.chances)


def _summed(one: Demand, fleet: int) -> Demand:
    """By a Fourier transform, which wraps round a window that holds every likely demand."""
    reach = _reach(one, fleet)
    least = max(int(fleet * one.mean) - reach, 0)
    wrapped = np.fft.irfft(np.fft.rfft(one.chances, 2 * reach) ** fleet, 2 * reach)
    chances = np.maximum(np.roll(wrapped, -least), 0.0)
    rounding = 1e-15 * fleet * chances.max()
    first, last = np.flatnonzero(chances > rounding)[[0, -1]]
    return Demand(
        least + int(first), chances[first : last + 1].copy(), fleet * one.mean, fleet * one.variance
    )
