"""The value of an expression in floating point, on numbers and on arrays alike."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from virmalab.language import increments
from virmalab.language.expr import Expr
from virmalab.language.laws import LAWS, Numbers

TOLERANCE = 1e-9
"""Numbers this close, relative to their size, compare as equal."""

Values = Mapping[str, Any]
"""The value of each parameter: a float, or a tuple of floats for a list."""


def evaluate(
    exprs: Iterable[Expr], values: Values, columns: Mapping[Expr, Numbers] | None = None
) -> list[Any]:
    """The value of each expression. `columns` gives those of its refs, or of larger parts that cover them.

    Nothing is raised for a division by zero and the like: they give an infinity or a NaN, which matters
    only where the model can get to it.
    """
    evaluator = Evaluator(values, columns or {})
    with np.errstate(all="ignore"):
        return [evaluator.value(expr) for expr in exprs]


def close(left: Numbers, right: Numbers) -> Numbers:
    return (left == right) | (abs(left - right) <= TOLERANCE * np.minimum(abs(left), abs(right)))


def floor(number: Numbers) -> Numbers:
    """Round down, except from just under a whole number."""
    nearest = np.rint(number)
    return nearest - ((number < nearest) & (nearest - number > TOLERANCE * abs(nearest)))


def snapped_age(law: str, age: Numbers, arguments: Sequence[Numbers]) -> Numbers:
    """The age at which a law is read: three steps of 0.1 are neither before an onset of 0.3 nor past it."""
    onset = arguments[-1]
    if law not in ("weibull", "bertholon") or (np.ndim(onset) == 0 and onset == 0):
        return age
    return np.where(close(age, onset), onset, age)


def _modulo(number: Numbers, period: Numbers) -> Numbers:
    whole = np.where(period == np.inf, 0.0, floor(number / period) * period)
    return np.where(close(number, whole), 0.0, number - whole)


def _rest(*probabilities: Numbers) -> Numbers:
    left = 1.0 - sum(probabilities)
    # What rounding leaves of 1 - 0.1 - 0.2 - 0.7 is no probability.
    return np.where((left > -TOLERANCE) & (left < 2e-16 * (len(probabilities) - 1)), 0.0, left)


def _every(time: Numbers, step: Numbers, period: Numbers, first: Numbers) -> Numbers:
    def dates_up_to(end: Numbers) -> Numbers:
        since_first = end * (1 + TOLERANCE) - first
        return np.where((since_first >= 0) & (end > step / 2), np.floor(since_first / period) + 1, 0.0)

    return 1.0 * (dates_up_to(time) > dates_up_to(time - step))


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


def _select(position: Numbers, *options: Numbers) -> Numbers:
    if len(options) > 4 and all(isinstance(option, float) for option in options):
        return np.take(options, np.asarray(position, dtype=np.intp))
    chosen = options[0]
    for index, option in enumerate(options[1:], 1):
        chosen = np.where(position == index, option, chosen)
    return chosen


def _folded(combine: Callable[[Numbers, Numbers], Numbers]) -> Callable[..., Numbers]:
    return lambda *operands: reduce(combine, operands)


_OPERATIONS: Mapping[str, Callable[..., Any]] = {
    "add": _folded(operator.add),
    "mul": _folded(operator.mul),
    "min": _folded(np.minimum),
    "max": _folded(np.maximum),
    "and": _folded(np.minimum),
    "or": _folded(np.maximum),
    "not": lambda condition: 1.0 - condition,
    "div": np.divide,
    "pow": np.power,
    "mod": _modulo,
    "eq": lambda left, right: 1.0 * close(left, right),
    "lt": lambda left, right: 1.0 * ((left < right) & np.logical_not(close(left, right))),
    "le": lambda left, right: 1.0 * ((left < right) | close(left, right)),
    "abs": np.abs,
    "floor": floor,
    "exp": np.exp,
    "expm1": np.expm1,
    "exprel": lambda x: np.where(x == 0, 1.0, np.divide(np.expm1(x), x)),
    "log": np.log,
    "sqrt": np.sqrt,
    "if": np.where,
    "select": _select,
    "rest": _rest,
    "list": lambda *members: members,
    "list_sum": sum,
    "member": _member,
    "every": _every,
    "at": _at,
    "since": _since,
    "position": increments.position,
    "stays": lambda before, after: np.exp(np.minimum(before - after, 0.0)),
    "leaves": lambda before, after: -np.expm1(np.minimum(before - after, 0.0)),
}


class Evaluator:
    """It remembers the value of every part. Use it with floating-point warnings off, as `evaluate` does."""

    def __init__(self, values: Values, columns: Mapping[Expr, Numbers]) -> None:
        self._values = values
        self._known = dict(columns)

    def value(self, expr: Expr) -> Any:
        known = self._known.get(expr)
        if known is None:
            known = self._known[expr] = self._computed(expr)
        return known

    def _computed(self, expr: Expr) -> Any:
        match expr.op:
            case "const":
                return float(expr.value)
            case "param":
                return self._values[expr.value]
            case "cumulative_hazard":
                return self._cumulative_hazard(expr.args[0], *map(self.value, expr.args[1:]))
            case "hazard_rate":
                return self._hazard_rate(expr.args[0], *map(self.value, expr.args[1:]))
            case "share":
                step, *distances = map(self.value, expr.args[1:])
                return increments.share(partial(self._averaged, expr.args[0], step), *distances)
        return _OPERATIONS[expr.op](*map(self.value, expr.args))

    def _averaged(self, growth: Expr, step: Numbers, low: Numbers, high: Numbers) -> increments.Split:
        """The two tails of the growth in one step, averaged from `low` to `high`."""

        def closed(name: str, *arguments: Numbers) -> increments.Split:
            return increments.averaged_gaps(lambda z: increments.GAPS[name](z, step, *arguments), low, high)

        match growth.op:
            case "per_step":
                return self._averaged(growth.args[0], step, low, high)
            case "if":
                branches = (self._averaged(branch, step, low, high) for branch in growth.args[1:])
                holds = self.value(growth.args[0])
                return increments.Split(*(np.where(holds, *tails) for tails in zip(*branches, strict=True)))
            case "mixture":
                laws = [self._averaged(law, step, low, high) for law in growth.args[1::2]]
                return increments.mixed([self.value(weight) for weight in growth.args[::2]], laws)
            case "table":
                chances = self.value(growth.args[0])
                return increments.mixed(chances, [closed("flow", k + 1.0) for k in range(len(chances))])
        if growth.op in increments.GAPS:
            return closed(growth.op, *map(self.value, growth.args))
        return increments.averaged_law(lambda z: self._cumulative_hazard(growth, z, step), low, high)

    def _cumulative_hazard(self, law: Expr, age: Numbers, width: Numbers) -> Numbers:
        match law.op:
            case "never":
                return 0.0 * age
            case "if":
                branches = (self._cumulative_hazard(branch, age, width) for branch in law.args[1:])
                return _select(1 - self.value(law.args[0]), *branches)
            case "fixed":
                return np.where(_OPERATIONS["lt"](age, self.value(law.args[0])), 0.0, np.inf)
            case "table":
                chances = self.value(law.args[0])
                return _table_hazard(chances, floor(age / width))
            case "mixture":
                return _mixed_hazard(self._mixture_parts(law, age, width))
        arguments = [self.value(arg) for arg in law.args]
        return LAWS[law.op].cumulative_hazard(snapped_age(law.op, age, arguments), *arguments)

    def _hazard_rate(self, law: Expr, age: Numbers, width: Numbers) -> Numbers:
        match law.op:
            case "never":
                return 0.0 * age
            case "if":
                branches = (self._hazard_rate(branch, age, width) for branch in law.args[1:])
                return _select(1 - self.value(law.args[0]), *branches)
            case "mixture":
                parts = self._mixture_parts(law, age, width)
                return _mixed_rate(parts, [self._hazard_rate(part, age, width) for part in law.args[1::2]])
        arguments = [self.value(arg) for arg in law.args]
        return LAWS[law.op].hazard_rate(snapped_age(law.op, age, arguments), *arguments)

    def _mixture_parts(self, law: Expr, age: Numbers, width: Numbers) -> list[tuple[Numbers, Numbers]]:
        return [
            (self.value(weight), self._cumulative_hazard(part, age, width))
            for weight, part in zip(law.args[::2], law.args[1::2], strict=True)
        ]


def _table_hazard(chances: tuple[Numbers, ...], steps: Numbers) -> Numbers:
    # Both tails are summed, so that neither is a small difference of large numbers.
    if all(np.ndim(chance) == 0 for chance in chances):
        index = np.clip(np.nan_to_num(steps), 0, len(chances)).astype(np.intp)
        over = np.cumsum([0.0, *chances])[index]
        left = np.cumsum([0.0, *chances[::-1]])[::-1][index]
    else:
        over = sum(chance * (steps >= length) for length, chance in enumerate(chances, 1))
        left = sum(chance * (steps < length) for length, chance in enumerate(chances, 1))
    return np.where(over < 0.5, -np.log1p(-over), -np.log(left))


def _mixed_rate(parts: list[tuple[Numbers, Numbers]], rates: list[Numbers]) -> Numbers:
    """The mean rate of those that survive. A part that has none left counts for nothing, whatever its rate."""
    logs = [np.log(weight) - hazard for weight, hazard in parts]
    largest = reduce(np.maximum, logs)
    shares = [np.exp(log - largest) for log in logs]
    terms = (np.where(share == 0, 0.0, share * rate) for share, rate in zip(shares, rates, strict=True))
    return sum(terms) / sum(shares)


def _mixed_hazard(parts: list[tuple[Numbers, Numbers]]) -> Numbers:
    over = sum(-weight * np.expm1(-hazard) for weight, hazard in parts)
    log_left = reduce(np.logaddexp, (np.log(weight) - hazard for weight, hazard in parts))
    return np.where(over < 0.5, -np.log1p(-over), -log_left)
