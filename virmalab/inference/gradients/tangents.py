"""The derivatives of expressions by the parameters that they read, over whole columns at once.

A derivative that does not exist, as at the corner of a `min`, is NaN. Use these with floating-point warnings off.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from virmalab.inference.gradients.compound_laws import in_simpler_laws
from virmalab.inference.gradients.partials import law_partial, operation_partial
from virmalab.inference.gradients.shares import share_partial
from virmalab.language.expr import Expr, const, op, param
from virmalab.language.laws import LAWS, Numbers
from virmalab.language.numeric import Evaluator, Values, close, floor
from virmalab.network.case import Case

Tangent = Mapping[Hashable, Numbers]
"""By the name of a parameter, or by (name, position) for a member of a list. What is left out is 0."""
Seeds = Mapping[Expr, Any]
"""The tangent of each parameter that moves; for a list, a tuple of them."""
_STILL: Tangent = {}


def seeds_of(case: Case, names: Collection[str]) -> Seeds:
    """Moving a parameter moves those that are defined from it, as setting it would."""
    seeds: dict[Expr, Any] = {}
    for name, definition in case.definitions.items():
        moved = moves(definition.params, seeds)
        if not (moved or name in names):
            continue
        value = case.values[name]
        inherited: Any = Tangents(case.values, {}, seeds).of(definition) if moved else _STILL
        if name not in names:
            seeds[param(name)] = inherited
        elif isinstance(value, tuple):
            members = inherited or [_STILL] * len(value)
            seeds[param(name)] = tuple({**own, (name, index): 1.0} for index, own in enumerate(members))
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
            return self._seeds.get(expr, _STILL)
        if expr.whole or not expr.args:
            return _STILL
        if expr.op in ("cumulative_hazard", "hazard_rate", "share"):
            if not moves(expr.params, self._seeds):
                return _STILL
            return self._of_share(expr) if expr.op == "share" else self._of_law(expr)
        if expr.op in ("if", "select"):
            return self._of_choice(expr)
        tangents = [self.of(arg) for arg in expr.args]
        return self._of_operation(expr, tangents) if any(tangents) else _STILL

    def _of_operation(self, expr: Expr, tangents: list[Any]) -> Any:
        match expr.op:
            case "list":
                return tuple(tangents)
            case "add" | "rest" | "list_sum":
                sign = -1.0 if expr.op == "rest" else 1.0
                return combined((sign, own) for own in (tangents[0] if expr.op == "list_sum" else tangents))
        values = [self.value(arg) for arg in expr.args]
        match expr.op:
            case "mul":
                product, tangent = values[0], tangents[0]
                for value, own in zip(values[1:], tangents[1:], strict=True):
                    product, tangent = product * value, combined([(value, tangent), (product, own)])
                return tangent
            case "abs":
                return _of_extreme(
                    abs(values[0]), [values[0], -values[0]], [*tangents, combined([(-1.0, tangents[0])])]
                )
            case "min" | "max":
                return _of_extreme(self.value(expr), values, tangents)
        return combined(
            (operation_partial(expr.op, position)(*values), own)
            for position, own in enumerate(tangents)
            if own
        )

    def _of_choice(self, expr: Expr) -> Any:
        tangents = [self.of(branch) for branch in expr.args[1:]]
        if not any(tangents):
            return _STILL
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
            arguments = [age, *law.args]
            values = [self.value(argument) for argument in arguments]
            return combined(
                (law_partial(expr.op, law.op, position, *values), own)
                for position, argument in enumerate(arguments)
                if (own := self.of(argument))
            )
        hazard, terms = self.value(expr), []
        if law.op == "mixture":
            for weight, part in zip(law.args[::2], law.args[1::2], strict=True):
                own = op(expr.op, part, age, width)
                ratio = np.where(np.isinf(self.value(own)), 0.0, np.exp(hazard - self.value(own)))
                terms += [
                    (-ratio, self.of(weight)),
                    (np.where(ratio == 0, 0.0, ratio * self.value(weight)), self.of(own)),
                ]
        elif law.op == "table":
            steps, ratio = floor(self.value(age) / self.value(width)), -np.exp(hazard)
            members = enumerate(self.of(law.args[0]), 1)
            terms = [(np.where(steps < length, ratio, 0.0), own) for length, own in members if own]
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
                return combined((self.value(share(op("flow", const(k)))), own) for k, own in chances if own)
        arguments, places = ([self.value(own) for own in some] for some in (growth.args, distances))
        return combined(
            (share_partial(growth.op, position, arguments, self.value(step), places), own)
            for position, argument in enumerate(growth.args)
            if (own := self.of(argument))
        )


def _of_extreme(extreme: Numbers, values: list[Numbers], tangents: list[Tangent]) -> Tangent:
    """Where several operands tie, the derivative exists only if theirs agree."""
    total = {}
    for key in {key for tangent in tangents for key in tangent}:
        low, high = np.array(np.inf), np.array(-np.inf)
        for value, tangent in zip(values, tangents, strict=True):
            ties, slope = close(value, extreme), tangent.get(key, 0.0)
            low, high = (
                np.where(ties, np.minimum(low, slope), low),
                np.where(ties, np.maximum(high, slope), high),
            )
        total[key] = np.where(close(low, high), low, np.nan)
    return total
