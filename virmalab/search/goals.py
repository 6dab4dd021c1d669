"""What a search aims for: its objectives and its limits, and the figures of one policy for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Keys
from virmalab.errors import ModelError
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.engines import Estimate
from virmalab.language.expr import HORIZON, Expr, op, parts
from virmalab.language.syntax import Name, parse, walk
from virmalab.model import Compiled
from virmalab.network.measures import BEYOND_THE_HORIZON, Limit, Measure, reductions
from virmalab.search.limits import JudgedLimit, excess, judged, sides_of
from virmalab.search.pareto import Scores

Given = Sequence[str] | None
"""Objectives or limits in place of those of the model file, or None for those."""
Goal = TypeVar("Goal", Measure, Limit)

_ADDITIVE = ("total", "mean", "rate", "final", "discounted", "long_run")
_WHATEVER_THE_HORIZON = ("rate", "mean", "peak", *BEYOND_THE_HORIZON)


class PolicyEstimates(NamedTuple):
    """For one policy, each of the goals' measures and its standard error, 0 when exact. Both are (measures,)."""

    values: Floats
    errors: Floats
    columns: Mapping[str, int]
    costs: tuple[float, ...]
    """The objectives, all to be minimised, and rounded so that noise in the last digits beats nothing."""
    violation: float
    """The sum of the limits' excesses, so 0 for a feasible policy. A limit that was not measured does not count."""
    estimates: Mapping[str, Estimate] = {}
    accuracies: Mapping[str, Accuracy] = {}
    """By text, for a policy that was checked: the objectives and the sides of the limits, with all their errors."""

    def of(self, measure: Measure) -> Estimate:
        if measure.text in self.estimates:
            return self.estimates[measure.text]
        column = self.columns[measure.text]
        return Estimate(float(self.values[column]), float(self.errors[column]))

    def judge(self, limit: Limit) -> JudgedLimit:
        return judged(limit, {side.text: self.of(side) for side in sides_of([limit])}, self.accuracies)


@dataclass(frozen=True)
class Goals:
    objectives: tuple[Measure, ...]
    signs: tuple[float, ...]
    """1 for an objective to minimise, and -1 for one to maximise."""
    limits: tuple[Limit, ...]
    terms: Mapping[str, Mapping[str, Measure]]
    """For each objective that is a sum, what each term adds to it."""

    @cached_property
    def stated(self) -> tuple[Measure, ...]:
        """The objectives and the sides of the limits, each once."""
        by_text = {measure.text: measure for measure in (*self.objectives, *sides_of(self.limits))}
        return tuple(by_text.values())

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """All that is measured of each policy, in one pass."""
        return (*self.stated, *(term for terms in self.terms.values() for term in terms.values()))

    @cached_property
    def columns(self) -> Mapping[str, int]:
        return {measure.text: column for column, measure in enumerate(self.measures)}

    @cached_property
    def portable_limits(self) -> tuple[Limit, ...]:
        """Those that mean the same over another horizon, unlike a limit on a total or on a reliability."""
        return tuple(
            limit
            for limit in self.limits
            if HORIZON not in parts([limit.measure.expr, limit.bound.expr])
            and all(reduction.op in _WHATEVER_THE_HORIZON for reduction in reductions(sides_of([limit])))
        )

    def measures_on(self, variant: Compiled) -> dict[str, Measure]:
        """By text, the same measures on a model with other initial states.

        A context that never moves is folded into expressions as a constant, so they must be read again.
        """
        stated = {measure.text: variant.measure(measure.text) for measure in self.stated}
        terms = (term for text in self.terms for term in _terms(variant, stated[text]).values())
        return stated | {term.text: term for term in terms if term.text in self.columns}

    def assess(self, values: Floats, errors: Floats) -> PolicyEstimates:
        """From one policy's value of each of `measures`."""
        named = dict(zip(self.columns, values.tolist(), strict=True))
        signed = (sign * named[goal.text] for sign, goal in zip(self.signs, self.objectives, strict=True))
        excesses = (excess(goal, named[goal.measure.text], named[goal.bound.text]) for goal in self.limits)
        costs = tuple(float(f"{cost:.12g}") for cost in signed)
        return PolicyEstimates(values, errors, self.columns, costs, sum(excesses))

    def scores(self, rows: Sequence[PolicyEstimates]) -> Scores:
        costs = np.array([row.costs for row in rows]).reshape(len(rows), len(self.signs))
        return Scores(costs, np.array([row.violation for row in rows], dtype=float))

    def sizes(self, costs: Floats) -> Floats:
        """What a gain in each cost is a share of. For a reliability or an availability, that is what it lacks."""
        is_near_one = (np.array(self.signs) < 0) & (costs >= -1) & (costs < -0.5)
        return np.where(is_near_one, 1 + costs, np.abs(costs))


def read_goals(model: Compiled, minimize: Given, maximize: Given, subject_to: Given) -> Goals:
    """The goals of the file, unless objectives or limits are given in their place."""

    def read(reader: Callable[[str, Keys | None], Goal], key: str, given: Given) -> tuple[Goal, ...]:
        if given is not None:
            return tuple(reader(text, None) for text in given)
        written = enumerate(getattr(model.description.search, key))
        return tuple(reader(text, ("search", key, str(index))) for index, text in written)

    if minimize is not None or maximize is not None:
        minimize, maximize = minimize or (), maximize or ()
    lower, higher = read(model.measure, "minimize", minimize), read(model.measure, "maximize", maximize)
    objectives = (*lower, *higher)
    if not objectives:
        advice = "add `minimize: [total(cost)]` under `search`, or give --minimize"
        raise ModelError(f"the search has no objective; {advice}", model.document.locate("search"))
    for position, objective in enumerate(objectives):
        if parse(objective.text) in (parse(earlier.text) for earlier in objectives[:position]):
            raise ModelError(f"`{objective.text}` is an objective twice; keep one")
    terms = {objective.text: split for objective in objectives if (split := _terms(model, objective))}
    limits = read(model.limit, "subject_to", subject_to)
    return Goals(objectives, (1.0,) * len(lower) + (-1.0,) * len(higher), limits, terms)


def _terms(model: Compiled, goal: Measure) -> dict[str, Measure]:
    named = {part.text for part in walk(parse(goal.text)) if isinstance(part, Name)}
    indicators = (indicator for name, indicator in model.network.indicators.items() if name in named)
    sums = {indicator.value: indicator.terms for indicator in indicators if len(indicator.terms) > 1}
    split = _split(goal.expr, sums)
    return {name: replace(goal, text=f"{goal.text}: {name}", expr=expr) for name, expr in split.items()}


def _split(expr: Expr, sums: Mapping[Expr, Mapping[str, Expr]]) -> Mapping[str, Expr]:
    """The parts that add up to `expr`, if it is proportional to an indicator with terms."""
    if expr in sums:
        return sums[expr]
    proportional = len(expr.args) if expr.op == "mul" else int(expr.op in (*_ADDITIVE, "div"))
    for place in range(proportional):
        if split := _split(expr.args[place], sums):
            before, after = expr.args[:place], expr.args[place + 1 :]
            return {name: op(expr.op, *before, part, *after) for name, part in split.items()}
    return {}
