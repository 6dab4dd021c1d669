"""The best policy of a model, and the price at which it only ties with a rival."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from virmalab.errors import VirmalabError
from virmalab.model import Compiled, Model, as_model, compiled
from virmalab.network.nodes import Network
from virmalab.studies.measuring import Estimate, measure_values, settled
from virmalab.studies.method import Method, MethodName
from virmalab.studies.optimize import optimize
from virmalab.studies.optimize.goals import Goals, Texts
from virmalab.studies.optimize.space import Space
from virmalab.studies.optimize.study import DEFAULT_RUNS
from virmalab.studies.worth.prices import behaviour, parameters_read

Algorithm = Literal["nsga2", "evmoga", "annealing", "grid"]

_MOST_LISTED = 500
"""Policies, up to which every one is evaluated by default."""
_MOST_SEARCHES = 8
_SEEDS_APART = 1_000_003
_SAME_PRICE = 1e-3


class Best(NamedTuple):
    model: Model
    parameters: Mapping[str, Any]
    found: Estimate


class BreakEven(NamedTuple):
    price: float
    stderr: float
    best: Best
    by_price: Mapping[float, float]
    """The objective of the best policy at each price that was searched."""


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

    def varied(self, model: Compiled, vary: Mapping[str, object] | None) -> tuple[str, ...]:
        is_searched = vary or model.description.search.vary
        return Space.of(model, vary).names if is_searched else ()

    def best(self, model: Compiled, vary: Mapping[str, object] | None, side: str = "with") -> Best:
        """What has no bearing on this model, such as a limit on a reading that is never made, is not searched."""
        measures = [own.expr for own in self.goals.measures_on(model).values()]
        used, varied = parameters_read(model, [*behaviour(model), *measures]), self.varied(model, vary)
        idle = {name: [model.case.values[name]] for name in varied if name in model.case.values.keys() - used}
        if len(idle) == len(varied) and not self.goals.limits:
            return Best(as_model(model), {}, self.measured(model))
        vary, way = {**(vary or {}), **idle}, self._way(model)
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
            raise VirmalabError(
                f"no policy meets the limits {side} the inspection, so there is no gain to measure; "
                "widen the search, or see the nearest with `optimize`"
            )
        chosen = front.choose()
        searched = (name for name in Space.of(model, vary).names if name not in idle)
        policy = {name: chosen.parameters.get(name, front.table[name].iloc[0]) for name in searched}
        return Best(chosen, policy, self.measured(compiled(chosen)))

    def measured(self, model: Compiled) -> Estimate:
        """The objective, on other histories than those that chose the policy."""
        fresh = replace(self._way(model), seed=self.method.seed + _SEEDS_APART)
        return measure_values(model.case, [model.measure(self.goals.objectives[0].text)], method=fresh)[0]

    def break_even(
        self, name: str, vary: Mapping[str, object] | None, best: Best, rival: Estimate
    ) -> BreakEven:
        """By Dinkelbach's method: the price at which the best policy ties, then the best policy at that price."""
        by_price: dict[float, float] = {}
        for _ in range(_MOST_SEARCHES):
            model, price = compiled(best.model), float(best.model.parameters[name])
            by_price[price], nudge = best.found.value, abs(price) or 1.0
            nudged = self.measured(model.with_settings({name: price + nudge}))
            slope = (nudged.value - best.found.value) / nudge
            if self.goals.signs[0] * slope < 0:
                raise VirmalabError(f"`{name}` is no price: the objective gets better as it rises")
            # A policy that never inspects says nothing about lower prices.
            tie = price + (rival.value - best.found.value) / slope if slope else 0.0
            if math.isclose(tie, price, rel_tol=_SAME_PRICE) or (not slope and len(by_price) > 1):
                error = best.found.error_of_difference(rival) / abs(slope) if slope else 0.0
                return BreakEven(tie if slope else price, error, best, by_price)
            at_tie = model.with_settings({name: tie})
            kept = Best(as_model(at_tie), best.parameters, self.measured(at_tie))
            # On these histories, a search by sampling or by chance may choose a worse policy than the last.
            best = min(kept, self.best(at_tie, vary), key=lambda own: self.goals.signs[0] * own.found.value)
        raise VirmalabError(
            f"the break-even value of `{name}` does not settle; the objective should be linear in it"
        )

    def _way(self, model: Compiled) -> Method:
        if model.network not in self.ways:
            measures = list(self.goals.measures_on(model).values())
            self.ways[model.network] = settled(self.method, model.case, measures).name
        if self.ways[model.network] == "sample":
            return replace(self.method, name="sample", runs=self.method.runs or DEFAULT_RUNS)
        return replace(self.method, name="exact", runs=None)
