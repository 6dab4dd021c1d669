"""The same measures at many parameter values: what sweeps and sensitivity studies are made of."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.core.workers import Workers
from virmalab.errors import ModelError, VirmalabError
from virmalab.model import Compiled, Model, compiled
from virmalab.network.measures import Measure
from virmalab.network.requirements import enforce
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.measuring import Estimate, measure_values, settled
from virmalab.studies.common.method import Method

Settings = Mapping[str, Any]


class Outcomes(NamedTuple):
    values: Floats
    """By point and by measure. NaN at a point that the model does not allow."""
    stderr: Floats
    """NaN for what was not sampled, and for an amount that has no bound and was never seen."""
    sampled: NDArray[np.bool_]
    refusals: dict[int, ModelError]
    """By the place of each point that the model does not allow, why not."""


@dataclass(frozen=True, eq=False)
class Trials:
    model: Model
    texts: Sequence[str]
    method: Method

    @classmethod
    def of(cls, model: Model, texts: Sequence[str], method: Method) -> "Trials":
        """With one method and one number of runs for every point, so that samples share their random numbers."""
        inner = compiled(model)
        method = settled(method, inner.case, list(map(inner.measure, texts)))
        runs = None if method.name == "exact" else method.runs_for(inner.case)
        return cls(model, texts, replace(method, runs=runs))

    def at(self, settings: Settings) -> list[Estimate]:
        """It raises a `ModelError` if the model does not allow the values."""
        states = {name: value for name, value in settings.items() if isinstance(value, str)}
        inner = compiled(self.model.with_parameters(**states))
        measures = list(map(inner.measure, self.texts)) if states else self._measures
        case = inner.case.with_values({name: settings[name] for name in settings if name not in states})
        enforce((needed for measure in measures for needed in measure.requirements), case.values)
        return measure_values(case, measures, method=self.method)

    def over(self, label: str, points: Sequence[Settings]) -> Outcomes:
        """The method's workers share out the points, and each samples its own alone."""
        alone = replace(self, method=replace(self.method, executor=None, workers=None))
        figures, refusals = np.full((len(points), len(self.texts), 3), math.nan), {}
        executor, workers = self.method.executor, self.method.workers
        with (
            Workers(alone._figures, executor=executor, workers=workers, expected=len(points)) as pool,
            task(label, len(points)) as advance,
        ):
            for place, outcome in enumerate(pool.map(points)):
                if isinstance(outcome, ModelError):
                    refusals[place] = outcome
                else:
                    figures[place] = outcome
                advance(1)
        return Outcomes(figures[:, :, 0], figures[:, :, 1], figures[:, :, 2] == 1, refusals)

    def how(self, is_sampled: bool) -> dict[str, Any]:
        """The `method`, `runs` and `seed` of a result."""
        if is_sampled:
            return {"method": "sample", "runs": self.method.runs, "seed": self.method.seed}
        return {"method": "exact", "runs": None, "seed": None}

    def _figures(self, settings: Settings) -> list[tuple[float, float, bool]] | ModelError:
        """Each value, its standard error, and whether it is sampled: lighter to send than the sample."""
        try:
            found = self.at(settings)
        except ModelError as error:
            return error
        return [
            (value, math.nan, False) if stderr is None else (value, stderr, True)
            for value, stderr, _ in found
        ]

    @cached_property
    def _measures(self) -> list[Measure]:
        return list(map(compiled(self.model).measure, self.texts))


def asked_measures(model: Compiled, measures: str | Iterable[str]) -> list[str]:
    """By default the total of each indicator; or with none, the chance of a failure."""
    texts = listed(measures) or [f"total({name})" for name in model.network.indicators]
    if not (texts or model.network.failure):
        raise VirmalabError(
            "there is nothing to measure: add `indicators` to the model, or ask for a measure"
        )
    return texts or ["unreliability()"]
