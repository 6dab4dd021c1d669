"""The derivatives of a share: the probability that a level grows from one point of its grid to another.

A share is a second difference of E[(z - growth)+] over three points z, or equally of E[(growth - z)+]: see
`language/increments.py`. Its derivative by an argument of the growth is the same difference of theirs.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from virmalab.inference.gradients.partials import law_partial, log_gamma_tail_by_shape
from virmalab.language.increments import GAPS, Split, averaged_law
from virmalab.language.laws import LAWS, Numbers

_TINY = 1e-30


def share_partial(
    growth: str, position: int, arguments: Sequence[Numbers], step: Numbers, distances: Sequence[Numbers]
) -> Numbers:
    """The derivative by one argument of a process or a parametric law. It is NaN for any other growth."""
    below, point, above = distances
    if growth in _GAP_SLOPES:
        first, middle, last = (_GAP_SLOPES[growth](position, z, step, *arguments) for z in distances)
        left, right = _between(first, middle, point - below), _between(middle, last, above - point)
    elif growth in LAWS:
        averaged = partial(_averaged_slopes, growth, position, arguments)
        left, right = averaged(below, point), averaged(point, above)
    else:
        return np.nan
    # The smaller tail keeps its digits. The first and the last point have only one.
    gaps = GAPS[growth](point, step, *arguments) if growth in GAPS else Split(0.0, 0.0)
    by_beyond = np.isinf(above) | (np.isfinite(below) & (gaps.beyond < gaps.short))
    return np.where(
        by_beyond,
        left.beyond - np.where(np.isinf(above), 0.0, right.beyond),
        right.short - np.where(np.isinf(below), 0.0, left.short),
    )


def _between(low: Split, high: Split, width: Numbers) -> Split:
    return Split((high.short - low.short) / width, (low.beyond - high.beyond) / width)


def _averaged_slopes(
    law: str, position: int, arguments: Sequence[Numbers], low: Numbers, high: Numbers
) -> Split:
    """For a law that is averaged by quadrature. The derivative goes through it as a tiny imaginary part."""

    def hazard(z: Numbers) -> Numbers:
        if law != "bertholon":
            slope = law_partial("cumulative_hazard", law, position + 1, z, *arguments)
        else:
            slope = (
                law_partial("cumulative_hazard", "weibull", position, z, *arguments[1:]) if position else z
            )
        return LAWS[law].cumulative_hazard(z, *arguments) + 1j * _TINY * slope

    slope = np.imag(averaged_law(hazard, low, high).beyond) / _TINY
    return Split(-slope, slope)


def _normal(position: int, z: Numbers, mean: Numbers, sigma: Numbers) -> Split:
    from scipy.special import ndtr

    score = np.divide(z - mean, sigma)
    return Split(-ndtr(score), ndtr(-score)) if position == 0 else Split(_bell(score), _bell(score))


def _lognormal(position: int, z: Numbers, mu: Numbers, sigma: Numbers) -> Split:
    from scipy.special import ndtr

    mean, score = np.exp(mu + sigma**2 / 2), (np.log(np.maximum(z, 0.0)) - mu) / sigma - sigma
    by_mu = Split(-mean * ndtr(score), mean * ndtr(-score))
    return by_mu if position == 0 else Split(*(sigma * side + mean * _bell(score) for side in by_mu))


def _gamma(position: int, z: Numbers, shape: Numbers, scale: Numbers) -> Split:
    x = np.maximum(z, 0.0) / scale
    if position == 1:
        return _of_a_factor(shape, shape + 1, x)
    shape = np.maximum(shape, _TINY)  # The slope at a shape of 0 is a limit.
    moved = scale * (shape * _tail_by_shape(shape + 1, x) - x * _tail_by_shape(shape, x))
    return Split(*(side + moved for side in _of_a_factor(scale, shape + 1, x)))


def _weibull(position: int, z: Numbers, shape: Numbers, scale: Numbers, location: Numbers) -> Split:
    from scipy.special import digamma, gamma

    worn, order = (np.maximum(z - location, 0.0) / scale) ** shape, 1 + 1 / shape
    if position == 2:
        return _of_a_factor(1.0, 1.0, worn)
    if position == 1:
        return _of_a_factor(gamma(order), order, worn)
    moved = _tail_by_shape(order, worn)
    by_order = Split(*(side + moved for side in _of_a_factor(digamma(order), order, worn)))
    return _times(-scale * gamma(order) / shape**2, by_order)


def _of_a_factor(slope: Numbers, shape: Numbers, x: Numbers) -> Split:
    """What the two gaps owe to a factor that multiplies the two tails of a gamma law, given its slope."""
    from scipy.special import gammainc, gammaincc

    return Split(-slope * gammainc(shape, x), slope * gammaincc(shape, x))


def _tail_by_shape(shape: Numbers, x: Numbers) -> Numbers:
    from scipy.special import gammaincc

    tail = gammaincc(shape, x)
    return np.where(tail > 0, tail * log_gamma_tail_by_shape(shape, x), 0.0)


def _bell(score: Numbers) -> Numbers:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def _times(factor: Numbers, slopes: Split) -> Split:
    return Split(factor * slopes.short, factor * slopes.beyond)


_GAP_SLOPES: Mapping[str, Callable[..., Split]] = {
    "gamma_process": lambda position, z, step, shape, rate: _times(
        (step, -np.power(rate, -2.0))[position], _gamma(position, z, shape * step, np.divide(1.0, rate))
    ),
    "wiener_process": lambda position, z, step, drift, sigma: _times(
        (step, np.sqrt(step))[position], _normal(position, z, drift * step, sigma * np.sqrt(step))
    ),
    "gamma": lambda position, z, step, *arguments: _gamma(position, z, *arguments),
    "lognormal": lambda position, z, step, *arguments: _lognormal(position, z, *arguments),
    "weibull": lambda position, z, step, *arguments: _weibull(position, z, *arguments),
}
"""The derivatives of the two `GAPS` by the argument at a position."""
