"""A fleet's demand as it is modelled, beside what it is in continuous time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import add_note, collect_notes, collect_warnings
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.continuous import CHECKING, ContinuousEstimate, Effort
from virmalab.inference.demand import ContinuousDemand, Demand, continuous_demand, fleet_demands
from virmalab.inference.engines import Estimate
from virmalab.inference.query import Query, has_bias
from virmalab.language.expr import Expr
from virmalab.model import compiled


class SystemDemands(NamedTuple):
    """What one system uses of each count, in each period."""

    by_count: Mapping[str, Sequence[Demand]]
    ends: Floats
    """The time at which each period ends."""
    sampled: Sequence[str]
    runs: int


@dataclass(frozen=True, eq=False)
class DemandCheck:
    """The demands as modelled, and the means to find them in continuous time."""

    query: Query
    counts: Mapping[str, Expr]
    period: float
    fleet: int
    modelled: SystemDemands
    found: Mapping[str, ContinuousDemand] | None = None
    """What `in_real_time` has given, if that was asked for."""

    def in_real_time(self, query: Query, effort: Effort) -> dict[str, ContinuousDemand]:
        refiner = query.refiner(effort.times(min(1, 2 / len(self.counts))))
        return {
            text: continuous_demand(refiner, text, x, self.period, self.fleet)
            for text, x in self.counts.items()
        }

    def continuous(self) -> SystemDemands:
        """From `found`, with a note on each count that misses the tolerance. One with no limit is as modelled."""
        assert self.found is not None
        modelled, by_count, runs = self.modelled, {}, {}
        for text, found in self.found.items():
            by_count[text] = found.demands or modelled.by_count[text]
            if found.runs or (not found.demands and text in modelled.sampled):
                runs[text] = found.runs or modelled.runs
            if found.obstacle:
                instead = "" if found.demands else ", so its figures are as modelled, and not continuous"
                add_note(f"The tolerance is missed for `{text}`: {found.obstacle}{instead}.")
        # The horizon may hold the start of one more period than the model's own slices do.
        periods = min(map(len, by_count.values()))
        ends = np.minimum(self.period * np.arange(1, periods + 1), self.query.model.horizon)
        by_count = {text: demands[:periods] for text, demands in by_count.items()}
        return SystemDemands(by_count, ends, list(runs), min(runs.values(), default=modelled.runs))

    def accuracies(self, confidence: float) -> dict[str, list[dict[str, Accuracy]]]:
        """By count and period: of the `spares`, the `mean`, and the `shortage_risk` with the stock as modelled."""
        found = self.found
        if found is None and has_bias(compiled(self.query.model)):
            options = {"runs": self.modelled.runs} if self.modelled.sampled else {"name": None, "runs": None}
            with collect_warnings(), collect_notes():
                found = self.in_real_time(self.query.with_method(**options), CHECKING)
        return {
            text: [
                self._of_period(text, index, found[text] if found else None, confidence)
                for index in range(len(demands))
            ]
            for text, demands in self.modelled.by_count.items()
        }

    def _of_period(
        self, text: str, index: int, found: ContinuousDemand | None, confidence: float
    ) -> dict[str, Accuracy]:
        one, is_sampled = self.modelled.by_count[text][index], text in self.modelled.sampled
        stock = fleet_demands([one], self.fleet, text)[0].stock(confidence)[0]

        def figures(one: Demand) -> dict[str, float]:
            (used,) = fleet_demands([one], self.fleet, text)
            return {
                "spares": used.stock(confidence)[0],
                "shortage_risk": used.shortage_risk(stock),
                "mean": used.mean,
            }

        def with_errors(one: Demand, error_of_mean: float) -> dict[str, tuple[float, float]]:
            moved = [figures(one.with_mean(one.mean + by)) for by in (-error_of_mean, error_of_mean) if by]
            return {
                name: (value, max((abs(other[name] - value) for other in moved), default=0.0))
                for name, value in figures(one).items()
            }

        shown = with_errors(one, math.sqrt(one.variance / self.modelled.runs) * is_sampled)
        modelled = {
            name: Estimate(value, error if is_sampled else None) for name, (value, error) in shown.items()
        }
        tolerance = self.query.method.tolerance
        if found is None:
            return {name: Accuracy.unbiased(estimate, tolerance) for name, estimate in modelled.items()}
        real = with_errors(found.demands[index], found.errors[index]) if found.demands else {}
        limits = {name: Estimate(value, uncertainty=error) for name, (value, error) in real.items()}
        return {
            name: Accuracy(estimate, ContinuousEstimate(limits.get(name), found.obstacle), tolerance)
            for name, estimate in modelled.items()
        }
