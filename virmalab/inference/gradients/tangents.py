"""Forward-mode derivatives of expressions by the parameters that they read, over whole columns at once.

The derivative of each operation is in `language/operations.py`, and that of a law follows from its formulas by
the chain rule. A derivative that does not exist, as at the corner of a `min`, is NaN. Use these with
floating-point warnings off.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from virmalab.language.expr import ONE, ZERO, Expr, const, op, param
from virmalab.language.increments import Tails, difference_quotient
from virmalab.language.laws import AGE, LAWS, Law, family_of, in_simpler_laws
from virmalab.language.numeric import Evaluator, Values, array_law, close, compile_formula, floor
from virmalab.language.operations import OPERATIONS
from virmalab.language.special import Numbers
from virmalab.network.case import Case

Tangent = Mapping[Hashable, Numbers]
"""By the name of a parameter, or by (name, position) for a member of a list. What is left out is 0."""
Seeds = Mapping[Expr, Any]
"""The tangent of each parameter that moves; for a list, a tuple of them."""
_ZERO_TANGENT: Tangent = {}
_NO_SURVIVOR = 1e100
"""A cumulative hazard that nothing outlives."""
_COMPLEX_STEP = 1e-30


def seeds_of(case: Case, names: Collection[str]) -> Seeds:
    """Moving a parameter moves those that are defined from it, as setting it would."""
    seeds: dict[Expr, Any] = {}
    for name, definition in case.definitions.items():
        moved = moves(definition.params, seeds)
        if not (moved or name in names):
            continue
        value = case.values[name]
        inherited: Any = Tangents(case.values, {}, seeds).of(definition) if moved else _ZERO_TANGENT
        if name not in names:
            seeds[param(name)] = inherited
        elif isinstance(value, tuple):
            members = inherited or [_ZERO_TANGENT] * len(value)
            seeds[param(name)] = tuple(
                {**tangent, (name, index): 1.0} for index, tangent in enumerate(members)
            )
        else:
            seeds[param(name)] = {**inherited, name: 1.0}
    return seeds


def moves(names: Iterable[str], seeds: Seeds) -> bool:
    return any(param(name) in seeds for name in names)


def combined(terms: Iterable[tuple[Numbers, Tangent]]) -> Tangent:
    """A weighted sum. What does not move adds nothing, even with an infinite weight."""
    total: dict[Hashable, Numbers] = {}
    for weight, tangent in terms:
        if not tangent:
            continue
        is_finite = np.isfinite(weight).all()
        for key, slope in tangent.items():
            share = weight * slope if is_finite else np.where(slope == 0, 0.0, weight * slope)
            total[key] = total[key] + share if key in total else share
    return total


class Tangents:
    """The value and the tangent of expressions. `columns` gives the values of refs, as for `evaluate`."""

    def __init__(self, values: Values, columns: Mapping[Expr, Numbers], seeds: Seeds) -> None:
        self.value = Evaluator(values, columns).value
        self._columns, self._seeds = columns, seeds
        self._known: dict[Expr, Any] = {}

    def of(self, expr: Expr) -> Any:
        """The tangent of a number, or a tuple of tangents (or an empty one) for a list."""
        known = self._known.get(expr)
        if known is None:
            known = self._known[expr] = self._computed(expr)
        return known

    def _computed(self, expr: Expr) -> Any:
        if expr in self._seeds or expr in self._columns or expr.op == "param":
            return self._seeds.get(expr, _ZERO_TANGENT)
        if expr.whole or not expr.args:
            return _ZERO_TANGENT
        if expr.op in ("cumulative_hazard", "hazard_rate", "share"):
            if not moves(expr.params, self._seeds):
                return _ZERO_TANGENT
            return self._of_share(expr) if expr.op == "share" else self._of_law(expr)
        if expr.op in ("if", "select"):
            return self._of_choice(expr)
        tangents = [self.of(arg) for arg in expr.args]
        return self._of_operation(expr, tangents) if any(tangents) else _ZERO_TANGENT

    def _of_operation(self, expr: Expr, tangents: list[Any]) -> Any:
        match expr.op:
            case "list":
                return tuple(tangents)
            case "add" | "rest" | "list_sum":
                sign = -1.0 if expr.op == "rest" else 1.0
                return combined(
                    (sign, tangent) for tangent in (tangents[0] if expr.op == "list_sum" else tangents)
                )
        values = [self.value(arg) for arg in expr.args]
        match expr.op:
            case "mul":
                product, tangent = values[0], tangents[0]
                for value, other in zip(values[1:], tangents[1:], strict=True):
                    product, tangent = product * value, combined([(value, tangent), (product, other)])
                return tangent
            case "abs":
                return _of_extreme(
                    abs(values[0]), [values[0], -values[0]], [*tangents, combined([(-1.0, tangents[0])])]
                )
            case "min" | "max":
                return _of_extreme(self.value(expr), values, tangents)
        partials = OPERATIONS[expr.op].partials
        if partials == "none":
            return combined((np.nan, tangent) for tangent in tangents)
        assert not isinstance(partials, str), f"`{expr.op}` has no rule for its derivative"
        pairs = zip(partials, tangents, strict=True)
        return combined((partial(*values), tangent) for partial, tangent in pairs if tangent)

    def _of_choice(self, expr: Expr) -> Any:
        tangents = [self.of(branch) for branch in expr.args[1:]]
        if not any(tangents):
            return _ZERO_TANGENT
        chosen = self.value(expr.args[0])
        chosen = chosen if expr.op == "select" else 1 - (chosen != 0)
        if np.ndim(chosen) == 0:
            return tangents[int(chosen)]
        total: dict[Hashable, Numbers] = {}
        for index, tangent in enumerate(tangents):
            for key, slope in tangent.items():
                total[key] = np.where(chosen == index, slope, total.get(key, 0.0))
        return total

    def _of_law(self, expr: Expr) -> Tangent:
        law, age, width = expr.args
        if (simpler := in_simpler_laws(expr)) is not None:
            return dict(self.of(simpler))
        if law.op in LAWS:
            arguments = [self.value(arg) for arg in law.args]
            return combined(
                (_law_partial(expr.op, law.op, position, self.value(age), arguments), tangent)
                for position, arg in enumerate([age, *law.args])
                if (tangent := self.of(arg))
            )
        hazard, terms = self.value(expr), []
        if law.op == "mixture":
            for weight, part in zip(law.args[::2], law.args[1::2], strict=True):
                of_part = op(expr.op, part, age, width)
                ratio = np.where(np.isinf(self.value(of_part)), 0.0, np.exp(hazard - self.value(of_part)))
                terms += [
                    (-ratio, self.of(weight)),
                    (np.where(ratio == 0, 0.0, ratio * self.value(weight)), self.of(of_part)),
                ]
        elif law.op == "table":
            steps, ratio = floor(self.value(age) / self.value(width)), -np.exp(hazard)
            members = enumerate(self.of(law.args[0]), 1)
            terms = [
                (np.where(steps < length, ratio, 0.0), tangent) for length, tangent in members if tangent
            ]
        else:
            # A fixed stay has no derivative: `obstacles.py` names the parameters that it reads.
            assert law.op == "fixed", f"`{law.op}` is not a law"
        return combined(terms)

    def _of_share(self, expr: Expr) -> Tangent:
        growth, step, *distances = expr.args

        def share(part: Expr) -> Expr:
            return op("share", part, step, *distances)

        match growth.op:
            case "per_step":
                return dict(self.of(share(growth.args[0])))
            case "if":
                return dict(self.of(op("if", growth.args[0], *map(share, growth.args[1:]))))
            case "mixture":
                parts = zip(growth.args[::2], growth.args[1::2], strict=True)
                return dict(self.of(op("add", *(op("mul", weight, share(law)) for weight, law in parts))))
            case "table":
                chances = enumerate(self.of(growth.args[0]), 1)
                return combined(
                    (self.value(share(op("flow", const(k)))), tangent) for k, tangent in chances if tangent
                )
        arguments, places = ([self.value(arg) for arg in args] for args in (growth.args, distances))
        return combined(
            (_share_partial(growth.op, position, arguments, self.value(step), places), tangent)
            for position, argument in enumerate(growth.args)
            if (tangent := self.of(argument))
        )


def _of_extreme(extreme: Numbers, values: list[Numbers], tangents: list[Tangent]) -> Tangent:
    """Where several operands tie, the derivative exists only if theirs agree."""
    total = {}
    for key in {key for tangent in tangents for key in tangent}:
        low, high = np.array(np.inf), np.array(-np.inf)
        for value, tangent in zip(values, tangents, strict=True):
            ties, slope = close(value, extreme), tangent.get(key, 0.0)
            low = np.where(ties, np.minimum(low, slope), low)
            high = np.where(ties, np.maximum(high, slope), high)
        total[key] = np.where(close(low, high), low, np.nan)
    return total


def _derivative(formula: Expr, source: Expr) -> Expr:
    """Of a law's formula by one of its refs, for `compile_formula`."""
    if source not in formula.refs or formula is source:
        return ONE if formula is source else ZERO
    args = formula.args
    if formula.op == "if":
        return op("if", args[0], *(_derivative(branch, source) for branch in args[1:]))
    if formula.op in ("add", "mul"):
        factors = [
            op("mul", *args[:k], *args[k + 1 :]) if formula.op == "mul" else ONE for k in range(len(args))
        ]
    else:
        assert not isinstance(OPERATIONS[formula.op].partials, str), f"`{formula.op}` is not smooth"
        factors = [op("partial", formula, const(k)) for k in range(len(args))]
    return op("add", *(factor * _derivative(arg, source) for factor, arg in zip(factors, args, strict=True)))


