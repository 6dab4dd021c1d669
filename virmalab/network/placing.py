"""A history placed on another step than the one on which it was read, from the times of its rows.

To round each time up would make a figure jump as the step shrinks, and no limit could be taken of it. So a time t
goes to the slice floor(t / step + u), and the figure is averaged over u in [0, 1), which is the same for all the
rows of a history. That is linear interpolation in all the times at once, on Freudenthal's triangulation: its
error is of the second order, and a time or a gap that is a whole number of steps stays so. A history whose times
have m fractions of a step has m + 1 such *placements*, each weighted by the range of u that gives it.
"""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

from virmalab.language.numeric import floor
from virmalab.network.records import History, Seen, SliceRecord, in_common

_DIGITS = 6
"""A time is a whole number of steps if it is so to this many decimals."""
_UPWARDS = 1 - 0.5 * 10**-_DIGITS


class TimedHistory(NamedTuple):
    """A history as it was read, and the time at which it ends, which may be later than its last row."""

    history: History
    end: float

    @classmethod
    def of(cls, history: History, end: float | None = None) -> "TimedHistory":
        """With an entry for each time, and none after the `end`. One that is conditional keeps its first."""
        entries = [part for entry in history.entries for part in entry.parts or (entry,)]
        end = entries[-1].time if end is None else end
        end = end if history.opening == "new" else max(end, entries[0].time)
        kept = tuple(entry for entry in entries if entry.time <= end * (1 + 1e-9))
        return cls(replace(history, entries=kept), end)

    def as_read(self, step: float) -> History:
        """On the step on which it was read."""
        by_slice = groupby(self.history.entries, lambda entry: entry.slice)
        entries = tuple(_merged(number, list(together)) for number, together in by_slice)
        return replace(self.history, entries=entries, last=int(-floor(-self.end / step)))

    @property
    def times(self) -> tuple[float, ...]:
        """Of each entry, and then the end."""
        return (*(entry.time for entry in self.history.entries), self.end)

    def stays(self) -> list[float]:
        """The times from the start to the first dated change, which is an entry or an action, and between those."""
        start = 0.0 if self.history.opening == "new" else self.times[0]
        changes = [start, *(entry.time for entry in self.history.entries if _is_a_change(entry))]
        return [after - before for before, after in pairwise(changes) if after > before]

    def fractions(self, step: float) -> list[float]:
        """The fractions of a step in its times, other than 0. Those that bear most on a figure come first."""
        entries = self.history.entries
        bounds_a_change = [_is_a_change(entry) for entry in entries]
        for index, (before, after) in enumerate(pairwise(entries)):
            if _states(before) != _states(after):
                bounds_a_change[index : index + 2] = True, True
        ranked = sorted(zip([*bounds_a_change, True], self.times, strict=True), reverse=True)
        fractions = (round(time / step % 1, _DIGITS) % 1 for _, time in ranked)
        return [fraction for fraction in dict.fromkeys(fractions) if fraction]

    def placements(
        self, step: float, most: int, dither: float = 0.5, calendar: Container[int] = ()
    ) -> Iterator[tuple[History, float]]:
        """Each with its weight. Where `most` are too few, `dither` says where u lies in each of their ranges.

        The model does something in the slices of its `calendar`, so a time next to one is kept on its own side.
        """
        cuts = sorted(1 - fraction for fraction in self.fractions(step)[: most - 1])
        for low, high in pairwise([0.0, *cuts, 1.0]):
            yield self._placed(step, low + (0.001 + 0.998 * dither) * (high - low), 1, calendar), high - low

    def rounded_up(self, step: float, moves: int) -> History:
        """As it is read, but with room between rows for as many `moves` as their own slices left."""
        return self._placed(step, _UPWARDS, moves)

    def _placed(self, step: float, offset: float, moves: int, calendar: Container[int] = ()) -> History:
        def slice_of(time: float) -> int:
            steps = round(time / step, _DIGITS)
            chosen = math.floor(steps + offset)
            return math.floor(steps) + math.ceil(steps) - chosen if chosen in calendar else chosen

        placed: list[tuple[int, SliceRecord]] = []
        as_read = number = 0
        for entry in self.history.entries:
            # Rows that were in different slices may disagree, so they stay apart. At time 0 nothing can happen.
            room = min(entry.slice - as_read, moves) if placed or moves > 1 or _is_a_change(entry) else 0
            number, as_read = max(slice_of(entry.time), number + room), entry.slice
            placed.append((number, entry))
        by_slice = groupby(placed, lambda pair: pair[0])
        entries = tuple(_merged(at, [entry for _, entry in pairs]) for at, pairs in by_slice)
        return replace(self.history, entries=entries, last=max(slice_of(self.end), number))


def _merged(number: int, entries: Sequence[SliceRecord]) -> SliceRecord:
    """One entry in that slice, for some that do not disagree."""
    first, last = entries[0], entries[-1]
    if first is last:
        return SliceRecord(number, first.seen, first.events, first.entered, first.row, first.time)
    seen: dict[str, Seen] = {}
    for name, value in (pair for entry in entries for pair in entry.seen):
        seen[name] = in_common(seen.get(name, value), value) or value
    events = tuple(dict.fromkeys(name for entry in entries for name in entry.events))
    entered = tuple(sorted({name for entry in entries for name in entry.entered}))
    return SliceRecord(number, tuple(seen.items()), events, entered, first.row, last.time, tuple(entries))


def _states(entry: SliceRecord) -> list[tuple[str, Seen]]:
    return [(name, seen) for name, seen in entry.seen if isinstance(seen, tuple)]


def _is_a_change(entry: SliceRecord) -> bool:
    """Whether a state is entered, or an action is done."""
    return bool(entry.entered or set(entry.events) - set(dict(entry.seen)))
