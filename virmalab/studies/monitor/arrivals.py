"""When each part of the records became known, on one calendar for the whole fleet.

A look is a slice of that calendar in which something was recorded. Looks are numbered from 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats, Integers
from virmalab.files.records import Records
from virmalab.files.records.records import elapsed, slices_of
from virmalab.language.units import length_of
from virmalab.network.records import History, SliceRecord


@dataclass(frozen=True, eq=False)
class Arrivals:
    records: Records
    shifts: tuple[int, ...]
    """The slice of its unit's life at which each history has its t = 0."""
    whole: bool = False
    """Whether a history is known all at once, at its end, and not slice by slice."""

    @cached_property
    def first_day(self) -> np.datetime64 | None:
        return min((own.origin for own in self.records.histories if own.origin is not None), default=None)

    @cached_property
    def offsets(self) -> Integers:
        """The slice of the calendar in which each history has its t = 0."""
        histories, case = self.records.histories, self.records.roles.model.case
        if self.first_day is None:
            return np.array(self.shifts)
        origins = np.array([own.origin for own in histories])
        return (
            slices_of(elapsed(origins, np.array(self.first_day), case.network.unit), case.step) + self.shifts
        )

    @cached_property
    def _tally(self) -> tuple[Integers, Integers]:
        slices = [
            offset + entry.slice
            for offset, history in zip(self.offsets.tolist(), self.records.histories, strict=True)
            for entry in history.entries[-1 if self.whole else 0 :]
        ]
        return np.unique(slices, return_counts=True)

    @cached_property
    def times(self) -> Floats:
        """Of each look, in the model's unit."""
        return self._tally[0] * self.records.roles.model.case.step

    @property
    def counts(self) -> Integers:
        """How many entries each look brings."""
        return self._tally[1]

    @cached_property
    def dates(self) -> "pd.Index[Any]":
        """Of each look, or its time if the table has no dates."""
        case = self.records.roles.model.case
        day = length_of("day", case.network.unit)
        if self.first_day is None or day is None:
            return pd.Index(self.times, name="time")
        since = pd.to_timedelta(np.round(self.times / float(day) * 86_400), unit="s")
        dates = pd.DatetimeIndex(pd.Timestamp(self.first_day) + since, name="date")
        # A month is no whole number of days, but its hour means nothing.
        return dates.normalize() if case.step >= float(day) else dates

    def after(self, time: float) -> int:
        """The first look that is later than this time."""
        return int(np.searchsorted(self.times, time + 1e-6 * self.records.roles.model.case.step, "right"))

    def looks_of(self, place: int, slices: Integers) -> Integers:
        """The look at which each of these slices of one history is known."""
        known = np.full_like(slices, self.records.histories[place].last) if self.whole else slices
        return np.asarray(np.searchsorted(self._tally[0], self.offsets[place] + known))

    def around(self, first: int, last: int) -> tuple[Records, Records]:
        """The histories that grow in these looks: as they were known before `first`, and at `last`."""
        pairs = [
            (self._known(place, first - 1), self._known(place, last)) for place in range(len(self.offsets))
        ]
        grown = [pair for pair in pairs if pair[0] != pair[1]]
        before, after = (tuple(own for pair in grown if (own := pair[side])) for side in (0, 1))
        return replace(self.records, histories=before), replace(self.records, histories=after)

    def _known(self, place: int, look: int) -> History | None:
        history = self.records.histories[place]
        reached = int(self._tally[0][look] - self.offsets[place]) if look >= 0 else -1
        if reached >= history.last:
            return history
        opens = history.first if history.opening == "new" else history.entries[0].slice
        return None if self.whole or reached < opens else history.until(reached)


def with_silences(records: Records) -> Records:
    """A state whose entry is dated exactly announces itself, so each slice with no such row is news too.

    Left to the next row, short stays would be heard of before the long ones that began with them.
    """
    announced: dict[str, set[int]] = {}
    for entry in (entry for history in records.histories for entry in history.entries):
        for name, seen in entry.seen:
            if name in entry.entered and isinstance(seen, tuple):
                announced.setdefault(name, set()).update(seen)
    if not announced:
        return records
    return replace(records, histories=tuple(_filled(records, own, announced) for own in records.histories))


def _filled(records: Records, history: History, announced: dict[str, set[int]]) -> History:
    entries = {entry.slice: entry for entry in history.entries}
    for name, loud in announced.items():
        others = tuple(k for k in range(len(records.roles.network.nodes[name].states or ())) if k not in loud)
        for number, following in _silent_slices(records, history, name, loud) if others else ():
            entry = entries.get(number) or SliceRecord(number, (), (), (), following.row, following.time)
            if name not in dict(entry.seen):
                entries[number] = replace(entry, seen=(*entry.seen, (name, others)))
    return replace(history, entries=tuple(entries[number] for number in sorted(entries)))


def _silent_slices(
    records: Records, history: History, name: str, loud: set[int]
) -> list[tuple[int, SliceRecord]]:
    """Those in which the node is known to be in no announced state, each with the entry that follows it."""
    targets = records.roles.model.network.targets
    silent: list[tuple[int, SliceRecord]] = []
    pending: list[tuple[int, SliceRecord]] = []
    previous, is_clear = 0, history.opening == "new"
    for entry in history.entries:
        pending += [(number, entry) for number in range(previous + 1, entry.slice + 1) if is_clear]
        if isinstance(seen := dict(entry.seen).get(name), tuple):
            is_clear = loud.isdisjoint(seen)
            silent += pending if is_clear or name in entry.entered else []
            pending = []
        is_clear |= any(name in targets.get(action, ()) for action in entry.done)
        previous = entry.slice
    return silent + pending
