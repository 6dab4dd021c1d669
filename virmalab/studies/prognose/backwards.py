"""The time to one cause of failure, for all units at once: one recursion backwards from the failed states."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import TooLargeError
from virmalab.inference.exact import UNDERFLOW
from virmalab.inference.exact.long_run.ages import Mask
from virmalab.inference.exact.long_run.stationary import leading_to, visits
from virmalab.inference.jit import kernel

MOST_LOST = 1e-10
_FAILS, _PENDING, _LOST = range(3)
"""The first columns. Those of the grids follow."""
_STEPS_IN_A_SOLUTION, _WORK_OF_A_CALL = 30, 2_000_000


class Ends(NamedTuple):
    """The nodes that the future is not followed from."""

    failed: Mask
    lost: Mask
    """An age is at its limit, or the calendar at its end."""
    cut_short: Mask
    """Lost, and not merely far in the tail of a law: what comes after it may be anything."""


class Backwards:
    """After k steps it holds, for each node, what the chain will be doing k slices after starting there."""

    def __init__(self, moves: csr_array, beliefs: csr_array, ends: Ends, answers: Floats) -> None:
        """`beliefs` are by unit, on the first nodes.

        `answers` are by node: whether it has failed already, then whether it is past each end of each grid.
        """
        self._beliefs = beliefs
        self.width: int = beliefs.shape[1]
        """How many numbers a step keeps."""
        is_failed = ends.failed.copy()
        is_failed[: self.width] |= answers[: self.width, 0] > 0
        is_lost = ends.lost & ~is_failed
        self._running = running = ~(is_failed | is_lost)
        self._moves = moves = csr_array(diags_array(1.0 * running) @ moves)
        moves.eliminate_zeros()
        may_fail = leading_to(moves, is_failed | ends.cut_short)
        may_last = leading_to(moves, _on_cycles(moves) & ~may_fail)
        self.is_certain = 1.0 * (beliefs @ (1.0 * may_last[: self.width]) == 0)
        """By unit: 1 if this cause is sure to fail in the end."""
        self._edges = moves.indptr.astype(np.int64), moves.indices.astype(np.uint32), moves.data
        is_off = answers[:, 1:] * running[:, None]
        leaving_grids = (moves @ is_off) * (1 - is_off)
        self._columns = np.column_stack([is_failed, may_fail & running, is_lost, leaving_grids])
        # An end that no node is past costs nothing.
        self._used = np.flatnonzero(self._columns.any(axis=0) | (np.arange(self._columns.shape[1]) <= _LOST))
        self._now = np.zeros((2, len(running), len(self._used)))
        self._now[0] = self._columns[:, self._used]
        self._totals = np.zeros_like(self._now[0])
        self._solved_totals = np.zeros(self._columns.shape[1])
        self._work_of_a_step = (moves.nnz + len(running)) * len(self._used)

    def advance(self, count: int, units: Integers) -> tuple[Floats, int]:
        """By unit: the probability of having failed, at each of the next `count` times; and the work done."""
        failed = np.empty((count, self.width))
        _steps(*self._edges, self._now, self._totals, failed)
        beliefs = self._beliefs[units]
        work = count * (self._work_of_a_step + beliefs.nnz + 4 * len(units))
        return beliefs @ np.ascontiguousarray(failed.T), work

    def pending(self, units: Integers) -> Floats:
        """A bound on the probability of failing later than the times given so far."""
        now = self._now[0, : self.width]
        return np.asarray(self._beliefs[units] @ (now[:, _FAILS] + now[:, _PENDING]))

    def lost(self) -> Floats:
        """By unit: the probability of having gone further than the future was laid out."""
        return np.asarray(self._beliefs @ (self._totals + self._now[0])[: self.width, _LOST])

    def off_grids(self) -> Floats:
        """For each end of each grid: a bound on the probability that a unit passes it before it fails."""
        stepped = np.zeros_like(self._solved_totals)
        stepped[self._used] = (self._beliefs @ self._totals[: self.width]).max(axis=0)
        return np.asarray(np.minimum(np.maximum(stepped, self._solved_totals), 1.0)[_LOST + 1 :])

    def solved_means(self, units: Integers, most_work: float) -> Floats:
        """The mean lives of units that are sure to fail, from equations that cost the same however long they are.

        NaN where that fails too.
        """
        means = np.full(len(units), np.nan)
        if len(units) * (_STEPS_IN_A_SOLUTION * self._work_of_a_step + _WORK_OF_A_CALL) <= most_work:
            with suppress(TooLargeError):
                for place in np.flatnonzero(self.is_certain[units]):
                    means[place] = self._solved_mean(units[place])
        return means

    def _solved_mean(self, unit: int) -> float:
        start = np.zeros(len(self._running))
        start[: self.width] = self._beliefs[[unit]].toarray()[0]
        reached = leading_to(csr_array(self._moves.T), start > 0)
        stays = visits(self._moves, start, np.flatnonzero(reached & self._running))
        totals = (start + stays @ self._moves) @ self._columns
        if not totals[_LOST] <= MOST_LOST:
            return np.nan
        self._solved_totals = np.maximum(self._solved_totals, totals)
        return float(stays.sum())


def _on_cycles(moves: csr_array) -> Mask:
    labels = csgraph.connected_components(moves, connection="strong")[1]
    return np.asarray((np.bincount(labels)[labels] > 1) | (moves.diagonal() > 0))


@kernel
def _steps(
    bounds: Integers, targets: Integers, chances: Floats, both: Floats, totals: Floats, failed: Floats
) -> None:
    """`both` holds the values now, and room for the next ones."""
    now, following = both[0], both[1]
    for step in range(len(failed)):
        for node in range(len(now)):
            for column in range(now.shape[1]):
                totals[node, column] += now[node, column]
                value = 0.0
                for edge in range(bounds[node], bounds[node + 1]):
                    value += chances[edge] * now[targets[edge], column]
                following[node, column] = value if value > UNDERFLOW else 0.0
        for node in range(failed.shape[1]):
            failed[step, node] = totals[node, _FAILS]
        now, following = following, now
    if len(failed) % 2:
        for node in range(len(now)):
            for column in range(now.shape[1]):
                following[node, column] = now[node, column]
