"""A table of the failures and services of units that are repaired, and of when each unit was watched."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError
from virmalab.files.lifetimes.columns import (
    END,
    FAILURE,
    SERVICE,
    Groups,
    ages_in,
    events_in,
    units_of,
)
from virmalab.files.tables.table import DataTable
from virmalab.files.tables.words import EVENT_WORDS

REPAIR_COLUMNS = ("unit", "time", "event", "group", "entry", "count", "exposure")

START, WATCHED = -2, -1
"""Two more events, taken before the others of their moment: a watch opens, and a row shows only that it goes on."""

_REPAIR_EVENTS = {
    "failure": ("yes", *EVENT_WORDS["failure"], *EVENT_WORDS["repair"], "replacement", "remplacement"),
    "service": EVENT_WORDS["service"],
    "start": EVENT_WORDS["start"],
    "end": ("no", "censored", *EVENT_WORDS["end"]),
}
_SIGNED_EVENTS = {"failure": ["-1"], "service": ["1"], "start": [], "end": ["0"]}
_MOST_IN_A_ROW = 1e12


class RepairEvents(NamedTuple):
    """Rows in order of unit, age and event. Each closes a stretch (`since`, `ages`] of watching, which may be empty."""

    units: Integers
    since: Floats
    """The age in the unit's row before, or a later one if the unit was not watched in between."""
    ages: Floats
    events: Integers
    failures: Floats
    """How many failures the row stands for."""
    exposures: Floats

    def take(self, rows: Integers | Booleans) -> "RepairEvents":
        return RepairEvents._make(column[rows] for column in self)

    @property
    def opens(self) -> Booleans:
        """Whether each row is the first of its unit."""
        return np.append(True, self.units[1:] != self.units[:-1])

    @property
    def follows_gap(self) -> Booleans:
        """Whether the unit went unwatched since its row before, or since it was new."""
        return self.since > np.where(self.opens, 0.0, np.roll(self.ages, 1))


def latest(marked: Booleans) -> Integers:
    """For each row, the place of the last marked one up to it, or 0."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


@dataclass(frozen=True, eq=False)
class RepairTable:
    """A row with an `entry` shows that its unit was watched from that age up to its own."""

    table: DataTable
    units: Integers
    entries: Floats
    """NaN for a blank."""
    ages: Floats
    events: Integers
    failures: Floats
    exposures: Floats

    def select(self, rows: Integers) -> RepairEvents:
        keys = (self.events, np.nan_to_num(self.entries), self.ages, self.units)
        rows = rows[np.lexsort([key[rows] for key in keys])]
        units, ages, events = self.units[rows], self.ages[rows], self.events[rows]
        opens = np.append(True, units[1:] != units[:-1])
        entries = self._filled_entries(rows, opens)
        has_start = np.isin(units, units[events == START])
        self._check_windows(rows[has_start], opens[has_start])
        self._check_ends(rows[~has_start], opens[~has_start], entries[~has_start])
        was_watched = ~has_start | (_open_windows(events, opens) > 0)
        since = np.maximum(np.where(was_watched, np.where(opens, 0.0, np.roll(ages, 1)), ages), entries)
        return RepairEvents(units, since, ages, events, self.failures[rows], self.exposures[rows])

    def _filled_entries(self, rows: Integers, opens: Booleans) -> Floats:
        """A blank is the entry in the unit's nearest row before, or else after, or else 0."""
        entries = self.entries[rows]
        if np.isnan(entries).all():
            return np.zeros(len(rows))
        units = self.units[rows]
        entries = pd.Series(entries).groupby(units).ffill().groupby(units).bfill().fillna(0).to_numpy()
        if (early := self.ages[rows] < entries).any():
            place = np.argmax(early)
            raise self.table.error(
                rows[place],
                f"the age {self.ages[rows[place]]:g} is before this unit's entry, {entries[place]:g}; "
                "both are counted from new",
            )
        if (back := ~opens & (entries < np.roll(entries, 1))).any():
            before, row = rows[np.argmax(back) - 1 :][:2]
            where = self.table.row_list([before])
            raise self.table.error(row, f"this unit has a later entry in {where}; give it one entry")
        return entries

    def _check_windows(self, rows: Integers, opens: Booleans) -> None:
        """For units with `start` rows. One window may open at the moment when another ends."""
        ages, events = self.ages[rows], self.events[rows]
        windows = _open_windows(events, opens)
        outside = (windows <= 0) & (events != START)
        ends_moment = np.roll(opens, -1) | (np.roll(ages, -1) != ages)
        overlaps = ends_moment & (windows + (events == START) - (events == END) > 1)
        if not (wrong := outside | overlaps).any():
            return
        place = np.argmax(wrong)
        if outside[place]:
            raise self.table.error(
                rows[place],
                f"the age {ages[place]:g} is outside every window in which this unit was watched, from a `start` "
                "row to the next `end`; correct it, or add the missing `start`",
            )
        before, row = rows[: place + 1][events[: place + 1] == START][-2:]
        raise self.table.error(
            row, f"this unit is already watched, since {self.table.row_list([before])}; add the missing `end`"
        )

    def _check_ends(self, rows: Integers, opens: Booleans, entries: Floats) -> None:
        """For the other units: after an `end`, only a new entry opens another window."""
        enters_again = (entries > np.roll(entries, 1)) & (entries >= np.roll(self.ages[rows], 1))
        if (late := ~opens & np.roll(self.events[rows] == END, 1) & ~enters_again).any():
            end, after = rows[np.argmax(late) - 1 :][:2]
            raise self.table.error(
                after, f"this unit's watch has already ended, in {self.table.row_list([end])}"
            )


