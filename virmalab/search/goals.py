"""What a search aims for: its objectives, and where a figure stands against a limit such as `x <= 5 / year`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Keys
from virmalab.errors import ModelError
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import Settings, prepare
from virmalab.language.expr import HORIZON, Expr, const, op, parts
from virmalab.language.syntax import Name, Operation, parse, walk
from virmalab.model import Compiled
from virmalab.network.measures import BEYOND_THE_HORIZON, Limit, Measure, reductions
from virmalab.search.pareto import Scores

Given = Sequence[str] | None
"""Objectives or limits in place of those of the model file, or None for those."""
Goal = TypeVar("Goal", Measure, Limit)

ERRORS_OF_DOUBT = 2
"""A sampled difference counts only if it is over this many standard errors."""
ROUNDING = 1e-12
_EQUAL_WITHIN = 1e-9
_ADDITIVE = ("total", "mean", "rate", "final", "discounted", "long_run")
_WHATEVER_THE_HORIZON = ("rate", "mean", "peak", *BEYOND_THE_HORIZON)


def nearly_equal(value: float, reference: float, tolerance: float) -> bool:
    """Within a relative `tolerance`. Up to 1 that is of the complement: 1 - 1e-9 is not 1 - 2e-9, nor 1."""
    is_near_one = 0.5 < reference < 1 or 0.5 < value < 1 <= reference
    size = abs(1 - reference) if is_near_one else min(abs(value), abs(reference))
    allowed = tolerance * size if size < math.inf else 0
    return math.isclose(value, reference, rel_tol=ROUNDING, abs_tol=allowed)


def margin(limit: Limit, value: float, bound: float) -> float:
    """The room left under a limit, in its own unit. It is negative when the limit is broken."""
    if nearly_equal(value, bound, _EQUAL_WITHIN):
        return 0.0
    return bound - value if limit.is_upper else value - bound


def excess(limit: Limit, value: float, bound: float) -> float:
    """By what share of its bound a limit is broken, or 0."""
    room = margin(limit, value, bound)
    if room == 0:
        syntax = parse(limit.text)
        return _EQUAL_WITHIN if isinstance(syntax, Operation) and syntax.operator in ("<", ">") else 0.0
    return min(-room / (abs(bound) if 0 < abs(bound) < math.inf else 1.0), 1e100) if room < 0 else 0.0


def is_doubtful(measure: Estimate, bound: Estimate) -> bool:
    """Whether the sampling error could turn the verdict."""
    if measure.sampled is not None and measure.sampled.bounds is not None and bound.stderr is None:
        low, high = measure.sampled.bounds  # Every history gave the same value.
        return not (bound.value < low or bound.value > high)
    error = (measure.stderr or 0.0) * _widening(measure.value, bound.value) + (bound.stderr or 0.0)
    # The error is NaN where nothing was seen of an amount that has no bound.
    return math.isnan(error) or abs(measure.value - bound.value) < ERRORS_OF_DOUBT * error


def _widening(value: float, bound: float) -> float:
    """A count that is low by luck has a low error too. At the bound it would be greater by this factor."""
    if max(bound, 0.5) < value < 1:
        value, bound = 1 - value, 1 - bound
    return math.sqrt(bound / value) if 0 < value < bound < math.inf else 1.0


def sides_of(limits: Iterable[Limit]) -> list[Measure]:
    return [side for limit in limits for side in (limit.measure, limit.bound)]


def scaled_limit(limit: Limit, factor: float) -> Limit:
    """The limit on `factor` times its measure. Its texts are valid, as other initial states read them again."""
    measure, sign = limit.measure, "<=" if limit.is_upper else ">="
    text, expr = f"{factor:.9g} * ({measure.text})", op("mul", const(float(f"{factor:.9g}")), measure.expr)
    scaled = replace(measure, text=text, expr=expr)
    return replace(limit, text=f"{text} {sign} ({limit.bound.text})", measure=scaled)


class JudgedLimit(NamedTuple):
    limit: Limit
    measure: Estimate
    bound: Estimate

    @property
    def margin(self) -> float:
        return margin(self.limit, self.measure.value, self.bound.value)

    @property
    def is_broken(self) -> bool:
        return bool(excess(self.limit, self.measure.value, self.bound.value))

    @property
    def is_doubtful(self) -> bool:
        return is_doubtful(self.measure, self.bound)


def judge_limits(model: Compiled, limits: list[Limit], method: Method, at: Settings) -> list[JudgedLimit]:
    estimates = prepare(model, sides_of(limits), method).run(at)
    return list(map(JudgedLimit, limits, estimates[::2], estimates[1::2]))


class PolicyEstimates(NamedTuple):
    """For one policy, each of the goals' measures and its standard error, 0 when exact. Both are (measures,)."""

    values: Floats
    errors: Floats
    columns: Mapping[str, int]
    costs: tuple[float, ...]
    """The objectives, all to be minimised, and rounded so that noise in the last digits beats nothing."""
    violation: float
    """The sum of the limits' excesses, so 0 for a feasible policy. A limit that was not measured does not count."""

    def of(self, measure: Measure) -> Estimate:
        column = self.columns[measure.text]
        return Estimate(float(self.values[column]), float(self.errors[column]))

    def judge(self, limit: Limit) -> JudgedLimit:
        return JudgedLimit(limit, self.of(limit.measure), self.of(limit.bound))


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
