"""The estimates and the intervals of each method."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.errors import TooLargeError
from virmalab.inference.engines import Method
from virmalab.inference.query import prepare
from virmalab.inference.sampling.diagnostics import effective_size, r_hat
from virmalab.network.measures import Measure
from virmalab.studies.fit import notes
from virmalab.studies.fit.climbing import Landscape
from virmalab.studies.fit.intervals import HigherPointError, Interval, intervals
from virmalab.studies.fit.likelihood import only_trying
from virmalab.studies.fit.posterior import Posterior, sample
from virmalab.studies.fit.priors import Prior
from virmalab.studies.fit.problem import Problem
from virmalab.studies.fit.search import Summit, highest
from virmalab.studies.fit.space import Shares

_QUANTILES = {"estimate": 0.5, "low": 0.025, "high": 0.975}
_RESTARTS = 4
_DRAWS_MEASURED = 500
_LEVEL = 1e-4


class Findings(NamedTuple):
    values: Floats
    """Those to write in the model."""
    columns: Mapping[str, Sequence[float]]
    notes: list[str]
    summit: Summit
    draws: pd.DataFrame | None = None


def without_intervals(problem: Problem, summit: Summit) -> Findings:
    values = problem.space.values(summit.x)
    blank = [math.nan] * len(values)
    return Findings(values, {"estimate": values.tolist(), "low": blank, "high": blank}, [], summit)


def by_likelihood(problem: Problem, landscape: Landscape, summit: Summit) -> Findings:
    space = problem.space
    for attempt in range(_RESTARTS + 1):
        try:
            found = intervals(landscape, summit.x, is_final=attempt == _RESTARTS)
            break
        except HigherPointError as higher:
            further = highest(landscape, [space.coordinates(higher.values)])
            summit = further._replace(path=[*summit.path, *further.path], others=summit.others)
    fitted = space.values(summit.x)
    values = _tidied(problem, fitted, found)
    columns = {
        "estimate": [
            {"estimated": value, "lowest": own.low, "highest": own.high, "unknown": math.nan}[own.verdict]
            for own, value in zip(found, fitted, strict=True)
        ],
        "low": [own.low for own in found],
        "high": [own.high for own in found],
    }
    said = notes.on_intervals(problem, values, found) + notes.on_rivals(problem, summit, found)
    return Findings(values, columns, said, summit)


def _tidied(problem: Problem, values: Floats, found: Sequence[Interval]) -> Floats:
    """Where it costs no likelihood: ends for what is at an end, and the model's values for what is unknown."""
    height = problem.height(values)
    for block, members, _ in problem.space.parts():
        verdicts = np.array([found[member].verdict for member in members])
        tried = values.copy()
        if (verdicts == "unknown").all():
            tried[members] = problem.written[members]
        else:
            own = np.select([verdicts == "lowest", verdicts == "highest"], block.ends, values[members])
            if isinstance(block, Shares) and not block.has_rest and own.any():
                own *= block.total / own.sum()
            tried[members] = own
        if np.isfinite(tried).all() and (tried != values).any() and problem.height(tried) > height - _LEVEL:
            values = tried
    return values


def by_posterior(
    problem: Problem,
    landscape: Landscape,
    summit: Summit,
    priors: Mapping[str, Prior],
    draws: int,
    random: np.random.Generator,
) -> Findings:
    space = problem.space
    chains = sample(Posterior(landscape, priors), [summit.x, *problem.starts[:2]], draws, random)
    drawn = np.array([[space.values(x) for x in chain] for chain in chains])
    pooled, by_unknown = drawn.reshape(-1, drawn.shape[2]), drawn.transpose(2, 0, 1)
    values, low, high = np.quantile(pooled, list(_QUANTILES.values()), axis=0)
    for members in (list(block.members) for block in space.blocks if len(block.members) > 1):
        # The medians of one distribution's probabilities do not keep their sum, as their means do.
        values[members] = pooled[:, members].mean(axis=0)
    r_hats = [round(r_hat(own), 3) for own in by_unknown]
    sizes = [round(effective_size(own)) for own in by_unknown]
    columns = {
        "estimate": values.tolist(),
        "low": low,
        "high": high,
        "r_hat": r_hats,
        "effective_size": sizes,
    }
    numbers = [range(1, size + 1) for size in drawn.shape[:2]]
    table = pd.DataFrame(pooled, pd.MultiIndex.from_product(numbers, names=["chain", "draw"]), problem.labels)
    said = notes.on_supposed_priors(problem, priors) + notes.on_chains(problem.labels, r_hats, sizes)
    return Findings(values, columns, said, summit, table)


def under_posterior(
    landscape: Landscape, found: Findings, measures: Sequence[Measure]
) -> tuple[pd.DataFrame, list[str]]:
    """The median and the credible interval of each measure, and notes on any that is left out."""

    assert found.draws is not None
    model, named = landscape.likelihood.model, landscape.space.named
    exact, kept, said, rows = Method("exact"), [], [], []
    for measure in measures:
        try:
            prepare(model, [measure], exact).run(named(found.values))
            kept.append(measure)
        except TooLargeError as refusal:
            said.append(notes.on_measure_left_out(measure.text, refusal))
    with only_trying():
        for values in found.draws.to_numpy()[:: max(len(found.draws) // _DRAWS_MEASURED, 1)]:
            rows.append([own.value for own in prepare(model, kept, exact).run(named(values))])
            landscape.advance(1)
    # Draws are not interpolated, since some may be infinite.
    columns = {name: np.quantile(rows, share, axis=0, method="nearest") for name, share in _QUANTILES.items()}
    return pd.DataFrame(columns, pd.Index([measure.text for measure in kept], name="measure")), said
