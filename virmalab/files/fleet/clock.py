"""The moments of an export as numbers, whether they are dates or the readings of a counter, and the time watched."""

import math
from datetime import date, datetime
from typing import get_args

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import warn
from virmalab.errors import VirmalabError
from virmalab.files.fleet.export import Moment, Reading
from virmalab.files.tables import Column, DateOrder
from virmalab.files.tables.cells import (
    cell_text,
    naive,
    parse_date,
    parse_number,
    plain_cell,
    start_of_period,
)
from virmalab.files.tables.rows import RowPlaces
from virmalab.files.tables.words import unit_named
from virmalab.language.units import UNIT_NAMES, length_of

_EPOCH, _DAY = np.datetime64("1970-01-01T00:00:00", "s"), np.timedelta64(1, "D")
_NEVER = np.datetime64("2099-01-01")
"""Systems that must write a date write one such as 9999-12-31 for none."""


def holds_moments(column: Column) -> bool:
    return column.holds_dates() or (column.unit in (None, "year") and column.holds_years())


class Clock:
    """A date is its days since 1970, and a counter is as it reads. `since` and `until` are NaN if not given."""

    def __init__(self, reading: Reading, *, is_dated: bool, unit: str | None = None) -> None:
        """`unit` is that of a counter."""
        self.is_dated, self._date_order = is_dated, reading.date_order
        self.unit = unit_named(reading.time_unit or "day") if is_dated else unit
        if is_dated and self.unit not in UNIT_NAMES:
            raise VirmalabError(f"--time-unit is hour, day, week, month or year, not `{reading.time_unit}`")
        self.since = self._span("--since", reading.since)[0]
        start, self._after_the_end = self._span("--until", reading.until)
        # The age on the day of an extract is counted to that day, but a year or a month is watched to its end.
        self.until = self._after_the_end if self._after_the_end > start + 1 else start
        if self.since >= self.until:
            raise VirmalabError("--since must come before --until")

    def read(self, column: Column, *, required: bool = False) -> Floats:
        if not self.is_dated:
            return column.times(self.unit, required=required)
        moments = column.dates()
        if (is_never := moments >= _NEVER).any():
            warn(
                f"{column.places.name}: in `{column.heading}`, {str(moments[is_never][0])[:10]} is read as a blank"
            )
        column.refuse((np.isnat(moments) | is_never) & required, "is blank; fill it in")
        return np.where(is_never, np.nan, (moments - _EPOCH) / _DAY)

    def is_late(self, moments: Floats) -> Booleans:
        """Whether each is after the watch."""
        return moments >= self._after_the_end

    def ages(self, name: str, lengths: Floats, places: RowPlaces) -> Column:
        """A column of times between moments, with their unit in its heading."""
        if self.is_dated:
            lengths = np.round(lengths * 86_400) / float(86_400 * (length_of(self.unit or "", "day") or 1))
        return Column.of_values(f"{name} ({self.unit})" if self.unit else name, lengths, places)

    def moments(self, name: str, moments: Floats, places: RowPlaces) -> Column:
        """A column from which `read` would give these."""
        if not self.is_dated:
            return self.ages(name, moments, places)
        return Column.of_values(name, _EPOCH + np.round(moments * 86_400).astype("timedelta64[s]"), places)

    def shown(self, moment: float) -> str:
        if self.is_dated:
            return str(_EPOCH.astype("datetime64[D]") + math.floor(moment))
        return f"{moment:,.10g} {self.unit or ''}".strip()

    def between(self, starts: Floats, ends: Floats) -> str:
        """The time over which some units were watched, in words."""
        first, last = float(np.fmax(np.nanmin(starts), self.since)), float(np.nanmax(ends))
        return f"from {self.shown(first)} to {self.shown(last)}"

    def _span(self, option: str, given: Moment | None) -> tuple[float, float]:
        """The first moment of the day, the month or the year that is given, and the first one after it."""
        if given is None:
            return math.nan, math.nan
        cell = plain_cell(given)
        text = cell_text(cell)
        if not self.is_dated:
            if (number := parse_number(text, "point")) is None:
                raise VirmalabError(f"the table has no dates, so {option} takes a number, not `{text}`")
            return number, math.nextafter(number, math.inf)
        if start := start_of_period(text):
            return _days(start), _days(start + pd.DateOffset(months=12 if text.isdigit() else 1))
        orders = (self._date_order,) if self._date_order else get_args(DateOrder)
        moments = {naive(cell)} if isinstance(cell, date) else {parse_date(text, order) for order in orders}
        if len(known := [_days(moment) for moment in moments if moment]) != 1:
            raise VirmalabError(f"{option} takes a date such as 2024-12-31, or a year, not `{text}`")
        return known[0], known[0] + (1 / 86_400 if known[0] % 1 else 1)


def _days(moment: datetime) -> float:
    return float((np.datetime64(moment, "s") - _EPOCH) / _DAY)
