"""The time to one cause of failure under a long calendar: each unit is carried forwards, past the idle slices.

A pace of a month and one of a week repeat together after 61,320 hours, too many phases to unfold. But those
hours are of only a few kinds, and in most of them nothing can happen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import check_memory
from virmalab.inference.exact import UNDERFLOW, MarkovChain, homogeneous_chain
from virmalab.inference.exact.long_run.ages import Mask
from virmalab.inference.exact.long_run.stationary import leading_to
from virmalab.inference.jit import kernel
from virmalab.studies.prognose.backwards import Ends

_IDLE = -1
_WORK_OF_A_SLICE = 20


class Schedule(NamedTuple):
    kinds: Integers
    """Of each phase."""
    loop: int
    """The phase that follows the last."""


class Units(NamedTuple):
    beliefs: Floats
    """By unit and state. The states that are not followed hold nothing."""
    phases: Integers
    failed: Floats
    lost: Floats


class _Chain(NamedTuple):
    bounds: Integers
    """Of the edges of each state, for one kind of slice after another."""
    targets: Indices
    chances: Floats
    is_failed: Mask
    is_lost: Mask


def moves_by_kind(
    done: MarkovChain, rows: Integers, states: Indices, ends: Mask
) -> tuple[list[csr_array], Indices]:
    """One slice of each row, on all that they can reach in any order. The given states come first."""
    never = np.zeros_like(ends)
    while True:
        moves, known = [], len(states)
        for row in rows:
            found = homogeneous_chain(
                done,
                np.array([row]),
                np.zeros(len(states), np.int64),
                states,
                never_entered=never,
                never_left=ends,
            )
            moves.append(found.transitions)
            states = found.states
        if len(states) == known:
            check_memory(sum(own.nnz for own in moves), 48)
            return moves, states


class Forwards:
    """It answers as `Backwards` does."""

    width = 1

    def __init__(self, moves: Sequence[csr_array], schedule: Schedule, units: Units, ends: Ends) -> None:
        running = ~(ends.failed | ends.lost)
        moves = [csr_array(diags_array(1.0 * running) @ own) for own in moves]
        is_idle = np.array([own.count_nonzero() == np.count_nonzero(own.diagonal()) for own in moves])
        self._schedule = schedule._replace(kinds=np.where(is_idle[schedule.kinds], _IDLE, schedule.kinds))
        stacked = csr_array(vstack(moves))
        edges = stacked.indptr.astype(np.int64), stacked.indices.astype(np.uint32), stacked.data
        self._chain = _Chain(*edges, ends.failed, ends.lost)
        ahead = ([moves[kind] for kind in np.unique(schedule.kinds[first:])] for first in (0, schedule.loop))
        self._may_fail = np.array(
            [leading_to(sum(own[1:], own[0]), ends.failed | ends.cut_short) for own in ahead]
        )
        """By state: during the calendar's transient, and after it."""
        self._units, self._following = units, np.zeros(len(running))
        self._has_begun = False

    @property
    def is_certain(self) -> Floats:
        """By unit, once it has been followed to its end: 1 if this cause is sure to fail."""
        return np.asarray(1.0 * (self._units.beliefs.sum(axis=1, where=~self._at_risk()) == 0))

    def advance(self, count: int, units: Integers) -> tuple[Floats, int]:
        failed = np.repeat(self._units.failed[units, None], count, axis=1)
        # The first time is the present, which takes no step.
        first, self._has_begun = int(not self._has_begun), True
        edges = _steps(self._chain, self._schedule, self._units, units, self._following, failed, first)
        return failed, edges + _WORK_OF_A_SLICE * failed.size

    def pending(self, units: Integers) -> Floats:
        return np.asarray(self._units.beliefs.sum(axis=1, where=self._at_risk())[units])

    def lost(self) -> Floats:
        return self._units.lost

    def _at_risk(self) -> Mask:
        """By unit and state: whether failure may still come."""
        return np.asarray(self._may_fail[1 * (self._units.phases >= self._schedule.loop)])


@kernel
def _steps(
    chain: _Chain,
    schedule: Schedule,
    units: Units,
    chosen: Integers,
    following: Floats,
    failed: Floats,
    first: int,
) -> int:
    """Fill `failed` from its column `first` on, and return the work."""
    work = 0
    for place, unit in enumerate(chosen):
        for column in range(first, failed.shape[1]):
            phase = units.phases[unit]
            units.phases[unit] = phase + 1 if phase + 1 < len(schedule.kinds) else schedule.loop
            if schedule.kinds[phase] != _IDLE:
                work += _step(chain, schedule.kinds[phase] * len(following), units, unit, following)
            failed[place, column] = units.failed[unit]
    return work


@kernel
def _step(chain: _Chain, offset: int, units: Units, unit: int, following: Floats) -> int:
    belief = units.beliefs[unit]
    for state in range(len(belief)):
        if belief[state] > UNDERFLOW:
            for edge in range(chain.bounds[offset + state], chain.bounds[offset + state + 1]):
                following[chain.targets[edge]] += belief[state] * chain.chances[edge]
    for state in range(len(belief)):
        mass, following[state], belief[state] = following[state], 0.0, 0.0
        if chain.is_failed[state]:
            units.failed[unit] += mass
        elif chain.is_lost[state]:
            units.lost[unit] += mass
        else:
            belief[state] = mass
    return int(2 * len(belief) + chain.bounds[offset + len(belief)] - chain.bounds[offset])
