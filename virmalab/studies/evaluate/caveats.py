"""What a reader must be told of sampled figures: what was never seen, or too seldom to trust its error."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from virmalab.inference.sampling.estimates import FAILED, Figure, unseen_chance
from virmalab.studies.common.measuring import indicator_rows
from virmalab.studies.common.sections import format_number

if TYPE_CHECKING:
    from virmalab.studies.evaluate.result import Evaluation

_SELDOM_SEEN = 0.25
"""The relative error of a figure that rests on 16 events."""


def on_method(result: "Evaluation") -> Iterator[str]:
    sample = result._figures.sample
    if sample is not None and sample.mixing is not None:
        yield sample.mixing.verdict
    yield from result._figures.gaps
    yield from dict.fromkeys([*result._cautions, *(sample.notes if sample is not None else ())])


def on_measures(result: "Evaluation") -> Iterator[str]:
    return _on_figures({text: own.sampled for text, own in result._figures.measures.items()})


def on_indicators(result: "Evaluation") -> Iterator[str]:
    totals = {
        f"total({row})": result.stderr._figure("total", terms)
        for row, terms in indicator_rows(result._network).items()
        if result._figures.sampled >= set(terms)
    }
    return _on_figures(totals)


def on_quantiles(result: "Evaluation") -> Iterator[str]:
    if result._quantiles and result.runs is None:
        runs, seed = result._method.runs_for(result._case), result._method.seed
        yield f"The quantiles are not exact: they are from {runs:,} histories (seed {seed})."


def on_failure(result: "Evaluation") -> Iterator[str]:
    sample = result._figures.sample
    if sample is not None and FAILED in sample.series and not sample.series[FAILED][-1]:
        bound = unseen_chance(sample.histories)
        yield f"No failure was seen: with 95% confidence its risk is under {bound:.2g}."


def _on_figures(figures: Mapping[str, Figure | None]) -> Iterator[str]:
    for name, figure in figures.items():
        if figure is None:
            continue
        if figure.bounds is not None and math.isinf(figure.value):
            ends = " and ".join(map(format_number, figure.bounds))
            yield f"`{name}` rests on what was never seen: with 95% confidence it lies between {ends}."
        elif figure.bounds is not None and figure.value in (0, 1):
            low, high = figure.bounds
            bound = f"under {high:.2g}" if high > figure.value else f"over {format_number(low)}"
            known = f"with 95% confidence it is {bound}" if high - low < math.inf else "it may still occur"
            yield f"`{name}` was {figure.value:g} in every run: {known}."
        elif figure.bounds is None and figure.stderr > _SELDOM_SEEN * abs(figure.value) > 0:
            yield f"`{name}` is rough, and so is its error; raise --runs."
