"""Putting a sensitivity study together."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd

from virmalab import progress
from virmalab.inference.gradients import Gradient
from virmalab.model import ModelLike, as_model, compiled
from virmalab.studies.measuring import Estimate, measure_values, settled
from virmalab.studies.method import Method
from virmalab.studies.parameters import chosen_parameters, single_numbers
from virmalab.studies.sensitivity.local import Differences, Slope, derivatives, of_gradient
from virmalab.studies.sensitivity.ranges import bounded_ranges, sobol_indices, swings
from virmalab.studies.sensitivity.result import Sensitivity
from virmalab.studies.sensitivity.trials import Trials, asked_measures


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

    Parameters
    ----------
    measures
        By default the total of each indicator.
    parameters
        By default all those that are one number.
    vary
        ``{name: (low, high)}``, or ``"FROM:TO:STEP"``: the measures are also evaluated at both ends of each.
    sobol
        Add Sobol indices over the ranges, from this many samples: a power of 2, such as 1024.
    method, runs, seed
        As for `evaluate`. What is sampled has differences, with standard errors, in place of derivatives.
    executor, workers
        Where the ranges are evaluated.
    """
    model = as_model(model)
    inner = compiled(model)
    texts = asked_measures(inner, measures)
    names = single_numbers(inner) if parameters is None else chosen_parameters(inner, parameters)
    bounded = bounded_ranges(inner, vary) if vary else {}
    asked, chosen = list(map(inner.measure, texts)), Method(method, runs, seed=seed)

    gradients = derivatives(inner, asked, names) if chosen.may_be_exact else {}
    current = {text: Estimate(gradient.value) for text, gradient in gradients.items()}
    slopes = {
        (text, name): own for text, gradient in gradients.items() for name, own in of_gradient(gradient)
    }
    if gradients:
        slopes |= _differences(Trials(model, list(gradients), Method("exact")), names, current, gradients)
    if others := [measure for measure in asked if measure.text not in gradients]:
        chosen = settled(chosen, inner.case, others)
        trials = Trials(model, [measure.text for measure in others], chosen)
        current |= zip(trials.texts, measure_values(inner.case, others, method=chosen), strict=True)
        slopes |= _differences(trials, names, current, {})

    over_ranges = Trials(model, texts, chosen if others else replace(chosen, name="exact", runs=None))
    run = partial(over_ranges.run, executor=executor, workers=workers)
    return Sensitivity(
        model,
        {text: (current[text].value, current[text].stderr) for text in texts},
        _table(texts, {name: inner.case.values[name] for name in names}, current, slopes),
        swings(bounded, texts, run) if bounded else None,
        None if sobol is None else sobol_indices(bounded, texts, run, sobol, seed),
    )


def _differences(
    trials: Trials, names: Sequence[str], current: Mapping[str, Estimate], gradients: Mapping[str, Gradient]
) -> dict[tuple[str, str], Slope]:
    """Where `gradients` leave a gap that a difference can fill; with none, everywhere."""
    obstacles = {
        name: [gradients[text].obstacles.get(name) if gradients else None for text in trials.texts]
        for name in names
    }
    lacking = [name for name in names if not gradients or {"stepped", "corner"} & set(obstacles[name])]
    if not lacking:
        return {}
    differences, slopes = Differences(trials, [current[text] for text in trials.texts]), {}
    with progress.task("Differences", len(lacking)) as advance:
        for name in lacking:
            for text, obstacle, slope in zip(
                trials.texts, obstacles[name], differences.slopes(name, obstacles[name]), strict=True
            ):
                if not gradients or obstacle in ("stepped", "corner"):
                    slopes[text, name] = slope
            advance(1)
    return slopes


def _table(
    texts: Sequence[str],
    values: Mapping[str, float],
    current: Mapping[str, Estimate],
    slopes: Mapping[tuple[str, str], Slope],
) -> pd.DataFrame:
    rows = []
    for text in texts:
        size = abs(current[text].value) or math.nan
        own = [
            (
                text,
                name,
                value,
                found.slope,
                found.slope * abs(value) / size + 0.0,
                found.method,
                found.step,
                found.stderr,
                found.note,
            )
            for name, value in values.items()
            for found in [slopes[text, name]]
        ]
        rows += sorted(own, key=lambda row: 1 if math.isnan(row[4]) else -abs(row[4]))
    columns = ["measure", "parameter", "value", "slope", "elasticity", "method", "step", "stderr", "note"]
    return pd.DataFrame(rows, columns=columns).set_index(["measure", "parameter"])
