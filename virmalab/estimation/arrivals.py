"""When each part of the records became known, on one calendar for the whole fleet.

As in sequential analysis, a *look* is a moment at which the data are tested: here, each slice of that calendar
in which something was recorded. Looks are numbered from 0, and a span of them includes its `first` and `last`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from virmalab.core.arrays import Integers
from virmalab.estimation.likelihood import Likelihood
from virmalab.estimation.maximum_likelihood import FitProblem
from virmalab.files.records import Records
from virmalab.files.records.records import elapsed, slices_of
from virmalab.language.units import length_of
from virmalab.network.records import History, SliceRecord


class Arrivals:
    """The records of a problem, cut at renewals. If `whole`, a history is known only once it has ended.

    `times` and `dates` are those of each look, `counts` how many entries it brings, and `first_day` is None
    for a table with no dates.
    """

    def __init__(self, problem: FitProblem, *, whole: bool) -> None:
        self.records, shifts = _cut_at_renewals(problem)
        self.whole, case, histories = whole, problem.likelihood.case, self.records.histories
        origins, self._step = [history.origin for history in histories], case.step
        self.first_day = min((origin for origin in origins if origin is not None), default=None)
        self._offsets = np.array(shifts)  # The slice of the calendar in which each history has its t = 0.
        if self.first_day is not None:
            since_first_day = elapsed(np.array(origins), np.array(self.first_day), case.network.unit)
            self._offsets += slices_of(since_first_day, case.step)
        slices = [
            offset + entry.slice
            for offset, history in zip(self._offsets.tolist(), histories, strict=True)
            for entry in history.entries[-1 if whole else 0 :]
        ]
        self._slices, self.counts = np.unique(slices, return_counts=True)
        self.times = self._slices * case.step
        self.dates: pd.Index[Any] = pd.Index(self.times, name="time")
        if self.first_day is not None and (day := length_of("day", case.network.unit)):
            since = pd.to_timedelta(np.round(self.times / float(day) * 86_400), unit="s")
            dates = pd.DatetimeIndex(pd.Timestamp(self.first_day) + since, name="date")
            # A month is no whole number of days, but its hour means nothing.
            self.dates = dates.normalize() if case.step >= float(day) else dates

    def after(self, time: float) -> int:
        """The first look that is later than this time."""
        return int(np.searchsorted(self.times, time + 1e-6 * self._step, "right"))

    def looks_of(self, index: int, slices: Integers) -> Integers:
        """The look at which each of these slices of one history is known."""
        known = np.full_like(slices, self.records.histories[index].last) if self.whole else slices
        return np.asarray(np.searchsorted(self._slices, self._offsets[index] + known))

    def around(self, first: int, last: int) -> tuple[Records, Records]:
        """The histories that grow in these looks: as they were known before `first`, and at `last`."""
        pairs = [(self._known(k, first - 1), self._known(k, last)) for k in range(len(self._offsets))]
        grown = [pair for pair in pairs if pair[0] != pair[1]]
        before, after = (tuple(history for pair in grown if (history := pair[side])) for side in (0, 1))
        return replace(self.records, histories=before), replace(self.records, histories=after)

    def _known(self, index: int, look: int) -> History | None:
        history = self.records.histories[index]
        reached = int(self._slices[look] - self._offsets[index]) if look >= 0 else -1
        if reached >= history.last:
            return history
        opens = history.first if history.opening == "new" else history.entries[0].slice
        return None if self.whole or reached < opens else history.until(reached)


def _cut_at_renewals(problem: FitProblem) -> tuple[Records, Sequence[int]]:
    """The pieces, and the slice of its unit's life at which each starts. A refit then skips the earlier ones.

    An action renews a unit if cutting there leaves the likelihood as it is, at two unrelated sets of values.
    """
    records, start = problem.records, problem.starts[0]
    points = [problem.space.named_at(x) for x in (start, start + 0.1 * np.sin(1 + np.arange(len(start))))]
    for action in (name for name in records.roles.events if name not in records.roles.readings):
        shifts, pieces = zip(
            *(piece for whole in records.histories for piece in _cut(whole, action)), strict=True
        )
        if len(pieces) > len(records.histories):
            likelihood = Likelihood(replace(records, histories=pieces))
            pairs = ((likelihood.value(values), problem.likelihood.value(values)) for values in points)
            if all(math.isfinite(whole) and math.isclose(cut, whole, rel_tol=1e-11) for cut, whole in pairs):
                return likelihood.records, shifts
    return records, [0] * len(records.histories)


def _cut(history: History, action: str) -> Iterator[tuple[int, History]]:
    cuts = [entry.slice for entry in history.entries[:-1] if action in entry.events and entry.slice]
    yield 0, history.until(cuts[0]) if cuts else history
    for first, last in zip(cuts, [*cuts[1:], history.last], strict=False):
        entries = (replace(e, slice=e.slice - first) for e in history.entries if first < e.slice <= last)
        yield first, replace(history, entries=tuple(entries), opening="new", last=last - first)


def with_silences(records: Records) -> Records:
    """Where entries into a state are dated exactly, add for each slice with no row that none took place.

    Left to the next row, short stays would be heard of before the long ones that began with them.
    """
    announced: dict[str, set[int]] = {}
    for entry in (entry for history in records.histories for entry in history.entries):
        for name, seen in entry.seen:
            if name in entry.entered and isinstance(seen, tuple):
                announced.setdefault(name, set()).update(seen)
    for name, states in announced.items():
        if len(states) < len(records.roles.network.nodes[name].states or ()):
            filled = (_with_silent_slices(records, history, name, states) for history in records.histories)
            records = replace(records, histories=tuple(filled))
    return records


def _with_silent_slices(records: Records, history: History, name: str, announced: set[int]) -> History:
    """With a reading in each slice in which this node is known to be in no announced state."""
    network, entries = records.roles.case.network, {entry.slice: entry for entry in history.entries}
    others = tuple(k for k in range(len(network.nodes[name].states or ())) if k not in announced)
    silent, pending = list[SliceRecord](), list[SliceRecord]()
    previous, is_clear = 0, history.opening == "new"
    for entry in history.entries:
        slices = range(previous + 1, entry.slice + 1) if is_clear else ()
        pending += [entries.get(k) or SliceRecord(k, (), (), (), entry.row, entry.time) for k in slices]
        if isinstance(seen := dict(entry.seen).get(name), tuple):
            is_clear = announced.isdisjoint(seen)
            silent += pending if is_clear or name in entry.entered else []
            pending = []
        is_clear |= any(name in network.targets.get(action, ()) for action in entry.events)
        previous = entry.slice
    for entry in (*silent, *pending):
        if name not in dict(entry.seen):
            entries[entry.slice] = replace(entry, seen=(*entry.seen, (name, others)))
    return replace(history, entries=tuple(entries[k] for k in sorted(entries)))
