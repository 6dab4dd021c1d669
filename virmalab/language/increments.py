"""The growth X of a level in one step, as a grid of points needs it.

A growth is split between the two points around it, so as to keep its mean. With F(a, b) the mean of the
distribution function of X between a and b, a point z with neighbours z- and z+ then gets the probability

    share(z) = F(z, z+) - F(z-, z),    F(a, b) = (E[(b - X)+] - E[(a - X)+]) / (b - a).

1 - F is likewise a difference of E[(X - z)+]. Both are kept, so that neither tail is lost to rounding. These two
partial means are written here in closed form for the families that have one; the others go by quadrature.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from virmalab.language.special import Numbers, gamma_hazard_by_shape, normal_density

_SNAP = 1e-9
_TINY_SHAPE = 1e-30
_ABSCISSAE = np.arange(-48, 49) / 16


class Tails(NamedTuple):
    """A quantity for what falls short of a point, and the same for what goes beyond it."""

    short: Numbers
    beyond: Numbers

    def times(self, factor: Numbers) -> "Tails":
        return Tails(factor * self.short, factor * self.beyond)


class PartialMeans(NamedTuple):
    at: Callable[..., Tails]
    """E[(z - X)+] and E[(X - z)+], from z, the step, and the family's arguments."""
    slope: Callable[..., Tails] | None = None
    """Their derivatives by the argument at a position, which comes first. None where they have corners."""


def _certain(z: Numbers, growth: Numbers) -> Tails:
    # A clock that advances whole cells must not leak rounding errors into their neighbours.
    gap = np.where(abs(z - growth) <= _SNAP * abs(growth), 0.0, z - growth)
    return Tails(np.maximum(gap, 0.0), np.maximum(-gap, 0.0))


def _from_tails(z: Numbers, mean: Numbers, plain: Tails, weighted: Tails) -> Tails:
    """From the two tails of a law, and those of the same law weighted by size."""
    return Tails(z * plain.short - mean * weighted.short, mean * weighted.beyond - z * plain.beyond)


def _gamma_tails(shape: Numbers, x: Numbers) -> Tails:
    from scipy.special import gammainc, gammaincc

    return Tails(np.where(x > 0, gammainc(shape, x), 0.0), np.where(x > 0, gammaincc(shape, x), 1.0))


def _normal_tails(score: Numbers) -> Tails:
    from scipy.special import ndtr

    return Tails(ndtr(score), ndtr(-score))


def _gamma(z: Numbers, shape: Numbers, scale: Numbers) -> Tails:
    return _from_tails(z, shape * scale, _gamma_tails(shape, z / scale), _gamma_tails(shape + 1, z / scale))


def _lognormal(z: Numbers, mu: Numbers, sigma: Numbers) -> Tails:
    score = (np.log(np.maximum(z, 0.0)) - mu) / sigma
    return _from_tails(z, np.exp(mu + sigma**2 / 2), _normal_tails(score), _normal_tails(score - sigma))


def _weibull(z: Numbers, shape: Numbers, scale: Numbers, location: Numbers) -> Tails:
    from scipy.special import gamma

    worn = (np.maximum(z - location, 0.0) / scale) ** shape
    plain, weighted = _gamma_tails(1.0, worn), _gamma_tails(1 + 1 / shape, worn)
    return _from_tails(z - location, scale * gamma(1 + 1 / shape), plain, weighted)


def _normal(z: Numbers, mean: Numbers, sigma: Numbers) -> Tails:
    score = np.divide(z - mean, sigma)
    density, tails = sigma * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi), _normal_tails(score)
    spread = (density + (z - mean) * tails.short, density - (z - mean) * tails.beyond)
    return Tails(*(np.where(sigma > 0, *both) for both in zip(spread, _certain(z, mean), strict=True)))


def _wiener_slope(position: int, z: Numbers, step: Numbers, drift: Numbers, sigma: Numbers) -> Tails:
    score = np.divide(z - drift * step, sigma * np.sqrt(step))
    tails, by_sigma = _normal_tails(score), np.sqrt(step) * normal_density(score)
    return Tails(-step * tails.short, step * tails.beyond) if position == 0 else Tails(by_sigma, by_sigma)


def _gamma_process_slope(position: int, z: Numbers, step: Numbers, shape: Numbers, rate: Numbers) -> Tails:
    slope = _gamma_slope(position, z, shape * step, np.divide(1.0, rate))
    return slope.times(step if position == 0 else -np.power(rate, -2.0))


def _lognormal_slope(position: int, z: Numbers, mu: Numbers, sigma: Numbers) -> Tails:
    from scipy.special import ndtr

    mean, score = np.exp(mu + sigma**2 / 2), (np.log(np.maximum(z, 0.0)) - mu) / sigma - sigma
    by_mu = Tails(-mean * ndtr(score), mean * ndtr(-score))
    return by_mu if position == 0 else Tails(*(sigma * side + mean * normal_density(score) for side in by_mu))


def _gamma_slope(position: int, z: Numbers, shape: Numbers, scale: Numbers) -> Tails:
    x = np.maximum(z, 0.0) / scale
    if position == 1:
        return _of_a_factor(shape, shape + 1, x)
    shape = np.maximum(shape, _TINY_SHAPE)  # The slope at a shape of 0 is a limit.
    moved = scale * (shape * _tail_by_shape(shape + 1, x) - x * _tail_by_shape(shape, x))
    return Tails(*(side + moved for side in _of_a_factor(scale, shape + 1, x)))


