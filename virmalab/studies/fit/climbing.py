"""The top of a log-likelihood, and its curvature there. It is minus infinity where the records are impossible."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.space import Space

_ROUNDING = 1e-13
"""Of a log-likelihood, in proportion to it."""
_NEAR = 0.2
_NUDGE = 1e-4
_SIMPLEX_SIZE, _MOST_SIMPLEXES = 0.2, 12


class Point(NamedTuple):
    x: Floats
    height: float
    slope: Floats


Surface = Callable[[Floats], Point]


class Ascent(NamedTuple):
    path: list[Point]
    """Each point is higher than the one before."""
    converged: bool = True

    @property
    def top(self) -> Point:
        return self.path[-1]


@dataclass(frozen=True, eq=False)
class Landscape:
    """The log-likelihood over the coordinates of a space."""

    likelihood: Likelihood
    space: Space
    advance: Callable[[float], None] = lambda passes: None

    def __call__(self, x: Floats) -> Point:
        self.advance(1)
        space = self.space
        height, gradient = self.likelihood.with_gradient(space.named_at(x))
        if not np.isfinite(height):
            return Point(x, -np.inf, np.zeros(len(x)))
        by_value = np.nan_to_num(space.flat(gradient), nan=0.0, posinf=0.0, neginf=0.0)
        return Point(x, height, by_value @ space.jacobian(x))

    def height(self, x: Floats) -> float:
        self.advance(1)
        return self.likelihood.value(self.space.named_at(x))


class _ArrivedError(Exception):
    """Ends SciPy's search from inside the function that it calls."""


@dataclass(frozen=True, eq=False)
class _Trail:
    """Keeps the best of the points that SciPy tries, and says when they are high enough."""

    surface: Surface
    path: list[Point]
    limits: Floats
    tolerance: float
    known: Sequence[Point]

    def visit(self, x: Floats) -> Point:
        best = self.path[-1]
        point = best if np.array_equal(x, best.x) else self.surface(np.clip(x, *self.limits))
        if point.height > best.height:
            self.path.append(point)
        for top in self.known:
            if 0 <= top.height - point.height < 1 and np.abs(top.x - point.x).max() < _NEAR:
                self.path.append(top)
                raise _ArrivedError
        if point is self.path[-1] and _steepness(point, self.limits) <= self.tolerance:
            raise _ArrivedError
        return point


def climb(
    surface: Surface,
    start: Point,
    limits: Floats,
    tolerance: float,
    spread: Floats | None = None,
    known: Sequence[Point] = (),
) -> Ascent:
    """Go up until no slope that the limits leave open is over `tolerance`, or a `known` top is just ahead.

    `spread` is a rough inverse of the curvature, which shortens the climb.
    """
    trail = _Trail(surface, [start], limits, tolerance, known)
    scales = np.ones(len(start.x)) if spread is None else np.sqrt(np.clip(np.diag(spread), 1e-8, 4))
    with suppress(_ArrivedError):
        is_spent = _by_slopes(trail, scales)
        # Slopes mislead at a kink, and along an edge beyond which the model makes no sense.
        for _ in range(_MOST_SIMPLEXES):
            if is_smooth_top(before := trail.path[-1], limits):
                break
            _by_simplex(trail)
            if not (is_spent := trail.path[-1].height - before.height > tolerance):
                break
        return Ascent(trail.path, not is_spent or trail.path[-1].height - trail.path[-10:][0].height < 1e-3)
    return Ascent(trail.path)


def is_smooth_top(top: Point, limits: Floats) -> bool:
    """Whether what slope is left can be put down to rounding."""
    return _steepness(top, limits) < 0.1 + 1e-5 * abs(top.height)


def _steepness(point: Point, limits: Floats) -> float:
    is_open = np.where(point.slope > 0, point.x < limits[1], point.x > limits[0])
    return float(np.abs(point.slope * is_open).max())


def _by_slopes(trail: _Trail, scales: Floats) -> bool:
    """L-BFGS-B, on moves in units of `scales`. Returns whether it ran out of iterations."""
    from scipy.optimize import minimize

    start, limits = trail.path[-1], trail.limits
    bounds = (limits - start.x) / scales

    def loss(move: Floats) -> tuple[float, Floats]:
        point = trail.visit(
            np.select([move <= bounds[0], move >= bounds[1]], limits, start.x + scales * move)
        )
        if np.isfinite(point.height):
            return -point.height, -point.slope * scales
        # The line search gives up at an infinite value, but steps back from a poor one.
        return abs(start.height) + 1 - start.height, np.zeros(len(move))

    options = {"gtol": 0, "ftol": _ROUNDING, "maxcor": 30, "maxiter": 200 + 20 * len(scales)}
    found = minimize(loss, 0 * scales, jac=True, method="L-BFGS-B", bounds=bounds.T, options=options)
    return bool(found.status == 1)


def _by_simplex(trail: _Trail) -> None:
    """Nelder and Mead's search, which reads only heights. It opens downhill, which is away from an edge."""
    from scipy.optimize import minimize

    start, moving = trail.path[-1], trail.limits[0] < trail.limits[1]

    def loss(move: Floats) -> float:
        x = start.x.copy()
        x[moving] += move
        return -trail.visit(x).height

    moves = _SIMPLEX_SIZE * np.diag(np.where(start.slope > 0, -1, 1)[moving])
    simplex = np.vstack([np.zeros(len(moves)), moves])
    options = {
        "initial_simplex": simplex,
        "xatol": np.inf,
        "fatol": trail.tolerance / 10,
        "adaptive": len(moves) > 2,
    }
    minimize(loss, simplex[0], method="Nelder-Mead", options=options)


def covariance(surface: Surface, top: Point, widest: float) -> Floats:
    """The inverse of the curvature at the top, with a deviation of `widest` where there is none."""
    rows = []
    for nudge in _NUDGE * np.eye(len(top.x)):
        below, above = (
            own if np.isfinite(own.height) else top for own in map(surface, (top.x - nudge, top.x + nudge))
        )
        rows.append((below.slope - above.slope) / max((above.x - below.x).sum(), _NUDGE))
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    return np.asarray(axes / np.maximum(curvatures, widest**-2) @ axes.T)
