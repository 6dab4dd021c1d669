"""The best policy of a model, with the inspection or without it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from virmalab.errors import VirmalabError, quoted
from virmalab.inference.engines import Estimate, Method, MethodName
from virmalab.inference.query import prepare
from virmalab.model import Compiled, Model, as_model, compiled
from virmalab.network.measures import Limit, Measure
from virmalab.network.nodes import Network
from virmalab.studies.common.limits import excess, is_doubtful
from virmalab.studies.common.vary.entries import searched_variables
from virmalab.studies.optimize import optimize
from virmalab.studies.optimize.goals import Goals, Texts
from virmalab.studies.optimize.space import Space
from virmalab.studies.optimize.study import DEFAULT_RUNS
from virmalab.studies.worth.prices import read_by, steering

Algorithm = Literal["nsga2", "evmoga", "annealing", "grid"]

_MOST_LISTED = 500
"""Policies, up to which every one is evaluated by default."""
_MOST_VARIANTS = 256
_SEEDS_APART = 1_000_003


class Best(NamedTuple):
    model: Model
    parameters: Mapping[str, Any]
    found: Estimate
    enumerated: bool = True
    """Whether it was chosen among all the policies."""
    doubtful: tuple[str, ...] = ()
    """The limits that the sample is too small to be sure of."""


Vary = Mapping[str, object] | None


def variants(model: Compiled, vary: Vary) -> list[Compiled]:
    """The model under each combination of the states that are varied. Each may read other parameters."""
    variables = searched_variables(model, vary)
    states = {name: own for name, own in variables.items() if name not in model.description.parameters}
    if math.prod(own.size for own in states.values()) > _MOST_VARIANTS:
        raise VirmalabError(f"{quoted(states)} take over {_MOST_VARIANTS} combinations of states; vary fewer")
    combinations = itertools.product(*(own.values() for own in states.values()))
    return [model.with_settings(dict(zip(states, chosen, strict=True))) for chosen in combinations]


@dataclass(frozen=True)
class Searcher:
    goals: Goals
    minimize: str | None
    maximize: str | None
    subject_to: Texts
    algorithm: Algorithm | None
    method: Method
    ways: dict[Network, MethodName | None] = field(default_factory=dict)
    """Settled once for the model with the inspection, and once for that without."""

    @property
    def objective(self) -> str:
        return self.goals.objectives[0].text

    def best(self, model: Compiled, vary: Vary, side: str = "with") -> Best:
        """What has no bearing on this model, such as a limit on a reading that is never made, is not searched."""
        varied = list(searched_variables(model, vary))
        idle = self._idle(variants(model, vary), varied)
        if len(idle) == len(varied):
            judged = self._judged(model)
            if any(excess(limit, measure.value, bound.value) for limit, measure, bound in judged):
                raise _infeasible(side)
            return Best(as_model(model), {}, self.measured(model), doubtful=self._doubtful(model))
        vary, way = {**(vary or {}), **{name: [model.case.values[name]] for name in idle}}, self._way(model)
        front = optimize(
            as_model(model),
            algorithm=self.algorithm or ("grid" if Space.of(model, vary).size <= _MOST_LISTED else "nsga2"),
            vary=vary,
            minimize=self.minimize,
            maximize=self.maximize,
            subject_to=self.subject_to,
            method="sample" if way.name == "sample" else "exact",
            runs=way.runs,
            seed=way.seed,
            check_horizon=False,
            workers=way.workers,
            executor=way.executor,
        )
        if front.table.empty:
            raise _infeasible(side)
        chosen = compiled(front.choose())
        idle, policy = self._idle([chosen], varied), front.table.iloc[0]
        parameters = {name: chosen.case.values.get(name, policy[name]) for name in varied if name not in idle}
        enumerated = front.stopped == "exhausted"
        return Best(as_model(chosen), parameters, self.measured(chosen), enumerated, self._doubtful(chosen))

    def measured(self, model: Compiled) -> Estimate:
        """The objective, on other histories than those that chose the policy."""
        return self._afresh(model, [model.measure(self.objective)])[0]

    def _idle(self, models: Sequence[Compiled], varied: Sequence[str]) -> list[str]:
        used = steering(models) | read_by(models, [own.text for own in self.goals.stated])
        return [name for name in varied if name in models[0].description.parameters and name not in used]

    def _judged(self, model: Compiled) -> list[tuple[Limit, Estimate, Estimate]]:
        limits = [model.limit(own.text) for own in self.goals.limits]
        found = self._afresh(model, [side for limit in limits for side in (limit.measure, limit.bound)])
        return list(zip(limits, found[::2], found[1::2], strict=True))

    def _doubtful(self, model: Compiled) -> tuple[str, ...]:
        judged = self._judged(model) if self._way(model).name == "sample" else []
        return tuple(
            limit.text
            for limit, measure, bound in judged
            if is_doubtful(measure, bound) or excess(limit, measure.value, bound.value)
        )

    def _afresh(self, model: Compiled, measures: Sequence[Measure]) -> list[Estimate]:
        fresh = replace(self._way(model), seed=self.method.seed + _SEEDS_APART)
        return prepare(model, measures, fresh).run()

    def _way(self, model: Compiled) -> Method:
        if model.network not in self.ways:
            measures = list(self.goals.measures_on(model).values())
            self.ways[model.network] = prepare(model, measures, self.method).settled().method.name
        if self.ways[model.network] == "sample":
            return replace(self.method, name="sample", runs=self.method.runs or DEFAULT_RUNS)
        return replace(self.method, name="exact", runs=None)


def _infeasible(side: str) -> VirmalabError:
    advice = (
        "widen the search, or see the nearest with `optimize`"
        if side == "with"
        else "say what would be done instead with --without or --vary-without, or loosen --subject-to"
    )
    return VirmalabError(
        f"no policy meets the limits {side} the inspection, so there is no gain to measure; {advice}"
    )
