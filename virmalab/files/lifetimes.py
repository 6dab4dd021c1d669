"""Reading the three layouts of table that are fitted without a model: lifetimes, repairs and wear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError, VirmalabError, quoted
from virmalab.files.tables import BLANK, Column, Vocabulary, fold, teach
from virmalab.files.tables.table import DataTable

FAILURE, SERVICE, END = range(3)
"""Events, in the order in which those of one moment are taken."""

LIFETIME_COLUMNS = ("time", "event", "left", "right", "entry", "count", "group", "unit")
REPAIR_COLUMNS = ("unit", "time", "event", "group", "entry", "count")
WEAR_COLUMNS = ("unit", "time", "value", "group")

_FAILED = (
    "failure, failed, fail, f, broken, dead, "
    "défaillance, défaillant, panne, en panne, hs, hors service, rupture"
)
_WORKING = (
    "working, still working, survived, censored, right censored, suspended, suspension, s, running, "
    "alive, ok, in service, en service, en marche, fonctionne, censure, censurée, suspendu, survivant"
)
_LIFETIME_EVENTS = {"failed": f"yes, {_FAILED}", "working": f"no, {_WORKING}, end, fin"}
_REPAIR_EVENTS = {
    "failure": f"yes, {_FAILED}, repair, replacement, corrective, cm, réparation, remplacement, correctif",
    "service": "servicing, preventive, pm, overhaul, entretien, révision, préventif",
    "end": "no, end of watching, end of observation, censored, fin, fin d'observation, fin de suivi",
}
_SIGNED_EVENTS = {"failure": "-1", "service": "1", "end": "0"}
_EVENT_CODES = {"failed": FAILURE, "working": END, "failure": FAILURE, "service": SERVICE, "end": END}
_OF_SURVIVORS = ("cens", "suspen", "surviv", "working", "alive", "running", "en service", "in service")
_AGES = (1e-30, 1e30)
_MOST_GROUPS = 200

Groups = Mapping[str | None, Integers]


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """`count` units, watched from the age `entry`, failed after `left` and by `right`.

    `right` equals `left` for a failure at a known age, and is infinite for a unit still working.
    """

    entry: Floats
    left: Floats
    right: Floats
    count: Floats

    def merged(self) -> "Lifetimes":
        """The same, with equal rows counted together, in an order that does not depend on the table's."""
        rows, places = np.unique(
            np.column_stack([self.left, self.right, self.entry]), axis=0, return_inverse=True
        )
        count = np.bincount(places.ravel(), self.count)
        left, right, entry = rows[count > 0].T
        return Lifetimes(entry, left, right, count[count > 0].astype(float))

    def select(self, rows: Integers) -> "Lifetimes":
        return Lifetimes(self.entry[rows], self.left[rows], self.right[rows], self.count[rows])

    @cached_property
    def failed(self) -> Booleans:
        return np.isfinite(self.right)

    @cached_property
    def exact(self) -> Booleans:
        return np.equal(self.left, self.right)

    @cached_property
    def between(self) -> Booleans:
        return self.failed & ~self.exact

    @cached_property
    def middle(self) -> Floats:
        """One age for each row, good enough to start a search from."""
        return np.where(self.failed, (self.left + self.right) / 2, self.left)

    @cached_property
    def ages(self) -> Floats:
        """Every age that the records name, in order."""
        return np.unique(np.concatenate([self.entry, self.left, self.right[self.failed]]))

    @property
    def units(self) -> float:
        return float(self.count.sum())

    @property
    def failures(self) -> float:
        return float(self.count[self.failed].sum())

    @property
    def exposure(self) -> float:
        return float(self.count @ (self.middle - self.entry))

    @property
    def oldest(self) -> float:
        return float(np.where(self.failed, self.right, self.left).max())

    def failure_ages(self, shares: Floats | Sequence[float]) -> Floats:
        """Quantiles of the ages of the failures that were seen."""
        ages, weights = self.middle[self.failed], self.count[self.failed]
        return np.asarray(np.quantile(ages, shares, weights=weights, method="inverted_cdf"))


