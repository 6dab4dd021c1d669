"""Tables with a column for each date: a warranty chart of returns, or readings by year."""

from datetime import datetime

import numpy as np

from virmalab.core.run import collect_warnings
from virmalab.files.fleet.headings import look_for
from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.cells import parse_date, start_of_period
from virmalab.files.tables.words import counted

_QUANTITIES = frozenset(
    [
        "shipped",
        "sold",
        "units",
        "delivered",
        "fitted",
        "installed",
        "volume",
        "qty",
        "quantity",
        "quantite",
        "qte",
        "livres",
        "vendus",
    ]
)
_FEWEST_BLANKS = 3


def unpivoted(table: DataTable, said: list[str]) -> DataTable:
    """The table with a row for each cell under a date, if that is its layout. What is understood is `said`."""
    dated = {column: start for column in table.columns if (start := _date_in(column.heading))}
    if len(dated) < 2 or any(table.peek(name) for name in ("time", "left")) or "date" in table.mapped:
        return table
    others = [column for column in table.columns if column not in dated]
    batches = next((x for x in others if x.holds_dates() or x.holds_years()), None)
    sizes = table.peek("count") or next(
        (x for x in others if _QUANTITIES.intersection(x.stem.split()) and x is not batches), None
    )
    if batches and sizes and sizes.holds_numbers():
        return _warranty_chart(table, dated, batches, sizes, said)
    return _readings(table, dated, said)


def _date_in(heading: str) -> datetime | None:
    """Only in a form that has one meaning."""
    moments = {parse_date(heading, "day-first"), parse_date(heading, "month-first")} - {None}
    return start_of_period(heading) or (moments.pop() if len(moments) == 1 else None)


def _readings(table: DataTable, dated: dict[Column, datetime], said: list[str]) -> DataTable:
    """It gets the columns `date` and `value`. Years stay bare years."""
    which, rows = np.nonzero([~column.is_blank for column in dated])
    places = table.places.take(rows)
    cells = Column.stacked(list(dated), places).take(which * len(table) + rows, places, "value")
    dates = np.array(
        [int(x.heading) if len(x.heading) == 4 else start for x, start in dated.items()], dtype=object
    )
    new = {"date": Column.of_values("date", dates[which], places), "value": cells}
    if not look_for(table, "unit"):
        new["unit"] = Column.of_values(
            "unit", np.array([f"row {row}" for row in table.rows], dtype=object)[rows], places
        )
    first, last = (choose(dated, key=dated.__getitem__).heading for choose in (min, max))
    said.append(
        f"{table.name} has a column of readings for each of {len(dated)} dates, from {first} to {last}."
    )
    return table.derived(rows, new, without=dated)


def _warranty_chart(
    table: DataTable, dated: dict[Column, datetime], batches: Column, sizes: Column, said: list[str]
) -> DataTable:
    """It gets `left`, `right` and `count`. A return n periods after its shipment failed between n - 1 and n."""
    last = max((start for column, start in dated.items() if column.words), default=min(dated.values()))
    future = [column for column, start in dated.items() if start > last]
    dated = {column: start for column, start in dated.items() if start <= last}
    by_year = all(len(column.heading) == 4 for column in dated)
    unit, kind = ("year", "datetime64[Y]") if by_year else ("month", "datetime64[M]")
    periods = np.array(list(dated.values()), dtype=kind).astype(np.int64)
    if len(set(periods)) < len(periods):
        raise table.error(0, "a warranty chart needs one column for each month or year")
    with collect_warnings():  # That a batch has no day is as it should be.
        shipped = batches.dates(required=True).astype(kind).astype(np.int64)
    spacing = int(min(np.diff(np.sort(periods)), default=1))
    if (np.diff(np.sort(periods)) != spacing).any():
        table.warn(f"a {unit} has no column, and is taken to have had no return")
    returns = np.nan_to_num(np.array([column.numbers() for column in dated]))
    ages = periods[:, None] - shipped
    for column, counts, age in zip(dated, returns, ages, strict=True):
        column.refuse((counts < 0) | (counts % 1 != 0), "is not a number of returns")
        column.refuse(
            (counts > 0) & (age < 0), "is a return before the shipment; the columns must be months of return"
        )
    if (returns[ages == 0] > 0).any():
        ages = ages + spacing
    # Returns are not written down once the warranty has run out.
    oldest = ages[~np.array([column.is_blank for column in dated])].max(initial=0)
    if (ages > oldest).sum() >= _FEWEST_BLANKS:
        said.append(
            f"No cell is filled past the age of {counted(oldest, unit)}, so units are watched up to that age."
        )
        ages = np.minimum(ages, oldest)
    survivors = sizes.numbers(required=True) - returns.sum(axis=0)
    sizes.refuse(
        survivors < 0,
        "is less than the returns of its row; give each month's returns, not their running total",
    )
    which, rows = np.nonzero(returns)
    right = np.append(ages[which, rows], np.full(len(table), np.nan))
    left = np.maximum(np.append(ages[which, rows] - spacing, ages.max(axis=0)), 0)
    count, rows = np.append(returns[which, rows], survivors), np.append(rows, np.arange(len(table)))
    # The returns of a batch that was shipped before the first column are not known until then.
    entry = np.maximum(ages.min(axis=0) - spacing, 0)[rows]
    places = table.places.take(rows)
    numbers = {"left": left, "right": right, "entry": entry}
    new = {name: Column.of_values(f"{name} ({unit})", values, places) for name, values in numbers.items()}
    said.append(
        f"{table.name} is a warranty chart of {len(table):,} batches, with {returns.sum():,.0f} returns up to "
        f"{max(dated, key=dated.__getitem__).heading}. A return is taken to have failed within its {unit}."
    )
    return table.derived(
        rows,
        new | {"count": Column.of_values("count", count, places)},
        without=[*dated, *future, batches, sizes],
    )
