"""How high a statistic must be, at each look, for the false alarms of all looks to keep to a yearly rate."""

import math
from collections import deque

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from virmalab.core.arrays import Floats, Integers

_LOWEST, _HIGHEST = 1.0, 12.0
_LOOKS_AVERAGED = 16
_SPENT = 0.8
"""On simulated normal noise, the true rate is up to a quarter over the approximation."""


class Threshold:
    """For the size of one standard normal statistic, followed from look to look.

    Overlapping windows cross a level in clumps, and only the first crossing of a clump is an alarm. Their rate is
    Siegmund's approximation. It supposes a steady level, so the level is set for the latest looks together.
    """

    def __init__(self, roughness: float = 1.0) -> None:
        self._roughness = roughness
        self._contrast: Floats | None = None
        self._latest: deque[tuple[float, float]] = deque(maxlen=_LOOKS_AVERAGED)

    def at_next(self, contrast: Floats, chance: float) -> float:
        """`chance` is this look's share of the false alarms."""
        correlation = 0.0 if self._contrast is None else float(contrast @ self._contrast)
        self._contrast = contrast
        self._latest.append((self._roughness * max(1 - correlation, 1e-12), chance))
        novelties, chances = np.array(self._latest).T

        def excess(level: float) -> float:
            clumps = 2 * _density(level) * level * novelties * _overshoot(level * np.sqrt(2 * novelties))
            return float(np.minimum(clumps, 2 * ndtr(-level)).sum() - _SPENT * chances.sum())

        if excess(_LOWEST) <= 0:
            return _LOWEST
        return _HIGHEST if excess(_HIGHEST) >= 0 else float(brentq(excess, _LOWEST, _HIGHEST, xtol=1e-4))


def contrast(counts: Integers, first: int | None, split: int, last: int) -> Floats:
    """The statistic as a vector of unit length over the independent noises of all looks.

    It is the mean from look `split` to `last`, less the mean from `first` to before `split` unless that is known.
    """
    weights = np.zeros(len(counts))
    weights[split : last + 1] = 1 / counts[split : last + 1].sum()
    if first is not None:
        weights[first:split] = -1 / counts[first:split].sum()
    weights *= np.sqrt(counts)
    return weights / np.linalg.norm(weights)


def _density(value: Floats | float) -> Floats:
    return np.asarray(np.exp(-np.square(value) / 2) / math.sqrt(2 * math.pi))


def _overshoot(strides: Floats) -> Floats:
    """The share of a continuous path's crossings that are seen by looks this far apart."""
    half = strides / 2
    return np.asarray((ndtr(half) - 0.5) / half / (half * ndtr(half) + _density(half)))
