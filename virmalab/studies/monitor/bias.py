"""The bias of the step and the grids in a replay: in its estimates, and through them in its measures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import DataError, ModelError
from virmalab.estimation.continuous_fit import SMALL_BIAS, ContinuousFit
from virmalab.estimation.drift import Update
from virmalab.estimation.likelihood import Likelihood
from virmalab.estimation.optimizer import LikelihoodObjective, maximize
from virmalab.estimation.parameters import ParameterSpace
from virmalab.files.records import Records
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.checks import Checked
from virmalab.inference.continuous import CHECKING, REMOVING, ContinuousEstimate
from virmalab.inference.engines import Estimate
from virmalab.inference.query import Query, Settings
from virmalab.network.records import Roles


class Shift(NamedTuple):
    """From the maximum of the whole table as modelled, at `x`, to that in continuous time. All are (coordinates,)."""

    x: Floats
    move: Floats
    uncertainty: Floats
    obstacle: str = ""


@dataclass(frozen=True, eq=False)
class EstimateBias:
    """One fit to the whole table in continuous time tells how far the step moves every estimate of a replay.

    `fit` holds the histories as they were read, and any point at which they are possible. It is None for complete
    stays, whose likelihood on a step is that of a grouped sample, and has no bias.
    """

    fit: ContinuousFit | None
    split: bool
    is_removed: bool

    @cached_property
    def shift(self) -> Shift | None:
        """None if there is no bias."""
        if self.fit is None or (records := self.fit.records()).is_unbiased:
            return None
        fit, nothing = self.fit, np.zeros(len(self.fit.x))
        with np.errstate(all="ignore"), collect_warnings(), collect_notes():
            try:
                table = Records("the table", Roles(records.case, fit.columns), tuple(fit.histories), 0)
                table = table.checked(split=self.split)
            except DataError:
                return Shift(fit.x, nothing, nothing + math.inf, "the model forbids some rows")
            objective = LikelihoodObjective(Likelihood(table), fit.space)
            x = maximize(objective, objective(fit.x), fit.space.limits, 1e-4).point.x
        found, obstacle = replace(fit, histories=table.histories, x=x).limit(
            REMOVING if self.is_removed else CHECKING
        )
        if found is None:
            return Shift(x, nothing, nothing + math.inf, obstacle)
        return Shift(x, found.x - x, found.uncertainty, obstacle)

    def move(self, update: Update) -> Floats:
        """What makes its coordinates continuous. Values that are taken as true need nothing."""
        if self.is_removed or self.shift is None:
            return np.zeros(len(update.x))
        return np.where(_is_estimated(update), self.shift.move, 0.0)

    def uncertainty(self, update: Update) -> Floats:
        """Of that. A bias of half a step is a share of a life, so it changes about as much as the life drifts."""
        if (shift := self.shift) is None:
            return np.zeros(len(update.x))
        drift = np.abs(update.x - shift.x - (shift.move if self.is_removed else 0.0))
        return np.where(
            _is_estimated(update), shift.uncertainty + np.abs(shift.move) * np.minimum(drift, 1), 0.0
        )

    def removed_from(self, x: Floats, sign: int = 1) -> Floats:
        """The coordinates in continuous time, if those are asked for; or with a `sign` of -1, as modelled."""
        return x + sign * self.shift.move if self.is_removed and self.shift else x


def _is_estimated(update: Update) -> np.ndarray:
    return np.diag(update.covariance) > 0


def widened(estimate: Estimate, error: float) -> Estimate:
    return estimate._replace(uncertainty=estimate.uncertainty + error) if error else estimate


@dataclass(frozen=True, eq=False)
class LatestCheck:
    """The accuracy of the last estimates, and of the measures of the last plan. It can be pickled."""

    bias: EstimateBias
    space: ParameterSpace
    update: Update
    query: Query
    plan: Settings
    figures: Mapping[str, Estimate]

    def accuracies(self) -> dict[str, Accuracy]:
        bias, space, update, tolerance = self.bias, self.space, self.update, self.query.method.tolerance
        modelled = np.where(_is_estimated(update), bias.removed_from(update.x, -1), update.x)
        real = update.x + bias.move(update)
        uncertainty, slopes = bias.uncertainty(update), space.jacobian(real)
        errors = (np.abs(slopes) * np.where(slopes != 0, uncertainty, 0.0)).sum(axis=1)
        stderrs = np.sqrt(np.einsum("uc,cd,ud->u", slopes, update.covariance, slopes))
        obstacle, accuracies = bias.shift.obstacle if bias.shift else "", {}
        rows = zip(space.labels, space.values(modelled), space.values(real), errors, stderrs, strict=True)
        for label, before, after, error, stderr in rows:
            found = ContinuousEstimate(Estimate(float(after), uncertainty=float(error)), obstacle)
            matters_from = max(tolerance, SMALL_BIAS * stderr / (abs(after) or math.inf))
            accuracy = Accuracy(Estimate(float(before)), found, matters_from)
            accuracies[label] = accuracy if error else Accuracy.unbiased(accuracy.modelled, tolerance)
        with collect_warnings(), collect_notes():
            return accuracies | self._of_measures(modelled, real, uncertainty, obstacle)

    def _of_measures(
        self, modelled: Floats, real: Floats, uncertainty: Floats, obstacle: str
    ) -> dict[str, Accuracy]:
        query = replace(self.query)  # A copy, so that the finer networks are not kept.

        def as_modelled(x: Floats) -> list[Estimate]:
            return query.run_as_modelled({**self.plan, **self.space.named_at(x)})

        at = {**self.plan, **self.space.named_at(real)}
        if not uncertainty.any():
            checked = Checked.of(query, [self.figures[text] for text in query.texts], at).accuracies
            return dict(zip(query.texts, checked, strict=True))
        before, tolerance = as_modelled(modelled), query.method.tolerance
        if np.isinf(uncertainty).any():
            unknown = ContinuousEstimate(None, obstacle)
            return {
                text: Accuracy(x, unknown, tolerance) for text, x in zip(query.texts, before, strict=True)
            }
        accuracies, errors = {}, np.zeros(len(before))
        for step in np.diag(uncertainty)[uncertainty > 0]:
            try:
                moved = as_modelled(modelled + step)
            except ModelError:
                moved = as_modelled(modelled - step)
            errors += np.nan_to_num([abs(a.value - b.value) for a, b in zip(moved, before, strict=True)])
        for text, figure, accuracy, error in zip(
            query.texts, before, Checked.run(query, at).accuracies, errors, strict=True
        ):
            found = accuracy.found
            accuracies[text] = Accuracy(
                figure, found._replace(estimate=found.estimate and widened(found.estimate, error)), tolerance
            )
        return accuracies