def groups_of(table: DataTable) -> Groups:
    """The rows of each group, or all of them under None."""
    column = table.find("group")
    if column is None:
        return {None: np.arange(len(table))}
    codes, names = pd.factorize(column.text(required=True), sort=True)
    if len(names) > _MOST_GROUPS:
        raise DataError(
            f"{table.name}: `{column.heading}` makes {len(names):,} groups; the limit is {_MOST_GROUPS}"
        )
    return {str(name): np.flatnonzero(codes == code) for code, name in enumerate(names)}


def time_unit(table: DataTable) -> str | None:
    columns = (table.find(name) for name in ("time", "left", "right"))
    return next((column.unit for column in columns if column and column.unit), None)


def _events(table: DataTable, synonyms: dict[str, str], *, required: bool) -> Integers:
    """FAILURE, SERVICE, END or BLANK for each row."""
    column = table.require("event")
    listed = {event: words.split(", ") for event, words in synonyms.items()}
    if any(word in fold(column.heading) for word in _OF_SURVIVORS):
        # Under `censored`, 1 is a survivor in some tables and a failure in others.
        listed = {
            event: [word for word in words if word not in ("yes", "no")] for event, words in listed.items()
        }
    known = Vocabulary(list(listed), listed)
    teach({"event": known}, table.words)
    return np.array([*(_EVENT_CODES[event] for event in synonyms), BLANK])[
        column.labels(known, required=required)
    ]


def _ages(column: Column, unit: str | None, *, required: bool = False, infinite: bool = False) -> Floats:
    if column.holds_dates():
        raise column.error(
            0, "these are dates; `fit-law` takes ages, so add a column of the time since installation"
        )
    ages = column.times(unit, required=required, infinite=infinite)
    column.refuse(ages < 0, "is negative, and an age cannot be")
    outside = (ages > 0) & np.isfinite(ages) & ((ages < _AGES[0]) | (ages > _AGES[1]))
    column.refuse(outside, f"is not between {_AGES[0]:g} and {_AGES[1]:g}; use another unit of time")
    return ages


def read_lifetimes(table: DataTable) -> Lifetimes:
    unit, blank = time_unit(table), np.full(len(table), np.nan)
    left, right = blank, blank
    if table.find("left") or table.find("right"):
        left = _ages(table.require("left"), unit)
        right = _ages(table.require("right"), unit, infinite=True)
        table.require("right").refuse(right < left, "is less than `left`")
    count, entry, names = _counts(table), _entries(table, unit), _names_column(table)
    left, right = _with_times(table, left, right, unit)
    _warn_of_repeated_units(table, names, entry)
    if column := table.find("entry"):
        by_first_visit = np.isfinite(right) & (np.isnan(left) | (left == 0))
        column.refuse(
            by_first_visit & (entry == right) & (right > 0),
            "is the age by which the unit had already failed; if a failure before then would be known, give 0",
        )
        # A failure before the first visit came after the watch began.
        left = np.where(np.isnan(left) | by_first_visit, entry, left)
        column.refuse(
            entry > np.minimum(left, right), "is after the unit's last age; give ages, not times watched"
        )
    if (at_birth := right == 0).any():
        raise table.error(
            int(np.argmax(at_birth)),
            "a failure at age 0 fits no law; give it as between 0 and a later age, in `left` and `right`",
        )
    return Lifetimes(entry, np.nan_to_num(left), right, count)


def _counts(table: DataTable) -> Floats:
    if not (column := table.find("count")):
        return np.ones(len(table))
    count = column.numbers(required=True)
    column.refuse((count < 0) | (count > 1e12) | (count != np.round(count)), "is not a number of units")
    return count


def _entries(table: DataTable, unit: str | None) -> Floats:
    if not (column := table.find("entry")):
        return np.zeros(len(table))
    entry = _ages(column, unit)
    if len(unknown := np.flatnonzero(np.isnan(entry))):
        table.warn(f"no `{column.heading}` in {table.row_list(unknown)}; read as watched from new")
    return np.nan_to_num(entry)


def _names_column(table: DataTable) -> Column | None:
    try:
        return table.find("unit")
    except DataError:  # lifetimes need no names, so two headings that could be `unit` do no harm
        return None


def _warn_of_repeated_units(table: DataTable, column: Column | None, entry: Floats) -> None:
    if column and pd.Series(column.text()[entry == 0]).dropna().duplicated().any():
        table.warn(
            f"one `{column.heading}` has several rows, and each is taken as a life of its own from new; if the "
            "ages add up over its repairs, give --process repair"
        )


