"""The chain rule, dQ/dtheta = dQ/dc @ dc/dtheta, where Q is a log-likelihood or a measure.

**The lift.** The engine follows only the edges whose probability is above 0. If a coefficient is 0 and a
parameter moves it, as `1 - pod` at pod = 1, the states behind it are never visited, and the backward pass would
give dQ/dc = 0. Such a coefficient is *lifted* to 1e-150. Q is a smooth function of the coefficients, so the
derivative there is the one-sided derivative at 0, to far below rounding. A value that should be 0 would come
out tiny, so after a lift the values are taken from a plain run.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Indices, Integers
from virmalab.errors import ModelError, quoted
from virmalab.inference import exact
from virmalab.inference.engines import ExactEngine
from virmalab.inference.exact import NEGLIGIBLE, UNDERFLOW, Solution, Solver
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.gradients.obstacles import Obstacle, breaking_a_sum, stepped_names
from virmalab.inference.gradients.tangents import Seeds, Tangent, Tangents, combined, moves, seeds_of
from virmalab.inference.refusals import NotExactError, refusing_if_too_large
from virmalab.language.expr import Expr, param
from virmalab.language.numeric import Values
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

_LIFT = 1e-150
_LEFT_BY_A_LIFT = 1e30 * _LIFT
_STEEP = 1e4
"""The slope of a probability, over that probability, up to which the engine's usual bound serves."""
_FLAT, _ROUNDING, _ACCURACY, _TIE = 1e-100, 1e-14, 1e-9, 1e-11
_NEGLIGIBLE = 1e-30
"""An answer this small is not worth a finer bound."""


class _Jacobian(NamedTuple):
    """The entries of dc/dtheta that are not 0, for one table of coefficients. Each array is (entries,)."""

    slots: Integers
    parameters: Integers
    slopes: Floats
    liftable: Booleans
    """Whether the coefficient is a probability that moves, and not a reward or the NaN of a broken requirement."""


