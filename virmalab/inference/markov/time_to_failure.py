"""The law of the time to failure, from the beliefs of many units at once.

For one cause, let u_k(s) be the probability that it first comes k slices after state s. A unit with the belief b
has failed by slice k with the probability F_k = b @ (u_0 + ... + u_k), where u_{k+1} = P @ u_k. So one backward
recursion serves all units. Independent causes are combined slice by slice, through k-out-of-n gates. The system's
F_k is reduced as it comes, to quantiles and to the mean sum(1 - F_k), so no length of life fills the memory.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from virmalab.core.arrays import Booleans, Floats, Indices, Integers, as_indices
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.core.run import spend, task
from virmalab.errors import ModelError, TooLargeError
from virmalab.inference.exact import UNDERFLOW, HomogeneousChain, MarkovChain, homogeneous_chain
from virmalab.inference.jit import kernel
from virmalab.inference.markov.algebra import (
    Absorption,
    can_reach,
    compressed_rows,
    expected_visits,
    on_cycles,
)
from virmalab.inference.markov.calendars import Cycle
from virmalab.language.expr import Expr, op
from virmalab.language.laws import only_rises
from virmalab.language.numeric import Values, evaluate
from virmalab.network.clusters import independent_groups
from virmalab.network.nodes import Network

QUANTILES = (0.05, 0.5, 0.95)
_MOST_LOST = 1e-10  # the probability of going further than ages or the calendar are followed
_LEFT_OVER = 1e-11  # a life is over when what can still fail is no more than this share of what has
_MOST_SLICES, _MOST_WORK, _NUMBERS_IN_A_BLOCK = 20_000_000, 1e10, 1_000_000
_WORK_OF_A_BLOCK, _WORK_OF_AN_EDGE = 4e5, 1500
_LONG_CALENDAR, _MOST_KINDS, _IDLE = 1000, 256, -1
_FAILS, _MAY_FAIL, _LOST = range(3)  # the first columns of the backward recursion; the ends of grids follow


class Gate(NamedTuple):
    """A k-out-of-n structure: it has failed once `needed` of its independent members have."""

    needed: int
    members: tuple["Gate | Expr", ...]


def structure(network: Network, condition: Expr, values: Values) -> Gate | Expr:
    """A condition as a tree of independent causes. Any gate but `or` needs members whose failures last."""
    if (rule := _at_least(condition, values)) is None:
        return condition
    needed, members = rule
    groups = independent_groups(network, members)
    if len(groups) == 1 or (needed > 1 and not all(_lasts(network, member, values) for member in members)):
        return condition
    if needed in (1, len(members)):
        members = tuple(op("or" if needed == 1 else "and", *group) for group in groups)
    elif len(groups) < len(members):
        return condition
    return Gate(min(needed, len(members)), tuple(structure(network, member, values) for member in members))


def causes_of(tree: Gate | Expr) -> list[Expr]:
    if not isinstance(tree, Gate):
        return [tree]
    return [cause for member in tree.members for cause in causes_of(member)]


def has_failed(tree: Gate | Expr, probs: Mapping[Expr, Floats]) -> Floats:
    """The probability that the system has failed, from that of each cause. A small one keeps its digits."""
    if not isinstance(tree, Gate):
        return probs[tree]
    # counts[j] is the probability that exactly j members have failed so far; the last, at least that many.
    counts = [np.ones(1), *(np.zeros(1) for _ in range(tree.needed))]
    for member in tree.members:
        prob = np.minimum(has_failed(member, probs), 1.0)
        counts[-1] = counts[-1] + counts[-2] * prob
        for count in range(tree.needed - 1, -1, -1):
            counts[count] = counts[count] * (1 - prob) + (counts[count - 1] * prob if count else 0.0)
    return counts[-1]


def _at_least(condition: Expr, values: Values) -> tuple[int, tuple[Expr, ...]] | None:
    """The condition as: at least so many of these."""
    if condition.op in ("or", "and"):
        return 1 if condition.op == "or" else len(condition.args), condition.args
    for count in condition.args if condition.op in ("le", "lt", "eq") else ():
        members, others = count.args, [arg for arg in condition.args if arg is not count]
        if count.op == "add" and all(arg.is_condition for arg in members) and others and not others[0].refs:
            holds = evaluate([condition], values, {count: np.arange(len(members) + 1.0)})[0]
            if holds[0] and not holds[-1]:
                holds, members = holds[::-1], tuple(op("not", arg) for arg in members)
            if holds[-1] and not holds[0] and (np.diff(holds) >= 0).all():
                return int(holds.argmax()), members
    return None


def _lasts(network: Network, condition: Expr, values: Values) -> bool:
    """Whether, with no action, a condition that holds will always hold."""
    if len(condition.refs) == 1 and (source := next(iter(condition.refs))).kind == "state":
        stays = network.components[source.name].stays
        (holds,) = evaluate([condition], values, {source: np.arange(len(stays), dtype=np.float64)})
        return all(holds[target] for state, stay in enumerate(stays) if holds[state] for target in stay.moves)
    if condition.op in ("le", "lt") and condition.args[1].op == "ref" and not condition.args[0].refs:
        read = condition.args[1]
        return read.kind == "level" and only_rises(network.levels[read.name].growth)
    rule = _at_least(condition, values)
    return rule is not None and all(_lasts(network, member, values) for member in rule[1])


class CauseChain(NamedTuple):
    """One cause of failure, and where each unit stands. Its chain's first output is whether it has come already."""

    chain: MarkovChain
    rows: Integers  # (phases,): the row of the chain's timeline for each phase of the future
    cycle: Cycle
    repeats: bool  # if not, the calendar is known only through its transient
    beliefs: csr_array  # (units, joint states)
    phases: Integers  # (units,)
    failed: Booleans  # (local states,), as are the next two
    at_limit: Booleans  # an age is at its limit: what gets there is lost
    cut_short: Booleans  # and not merely far in the tail of a law: what comes after may be anything

    def recursion(self) -> "Recursion":
        """Backwards, unless the calendar has more phases than there are units to carry forwards."""
        is_long = self.repeats and len(self.rows) > max(_LONG_CALENDAR, len(self.phases))
        if is_long and not self.chain.model.grids:
            # Slices in any order may reach states that the calendar does not, which are too many or invalid.
            with suppress(OverBudgetError, ModelError):
                return ForwardRecursion(self)
        return BackwardRecursion(self)

    def explore(self, rows: Integers, phases: Integers, states: Indices, loop: int = 0) -> HomogeneousChain:
        """The chain on (phase, joint state) from these pairs, up to a failure or the limit of an age."""
        ends = self.failed | self.at_limit
        return homogeneous_chain(
            self.chain, rows, phases, states, never_entered=np.zeros_like(ends), never_left=ends, loop=loop
        )

    def matrices(self, rows: Integers, states: Indices) -> tuple[list[csr_array], Indices]:
        """One slice of each row, on all the states that they reach in any order. The given ones come first."""
        while True:
            matrices, known = [], len(states)
            for row in rows:
                matrix, _, states = self.explore(np.array([row]), np.zeros(len(states), np.int64), states)
                matrices.append(matrix)
            if len(states) == known:
                check_memory(sum(matrix.nnz for matrix in matrices), 48)
                return matrices, states

    def ends(self, states: Indices, unknown: Booleans | bool = False) -> tuple[Booleans, Booleans, Booleans]:
        """Whether each state has failed, is lost, and is cut short, as are those whose future is `unknown`."""
        cut_short = self.chain.holds_any(self.cut_short, states) | unknown
        lost = self.chain.holds_any(self.at_limit, states) | cut_short
        return self.chain.holds_any(self.failed, states), lost, cut_short

    def outputs(self, phases: Integers, states: Indices) -> Floats:
        """(states, outputs): whether each has failed already, then whether it is past each end of each grid."""
        return np.nan_to_num(self.chain.expected_outputs(states, self.rows[np.maximum(phases - 1, 0)]))


