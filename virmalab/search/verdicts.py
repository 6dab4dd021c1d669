"""The accuracy of a sweep, and its verdicts, from a check of some of its points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from virmalab.core.run import task
from virmalab.inference.accuracy import ERRORS_OF_DOUBT, Accuracy
from virmalab.inference.checks import Checked
from virmalab.inference.engines import Estimate
from virmalab.inference.query import EstimateTable, Query, Settings, has_bias
from virmalab.model import compiled
from virmalab.network.measures import Limit
from virmalab.search import pareto
from virmalab.search.limits import JudgedLimit, Verdict, bounds_of, judged

_SPREAD_POINTS = 5
_MOST_CHECKS, _FULL_CHECKS = 200, 16
_SAFETY = 2.0
"""A point that is not checked is taken to have up to this many times the worst bias that was seen."""


@dataclass(frozen=True, eq=False)
class SweepCheck:
    """A few points are checked for the bias of the measures; and with limits, those nearest to a bound."""

    query: Query
    limits: Sequence[Limit]
    points: Sequence[Settings]
    table: EstimateTable

    @cached_property
    def spread(self) -> list[int]:
        """The first and the last point that the model allows, and some between."""
        return [self._allowed[place] for place in pareto.evenly_spaced(len(self._allowed), _SPREAD_POINTS)]

    @cached_property
    def accuracies(self) -> Mapping[int, Mapping[str, Accuracy]]:
        """By point, then by the text of a measure."""
        near = (
            sorted(self._allowed, key=self._distance_to_a_bound)[:_MOST_CHECKS] if self._needs_checks else []
        )
        chosen, found = list(dict.fromkeys([*self.spread, *near])), {}
        effort = max(min(1.0, _FULL_CHECKS / len(chosen)), 0.2)
        with task("Points checked", len(chosen)) as advance:
            for point in chosen:
                at = self.points[point]
                checked = Checked.of(
                    self.query, self._estimates(point), at, bounds_of(self.limits, self.query, at), effort
                )
                found[point] = dict(zip(self.query.texts, checked.accuracies, strict=True))
                advance(1)
        return found

    @cached_property
    def verdicts(self) -> dict[str, list[Verdict | None]]:
        """By limit, at each point. None where the model does not allow the point."""
        verdicts: dict[str, list[Verdict | None]] = {
            limit.text: [None] * len(self.points) for limit in self.limits
        }
        for limit in self.limits:
            factor = self._worst_factor(limit)
            for point in self._allowed:
                estimates = dict(zip(self.query.texts, self._estimates(point), strict=True))
                figures = judged(limit, estimates, self.accuracies.get(point, {}))
                verdicts[limit.text][point] = _within_a_factor(figures, factor)
        return verdicts

    @cached_property
    def _allowed(self) -> list[int]:
        return [point for point in range(len(self.points)) if point not in self.table.refusals]

    @property
    def _needs_checks(self) -> bool:
        return has_bias(compiled(self.query.model)) and any(limit.measure.reductions for limit in self.limits)

    def _estimates(self, point: int) -> list[Estimate]:
        values, stderr, sampled = (table[point].tolist() for table in self.table[:3])
        return [
            Estimate(value, error if drawn else None)
            for value, error, drawn in zip(values, stderr, sampled, strict=True)
        ]

    def _distance_to_a_bound(self, point: int) -> float:
        values = dict(zip(self.query.texts, self.table.values[point].tolist(), strict=True))
        pairs = ((values[limit.measure.text], values[limit.bound.text]) for limit in self.limits)
        return float(min(abs(value - bound) / (max(abs(value), abs(bound)) or 1) for value, bound in pairs))

    def _worst_factor(self, limit: Limit) -> float:
        """By which the measure of a limit may be off at a point that was not checked."""
        if not (self._needs_checks and limit.measure.reductions):
            return 1.0
        worst = 0.0
        for accuracy in (at_point[limit.measure.text] for at_point in self.accuracies.values()):
            reach = abs(accuracy.bias) + ERRORS_OF_DOUBT * accuracy.uncertainty
            least = min(abs(accuracy.continuous), abs(accuracy.modelled.value))
            worst = max(worst, 0.0 if reach == 0 else reach / least if least > 0 else math.inf)
        return 1 + _SAFETY * worst


def _within_a_factor(figures: JudgedLimit, factor: float) -> Verdict:
    """The verdict at a point. If that was not checked, it must hold with the measure off by this factor."""
    if figures.accuracies is not None or factor == 1:
        return figures.verdict
    ends = np.nan_to_num(figures.measure.value * np.array([1 / factor, factor]), nan=np.inf).tolist()
    verdicts = {figures._replace(measure=figures.measure._replace(value=end)).verdict for end in ends}
    return verdicts.pop() if len(verdicts) == 1 else "not demonstrated"
