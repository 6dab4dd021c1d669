"""`sweep`: the same measures at every point of a grid."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
import pandas as pd

from virmalab.core.run import collect_notes
from virmalab.errors import ModelError, VirmalabError
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import ModelLike, as_model, compiled
from virmalab.network.measures import Limit
from virmalab.studies.common.arguments import listed, whole_number
from virmalab.studies.common.limits import excess, is_doubtful, margin
from virmalab.studies.common.parameters import asked_measures
from virmalab.studies.common.vary.entries import read_vary
from virmalab.studies.common.vary.variables import Interval, Value, Variable, tidy
from virmalab.studies.sweep.result import Sweep

_MOST_POINTS = 250_000


def sweep(
    model: ModelLike,
    vary: Mapping[str, Any],
    *,
    measures: str | Iterable[str] = (),
    subject_to: str | Iterable[str] = (),
    points: int = 21,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Sweep:
    """Evaluate measures at every combination of the values of one or two parameters.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a bundled model.
    vary
        By name, as for `optimize`: ``"FROM:TO:STEP"``, ``"FROM:TO"``, or a list of values or of states.
    measures
        By default the total of each indicator.
    subject_to
        Limits such as ``"peak(safety_risk) <= 0.02"``, to check at each point and to draw.
    points
        How many values a range with no step takes.
    method, runs, seed
        ``"exact"`` or ``"sample"``, by default exact where it fits. Every point has the same random numbers.
    executor, workers
        Who evaluates the points: any `concurrent.futures.Executor`, or that many processes.
    """
    model = as_model(model)
    inner = compiled(model)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise VirmalabError("a sweep varies one parameter or two, as in --vary T_us=1:12:1")
    axes = _axes(read_vary(inner, vary), whole_number("points", points, 2))
    limits = [inner.limit(text) for text in listed(subject_to)]
    limited = [limit.measure.text for limit in limits]
    shown = listed([*asked_measures(inner, measures), *(text for text in limited if text not in axes)])
    texts = listed([*shown, *limited, *(limit.bound.text for limit in limits)])
    trials = prepare(model, texts, Method.of(method, runs, seed, executor, workers)).settled()

    grid = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    with collect_notes() as cautions:
        outcomes = trials.run_many("Sweep", grid)
    refusals = list(outcomes.refusals.values())
    if len(refusals) == len(grid):
        raise refusals[0]
    index = _index(axes)
    values, errors = pd.DataFrame(outcomes.values, index, texts), pd.DataFrame(outcomes.stderr, index, texts)
    sampled = pd.DataFrame(outcomes.sampled, index, texts)
    margins = pd.DataFrame({limit.text: _margins(limit, values) for limit in limits}, index)
    doubts = (note for limit in limits for note in _doubts(limit, values, errors.where(sampled, 0.0)))
    notes = [*_on_refusals(refusals), *cautions, *doubts]
    how = trials.method.summary(is_sampled=bool(outcomes.sampled.any()))
    errors = errors[[text for text in shown if sampled[text].any()]]
    return Sweep(model, tuple(notes), axes, values[shown], errors, margins, how)


def _axes(variables: Mapping[str, Variable], points: int) -> dict[str, list[Value]]:
    size = math.prod(points if isinstance(own, Interval) else own.size for own in variables.values())
    if size > _MOST_POINTS:
        raise VirmalabError(f"this sweep is over the limit of {_MOST_POINTS:,} points; take longer steps")
    axes: dict[str, list[Value]] = {}
    for name, own in variables.items():
        values: list[Any] = list(
            map(tidy, np.linspace(own.low, own.high, points)) if isinstance(own, Interval) else own.values()
        )
        axes[name] = values if any(isinstance(value, str) for value in values) else sorted(set(values))
    return axes


def _index(axes: Mapping[str, Sequence[Value]]) -> "pd.Index[Any]":
    labels = [[str(list(own)) if isinstance(own, tuple) else own for own in axis] for axis in axes.values()]
    index = pd.MultiIndex.from_product(labels, names=list(axes))
    return index if len(axes) > 1 else index.get_level_values(0)


def _margins(limit: Limit, values: pd.DataFrame) -> list[float]:
    """Negative wherever the limit is broken, as a strict one is on its bound."""
    sides = zip(values[limit.measure.text], values[limit.bound.text], strict=True)
    return [margin(limit, value, bound) or -excess(limit, value, bound) for value, bound in sides]


def _on_refusals(refusals: Sequence[ModelError]) -> list[str]:
    if not refusals:
        return []
    return [f"The model does not allow {len(refusals):,} of the points. At the first, {refusals[0].problem}."]


def _doubts(limit: Limit, values: pd.DataFrame, errors: pd.DataFrame) -> list[str]:
    """Where a sample cannot tell whether a limit is met."""
    sides = (map(Estimate, values[side.text], errors[side.text]) for side in (limit.measure, limit.bound))
    if count := sum(map(is_doubtful, *sides)):
        return [
            f"At {count:,} of the points the sample cannot tell whether `{limit.text}` holds; raise --runs."
        ]
    return []
