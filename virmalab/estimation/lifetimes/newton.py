"""Newton's method from many points at once, for a log-likelihood that is cheap to evaluate in batches.

With g the gradient and (c, v) the eigenpairs of minus the Hessian, a step is the sum of v (v . g) / |c|, which rises
at a saddle too (Nocedal and Wright, Numerical Optimization, section 3.4). Several lengths are tried in one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import check_cancelled

_LENGTHS = np.array([[2, 2], [1, 1], [0.5, 0.3], [0.1, 0.05]])
"""For each step that is tried: its share of Newton's, and the most that it moves along any eigenvector."""
_MOST_STEPS, _LEAST_GAIN, _LEAST_TRUST = 50, 3e-4, 1e-3
_HOPELESS = 30
"""A search is given up if so many more steps like its last would leave it short."""


class Surface(NamedTuple):
    """A log-likelihood over a box. `scores` maps (points, coordinates) to (points,), with -inf for the impossible."""

    scores: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    onset: int | None = None
    """The coordinate along which it has kinks."""


def local_maxima(
    surface: Surface, starts: Floats, held: Floats | None = None, wanted: float = -np.inf
) -> tuple[Floats, Floats]:
    """The score and the point to which each start leads.

    Each moves at right angles to its row of `held`. One that has no hope of the score `wanted` stops early.
    """
    points = np.clip(starts, surface.low, surface.high)
    held = np.zeros_like(points) if held is None else np.broadcast_to(held, points.shape)
    scores, trust = surface.scores(points), np.ones(len(points))
    spacing = np.full(points.shape, 1e-5)
    moving = np.flatnonzero(np.isfinite(scores))
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        check_cancelled()
        here = points[moving]
        gradient, information = _derivatives(surface, here, spacing[moving])
        spacing[moving] = np.clip(1e-3 / np.sqrt(np.abs(np.einsum("pii->pi", information))), 1e-10, 1e-4)
        room = np.where(gradient > 0, surface.high - here, here - surface.low)
        is_free = room > spacing[moving]
        steps, promised = _steps(gradient, information, is_free, held[moving], trust[moving])
        if surface.onset is not None:
            # An onset that catches on a kink must not stop the others.
            is_free[:, surface.onset] = False
            others = _steps(gradient, information, is_free, held[moving], trust[moving])[0]
            steps = np.concatenate([steps, others[:, 1:3]], axis=1)
        trials = np.clip(here[:, None] + steps, surface.low, surface.high)
        heights = surface.scores(trials.reshape(-1, here.shape[1])).reshape(trials.shape[:2])
        gain = heights.max(axis=1) - scores[moving]
        rose = gain > 0
        points[moving[rose]] = trials[rose, heights.argmax(axis=1)[rose]]
        scores[moving[rose]] += gain[rose]
        trust[moving] = np.where(rose, np.minimum(4 * trust[moving], 1), trust[moving] / 20)
        has_hope = scores[moving] + _HOPELESS * np.maximum(gain, promised) > wanted
        goes_on = np.where(rose, gain > _LEAST_GAIN, trust[moving] > _LEAST_TRUST) & (promised > _LEAST_GAIN)
        moving = moving[goes_on & has_hope]
    return scores, points


def _derivatives(surface: Surface, points: Floats, spacing: Floats) -> tuple[Floats, Floats]:
    """The gradients and minus the Hessians, by differences that stay in the box."""
    count, size = points.shape
    axes, (first, second) = np.eye(size), np.triu_indices(size, 1)
    stencil = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    centres = np.clip(points, surface.low + spacing, surface.high - spacing)
    around = (centres[:, None] + stencil * spacing[:, None]).reshape(-1, size)
    heights = surface.scores(around).reshape(count, -1)
    up, down, both = np.split(heights[:, 1:] - heights[:, :1], [size, 2 * size], axis=1)
    information: Floats = -(up + down)[:, None] * axes
    information[:, first, second] = information[:, second, first] = up[:, first] + up[:, second] - both
    information = _finite(information / (spacing[:, None] * spacing[:, :, None]))
    gradient = (up - down) / (2 * spacing) - np.einsum("pij,pj->pi", information, points - centres)
    return _finite(gradient), information


def _finite(values: Floats) -> Floats:
    return np.where(np.abs(values) < 1e100, values, 0.0)


def _steps(
    gradient: Floats, information: Floats, is_free: Booleans, held: Floats, trust: Floats
) -> tuple[Floats, Floats]:
    """The steps to try, as (points, lengths, coordinates), and about what a whole step would gain."""
    normal = held * is_free
    normal = normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300)
    projection = is_free[:, None] * np.eye(held.shape[1]) - normal[:, None] * normal[:, :, None]
    curvatures, axes = np.linalg.eigh(projection @ information @ projection)
    axes = projection @ axes
    slopes = np.einsum("pi,pij->pj", gradient, axes)
    whole = slopes / np.maximum(np.abs(curvatures), 1e-6)
    shares, most = (trust[:, None, None] * column[:, None] for column in _LENGTHS.T)
    steps = np.clip(shares * whole[:, None], -most, most) @ axes.transpose(0, 2, 1)
    return steps, (slopes * np.clip(whole, -1, 1)).sum(axis=1)