def _with_times(table: DataTable, left: Floats, right: Floats, unit: str | None) -> tuple[Floats, Floats]:
    """Fill from `time` and `event` the rows that have neither `left` nor `right`."""
    timed = np.isnan(left) & np.isnan(right)
    right = np.where(np.isnan(right), np.inf, right)
    events = np.full(len(table), BLANK)
    if column := table.find("event"):
        events = _events(table, _LIFETIME_EVENTS, required=False)
        column.refuse(timed & (events == BLANK), "is blank; write failed or working")
        wrong = ~timed & (events == np.where(np.isfinite(right), END, FAILURE))
        column.refuse(wrong, "disagrees with `right`, which is blank only for a unit still working")
    if not timed.any():
        return left, right
    if table.find("left") and not table.find("time"):
        raise table.error(int(np.argmax(timed)), "`left` and `right` are both blank")
    times = _ages(table.require("time"), unit)
    table.require("time").refuse(timed & np.isnan(times), "is blank; fill it in, or delete the row")
    if column is None:
        # Survivors taken for failures shorten every life, so no other column may be left to say otherwise.
        if others := table.unused():
            raise DataError(
                f"{table.name} has no column `event` to tell failures from units still working; if it is one "
                f"of {quoted(others)}, give --column event=HEADING, and if all failed, add one that says so. "
                "For readings of wear, give --process wear or --threshold"
            )
        table.warn("with no column `event`, every unit is taken as failed")
    return np.where(timed, times, left), np.where(timed & (events != END), times, right)


def _units(table: DataTable, groups: Groups) -> Integers:
    """A number for each row's unit. One name in two groups is two units."""
    named, names = pd.factorize(table.require("unit").text(required=True), sort=True)
    units = named.copy()
    for place, rows in enumerate(groups.values()):
        units[rows] += place * len(names)
    if (shared := np.bincount(np.unique(units) % len(names)) > 1).any():
        table.warn(
            f"the unit `{names[np.argmax(shared)]}` has rows in several groups, and is taken as a different unit "
            "in each; if it is one unit, its history is cut and the fits are wrong"
        )
    return units


class RepairEvents(NamedTuple):
    """Failures, services and ends of watching, in order of unit, age and event."""

    units: Integers
    ages: Floats
    events: Integers


@dataclass(frozen=True, eq=False)
class RepairTable:
    table: DataTable
    units: Integers
    ages: Floats
    events: Integers

    def select(self, rows: Integers) -> RepairEvents:
        rows = rows[np.lexsort((self.events[rows], self.ages[rows], self.units[rows]))]
        units, events = self.units[rows], self.events[rows]
        if (late := (events[:-1] == END) & (units[1:] == units[:-1])).any():
            end, after = rows[np.argmax(late) :][:2]
            raise self.table.error(
                after, f"this unit's watch has already ended, in {self.table.row_list([end])}"
            )
        return RepairEvents(units, self.ages[rows], events)


def read_repairs(table: DataTable, groups: Groups) -> RepairTable:
    for name, usual, rule in (("entry", 0, "units are watched from new"), ("count", 1, "a row is one event")):
        if other := table.find(name):
            other.refuse(
                np.nan_to_num(other.numbers(), nan=usual) != usual, f"is not {usual}; for repairs, {rule}"
            )
    ages, column = _ages(table.require("time"), None, required=True), table.require("event")
    signed = column.holds(-1)
    if signed and not table.words:
        table.warn(
            f"in `{column.heading}`, -1 is read as a failure, 1 as a service and 0 as the end of watching"
        )
    events = _events(table, _SIGNED_EVENTS if signed else _REPAIR_EVENTS, required=True)
    column.refuse((events == FAILURE) & (ages == 0), "is a failure at age 0, which fits no law")
    return RepairTable(table, _units(table, groups), ages, events)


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
    times, column = _ages(table.require("time"), None, required=True), table.require("value")
    values = column.numbers()
    column.refuse(np.abs(values) > _AGES[1], f"is over {_AGES[1]:g}; use another unit")
    if (blank := np.isnan(values)).any():
        table.warn("left out for having no value", np.flatnonzero(blank))
    if table.words:
        raise VirmalabError("--word is for events, and a table of wear has none")
    return WearTable(table, _units(table, groups), times, values)
