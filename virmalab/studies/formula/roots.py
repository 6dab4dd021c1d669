"""Where a function of one number crosses a threshold."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats

Function = Callable[[Floats], Floats]
"""NaN where it is not defined."""
_POINTS = 400


def search_points(current: float, between: tuple[float, float] | None) -> Floats:
    """Evenly spaced points, and more that close in on 0 and on the ends, where probabilities matter most."""
    near = np.geomspace(1e-15, 1, _POINTS // 2)
    shares = np.concatenate([np.linspace(0, 1, _POINTS + 1), near, 1 - near[::4]])
    if between is not None:
        return np.unique(np.clip(between[0] + (between[1] - between[0]) * shares, *between))
    sizes = np.concatenate([shares, (abs(current) or 1.0) * np.geomspace(1e-6, 1e6, _POINTS + 1)])
    return np.unique(np.concatenate([sizes, -sizes]) + 0.0)


def with_edges(points: Floats, allows: Callable[[Floats], NDArray[np.bool_]]) -> Floats:
    """The points, and the last allowed one wherever they leave the range that is allowed."""
    allowed = allows(points)
    changes = np.flatnonzero(allowed[1:] != allowed[:-1])
    inside, outside = points[changes + allowed[changes + 1]], points[changes + allowed[changes]]
    for _ in range(60):
        middle = (inside + outside) / 2
        fits = allows(middle)
        inside, outside = np.where(fits, middle, inside), np.where(fits, outside, middle)
    # The rules allow a probability of 1 + 1e-9, which is no value to report.
    is_known = np.isclose(inside[:, None], points, rtol=1e-8, atol=1e-200).any(axis=1)
    return np.union1d(points, inside[~is_known])


def crossings(function: Function, points: Floats) -> list[float]:
    """Where the function changes sign between two of the points, or is 0 at one alone."""
    from scipy.optimize import brentq

    def at(point: float) -> float:
        return float(function(np.array([point]))[0])

    values = function(points)
    signs = np.sign(values)
    is_zero = np.concatenate([[False], signs == 0, [False]])
    # A function that only rounds to the threshold over a stretch does not cross it there.
    found = points[is_zero[1:-1] & ~is_zero[:-2] & ~is_zero[2:]].tolist()
    apart = np.flatnonzero(signs != 0)
    for low, high in pairwise(apart):
        # With one point between the two, that point is a 0, and was found above.
        if signs[low] * signs[high] < 0 and high - low != 2:
            root = brentq(at, points[low], points[high], xtol=1e-300, rtol=1e-14, maxiter=500, disp=False)
            # At a pole, the sign changes as the function grows.
            if abs(at(root)) <= max(abs(values[low]), abs(values[high])):
                found.append(float(root))
    return sorted(found)
