"""Limits as the horizon grows: means, discounted sums, and the mean time to failure with maintenance running.

    long-run mean of x     the mean of E[x_t] over one period, from the limiting law at the start of a period
    mean time to failure   the sum over k >= 0 of P(no failure in k slices), times the step

Each is solved on the chain of (phase, joint state). Power iteration, which runs period after period until the
belief repeats, is tried first if the period is long, and last if that chain is over the memory budget.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.errors import ModelError
from virmalab.inference import exact
from virmalab.inference.exact import Belief, ClusterModel, Solver
from virmalab.inference.markov.algebra import expected_visits, limiting_law, period_of, recurrent_classes
from virmalab.inference.markov.calendars import Cycle, require_cycle
from virmalab.inference.markov.truncation import TruncatedChain, failed_local_states, solve_truncated
from virmalab.inference.refusals import NotExactError, refusing_if_too_large
from virmalab.language.expr import Expr, substitute
from virmalab.language.numeric import Values, floor
from virmalab.network.case import MAX_SLICES, Case
from virmalab.network.measures import DISCOUNTED_AWAY, lengthened, slice_weights
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.network.timeline import Timeline, on_calendar

_LONG_PERIOD = 12  # from this many slices, a period often forgets its start, as when it holds a renewal
_QUICK_ROUNDS, _MOST_WORK = 12, 4e9  # of power iteration: as a first try, and as the last resort
_ROUND = 60  # the fewest slices between two tests of convergence, in the last resort
_NO_SURVIVORS = -45.0  # the logarithm of a survival that adds nothing to a mean


class _Regime(NamedTuple):
    """The expected outputs of a cluster in the limit, (period, outputs), for the slices after a transient."""

    transient: int
    series: Floats
    marginals: list[exact.Marginal]


class _LogSurvival(NamedTuple):
    """log P(surviving a slice | surviving those before): `head`, then `tail` again and again, if it is known."""

    head: Floats
    tail: Floats


def long_run_means(case: Case, exprs: Sequence[Expr]) -> Floats:
    """The limit of the mean of each expression over the slices, from the initial states."""
    solver, values = Solver.of(case.network, exprs), case.values
    joined = {index for join in solver.joins for index, _ in join.inputs}
    regimes = [_regime(model, values, index in joined) for index, model in enumerate(solver.models)]
    means = np.zeros(len(exprs))
    for regime, outputs in zip(regimes, solver.model_outputs, strict=True):
        means[outputs] += regime.series[:, : len(outputs)].mean(axis=0)
    for join, outputs in zip(solver.joins, solver.join_outputs, strict=True):
        with refusing_if_too_large(join.members):
            means[outputs] += _joined_means(join, regimes, values)
    return means


def discounted_for_ever(case: Case, exprs: Sequence[Expr]) -> Floats:
    """The sums go on until the weights are below the rounding of a float, so the calendar need not repeat."""
    rate = case.values[DISCOUNT_PARAMETER] * case.step
    if rate <= 0:
        raise ModelError("long_run(discounted(...)) needs a positive `discount` in the `time` section")
    if DISCOUNTED_AWAY / rate > MAX_SLICES:
        problem = f"the discount takes over {MAX_SLICES:,} slices to make the future negligible"
        raise NotExactError(problem, remedies=["a longer step"])
    longer = lengthened(case, math.ceil(DISCOUNTED_AWAY / rate))
    weights = slice_weights("discounted", longer)
    series = exact.exact_series(longer, exprs, sizes=lambda terms: np.abs(terms) @ weights / weights.sum())
    return series.values @ weights


def mean_residual_life(case: Case, failure: Expr, time: float) -> float:
    """The mean time from `time` to the first failure, given none so far. Infinite unless failure is certain."""
    asked = f"`mean_residual_life` is asked at {time:g}"
    if not 0 <= time <= MAX_SLICES * case.step:
        raise ModelError(f"{asked}; ask from 0 to {MAX_SLICES * case.step:g}")
    survived, causes = int(floor(time / case.step)), exact.independent_causes(case.network, failure)
    try:
        slices = _mean_slices(case, causes, survived)
    except NotExactError:
        if len(causes) == 1:
            raise
        slices = _mean_slices(case, [failure], survived)
    if math.isnan(slices):
        raise ModelError(f"{asked}, when the system has surely failed")
    return (survived + slices) * case.step - time


def _cycle_of(model: ClusterModel, values: Values, *others: Cycle) -> Cycle:
    """The time is put back in the laws that latch it, since `t` never repeats but `min(t, 20)` does."""
    names = [source.name for source in model.cluster.carried if source.kind == "state"]
    stays = [stay for name in names for stay in model.network.components[name].stays]
    latches = {key: part for stay in stays for key, part in stay.latches.items() if on_calendar(part.refs)}
    exprs = Counter(model.exprs) - Counter(latches.values())
    return require_cycle([substitute(expr, latches) for expr in exprs] if latches else exprs, values, others)


def _whole_periods(cycle: Cycle, slices: int) -> int:
    return cycle.period * math.ceil(slices / cycle.period)


def _regime(model: ClusterModel, values: Values, by_phase: bool) -> _Regime:
    """A cluster that is joined with others is wanted `by_phase`: in each slice of a period, not only on average."""
    cycle, solve = _cycle_of(model, values), partial(_limit, by_phase=by_phase)
    while isinstance(regime := solve_truncated(model, values, cycle, solve), Cycle):
        cycle = require_cycle((), values, [cycle, regime])
    return regime


def _limit(truncated: TruncatedChain, by_phase: bool) -> tuple[_Regime | Cycle, float]:
    """The periodic regime that a chain tends to, and about the probability of its rarest output.

    If the regime is wanted `by_phase` and the chain has a longer period than its calendar, that cycle instead.
    """
    chain, (transient, period, _) = truncated.chain, truncated.cycle
    belief, series = truncated.run(chain.initial, 0, transient)[1], None
    if period >= _LONG_PERIOD:
        belief, series = _power_iteration(truncated, belief, period, patient=False)
    if series is None:
        try:
            (transitions, phases, states), start = truncated.homogeneous(belief)
            classes = recurrent_classes(transitions, start)
        except OverBudgetError:
            count = _whole_periods(truncated.cycle, _ROUND)
            if (series := _power_iteration(truncated, belief, count, patient=True)[1]) is None:
                raise
        else:
            truncated.note_shares(states, shares := limiting_law(classes, len(start)))
            # Chains that keep time, as with stays of a fixed length, stay in step with one another for ever.
            periods = [period_of(transitions, members) for _, members, _ in classes if by_phase]
            if math.lcm(*periods) > period:
                return Cycle(transient, math.lcm(*periods)), 1.0
            series = _one_period(truncated, phases, states, shares)
    chain.check_grids(series)
    # An output's mean over its greatest value is about the probability of what it counts.
    largest = chain.largest_outputs()
    largest[chain.grid_outputs] = 0
    rarest = (np.abs(series).mean(axis=0)[largest > 0] / largest[largest > 0]).min(initial=1)
    return _Regime(transient, series, chain.marginals), float(rarest)


def _one_period(truncated: TruncatedChain, phases: Integers, states: Indices, weights: Floats) -> Floats:
    """(period, outputs), from the belief that some weights on (phase, joint state) give the first phase."""
    first = (phases == 0) & (weights > 0)
    belief = Belief(states[first], weights[first] / weights[first].sum())
    return truncated.run(belief, truncated.cycle.transient, truncated.cycle.period)[0]


def _power_iteration(
    truncated: TruncatedChain, belief: Belief, count: int, *, patient: bool
) -> tuple[Belief, Floats | None]:
    """Run `count` slices again and again. Give the last belief and, if it has converged, their series."""
    changes: list[float] = []
    while not patient or truncated.work < _MOST_WORK:
        series, after = truncated.run(belief, truncated.cycle.transient, count)
        changes.append(truncated.change(belief, after))
        belief = after
        if changes[-1] <= 1:
            return belief, series
        if not patient and len(changes) >= 3:
            # At the pace of the last round, would it converge in those that are left?
            gain = math.log(changes[-2] / changes[-1])
            if gain * (_QUICK_ROUNDS - len(changes)) < math.log(changes[-1]):
                break
    return belief, None


def _joined_means(join: exact.Join, regimes: Sequence[_Regime], values: Values) -> Floats:
    """What reads several independent clusters, taken phase by phase through their common period."""
    inputs = [(regimes[index], regimes[index].marginals[marginal]) for index, marginal in join.inputs]
    cycles = [Cycle(regime.transient, len(regime.series)) for regime, _ in inputs]
    cycle, marginals = require_cycle(join.stage.exprs, values, cycles), [marginal for _, marginal in inputs]
    check_memory(cycle.period, 16 * sum(marginal.size for marginal in marginals))
    rows = np.arange(cycle.transient, cycle.slices)
    supplied = [
        series[(rows - transient) % len(series), marginal.outputs]
        for (transient, series, _), marginal in inputs
    ]
    circuit = join.compile(values, Timeline.of(cycle.slices), marginals)
    side_by_side = np.ascontiguousarray(np.hstack([np.zeros((len(rows), 0)), *supplied]))
    return np.asarray(circuit.expectations(values, side_by_side, rows=rows).mean(axis=0))


def _mean_slices(case: Case, causes: Sequence[Expr], survived: int) -> float:
    """The mean number of slices to the first of some independent causes, or NaN if none survives so far."""
    flagged, values = (exact.first_passage(case.network, cause) for cause in causes), case.values
    models = [Solver.of(flag.survivors, [flag.fails, flag.survives]).models[0] for flag in flagged]
    cycles = [_cycle_of(model, values, Cycle(survived)) for model in models]
    if len(models) == 1:
        return solve_truncated(models[0], values, cycles[0], partial(_mean_of_one_cause, survived))
    solve = partial(_whole_curve, survived)
    curves = [
        solve_truncated(model, values, cycle, solve) for model, cycle in zip(models, cycles, strict=True)
    ]
    return _area(curves, values)


def _mean_of_one_cause(survived: int, truncated: TruncatedChain) -> tuple[float, float]:
    """It is solved for as a first passage, unless a few long periods settle it."""
    rounds = 3 if truncated.cycle.period >= _LONG_PERIOD else 0
    curve, belief = _survival_curve(truncated, survived, work=0, rounds=rounds)
    if len(curve.tail):
        slices = _area([curve], truncated.chain.values)
    else:
        try:
            so_far = np.exp(np.cumsum([0.0, *curve.head]))
            slices = float(so_far[:-1].sum() + so_far[-1] * _mean_first_passage(truncated, belief))
        except OverBudgetError:
            slices = _area([_whole_curve(survived, truncated)[0]], truncated.chain.values)
    return slices, 1.0 if math.isnan(slices) else min(1.0, 100 / slices)


def _whole_curve(survived: int, truncated: TruncatedChain) -> tuple[_LogSurvival, float]:
    """A survival curve with its tail, as is needed to multiply it by those of other causes."""
    curve = _survival_curve(truncated, survived, work=_MOST_WORK, rounds=0)[0]
    if not len(curve.tail):
        raise OverBudgetError("the size up to which a life this long can be followed")
    return curve, min(1.0, -100 * float(curve.tail.mean()))


def _survival_curve(
    truncated: TruncatedChain, survived: int, work: float, rounds: int
) -> tuple[_LogSurvival, Belief]:
    """Filter the survivors until they are gone or their law is quasi-stationary, which gives the tail.

    It stops with no tail once both `work` and `rounds` are spent.
    """
    chain, transient = truncated.chain, truncated.cycle.transient
    before, belief = truncated.run(chain.initial, 0, survived)
    truncated.survival = 1.0
    series, belief = truncated.run(belief, survived, transient - survived)
    chain.check_grids(np.vstack([before, series]))
    if np.isneginf(_log_survival(before)).any():
        return _LogSurvival(np.full(1, np.nan), np.full(1, np.nan)), belief
    head = [_log_survival(series)]
    total = float(head[0].sum())
    while total > _NO_SURVIVORS and (len(head) <= rounds or truncated.work < work):
        series, after = truncated.run(belief, transient, _whole_periods(truncated.cycle, len(head) * _ROUND))
        logs = _log_survival(series)
        # The ends of grids matter only as far as anything survives to reach them.
        chain.check_grids(series * np.exp(total + np.cumsum(logs))[:, None])
        if truncated.change(belief, after) <= 1:
            return _LogSurvival(np.concatenate(head), logs), after
        head.append(logs)
        total, belief = total + float(logs.sum()), after
    return _LogSurvival(np.concatenate(head), np.array([-np.inf] if total <= _NO_SURVIVORS else [])), belief


def _log_survival(series: Floats) -> Floats:
    """From whichever of the probabilities of failing and of surviving is the smaller, and so has more digits."""
    fails, survives = series[:, :2].T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.where(fails < survives, np.log1p(-fails), np.log(survives)))


def _mean_first_passage(truncated: TruncatedChain, belief: Belief) -> float:
    """The mean number of slices still to come for the survivors in a belief."""
    chain, failed = truncated.chain, failed_local_states(truncated.chain)
    probs = belief.probs * ~chain.holds_any(failed)[belief.states]
    survivors = Belief(belief.states, probs / probs.sum())
    (transitions, phases, states), start = truncated.homogeneous(survivors, failed)
    is_end = chain.holds_any(failed)[states]
    if (visits := expected_visits(transitions, start, is_end)) is None:
        classes = recurrent_classes(transitions, start)
        truncated.note_shares(states, limiting_law(classes, len(start)))
        # Some never fail, unless it is only that their ages were not followed far enough.
        is_at_limit = chain.holds_any(truncated.at_limit)[states]
        for _, members, _ in classes:
            is_end[members] |= is_at_limit[members].all()
        visits = expected_visits(transitions, start, is_end)
    if visits is None or not np.isfinite(visits).all():
        return math.inf
    truncated.note_shares(states, visits / visits.sum())
    if chain.model.grids:
        chain.check_grids(_one_period(truncated, phases, states, visits))
    return float(visits.sum())


def _area(curves: Sequence[_LogSurvival], values: Values) -> float:
    """The sum of the product of some survival curves. Over their common period, the tail is a geometric series."""
    cycle = require_cycle((), values, [Cycle(len(head), len(tail)) for head, tail in curves])
    logs = np.zeros(cycle.slices)
    for head, tail in curves:
        logs += np.concatenate([head, np.resize(tail, cycle.slices - len(head))])
    survival = np.exp(np.cumsum([0.0, *logs[:-1]]))
    transient, period = (float(part.sum()) for part in np.split(survival, [cycle.transient]))
    if failing := -math.expm1(logs[cycle.transient :].sum()):
        return transient + period / failing
    return math.inf if period else transient
