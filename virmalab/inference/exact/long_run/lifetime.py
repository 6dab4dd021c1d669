"""The mean time to the first failure, with maintenance running, however far past the horizon it lies."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.memory import OverBudgetError
from virmalab.errors import ModelError
from virmalab.inference.exact import Belief, ClusterModel, Solver, first_passage, independent_causes
from virmalab.inference.exact.long_run.patterns import Pattern
from virmalab.inference.exact.long_run.stationary import leading_to, limit_shares, recurrent_classes, visits
from virmalab.inference.exact.long_run.walking import (
    LONG_PERIOD,
    MOST_WORK,
    Walk,
    failed_cells,
    follow,
    pattern_of,
    timed_in,
)
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values, floor
from virmalab.network.case import MAX_SLICES, Case

_NO_SURVIVORS = -45.0
"""The logarithm of a chance of surviving that adds nothing to a mean."""


class _Survival(NamedTuple):
    """The logarithm of the chance of surviving each slice from the one asked: `head`, then `cycle` for ever."""

    head: Floats
    cycle: Floats


def mean_residual_life(case: Case, failure: Expr, time: float) -> float:
    """Given no failure up to `time`. It is infinite unless failure is certain."""
    if not 0 <= time <= MAX_SLICES * case.step:
        raise ModelError(
            f"`mean_residual_life` is asked at {time:g}; ask from 0 to {MAX_SLICES * case.step:g}"
        )
    survived = int(floor(time / case.step))
    causes = independent_causes(case.network, failure)
    try:
        slices = _mean_slices(case, causes, survived)
    except NotExactError:
        if len(causes) == 1:
            raise
        slices = _mean_slices(case, [failure], survived)
    if math.isnan(slices):
        raise ModelError(f"`mean_residual_life` is asked at {time:g}, when the system has surely failed")
    return (survived + slices) * case.step - time


def _mean_slices(case: Case, causes: Sequence[Expr], survived: int) -> float:
    chains = [_survivors(case, cause) for cause in causes]
    patterns = [pattern_of(timed_in(chain), case.values, [Pattern(survived)]) for chain in chains]
    if len(chains) == 1:
        return follow(chains[0], case.values, patterns[0], partial(_alone, chains[0], survived))
    curves = [
        follow(chain, case.values, pattern, partial(_among_others, survived))
        for chain, pattern in zip(chains, patterns, strict=True)
    ]
    return _area(curves, case.values)


def _survivors(case: Case, failure: Expr) -> ClusterModel:
    watch = first_passage(case.network, failure)
    (chain,) = Solver.of(watch.survivors, [watch.fails, watch.survives]).models
    return chain


def _alone(chain: ClusterModel, survived: int, walk: Walk) -> tuple[float, float]:
    """The mean life of a lone cause, which is solved for unless a few periods settle it."""
    curve, belief = _followed(walk, survived, work=0, rounds=3 if walk.pattern.period >= LONG_PERIOD else 0)
    if len(curve.cycle):
        slices = _area([curve], walk.chain.values)
    else:
        try:
            so_far = np.exp(np.cumsum([0.0, *curve.head]))
            slices = float(so_far[:-1].sum() + so_far[-1] * _solved(walk, chain, belief))
        except OverBudgetError:
            slices = _area([_among_others(survived, walk)[0]], walk.chain.values)
    return slices, 1.0 if math.isnan(slices) else min(1.0, 100 / slices)


def _among_others(survived: int, walk: Walk) -> tuple[_Survival, float]:
    """The whole survival curve of a cause, which is to be multiplied by others."""
    curve = _followed(walk, survived, work=MOST_WORK, rounds=0)[0]
    if not len(curve.cycle):
        raise OverBudgetError("the size up to which a life this long can be followed")
    return curve, min(1.0, -100 * float(curve.cycle.mean()))


def _followed(walk: Walk, survived: int, work: float, rounds: int) -> tuple[_Survival, Belief]:
    """Until the survivors are gone or keep one distribution; or with no cycle, until `work` and `rounds` end."""
    transient = walk.pattern.transient
    before, belief = walk.run(walk.start, 0, survived)
    walk.alive = 1.0
    series, belief = walk.run(belief, survived, transient - survived)
    walk.chain.check_grids(np.vstack([before, series]))
    head = [_logs(series)]
    if np.isneginf(_logs(before)).any():
        return _Survival(np.full(1, np.nan), np.full(1, np.nan)), belief
    total = float(head[0].sum())
    while total > _NO_SURVIVORS and (len(head) <= rounds or walk.work < work):
        series, after = walk.run(belief, transient, walk.round_length(len(head)))
        # The ends of grids matter only as far as anything survives to reach them.
        walk.chain.check_grids(series * np.exp(total + np.cumsum(_logs(series)))[:, None])
        if walk.change(belief, after) <= 1:
            return _Survival(np.concatenate(head), _logs(series)), after
        head.append(_logs(series))
        total, belief = total + float(head[-1].sum()), after
    cycle = [-np.inf] if total <= _NO_SURVIVORS else []
    return _Survival(np.concatenate(head), np.array(cycle)), belief


def _logs(series: Floats) -> Floats:
    fails, survives = series[:, :2].T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.where(fails < survives, np.log1p(-fails), np.log(survives)))


def _solved(walk: Walk, chain: ClusterModel, belief: Belief) -> float:
    """The mean number of slices still to come for the survivors in a belief."""
    failed = failed_cells(walk.chain)
    masses = belief.probs * ~walk.holding(failed)[belief.states]
    unfolded, start = walk.unfolded(Belief(belief.states, masses / masses.sum()), failed)
    is_end = walk.holding(failed)[unfolded.states]
    if not leading_to(unfolded.transitions, is_end).all():
        classes = recurrent_classes(unfolded.transitions, start)
        walk.note_shares(unfolded.states, limit_shares(classes, len(start)))
        # Some never fail, unless it is only that their ages were not followed far enough.
        is_cut_short = walk.is_at_limit(unfolded.states)
        for own in classes:
            is_end[own.members] |= is_cut_short[own.members].all()
        if not leading_to(unfolded.transitions, is_end).all():
            return math.inf
    counts = visits(unfolded.transitions, start, np.flatnonzero(~is_end))
    if not np.isfinite(counts).all():
        return math.inf
    walk.note_shares(unfolded.states, counts / counts.sum())
    if chain.grids:
        first = (unfolded.phases == 0) & (counts > 0)
        usual = Belief(unfolded.states[first], counts[first] / counts[first].sum())
        walk.chain.check_grids(walk.run(usual, *walk.pattern[:2]).series)
    return float(counts.sum())


def _area(curves: Sequence[_Survival], values: Values) -> float:
    """Under the product of some survival curves, whose tail is a geometric series."""
    pattern = pattern_of((), values, [Pattern(len(own.head), len(own.cycle)) for own in curves])
    logs = sum(
        np.concatenate([own.head, np.resize(own.cycle, pattern.slices - len(own.head))]) for own in curves
    )
    assert isinstance(logs, np.ndarray)
    alive = np.exp(np.cumsum([0.0, *logs[:-1]]))
    head, cycle = (float(part.sum()) for part in np.split(alive, [pattern.transient]))
    falls = -math.expm1(logs[pattern.transient :].sum())
    if not falls:
        return math.inf if cycle else head
    return head + cycle / falls