class BackwardRecursion:
    """F_k for all units, from the chain on (phase, joint state) whose first `width` nodes the beliefs hold.

    Several columns go through the recursion side by side. They mark the nodes that have failed, those that may
    still fail, those that are lost, and for each end of a grid the probability of passing it in one slice.
    """

    def __init__(self, cause: CauseChain) -> None:
        beliefs, loop = cause.beliefs, cause.cycle.transient
        keys = np.repeat(cause.phases, np.diff(beliefs.indptr)) << 32 | beliefs.indices
        keys, nodes = np.unique(keys, return_inverse=True)
        self.width = width = len(keys)
        self._beliefs = csr_array((beliefs.data, nodes, beliefs.indptr), shape=(len(cause.phases), width))
        transitions, phases, states = cause.explore(
            cause.rows, keys >> 32, as_indices(keys & 0xFFFFFFFF), loop
        )
        spend(_WORK_OF_AN_EDGE * transitions.nnz)
        failed, lost, cut_short = cause.ends(states, (phases == loop) & (not cause.repeats))
        outputs = cause.outputs(phases, states)
        failed[:width] |= outputs[:width, 0] > 0
        self._running = running = ~(failed | lost)
        self._transitions = transitions = csr_array(diags_array(1.0 * running) @ transitions)
        transitions.eliminate_zeros()
        # Failure is certain unless the chain can get to a cycle from which it cannot fail.
        may_fail = can_reach(transitions, failed | cut_short)
        may_last = can_reach(transitions, on_cycles(transitions) & ~may_fail)
        self._is_certain = 1.0 * (self._beliefs @ (1.0 * may_last[:width]) == 0)
        off_grids = outputs[:, 1:] * running[:, None]
        leaving_grids = (transitions @ off_grids) * (1 - off_grids)
        self._columns = np.column_stack([failed, may_fail & running, lost & ~failed, leaving_grids])
        # The end of a grid that no node is past costs nothing.
        self._used = np.flatnonzero(self._columns.any(axis=0) | (np.arange(self._columns.shape[1]) <= _LOST))
        self._absorption = Absorption(transitions, self._columns[:, self._used])
        self._solved_totals = np.zeros(self._columns.shape[1])
        self._work_of_a_step = (transitions.nnz + len(running)) * len(self._used)

    def advance(self, count: int, units: Integers) -> tuple[Floats, int]:
        """(units, count): F_k for the next slices. And about how many operations that took."""
        failed, beliefs = self._absorption.advance(count, self.width), self._beliefs[units]
        work = count * (self._work_of_a_step + beliefs.nnz + 4 * len(units))
        return beliefs @ np.ascontiguousarray(failed.T), work

    def pending(self, units: Integers) -> Floats:
        """(units,): a bound on the probability of failing later than the slices given so far."""
        current = self._absorption.current[: self.width]
        return np.asarray(self._beliefs[units] @ (current[:, _FAILS] + current[:, _MAY_FAIL]))

    def lost(self) -> Floats:
        """(all units,): the probability of having gone further than ages or the calendar are followed."""
        starts = slice(self.width), _LOST
        return np.asarray(
            self._beliefs @ (self._absorption.totals[starts] + self._absorption.current[starts])
        )

    def is_certain(self) -> Floats:
        """(all units,): 1 if the cause is sure to come in the end."""
        return np.asarray(self._is_certain)

    def off_grids(self) -> Floats:
        """(outputs,): for each end of each grid, a bound on the probability that a unit passes it and works."""
        totals = np.zeros_like(self._solved_totals)
        totals[self._used] = (self._beliefs @ self._absorption.totals[: self.width]).max(axis=0)
        return np.append(0.0, np.minimum(np.maximum(totals, self._solved_totals), 1.0)[_LOST + 1 :])

    def solved_means(self, units: Integers) -> Floats:
        """(units,): mean first-passage times, at a cost that does not grow with them. NaN where out of reach."""
        means = np.full(len(units), np.nan)
        # A solve costs about 30 steps of the recursion, and its overhead.
        if len(units) * (30 * self._work_of_a_step + 2e6) > _MOST_WORK:
            return means
        with suppress(TooLargeError):
            for place in np.flatnonzero(self._is_certain[units]):
                start = np.zeros(len(self._running))
                start[: self.width] = self._beliefs[[units[place]]].toarray()[0]
                if (visits := expected_visits(self._transitions, start, ~self._running)) is not None:
                    totals = (start + visits @ self._transitions) @ self._columns
                    if totals[_LOST] <= _MOST_LOST:
                        means[place] = visits.sum()
                        self._solved_totals = np.maximum(self._solved_totals, totals)
        return means


