"""Measures evaluated at steps that halve, and carried on to no step at all."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from virmalab.core.run import collect_notes, warn
from virmalab.errors import VirmalabError, quoted
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.language.expr import parts
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.measures import indicator_rows
from virmalab.network.nodes import Network
from virmalab.studies.common.arguments import listed
from virmalab.studies.extrapolate.refining import refined, refuse_what_has_no_limit
from virmalab.studies.extrapolate.result import Extrapolation
from virmalab.studies.extrapolate.richardson import Limit, limit_of

_MOST_HALVINGS = 8
_SEEDS_APART = 1_000_003
_GRID_BIAS_LEFT = 0.2
"""Under gamma growth the bias of a grid has a term in cell² log(cell), which no polynomial removes."""

Found = Mapping[str, Sequence[Estimate]]
"""By measure and by step, from the model's own."""


def extrapolate(
    model: ModelLike,
    *,
    measures: str | Iterable[str] = (),
    halvings: int = 2,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Extrapolation:
    """Evaluate with the step, the cells and the paces halved again and again, and extrapolate to no step at all.

    Parameters
    ----------
    measures
        By default the total of each indicator, or its mean if it is a state whose total counts slices.
    halvings
        At least 2, so that the way in which the bias falls can be seen.
    method, runs, seed, workers, executor
        As in `evaluate`. By default exact where the finest step fits. `runs` histories are sampled at each step.
    """
    if not (isinstance(halvings, Integral) and 2 <= halvings <= _MOST_HALVINGS):
        raise VirmalabError(f"`halvings` is a whole number from 2 to {_MOST_HALVINGS}, not {halvings!r}")
    model, halvings = as_model(model), int(halvings)
    inner, how = compiled(model), Method.of(method, runs, seed, executor, workers)
    refuse_what_has_no_limit(inner)
    asked = listed(measures)
    texts = asked or [f"{kind}({row})" for row in indicator_rows(inner.network) for kind in ("total", "mean")]
    if not texts:
        raise VirmalabError("this model has no indicator; say what to extrapolate with --measure")
    with collect_notes() as cautions:
        found, runs = _by_halving(inner, texts, how, halvings)
    notes = [
        "The uncertainty is an estimate of what is left in the continuous value, not a bound.",
        *cautions,
    ]
    if wandering := _wiener_levels(inner.network):
        notes.append(
            f"The Wiener growth of {quoted(wandering)} can cross a threshold and come back within a step. That "
            "bias falls only as the root of the step, so the uncertainty is rough; check it with more --halvings."
        )
    if not asked:
        asked, mixed = _usual_measures(inner.network, found)
        notes += [_on_mixing(name) for name in mixed]

    steps = pd.Index(model.step / 2.0 ** np.arange(halvings + 1), name="step")
    rows = pd.Index(asked, name="measure")
    values = pd.DataFrame([[own.value for own in found[text]] for text in asked], rows, steps)
    stderrs = pd.DataFrame([[own.stderr or 0.0 for own in found[text]] for text in asked], rows, steps)
    limits = {
        text: limit_of(values.loc[text].to_numpy(), stderrs.loc[text].to_numpy(), may_be_slow=bool(wandering))
        for text in asked
    }
    for text, limit in limits.items():
        if math.isnan(limit.value):
            warn(f"`{text}` {limit.note}")
        if limit.note:
            notes.append(f"`{text}` {limit.note}.")
    if sampled := [text for text in asked if found[text][-1].sampled]:
        notes.append(f"Sampled from {runs:,} histories at each step, with no grid: {quoted(sampled)}.")
    table = _table(inner, values.iloc[:, 0], limits, sampled, halvings)
    return Extrapolation(model, tuple(notes), table, values, stderrs, sampled, runs, int(seed))


def _wiener_levels(network: Network) -> list[str]:
    return [
        name
        for name, level in network.levels.items()
        if any(part.op == "wiener_process" for part in parts([level.growth]))
    ]


def _by_halving(model: Compiled, texts: Sequence[str], method: Method, halvings: int) -> tuple[Found, int]:
    """The estimates, and the number of runs behind each one that is sampled."""

    def measured(own: Compiled, group: Sequence[str], how: Method) -> dict[str, Estimate]:
        found = prepare(own, group, how).run()
        return dict(zip(group, found, strict=True))

    def seeded(count: int) -> Method:
        return replace(method, seed=method.seed + count * _SEEDS_APART)

    # No progress is counted by step, which would hide that of the engines during the longest one.
    # The finest comes first: sampling ignores the grids, so what is sampled there must be sampled at each.
    finest = refined(model, halvings, halvings)
    runs = method.runs_for(finest.case)
    found = {text: [estimate] for text, estimate in measured(finest, texts, seeded(halvings)).items()}
    sampled = [text for text in texts if found[text][0].sampled]
    exact = [text for text in texts if text not in sampled]
    for count in reversed(range(halvings)):
        coarser, how = refined(model, count, count), seeded(count)
        estimates = measured(coarser, exact, how)
        estimates |= measured(coarser, sampled, replace(how, name="sample", runs=runs))
        for text in texts:
            found[text].insert(0, estimates[text])
    return found, runs


def _usual_measures(network: Network, found: Found) -> tuple[list[str], list[str]]:
    """The total or the mean of each indicator; and those that have neither, whose terms are given instead."""

    def kind(row: str) -> str:
        """The total of a state counts slices, so it doubles with each halving."""
        *_, coarser, finest = found[f"total({row})"]
        return "mean" if abs(finest.value) > 1.5 * abs(coarser.value) else "total"

    def is_clear_of_zero(row: str) -> bool:
        finest = found[f"total({row})"][-1]
        return abs(finest.value) > 10 * (finest.stderr or 0.0)

    chosen, mixed, rows = [], [], indicator_rows(network)
    for name in network.indicators:
        terms = [row for row in rows if row.startswith(f"{name}.")]
        if len({kind(term) for term in terms if is_clear_of_zero(term)}) > 1:
            mixed.append(name)
        chosen += [f"{kind(row)}({row})" for row in (terms if name in mixed else [name])]
    return chosen, mixed


def _on_mixing(indicator: str) -> str:
    return (
        f"`{indicator}` adds amounts per slice to amounts per event, so only its terms have a continuous value. "
        "For a total, multiply by `step` the terms whose mean is shown."
    )


def _table(
    model: Compiled,
    modelled: "pd.Series[float]",
    limits: Mapping[str, Limit],
    sampled: Sequence[str],
    halvings: int,
) -> pd.DataFrame:
    limit = pd.DataFrame(limits.values(), index=modelled.index)
    grid_bias = pd.Series(0.0, modelled.index)
    exact = [text for text in limits if text not in sampled]
    if exact and any(level.grid for level in model.network.levels.values()):
        finer = refined(model, 0, halvings)
        found = prepare(finer, exact, Method("exact")).run()
        grid_bias[exact] = modelled[exact] - [own.value for own in found]
    left_by_grids = _GRID_BIAS_LEFT * grid_bias.abs() / 2 ** (halvings - 2)
    return pd.DataFrame(
        {
            "modelled": modelled,
            "continuous": limit["value"],
            "bias": modelled - limit["value"],
            "grid_bias": grid_bias,
            "uncertainty": limit["uncertainty"] + left_by_grids,
            "stderr": limit["stderr"],
        }
    )
