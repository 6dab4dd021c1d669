"""A table of readings of wear, and of the maintenance that resets it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError, VirmalabError
from virmalab.files.lifetimes.columns import AGE_RANGE, Groups, ages_in, units_of
from virmalab.files.lifetimes.jumps import find_jumps, stand_out
from virmalab.files.lifetimes.lives import Lifetimes
from virmalab.files.tables import Column, Vocabulary, Words, teach
from virmalab.files.tables.table import DataTable

WEAR_COLUMNS = ("unit", "time", "value", "group", "reset")

_RESET_WORDS = (
    *(
        "reset",
        "reprofiled",
        "reprofiling",
        "turned",
        "turning",
        "replaced",
        "replacement",
        "renewed",
        "renewal",
    ),
    *(
        "tamped",
        "tamping",
        "ground",
        "grinding",
        "reprofilé",
        "reprofilée",
        "reprofilage",
        "tourné",
        "tournée",
    ),
    *("tournage", "remplacé", "remplacée", "remplacement", "renouvelé", "renouvelée", "renouvellement"),
    *("bourré", "bourrée", "bourrage", "meulé", "meulage", "remise à zéro"),
)
"""Each is both a heading and a word for yes."""


class WearReadings:
    """The readings of one group, in order of unit and time.

    A run is the readings of a unit between two resets. `first` and `last` are the places of each run's.
    """

    def __init__(self, source: "WearTable", rows: Integers, resets: Booleans, direction: float) -> None:
        self._table, self._rows = source.table, rows
        self.units, self.times, self.values = source.units[rows], source.times[rows], source.values[rows]
        new_unit = np.append(True, self.units[1:] != self.units[:-1])
        self.after_resets = np.flatnonzero(resets & ~new_unit)
        """The places of the readings that end a change which is left out."""
        opens = new_unit | resets
        self.first, self.last = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
        self.later = np.flatnonzero(~opens)
        """The places of the readings that end an increment."""
        self.spans, self.gains = (np.diff(series)[self.later - 1] for series in (self.times, self.values))
        self.direction = direction
        """1 if a threshold is reached from below, and -1 from above."""

    @cached_property
    def jumps(self) -> Booleans:
        """Which increments stand far out from the rest: by themselves, or else as those that a column marks."""
        if (jumps := find_jumps(self.spans, self.gains)).any():
            return jumps
        apart = (marked for _, marked in self._unused_marks if stand_out(self.spans, self.gains, marked))
        return next(apart, jumps)

    @cached_property
    def _unused_marks(self) -> list[tuple[str, Booleans]]:
        """For each unused column of yes and no that varies in a unit, the increments before a yes and those after."""
        marks = []
        for column in self._table.unused_columns:
            with suppress(DataError):
                said = _marks(column, {})[self._rows]
                if (said[self.later] != said[self.later - 1]).any():
                    marks += [(column.heading, said[self.later]), (column.heading, said[self.later - 1])]
        return [(heading, marked) for heading, marked in marks if 2 * marked.sum() <= len(marked)]

    def how_to_mark(self) -> str:
        """What to do about the jumps, naming a column of yes and no that goes with them if there is one."""
        matches = [(int((marked & self.jumps).sum()), heading) for heading, marked in self._unused_marks]
        shared, heading = max(matches, default=(0, ""))
        if 2 * shared <= self.jumps.sum():
            return "Mark maintenance with yes in a column `reset`, or name yours with --column reset=HEADING."
        option = f'"reset={heading}"' if " " in heading else f"reset={heading}"
        return f"The column `{heading}` says yes at {shared} of them: if it marks maintenance, give --column {option}."

    def row_list(self, places: Integers) -> str:
        """The rows of the table that hold these readings, for a message."""
        return self._table.row_list(np.sort(self._rows[places]))

    def crossings(self, threshold: float) -> Integers:
        """For each run, the place of its first reading at or past the threshold, or one past all."""
        past = self.direction * (self.values - threshold) >= 0
        return np.minimum.reduceat(np.where(past, np.arange(len(past)), len(past)), self.first)

    def lifetimes(self, threshold: float) -> Lifetimes:
        """Each unit fails between the last reading short of the threshold and the first past it."""
        if len(self.after_resets):
            raise DataError(
                f"{self._table.name}: maintenance resets the wear in {self.row_list(self.after_resets)}, so the age "
                "at which a unit reaches the threshold depends on that maintenance. Fit the wear itself with "
                "--process wear, or give each renewed part a name and an age of its own"
            )
        if (back := self.jumps & (self.gains * np.sign(self.gains).sum() < 0)).any():
            self._table.warn(
                "the value jumps back, as after a renewal, and a life that spans one comes out too long. "
                "Give each renewed part a name and an age of its own",
                np.sort(self._rows[self.later[back]]),
            )
        crossing = self.crossings(threshold)
        failed = crossing <= self.last
        at = np.minimum(crossing, self.last)
        left = np.where(failed, np.where(at > self.first, self.times[at - 1], 0), self.times[at])
        right = np.where(failed, self.times[at], np.inf)
        return Lifetimes(np.zeros(len(at)), left, right, np.ones(len(at)))


@dataclass(frozen=True, eq=False)
class WearTable:
    table: DataTable
    units: Integers
    times: Floats
    values: Floats
    marks: Booleans
    """Whether each row marks maintenance."""
    marks_come_first: bool = False
    """Whether a marked reading is the last before its maintenance, and not the first after it."""

    @cached_property
    def direction(self) -> float:
        """1 if the values rise with time, as a crack does, and -1 if they fall, as a thickness does."""
        rows, resets = self._ordered(np.arange(len(self.units)))
        runs = np.cumsum(resets | (np.diff(self.units[rows], prepend=-1) != 0))
        read = pd.DataFrame({"time": self.times[rows], "value": self.values[rows]}, index=runs)
        # Each run is set against itself, unless most units are read only once.
        followed = 2 * pd.Index(self.units[rows]).duplicated(keep=False).sum() > len(read)
        spread = read - (read.groupby(level=0).transform("mean") if followed else read.mean())
        return -1.0 if spread["time"] @ spread["value"] < 0 else 1.0

    def _ordered(self, rows: Integers) -> tuple[Integers, Booleans]:
        """The rows that have a value, in order, and whether maintenance came between each and the one before."""
        blank = np.isnan(self.values)
        # At one time, a mark with no value goes with the reading, and a marked reading is on its side of the other.
        ties = np.where(blank, 0, 1 + self.marks) * (-1 if self.marks_come_first else 1)
        rows = rows[np.lexsort((ties[rows], self.times[rows], self.units[rows]))]
        marks_so_far: Integers = np.cumsum(self.marks[rows]) - (self.marks[rows] & self.marks_come_first)
        read = ~blank[rows]
        return rows[read], np.diff(marks_so_far[read], prepend=0) > 0

    def select(self, rows: Integers) -> WearReadings:
        rows, resets = self._ordered(rows)
        if not len(rows):
            raise DataError(f"{self.table.name} has no value at all, or none for one of its groups")
        readings = WearReadings(self, rows, resets, self.direction)
        if (twice := readings.spans == 0).any():
            first, second = rows[readings.later[np.argmax(twice)] - 1 :][:2]
            where = self.table.row_list([first])
            raise self.table.error(
                second, f"this unit is also read at this time in {where}; keep one, or their mean"
            )
        return readings

    def marks_jumps(self) -> bool:
        """Whether the changes that the marks leave out stand out from the others."""
        rows, resets = self._ordered(np.arange(len(self.units)))
        spans, gains = np.diff(self.times[rows]), np.diff(self.values[rows])
        changes = (np.diff(self.units[rows]) == 0) & (spans > 0)
        return stand_out(spans[changes], gains[changes], resets[1:][changes])


def read_wear(table: DataTable, groups: Groups) -> WearTable:
    times, column = ages_in(table.require("time"), None, required=True), table.require("value")
    values = column.numbers()
    column.refuse(np.abs(values) > AGE_RANGE[1], f"is over {AGE_RANGE[1]:g}; use another unit")
    units, marks = units_of(table, groups), _maintenance(table)
    if (blank := np.isnan(values) & ~marks).any():
        table.warn("left out for having no value", np.flatnonzero(blank))
    wear = WearTable(table, units, times, values, marks)
    if marks.any():
        other = replace(wear, marks_come_first=True)
        # Two readings at one time hide the jump between them, which leaves nothing to choose by.
        is_paired = pd.DataFrame({"unit": units, "time": times})[~np.isnan(values)].duplicated().any()
        if not is_paired and other.marks_jumps() and not wear.marks_jumps():
            table.warn(
                "the value jumps after the marked rows, so each is taken as read before its maintenance"
            )
            return other
    return wear


def _maintenance(table: DataTable) -> Booleans:
    """The column `reset`, or else all the columns of yes and no that are named for a kind of maintenance."""
    if column := table.find("reset"):
        return _marks(column, table.words)
    named = [column for column in table.unused_columns if any(column.likeness(word) for word in _RESET_WORDS)]
    if table.words and not named:
        raise VirmalabError(
            "--word is for events or for a column `reset`, and this table of wear has neither"
        )
    marks = np.zeros(len(table), dtype=bool)
    for column in named:
        try:
            marks |= _marks(column, table.words)
        except DataError:
            table.warn(
                f"`{column.heading}` is not a column of yes and no, so no change is left out for maintenance"
            )
        else:
            table.find_heading(column.heading)  # it is no longer unused
    return marks


def _marks(column: Column, words: Words) -> Booleans:
    known = Vocabulary(["no", "yes"], {"yes": _RESET_WORDS})
    teach({"reset": known}, words)
    return np.asarray(column.labels(known) == 1)