class _DifferentiableSolver:
    """One solver at one set of values. Inside `solved`, each call of `gradient` is one backward pass."""

    solution: Solution

    def __init__(self, solver: Solver, case: Case, timeline: Timeline, seeds: Seeds) -> None:
        self._solver, self._case, self._timeline, self._seeds = solver, case, timeline, seeds
        self._parameters: dict[Hashable, int] = defaultdict(lambda: len(self._parameters))
        self._jacobians: dict[CoefficientTable, _Jacobian] = {}
        self.has_lifted = False
        self.unbalanced: set[object] = set()
        """The parameters that would break a sum to 1."""
        self.abrupt: set[object] = set()
        """The parameters that raise a probability of 0 with no finite slope, so that a lift cannot follow them."""
        self._steepness = _STEEP
        for model in solver.models:
            with refusing_if_too_large(model.cluster):
                structure = model.structure(case.values, timeline)[0]
            jacobian = self._jacobian(structure.table, structure.circuit.tape.reward_slot)
            slots, parameters, slopes, _ = _Jacobian._make(column[jacobian.liftable] for column in jacobian)
            chances, is_finite = self._lifted(structure.table, case.values)[slots], np.isfinite(slopes)
            self._steepness = np.max(np.abs(slopes) / chances, where=is_finite, initial=self._steepness)
            abrupt = set(parameters[~is_finite & (chances == _LIFT)].tolist())
            self.abrupt |= {key for key, index in self._parameters.items() if index in abrupt}

    @contextmanager
    def solved(self, negligible: float) -> Iterator[Solution]:
        # A state too rare to show in a value shows in a derivative if its probability moves steeply.
        bound = max(negligible * _STEEP / self._steepness, UNDERFLOW)
        with self._solver.differentiable(
            self._case, self._timeline, negligible=bound, fill=self._lifted
        ) as self.solution:
            yield self.solution

    @contextmanager
    def solved_accurately(self) -> Iterator[Solution]:
        """Solve again with a finer bound, as long as what was dropped could show in a series."""
        for negligible in (NEGLIGIBLE, NEGLIGIBLE**2, 0.0):
            with self.solved(negligible) as solution:
                sizes = np.abs(solution.series)
                smallest = np.minimum(sizes.mean(axis=1), np.where(sizes[:, -1] > 0, sizes[:, -1], np.inf))
                is_accurate = (solution.errors <= _ACCURACY * smallest) | (
                    smallest + negligible < _NEGLIGIBLE
                )
                if not negligible or is_accurate.all():
                    yield solution
                    return

    def gradient(self, d_series: Floats | None, d_log_likelihood: Floats | None = None) -> Tangent:
        """dQ/dtheta, from the derivatives of Q that `Solver.gradient` takes."""
        if d_series is not None and not d_series.any():
            return {}
        totals, sizes = np.zeros((2, len(self._parameters)))
        for table, d_coefficients in self._solver.gradient(self.solution, d_series, d_log_likelihood):
            slots, parameters, slopes, _ = self._jacobians[table]
            # A coefficient that is never used adds nothing, even if its slope is infinite.
            terms = np.where(d_coefficients[slots] == 0, 0.0, d_coefficients[slots] * slopes)
            totals += np.bincount(parameters, terms, len(totals))
            sizes += np.bincount(parameters, np.abs(terms), len(totals))
        noise = np.maximum(_ROUNDING * sizes, _LEFT_BY_A_LIFT if self.has_lifted else 0.0)
        totals[np.abs(totals) < noise] = 0.0
        return dict(zip(self._parameters, totals.tolist(), strict=True))

    def _lifted(self, table: CoefficientTable, values: Values) -> Floats:
        coefficients, jacobian = table.evaluate(values), self._jacobian(table)
        slots = jacobian.slots[jacobian.liftable]
        if len(zeros := slots[np.abs(coefficients[slots]) < _LIFT]):
            self.has_lifted, coefficients = True, coefficients.copy()
            coefficients[zeros] = _LIFT
        return coefficients

    def _jacobian(self, table: CoefficientTable, reward_slots: Indices | Sequence[int] = ()) -> _Jacobian:
        if table in self._jacobians:
            return self._jacobians[table]
        slots, parameters, slopes = [np.zeros(0, dtype=np.int64)], [0], [np.zeros(0)]
        for block in (block for block in table.blocks if moves(block.params, self._seeds)):
            tangents = Tangents(self._case.values, block.columns, self._seeds)
            self.unbalanced |= breaking_a_sum(block.requirements, tangents)
            zeros = np.zeros(block.slots.shape[1:])
            for expr, slots_of_expr in zip(block.exprs, block.slots, strict=True):
                for key, slope in tangents.of(expr).items():
                    slots.append(slots_of_expr.ravel())
                    parameters.append(self._parameters[key])
                    slopes.append((zeros + slope).ravel())
        kept = (slope := np.concatenate(slopes)) != 0
        slot, parameter = np.concatenate(slots)[kept], np.repeat(parameters, list(map(len, slots)))[kept]
        is_probability = ~np.isnan(table.evaluate(self._case.values))
        is_probability[np.asarray(reward_slots, dtype=np.int64)] = False
        liftable = is_probability[slot] & ~(np.abs(slope[kept]) < _FLAT)
        return self._jacobians.setdefault(table, _Jacobian(slot, parameter, slope[kept], liftable))


class Likelihoods(NamedTuple):
    logs: Floats
    """(histories,): minus infinity for one that is impossible."""
    gradient: dict[str, Any]
    """Of the weighted sum of the possible histories: a float for each parameter, or an array for a list."""


def log_likelihood_gradient(
    case: Case, timeline: Timeline, names: Sequence[str], counts: Floats | None = None
) -> Likelihoods:
    """Q = sum over the histories h of counts[h] * log P(evidence of h), for a `case` that carries evidence.

    Where probabilities must sum to 1, the gradient holds for the moves that keep that sum. It is NaN at a corner.
    """
    plain, firsts, lasts = Solver.of(case.network, ()), timeline.bounds[:-1], timeline.bounds[1:] - 1
    if stepped := sorted(stepped_names(case, plain).intersection(names)):
        raise ModelError(
            f"there is no derivative by {quoted(stepped)}: a period or a threshold acts in jumps"
        )

    def differentiate(negligible: float) -> tuple[Floats, Tangent]:
        # A lifted probability would make an impossible history merely unlikely.
        unlifted = exact.log_likelihoods(case, timeline) if solver.has_lifted else None
        with solver.solved(negligible) as solution:
            logs = np.add.reduceat(solution.log_likelihoods if unlifted is None else unlifted, firsts)
            d_logs = np.zeros(len(timeline))
            d_logs[lasts] = np.isfinite(logs) * (1.0 if counts is None else counts)
            return logs, solver.gradient(None, d_logs)

    with np.errstate(all="ignore"):
        solver = _DifferentiableSolver(plain, case, timeline, seeds_of(case, names))
        logs, tangent = exact.dropping_least(differentiate)
    gradient: dict[str, Any] = {name: tangent.get(name, 0.0) for name in names}
    for name in names:
        if isinstance(members := case.values[name], tuple):
            gradient[name] = np.array([tangent.get((name, index), 0.0) for index in range(len(members))])
    return Likelihoods(logs, gradient)


