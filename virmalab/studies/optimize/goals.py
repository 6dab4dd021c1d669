"""What a search aims for: its objectives, their terms, and its limits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Keys
from virmalab.errors import ModelError
from virmalab.language.expr import HORIZON, Expr, op, parts
from virmalab.language.syntax import Syntax, parse
from virmalab.model import Compiled
from virmalab.network.measures import LONG_RUN, RESIDUAL_LIFE, Limit, Measure, reductions
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.limits import excess
from virmalab.studies.common.parameters import indicators_in

Texts = str | Sequence[str] | None
Goal = TypeVar("Goal", Measure, Limit)

_ADDITIVE = ("total", "mean", "rate", "final", "discounted", "long_run")
_WHATEVER_THE_HORIZON = ("rate", "mean", "peak", LONG_RUN, RESIDUAL_LIFE)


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
        sides = (side for limit in self.limits for side in (limit.measure, limit.bound))
        return tuple({measure.text: measure for measure in (*self.objectives, *sides)}.values())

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

        def is_portable(*sides: Measure) -> bool:
            reads_horizon = HORIZON in parts(side.expr for side in sides)
            return not reads_horizon and all(own.op in _WHATEVER_THE_HORIZON for own in reductions(sides))

        return tuple(limit for limit in self.limits if is_portable(limit.measure, limit.bound))

    @property
    def aims(self) -> list[tuple[Syntax, float]]:
        return [(parse(goal.text), sign) for goal, sign in zip(self.objectives, self.signs, strict=True)]

    def measures_on(self, variant: Compiled) -> dict[str, Measure]:
        """By text, the same measures on a model with other initial states.

        A context that never moves is folded into expressions as a constant, so they must be read again.
        """
        stated = {measure.text: variant.measure(measure.text) for measure in self.stated}
        terms = (term for text in self.terms for term in _terms(variant, stated[text]).values())
        return stated | {term.text: term for term in terms if term.text in self.columns}

    def costs(self, values: Floats) -> tuple[float, ...]:
        """The objectives, all to be minimised, and rounded so that noise in the last digits beats nothing."""
        signed = zip(self.signs, self.objectives, strict=True)
        return tuple(float(f"{sign * values[self.columns[goal.text]]:.12g}") for sign, goal in signed)

    def sizes(self, costs: Floats) -> Floats:
        """What a gain in each cost is a share of. For a reliability or an availability, that is what it lacks."""
        is_near_one = (np.array(self.signs) < 0) & (costs >= -1) & (costs < -0.5)
        return np.where(is_near_one, 1 + costs, np.abs(costs))

    def sides(self, limit: Limit, values: Floats) -> tuple[float, float]:
        return float(values[self.columns[limit.measure.text]]), float(values[self.columns[limit.bound.text]])

    def violation(self, values: Floats) -> float:
        """0 for a feasible policy. A limit that was not measured does not count."""
        return sum(excess(limit, *self.sides(limit, values)) for limit in self.limits)


def read_goals(model: Compiled, minimize: Texts, maximize: Texts, subject_to: Texts) -> Goals:
    """The goals of the file, unless objectives or limits are given in their place."""
    if minimize is not None or maximize is not None:
        minimize, maximize = minimize or (), maximize or ()
    lower = _read(model, model.measure, "minimize", minimize)
    higher = _read(model, model.measure, "maximize", maximize)
    objectives = (*lower, *higher)
    if not objectives:
        advice = "add `minimize: [total(cost)]` under `search`, or give --minimize"
        raise ModelError(f"the search has no objective; {advice}", model.document.locate("search"))
    for position, objective in enumerate(objectives):
        if parse(objective.text) in (parse(earlier.text) for earlier in objectives[:position]):
            raise ModelError(f"`{objective.text}` is an objective twice; keep one")
    terms = {objective.text: split for objective in objectives if (split := _terms(model, objective))}
    limits = _read(model, model.limit, "subject_to", subject_to)
    return Goals(objectives, (1.0,) * len(lower) + (-1.0,) * len(higher), limits, terms)


def _terms(model: Compiled, goal: Measure) -> dict[str, Measure]:
    sums = {found.value: found.terms for found in indicators_in(model, goal) if len(found.terms) > 1}
    split = _split(goal.expr, sums)
    return {name: replace(goal, text=f"{goal.text}: {name}", expr=expr) for name, expr in split.items()}


def _read(
    model: Compiled, read: Callable[[str, Keys | None], Goal], key: str, given: Texts
) -> tuple[Goal, ...]:
    if given is not None:
        return tuple(read(text, None) for text in listed(given))
    written = getattr(model.description.search, key)
    return tuple(read(text, ("search", key, str(index))) for index, text in enumerate(written))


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
