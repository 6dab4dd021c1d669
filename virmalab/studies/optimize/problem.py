"""A model with its space and its goals, and the evaluation of one policy."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError, TooLargeError, VirmalabError
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.language.expr import Expr, const, substitute
from virmalab.language.numeric import evaluate
from virmalab.language.units import format_time
from virmalab.model import Compiled, Model, compiled
from virmalab.network.case import Case
from virmalab.network.measures import Limit, Measure, reductions
from virmalab.studies.common.limits import excess
from virmalab.studies.common.vary.variables import Value
from virmalab.studies.optimize.goals import Goals
from virmalab.studies.optimize.space import Policy, Space

_DATES_SPELT_OUT = 6
_VARIANTS_KEPT = 64


class Appraisal(NamedTuple):
    """The value of each of the goals' measures for one policy, and its standard error, 0 when exact."""

    values: Floats
    errors: Floats

    def estimate(self, goals: Goals, measure: Measure) -> Estimate:
        column = goals.columns[measure.text]
        return Estimate(float(self.values[column]), float(self.errors[column]))

    def sides(self, goals: Goals, limit: Limit) -> tuple[Estimate, Estimate]:
        return self.estimate(goals, limit.measure), self.estimate(goals, limit.bound)


class Trial(NamedTuple):
    """A policy to evaluate, perhaps on other histories than those of the search, or over another horizon."""

    policy: Policy
    fresh: bool = False
    horizon: float | None = None


