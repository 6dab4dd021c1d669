"""The calendar for histories that are each at a slice of their own.

A *segment* is a run of slices over which no condition of the calendar changes. A history carries the numbers of its
slice and of its segment, and looks those conditions up in tables by segment.
"""

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.inference.sampling.lowering import Lookups, Stage
from virmalab.language.expr import ONE, STEP, ZERO, Expr, features, op, ref, substitute
from virmalab.network.case import Case
from virmalab.network.nodes import TIME, TIME_BEFORE
from virmalab.network.timeline import calendar, on_calendar
from virmalab.network.transition import Assignments

SLICE, SEGMENT = ref("slice"), ref("segment")
_LAST_SLICES = "last slice of each segment"


def supplied(tables: Lookups, name: str, position: Expr) -> Expr:
    """An entry of a table that is given beside the parameters, under a name that none of them can have."""
    return op("lookup", tables.named(name, lambda values, slices: values[name]), position)


class Segments:
    """The features of the calendar that one program reads. Slice 0, the start, is a segment of its own."""

    def __init__(self, tables: Lookups) -> None:
        self._tables, self._names = tables, dict[Expr, str]()
        self.last_slice = supplied(tables, _LAST_SLICES, SEGMENT)

    def dated(self, expr: Expr) -> Expr:
        """An expression of the calendar, in terms of `SLICE` and `SEGMENT`."""
        return substitute(expr, {part: self._feature(part) for part in features([expr], on_calendar)})

    def tables(self, case: Case) -> dict[str, Floats]:
        """What `supplied` reads."""
        columns = calendar(list(self._names), case.values, case.slices)
        is_last = np.zeros(case.slices + 1, bool)
        is_last[[0, -1]] = True
        for column in columns:
            is_last[:-1] |= column[:-1] != column[1:]
        lasts = np.flatnonzero(is_last)
        by_segment = {name: column[lasts] for name, column in zip(self._names.values(), columns, strict=True)}
        return by_segment | {_LAST_SLICES: lasts.astype(np.float64)}

    def _feature(self, part: Expr) -> Expr:
        if part.op == "ref":
            return {TIME: SLICE, TIME_BEFORE: op("max", SLICE - ONE, ZERO)}[part] * STEP
        if part.op == "since":
            return (SLICE - self._feature(op("floor", (TIME - part) / STEP + 0.5))) * STEP
        return supplied(self._tables, self._names.setdefault(part, f"feature {len(self._names)}"), SEGMENT)


class DatedStage(Stage):
    """A `Stage` in which the time differs from one history to another."""

    def __init__(self, tables: Lookups, known: Assignments, segments: Segments, after_effects: bool) -> None:
        super().__init__(tables, known, after_effects=after_effects)
        self._segments = segments

    def _lowered(self, expr: Expr) -> Expr:
        lowered = super()._lowered(expr)
        return self(self._segments.dated(lowered)) if expr.refs and on_calendar(expr.refs) else lowered