class _RiskSlope:
    """The derivative of one of a law's competing risks, by the age or by one of that risk's arguments."""

    def __init__(self, risk: Law, inputs: list[Expr], source: Expr, of_rate: bool) -> None:
        hazard, rate, start = risk.accurate_hazard(AGE), risk.hazard_rate(AGE), risk.start()
        self._start = None if start is None else inputs.index(start) - 1
        self._by_age, self._by_start, self._of_rate = source is AGE, source is start, of_rate
        if self._by_age or self._by_start:
            slope = _derivative(rate, AGE) if of_rate else rate
        else:
            slope = _derivative(rate if of_rate else hazard, source)
        self._hazard, self._rate, self._slope = (
            compile_formula(part, inputs) for part in (hazard, rate, slope)
        )

    def __call__(self, age: Numbers, arguments: Sequence[Numbers]) -> Numbers:
        worn = age if self._start is None else age - arguments[self._start]
        slope = self._slope(worn, *arguments)
        if self._by_age or self._by_start:
            # No age is below 0, so a law that starts there has no corner for the age to cross.
            at_start = (worn == 0) & ((age > 0) | self._by_start)
            corner = at_start & ((slope != 0) | (self._rate(worn, *arguments) != 0))
            slope = np.where(corner, np.nan, slope if self._by_age else -slope)
        elif not (np.abs(slope) < _NO_SURVIVOR).all():
            # The formulas give 0 * log(0) and the like where the function stays at 0, and overflow where none survives.
            at_rest = self._rate(worn, *arguments) == 0 if self._of_rate else worn <= 0
            slope = np.where(np.isfinite(slope), slope, np.where(at_rest, 0.0, np.nan))
            if not self._of_rate:
                slope = np.where(self._hazard(worn, *arguments) > _NO_SURVIVOR, 0.0, slope)
        return np.where(worn < 0, 0.0, slope)


