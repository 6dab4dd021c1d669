"""What an engineer reads from a fitted law, with 95% bounds: B10, the median, the mean life and the reliability.

The bounds are those of the delta method: on the logarithm of a life, and on log(-log R) for a reliability R (Meeker
and Escobar, Statistical Methods for Reliability Data, chapter 8).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.parametric import hazards
from virmalab.estimation.lifetimes.spread import Spread, independent

_QUANTILES = {"b10_life": 0.1, "median_life": 0.5}
_FAR, _HALVINGS = 300, 58
"""An age is sought within a factor exp(_FAR) of the records, by bisection of its logarithm."""
_FAILED = np.r_[np.geomspace(1e-10, 0.01, 7), np.arange(1, 30) / 30]
_LEVELS = np.r_[-np.log1p(-_FAILED), np.geomspace(4, 400, 12)]
"""The cumulative hazards at which the integral of the survival is cut, so that each piece is smooth.
Those of the `_QUANTILES` are among them."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Risk(NamedTuple):
    """A fitted law."""

    law: str
    spread: Spread


class Life:
    """The life of a unit that fails at the first of some independent `risks`, fitted to records up to `oldest`.

    Arrays have a row for each point of the risks' common spread.
    """

    def __init__(self, risks: Sequence[Risk], oldest: float) -> None:
        self.risks, self._oldest = risks, oldest
        spreads = independent([risk.spread for risk in risks])
        self._spread = spreads[0]
        self._hazards = [hazards(risk.law, each.values)[0] for risk, each in zip(risks, spreads, strict=True)]

    def figures(self, ages: Sequence[float]) -> dict[str, Any]:
        """Members of a `FittedLaw`, with the reliability at `ages`."""
        with np.errstate(all="ignore"):
            quantiles = self._log_ages[:, np.isin(_FAILED, list(_QUANTILES.values())).nonzero()[0]]
            lives = np.exp(self._spread.bounds(np.column_stack([quantiles, np.log(self._means())])))
        if self._may_last:
            lives[1:, :-1] = np.column_stack([self._crossings(share) for share in _QUANTILES.values()])
        found = dict(zip([*_QUANTILES, "mean_life"], lives.T.tolist(), strict=True))
        reliability = zip(ages, *self.survival(np.array(ages, dtype=float)).tolist(), strict=True)
        return {name: life for name, (life, _, _) in found.items()} | {
            "bounds": {name: (low, high) for name, (_, low, high) in found.items()},
            "reliability": tuple(
                dict(zip(("age", "estimate", "low", "high"), row, strict=True)) for row in reliability
            ),
        }

    def survival(self, ages: Floats) -> Floats:
        """(3, ages): the estimate, then its lower and its upper bound."""
        with np.errstate(all="ignore"):
            return np.asarray(np.exp(-np.exp(self._spread.bounds(np.log(self._hazard(ages)))))[[0, 2, 1]])

    def shares(self) -> Floats:
        """(3, risks): of the failures of units that are never replaced, the share of each risk, and its bounds.

        Over a short span of age, the failures are shared in proportion to the cumulative hazard that each risk gains.
        """
        with np.errstate(all="ignore"):
            each = np.minimum(self._each(np.exp(self._nodes[0])), 1e4)
            gained = np.diff(each, prepend=0)
            failing = -np.diff(np.exp(-each.sum(axis=0)), prepend=1)
            chances = np.nan_to_num(failing * gained / gained.sum(axis=0)).sum(axis=2).T
            odds = chances / (chances.sum(axis=1, keepdims=True) - chances)
            return np.asarray(1 / (1 + np.exp(-self._spread.bounds(np.log(odds)))))

    def _each(self, ages: Floats) -> Floats:
        """(risks, points, ages). A formula that overflows does so at an age which no unit reaches."""
        each = np.array([hazard(ages) for hazard in self._hazards])
        return np.where(np.isnan(each), np.where(ages > self._oldest, np.inf, 0), np.maximum(each, 0))

    def _hazard(self, ages: Floats) -> Floats:
        return np.asarray(self._each(ages).sum(axis=0))

    @cached_property
    def _may_last(self) -> bool:
        """Whether some units never fail: the cumulative hazard levels off."""
        with np.errstate(all="ignore"):
            far, farthest = self._hazard(self._oldest * np.exp([_FAR - 1, _FAR]))[0]
        return bool(far == farthest < math.inf)

    @cached_property
    def _log_ages(self) -> Floats:
        """(points, levels): where the cumulative hazard reaches each of the `_LEVELS`, or infinity if it never does."""
        low = np.full((self._spread.points, len(_LEVELS)), math.log(self._oldest) - _FAR)
        is_reached = self._hazard(np.exp(low + 2 * _FAR)) >= _LEVELS
        for width in _FAR / 2.0 ** np.arange(_HALVINGS):
            low = np.where(self._hazard(np.exp(low + width)) < _LEVELS, low + width, low)
        return np.where(is_reached, low, np.inf)

    @cached_property
    def _cuts(self) -> Floats:
        return np.minimum(self._log_ages, math.log(self._oldest) + _FAR)

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        """(points, nodes): the log ages and the weights of Gauss's rule on each piece."""
        halves, shape = np.diff(self._cuts)[..., None] / 2, (self._spread.points, -1)
        log_ages = self._cuts[:, :-1, None] + halves * (1 + _NODES)
        return log_ages.reshape(shape), (halves * _WEIGHTS).reshape(shape)

    def _means(self) -> Floats:
        """The integral of the survival, or infinity if its tail does not fade."""
        log_ages, weights = self._nodes
        heights = np.exp(log_ages - self._hazard(np.exp(log_ages)))
        # Up to the first cut, the survival is 1.
        means = np.exp(self._cuts[:, 0]) + (weights * heights).sum(axis=1)
        return np.where(heights[:, -1] < 1e-6 * means, means, np.inf)

    def _crossings(self, failed: float) -> list[float]:
        """The ages at which the bounds on the survival fall to 1 - `failed`, which they may never do."""
        ages = self._oldest * np.exp(np.linspace(-30, 30, 3001))
        ends = []
        for survival in self.survival(ages)[1:]:
            last = int(np.flatnonzero(survival > 1 - failed).max(initial=0))
            around = slice(last, last + 2)
            crossing = np.interp(failed, 1 - survival[around], ages[around])
            ends.append(math.inf if last == len(ages) - 1 else float(crossing))
        return ends
