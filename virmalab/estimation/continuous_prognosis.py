"""The states of units and their times left, in continuous time and on continuous levels.

Each figure is averaged over the placements of a history, and extrapolated over steps and cells. What needs only
the near future, as a risk does, is refined apart from the times left, which need whole lives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import DataError
from virmalab.estimation.own_values import predict_each
from virmalab.estimation.refined_records import Placements, RefinedRecords
from virmalab.inference.continuous import (
    AIM,
    UNSETTLED,
    ContinuousEstimate,
    ContinuousFigures,
    Effort,
    Figures,
    Question,
    Refinement,
    converged,
)
from virmalab.inference.continuous.convergence import Convergence
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.markov.prognosis import ForbiddenError, Prediction
from virmalab.inference.markov.time_to_failure import Outlook
from virmalab.network.case import Case

NEGLIGIBLE_RISK = 1e-12
_SMALL_RISK, _SMALL_PROBABILITY, _SMALL_SHARE_OF_A_CURVE, _SHORT_TIME = 1e-6, 0.01, 1e-3, 0.01
"""Under these a figure is judged by its absolute error: the probability of having failed, that of a state, a
point of the distribution, and a time left as a share of the longest of that unit."""
_MOST_PLACEMENTS = 8
_SHARE_OF_A_BIAS = 0.1
_BEND, _ELASTICITY = 0.5, 2.0
"""The error of an interpolation, as a share of the figure, is about this times the square of the share that it
spans. And a figure moves by this many per cent when a time does by 1% of the shortest stay."""
_JUMP = 0.8
"""What placements leave open halves with the step. It is a jump if it keeps this share."""


class Limits(NamedTuple):
    """The arrays are (histories, figures)."""

    values: Floats
    uncertainty: Floats
    """It is infinite where the values have not settled."""
    is_missed: Booleans
    """Whether the tolerance is missed."""
    obstacle: str
    """Why, if it is."""
    exists: bool = True
    """If not, no step was fine enough, and the values are those as modelled."""

    def estimate(self, history: int, figure: int) -> ContinuousEstimate:
        value, uncertainty = float(self.values[history, figure]), float(self.uncertainty[history, figure])
        if not self.exists:
            return ContinuousEstimate(None, self.obstacle)
        obstacle = (
            UNSETTLED if np.isinf(uncertainty) else self.obstacle * bool(self.is_missed[history, figure])
        )
        return ContinuousEstimate(Estimate(value, uncertainty=uncertainty), obstacle)


@dataclass(frozen=True, eq=False)
class ContinuousPrognosis:
    """Each method takes its figures as `modelled`, (histories, figures), which give their scale."""

    records: RefinedRecords
    tolerance: float
    effort: Effort
    is_a_check: bool
    """If so, a bias that is plain need not be known to the tolerance."""

    def times_left(self, modelled: Floats) -> Limits:
        """The mean, and then the quantiles."""

        def figures(case: Case, placed: Sequence[Placements]) -> Floats:
            lives = self._predict(case, placed, Outlook()).lives
            return np.asarray(np.column_stack([lives.mean, lives.interpolated]) * case.step)

        longest = np.max(modelled, axis=1, keepdims=True, where=np.isfinite(modelled), initial=0)
        small = _SHORT_TIME * np.maximum(longest, self.records.case.step)
        return self._limits(figures, self.records.refinement(), modelled, small)

    def present(self, within: float, modelled: Floats, nodes: Sequence[str] | None = None) -> Limits:
        """The risk `within` a time. With `nodes`, then the probability of having failed, and their marginals."""

        def figures(case: Case, placed: Sequence[Placements]) -> Floats:
            slices = round(within / case.step, 9)
            lives, marginals, _ = self._predict(case, placed, Outlook(slices, stops_there=True))
            states = [] if nodes is None else [lives.failed, *(marginals[name] for name in nodes)]
            return np.column_stack([lives.risk, *states])

        small, column = np.full(modelled.shape, _SMALL_PROBABILITY), 2
        small[:, :2] = _SMALL_RISK
        small[:, 0] = NEGLIGIBLE_RISK if within else _SMALL_RISK
        for name in nodes or ():
            states = self.records.case.network.nodes[name].states
            if states is None:  # A level's deviation may be 0, so it is judged beside the mean.
                size = np.nanmax(np.abs(modelled[:, column : column + 2]), initial=1e-300)
                small[:, column : column + 2] = _SMALL_PROBABILITY * size
            column += len(states) if states else 2
        return self._limits(figures, self.records.refinement([within]), modelled, small)

    def curve(self, modelled: Floats) -> Limits:
        """For one history, the probability of having failed by each of the model's own slices ahead."""
        count, own = modelled.shape[1], self.records.case.step

        def figures(case: Case, placed: Sequence[Placements]) -> Floats:
            slices = np.arange(count) * round(own / case.step)
            outlook = Outlook(int(slices[-1]), keeps_curve=True, stops_there=True)
            curves = (self._predict(case, [[each]], outlook).curve for each in placed[0])
            return np.array([curve[np.minimum(slices, len(curve) - 1)] for curve in curves])

        small = np.full(modelled.shape, _SMALL_SHARE_OF_A_CURVE * max(modelled.max(), NEGLIGIBLE_RISK))
        return self._limits(figures, self.records.refinement(by_slice=True), modelled, small)

    def _predict(self, case: Case, placed: Sequence[Placements], outlook: Outlook) -> Prediction:
        histories = [history for placements in placed for history, _ in placements]
        entry_slices = self.records.roles(case).entry_slices
        return predict_each(case, self.records.columns, histories, outlook, entry_slices)

    def _averaged(
        self, find: Callable[[Case, Sequence[Placements]], Floats], case: Case
    ) -> tuple[Floats, Floats]:
        """Over the placements of each history: the mean of each figure, and its range."""
        records = self.records
        placed = records.placements(case, _MOST_PLACEMENTS)
        try:
            figures = find(case, placed)
        except ForbiddenError:
            placed = list(records.possible(records.roles(case), placed))
            try:
                figures = find(case, placed)
            except ForbiddenError as error:
                raise DataError(f"the model forbids the records of unit {error.args[0].unit}") from None
        weights = np.array([weight for placements in placed for _, weight in placements])
        starts = np.cumsum([0, *map(len, placed[:-1])])
        spread = np.maximum.reduceat(figures, starts) - np.minimum.reduceat(figures, starts)
        return np.add.reduceat(weights[:, None] * figures, starts), np.nan_to_num(spread, posinf=0)

    def _limits(
        self,
        find: Callable[[Case, Sequence[Placements]], Floats],
        refinement: Refinement,
        modelled: Floats,
        small: Floats,
    ) -> Limits:
        """`find` gives (placements, figures). A `small` amount is added to each figure while it is extrapolated."""
        spreads: dict[float, Floats] = {}
        small, is_wanted = np.broadcast_to(small, modelled.shape).ravel(), ~np.isnan(modelled).ravel()

        def figures(case: Case) -> Floats:
            means, spread = self._averaged(find, case)
            spreads[case.step] = spread.ravel()
            return means.ravel()

        def comparable(by_step: Sequence[Figures], finest_cells: Sequence[Figures]) -> list[Figures]:
            found = np.array([each.values for each in by_step])
            is_finite = np.isfinite(found).all(axis=0)
            in_doubt = ~is_finite & ~np.isinf(found).all(axis=0)
            values = np.where(is_finite & is_wanted, found, 0.0) + small
            if len(by_step) > 1:
                # A unit may be seen so near a jump, such as a renewal, that no step has told on which side it is.
                before, last = (spreads[each.step] for each in by_step[-2:])
                in_doubt |= (last > _JUMP * before) & (last > self.tolerance * np.abs(values[-1]))
            return [
                each._replace(values=row, in_doubt=in_doubt & is_wanted)
                for each, row in zip(by_step, values, strict=True)
            ]

        def uncertainties(limit: ContinuousFigures) -> Floats:
            """Interpolation leaves an error of the second order, which changes from step to step."""
            step = limit.by_step[-1].step
            if not refinement.refines_step:
                return limit.uncertainty
            sizes = np.abs(limit.values)
            moved = np.repeat([each.max() for each in self.records.next_to_dates(step)], modelled.shape[1])
            by_dates = moved * _ELASTICITY * (sizes - small).clip(0) / refinement.scales.shortest_stay
            return np.asarray(limit.uncertainty + is_wanted * (_BEND * spreads[step] ** 2 / sizes + by_dates))

        def excesses(limit: ContinuousFigures) -> Floats:
            sizes = np.maximum(np.abs(limit.values - small), small)
            allowed = self.tolerance * sizes
            if self.is_a_check:
                biases = np.abs(limit.values - small - np.nan_to_num(modelled.ravel(), posinf=0))
                allowed = np.maximum(allowed, _SHARE_OF_A_BIAS * np.minimum(biases, sizes))
            return np.asarray(uncertainties(limit) / allowed)

        question = Question(figures, comparable=comparable)
        convergence = Convergence(refinement, question, Method("exact"), self.effort)
        with np.errstate(all="ignore"), collect_warnings(), collect_notes():
            limit = converged(convergence, lambda limit: float(excesses(limit).max()) / AIM)
        if limit is None:
            unknown = np.full(modelled.shape, np.inf)
            return Limits(modelled, unknown, ~np.isnan(modelled), convergence.obstacle, exists=False)
        finest = np.where(is_wanted, limit.by_step[-1].values, np.nan)
        is_constant = (limit.values == limit.finest) | ~np.isfinite(finest)
        values = np.where(is_constant, finest, limit.values - small)
        values = np.where(finest >= 0, np.maximum(values, 0), values)
        uncertainty, excess = (
            uncertainties(limit).reshape(modelled.shape),
            excesses(limit).reshape(modelled.shape),
        )
        return Limits(values.reshape(modelled.shape), uncertainty, excess > 1, convergence.obstacle)
