"""The estimates of a fit in continuous time and on continuous levels.

The maximum x(h) is found again on each finer step and finer cells h, by a few quasi-Newton steps from where the
maxima so far point. What is extrapolated is exp(x(h) - x_0), with x_0 the maximum as modelled: coordinates have no
constraints to break, and an error in them is a share of a positive value.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import collect_notes, collect_warnings, spend
from virmalab.description.edits import with_changes
from virmalab.errors import DataError
from virmalab.estimation.likelihood import Likelihood, counted_pieces
from virmalab.estimation.optimizer import LikelihoodObjective, Point, covariance_at, maximize
from virmalab.estimation.parameters import LinearTransform, ParameterSpace
from virmalab.estimation.posterior import Posterior, Prior
from virmalab.estimation.refined_records import RefinedRecords, counted, effort_for, is_logged_by_step, pooled
from virmalab.files.records import Records
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.continuous import (
    AIM,
    CHECKING,
    UNSETTLED,
    ContinuousEstimate,
    ContinuousFigures,
    Effort,
    Question,
    converged,
    tie_to_step,
)
from virmalab.inference.continuous.convergence import Convergence
from virmalab.inference.engines import Estimate, Method
from virmalab.language.expr import Expr
from virmalab.model import Compiled, Model, compiled
from virmalab.network.case import Case
from virmalab.network.placing import TimedHistory
from virmalab.network.records import History

Objective = Callable[[Floats], Point]

SMALL_BIAS = 0.25
"""Of a standard error. With such a bias, a 95% interval still covers 94% of the time."""
_WIDEST_DEVIATION = 3.0
"""Along a ridge the likelihood says nothing, and Newton's step is kept short."""
_PRECISION = 0.02
"""Of the tolerance: a Newton step that is this short is the last."""
_MOST_NEWTON_STEPS, _LONGEST_MOVE = 12, 1.0
_STALE = 0.4
"""How far from where it was taken a curvature is trusted."""
_OFF_THE_EDGE, _TO_AN_END, _WIDEST_EXPONENT = 7.0, 6.0, 200.0
_PLACEMENTS_IN_ALL, _MOST_PLACEMENTS = 400, 16
_DITHER_NOISE, _MAGNIFIED = 1.5, 5.0
"""A time that is off by up to a step is so by 0.29 of one, and the extrapolation magnifies that about 5 times."""
_FEW_STEPS, _SLOPE_OF_A_DENSITY = 4, 2.0
"""By about how much the score of a shape moves with the logarithm of a very short stay."""
_WORK_OF_A_PASS, _WORK_OF_A_NUMBER = 1.5e6, 40_000
_WITH_A_GRADIENT = 4
_PASSES_OF_A_FIT = 60
"""A check may take the work of so many passes on the model's own step, as the fit and its intervals do."""


class ContinuousMaximum(NamedTuple):
    """Where the maximum lies in the limit. The arrays are (coordinates,), and `covariance` is square."""

    space: ParameterSpace
    x: Floats
    uncertainty: Floats
    """It is infinite where the values have not settled, and `x` is then that of the finest step."""
    covariance: Floats
    """Rough, from the curvature on some step."""
    finest: Likelihood
    """On the finest step and cells that were reached."""
    finest_x: Floats

    @property
    def values(self) -> Floats:
        return self.space.values(self.x)

    @property
    def errors(self) -> Floats:
        """(unknowns,): the uncertainty of each value."""
        slopes = np.abs(self.space.jacobian(self.x))
        return np.asarray((slopes * np.where(slopes > 0, self.uncertainty, 0.0)).sum(axis=1))

    @property
    def standard_errors(self) -> Floats:
        """(unknowns,), by the delta method."""
        slopes = self.space.jacobian(self.x)
        return np.asarray(np.sqrt(np.einsum("uc,cd,ud->u", slopes, self.covariance, slopes)))

    @property
    def is_vague(self) -> Booleans:
        """(unknowns,): whether the records say next to nothing of it, as at the end of its range or on a ridge."""
        slopes = np.abs(self.space.jacobian(self.x))
        return np.asarray(slopes @ _is_flat(self.covariance) >= slopes.sum(axis=1) / 2)

    def excess(self, tolerance: float, share_of_stderr: float) -> Floats:
        """(unknowns,): each error over the greater of the tolerance and that share of the standard error."""
        allowed = np.maximum(tolerance * np.abs(self.values), share_of_stderr * self.standard_errors)
        is_settled = np.isfinite(self.errors)
        return np.where(self.is_vague & is_settled, 0.0, self.errors / np.maximum(allowed, 1e-300))