class _ForwardArrays(NamedTuple):
    """One matrix for each kind of slice, stacked in compressed rows; the calendar; and where each unit stands."""

    bounds: Integers
    targets: Indices
    probs: Floats
    is_failed: Booleans  # (states,)
    is_lost: Booleans
    kinds: Integers  # (phases,), with _IDLE where nothing can happen
    loop: int  # the phase that follows the last
    beliefs: Floats  # (units, states), on the states that have not ended
    phases: Integers  # (units,), as are the next two
    failed: Floats
    lost: Floats


class ForwardRecursion:
    """The methods of `BackwardRecursion`, for a long calendar: each unit's belief is carried forwards.

    A pace of a month and one of a week repeat together after 61,320 hours, too many phases for one matrix. But
    those hours are of only a few kinds, and in most of them nothing can happen.
    """

    width = 1

    def __init__(self, cause: CauseChain) -> None:
        # What has failed or is lost already is counted apart; the chain is explored from the rest.
        count, probs, held = len(cause.phases), cause.beliefs.data, as_indices(cause.beliefs.indices)
        units = np.repeat(np.arange(count), np.diff(cause.beliefs.indptr))
        failed, lost, _ = cause.ends(held)
        failed |= cause.outputs(cause.phases[units], held)[:, 0] > 0
        running = ~(failed | lost)
        states, places = np.unique(held[running], return_inverse=True)
        examples, kinds = cause.chain.slice_kinds(cause.rows)
        if len(examples) > _MOST_KINDS or not len(states):
            raise OverBudgetError("the number of kinds of slice")
        matrices, states = cause.matrices(cause.rows[examples], states)
        check_memory(count * len(states), 16)
        beliefs = np.zeros((count, len(states)))
        beliefs[units[running], places] = probs[running]
        ended = (1.0 * np.bincount(units, probs * is_end, count) for is_end in (failed, lost & ~failed))

        is_failed, is_lost, cut_short = cause.ends(states)
        matrices = [csr_array(diags_array(1.0 * ~(is_failed | is_lost)) @ matrix) for matrix in matrices]
        is_idle = np.array([each.count_nonzero() == np.count_nonzero(each.diagonal()) for each in matrices])
        edges, loop = compressed_rows(csr_array(vstack(matrices))), cause.cycle.transient
        schedule = np.where(is_idle[kinds], _IDLE, kinds), loop
        self._arrays = _ForwardArrays(
            *edges, is_failed, is_lost, *schedule, beliefs, cause.phases.copy(), *ended
        )
        # (2, states): whether failure may still come, during the calendar's transient and after it.
        later = ([matrices[kind] for kind in np.unique(kinds[first:])] for first in (0, loop))
        self._may_fail = np.array([can_reach(sum(rest, one), is_failed | cut_short) for one, *rest in later])
        self._has_begun = False

    def advance(self, count: int, units: Integers) -> tuple[Floats, int]:
        failed = np.repeat(self._arrays.failed[units, None], count, axis=1)
        # F_0 is the present, which takes no step.
        first, self._has_begun = int(not self._has_begun), True
        work = _step_forwards(self._arrays, units, np.zeros(len(self._arrays.is_lost)), failed, first)
        return failed, work + 20 * failed.size

    def pending(self, units: Integers) -> Floats:
        return np.asarray(self._arrays.beliefs.sum(axis=1, where=self._at_risk())[units])

    def lost(self) -> Floats:
        return self._arrays.lost

    def is_certain(self) -> Floats:
        """It holds once the units have been followed to their end."""
        return np.asarray(1.0 * (self._arrays.beliefs.sum(axis=1, where=~self._at_risk()) == 0))

    def _at_risk(self) -> Booleans:
        return np.asarray(self._may_fail[1 * (self._arrays.phases >= self._arrays.loop)])