def _open_windows(events: Integers, opens: Booleans) -> Integers:
    """The starts less the ends, among the unit's rows before each."""
    changes = (events == START).astype(np.intp) - (events == END)
    before = np.cumsum(changes) - changes
    return np.asarray(before - before[latest(opens)])


def read_repairs(table: DataTable, groups: Groups) -> RepairTable:
    time = table.require("time")
    ages, events, units = ages_in(time, None, required=True), _events(table), units_of(table, groups)
    entry = table.find("entry")
    entries = ages_in(entry, time.unit) if entry else np.full(len(table), np.nan)
    counts = _counts(table, events)
    events[(counts == 0) & np.isin(events, (FAILURE, SERVICE))] = WATCHED
    failures = np.where(events == FAILURE, counts, 0.0)
    return RepairTable(table, units, entries, ages, events, failures, _exposures(table, units))


def _events(table: DataTable) -> Integers:
    column = table.require("event")
    if not column.words:
        raise DataError(
            f"{table.name}: the column `{column.heading}` is empty; write `failure`, `service` or `end`"
        )
    signed = column.holds(-1)
    if signed and not table.words:
        table.warn(
            f"in `{column.heading}`, -1 is read as a failure, 1 as a service and 0 as the end of watching"
        )
    places = events_in(table, column, _SIGNED_EVENTS if signed else _REPAIR_EVENTS)
    return np.array([FAILURE, SERVICE, START, END, WATCHED])[places]


def _counts(table: DataTable, events: Integers) -> Floats:
    if (column := table.find("count")) is None:
        return np.ones(len(table))
    counts = np.nan_to_num(column.numbers(), nan=1)
    column.refuse((counts < 0) | (counts % 1 != 0) | (counts > _MOST_IN_A_ROW), "is not a number of events")
    column.refuse(
        (counts > 1) & np.isin(events, (START, END)),
        "is over 1 where a watch starts or ends; give each unit its own rows, and failures theirs",
    )
    return counts


def _exposures(table: DataTable, units: Integers) -> Floats:
    if (column := table.find("exposure")) is None:
        return np.ones(len(table))
    written = column.numbers()
    column.refuse(written <= 0, "is not positive, and an exposure must be")
    exposures = pd.Series(written).groupby(units).transform("first").to_numpy()
    column.refuse(np.isnan(exposures), "is blank, and no other row gives this unit's exposure")
    column.refuse(
        np.abs(written - exposures) > 1e-9 * exposures,
        "differs from the exposure in this unit's first row; a unit has one, such as its length",
    )
    return exposures