@dataclass(frozen=True, eq=False)
class ContinuousFit:
    """From the maximum `x` on the model's own step and grids. With `priors`, it is that of the posterior."""

    model: Model
    """With the free parameters."""
    columns: tuple[str, ...]
    histories: Sequence[History]
    space: ParameterSpace
    x: Floats
    tolerance: float
    priors: Mapping[str, Prior] | None = None

    def records(self) -> RefinedRecords:
        model = compiled(self.model)
        case = model.case.with_values(self.space.named_at(self.x))
        histories = [TimedHistory.of(history) for history in self.histories]
        return RefinedRecords(
            model, case, self.columns, histories, is_logged_by_step(self.histories, case.step)
        )

    def limit(self, effort: Effort) -> tuple[ContinuousMaximum | None, str]:
        """The first limit within the tolerance, or else the best; and if so, why there is no better.

        A check is also content with an error that is small beside the standard error.
        """
        is_a_check = effort is CHECKING
        share = SMALL_BIAS / 2 if is_a_check else self.tolerance
        with np.errstate(all="ignore"), collect_warnings(), collect_notes():
            refits = _Refits(self)
            effort = effort_for(effort, _PASSES_OF_A_FIT * refits.work_of_a_pass())
            refits.most_work = effort.rounds[-1][0]
            convergence = Convergence(refits.refinement, Question(refits.figures), Method("exact"), effort)

            def excess(limit: ContinuousFigures) -> float:
                return float(refits.maximum(limit).excess(self.tolerance, share).max()) / AIM

            if (limit := converged(convergence, excess)) is None:
                return None, convergence.obstacle
            found = refits.maximum(limit)
            if excess(limit) <= 1 / AIM:
                return found, ""
            if not is_a_check and np.isinf(found.errors[~found.is_vague]).any():
                return (
                    None,
                    UNSETTLED,
                )  # Values that run off as the step shrinks are worse than those as modelled.
            return found, UNSETTLED if np.isinf(excess(limit)) else convergence.obstacle

    def accuracies(
        self, estimates: Floats, found: ContinuousMaximum | None, obstacle: str
    ) -> dict[str, Accuracy]:
        """By label, of each finite estimate as modelled. A bias that is small beside the standard error is none."""
        space, accuracies = self.space, {}
        for index in np.flatnonzero(np.isfinite(estimates)).tolist():
            modelled, ends = float(estimates[index]), space.transform_of(index).ends
            continuous, tolerance = ContinuousEstimate(None, obstacle), self.tolerance
            if found is not None:
                before, after = space.values(self.x)[index], found.values[index]
                value, error = float(moved(modelled, before, after, ends)), float(found.errors[index])
                if modelled in ends:
                    is_at_the_end = found.is_vague[index] or math.isclose(after, modelled, rel_tol=1e-3)
                    value, error = (modelled, 0.0) if is_at_the_end else (float(after), error)
                missed = obstacle if found.excess(tolerance, tolerance)[index] > 1 else ""
                continuous = ContinuousEstimate(Estimate(value, uncertainty=error), missed)
                tolerance = max(
                    tolerance, SMALL_BIAS * found.standard_errors[index] / (abs(value) or math.inf)
                )
            accuracies[space.labels[index]] = Accuracy(Estimate(modelled), continuous, tolerance)
        return accuracies


def moved(values: Floats | float, before: float, after: float, ends: tuple[float, float]) -> Floats:
    """Values of one unknown, moved as from `before` to `after`: by a sum, a factor or odds, as its range has `ends`."""
    values, (least, most) = np.asarray(values), ends
    if least == -math.inf or before == after:
        return np.asarray(values + (after - before))
    if most == math.inf:
        return np.asarray(values * (after / before))
    odds = values * (after * (most - before))
    return np.asarray(most * odds / (odds + (most - values) * before * (most - after)))


def in_continuous_time(model: Compiled) -> Compiled:
    """With a file that says so, unless its step is part of it."""
    if tie_to_step(model):
        return model
    return Compiled.of(with_changes(model.document, {("time", "continuous"): "true"}))


def _is_flat(covariance: Floats) -> Booleans:
    return np.asarray(np.diag(covariance) > _WIDEST_DEVIATION**2 / 4)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CountedObjective(LikelihoodObjective):
    """The engine counts the work of its forward pass alone. No pass may take over the `most`."""

    overhead: float
    most: float

    def __call__(self, x: Floats) -> Point:
        point, work = counted(lambda: LikelihoodObjective.__call__(self, x), self.most / _WITH_A_GRADIENT)
        spend(_WITH_A_GRADIENT * work + self.overhead)
        return point


class _Refit(NamedTuple):
    likelihood: Likelihood
    x: Floats


