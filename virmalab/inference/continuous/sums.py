"""A measure as a function of *parts*, which are the reductions that have plain limits.

A measure is arithmetic on reductions, and a reduction such as `rate(cost)` is a weighted sum of parts: the totals of
its terms, each of which is an event or a state.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from virmalab.inference.continuous.reductions import ReductionLimit, is_of_failure, read_by
from virmalab.inference.continuous.refiner import Refiner
from virmalab.inference.continuous.terms import counts_conditions, terms_of
from virmalab.language.expr import STEP, Expr, const, op, substitute
from virmalab.network.measures import LONG_RUN, OF_FAILURE, Measure

Parts = Mapping[Expr, ReductionLimit]
Weights = Mapping[Expr, float]


class SumOfParts:
    """One measure, with each of its reductions as a weighted sum of parts."""

    def __init__(self, refiner: Refiner, measure: Measure) -> None:
        self._case, self._measure = refiner.case, measure
        self._weights: dict[Expr, Weights] = {each: {each: 1.0} for each in measure.reductions}
        self._probabilities = {each for each in measure.reductions if each.op == "reliability"}
        self._shares_of_time: set[Expr] = set()
        self._must_be_states: list[Expr] = []
        self._summed: list[Expr] = []
        for reduction in (each for each in measure.reductions if not is_of_failure(each)):
            self._split(reduction, keeps_step=refiner.networks.keeps_step)
        weighed = (part for weights in self._weights.values() for part in weights)
        risks = (op("unreliability", *each.args) for each in measure.reductions if each.op == "reliability")
        self.parts = [*weighed, *self._must_be_states, *risks]

    def _split(self, reduction: Expr, *, keeps_step: bool) -> None:
        is_limit, expr = reduction.op == LONG_RUN, read_by(reduction, self._case)
        kind = reduction.args[0].op if is_limit else reduction.op
        is_probability = kind in ("mean", "peak", "final")
        is_probability &= counts_conditions(self._case.network, expr, self._measure.text)
        self._probabilities |= {reduction} if is_probability else set()
        if keeps_step:
            return
        terms = terms_of(self._case.network, expr, in_conditions=not is_probability)
        if kind in ("peak", "final"):
            self._must_be_states += [op("total", term) for term in terms]
            return
        # A mean is a rate times the step, and within the horizon a rate is a total divided by that.
        summed = "discounted" if kind == "discounted" else "rate" if is_limit else "total"
        weight = self._case.step if kind == "mean" else 1.0
        if kind in ("mean", "rate") and not is_limit:
            weight /= self._case.values["horizon"]
        weights = self._weights[reduction] = defaultdict[Expr, float](float)
        for term in terms:
            weights[op(LONG_RUN, op(summed, term)) if is_limit else op(summed, term)] += weight
        self._summed += weights if kind != "mean" else ()
        self._shares_of_time |= {reduction} if is_probability else set()

    def _as_sum(self, reduction: Expr, parts: Parts) -> tuple[float, Weights]:
        """A constant, and the weight of each part, given what is known of those."""
        weights = self._weights[reduction]
        if reduction in self._shares_of_time:
            return 0.0, {part: weight for part, weight in weights.items() if not parts[part].is_event}
        if reduction.op == "reliability" and parts[reduction].value > 0.5:
            return 1.0, {op("unreliability", *reduction.args): -1.0}  # What it lacks has more digits.
        return 0.0, weights

    def linearised(self, parts: Parts) -> tuple[float, Weights]:
        """The value of the measure, and its derivative by each part."""
        sums = {reduction: self._as_sum(reduction, parts) for reduction in self._weights}
        reduced = {}
        for reduction, (constant, weights) in sums.items():
            total = constant + sum(weight * parts[part].value for part, weight in weights.items())
            reduced[reduction] = min(total, 1.0) if reduction.op in OF_FAILURE else total
        value, slopes = self._measure.value(self._case, reduced), defaultdict[Expr, float](float)

        def secant(reduction: Expr, move: float) -> float:
            moved = self._measure.value(self._case, reduced | {reduction: reduced[reduction] + move})
            return 0.0 if math.isnan(moved - value) else (moved - value) / move

        for reduction, (_, weights) in sums.items():
            error = sum(
                abs(weights[part]) * (parts[part].uncertainty + parts[part].stderr) for part in weights
            )
            slope = 1.0
            if self._measure.expr is not reduction and 0 < error < math.inf:
                # A jump or a corner that is within reach of the error must show in it.
                slope = max(secant(reduction, 2 * error), secant(reduction, -2 * error), key=abs)
            for part, weight in weights.items():
                slopes[part] += slope * weight
        return value, {part: slope for part, slope in slopes.items() if slope}

    def on_step(self, step: float, parts: Parts) -> Measure:
        """The measure as it is to be read on another step, for it to mean the same."""
        rewritten = {STEP: const(self._case.step)}
        for reduction in self._weights:
            constant, weights = self._as_sum(reduction, parts)
            factors = {
                part: weights[part] * (step / self._case.step) ** parts[part].is_state for part in weights
            }
            rewritten[reduction] = op("add", const(constant), *(part * factors[part] for part in factors))
        return Measure(self._measure.text, substitute(self._measure.expr, rewritten))

    @property
    def is_probability(self) -> bool:
        return self._probabilities == self._weights.keys()

    def reads_events_at_an_instant(self, parts: Parts) -> bool:
        """Whether it holds the `peak` or the `final` value of an event."""
        return any(parts[part].finest and parts[part].is_event for part in self._must_be_states)

    def counts_slices(self, parts: Parts) -> bool:
        return any(parts[part].value and parts[part].is_state for part in self._summed)

    def loses_events(self, parts: Parts) -> bool:
        in_shares = (parts[part] for share in self._shares_of_time for part in self._weights[share])
        return any(part.value and part.is_event for part in in_shares)
