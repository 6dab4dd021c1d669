"""What lies past the horizon, from longer histories: long-run means, discounted sums and mean lives."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import warn
from virmalab.errors import ModelError
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.forward import LANES, Sampler, Tally
from virmalab.inference.sampling.summaries import Moments, Summary
from virmalab.inference.sampling.time_scales import longest_time_scale
from virmalab.language.expr import Expr
from virmalab.language.numeric import evaluate, floor
from virmalab.network.case import MAX_SLICES, Case
from virmalab.network.measures import lengthened, slice_weights
from virmalab.network.nodes import DISCOUNT_PARAMETER

_FEWEST_SLICES = 2048
_TIME_SCALES = 24
"""How many of the model's longest stays or periods a history lasts."""
_MOST_LENGTHENINGS = 3
_DRIFT_IN_ERRORS, _NEGLIGIBLE_DRIFT = 3.5, 1e-4
_DISCOUNTED_AWAY = 20
_MOST_EXTRA_WORK = 64
_MOST_LIVES = 2**24
_FEWEST_SURVIVORS = 10
_FIRST_HISTORY = 2**40
"""Far from the histories behind the other figures, so that the two are independent."""


def long_run_summary(
    sampler: Sampler, case: Case, runs: int, exprs: Sequence[Expr]
) -> tuple[Case, list[Tally], Summary]:
    """The lengthened case, and on it the mean of each expression for one slice.

    Each history is averaged over its second half, through a smooth window, so that no calendar's period is cut
    at a bad place. They are lengthened until that agrees with the average over the quarter before. It takes
    about the work of `runs` histories up to the horizon, but never fewer than a block of lanes.
    """
    needed = max(_FEWEST_SLICES, case.slices, _TIME_SCALES * longest_time_scale(case, exprs))
    histories, count = int(runs * case.slices / needed), len(exprs)
    for attempt in range(_MOST_LENGTHENINGS + 1):
        slices = int(min(needed * 4**attempt, MAX_SLICES))
        longer = lengthened(case, slices)
        late, early = _window(slices // 2, slices, slices), _window(slices // 4, slices // 2, slices)
        tallies = [(expr, weights) for weights in (late, late - early) for expr in exprs]
        both = sampler.summary(longer, max(LANES, histories // 4**attempt), (), tallies, _FIRST_HISTORY)
        means, drifts = np.split(both.tallies, 2)
        errors = np.sqrt(np.diag(both.covariance)[count:])
        is_drifting = (abs(drifts) > _DRIFT_IN_ERRORS * errors + _NEGLIGIBLE_DRIFT * abs(means)).any()
        if not is_drifting or slices == MAX_SLICES:
            break
    notes = both.notes
    if is_drifting or needed > MAX_SLICES:
        problem = "is still drifting" if is_drifting else "may not have settled, as some stays are very long,"
        notes += (f"`long_run` {problem} after {slices:,} slices; its error leaves that out",)
        warn(notes[-1])
    covariance, shares = both.covariance[:count, :count], both.shares[:count]
    kept = replace(both, tallies=means, covariance=covariance, shares=shares, notes=notes)
    return longer, tallies[:count], kept


def discounted_summary(
    sampler: Sampler, case: Case, runs: int, exprs: Sequence[Expr]
) -> tuple[Case, list[Tally], Summary]:
    """The same for discounted sums, which go on until the weights are negligible."""
    rate = case.values[DISCOUNT_PARAMETER] * case.step
    if not rate > _DISCOUNTED_AWAY / MAX_SLICES:
        problem = f"a `discount` that makes the future negligible within {MAX_SLICES:,} slices"
        raise ModelError(f"long_run(discounted(...)) needs {problem}")
    longer = lengthened(case, math.ceil(_DISCOUNTED_AWAY / rate))
    tallies: list[Tally] = [(expr, slice_weights("discounted", longer)) for expr in exprs]
    histories = _affordable(runs, case, longer.slices)
    return longer, tallies, sampler.summary(longer, histories, (), tallies, 2 * _FIRST_HISTORY)


def residual_life_summary(sampler: Sampler, case: Case, runs: int, time: Expr, number: int) -> Summary:
    """Of the mean life left at `time`. Those of two `number`s are independent."""
    at, latest = float(evaluate([time], case.values)[0]), MAX_SLICES * case.step / 2
    if not 0 <= at < latest:
        raise ModelError(f"`mean_residual_life` is asked at {at:g}; ask from 0 to {latest:g}")
    elapsed = int(floor(at / case.step))
    lives, notes = _lives(sampler, case, runs, 2 * elapsed, (3 + number) * _FIRST_HISTORY)
    lasts = lives >= elapsed
    if lasts.sum() < _FEWEST_SURVIVORS:
        raise ModelError(f"too few sampled histories last until {at:g} to give their mean life; raise --runs")
    left = (lives + 1) * case.step - at
    mean = left[lasts].mean()
    # The mean of these is that of the survivors, and their spread gives the error of that ratio.
    linearised = mean + lasts * (left - mean) / lasts.mean()
    return replace(Moments.of(linearised[None], np.zeros((0, 0, 2))).summary, notes=notes)


def _lives(
    sampler: Sampler, case: Case, runs: int, slices: int, first: int
) -> tuple[Floats, tuple[str, ...]]:
    """How many slices each history survives, and the sampler's notes.

    Those that outlive their slices run again for longer. Where they are too many for that, the sample ends just
    before the first that cannot be afforded, so that long lives keep their share of it, however rare they are.
    """
    lives, notes = np.zeros(min(runs, _MOST_LIVES)), set[str]()
    alive, slices = np.arange(len(lives)), min(max(case.slices, slices, 64), MAX_SLICES)
    while len(alive):
        if len(alive) > (most := _affordable(runs, case, slices)):
            lives, alive = lives[: alive[most]], alive[:most]
        tallies = [(SURVIVED, np.ones(slices))]
        chunks = list(sampler.chunks(lengthened(case, slices), first + alive, tallies=tallies))
        notes.update(*(chunk.notes for chunk in chunks))
        lives[alive] = np.concatenate([chunk.tallies[0] for chunk in chunks])
        alive = np.flatnonzero(lives == slices)
        if len(alive) and slices == MAX_SLICES:
            problem = f"{len(alive):,} of {len(lives):,} histories have not failed after {slices:,} slices"
            raise ModelError(f"the mean life cannot be sampled: {problem}; ask for unreliability() instead")
        slices = min(4 * slices, MAX_SLICES)
    return lives, tuple(sorted(notes))


def _affordable(runs: int, case: Case, slices: int) -> int:
    """As many histories as were asked, unless these longer ones would take far more work."""
    return min(runs, max(LANES, _MOST_EXTRA_WORK * runs * case.slices // slices))


def _window(first: int, end: int, slices: int) -> Floats:
    weights = np.zeros(slices)
    weights[first:end] = np.hanning(end - first)
    return weights / float(weights.sum())