@dataclass(frozen=True)
class Sampling:
    """One seed for all policies gives them the same random numbers, so their differences are less noisy."""

    runs: int
    seed: int

    def method(self, fresh: bool) -> Method:
        seed = int(np.random.SeedSequence([self.seed, 1]).generate_state(1)[0]) if fresh else self.seed
        return Method("sample", self.runs, seed=seed, workers=1)


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    space: Space
    goals: Goals
    current: Policy
    times: frozenset[str]
    """The parameters that are shown with the unit of time."""
    sampling: Sampling | None = None

    def __call__(self, trial: Trial) -> Appraisal:
        try:
            model, measures = self._variant(trial.policy)
            if trial.horizon:
                sides = (
                    side for limit in self.goals.portable_limits for side in (limit.measure, limit.bound)
                )
                measures = {own.text: measures[own.text] for own in (*self.goals.objectives, *sides)}
            found = self._estimates(model, list(measures.values()), trial)
            return self._appraisal(dict(zip(measures, found, strict=True)))
        except VirmalabError as error:
            if trial == Trial(self.current):
                raise
            raise self._blamed(error, trial.policy) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    def meets(self, policy: Policy, appraisal: Appraisal, text: str) -> bool:
        """Whether a policy meets a further limit. Only what `appraisal` does not hold is evaluated."""
        model, measures = self._variant(policy)
        values = {found.expr: appraisal.values[self.goals.columns[name]] for name, found in measures.items()}
        known = {expr: const(float(value)) for expr, value in values.items()}
        limit = model.limit(text)
        sides = [replace(side, expr=substitute(side.expr, known)) for side in (limit.measure, limit.bound)]
        value, bound = self._estimates(model, sides, Trial(policy, fresh=True))
        return not excess(limit, value.value, bound.value)

    def afresh(self, policy: Policy, text: str) -> tuple[Limit, Estimate, Estimate]:
        """A limit and its two sides, on other histories than those of the search."""
        model = self._variant(policy)[0]
        limit = model.limit(text)
        measure, bound = self._estimates(model, [limit.measure, limit.bound], Trial(policy, fresh=True))
        return limit, measure, bound

    def named(self, policy: Policy) -> dict[str, Value]:
        return dict(zip(self.space.names, policy, strict=True))

    def ruled_out(self, policy: Policy) -> Appraisal | None:
        """What is known of a policy that breaks a limit on parameters alone, and so is not evaluated."""
        if not self._on_parameters:
            return None
        values = np.full(len(self.goals.measures), np.nan)
        parameters = {**compiled(self.model).case.values, **self._numbers(policy)}
        values[list(self._on_parameters)] = evaluate(list(self._on_parameters.values()), parameters)
        return Appraisal(values, np.zeros(len(values))) if self.goals.violation(values) else None

    def with_policy(self, policy: Policy) -> Model:
        """The model with this policy, its whole times written with their unit."""
        settings: dict[str, Any] = {}
        for name, value in self.named(policy).items():
            shown = self.show(name, value)
            in_larger_unit = isinstance(value, int) and shown.split()[0] != str(value)
            if value is not None:
                settings[name] = shown if in_larger_unit and shown.split()[0].isdigit() else value
        return self.model.with_parameters(**settings)

    def describe(self, policy: Policy) -> str:
        return ", ".join(f"{name} = {self.show(name, value)}" for name, value in self.named(policy).items())

    def show(self, name: str, value: Value) -> str:
        if value is None or isinstance(value, str):
            return value or "as it is"
        if isinstance(value, tuple):
            if len(value) > _DATES_SPELT_OUT:
                return f"{len(value)} {'dates' if name in self.times else 'values'}"
            return f"[{', '.join(f'{member:.10g}' for member in value)}]"
        if value == np.inf:
            return "never"
        return format_time(value, self.model.unit) if name in self.times else f"{value:.14g}"

    def _numbers(self, policy: Policy) -> dict[str, Any]:
        return {
            name: value for name, value in self.named(policy).items() if not isinstance(value, str | None)
        }

    @cached_property
    def _on_parameters(self) -> Mapping[int, Expr]:
        """By column, the sides of the limits that need no inference, in terms of what is varied."""
        case, limits = compiled(self.model).case, self.goals.limits
        pairs: Iterable[tuple[Measure, Measure]] = ((limit.measure, limit.bound) for limit in limits)
        sides = [side for pair in pairs if not reductions(pair) for side in pair]
        return {
            self.goals.columns[side.text]: case.in_terms_of(side.expr, self.space.names) for side in sides
        }

    @cached_property
    def _variants(self) -> dict[tuple[tuple[str, str], ...], tuple[Compiled, Mapping[str, Measure]]]:
        return {(): (compiled(self.model), {measure.text: measure for measure in self.goals.measures})}

    def _variant(self, policy: Policy) -> tuple[Compiled, Mapping[str, Measure]]:
        """The model with the policy's initial states, and the goals' measures on it."""
        states = tuple((name, value) for name, value in self.named(policy).items() if isinstance(value, str))
        if (variant := self._variants.get(states)) is None:
            model = compiled(self.model).with_settings(dict(states))
            variant = model, self.goals.measures_on(model)
            if len(self._variants) < _VARIANTS_KEPT:
                self._variants[states] = variant
        return variant

    def _estimates(self, model: Compiled, measures: Sequence[Measure], trial: Trial) -> list[Estimate]:
        settings = self._numbers(trial.policy)
        if trial.horizon:
            settings |= self._over(model.case.with_values(settings), trial.horizon)
        method = self.sampling.method(trial.fresh) if self.sampling else Method("exact")
        return prepare(model, measures, method).run(settings)

    def _over(self, case: Case, horizon: float) -> dict[str, Any]:
        """The settings for another horizon. The lists of dates that end with its own then run a second time."""
        end = case.slices * case.step
        lists = {name: dates for name in self.times if isinstance(dates := case.values[name], tuple)}
        repeated = {
            name: (*dates, *(date + end for date in dates))
            for name, dates in lists.items()
            if horizon > end and all(date <= end * (1 + 1e-9) or date == np.inf for date in dates)
        }
        return {"horizon": horizon, **repeated}

    def _appraisal(self, estimates: Mapping[str, Estimate]) -> Appraisal:
        for goal in self.goals.objectives:
            if not np.isfinite(value := estimates[goal.text].value):
                raise ModelError(f"`{goal.text}` is {value}, not a finite number")
        found = [estimates.get(text, Estimate(np.nan)) for text in self.goals.columns]
        return Appraisal(
            np.array([one.value for one in found]), np.array([one.stderr or 0.0 for one in found])
        )

    def _blamed(self, error: VirmalabError, policy: Policy) -> VirmalabError:
        culprit = f"for the policy {self.describe(policy)}"
        if not isinstance(error, ModelError):
            kind = TooLargeError if isinstance(error, TooLargeError) else VirmalabError
            return kind(f"{error} ({culprit})")
        advice = "narrow the search, or rule it out by a limit on its parameters"
        return ModelError(f"{error.problem} ({culprit}; {advice})", error.location)
