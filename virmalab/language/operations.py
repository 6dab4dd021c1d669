"""The one table of the operations that an expression can hold: their values on arrays, and their derivatives.

The other evaluators go by these names: the sampler (`sampling/lowering.py` and `kernel.py`), sympy
(`symbolic/translator.py`) and intervals (`sampling/ranges.py`). `tests/language/test_operations.py` fails until
each of them computes a new operation, or refuses it by name.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from virmalab.language import increments, special
from virmalab.language.special import Numbers

TOLERANCE = 1e-9
"""Numbers this close, relative to their size, compare as equal."""


class Operator(NamedTuple):
    value: Callable[..., Any]
    partials: tuple[Callable[..., Numbers], ...] | Literal["rule", "zero", "none"]
    """The derivative by each argument, as a function of them all. Otherwise `gradients/tangents.py` has a
    "rule" for it; or its values are whole, and the derivative is "zero"; or it jumps or bends, and has "none"."""
    increasing: bool = False
    """Whether it has one argument, and never falls as that grows."""


def close(left: Numbers, right: Numbers) -> Numbers:
    return (left == right) | (abs(left - right) <= TOLERANCE * np.minimum(abs(left), abs(right)))


def floor(number: Numbers) -> Numbers:
    """Round down, except from just under a whole number."""
    nearest = np.rint(number)
    return nearest - ((number < nearest) & (nearest - number > TOLERANCE * abs(nearest)))


def _modulo(number: Numbers, period: Numbers) -> Numbers:
    whole = np.where(period == np.inf, 0.0, floor(number / period) * period)
    return np.where(close(number, whole), 0.0, number - whole)


def _rest(*probabilities: Numbers) -> Numbers:
    left = 1.0 - sum(probabilities)
    # What rounding leaves of 1 - 0.1 - 0.2 - 0.7 is no probability.
    return np.where((left > -TOLERANCE) & (left < 2e-16 * (len(probabilities) - 1)), 0.0, left)


def _every(time: Numbers, step: Numbers, period: Numbers, first: Numbers) -> Numbers:
    def last_date(end: Numbers) -> Numbers:
        """The number, from 0, of the last date up to `end`; -1 if there is none."""
        since_first = end * (1 + TOLERANCE) - first
        return np.where((since_first >= 0) & (end > step / 2), np.floor(since_first / period), -1.0)

    return 1.0 * (last_date(time) > last_date(time - step))


def _at(time: Numbers, step: Numbers, dates: tuple[Numbers, ...]) -> Numbers:
    due = [np.maximum(-floor(-date / step), 1) for date in dates]
    if all(np.ndim(number) == 0 for number in due):
        return 1.0 * np.isin(np.rint(time / step), due)
    return _member(np.rint(time / step), due)


def _since(time: Numbers, step: Numbers, happened: Numbers) -> Numbers:
    """`time` runs over every slice in order, as it does wherever the calendar is worked out."""
    latest = np.maximum.accumulate(np.where(happened, time, 0.0))
    return np.rint((time - np.concatenate([[0.0], latest[:-1]])) / step) * step


def _member(number: Numbers, listed: Iterable[Numbers]) -> Numbers:
    return 1.0 * reduce(np.logical_or, (close(number, member) for member in listed), np.False_)


def select(position: Numbers, *options: Numbers) -> Numbers:
    if len(options) > 4 and all(isinstance(option, float) for option in options):
        return np.take(options, np.asarray(position, dtype=np.intp))
    chosen = options[0]
    for index, option in enumerate(options[1:], 1):
        chosen = np.where(position == index, option, chosen)
    return chosen


def _folded(combine: Callable[[Numbers, Numbers], Numbers]) -> Callable[..., Numbers]:
    return lambda *operands: reduce(combine, operands)


def _survival_ratio(before: Numbers, after: Numbers) -> Numbers:
    return np.exp(before - after)


def _by_base(base: Numbers, power: Numbers) -> Numbers:
    return np.where(power == 0, 0.0, power * np.power(base, power - 1))


def _by_exponent(base: Numbers, power: Numbers) -> Numbers:
    return np.where((base == 0) & (power > 0), 0.0, np.power(base, power) * np.log(base))


def _random(*arguments: Numbers) -> Numbers:
    raise NotImplementedError("a random variate has a value only in the sampler")


OPERATIONS: Mapping[str, Operator] = {
    # Of any number of arguments. `rest` is 1 minus the sum of its probabilities.
    "add": Operator(_folded(operator.add), "rule"),
    "mul": Operator(_folded(operator.mul), "rule"),
    "min": Operator(_folded(np.minimum), "rule"),
    "max": Operator(_folded(np.maximum), "rule"),
    "rest": Operator(_rest, "rule"),
    "list": Operator(lambda *members: members, "rule"),
    # Conditions. `member` takes a number and a list.
    "and": Operator(_folded(np.minimum), "zero"),
    "or": Operator(_folded(np.maximum), "zero"),
    "not": Operator(lambda condition: 1.0 - condition, "zero"),
    "eq": Operator(lambda left, right: 1.0 * close(left, right), "zero"),
    "lt": Operator(lambda left, right: 1.0 * ((left < right) & np.logical_not(close(left, right))), "zero"),
    "le": Operator(lambda left, right: 1.0 * ((left < right) | close(left, right)), "zero"),
    "member": Operator(_member, "zero"),
    # Choices: a condition and two values, or a position and a value for each.
    "if": Operator(np.where, "rule"),
    "select": Operator(select, "rule"),
    # The calendar.
    "every": Operator(_every, "zero"),
    "at": Operator(_at, "zero"),
    "since": Operator(_since, "none"),
    # Arithmetic. `exprel` is (exp(x) - 1) / x.
    "div": Operator(np.divide, (lambda a, b: np.divide(1.0, b), lambda a, b: -np.divide(a, b) / b)),
    "pow": Operator(np.power, (_by_base, _by_exponent)),
    "mod": Operator(_modulo, "none"),
    "abs": Operator(np.abs, "rule"),
    "floor": Operator(floor, "zero", increasing=True),
    "exp": Operator(np.exp, (np.exp,), increasing=True),
    "expm1": Operator(np.expm1, (np.exp,), increasing=True),
    "exprel": Operator(lambda x: np.where(x == 0, 1.0, np.divide(np.expm1(x), x)), (special.exprel_slope,)),
    "log": Operator(np.log, (lambda x: np.divide(1.0, x),), increasing=True),
    "log1p": Operator(np.log1p, (lambda x: np.divide(1.0, 1 + x),), increasing=True),
    "sqrt": Operator(np.sqrt, (lambda x: 0.5 / np.sqrt(x),), increasing=True),
    "list_sum": Operator(sum, "rule"),
    "position": Operator(increments.position, "none"),
    # The chances of surviving a step and of failing in it, from the cumulative hazards at its two ends.
    "stays": Operator(
        lambda before, after: np.exp(np.minimum(before - after, 0.0)),
        (_survival_ratio, lambda before, after: -_survival_ratio(before, after)),
    ),
    "leaves": Operator(
        lambda before, after: -np.expm1(np.minimum(before - after, 0.0)),
        (lambda before, after: -_survival_ratio(before, after), _survival_ratio),
    ),
    # For the formulas of laws: see `special.py`.
    "normal_hazard": Operator(special.normal_hazard, (special.normal_rate,)),
    "normal_rate": Operator(special.normal_rate, (special.normal_rate_slope,)),
    "inverse_normal_hazard": Operator(
        special.inverse_normal_hazard, (lambda x: 1 / special.normal_rate(special.inverse_normal_hazard(x)),)
    ),
    "gamma_hazard": Operator(special.gamma_hazard, (special.gamma_rate, special.gamma_hazard_by_shape)),
    "gamma_rate": Operator(special.gamma_rate, (special.gamma_rate_by_x, special.gamma_rate_by_shape)),
    "lambert": Operator(special.lambert, (lambda x: 1 / (x + np.exp(special.lambert(x))),)),
    # From a uniform number: a further one, a standard normal, and a gamma of scale 1 with the shape that follows.
    "another": Operator(_random, "none"),
    "normal_variate": Operator(_random, "none"),
    "gamma_variate": Operator(_random, "none"),
}
