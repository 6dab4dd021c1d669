"""Dominance, and figures of merit for fronts. A row is a policy, and every column is to be minimised."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans, Floats

Indices = NDArray[np.intp]

REFERENCE = 1.1
"""The corner from which hypervolumes are taken, when the fronts span 0 to 1 in each objective."""


class Scores(NamedTuple):
    """The costs of some policies, (policies, objectives), and their violations of the limits, (policies,)."""

    costs: Floats
    violations: Floats

    def best(self) -> Indices:
        """The feasible rows that no feasible row dominates, in order of their costs."""
        feasible = np.flatnonzero(self.violations == 0)
        best = feasible[undominated(self.costs[feasible])]
        return best[np.lexsort(self.costs[best].T[::-1])]

    def best_or_nearest(self) -> Indices:
        return best if len(best := self.best()) else np.array([self.violations.argmin()])

    def beats(self, row: int, other: int) -> bool:
        """Constrained dominance (Deb et al., 2002): the lesser violation wins, and dominance if both are 0."""
        if self.violations[row] or self.violations[other]:
            return bool(self.violations[row] < self.violations[other])
        return bool(dominated(self.costs[[other]], by=self.costs[[row]])[0])


def undominated(costs: Floats) -> Booleans:
    """Which rows no other dominates. Equal rows are all kept."""
    if len(costs) == 0 or costs.shape[1] == 1:
        return np.asarray(costs[:, 0] == costs.min(initial=np.inf))
    import moocore

    return np.asarray(moocore.is_nondominated(costs, keep_weakly=True))


def dominated(costs: Floats, *, by: Floats) -> Booleans:
    return np.array([((by <= row).all(axis=1) & (by < row).any(axis=1)).any() for row in costs], dtype=bool)


def scaled(costs: Floats, like: Floats) -> Floats:
    """On the scale on which `like` spans 0 to 1. An objective that it does not span keeps its own size."""
    low, extent = like.min(axis=0), np.ptp(like, axis=0)
    return np.asarray((costs - low) / np.where(extent > 0, extent, np.where(low != 0, np.abs(low), 1.0)))


def knee(costs: Floats) -> int | None:
    """The row of a front whose scaled costs have the lowest sum, if that is lower than at its ends."""
    if len(costs) < 3 or costs.shape[1] < 2:
        return None
    sums = scaled(costs, costs).sum(axis=1)
    return int(sums.argmin()) if sums.min() < sums[costs.argmin(axis=0)].min() - 1e-9 else None


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of `count` positions, evenly apart, with both ends."""
    return sorted({round(position) for position in np.linspace(0, count - 1, min(count, most)).tolist()})


def hypervolume(costs: Floats, like: Floats) -> float:
    """The volume that the rows dominate (Zitzler and Thiele, 1999), on the scale of `like`."""
    from pymoo.indicators.hv import HV

    if len(costs) == 0 or costs.shape[1] == 1:
        return float((REFERENCE - scaled(costs, like)).max(initial=0.0))
    return float(HV(ref_point=np.full(costs.shape[1], REFERENCE))(scaled(costs, like)))


def spacing(costs: Floats) -> float:
    """Schott's (1995) measure: the standard deviation of the city-block distances to the nearest neighbour."""
    if len(costs) < 2:
        return np.nan
    gaps = [np.partition(np.abs(costs - row).sum(axis=1), 1)[1] for row in costs]
    return float(np.std(gaps, ddof=1))
