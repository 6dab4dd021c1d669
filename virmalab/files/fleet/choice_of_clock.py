"""Which column tells when a row happened, in a table that has both dates and something that could be an age."""

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.files.fleet.export import Export
from virmalab.files.fleet.headings import date_column, flag, look_for
from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.cells import cell_text, start_of_period
from virmalab.language.units import UNIT_NAMES

_MAY_BE_WORK = ("duration", "duree", "hours", "heures")
"""In a log of orders, such a column is more often the time that a job took."""
_LEAST_CORRELATION, _FEWEST_PAIRS = 0.5, 4


def choose_clock(export: Export) -> None:
    """Where the dates are to be read, set the other column aside. The account says which is read."""
    for table in export.tables:
        ages, dates = look_for(table, "time"), look_for(table, "removed") or date_column(table)
        if not (ages and dates and dates.holds_dates()) or "time" in table.mapped or ages.holds_dates():
            continue
        if dates in table.mapped.values() or asks_for_dates(export) or _is_no_age(table, ages, dates):
            table.set_aside(ages)
            read, other, option = dates, ages, "time"
        else:
            read, other, option = ages, dates, "removed" if dates is look_for(table, "removed") else "date"
        advice = flag("--column", option, other.heading)
        export.say(f"`{read.heading}` is read, and not `{other.heading}`; for that, give {advice}.")


def asks_for_dates(export: Export) -> bool:
    """Whether the time watched is given by the calendar."""
    reading, installed = export.reading, export.inventory and look_for(export.inventory, "installed")
    ends = [end for end in (reading.since, reading.until) if end is not None]
    texts = [cell_text(end) if isinstance(end, int | float) else str(end) for end in ends]
    is_a_date = any(start_of_period(text) or not text.replace(".", "").isdigit() for text in texts)
    return is_a_date or bool(installed and installed.holds_dates())


def _is_no_age(table: DataTable, ages: Column, dates: Column) -> bool:
    """An age goes with the time since the installation, with that between a unit's rows, or rises with their dates."""
    if not (ages.stem in _MAY_BE_WORK and ages.unit in (None, *UNIT_NAMES) and ages.holds_numbers()):
        return False
    installed, units = look_for(table, "installed"), look_for(table, "unit")
    days = pd.Series((dates.dates() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
    spans = []
    if installed and installed.holds_dates():
        spans.append(pd.Series((dates.dates() - installed.dates()) / np.timedelta64(1, "D")))
    if units:
        by_unit = days.sort_values().groupby(pd.Series(units.codes))
        spans += [by_unit.diff(), -by_unit.diff(-1), days - by_unit.transform("min")]
    correlations = [_correlation(ages.numbers(), span.sort_index().to_numpy()) for span in spans]
    return bool(np.fmax.reduce([np.nan, *correlations]) < _LEAST_CORRELATION)


def _correlation(ages: Floats, spans: Floats) -> float:
    """Of the ranks. NaN if there are too few, or if either does not vary."""
    pairs = pd.DataFrame({"age": ages, "span": spans}).dropna()
    if len(pairs) < _FEWEST_PAIRS or (pairs.nunique() < 2).any():
        return float("nan")
    return float(np.corrcoef(pairs.rank().to_numpy().T)[0, 1])