@cache
def _risk_slopes(function: str, name: str, position: int) -> list[_RiskSlope]:
    law = LAWS[name].generic()
    inputs = [AGE, *law.values]
    moved = [risk for risk in law.risks() if inputs[position] in (AGE, *risk.values)]
    return [_RiskSlope(risk, inputs, inputs[position], function == "hazard_rate") for risk in moved]


def _law_partial(
    function: str, name: str, position: int, age: Numbers, arguments: Sequence[Numbers]
) -> Numbers:
    """The derivative of a `cumulative_hazard` or a `hazard_rate` by the age (position 0) or by an argument."""
    age = array_law(name).snapped(age, arguments)
    return reduce(np.add, (slope(age, arguments) for slope in _risk_slopes(function, name, position)))


def _share_partial(
    growth: str, position: int, arguments: Sequence[Numbers], step: Numbers, distances: Sequence[Numbers]
) -> Numbers:
    """The derivative of a share (see `language/increments.py`) by one argument of a process or a law.

    A share is a second difference of partial means, so this is the same difference of their derivatives.
    """
    below, point, above = distances
    means = None if growth == "fixed" else family_of(growth).partial_means
    if means and means.slope:
        first, middle, last = (means.slope(position, z, step, *arguments) for z in distances)
        left = difference_quotient(first, middle, point - below)
        right = difference_quotient(middle, last, above - point)
        at_point = means.at(point, step, *arguments)
    elif growth in LAWS:
        left = _averaged_slopes(growth, position, arguments, below, point)
        right = _averaged_slopes(growth, position, arguments, point, above)
        at_point = Tails(0.0, 0.0)
    else:
        return np.nan  # The share of a growth that is certain has a corner at each point of the grid.
    # The smaller tail keeps its digits. The first and the last point have only one.
    by_beyond = np.isinf(above) | (np.isfinite(below) & (at_point.beyond < at_point.short))
    return np.where(
        by_beyond,
        left.beyond - np.where(np.isinf(above), 0.0, right.beyond),
        right.short - np.where(np.isinf(below), 0.0, left.short),
    )


def _averaged_slopes(
    name: str, position: int, arguments: Sequence[Numbers], low: Numbers, high: Numbers
) -> Tails:
    """For a law that is averaged by quadrature. The derivative goes through it as a tiny imaginary part."""
    law = array_law(name)

    def hazard(z: Numbers) -> Numbers:
        slope = _law_partial("cumulative_hazard", name, position + 1, z, arguments)
        return law.cumulative_hazard(z, *arguments) + 1j * _COMPLEX_STEP * slope

    slope = np.imag(law.averaged(hazard, arguments, low, high).beyond) / _COMPLEX_STEP
    return Tails(-slope, slope)