class ReductionSolvers:
    """The solvers from which some reductions are read, for gradients and for formulas.

    The first gives the series that are reduced over the slices. Each of the others is for one independent
    cause of failure, and gives two series: the chance that it has not yet held, and the chance that it has.
    """

    def __init__(self, case: Case, asked: Sequence[Expr]) -> None:
        self._case, network, causes = case, case.network, []
        if (failure := network.failure) and any(reduction.op in OF_FAILURE for reduction in asked):
            # Evidence can tie together causes that would be independent without it.
            causes = [failure] if network.weights else exact.independent_causes(network, failure)
        series = dict.fromkeys(reduction.args[0] for reduction in asked if reduction.op in OVER_SLICES)
        self.solvers = [Solver.of(network, list(series))]
        for passage in (exact.first_passage(network, cause) for cause in causes):
            self.solvers.append(Solver.of(passage.network, [passage.survives, passage.has_failed]))

    def series_index(self, reduction: Expr) -> int:
        return self.solvers[0].exprs.index(reduction.args[0])

    def stepped_names(self, also: Sequence[Expr]) -> frozenset[str]:
        return frozenset().union(*(stepped_names(self._case, solver, also) for solver in self.solvers))


@dataclass(frozen=True)
class Gradient:
    value: float
    derivatives: Mapping[str, float]
    """One-sided for a parameter at the end of its range."""
    obstacles: Mapping[str, Obstacle]
    """For each of the other parameters, why it has none."""


def measure_gradients(case: Case, measures: Sequence[Measure], names: Sequence[str]) -> list[Gradient]:
    """The derivatives by `names`, which are single numbers. A measure may hold any reduction but `long_run`."""
    asked = reductions(measures)
    for reduction in asked:
        if reduction.op not in (*OVER_SLICES, *OF_FAILURE):
            raise NotExactError(f"`{reduction.op}` has no exact derivative")
    with np.errstate(all="ignore"), ExitStack() as open_solvers:
        differentiator = _MeasureDifferentiator(case, asked, names, open_solvers)
        gradients = [differentiator.gradient(measure) for measure in measures]
    if not differentiator.has_lifted:
        return gradients
    reduced = ExactEngine().reduce(case, asked)
    values = (measure.value(case, reduced) for measure in measures)
    return [replace(gradient, value=value) for gradient, value in zip(gradients, values, strict=True)]