def _weibull_slope(position: int, z: Numbers, shape: Numbers, scale: Numbers, location: Numbers) -> Tails:
    from scipy.special import digamma, gamma

    worn, order = (np.maximum(z - location, 0.0) / scale) ** shape, 1 + 1 / shape
    if position == 2:
        return _of_a_factor(1.0, 1.0, worn)
    if position == 1:
        return _of_a_factor(gamma(order), order, worn)
    moved = _tail_by_shape(order, worn)
    by_order = Tails(*(side + moved for side in _of_a_factor(digamma(order), order, worn)))
    return by_order.times(-scale * gamma(order) / shape**2)


def _of_a_factor(slope: Numbers, shape: Numbers, x: Numbers) -> Tails:
    """What the partial means owe to a factor that multiplies the two tails of a gamma law, given its slope."""
    from scipy.special import gammainc, gammaincc

    return Tails(-slope * gammainc(shape, x), slope * gammaincc(shape, x))


def _tail_by_shape(shape: Numbers, x: Numbers) -> Numbers:
    from scipy.special import gammaincc

    tail = gammaincc(shape, x)
    return np.where(tail > 0, -tail * gamma_hazard_by_shape(x, shape), 0.0)


def _of_law(at: Callable[..., Tails], slope: Callable[..., Tails]) -> PartialMeans:
    """A draw from a law does not depend on the step."""
    return PartialMeans(
        lambda z, step, *arguments: at(z, *arguments),
        lambda position, z, step, *arguments: slope(position, z, *arguments),
    )


GAMMA = _of_law(_gamma, _gamma_slope)
LOGNORMAL = _of_law(_lognormal, _lognormal_slope)
WEIBULL = _of_law(_weibull, _weibull_slope)
FIXED = PartialMeans(lambda z, step, amount: _certain(z, amount))
FLOW = PartialMeans(lambda z, step, speed: _certain(z, speed * step))
GAMMA_PROCESS = PartialMeans(
    lambda z, step, shape, rate: _gamma(z, shape * step, np.divide(1.0, rate)), _gamma_process_slope
)
WIENER_PROCESS = PartialMeans(
    lambda z, step, drift, sigma: _normal(z, drift * step, sigma * np.sqrt(step)), _wiener_slope
)


def difference_quotient(first: Tails, last: Tails, width: Numbers) -> Tails:
    return Tails((last.short - first.short) / width, (first.beyond - last.beyond) / width)


def averaged_between(first: Tails, last: Tails, width: Numbers) -> Tails:
    """F and 1 - F, from the partial means at the two ends. The smaller is the accurate one."""
    short, beyond = difference_quotient(first, last, width)
    return Tails(np.where(short < 0.5, short, 1 - beyond), np.where(short < 0.5, 1 - short, beyond))


def averaged_by_quadrature(
    cumulative_hazard: Callable[[Numbers], Numbers], low: Numbers, high: Numbers
) -> Tails:
    """By tanh-sinh quadrature, whose points crowd at the ends, where a law much narrower than a cell lies."""
    angles = np.pi / 2 * np.sinh(_ABSCISSAE)
    weights = np.cosh(_ABSCISSAE) / np.cosh(angles) ** 2
    first, last = np.maximum(low, 0.0), np.maximum(high, 0.0)
    positive = (last - first) / (high - low)
    short, beyond = 0.0, 1 - positive
    for place, weight in zip(1 / (1 + np.exp(-2 * angles)), weights / weights.sum(), strict=True):
        hazard = cumulative_hazard(first + place * (last - first))
        short = short - weight * positive * np.expm1(-hazard)
        beyond = beyond + weight * positive * np.exp(-hazard)
    return Tails(short, beyond)


def averaged_around(
    peak: Numbers, cumulative_hazard: Callable[[Numbers], Numbers], low: Numbers, high: Numbers
) -> Tails:
    """The same in two parts that meet at `peak`, if the cell holds it, so that points crowd there too."""
    cut = np.where((low < peak) & (peak < high), peak, (low + high) / 2)
    halves = [averaged_by_quadrature(cumulative_hazard, *ends) for ends in ((low, cut), (cut, high))]
    return mixed([(cut - low) / (high - low), (high - cut) / (high - low)], halves)


def mixed(weights: Sequence[Numbers], laws: Sequence[Tails]) -> Tails:
    pairs = list(zip(weights, laws, strict=True))
    return Tails(*(sum(weight * law[side] for weight, law in pairs) for side in (0, 1)))


def share(
    averaged: Callable[[Numbers, Numbers], Tails], below: Numbers, point: Numbers, above: Numbers
) -> Numbers:
    """The probability of a point, when each growth is split between its two neighbours so as to keep its mean.

    The first point has -inf `below` it, and the last has inf `above` it.
    """
    left, right = averaged(below, point), averaged(point, above)
    first, last = np.isinf(below), np.isinf(above)
    left = Tails(np.where(first, 0.0, left.short), np.where(first, 1.0, left.beyond))
    right = Tails(np.where(last, 1.0, right.short), np.where(last, 0.0, right.beyond))
    return np.maximum(np.where(left.beyond < 0.5, left.beyond - right.beyond, right.short - left.short), 0.0)


def position(value: Numbers, points: tuple[float, ...]) -> Numbers:
    """Where a value lies among increasing points: 2.5 is halfway from the third to the fourth."""
    place = np.interp(np.nan_to_num(value), points, np.arange(len(points)))
    return np.where(abs(place - np.rint(place)) < 1e-7, np.rint(place), place)