Recursion = BackwardRecursion | ForwardRecursion


@kernel
def _step_forwards(arrays: _ForwardArrays, units: Integers, after: Floats, failed: Floats, first: int) -> int:
    """Fill `failed`, which is (units, slices), from its column `first` on, and return the work."""
    bounds, work = arrays.bounds, 0
    for place, unit in enumerate(units):
        belief = arrays.beliefs[unit]
        for column in range(first, failed.shape[1]):
            phase = arrays.phases[unit]
            arrays.phases[unit] = phase + 1 if phase + 1 < len(arrays.kinds) else arrays.loop
            if arrays.kinds[phase] != _IDLE:
                offset = arrays.kinds[phase] * len(belief)
                for state in range(len(belief)):
                    if belief[state] > UNDERFLOW:
                        for edge in range(bounds[offset + state], bounds[offset + state + 1]):
                            after[arrays.targets[edge]] += belief[state] * arrays.probs[edge]
                for state in range(len(belief)):
                    mass, after[state], belief[state] = after[state], 0.0, 0.0
                    if arrays.is_failed[state]:
                        arrays.failed[unit] += mass
                    elif arrays.is_lost[state]:
                        arrays.lost[unit] += mass
                    else:
                        belief[state] = mass
                work += 2 * len(belief) + bounds[offset + len(belief)] - bounds[offset]
            failed[place, column] = arrays.failed[unit]
    return work


