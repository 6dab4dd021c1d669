"""A local maximum of a log-likelihood or a log-posterior over coordinates, and the covariance there.

The objective is minus infinity where the model is not valid or the records are impossible, and may have kinks.
So L-BFGS-B comes first, and Nelder-Mead takes over if that ends where the gradient is not zero.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import Advance, check_cancelled
from virmalab.estimation.likelihood import Likelihood
from virmalab.estimation.parameters import ParameterSpace

_RELATIVE_ROUNDING = 1e-13
_NEAR_A_KNOWN_MAXIMUM = 0.2
_DIFFERENCE_STEP = 1e-4
_SIMPLEX_SIZE, _MOST_SIMPLEXES = 0.2, 12


class Point(NamedTuple):
    """An objective at the coordinates `x`. The iterates of EM have no gradient."""

    x: Floats
    value: float
    gradient: Floats = np.zeros(0)


class Maximum(NamedTuple):
    path: list[Point]
    """Each iterate is higher than the one before."""
    converged: bool = True
    is_confirmed: bool = True
    """False if several searches were made, and only one came this high."""
    rivals: Sequence[Point] = ()
    """Where each of several searches started and ended."""

    @property
    def point(self) -> Point:
        return self.path[-1]


@dataclass(frozen=True, eq=False)
class LikelihoodObjective:
    """log L as a function of coordinates: a call gives its gradient too. `advance` counts the passes."""

    likelihood: Likelihood
    space: ParameterSpace
    advance: Advance = check_cancelled

    def __call__(self, x: Floats) -> Point:
        self.advance(1)
        value, gradient = self.likelihood.with_gradient(self.space.named_at(x))
        if not np.isfinite(value):
            return Point(x, -np.inf, np.zeros(len(x)))
        by_value = np.nan_to_num(np.hstack(list(gradient.values())), nan=0.0, posinf=0.0, neginf=0.0)
        return Point(x, value, by_value @ self.space.jacobian(x))

    def value(self, x: Floats) -> float:
        self.advance(1)
        return self.likelihood.value(self.space.named_at(x))


class _ConvergedError(Exception):
    """Ends SciPy's search from inside the function that it calls."""


def maximize(
    objective: Callable[[Floats], Point],
    start: Point,
    limits: Floats,
    tolerance: float,
    rough_covariance: Floats | None = None,
    known: Sequence[Point] = (),
) -> Maximum:
    """Search until the projected gradient is within `tolerance`, or one of the `known` maxima is just ahead.

    `limits` are (2, coordinates). A `rough_covariance` scales the coordinates, which shortens the search.
    """
    path = [start]

    def visit(x: Floats) -> Point:
        point = path[-1] if np.array_equal(x, path[-1].x) else objective(np.clip(x, *limits))
        if point.value > path[-1].value:
            path.append(point)
        for other in known:
            if 0 <= other.value - point.value < 1 and np.abs(other.x - point.x).max() < _NEAR_A_KNOWN_MAXIMUM:
                path.append(other)
                raise _ConvergedError
        if point is path[-1] and _projected_gradient(point, limits) <= tolerance:
            raise _ConvergedError
        return point

    variances = np.ones(len(start.x)) if rough_covariance is None else np.diag(rough_covariance)
    with suppress(_ConvergedError):
        is_rising = _lbfgs(visit, start, limits, np.sqrt(np.clip(variances, 1e-8, 4)))
        for _ in range(_MOST_SIMPLEXES):
            if is_stationary(before := path[-1], limits):
                break
            _nelder_mead(visit, before, limits, tolerance)
            if not (is_rising := path[-1].value - before.value > tolerance):
                break
        return Maximum(path, not is_rising or path[-1].value - path[-10:][0].value < 1e-3)
    return Maximum(path)


def is_stationary(point: Point, limits: Floats) -> bool:
    """Whether the gradient is zero but for rounding. It is not at a kink, or on the edge of the valid values."""
    return _projected_gradient(point, limits) < 0.1 + 1e-5 * abs(point.value)


def _projected_gradient(point: Point, limits: Floats) -> float:
    """The steepest slope that the limits leave open."""
    is_open = np.where(point.gradient > 0, point.x < limits[1], point.x > limits[0])
    return float(np.abs(point.gradient * is_open).max())


def _lbfgs(visit: Callable[[Floats], Point], start: Point, limits: Floats, scales: Floats) -> bool:
    """On moves in units of `scales`. Returns whether it ran out of iterations."""
    from scipy.optimize import minimize

    bounds = (limits - start.x) / scales

    def loss(move: Floats) -> tuple[float, Floats]:
        point = visit(np.select([move <= bounds[0], move >= bounds[1]], limits, start.x + scales * move))
        if np.isfinite(point.value):
            return -point.value, -point.gradient * scales
        # The line search gives up at an infinite value, but steps back from a poor one.
        return abs(start.value) + 1 - start.value, np.zeros(len(move))

    options = {"gtol": 0, "ftol": _RELATIVE_ROUNDING, "maxcor": 30, "maxiter": 200 + 20 * len(scales)}
    outcome = minimize(loss, 0 * scales, jac=True, method="L-BFGS-B", bounds=bounds.T, options=options)
    return bool(outcome.status == 1)


def _nelder_mead(visit: Callable[[Floats], Point], start: Point, limits: Floats, tolerance: float) -> None:
    """The first simplex opens downhill, which is away from an edge."""
    from scipy.optimize import minimize

    is_free = limits[0] < limits[1]

    def loss(move: Floats) -> float:
        x = start.x.copy()
        x[is_free] += move
        return -visit(x).value

    moves = _SIMPLEX_SIZE * np.diag(np.where(start.gradient > 0, -1, 1)[is_free])
    simplex, fatol = np.vstack([np.zeros(len(moves)), moves]), tolerance / 10
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": fatol, "adaptive": len(moves) > 2}
    minimize(loss, simplex[0], method="Nelder-Mead", options=options)


def covariance_at(objective: Callable[[Floats], Point], maximum: Point, widest: float) -> Floats:
    """The inverse of minus the Hessian, by differences of the gradient. No deviation is over `widest`."""
    rows = []
    for step in _DIFFERENCE_STEP * np.eye(len(maximum.x)):
        sides = objective(maximum.x - step), objective(maximum.x + step)
        below, above = (side if np.isfinite(side.value) else maximum for side in sides)
        rows.append((below.gradient - above.gradient) / max((above.x - below.x).sum(), _DIFFERENCE_STEP))
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    return np.asarray(axes / np.maximum(curvatures, widest**-2) @ axes.T)
