"""What new estimates do to the indicators, and whether the plan must change."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import Compiled, Model, as_model
from virmalab.network.measures import Limit
from virmalab.studies.common.limits import excess, margin
from virmalab.studies.fit.freeing import Freed
from virmalab.studies.fit.space import Space
from virmalab.studies.optimize import optimize
from virmalab.studies.optimize.problem import Problem
from virmalab.studies.optimize.study import read_problem

Plan = Mapping[str, Any]
"""A value for each parameter that the model's search varies."""
_WORTH_A_CHANGE = 0.01
_CANDIDATES, _MOST_SEARCHES, _HALVINGS = 10, 3, 12


class _Judged(NamedTuple):
    x: Floats
    values: Mapping[str, Estimate]


class Standing(NamedTuple):
    """One limit under one plan."""

    limit: Limit
    is_kept: bool
    cautious: Floats
    """The least favourable coordinates that the estimates leave likely."""
    value: float
    """Of the limit's measure at those coordinates."""
    is_safe: bool
    """Whether it is kept at them too."""
    room: float
    """Its margin, in standard errors."""


class Outlook(NamedTuple):
    """One plan at one set of estimates."""

    plan: Plan
    values: Mapping[str, Estimate]
    standings: list[Standing]

    @property
    def is_kept(self) -> bool:
        return all(own.is_kept for own in self.standings)

    @property
    def is_safe(self) -> bool:
        return all(own.is_kept and own.is_safe for own in self.standings)

    @property
    def least_room(self) -> float:
        return min((own.room for own in self.standings), default=math.inf)