class TooShortError(Exception):
    """The ages or the calendar of the causes in `args` were not followed far enough."""


class Lives(NamedTuple):
    """The time to failure of each unit, in slices. What lies too far to be followed is NaN."""

    mean: Floats
    quantiles: Floats  # (units, QUANTILES)
    failed: Floats  # F_0, the probability of having failed already
    risk: Floats  # F_within
    followed: Floats  # how far the life was followed: infinite if to its end
    interpolated: Floats  # the quantiles of a curve through each F_k, which move smoothly with the step


class Outlook(NamedTuple):
    """What is asked of the time to failure."""

    within: float = 0
    """The risk is F at this number of slices, and on the line between two of them."""
    keeps_curve: bool = False
    stops_there: bool = False
    """Whether nothing is wanted of what lies further, such as the mean."""


def lives_of(
    tree: Gate | Expr, causes: Mapping[Expr, Recursion], count: int, outlook: Outlook
) -> tuple[Lives, Floats]:
    """The lives of `count` units and, if it is kept, the first one's F_k."""
    within, keep_curve = math.ceil(outlook.within), outlook.keeps_curve
    mean, quantiles = np.zeros(count), np.full((count, len(QUANTILES)), np.nan)
    interpolated, latest = quantiles.copy(), np.zeros((count, 2))
    failed_now, risk, followed = np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.inf)
    units, first, work, curve = np.arange(count), 0, 0, [np.zeros(0)]
    with task("Slices ahead") as advance:
        while len(units) and _may_go_on(first, work, within) and not (outlook.stops_there and first > within):
            widest = max(len(units) * len(causes), *(recursion.width for recursion in causes.values()))
            length = max(1, min(16 + first // 4, _NUMBERS_IN_A_BLOCK // widest))
            length = min(length, within + 1 - first) if outlook.stops_there else length
            failed, is_over, cost = _next_block(tree, causes, units, length)
            spend(cost + _WORK_OF_A_BLOCK)
            padded = np.column_stack([latest[units], failed, np.full(len(units), np.nan)])
            latest[units] = padded[:, -3:-1]
            mean[units] += (1 - failed).sum(axis=1)
            if first == 0:
                failed_now[units] = failed[:, 0]
            if first <= within < first + length:
                at, under = failed[:, within - first], padded[:, within - first + 1]
                risk[units] = at - (within - outlook.within) * (at - under)
            elif within > first:
                risk[units[is_over]] = failed[is_over, -1]
            for column, share in enumerate(np.array(QUANTILES) - 1e-12):
                is_open, reaches = np.isnan(quantiles[units, column]), failed[:, -1] >= share
                crossing = is_open & reaches
                place = (failed[crossing] >= share).argmax(axis=1)
                quantiles[units[crossing], column] = first + place
                around = padded[crossing, place + np.arange(4)[:, None]]
                interpolated[units[crossing], column] = _interpolated(first + place, around, share)
                quantiles[units[is_open & is_over & ~reaches], column] = np.inf
            if keep_curve:
                curve.append(failed[0])
            units, first, work = units[~is_over], first + length, work + cost
            advance(length)
    followed[units], mean[units] = first - 1, np.nan
    interpolated = np.where(np.isfinite(quantiles), np.maximum(interpolated, 0), quantiles)
    only = None if isinstance(tree, Gate) or outlook.stops_there else causes[tree]
    if isinstance(only, BackwardRecursion):
        mean[units] = only.solved_means(units)
    is_certain = (
        has_failed(tree, {cause: recursion.is_certain() for cause, recursion in causes.items()}) > 0.5
    )
    mean[~is_certain] = np.inf
    return Lives(mean, quantiles, failed_now, risk, followed, interpolated), np.concatenate(curve)


def _interpolated(slices: Integers, failed: Floats, share: float) -> Floats:
    """Where a parabola reaches a share that is passed in each of `slices` k. `failed` is F_{k-2} to F_{k+1}."""
    before, during, after = np.diff(failed, axis=0)
    # F_0 is a jump, so in the first slice the curvature is that of what follows.
    bend = np.clip(np.where(slices > 1, during - before, np.nan_to_num(after - during)) / during, -1, 1)
    slope, on_the_line = 1 - bend / 2, (share - failed[1]) / during
    return np.asarray(slices - 1 + 2 * on_the_line / (slope + np.sqrt(slope**2 + 2 * bend * on_the_line)))


def _may_go_on(slices: int, work: int, within: int) -> bool:
    """The risk was asked for by name, so ten times the work is spent on it, unless it is out of reach anyway."""
    is_near = slices <= within and work * within <= 10 * _MOST_WORK * slices
    return slices < _MOST_SLICES and (work < _MOST_WORK or is_near)


def _next_block(
    tree: Gate | Expr, causes: Mapping[Expr, Recursion], units: Integers, length: int
) -> tuple[Floats, Booleans, int]:
    """The system's F_k for the next slices, (units, length); whether each life is over; and the work."""
    by_cause, at_most, work = {}, {}, 0
    for cause, recursion in causes.items():
        by_cause[cause], cost = recursion.advance(length, units)
        at_most[cause], work = by_cause[cause][:, -1] + recursion.pending(units), work + cost
    if short := [cause for cause, recursion in causes.items() if recursion.lost()[units].max() > _MOST_LOST]:
        raise TooShortError(*short)
    failed = has_failed(tree, by_cause)
    failed[failed > 1 - 1e-14] = 1.0
    return failed, has_failed(tree, at_most) - failed[:, -1] <= _LEFT_OVER * failed[:, -1] + 1e-40, work
