"""A table with a row for each life, or for several equal ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError, quoted
from virmalab.files.lifetimes.columns import END, FAILURE, FAILURE_WORDS, ages_in, events_in, time_unit
from virmalab.files.tables import BLANK, Column
from virmalab.files.tables.table import DataTable

LIFETIME_COLUMNS = ("time", "event", "left", "right", "entry", "count", "group", "unit", "mode")

_WORKING = (
    "working, still working, survived, censored, right censored, suspended, suspension, s, running, "
    "alive, ok, in service, en service, en marche, fonctionne, censure, censurée, suspendu, survivant"
)
_LIFETIME_EVENTS = {"failed": f"yes, {FAILURE_WORDS}", "working": f"no, {_WORKING}, end, fin"}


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


def read_lifetimes(table: DataTable, events: Integers | None = None) -> Lifetimes:
    """`events` is FAILURE or END for each row, where another column tells them and there is no `event`."""
    unit, blank = time_unit(table), np.full(len(table), np.nan)
    left, right = blank, blank
    if table.find("left") or table.find("right"):
        left = ages_in(table.require("left"), unit)
        right = ages_in(table.require("right"), unit, infinite=True)
        table.require("right").refuse(right < left, "is less than `left`")
    count, entry, names = _counts(table), _entries(table, unit), _names_column(table)
    left, right = _with_times(table, left, right, unit, events)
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
    entry = ages_in(column, unit)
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


def _with_times(
    table: DataTable, left: Floats, right: Floats, unit: str | None, given: Integers | None
) -> tuple[Floats, Floats]:
    """Fill from `time` and `event` the rows that have neither `left` nor `right`."""
    timed = np.isnan(left) & np.isnan(right)
    right = np.where(np.isnan(right), np.inf, right)
    events = np.full(len(table), BLANK) if given is None else given
    if column := table.find("event"):
        events = events_in(table, _LIFETIME_EVENTS, required=False)
        column.refuse(timed & (events == BLANK), "is blank; write failed or working")
        wrong = ~timed & (events == np.where(np.isfinite(right), END, FAILURE))
        column.refuse(wrong, "disagrees with `right`, which is blank only for a unit still working")
    if not timed.any():
        return left, right
    if table.find("left") and not table.find("time"):
        raise table.error(int(np.argmax(timed)), "`left` and `right` are both blank")
    times = ages_in(table.require("time"), unit)
    table.require("time").refuse(timed & np.isnan(times), "is blank; fill it in, or delete the row")
    if column is None and given is None:
        # Survivors taken for failures shorten every life, so no other column may be left to say otherwise.
        if others := table.unused():
            raise DataError(
                f"{table.name} has no column `event` to tell failures from units still working; if it is one "
                f"of {quoted(others)}, give --column event=HEADING, and if all failed, add one that says so. "
                "For readings of wear, give --process wear or --threshold"
            )
        table.warn("with no column `event`, every unit is taken as failed")
    return np.where(timed, times, left), np.where(timed & (events != END), times, right)