class _MeasureDifferentiator:
    """One forward pass for all the measures, kept open for the backward passes of each.

    A measure is a function m(theta, r_1, ..., r_n) of the parameters and of its reductions, so

        dm/dtheta = (its derivative with the r_i fixed) + sum_i dm/dr_i * dr_i/dtheta

    A reduction over the slices is r = sum_t w_t * series_t. These share one backward pass, seeded with
    sum_i dm/dr_i * w_i; and if r is `discounted`, its weights move with the rate too. A reliability is the
    product of the chances R_c of surviving each cause, and takes one backward pass for each.
    """

    def __init__(self, case: Case, asked: Sequence[Expr], names: Sequence[str], stack: ExitStack) -> None:
        self._case, self._names, self._plan = case, names, ReductionSolvers(case, asked)
        self._stepped = self._plan.stepped_names(asked)
        solvers = self._solvers_moving(set(names) - self._stepped)
        self._abrupt = {key for solver in solvers for key in solver.abrupt}
        if self._abrupt:
            solvers = self._solvers_moving(set(names) - self._stepped - self._abrupt)
        for solver in solvers:
            stack.enter_context(solver.solved_accurately())
        self._of_series, *self._of_causes = solvers
        self.has_lifted = any(solver.has_lifted for solver in solvers)
        self._reduced = {reduction: self._value(reduction) for reduction in asked}
        self._tangents = Tangents(case.values, {}, self._seeds)
        self._unbalanced = breaking_a_sum(case.network.requirements, self._tangents)
        self._unbalanced.update(*(solver.unbalanced for solver in solvers))

    def _solvers_moving(self, names: set[str]) -> list[_DifferentiableSolver]:
        case, timeline = self._case, Timeline.of(self._case.slices)
        seeds = self._seeds = seeds_of(case, names)
        return [_DifferentiableSolver(s, case.on(s.network), timeline, seeds) for s in self._plan.solvers]

    def gradient(self, measure: Measure) -> Gradient:
        # Each reduction is seeded as if it were a parameter, which gives dm/dr beside the direct derivatives.
        seeds = {**self._seeds, **{reduction: {reduction: 1.0} for reduction in measure.reductions}}
        direct = Tangents(self._case.values, self._reduced, seeds).of(measure.expr)
        d_reduced = {reduction: float(direct.get(reduction, 0.0)) for reduction in measure.reductions}
        terms = [direct, self._through_series(d_reduced)]
        for reduction, factor in d_reduced.items():
            if reduction.op == "discounted":
                terms.append(self._through_discount_rate(reduction, factor))
            elif reduction.op in OF_FAILURE:
                terms.append(self._through_causes(reduction, factor))
        stepped = self._stepped | self._plan.stepped_names([measure.expr])
        derivatives, obstacles = {}, dict[str, Obstacle]()
        for name in self._names:
            derivative = float(sum(term.get(name, 0.0) for term in terms))
            if name in stepped:
                obstacles[name] = "stepped"
            elif name in self._unbalanced:
                obstacles[name] = "sum"
            elif name in self._abrupt or not math.isfinite(derivative):
                obstacles[name] = "corner"
            else:
                derivatives[name] = derivative
        return Gradient(measure.value(self._case, self._reduced), derivatives, obstacles)

    def _series(self, reduction: Expr) -> Any:
        return self._of_series.solution.series[self._plan.series_index(reduction)]

    def _chances_by_cause(self, until: int) -> Floats:
        """(2, causes): the chance that each has not held in the first `until` slices, and that it has."""
        return np.array([s.solution.series[:, until - 1] if until else (1.0, 0.0) for s in self._of_causes]).T

    def _value(self, reduction: Expr) -> float:
        if reduction.op in OVER_SLICES:
            return reduce_series(reduction.op, self._series(reduction), self._case)
        survives, failed = self._chances_by_cause(slices_until(reduction, self._case))
        log = np.where(failed < survives, np.log1p(-failed), np.log(survives)).sum()
        return float(np.exp(log) if reduction.op == "reliability" else 0.0 - np.expm1(log))

    def _through_series(self, d_reduced: Mapping[Expr, float]) -> Tangent:
        """A peak that several slices share has a derivative only where theirs agree, so it is seeded twice."""
        d_series = np.zeros((2, *self._of_series.solution.series.shape))
        for reduction, factor in d_reduced.items():
            if (kind := reduction.op) in OVER_SLICES:
                series = self._series(reduction)
                weights = _peak_weights(series) if kind == "peak" else slice_weights(kind, self._case)
                d_series[:, self._plan.series_index(reduction)] += factor * weights
        first = self._of_series.gradient(d_series[0])
        if np.array_equal(*d_series):
            return first
        second = self._of_series.gradient(d_series[1])
        pairs = {key: (first.get(key, 0.0), second.get(key, 0.0)) for key in {*first, *second}}
        return {key: a if math.isclose(a, b, rel_tol=1e-7) else math.nan for key, (a, b) in pairs.items()}

    def _through_discount_rate(self, reduction: Expr, factor: float) -> Tangent:
        """w_t = exp(-rate * t), so dr/drate = -sum_t t * w_t * series_t."""
        d_weights = -self._case.times * slice_weights("discounted", self._case)
        slope = factor * d_weights @ self._series(reduction)
        return {key: slope * moved for key, moved in self._tangents.of(param(DISCOUNT_PARAMETER)).items()}

    def _through_causes(self, reduction: Expr, factor: float) -> Tangent:
        """dR/dtheta = sum_c dR_c/dtheta * (the product of the other R_c)."""
        until, terms = slices_until(reduction, self._case), []
        survives, failed = self._chances_by_cause(until)
        factor *= 1.0 if reduction.op == "reliability" else -1.0
        for cause, solver in enumerate(self._of_causes if until else ()):
            # Of R_c and 1 - R_c, the smaller has the more accurate derivative.
            d_series, side = np.zeros_like(solver.solution.series), int(failed[cause] < survives[cause])
            d_series[side, until - 1] = (-1) ** side * factor * np.delete(survives, cause).prod()
            terms.append((1.0, solver.gradient(d_series)))
        return combined(terms)


def _peak_weights(series: Floats) -> Floats:
    """(2, slices): the weights that pick the last highest slice, and an uneven mixture of all that tie with it."""
    tied = np.flatnonzero(series >= series.max() - _TIE * abs(series.max()))
    last, mixture = np.zeros((2, len(series)))
    last[tied[-1:]] = 1.0
    mixture[tied] = 1 / (np.arange(len(tied)) + math.pi)
    return np.array([last, mixture / mixture.sum()])
