"""The value of an expression in floating point, on numbers and on arrays alike."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from virmalab.language import increments
from virmalab.language.expr import ZERO, Expr, const, parts
from virmalab.language.increments import Tails
from virmalab.language.laws import AGE, LAWS, family_of
from virmalab.language.operations import OPERATIONS, TOLERANCE, close, floor, select
from virmalab.language.special import Numbers

__all__ = ["TOLERANCE", "close", "floor"]  # Of `operations`, for those who compare what they evaluate.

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


_VALUES = {name: operation.value for name, operation in OPERATIONS.items()}
# A law compares only with 0, or to choose between formulas that agree, so it needs no tolerance.
_IN_LAWS = _VALUES | {"lt": np.less, "le": np.less_equal, "eq": np.equal}
_PAIRWISE: Mapping[str, Callable[..., Numbers]] = {
    "add": operator.add,
    "mul": operator.mul,
    "max": np.maximum,
}


def compile_formula(formula: Expr, inputs: Sequence[Expr]) -> Callable[..., Numbers]:
    """A law's formula as a function of the values of `inputs`: a flat list of calls, which is made once.

    Beside operations it may hold `partial(operation(...), k)`, the derivative of one by its argument k.
    """
    constants = [part for part in parts([formula]) if part.op == "const"]
    numbers = [float(constant.value) for constant in constants]
    slots = {part: slot for slot, part in enumerate([*inputs, *constants])}
    calls: list[tuple[Callable[..., Numbers], Callable[[list[Numbers]], Any], bool]] = []

    def slot_of(part: Expr) -> int:
        if part not in slots:
            function, args = _call_for(part)
            calls.append((function, operator.itemgetter(*map(slot_of, args)), len(args) > 1))
            slots[part] = len(slots)
        return slots[part]

    result = slot_of(formula)

    def run(*arguments: Numbers) -> Numbers:
        values = [*arguments, *numbers]
        for function, operands, several in calls:
            values.append(function(*operands(values)) if several else function(operands(values)))
        return values[result]

    return run


def _call_for(part: Expr) -> tuple[Any, Sequence[Expr]]:
    first, last = part.args[0], part.args[-1]
    if part.op == "partial":
        return OPERATIONS[first.op].partials[int(last.value)], first.args
    if len(part.args) == 2 and part.op == "add" and last.op == "mul" and last.args[:-1] == (const(-1),):
        return operator.sub, (first, last.args[1])
    if part.op == "pow" and first.op == "div":
        return operator.pow, part.args  # Quicker on one number, and safe, since a quotient is numpy's.
    return (len(part.args) == 2 and _PAIRWISE.get(part.op)) or _IN_LAWS[part.op], part.args


class ArrayLaw:
    """A parametric law on arrays. Its two functions take an age, then the law's arguments.

    If it is `unshifted`, an argument that has a default is not read, which spares the work of a shift by 0.
    """

    def __init__(self, name: str, unshifted: bool = False) -> None:
        family, generic = LAWS[name], LAWS[name].generic()
        held = {key: const(arg.default) for key, arg in family.arguments.items() if arg.default is not None}
        law = family(*(held.get(value.name, value) for value in generic.values)) if unshifted else generic
        rate, start, peak = law.at("hazard_rate", AGE), law.start(), law.peak()
        self.cumulative_hazard = compile_formula(law.at("cumulative_hazard", AGE), [AGE, *generic.values])
        self.hazard_rate = on_arrays = compile_formula(rate, [AGE, *generic.values])
        if AGE not in rate.refs:  # A constant rate must still have the shape of the ages.
            self.hazard_rate = lambda age, *arguments: on_arrays(age, *arguments) + 0 * age
        self.peak = None if peak is None else compile_formula(peak, generic.values)
        self.start = generic.values.index(start) if start in generic.values else None
        """The position of the argument at which wear starts."""

    def snapped(self, age: Numbers, arguments: Sequence[Numbers]) -> Numbers:
        """The age at which it is read: three steps of 0.1 are neither before an onset of 0.3 nor past it."""
        if self.start is None or (isinstance(start := arguments[self.start], float) and start == 0):
            return age
        return np.where(close(age, start), start, age)

    def averaged(
        self, hazard: Callable[[Numbers], Numbers], arguments: Sequence[Numbers], low: Numbers, high: Numbers
    ) -> Tails:
        """The tails of exp(-hazard), averaged from `low` to `high` by a quadrature that suits this law."""
        if self.peak is None:
            return increments.averaged_by_quadrature(hazard, low, high)
        return increments.averaged_around(self.peak(*arguments), hazard, low, high)


array_law = cache(ArrayLaw)


class Evaluator:
    """Evaluates expressions, each shared part once. Use it with floating-point warnings off, as `evaluate` does."""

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
            case "cumulative_hazard" | "hazard_rate":
                return self._of_law(expr.op, expr.args[0], *map(self.value, expr.args[1:]))
            case "share":
                step, *distances = map(self.value, expr.args[1:])
                return increments.share(partial(self._averaged, expr.args[0], step), *distances)
        return _VALUES[expr.op](*map(self.value, expr.args))

    def _averaged(self, growth: Expr, step: Numbers, low: Numbers, high: Numbers) -> Tails:
        """The two tails of the growth in one step, averaged from `low` to `high`."""

        def closed(means: increments.PartialMeans, *arguments: Numbers) -> Tails:
            first, last = (means.at(z, step, *arguments) for z in (low, high))
            return increments.averaged_between(first, last, high - low)

        match growth.op:
            case "per_step":
                return self._averaged(growth.args[0], step, low, high)
            case "if":
                branches = (self._averaged(branch, step, low, high) for branch in growth.args[1:])
                holds = self.value(growth.args[0])
                return Tails(*(np.where(holds, *tails) for tails in zip(*branches, strict=True)))
            case "mixture":
                laws = [self._averaged(law, step, low, high) for law in growth.args[1::2]]
                return increments.mixed([self.value(weight) for weight in growth.args[::2]], laws)
            case "table":
                chances = self.value(growth.args[0])
                lengths = range(1, len(chances) + 1)
                return increments.mixed(chances, [closed(increments.FLOW, float(k)) for k in lengths])
            case "fixed":
                return closed(increments.FIXED, self.value(growth.args[0]))
            case "never":
                return increments.averaged_by_quadrature(lambda z: 0.0 * z, low, high)
        arguments = [self.value(arg) for arg in growth.args]
        if means := family_of(growth.op).partial_means:
            return closed(means, *arguments)
        hazard = partial(self._of_law, "cumulative_hazard", growth, width=step)
        return array_law(growth.op).averaged(hazard, arguments, low, high)

    def _of_law(self, function: str, law: Expr, age: Numbers, width: Numbers) -> Numbers:
        """Its `cumulative_hazard` or its `hazard_rate`. The compiler refuses the rate of `fixed` and of `table`."""
        of_rate = function == "hazard_rate"
        match law.op:
            case "never":
                return 0.0 * age
            case "if":
                branches = (self._of_law(function, branch, age, width) for branch in law.args[1:])
                return select(1 - self.value(law.args[0]), *branches)
            case "fixed" if not of_rate:
                return np.where(_VALUES["lt"](age, self.value(law.args[0])), 0.0, np.inf)
            case "table" if not of_rate:
                return _table_hazard(self.value(law.args[0]), floor(age / width))
            case "mixture":
                weights, laws = map(self.value, law.args[::2]), law.args[1::2]
                hazards = (self._of_law("cumulative_hazard", part, age, width) for part in laws)
                weighted = list(zip(weights, hazards, strict=True))
                if not of_rate:
                    return _mixed_hazard(weighted)
                return _mixed_rate(weighted, [self._of_law(function, part, age, width) for part in laws])
        on_arrays, arguments = array_law(law.op), [self.value(arg) for arg in law.args]
        if on_arrays.start is not None:
            on_arrays = array_law(law.op, law.args[on_arrays.start] is ZERO)
            age = on_arrays.snapped(age, arguments)
        return (on_arrays.hazard_rate if of_rate else on_arrays.cumulative_hazard)(age, *arguments)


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


def _mixed_rate(weighted: list[tuple[Numbers, Numbers]], rates: list[Numbers]) -> Numbers:
    """The mean rate of those that survive. A part that has none left counts for nothing, whatever its rate."""
    logs = [np.log(weight) - hazard for weight, hazard in weighted]
    largest = reduce(np.maximum, logs)
    shares = [np.exp(log - largest) for log in logs]
    terms = (np.where(share == 0, 0.0, share * rate) for share, rate in zip(shares, rates, strict=True))
    return sum(terms) / sum(shares)


def _mixed_hazard(weighted: list[tuple[Numbers, Numbers]]) -> Numbers:
    failed = sum(-weight * np.expm1(-hazard) for weight, hazard in weighted)
    log_survival = reduce(np.logaddexp, (np.log(weight) - hazard for weight, hazard in weighted))
    return np.where(failed < 0.5, -np.log1p(-failed), -log_survival)
