"""The gradients of measures: one forward pass for them all, and one backward pass for each."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats
from virmalab.inference.engines import ExactEngine
from virmalab.inference.exact import NEGLIGIBLE, Solution
from virmalab.inference.gradients.obstacles import Obstacle, breaking_a_sum
from virmalab.inference.gradients.slopes import Slopes
from virmalab.inference.gradients.solvers import Solvers
from virmalab.inference.gradients.tangents import Tangents, combined, seeds_of
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import Expr, param
from virmalab.network.case import Case
from virmalab.network.measures import (
    OF_FAILURE,
    OVER_SLICES,
    Measure,
    reduce_series,
    reductions,
    slice_weights,
    slices_until,
)
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.network.timeline import Timeline

_ACCURACY = 1e-9
_TIE = 1e-11
_UNSEEN = 1e-30
"""An answer this small is not worth a finer bound."""


@dataclass(frozen=True)
class Gradient:
    value: float
    derivatives: Mapping[str, float]
    """One-sided for a parameter at the end of its range."""
    obstacles: Mapping[str, Obstacle]
    """For each of the other parameters, why it has none."""


def measure_gradients(case: Case, measures: Sequence[Measure], names: Sequence[str]) -> list[Gradient]:
    """The derivatives by `names`, which are single numbers. A measure may hold any reduction but `long_run`."""
    found = reductions(measures)
    for reduction in found:
        if reduction.op not in (*OVER_SLICES, *OF_FAILURE):
            raise NotExactError(f"`{reduction.op}` has no exact derivative")
    with np.errstate(all="ignore"), ExitStack() as stack:
        runs = _Runs(case, found, names, stack)
        gradients = [runs.gradient(measure) for measure in measures]
    if not runs.lifted:
        return gradients
    # What stood in for a probability of 0 must not show in the values.
    reduced = ExactEngine().reduce(case, found)
    return [
        Gradient(measure.value(case, reduced), own.derivatives, own.obstacles)
        for measure, own in zip(measures, gradients, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Run:
    slopes: Slopes
    solution: Solution

    def gradient(self, by_series: Floats) -> dict[Hashable, float]:
        return self.slopes.gradient(self.solution, by_series=by_series) if by_series.any() else {}


@contextmanager
def _running(slopes: Slopes) -> Iterator[_Run]:
    """Solve, and again with a finer bound if what was dropped could show in an answer."""
    for negligible in (NEGLIGIBLE, NEGLIGIBLE**2, 0.0):
        with slopes.solving(negligible) as solution:
            sizes = np.abs(solution.series)
            smallest = np.minimum(sizes.mean(axis=1), np.where(sizes[:, -1] > 0, sizes[:, -1], np.inf))
            is_accurate = (solution.errors <= _ACCURACY * smallest) | (smallest + negligible < _UNSEEN)
            if not negligible or is_accurate.all():
                yield _Run(slopes, solution)
                return


class _Runs:
    """The forward passes behind some reductions, kept open for backward ones."""

    def __init__(self, case: Case, found: Sequence[Expr], names: Sequence[str], stack: ExitStack) -> None:
        self._case, self._names, self._solvers = case, names, Solvers.of(case, found)
        smooth = set(names) - self._solvers.stepped(case, found)
        slopes = self._slopes(smooth)
        self._abrupt = {key for own in slopes for key in own.abrupt}
        if self._abrupt:
            slopes = self._slopes(smooth - self._abrupt)
        self._main, *self._causes = (stack.enter_context(_running(own)) for own in slopes)
        self._seeds, self.lifted = slopes[0].seeds, any(own.lifted for own in slopes)
        self._reduced = {own: self._value(own) for own in found}
        self._stepped = set(names) - smooth
        self._unbalanced = breaking_a_sum(case.network.requirements, Tangents(case.values, {}, self._seeds))
        self._unbalanced.update(*(own.unbalanced for own in slopes))

    def _slopes(self, names: set[str]) -> list[Slopes]:
        case = self._case
        timeline, seeds = Timeline.of(case.slices), seeds_of(case, names)
        return [Slopes(solver, case.on(solver.network), timeline, seeds) for solver in self._solvers.everyone]

    def gradient(self, measure: Measure) -> Gradient:
        case, own = self._case, reductions([measure])
        seeds = {**self._seeds, **{reduction: {reduction: 1.0} for reduction in own}}
        direct = Tangents(case.values, self._reduced, seeds).of(measure.expr)
        factors = {reduction: float(direct.get(reduction, 0.0)) for reduction in own}
        shares = [
            direct,
            self._through_the_series(factors),
            *map(self._beside_the_series, own, factors.values()),
        ]
        total = {name: float(sum(share.get(name, 0.0) for share in shares)) for name in self._names}
        stepped = self._stepped | self._solvers.stepped(case, [measure.expr])
        obstacles: dict[str, Obstacle] = {}
        for name in self._names:
            if name in stepped:
                obstacles[name] = "stepped"
            elif name in self._unbalanced:
                obstacles[name] = "sum"
            elif name in self._abrupt or not math.isfinite(total[name]):
                obstacles[name] = "corner"
        derivatives = {name: total[name] for name in self._names if name not in obstacles}
        return Gradient(measure.value(case, self._reduced), derivatives, obstacles)

    def _series(self, reduction: Expr) -> NDArray[np.float64]:
        return np.asarray(self._main.solution.series[self._solvers.row_of(reduction)], dtype=np.float64)

    def _value(self, reduction: Expr) -> float:
        if reduction.op in OVER_SLICES:
            return reduce_series(reduction.op, self._series(reduction), self._case)
        survives, failed = self._by_cause(reduction)
        log = np.where(failed < survives, np.log1p(-failed), np.log(survives)).sum()
        return float(np.exp(log) if reduction.op == "reliability" else 0.0 - np.expm1(log))

    def _by_cause(self, reduction: Expr) -> Floats:
        """Two rows: the chance that each cause has not held by the date of the reduction, and that it has."""
        until = slices_until(reduction, self._case)
        return np.array(
            [run.solution.series[:, until - 1] if until else (1.0, 0.0) for run in self._causes]
        ).T

    def _through_the_series(self, factors: Mapping[Expr, float]) -> dict[Hashable, float]:
        """A peak that several slices share has a derivative only where theirs agree."""
        by_last, by_mixture = np.zeros((2, *self._main.solution.series.shape))
        for reduction in (own for own in factors if own.op in OVER_SLICES):
            if reduction.op == "peak":
                last, mixture = _peak_weights(self._series(reduction))
            else:
                last = mixture = slice_weights(reduction.op, self._case)
            by_last[self._solvers.row_of(reduction)] += factors[reduction] * last
            by_mixture[self._solvers.row_of(reduction)] += factors[reduction] * mixture
        found = self._main.gradient(by_last)
        if np.array_equal(by_last, by_mixture):
            return found
        other = self._main.gradient(by_mixture)
        return {
            key: found.get(key, 0.0)
            if math.isclose(found.get(key, 0.0), other.get(key, 0.0), rel_tol=1e-7)
            else math.nan
            for key in found.keys() | other.keys()
        }

    def _beside_the_series(self, reduction: Expr, factor: float) -> Mapping[Hashable, float]:
        """What comes through the discount rate, or through the causes of failure."""
        case = self._case
        if reduction.op == "discounted":
            slope = -factor * (case.times * slice_weights("discounted", case)) @ self._series(reduction)
            moved = Tangents(case.values, {}, self._seeds).of(param(DISCOUNT_PARAMETER))
            return {key: float(slope * own) for key, own in moved.items()}
        shares = []
        if reduction.op in OF_FAILURE and (until := slices_until(reduction, case)):
            survives, failed = self._by_cause(reduction)
            factor *= 1.0 if reduction.op == "reliability" else -1.0
            for index, run in enumerate(self._causes):
                # The smaller of the two probabilities has the more accurate derivative.
                by_series, side = np.zeros_like(run.solution.series), int(failed[index] < survives[index])
                by_series[side, until - 1] = (-1) ** side * factor * np.delete(survives, index).prod()
                shares.append((1.0, run.gradient(by_series)))
        return combined(shares)


def _peak_weights(series: Floats) -> tuple[Floats, Floats]:
    """The weights that pick the last highest slice, and an uneven mixture of all those that tie with it."""
    tied = np.flatnonzero(series >= series.max() - _TIE * abs(series.max()))
    last, mixture = np.zeros((2, len(series)))
    last[tied[-1:]] = 1.0
    mixture[tied] = 1 / (np.arange(len(tied)) + math.pi)
    return last, mixture / mixture.sum()