class _Refits:
    """The maximum on each case that is asked for, each from those before."""

    def __init__(self, fit: ContinuousFit) -> None:
        self._fit, self._space, self._records = fit, fit.space, fit.records()
        self.refinement = self._records.refinement()
        distinct = len({(each.history, each.times) for each in self._records.histories})
        self._most = int(np.clip(_PLACEMENTS_IN_ALL // distinct, 1, _MOST_PLACEMENTS))
        if max(len(each.history.entries) for each in self._records.histories) == 1:
            self._most = 2  # Their placements are few, however many they are.
        entries = (entry for history in fit.histories for entry in history.entries)
        numbers = {seen for entry in entries for _, seen in entry.seen if isinstance(seen, float)}
        self._overhead = _WORK_OF_A_PASS + _WORK_OF_A_NUMBER * len(numbers)
        self.most_work = math.inf
        self._found: dict[tuple[float, int], _Refit] = {}
        """By the step, and by how many times the cells were halved."""
        self._cell_sizes: dict[float, dict[tuple[Expr, ...], int]] = defaultdict(dict)
        self._by_figures: dict[bytes, _Refit] = {}
        self._covariance: Floats = np.zeros((0, 0))
        self._inverse_hessian: Floats = self._covariance
        self._curvature_at = fit.x
        self._was_flat = np.zeros(len(fit.x), dtype=bool)

    def work_of_a_pass(self) -> float:
        """On the model's own step and grids."""
        records = self._records
        table = Records("", records.roles(records.case), tuple(self._fit.histories), 0)
        return _WITH_A_GRADIENT * counted(lambda: Likelihood(table).value({}))[1] + self._overhead

    def figures(self, case: Case) -> Floats:
        sizes = self._cell_sizes[case.step]
        size = tuple(level.grid.cell for level in case.network.levels.values() if level.grid)
        cells = sizes.setdefault(size, len(sizes))
        objective, start = self._on(case, self._guess(case.step, cells))
        target = self._target(objective)
        if not self._found:
            self._take_curvature(target, start)
            self._was_flat = _is_flat(self._covariance)
        elif np.abs(start.x - self._curvature_at).max() > _STALE:
            self._take_curvature(target, start)
        x = self._maximum(target, start)
        if np.abs(x - self._curvature_at).max() > _STALE:
            self._take_curvature(target, start := target(x))
            x = self._maximum(target, start)
        # At the end of its range a coordinate has no slope, even where the likelihood now rises away from it.
        if (inside := self._off_the_edges(x)) is not x:
            probe = target(inside)
            if probe.value > target(x).value + 1e-6:
                x = maximize(target, probe, self._space.limits, 1e-4).point.x
        figures = np.exp(np.clip(x - self._fit.x, -_WIDEST_EXPONENT, _WIDEST_EXPONENT))
        self._found[case.step, cells] = self._by_figures[figures.tobytes()] = _Refit(objective.likelihood, x)
        return np.asarray(figures)

    def _take_curvature(self, objective: Objective, point: Point) -> None:
        self._covariance = self._inverse_hessian = covariance_at(objective, point, _WIDEST_DEVIATION)
        self._curvature_at = point.x

    def maximum(self, limit: ContinuousFigures) -> ContinuousMaximum:
        finest = self._by_figures[limit.finest.tobytes()]
        # What halves with the step has the limit 0, which is no value of a coordinate.
        has_settled = (limit.uncertainty < limit.values / 2) & (limit.values > limit.finest / 4)
        # Where the likelihood has become flat, a search ends wherever it starts.
        has_settled &= self._was_flat | ~_is_flat(self._covariance)
        x = np.where(has_settled, self._fit.x + np.log(limit.values), finest.x)
        uncertainty = np.where(has_settled, limit.uncertainty / limit.values, np.inf)
        has_ended = self._has_ended(limit)
        x, uncertainty = np.where(has_ended, finest.x, x), np.where(has_ended, 0.0, uncertainty)
        uncertainty += _PRECISION * self._fit.tolerance + self._left_by_placing(limit.by_step[-1].step)
        return ContinuousMaximum(self._space, self._space.clip(x), uncertainty, self._covariance, *finest)

    def _has_ended(self, limit: ContinuousFigures) -> Booleans:
        """Whether each coordinate has gone to a finite end of its range, as a rate that only a long step needs."""
        moves = np.log([each.values for each in limit.by_step[-2:]])
        ends = np.array([part.ends for part in self._space.transforms for _ in range(part.size)])
        is_far = np.array([(moves < -_TO_AN_END).all(axis=0), (moves > _TO_AN_END).all(axis=0)]).T
        return np.asarray((is_far & np.isfinite(ends)).any(axis=1) & _is_flat(self._covariance))

    def _left_by_placing(self, step: float) -> Floats | float:
        """What no extrapolation removes, as the errors in the times are shares of the shortest stay.

        They are at random where a history has too few placements, and all one way next to a date of the calendar.
        Interpolation leaves one of the second order, which changes from step to step. And the shape of a law
        reads the logarithm of a dated stay, which is far off if that lasts only a few steps.
        """
        histories, stay = self._records.histories, self.refinement.scales.shortest_stay
        if not self.refinement.refines_step:
            return 0.0
        share = np.mean([len(each.fractions(step)) >= self._most for each in histories])
        deviations = np.sqrt(share * np.diag(self._covariance))
        at_random = _DITHER_NOISE * deviations * step / (stay * self._most)
        fractions = np.array([fraction for each in histories for fraction in each.fractions(step)])
        bent = (step / stay) ** 2 * np.mean(fractions * (1 - fractions)) if len(fractions) else 0.0
        bent /= math.sqrt(max(len(np.unique(fractions)), 1))
        next_to_dates = np.concatenate(self._records.next_to_dates(step)).mean() / stay
        stays = np.array([] if self._records.is_logged else [x for each in histories for x in each.stays()])
        logs = np.linalg.norm(np.log(np.maximum(_FEW_STEPS * step / stays, 1)))
        too_short = _SLOPE_OF_A_DENSITY * logs * np.diag(self._covariance)
        for _, members, axes in self._space.parts():
            too_short[axes] *= self._space.unknowns[members[0]].kind in ("shape", "log time")
        return np.asarray(at_random + _MAGNIFIED * bent + next_to_dates + too_short)

    def _target(self, objective: LikelihoodObjective) -> Objective:
        return objective if self._fit.priors is None else Posterior(objective, self._fit.priors)

    def _on(self, case: Case, guess: Floats) -> tuple[LikelihoodObjective, Point]:
        """The likelihood on a refined case, and a point to start from at which the records are possible."""
        records, roles = self._records, self._records.roles(case)
        placements = records.placements(case, self._most, dithered=True)

        for is_checked in (False, True):
            if is_checked:
                guess = self._fit.x
                placements = list(records.possible(roles, placements))
            likelihood = Likelihood(Records("", roles, (), 0), counted_pieces(roles, pooled(placements)))
            objective = _CountedObjective(
                likelihood, self._space, overhead=self._overhead, most=self.most_work
            )
            if np.isfinite((start := self._target(objective)(guess)).value):
                return objective, start
        raise DataError("the records are impossible at the estimates")

    def _guess(self, step: float, cells: int) -> Floats:
        """A halving moves the maximum as it did on the step before, or by a fraction of the last halving."""
        found = {at: refit.x for at, refit in self._found.items()}
        if (step, cells) in found:
            return found[step, cells]
        for sides, base, share in (
            (((step, cells - 1), (2 * step, cells)), (2 * step, cells - 1), 1.0),
            (((step, cells - 1), (step, cells - 1)), (step, cells - 2), 0.25),
            (((2 * step, cells), (2 * step, cells)), (4 * step, cells), 0.5),
        ):
            if found.keys() >= {*sides, base}:
                return self._space.clip(found[sides[0]] + share * (found[sides[1]] - found[base]))
        return found.get((step, cells - 1), found.get((2 * step, cells), self._fit.x))

    def _maximum(self, objective: Objective, point: Point) -> Floats:
        """By BFGS from the known curvature. At a kink or an edge it fails, and the usual search takes over."""
        inverse, precision = self._inverse_hessian, _PRECISION * self._fit.tolerance
        for _ in range(_MOST_NEWTON_STEPS):
            move = inverse @ point.gradient
            move = self._space.clip(point.x + move / max(1.0, np.abs(move).max() / _LONGEST_MOVE)) - point.x
            if np.abs(move).max() < precision or move @ point.gradient < 1e-9:
                self._inverse_hessian = inverse
                return np.asarray(point.x + move)
            tried = (objective(point.x + share * move) for share in (1, 0.3, 0.1))
            if (after := next((each for each in tried if each.value > point.value), None)) is None:
                break
            move, fall = after.x - point.x, point.gradient - after.gradient
            if (curvature := move @ fall) > 0:
                across = np.eye(len(move)) - np.outer(move, fall) / curvature
                inverse = across @ inverse @ across.T + np.outer(move, move) / curvature
            point = after
        return maximize(objective, point, self._space.limits, 1e-4, self._covariance).point.x

    def _off_the_edges(self, x: Floats) -> Floats:
        """The same array if no coordinate has run off towards an end of its range."""
        is_far = (np.abs(x) > _OFF_THE_EDGE) & _is_flat(self._covariance)
        for transform, _, axes in self._space.parts():
            is_far[axes] &= not isinstance(transform, LinearTransform)
        return np.where(is_far, np.sign(x) * _OFF_THE_EDGE, x) if is_far.any() else x
