"""The profile of the likelihood along an onset, which can have a local maximum just before every failure."""

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.newton import local_maxima
from virmalab.estimation.lifetimes.objective import Estimate, Objective

_EVENLY, _AT_FAILURES, _MOST_SCANS = 8, 24, 4
_MANY_FAILURES, _SMOOTH_SHAPE, _AT_FAILURES_IF_SMOOTH = 500, 2, 4
"""With more failures and a higher shape than these, the profile is smooth and few points are enough."""
_FEWEST_AFTER = 5
"""Wear that closes in on the last failure is infinitely likely, so the scan leaves it so many failures."""


def latest_onset(objective: Objective, k: int) -> float:
    """The coordinate at which the scan ends."""
    kinks = objective.kinks
    return float(kinks[max(len(kinks) - _FEWEST_AFTER, 0)] if len(kinks) else objective.surface().high[k])


def scan_onsets(objective: Objective, k: int, estimate: Estimate, drop: float) -> Floats:
    """The best point for each of many values of the onset, the coordinate `k`, in order.

    Each scan is finer than the last, over the onsets whose score was within `drop` of the highest.
    """
    surface, kinks, best = objective.surface(), objective.kinks, estimate.point
    is_smooth = len(kinks) > _MANY_FAILURES and estimate.fit.parameters["shape"] > _SMOOTH_SHAPE
    tried = _AT_FAILURES_IF_SMOOTH if is_smooth else _AT_FAILURES
    points, scores = best[None], surface.scores(best[None])
    low, high = 0.0, latest_onset(objective, k)
    for scan in range(_MOST_SCANS):
        within = kinks[(low <= kinks) & (kinks <= high)]
        chosen = np.linspace(0, len(within) - 1, min(len(within), tried)).astype(int)
        onsets = np.setdiff1d(np.r_[np.linspace(low, high, _EVENLY), within[chosen]], points[:, k])
        if not len(onsets):
            break
        # The first scan also sets out from the plan's starts, in case the best point is far from some onsets.
        sources = [points] if scan else [points, objective.starts()]
        starts = np.vstack([_with_onsets(objective, k, known, onsets) for known in sources])
        heights, found = local_maxima(surface, starts, np.eye(len(best))[k], scores.max() - 2 * drop)
        higher = heights.reshape(len(sources), -1).argmax(axis=0) * len(onsets) + np.arange(len(onsets))
        points, scores = np.vstack([points, found[higher]]), np.r_[scores, heights[higher]]
        order = np.argsort(points[:, k])
        points, scores = points[order], scores[order]
        likely = np.flatnonzero(scores >= scores.max() - drop)
        span = high - low
        low, high = points[max(likely[0] - 1, 0), k], points[min(likely[-1] + 1, len(points) - 1), k]
        if high - low > span / 2 and (scan or len(within) <= tried):
            break
    return points


def _with_onsets(objective: Objective, k: int, known: Floats, onsets: Floats) -> Floats:
    """For each onset, the nearest known point, with the scale that leaves the age of wear-out as it was."""
    starts: Floats = known[np.abs(known[:, k] - onsets[:, None]).argmin(axis=1)]
    for j, parameter in enumerate(objective.free):
        if parameter.name == "scale":
            delays = (onsets - starts[:, k]) * objective.free[k].unit / parameter.unit
            starts[:, j] += np.log(np.clip(1 - delays / np.exp(starts[:, j]), 0.25, None))
    starts[:, k] = onsets
    return starts
