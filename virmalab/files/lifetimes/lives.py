"""A table with a row for each life, or for several equal ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import quoted
from virmalab.files.lifetimes.columns import ages_in, events_in, time_unit
from virmalab.files.lifetimes.modes import failed_by_modes, mode_column
from virmalab.files.tables import BLANK, Column
from virmalab.files.tables.table import DataTable, MissingColumnError
from virmalab.files.tables.words import EVENT_WORDS

LIFETIME_COLUMNS = ("time", "event", "left", "right", "entry", "count", "group", "unit", "mode")

_EVENTS = {
    "failed": ("yes", *EVENT_WORDS["failure"], *EVENT_WORDS["repair"][1:]),
    "working": ("no", *EVENT_WORDS["working"], *EVENT_WORDS["service"], "end", "fin", "right"),
    "left": ("left censored",),
    "interval": ("interval censored",),
}
"""The last two say that a unit had failed by its `time`, or between its `left` and its `right`."""
_FAILED, _WORKING, _LEFT, _INTERVAL = range(4)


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


def read_lifetimes(table: DataTable, failed: Booleans | None = None) -> Lifetimes:
    """Whether each row `failed` is given where another column tells that, and there is no `event`."""
    unit, blank = time_unit(table), np.full(len(table), np.nan)
    left, right = blank, blank
    if table.find("left") or table.find("right"):
        left = ages_in(table.require("left"), unit)
        right = ages_in(table.require("right"), unit, infinite=True)
        table.require("right").refuse(right < left, "is less than `left`")
    count, entry = _counts(table), _entries(table, unit)
    left, right = _with_times(table, left, right, unit, failed)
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
        first = _first_unit_of_time(np.append(left, right))
        right = np.where(at_birth, first, right)
        table.warn(f"a failure at age 0 is taken as before the age of {first:g}", np.flatnonzero(at_birth))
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


def says_all_failed(table: DataTable) -> bool:
    """Whether `--word failed=` is given, which for a table with no `event` means every row."""
    return any(table.words.get(name) in ("", [""], ("",)) for name in ("failed", "failure"))


def _events(
    table: DataTable, column: Column, needed: Booleans, known_working: Booleans | bool = False
) -> Integers:
    """The place of each row's event among `_EVENTS`. It may be BLANK where it is not `needed`."""
    events = events_in(table, column, _EVENTS)
    is_blank = needed & (events == BLANK)
    if (is_blank & ~np.asarray(known_working)).any():
        # Among failures alone, a blank can only be the absence of one.
        if (events == _WORKING).any() or not (events == _FAILED).any():
            column.refuse(
                is_blank & ~np.asarray(known_working),
                "is blank; fill it in, or if a blank is a survivor, give --word working=",
            )
        table.warn(f"a blank `{column.heading}` is taken as a unit still working", np.flatnonzero(is_blank))
    return np.where(is_blank, _WORKING, events)


def failed_rows(table: DataTable, known_working: Booleans | bool = False) -> Booleans:
    """By each row's `event`, or else its `mode`. It may well be blank in the rows that are known to be of survivors."""
    if not table.peek("event") and (modes := mode_column(table)):
        return failed_by_modes(table, modes)
    return np.asarray(
        _events(table, table.require("event"), np.ones(len(table), dtype=bool), known_working) != _WORKING
    )


def _with_times(
    table: DataTable, left: Floats, right: Floats, unit: str | None, failed: Booleans | None
) -> tuple[Floats, Floats]:
    """Fill from `time` and `event` the rows that have neither `left` nor `right`."""
    timed = np.isnan(left) & np.isnan(right)
    right = np.where(np.isnan(right), np.inf, right)
    events = np.full(len(table), BLANK) if failed is None else np.where(failed, _FAILED, _WORKING)
    if column := table.find("event"):
        events = _events(table, column, timed)
        # Some tables write the one age of a censored unit at both ends.
        is_repeated = left == right
        left = np.where(is_repeated & (events == _LEFT), 0, left)
        right = np.where(is_repeated & (events == _WORKING), np.inf, right)
        wrong = ~timed & (events != BLANK) & ((events == _WORKING) == np.isfinite(right))
        column.refuse(wrong, "disagrees with `right`, which is blank only for a unit still working")
        column.refuse(
            timed & (events == _INTERVAL), "needs the two ages of its interval, in `left` and `right`"
        )
    if not timed.any():
        return left, right
    if table.find("left") and not table.find("time"):
        table.refuse(timed, "`left` and `right` are both blank")
    times = ages_in(table.require("time"), unit)
    table.require("time").refuse(timed & np.isnan(times), "is blank; fill it in")
    if column is None and failed is None and not says_all_failed(table):
        # Survivors taken for failures shorten every life, so no other column may be left to say otherwise.
        if others := table.unused():
            raise MissingColumnError(
                f"{table.name} has no column `event` to tell failures from units still working; if it is one "
                f"of {quoted(others)}, give --column event=HEADING, and if all failed, give --word failed=. "
                "For readings of wear, give --process wear or --threshold"
            )
        table.warn("with no column `event`, every unit is taken as failed")
    left = np.where(timed, np.where(events == _LEFT, np.nan, times), left)
    return left, np.where(timed & (events != _WORKING), times, right)


def _first_unit_of_time(ages: Floats) -> float:
    """What an age of 0 may have been rounded down from: 1 among whole numbers, 0.1 among tenths, and so on."""
    ages = np.unique(ages[np.isfinite(ages) & (ages > 0)])
    resolutions = (
        10.0**-digits for digits in range(7) if np.allclose(ages, np.round(ages, digits), rtol=1e-9, atol=0)
    )
    return next(resolutions, float(ages.min(initial=1)))
