"""The limit of a mean as the horizon grows, from the regime into which each cluster settles."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.errors import ModelError
from virmalab.inference.exact import Belief, ClusterModel, Join, Marginal, Solver, exact_series
from virmalab.inference.exact.long_run.patterns import Pattern
from virmalab.inference.exact.long_run.stationary import limit_shares, period_of, recurrent_classes
from virmalab.inference.exact.long_run.walking import (
    LONG_PERIOD,
    MOST_WORK,
    Walk,
    follow,
    pattern_of,
    timed_in,
)
from virmalab.inference.refusals import NotExactError, refusing_if_too_large
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values
from virmalab.network.case import MAX_SLICES, Case
from virmalab.network.measures import DISCOUNTED_AWAY, lengthened, slice_weights
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.network.timeline import Timeline

_QUICK_ROUNDS = 12


class _Regime(NamedTuple):
    transient: int
    series: Floats
    """By column, in each row of one period after the transient."""
    tallies: list[Marginal]


def long_run_means(case: Case, questions: Sequence[Expr]) -> Floats:
    solver, values = Solver.of(case.network, questions), case.values
    joined = {chain for join in solver.joins for chain, _ in join.inputs}
    regimes = [_regime(chain, values, index in joined) for index, chain in enumerate(solver.models)]
    means = np.zeros(len(questions))
    for regime, answers in zip(regimes, solver.model_outputs, strict=True):
        means[answers] += regime.series[:, : len(answers)].mean(axis=0)
    for join, answers in zip(solver.joins, solver.join_outputs, strict=True):
        with refusing_if_too_large(join.members):
            means[answers] += _joined(join, regimes, values)
    return means


def discounted_for_ever(case: Case, questions: Sequence[Expr]) -> Floats:
    """The sums go on until the weights are below the rounding of a float, so the calendar need not repeat."""
    rate = case.values[DISCOUNT_PARAMETER] * case.step
    if rate <= 0:
        raise ModelError("long_run(discounted(...)) needs a positive `discount` in the `time` section")
    if DISCOUNTED_AWAY / rate > MAX_SLICES:
        problem = f"the discount takes over {MAX_SLICES:,} slices to make the future negligible"
        raise NotExactError(problem, remedies=["a longer step"])
    longer = lengthened(case, math.ceil(DISCOUNTED_AWAY / rate))
    weights = slice_weights("discounted", longer)
    series = exact_series(longer, questions, sizes=lambda own: np.abs(own) @ weights / weights.sum())
    return series.values @ weights


def _regime(chain: ClusterModel, values: Values, by_phase: bool) -> _Regime:
    pattern = pattern_of(timed_in(chain), values)
    while isinstance(found := follow(chain, values, pattern, partial(_settled, by_phase=by_phase)), Pattern):
        pattern = pattern_of((), values, [pattern, found])
    return found


def _settled(walk: Walk, by_phase: bool) -> tuple[_Regime | Pattern, float]:
    """The regime; or, if it is wanted `by_phase` and has a period of its own, that period."""
    transient, period, _ = walk.pattern
    belief, series = walk.run(walk.start, 0, transient).end, None
    if period >= LONG_PERIOD:
        belief, series = _repeated(walk, belief, period, patient=False)
    if series is None:
        try:
            stationary, cycle = _solved(walk, belief, by_phase)
        except OverBudgetError:
            series = _repeated(walk, belief, walk.round_length(), patient=True)[1]
            if series is None:
                raise
        else:
            if cycle > period:
                return Pattern(transient, cycle), 1.0
            series = walk.run(stationary, transient, period).series
    walk.chain.check_grids(series)
    return _Regime(transient, series, walk.chain.marginals), _rarest(walk, series)


def _rarest(walk: Walk, series: Floats) -> float:
    """The least ratio of a column's mean to its greatest value: about the probability of what it counts."""
    largest = walk.chain.largest_outputs()
    largest[walk.chain.grid_outputs] = 0
    return float((np.abs(series).mean(axis=0)[largest > 0] / largest[largest > 0]).min(initial=1))


def _repeated(walk: Walk, belief: Belief, count: int, *, patient: bool) -> tuple[Belief, Floats | None]:
    """Run `count` slices again and again. If they come to end as they begin, also give their series."""
    changes: list[float] = []
    while not patient or walk.work < MOST_WORK:
        series, after = walk.run(belief, walk.pattern.transient, count)
        changes.append(walk.change(belief, after))
        belief = after
        if changes[-1] <= 1:
            return belief, series
        if not patient and len(changes) >= 3:
            # At the pace of the last round, would it settle in those that are left?
            gain = math.log(changes[-2] / changes[-1])
            if gain * (_QUICK_ROUNDS - len(changes)) < math.log(changes[-1]):
                break
    return belief, None


def _solved(walk: Walk, belief: Belief, by_phase: bool) -> tuple[Belief, int]:
    """The mean belief at the start of a period, and the period of the chain itself."""
    chain, start = walk.unfolded(belief)
    classes = recurrent_classes(chain.transitions, start)
    shares = limit_shares(classes, len(start))
    walk.note_shares(chain.states, shares)
    first = (chain.phases == 0) & (shares > 0)
    # Chains that keep time, as with stays of a fixed length, stay in step with one another for ever.
    cycle = math.lcm(*(period_of(chain.transitions, own.members) for own in classes)) if by_phase else 1
    return Belief(chain.states[first], shares[first] / shares[first].sum()), cycle


def _joined(join: Join, regimes: Sequence[_Regime], values: Values) -> Floats:
    """Independent clusters, taken phase by phase through their common period."""
    read = [regimes[chain] for chain, _ in join.inputs]
    tallies = [regimes[chain].tallies[tally] for chain, tally in join.inputs]
    pattern = pattern_of(join.stage.exprs, values, [Pattern(own.transient, len(own.series)) for own in read])
    check_memory(pattern.period, 16 * sum(tally.size for tally in tallies))
    rows = np.arange(pattern.transient, pattern.slices)
    supplied = [
        own.series[(rows - own.transient) % len(own.series), tally.outputs]
        for own, tally in zip(read, tallies, strict=True)
    ]
    joined = join.compile(values, Timeline.of(pattern.slices), tallies)
    side_by_side = np.ascontiguousarray(np.hstack([np.zeros((len(rows), 0)), *supplied]))
    series = joined.expectations(values, side_by_side, rows=rows)
    return np.asarray(series.mean(axis=0))
