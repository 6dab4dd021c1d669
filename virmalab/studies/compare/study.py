"""`compare`: the same measures under each scenario."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from virmalab.core.run import collect_notes, task, warn
from virmalab.errors import VirmalabError, as_mapping, quoted, suggestion
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.measures import Measure, indicator_totals
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.bearing import signature
from virmalab.studies.common.limits import ROUNDING
from virmalab.studies.compare.result import Comparison

Scenarios = Mapping[str, Mapping[str, Any]] | Iterable[str]


def compare(
    model: ModelLike,
    scenarios: Scenarios | None = None,
    *,
    baseline: str | None = None,
    measures: str | Iterable[str] = (),
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Comparison:
    """Evaluate scenarios side by side, and judge each against a baseline.

    Parameters
    ----------
    scenarios
        ``{name: {parameter: value}}``, or names from the model's own `scenarios`; by default all of those.
    baseline
        By default the first scenario.
    measures
        Further rows, such as ``"peak(safety_risk)"``.
    method, runs, seed, executor, workers
        As in `evaluate`. Sampled scenarios share their random numbers, which sharpens their differences.
    """
    model = as_model(model)
    inner = compiled(model)
    settings, variants = scenario_models(inner, scenarios)
    baseline = next(iter(variants)) if baseline is None else baseline
    if baseline not in variants:
        raise VirmalabError(f"there is no scenario `{baseline}`; {suggestion(baseline, variants)}")
    texts = listed(measures)
    rows = [own.text for own in _asked(inner, texts)]
    if not rows:
        raise VirmalabError(
            "there is nothing to compare: add `indicators` to the model, or ask for a measure"
        )
    notes = _unlike_timing(variants, baseline)
    for note in notes:
        warn(note)
    way = Method.of(method, runs, seed, executor, workers)
    if method != "exact":
        way = replace(way, runs=way.runs_for(variants[baseline].case))
    asked = {name: _asked(variant, texts) for name, variant in variants.items()}
    found = {}
    with task("Scenarios", len(variants)) as advance, collect_notes() as cautions:
        for name, variant in variants.items():
            found[name] = prepare(variant, asked[name], way).run()
            advance(1)
    notes += cautions

    def table(column: Callable[[str], Iterable[object]]) -> pd.DataFrame:
        return pd.DataFrame({name: list(column(name)) for name in found}, pd.Index(rows, name="indicator"))

    values = table(lambda name: (own.value for own in found[name]))
    errors = table(lambda name: (own.stderr or 0.0 for own in found[name]))
    if endless := [row for row in rows if np.isinf(values.loc[row]).any()]:
        notes.append(
            f"{quoted(endless)}: infinite in some scenario, where it is null in JSON and has no change."
        )
    is_sampled = any(own.stderr is not None for estimates in found.values() for own in estimates)
    sampling = replace(way, executor=None) if is_sampled else None
    signatures = {
        name: [signature(own.case, measure) for measure in asked[name]] for name, own in variants.items()
    }
    unaffected = table(lambda name: map(operator.eq, signatures[name], signatures[baseline]))
    differences = table(
        lambda name: map(_error_of_difference, found[name], found[baseline], unaffected[name])
    )
    return Comparison(
        model, baseline, tuple(notes), settings, values, errors, differences, unaffected, sampling
    )


def scenario_models(
    model: Compiled, scenarios: Scenarios | None
) -> tuple[dict[str, Mapping[str, Any]], dict[str, Compiled]]:
    """The settings of each scenario, and the model under them."""
    in_file = model.description.scenarios
    if isinstance(scenarios, Mapping):
        settings = {str(name): dict(as_mapping(f"scenario {name}", own)) for name, own in scenarios.items()}
        variants = {name: model.with_settings(own) for name, own in settings.items()}
    else:
        names = list(in_file if scenarios is None else listed(scenarios))
        for name in (name for name in names if name not in in_file):
            raise VirmalabError(f"the model has no scenario `{name}`; {suggestion(name, in_file)}")
        settings = {name: in_file[name] for name in names}
        variants = {name: model.with_settings(own, ("scenarios", name)) for name, own in settings.items()}
    if not variants:
        raise VirmalabError(
            "there is no scenario to compare: add `scenarios` to the model, or give --scenario"
        )
    return dict(settings), variants


def _asked(model: Compiled, texts: list[str]) -> list[Measure]:
    return [*indicator_totals(model.network).values(), *map(model.measure, texts)]


def _error_of_difference(own: Estimate, reference: Estimate, is_unaffected: bool) -> float:
    """Unknown if the scenario could make a difference, and no history has shown one."""
    error = own.error_of_difference(reference)
    if not math.isclose(own.value, reference.value, rel_tol=ROUNDING):
        return error
    if is_unaffected:
        return 0.0
    return math.nan if own.stderr and error <= ROUNDING * abs(own.value) else error


def _unlike_timing(variants: Mapping[str, Compiled], baseline: str) -> list[str]:
    timing = {name: (own.case.step, own.case.slices) for name, own in variants.items()}
    if unlike := [name for name, own in timing.items() if own != timing[baseline]]:
        return [
            f"{quoted(unlike)} and `{baseline}` differ in step or horizon, so their totals may not compare."
        ]
    return []
