"""The bias of a fit: its check, and the estimates without it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import ModelError
from virmalab.estimation.continuous_fit import ContinuousFit, ContinuousMaximum, moved
from virmalab.estimation.maximum_likelihood import FitProblem
from virmalab.estimation.optimizer import Maximum, Point
from virmalab.estimation.parameters import ParameterSpace
from virmalab.estimation.posterior import QUANTILES, Posterior, Prior
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.checks import Checked
from virmalab.inference.continuous import CHECKING, ContinuousEstimate
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import Model
from virmalab.studies.common.accuracy import AccuracyReport, Label


@dataclass(frozen=True, eq=False)
class BiasCheck:
    """The bias of a fit, which is found when it is first read unless it is `known`. It can be pickled."""

    model: Model
    method: Method
    fit: ContinuousFit
    estimates: Floats
    """As modelled."""
    known: Mapping[str, Accuracy] | None = None
    measures: Mapping[str, float] = field(default_factory=dict)
    """The posterior median of each, as modelled."""

    @cached_property
    def report(self) -> AccuracyReport:
        accuracies = self._checked() if self.known is None else self.known
        figures = {Label(name): accuracy for name, accuracy in accuracies.items()}
        return AccuracyReport(self.model, self.method, figures, remedy="fits the values of real time")

    @cached_property
    def notes(self) -> list[str]:
        return self.fit.records().notes() if self.report.biased or self.known else []

    def _checked(self) -> dict[str, Accuracy]:
        fit, tolerance = self.fit, self.method.tolerance
        if fit.records().is_unbiased:
            pairs = zip(fit.space.labels, self.estimates.tolist(), strict=True)
            accuracies = {
                name: Accuracy.unbiased(Estimate(x), tolerance) for name, x in pairs if math.isfinite(x)
            }
        else:
            accuracies = fit.accuracies(self.estimates, *fit.limit(CHECKING))
        with collect_warnings(), collect_notes():
            return accuracies | dict(self._of_measures(accuracies))

    def _of_measures(self, parameters: Mapping[str, Accuracy]) -> Iterator[tuple[str, Accuracy]]:
        """A median moves as the measure does at the estimates, when those and the measure are both continuous."""
        space, tolerance = self.fit.space, self.method.tolerance
        if not self.measures:
            return
        query = prepare(self.fit.model, self.measures, Method("exact", tolerance=tolerance))
        modelled = query.run(space.named(self.estimates))
        real = np.array([parameters[label].continuous for label in space.labels])
        found = [ContinuousEstimate(None, "that of the parameters is not known")] * len(modelled)
        with suppress(ModelError):
            if np.isfinite(real).all():
                found = [each.found for each in Checked.run(query, space.named(real)).accuracies]
        share = max(x.uncertainty / (x.size or math.inf) for x in parameters.values())
        for (text, median), before, each in zip(self.measures.items(), modelled, found, strict=True):
            if each.estimate is not None and each.estimate.value == before.value and not each.estimate.error:
                yield text, Accuracy.unbiased(Estimate(median), tolerance)
                continue
            if each.estimate is not None:
                after = each.estimate.value
                value = (
                    median * after / before.value
                    if median * before.value > 0
                    else median + after - before.value
                )
                each = each._replace(
                    estimate=Estimate(value, uncertainty=each.estimate.error + share * abs(value))
                )
            yield text, Accuracy(Estimate(median), each, tolerance)


class Estimates(NamedTuple):
    """What a fit has found on one step."""

    values: Floats
    """To write in the model."""
    columns: dict[str, Any]
    notes: list[str]
    draws: pd.DataFrame | None = None


def on_the_finest(
    finest: FitProblem,
    maximum: Maximum,
    mode: Point | None,
    limit: ContinuousMaximum,
    priors: Mapping[str, Prior],
) -> tuple[Maximum, Point | None]:
    """The maximum and its rivals, or the mode, on the finest step."""
    if mode is not None:
        return maximum, Posterior(finest, priors).mode([limit.finest_x])
    shifted = (finest.space.clip(rival.x + limit.finest_x - maximum.point.x) for rival in maximum.rivals)
    return Maximum([finest(limit.finest_x)], rivals=[Point(x, finest.value(x)) for x in shifted]), None


def in_the_limit(found: Estimates, limit: ContinuousMaximum) -> Estimates:
    """From the finest step. What is at an end of its range stays there, and probabilities keep their sums."""
    space, finest = limit.space, limit.space.values(limit.finest_x)

    def shifted(values: Floats) -> Floats:
        return space.values(space.clip(space.coordinates(values) + limit.x - limit.finest_x))

    is_at_an_end = [value in space.transform_of(index).ends for index, value in enumerate(found.values)]
    values = np.where(is_at_an_end, found.values, shifted(found.values))
    values = space.written if (found.values == space.written).all() else values
    columns = {key: moved_each(space, found.columns[key], finest, limit.values) for key in QUANTILES}
    draws = found.draws
    if draws is not None:
        draws = pd.DataFrame([shifted(draw) for draw in draws.to_numpy()], draws.index, draws.columns)
    return Estimates(values, found.columns | columns, found.notes, draws)


def moved_each(space: ParameterSpace, values: Any, before: Floats, after: Floats) -> Floats:
    each = enumerate(np.broadcast_to(values, before.shape))
    return np.array([moved(value, before[k], after[k], space.transform_of(k).ends) for k, value in each])