@dataclass(frozen=True, eq=False)
class Planner:
    """Estimates are coordinates `x` of the space, with a covariance `spread`."""

    freed: Freed
    space: Space
    confidence: float
    vary: Mapping[str, object] | None
    work: Method
    """The seed and the workers."""

    @cached_property
    def limits(self) -> list[Limit]:
        model = self.freed.original
        texts = enumerate(model.description.search.subject_to)
        return [model.limit(text, ("search", "subject_to", str(index))) for index, text in texts]

    @cached_property
    def measures(self) -> list[str]:
        """Those of the limits, then the objectives; or with neither, the total of each indicator."""
        model = self.freed.original
        search = model.description.search
        stated = [*(limit.measure.text for limit in self.limits), *search.minimize, *search.maximize]
        return list(dict.fromkeys(stated)) or [f"total({name})" for name in model.network.indicators]

    @cached_property
    def problem(self) -> Problem | None:
        search = self.freed.original.description.search
        is_complete = self.vary or (search.vary and (search.minimize or search.maximize))
        return read_problem(as_model(self.freed.original), self.vary) if is_complete else None

    @property
    def written(self) -> Plan:
        return {} if self.problem is None else self.problem.named(self.problem.current)

    def model(self, x: Floats, plan: Plan) -> Model:
        fitted = self.freed.with_values(self.space.named_at(x))
        return as_model(_following(fitted, plan))

    @cached_property
    def method(self) -> Method:
        """Exact inference or sampling, chosen once for the whole replay."""
        return prepare(self.freed.model, self._texts, self.work).settled().method

    @cached_property
    def _texts(self) -> list[str]:
        return list(dict.fromkeys([*self.measures, *(limit.bound.text for limit in self.limits)]))

    def values(self, x: Floats, plan: Plan) -> dict[str, Estimate]:
        model = _following(self.freed.model, plan)
        found = prepare(model, self._texts, self.method).run(self.space.named_at(x))
        return dict(zip(self._texts, found, strict=True))

    def outlook(self, x: Floats, spread: Floats, plan: Plan) -> Outlook:
        values, nudges = self.values(x, plan), np.sqrt(np.diag(spread)) / 4
        here = _Judged(x, values)
        nudged = [self._towards(x + own, here, plan) for own in np.diag(nudges) if self.limits]
        standings = []
        for limit in self.limits:
            changes = [
                (_margin(limit, own.values) - _margin(limit, values)) / ((own.x - x).sum() or 1)
                for own in nudged
            ]
            slopes = np.nan_to_num(changes, posinf=0, neginf=0)
            error, deviations = math.sqrt(slopes @ spread @ slopes), float(ndtri(self.confidence))
            worst = self.space.within(x - deviations * spread @ slopes / error) if error else x
            cautious, at_cautious = self._towards(worst, here, plan)
            value, bound = _sides(limit, at_cautious, deviations)
            standings.append(
                Standing(
                    limit=limit,
                    is_kept=not excess(limit, *_sides(limit, values)),
                    cautious=cautious,
                    value=value,
                    is_safe=not excess(limit, value, bound),
                    room=_margin(limit, values) / (error or 1e-300),
                )
            )
        return Outlook(plan, values, standings)

    def _towards(self, goal: Floats, reached: _Judged, plan: Plan) -> _Judged:
        """At the goal, or at the edge on the way beyond which the model makes no sense."""
        if np.array_equal(goal, reached.x):
            return reached
        with suppress(ModelError):
            return _Judged(goal, self.values(goal, plan))
        for _ in range(_HALVINGS):
            middle = (reached.x + goal) / 2
            try:
                reached = _Judged(middle, self.values(middle, plan))
            except ModelError:
                goal = middle
        return reached

    def searched(self, x: Floats, spread: Floats, present: Outlook) -> Outlook:
        """The best plan that keeps the limits at cautious values; or else the one that comes nearest to that.

        The search is made at the cautious values of the tightest limit. Another limit may have others, so it is
        made again with that limit tightened by what they cost it.
        """
        tightest = min(present.standings, key=lambda own: own.room, default=None)
        supposed = x if tightest is None else tightest.cautious
        tried, tightened = list[Outlook](), list[str]()
        for _ in range(_MOST_SEARCHES):
            plans, is_feasible = self._candidates(self.model(supposed, present.plan), tightened)
            for plan in plans:
                tried.append(new := self.outlook(x, spread, plan))
                if new.is_safe:
                    return new if not present.is_safe or self._is_better(new, present) else present
            if not is_feasible:
                break
            best = tried[-len(plans)]
            tightened += _tightened(best, self.values(supposed, best.plan))
        return max([present, *tried], key=lambda own: (own.is_safe, own.is_kept, own.least_room))

    def _candidates(self, model: Model, tightened: Sequence[str]) -> tuple[list[Plan], bool]:
        """The first plans of the front; or else the nearest to the limits, and False."""
        found = optimize(
            model,
            vary=self.vary,
            subject_to=[*(limit.text for limit in self.limits), *tightened],
            check_horizon=False,
            seed=self.work.seed,
            workers=self.work.workers,
            executor=self.work.executor,
        ).to_dict()
        entries = found["front"][:_CANDIDATES] or [found["nearest"]]
        plans: list[Plan] = [
            {name: tuple(own) if isinstance(own, list) else own for name, own in entry["parameters"].items()}
            for entry in entries
        ]
        return plans, bool(found["front"])

    def _is_better(self, new: Outlook, old: Outlook) -> bool:
        assert self.problem is not None
        text, sign = self.problem.goals.objectives[0].text, self.problem.goals.signs[0]
        before, after = old.values[text].value, new.values[text].value
        return sign * (before - after) > _WORTH_A_CHANGE * abs(before)


def _following(model: Compiled, plan: Plan) -> Compiled:
    return model.with_settings({name: value for name, value in plan.items() if value is not None})


def _sides(limit: Limit, values: Mapping[str, Estimate], deviations: float = 0.0) -> tuple[float, float]:
    """The measure and its bound. If they were sampled, it is made worse by some standard errors."""
    measure, bound = values[limit.measure.text], values[limit.bound.text]
    caution = deviations * measure.error_of_difference(bound) if deviations else 0.0
    return measure.value + (caution if limit.is_upper else -caution), bound.value


def _margin(limit: Limit, values: Mapping[str, Estimate]) -> float:
    return margin(limit, *_sides(limit, values))


def _tightened(outlook: Outlook, searched_at: Mapping[str, Estimate]) -> Iterator[str]:
    """Each limit at risk, with its measure scaled from its value in the search to its cautious one."""
    for standing in (own for own in outlook.standings if not own.is_safe):
        measure, bound = standing.limit.measure.text, standing.limit.bound.text
        if (value := searched_at[measure].value) and 0 < (factor := standing.value / value) < math.inf:
            yield f"{factor:.9g} * ({measure}) {'<=' if standing.limit.is_upper else '>='} ({bound})"
