"""Replacement at an age T or at failure, whichever comes first, in continuous time (Barlow and Proschan, 1965).

With S the survival of a new unit, F = 1 - S, and M(T) the integral of S from 0 to T, the renewal-reward theorem gives

    cost per unit of time       C(T) = (planned * S(T) + failure * F(T)) / M(T)
    failures per unit of time   R(T) = F(T) / M(T)

Running to failure is T = infinity. C may have several minima, so all ages are scanned, and the best is then refined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers

CumulativeHazard = Callable[[Floats], Floats]
"""From ages to (laws, ages). The laws are the estimate alone, or its draws."""

LEAST_SAVING = 1e-3
"""A smaller share of the cost is no reason to replace."""
NEARLY_AS_GOOD = 0.01
_HAZARDS = np.r_[
    np.geomspace(1e-8, 0.02, 50), -np.log1p(-np.linspace(0.025, 0.99, 150)), np.geomspace(5, 40, 15)
]
"""The scan has an age at which the cumulative hazard reaches each of these, so that no narrow law is missed."""
_LOG_AGES = np.r_[np.arange(-14, -5, 0.5), np.arange(-5, 4, 0.1), np.arange(4, 10, 0.5), np.arange(10, 61, 2)]
"""And these, as logarithms of the ratio to a usual age."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_REFINEMENTS = 4


class Terms(NamedTuple):
    """What a replacement costs, and the most failures per unit of time that are accepted."""

    planned_cost: float
    failure_cost: float
    most_failures: float | None = None


@dataclass(frozen=True, eq=False)
class CostCurves:
    """C and R at increasing `ages`, of which the last is infinite. The other arrays are (laws, ages)."""

    terms: Terms
    ages: Floats
    failed: Floats
    costs: Floats
    failure_rates: Floats

    @classmethod
    def of(cls, hazard: CumulativeHazard, ages: Floats, terms: Terms) -> "CostCurves":
        """`ages` are finite. M is taken by Gauss's rule on the logarithm of the age, between each and the next."""
        with np.errstate(all="ignore"):
            halves = np.diff(np.log(ages)) / 2
            cells = np.zeros(len(halves))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                inner = ages[:-1] * np.exp(halves * (1 + node))
                cells = cells + weight * halves * inner * np.exp(-_defined(hazard(inner)))
            failed = -np.expm1(-_defined(hazard(ages)))
            lived = np.cumsum(np.column_stack([ages[0] * (1 - failed[:, 0]), cells]), axis=1)
            is_endless = ages[-1] * (1 - failed[:, -1]) > 1e-3 * lived[:, -1]
            lived = np.column_stack([lived, np.where(is_endless, np.inf, lived[:, -1])])
            failed = np.column_stack([failed, failed[:, -1]])
            spent = terms.planned_cost + (terms.failure_cost - terms.planned_cost) * failed
            spent[:, -1] = terms.failure_cost
            return cls(terms, np.append(ages, np.inf), failed, spent / lived, failed / lived)

    @property
    def is_within(self) -> Booleans:
        """Whether the limit on failures is met."""
        return self.failure_rates <= (self.terms.most_failures or np.inf)

    @property
    def best(self) -> Integers:
        """For each law, the place of the cheapest age within the limit; or of all, if none is within it."""
        return self.cheapest(self.is_within | ~self.is_within.any(axis=1, keepdims=True))

    def cheapest(self, is_allowed: Booleans) -> Integers:
        costs = np.where(is_allowed, self.costs, np.inf)
        is_never = costs.min(axis=1) >= (1 - LEAST_SAVING) * costs[:, -1]
        return np.where(is_never, len(self.ages) - 1, costs.argmin(axis=1))

    @property
    def savings(self) -> Floats:
        """As shares of the cost of running to failure."""
        with np.errstate(all="ignore"):
            return np.where(self.costs == self.costs[:, -1:], 0.0, 1 - self.costs / self.costs[:, -1:])

    def place(self, age: float) -> int:
        return int(np.searchsorted(self.ages, age))


def _defined(hazards: Floats) -> Floats:
    """A formula that overflows at a great age leaves no survivor."""
    return np.where(np.isnan(hazards), np.inf, np.maximum(hazards, 0))


def scanned(hazard: CumulativeHazard, usual_age: float, terms: Terms) -> CostCurves:
    """For one law, on ages that close in on the best, and on the ends of the range that is nearly as good."""
    low, high = np.full((2, len(_HAZARDS)), math.log(usual_age)) + _LOG_AGES[[0, -1], None]
    with np.errstate(all="ignore"):
        for _ in range(40):
            middle = (low + high) / 2
            is_before = _defined(hazard(np.exp(middle)))[0] < _HAZARDS
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    curves = CostCurves.of(hazard, np.union1d(np.exp(high), usual_age * np.exp(_LOG_AGES)), terms)
    for _ in range(_REFINEMENTS):
        ages = curves.ages[:-1]
        places = [place for place in (curves.best[0], *nearly_best(curves)) if 0 < place < len(ages) - 1]
        finer = [np.geomspace(ages[place - 1], ages[place + 1], 14)[1:-1] for place in places]
        curves = CostCurves.of(hazard, np.unique(np.concatenate([ages, *finer])), terms)
    return curves


def nearly_best(curves: CostCurves) -> tuple[int, int]:
    """The places of the ends of the run of ages, around the best, that cost at most 1% more and keep the limit."""
    best = curves.best[0]
    is_good = curves.costs[0] <= (1 + NEARLY_AS_GOOD) * curves.costs[0, best]
    worse = np.flatnonzero(~is_good | (curves.is_within[0] < curves.is_within[0, best]))
    return int(worse[worse < best].max(initial=-1) + 1), int(
        worse[worse > best].min(initial=len(is_good)) - 1
    )


def around(age: float) -> Floats:
    """Ages that are closer together near this one, to place the best age of each draw however little they differ."""
    steps = np.geomspace(1e-4, 1, 60)
    return age * np.exp(np.r_[-steps, steps]) if math.isfinite(age) else np.empty(0)
