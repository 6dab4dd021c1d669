"""The three layouts of table that are fitted directly: lifetimes, repairs and wear."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from virmalab.errors import DataError, VirmalabError, quoted
from virmalab.files.tables import BLANK, Column, Table, Vocabulary, fold, teach
from virmalab.studies.fit_law.fits import Floats, Indexes
from virmalab.studies.fit_law.lifetimes import Lifetimes
from virmalab.studies.fit_law.repairs import END, FAILURE, SERVICE, RepairSample
from virmalab.studies.fit_law.wear import WearSample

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


Groups = Mapping[str | None, Indexes]


def groups_of(table: Table) -> Groups:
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


def time_unit(table: Table) -> str | None:
    columns = (table.find(name) for name in ("time", "left", "right"))
    return next((column.unit for column in columns if column and column.unit), None)


def _events(table: Table, synonyms: dict[str, str], *, required: bool) -> Indexes:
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


def read_lifetimes(table: Table) -> Lifetimes:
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


def _counts(table: Table) -> Floats:
    if not (column := table.find("count")):
        return np.ones(len(table))
    count = column.numbers(required=True)
    column.refuse((count < 0) | (count > 1e12) | (count != np.round(count)), "is not a number of units")
    return count


def _entries(table: Table, unit: str | None) -> Floats:
    if not (column := table.find("entry")):
        return np.zeros(len(table))
    entry = _ages(column, unit)
    if len(unknown := np.flatnonzero(np.isnan(entry))):
        table.warn(f"no `{column.heading}` in {table.row_list(unknown)}; read as watched from new")
    return np.nan_to_num(entry)


def _names_column(table: Table) -> Column | None:
    try:
        return table.find("unit")
    except DataError:  # lifetimes need no names, so two headings that could be `unit` do no harm
        return None


def _warn_of_repeated_units(table: Table, column: Column | None, entry: Floats) -> None:
    if column and pd.Series(column.text()[entry == 0]).dropna().duplicated().any():
        table.warn(
            f"one `{column.heading}` has several rows, and each is taken as a life of its own from new; if the "
            "ages add up over its repairs, give --process repair"
        )


def _with_times(table: Table, left: Floats, right: Floats, unit: str | None) -> tuple[Floats, Floats]:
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


def _units(table: Table, groups: Groups) -> Indexes:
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


@dataclass(frozen=True, eq=False)
class Repairs:
    table: Table
    units: Indexes
    ages: Floats
    events: Indexes

    def sample(self, rows: Indexes) -> RepairSample:
        rows = rows[np.lexsort((self.events[rows], self.ages[rows], self.units[rows]))]
        units, events = self.units[rows], self.events[rows]
        if (late := (events[:-1] == END) & (units[1:] == units[:-1])).any():
            end, after = rows[np.argmax(late) :][:2]
            raise self.table.error(
                after, f"this unit's watch has already ended, in {self.table.row_list([end])}"
            )
        return RepairSample(units, self.ages[rows], events)


def read_repairs(table: Table, groups: Groups) -> Repairs:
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
    return Repairs(table, _units(table, groups), ages, events)


@dataclass(frozen=True, eq=False)
class Wear:
    table: Table
    units: Indexes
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

    def sample(self, rows: Indexes, threshold: float | None) -> WearSample:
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
        return WearSample(
            units,
            times,
            self.values[rows],
            threshold,
            self.direction,
            lambda at: self.table.row_list(np.sort(rows[at])),
        )

    def lifetimes(self, rows: Indexes, threshold: float) -> Lifetimes:
        return self.sample(rows, threshold).lifetimes(threshold)


def read_wear(table: Table, groups: Groups) -> Wear:
    times, column = _ages(table.require("time"), None, required=True), table.require("value")
    values = column.numbers()
    column.refuse(np.abs(values) > _AGES[1], f"is over {_AGES[1]:g}; use another unit")
    if (blank := np.isnan(values)).any():
        table.warn("left out for having no value", np.flatnonzero(blank))
    if table.words:
        raise VirmalabError("--word is for events, and a table of wear has none")
    return Wear(table, _units(table, groups), times, values)
