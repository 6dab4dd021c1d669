"""The chain that one part follows from its beliefs on, and the direction in which it is cheaper to solve."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from virmalab.core.arrays import Floats, Indices, Integers, as_indices
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.errors import ModelError
from virmalab.inference.exact import ClusterModel, MarkovChain, homogeneous_chain
from virmalab.inference.exact.long_run.ages import Ages, Mask, Reach
from virmalab.inference.exact.long_run.patterns import Pattern
from virmalab.inference.exact.long_run.walking import failed_cells
from virmalab.studies.prognose.backwards import Backwards, Ends
from virmalab.studies.prognose.forwards import Forwards, Schedule, Units, moves_by_kind
from virmalab.studies.prognose.future import Course

_LONG_CALENDAR, _MOST_KINDS = 1000, 256


class Calendar(NamedTuple):
    pattern: Pattern
    repeats: bool
    """If not, the transient is as far as the future is known."""


def time_to_failure(
    done: MarkovChain,
    chain: ClusterModel,
    course: Course,
    beliefs: csr_array,
    calendar: Calendar,
    ages: Ages,
    reach: Reach,
) -> Backwards | Forwards:
    """One part's future from the beliefs of all the histories at once."""
    transient, period, _ = calendar.pattern
    now = course.timeline.slices[course.last_rows]
    at_limit, cut_short = (ages.limits(done, own)[0] for own in (reach, reach._replace(hazard=np.inf)))
    future = _Future(
        done,
        course.first_future_row + np.arange(transient + period),
        calendar,
        np.where(now < transient, now, transient + (now - transient) % period),
        Ends(failed_cells(done), at_limit, cut_short),
    )
    is_long = calendar.repeats and len(future.rows) > max(_LONG_CALENDAR, len(now))
    if is_long and not chain.grids:
        # Slices in any order may reach states that the calendar does not, which are too many or make no sense.
        with suppress(OverBudgetError, ModelError):
            return future.forwards(beliefs)
    return future.backwards(beliefs)


class _Future(NamedTuple):
    done: MarkovChain
    rows: Integers
    """Of the timeline, for each phase of the calendar."""
    calendar: Calendar
    phases: Integers
    """Of each history."""
    cells: Ends
    """By cell, where a chain's are by node."""

    def backwards(self, beliefs: csr_array) -> Backwards:
        # A node is a phase and a joint state.
        keys = np.repeat(self.phases, np.diff(beliefs.indptr)) << 32 | beliefs.indices
        keys, nodes = np.unique(keys, return_inverse=True)
        starts, stops = (keys >> 32, as_indices(keys & 0xFFFFFFFF)), self.cells.failed | self.cells.lost
        transient = self.calendar.pattern.transient
        future = homogeneous_chain(
            self.done,
            self.rows,
            *starts,
            never_entered=np.zeros_like(stops),
            never_left=stops,
            loop=transient,
        )
        ends = self._ends(future.states, (future.phases == transient) & (not self.calendar.repeats))
        start = csr_array((beliefs.data, nodes, beliefs.indptr), shape=(len(self.phases), len(keys)))
        return Backwards(future.transitions, start, ends, self._answers(future.phases, future.states))

    def forwards(self, beliefs: csr_array) -> Forwards:
        count = len(self.phases)
        owners, held = np.repeat(np.arange(count), np.diff(beliefs.indptr)), as_indices(beliefs.indices)
        ends = self._ends(held)
        is_failed = ends.failed | (self._answers(self.phases[owners], held)[:, 0] > 0)
        is_lost, is_running = ends.lost & ~is_failed, ~(ends.lost | is_failed)
        known, places = np.unique(held[is_running], return_inverse=True)
        examples, kinds = self.done.slice_kinds(self.rows)
        if len(examples) > _MOST_KINDS or not len(known):
            raise OverBudgetError("the number of kinds of slice")
        moves, states = moves_by_kind(
            self.done, self.rows[examples], known, self.cells.failed | self.cells.lost
        )
        check_memory(count * len(states), 16)
        masses = np.zeros((count, len(states)))
        masses[owners[is_running], places] = beliefs.data[is_running]
        failed, lost = (1.0 * np.bincount(owners, beliefs.data * own, count) for own in (is_failed, is_lost))
        schedule = Schedule(kinds, self.calendar.pattern.transient)
        return Forwards(moves, schedule, Units(masses, self.phases.copy(), failed, lost), self._ends(states))

    def _ends(self, states: Indices, past_the_calendar: Mask | bool = False) -> Ends:
        failed, at_limit, cut_short = (self.done.holds_any(own, states) for own in self.cells)
        return Ends(failed, at_limit | cut_short | past_the_calendar, cut_short | past_the_calendar)

    def _answers(self, phases: Integers, states: Indices) -> Floats:
        """By node: whether it has failed already, then whether it is past each end of each grid."""
        return np.nan_to_num(self.done.expected_outputs(states, self.rows[np.maximum(phases - 1, 0)]))
