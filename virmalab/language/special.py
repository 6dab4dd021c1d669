"""The special functions of lifetime laws on arrays, accurate in both tails.

Q is the survival function of the standard normal law, or of the gamma law of scale 1. A "hazard" is the
cumulative hazard -log Q, and a "rate" is its derivative. SciPy is slow to import, so each function does that itself.
"""

from typing import Any

import numpy as np

Numbers = Any
"""A float or an array of floats; arguments broadcast against each other."""

_MOST_TERMS = 100_000


def normal_density(score: Numbers) -> Numbers:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def normal_hazard(score: Numbers) -> Numbers:
    from scipy.special import log_ndtr

    return -log_ndtr(-score)


def inverse_normal_hazard(hazard: Numbers) -> Numbers:
    from scipy.special import ndtri_exp

    return -ndtri_exp(-hazard)


def normal_rate(score: Numbers) -> Numbers:
    """The inverse of Mills' ratio: the density over Q."""
    from scipy.special import erfcx

    return np.sqrt(2 / np.pi) / erfcx(score / np.sqrt(2))


def normal_rate_slope(score: Numbers) -> Numbers:
    """rate (rate - score). Far out that difference is lost to rounding, and its asymptotic series serves."""
    rate, inverse = normal_rate(score), np.power(score, -2.0)
    return np.where(score > 100, 1 - inverse * (1 - inverse * (6 - 50 * inverse)), rate * (rate - score))


def lambert(x: Numbers) -> Numbers:
    from scipy.special import lambertw

    return lambertw(x).real


def exprel_slope(x: Numbers) -> Numbers:
    near_zero = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144)))
    return np.where(abs(x) < 3e-3, near_zero, np.divide(np.exp(x) - np.divide(np.expm1(x), x), x))


def gamma_hazard(x: Numbers, shape: Numbers) -> Numbers:
    from scipy.special import gammainc, gammaincc, gammaln

    failed, surviving = gammainc(shape, x), gammaincc(shape, x)
    hazard = np.where(failed < 0.5, -np.log1p(-failed), -np.log(surviving))
    if np.all(surviving > 1e-300):
        return hazard
    fraction = _legendre_fraction(x, shape, depth=30)[0]
    return np.where(surviving > 1e-300, hazard, x - shape * np.log(x) + gammaln(shape) + np.log(fraction))


def gamma_rate(x: Numbers, shape: Numbers) -> Numbers:
    from scipy.special import gammaln, xlogy

    return np.exp(xlogy(shape - 1, x) - x - gammaln(shape) + gamma_hazard(x, shape))


def gamma_rate_by_x(x: Numbers, shape: Numbers) -> Numbers:
    rate = gamma_rate(x, shape)
    return rate * (np.where(shape == 1, 0.0, np.divide(shape - 1, x)) - 1 + rate)


def gamma_rate_by_shape(x: Numbers, shape: Numbers) -> Numbers:
    from scipy.special import digamma

    return gamma_rate(x, shape) * (np.log(x) - digamma(shape) + gamma_hazard_by_shape(x, shape))


def gamma_hazard_by_shape(x: Numbers, shape: Numbers) -> Numbers:
    """The derivative of -log Q by the shape, which SciPy does not have."""
    x, shape = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(shape, dtype=float))
    slopes = np.where(x == 0, 0.0, np.nan)
    valid = (shape > 0) & (x > 0) & np.isfinite(x + shape)
    for rows, method in ((valid & (x < shape + 1), _by_series), (valid & (x >= shape + 1), _by_fraction)):
        if rows.any():
            slopes[rows] = method(x[rows], shape[rows])
    return slopes


def _by_series(x: Numbers, shape: Numbers) -> Numbers:
    """From 1 - Q = the sum over n of exp(-x) x^(shape + n) / Gamma(shape + n + 1), term by term."""
    from scipy.special import digamma, gammaincc, gammaln

    term = np.exp(shape * np.log(x) - x - gammaln(shape + 1))
    log_slope, total, first = np.log(x) - digamma(shape + 1), 0.0, term
    for n in range(1, _MOST_TERMS):
        total = total + term * log_slope
        term, log_slope = term * x / (shape + n), log_slope - 1 / (shape + n)
        if np.all(term <= 1e-18 * first):
            return total / gammaincc(shape, x)
    return np.nan


def _by_fraction(x: Numbers, shape: Numbers) -> Numbers:
    from scipy.special import digamma

    fraction, slope = _legendre_fraction(x, shape, depth=120 + int(4 * np.sqrt(shape.max())))
    return digamma(shape) - np.log(x) + slope / fraction


def _legendre_fraction(x: Numbers, shape: Numbers, depth: int) -> tuple[Numbers, Numbers]:
    """The continued fraction F in Q = exp(-x) x^shape / (Gamma(shape) F), and its derivative by the shape."""
    fraction, slope = x + (2 * depth + 1) - shape, -1.0
    for n in range(depth, 0, -1):
        ratio = n * (n - shape) / fraction
        fraction, slope = x + 2 * n - 1 - shape - ratio, -1 + (n + ratio * slope) / fraction
    return fraction, slope
