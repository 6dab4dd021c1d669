"""Richardson's extrapolation: the value at no step, from values at steps that halve."""

import math
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats

_SIGNIFICANT = 3.0
"""In standard errors."""
_SLOW = 0.62
"""Halving the step takes an error to 1/2 of itself, or to 0.71 if it goes as the root of the step."""

_DIVERGES = (
    "does not settle as the step shrinks; take the mean of a state and the total or the rate of an event, "
    "multiply a cost per unit of time by `step`, or start from a shorter step"
)
_SLOWLY = "settles slowly, as a Wiener level or a smeared flow does at a threshold"
_UNEVENLY = "settles unevenly; start from a shorter step, of which the periods and the limits are multiples"


class Limit(NamedTuple):
    value: float
    uncertainty: float
    """What the extrapolation itself may have left."""
    stderr: float
    note: str = ""


def limit_of(values: Floats, stderrs: Floats, *, may_be_slow: bool = False) -> Limit:
    """If it `may_be_slow`, a part of the bias may go as the root of the step, unseen behind the rest or in noise."""
    limit = _apparent_limit(values, stderrs)
    if not (may_be_slow and math.isfinite(limit.value)):
        return limit
    # A third term would magnify the noise of samples tenfold.
    terms = 2 if stderrs.any() else len(values)
    doubt = abs(_fitted(values, stderrs, np.arange(terms) / 2)[0] - limit.value)
    return limit._replace(uncertainty=limit.uncertainty + doubt)


def _apparent_limit(values: Floats, stderrs: Floats) -> Limit:
    if np.all(values == values[0]) and not stderrs.any():
        return Limit(float(values[0]), 0.0, 0.0)
    if not np.isfinite(values).all():
        return Limit(math.nan, math.nan, math.nan, "is not finite at every step")
    earlier, later = map(float, np.diff(values)[-2:])
    noise = _SIGNIFICANT * float(np.linalg.norm(stderrs[-3:])) + 1e-9 * abs(values[-1])
    ratio = _ratio(earlier, later, noise)
    runs_away = abs(later) >= 0.9 * abs(earlier) and abs(later) > 0.15 * abs(values[-1]) + noise
    # However small it still is, a part that counts slices doubles at each halving.
    if runs_away or 1.6 < ratio < 2.4:
        return Limit(math.nan, math.nan, math.nan, _DIVERGES)

    is_slow = _SLOW < ratio < 0.9
    powers = np.arange(len(values)) * (0.5 if is_slow else 1.0)
    value, stderr = _fitted(values, stderrs, powers)
    simpler, simpler_stderr = _fitted(values, stderrs, powers[:-1])
    uncertainty = abs(value - simpler)
    if stderrs.any() and uncertainty <= _SIGNIFICANT * math.sqrt(max(stderr**2 - simpler_stderr**2, 0)):
        # A curve that the samples cannot tell from a simpler one would only magnify their noise.
        return Limit(simpler, uncertainty, simpler_stderr)
    if 0.1 < ratio < 0.9:
        return Limit(value, uncertainty, stderr, _SLOWLY if is_slow else "")
    return Limit(value, max(uncertainty, 2 * abs(later), abs(earlier)), stderr, _UNEVENLY)


def _ratio(earlier: float, later: float, noise: float) -> float:
    """Of the last change to the one before it. If noise hides both, the usual one."""
    if max(abs(earlier), abs(later)) <= 5 * noise:
        return 0.5
    return later / earlier if earlier else math.inf


def _fitted(values: Floats, stderrs: Floats, powers: Floats) -> tuple[float, float]:
    """The value at no step of the least-squares sum of these powers of the step, and its standard error."""
    steps = 0.5 ** np.arange(len(values))
    weights = np.linalg.pinv(steps[:, None] ** powers)[0]
    return float(values[-1] + weights @ (values - values[-1])), float(np.linalg.norm(weights * stderrs))
