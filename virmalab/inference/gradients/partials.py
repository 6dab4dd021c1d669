"""The derivative of each smooth operation and law by each of its arguments, on arrays.

sympy differentiates the forms of `forms.py`, once each. An operation needs an entry in `_BY_HAND` only
where its form has no usable derivative in floating point.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from virmalab.language.laws import LAWS, Numbers
from virmalab.language.numeric import snapped_age

Partial = Callable[..., Numbers]
_MOST_TERMS = 100_000
_NO_SURVIVOR = 1e100


def operation_partial(operation: str, position: int) -> Partial:
    """The derivative by one argument, as a function of them all. It is NaN for an unknown operation."""
    return _BY_HAND.get((operation, position)) or _derived(operation, (position,))


def law_partial(function: str, law: str, position: int, age: Numbers, *arguments: Numbers) -> Numbers:
    """The derivative of a `cumulative_hazard` or a `hazard_rate` by the age (position 0) or by an argument."""
    age, of_rate = np.asarray(snapped_age(law, age, arguments)), function == "hazard_rate"
    start = arguments[2] if law == "weibull" else 0.0
    is_location = law == "weibull" and position == 3
    if position == 0 or is_location:
        if not of_rate:
            slope = LAWS[law].hazard_rate(age, *arguments)
        elif law == "gamma":
            slope = _gamma_partial(of_rate, 0, age, *arguments)
        else:
            slope = _derived(law, (0, 0))(age, *arguments)
        corner = (age == start) & (slope != 0) & ((age > 0) | is_location)
        return np.where(age < start, 0.0, np.where(corner, np.nan, -slope if is_location else slope))
    if law == "gamma":
        partial = _gamma_partial(of_rate, position, age, *arguments)
    else:
        partial = _derived(law, (0, position) if of_rate else (position,))(age, *arguments)
    # Before wear begins the forms give 0 * log(0) and the like, for a function that stays at 0.
    at_rest = (age <= start) & np.isnan(partial)
    if of_rate:
        at_rest &= LAWS[law].hazard_rate(age, *arguments) == 0
    elif not np.isfinite(partial).all():
        # Nothing lives to an age at which the hazard overflows.
        at_rest |= LAWS[law].cumulative_hazard(age, *arguments) > _NO_SURVIVOR
    return np.where(at_rest | (age < start), 0.0, partial)


def log_gamma_tail_by_shape(shape: Numbers, x: Numbers) -> Numbers:
    """The derivative by the shape of log Q(shape, x), Q being the regularised upper incomplete gamma."""
    shape, x = np.broadcast_arrays(np.asarray(shape, dtype=float), np.asarray(x, dtype=float))
    slopes = np.where(x == 0, 0.0, np.nan)
    valid = (shape > 0) & (x > 0) & np.isfinite(x + shape)
    for rows, method in ((valid & (x < shape + 1), _by_series), (valid & (x >= shape + 1), _by_fraction)):
        if rows.any():
            slopes[rows] = method(shape[rows], x[rows])
    return slopes


def _by_series(shape: Numbers, x: Numbers) -> Numbers:
    """From 1 - Q = the sum over n of exp(-x) x^(shape + n) / Gamma(shape + n + 1), term by term."""
    from scipy.special import digamma, gammaincc, gammaln

    term = np.exp(shape * np.log(x) - x - gammaln(shape + 1))
    log_slope, total, first = np.log(x) - digamma(shape + 1), 0.0, term
    for n in range(1, _MOST_TERMS):
        total = total + term * log_slope
        term, log_slope = term * x / (shape + n), log_slope - 1 / (shape + n)
        if np.all(term <= 1e-18 * first):
            return -total / gammaincc(shape, x)
    return np.nan


def _by_fraction(shape: Numbers, x: Numbers) -> Numbers:
    """From Q = exp(-x) x^shape / Gamma(shape) / F, where F is Legendre's continued fraction."""
    from scipy.special import digamma

    depth = 120 + int(4 * np.sqrt(shape.max()))
    fraction, slope = x + 2 * depth + 1 - shape, -1.0
    for n in range(depth, 0, -1):
        ratio = n * (n - shape) / fraction
        fraction, slope = x + 2 * n - 1 - shape - ratio, -1 + (n + ratio * slope) / fraction
    return np.log(x) - digamma(shape) - slope / fraction


def _gamma_partial(of_rate: bool, position: int, age: Numbers, shape: Numbers, scale: Numbers) -> Numbers:
    from scipy.special import digamma

    rate = LAWS["gamma"].hazard_rate(age, shape, scale)
    if position == 0:
        return rate * ((shape - 1) / age - 1 / scale + rate)
    if position == 1:
        slope = -log_gamma_tail_by_shape(shape, age / scale)
        return rate * (np.log(age / scale) - digamma(shape) + slope) if of_rate else slope
    slope = -rate * age / scale
    return rate * ((age / scale - shape) / scale + slope) if of_rate else slope


def _exprel_slope(x: Numbers) -> Numbers:
    near_zero = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144)))
    return np.where(abs(x) < 3e-3, near_zero, np.divide(np.exp(x) - np.divide(np.expm1(x), x), x))


_BY_HAND: Mapping[tuple[str, int], Partial] = {
    ("exprel", 0): _exprel_slope,
    ("pow", 0): lambda base, power: np.where(power == 0, 0.0, power * np.power(base, power - 1)),
    ("pow", 1): lambda base, power: np.where(
        (base == 0) & (power > 0), 0.0, np.power(base, power) * np.log(base)
    ),
}


@cache
def _derived(name: str, positions: tuple[int, ...]) -> Partial:
    import sympy as sp

    from virmalab.inference.gradients.forms import CUMULATIVE_HAZARDS, OPERATIONS

    form = OPERATIONS.get(name) or CUMULATIVE_HAZARDS.get(name)
    if form is None:
        return lambda *arguments: np.nan
    symbols = sp.symbols(f"x:{len(inspect.signature(form).parameters)}")
    derivative = form(*symbols).diff(*(symbols[position] for position in positions))
    # Only these forms reach lambdify, on symbols of its own: nothing that a user wrote.
    compiled = sp.lambdify(symbols, derivative, ["scipy", "numpy"] if name == "lognormal" else "numpy")
    return lambda *arguments: compiled(*map(np.asarray, arguments))
