"""Putting a sensitivity study together."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from virmalab.core.run import collect_notes
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import ModelLike, as_model, compiled
from virmalab.studies.common.parameters import asked_measures, chosen_parameters, single_numbers
from virmalab.studies.sensitivity.ranges import check_sobol, read_ranges, sobol_indices, swings
from virmalab.studies.sensitivity.result import Sensitivity
from virmalab.studies.sensitivity.slopes import exact_gradients, slope_table


def sensitivity(
    model: ModelLike,
    *,
    measures: str | Iterable[str] = (),
    parameters: str | Iterable[str] | None = None,
    vary: Mapping[str, Any] | None = None,
    sobol: int | None = None,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Sensitivity:
    """The derivative and the elasticity of each measure by each parameter, and the importance of each component.

    It takes no evidence. For derivatives under evidence, use ``formula(..., given=..., order=1).diff(name)``.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a bundled model.
    measures
        By default the total of each indicator.
    parameters
        Those whose slopes are wanted. By default all those that are one number.
    vary
        By name, as for `optimize`: ``"FROM:TO"``, ``"FROM:TO:STEP"``, or a list of the only values that it
        takes. The measures are also evaluated at the lowest and the highest of each.
    sobol
        Add Sobol indices over `vary`, from this many samples: a power of 2, such as 1024.
    method, runs, seed
        ``"exact"`` or ``"sample"``, by default exact where it fits. What is sampled has differences, with
        standard errors, in place of derivatives. `seed` also draws the Sobol samples.
    executor, workers
        Who samples, and evaluates over `vary`: any `concurrent.futures.Executor`, or that many cores.
    """
    model, way = as_model(model), Method.of(method, runs, seed, executor, workers)
    inner = compiled(model)
    texts = asked_measures(inner, measures)
    names = single_numbers(inner) if parameters is None else chosen_parameters(inner, parameters)
    ranges = read_ranges(inner, vary) if vary else {}
    if sobol is not None:
        check_sobol(sobol, ranges)

    with collect_notes() as cautions:
        gradients = exact_gradients(inner, list(map(inner.measure, texts)), names) if way.may_be_exact else {}
        current = {text: Estimate(gradient.value) for text, gradient in gradients.items()}
        # What has derivatives stays exact throughout, even if the other measures must be sampled.
        groups = [prepare(model, gradients, replace(way, name="exact", runs=None))] if gradients else []
        if others := [text for text in texts if text not in gradients]:
            groups.append(prepare(model, others, way).settled())
            current |= zip(others, groups[-1].run(), strict=True)

    def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """By measure, in the order in which they were asked."""
        return pd.concat(tables).sort_values("measure", key=lambda own: own.map(texts.index), kind="stable")

    errors = {text: own.stderr for text, own in current.items() if own.stderr is not None}
    return Sensitivity(
        model,
        _values={text: current[text].value for text in texts},
        _errors=errors,
        _table=joined(slope_table(trials, names, current, gradients) for trials in groups),
        _ranges=ranges,
        _swings=joined(swings(trials, ranges) for trials in groups) if ranges else None,
        _sobol=joined(sobol_indices(trials, ranges, sobol) for trials in groups) if sobol else None,
        _how=groups[-1].method.summary(is_sampled=bool(errors)),
        _cautions=tuple(cautions),
    )
