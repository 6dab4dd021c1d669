"""A table of readings of wear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError, VirmalabError
from virmalab.files.lifetimes.columns import AGE_RANGE, Groups, ages_in, units_of
from virmalab.files.lifetimes.lives import Lifetimes
from virmalab.files.tables.table import DataTable

WEAR_COLUMNS = ("unit", "time", "value", "group")


class WearReadings:
    """The readings of one group, in order of unit and time. `first` and `last` are the places of each unit's."""

    def __init__(
        self,
        table: DataTable,
        rows: Integers,
        units: Integers,
        times: Floats,
        values: Floats,
        direction: float,
    ) -> None:
        self._table, self._rows, self.times, self.values = table, rows, times, values
        opens = np.append(True, units[1:] != units[:-1])
        self.first, self.last = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
        self.later = np.flatnonzero(~opens)
        """The places of the readings that end an increment."""
        self.direction = direction
        """1 if a threshold is reached from below, and -1 from above."""

    def row_list(self, places: Integers) -> str:
        """The rows of the table that hold these readings, for a message."""
        return self._table.row_list(np.sort(self._rows[places]))

    def crossings(self, threshold: float) -> Integers:
        """For each unit, the place of its first reading at or past the threshold, or one past all."""
        past = self.direction * (self.values - threshold) >= 0
        return np.minimum.reduceat(np.where(past, np.arange(len(past)), len(past)), self.first)

    def lifetimes(self, threshold: float) -> Lifetimes:
        """Each unit fails between the last reading short of the threshold and the first past it."""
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

    @cached_property
    def direction(self) -> float:
        """1 if the values rise with time, as a crack does, and -1 if they fall, as a thickness does."""
        read = pd.DataFrame({"time": self.times, "value": self.values}, index=self.units).dropna()
        # Each unit is set against itself, unless most are read only once.
        followed = 2 * read.index.duplicated(keep=False).sum() > len(read)
        spread = read - (read.groupby(level=0).transform("mean") if followed else read.mean())
        return -1.0 if spread["time"] @ spread["value"] < 0 else 1.0

    def select(self, rows: Integers) -> WearReadings:
        rows = rows[~np.isnan(self.values[rows])]
        if not len(rows):
            raise DataError(f"{self.table.name} has no value at all, or none for one of its groups")
        rows = rows[np.lexsort((self.times[rows], self.units[rows]))]
        units, times = self.units[rows], self.times[rows]
        if (twice := (np.diff(units) == 0) & (np.diff(times) == 0)).any():
            first, second = rows[np.argmax(twice) :][:2]
            where = self.table.row_list([first])
            raise self.table.error(
                second, f"this unit is also read at this time in {where}; keep one, or their mean"
            )
        return WearReadings(self.table, rows, units, times, self.values[rows], self.direction)


def read_wear(table: DataTable, groups: Groups) -> WearTable:
    times, column = ages_in(table.require("time"), None, required=True), table.require("value")
    values = column.numbers()
    column.refuse(np.abs(values) > AGE_RANGE[1], f"is over {AGE_RANGE[1]:g}; use another unit")
    if (blank := np.isnan(values)).any():
        table.warn("left out for having no value", np.flatnonzero(blank))
    if table.words:
        raise VirmalabError("--word is for events, and a table of wear has none")
    return WearTable(table, units_of(table, groups), times, values)
