"""Which layout an export has, and the plain table that is made of it for each kind of fit."""

import numpy as np
import pandas as pd

from virmalab.core.run import collect_warnings
from virmalab.errors import DataError, VirmalabError
from virmalab.files.fleet.choice_of_clock import choose_clock
from virmalab.files.fleet.clock import Clock
from virmalab.files.fleet.export import Export
from virmalab.files.fleet.headings import clock_column, date_column, is_of_dates, look_for, take
from virmalab.files.fleet.log import Log, repairs_in
from virmalab.files.fleet.orders import kinds_of
from virmalab.files.fleet.spells import log_lives, register_lives, snapshot_lives
from virmalab.files.lifetimes.lives import failed_rows
from virmalab.files.lifetimes.modes import is_named_as_modes
from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.table import MissingColumnError
from virmalab.files.tables.words import counted

_UNEVEN_MONTHS = 0.12


def is_register(export: Export) -> bool:
    """Whether its rows have the dates of a whole life, and no age."""
    table = export.tables[0]
    for name in ("time", "date"):
        # The removal is what a user first thinks of as the time.
        if (column := table.mapped.get(name)) and look_for(DataTable([column], table.expected), "removed"):
            table.use(table.mapped.pop(name), "removed")
    has_ages = table.peek("time") or table.peek("left")
    dates, units = date_column(table), look_for(table, "unit")
    is_one_life_each = look_for(table, "installed") and (units is None or len(units.distinct) == len(table))
    if dates and dates.is_blank.any() and is_one_life_each and not (has_ages or look_for(table, "removed")):
        # A blank date of failure is that of a unit in service.
        table.mapped.pop("date", None)
        table.use(dates, "removed")
    return bool(look_for(table, "removed")) and not has_ages and export.reading.layout != "log"


def _is_dated(table: DataTable) -> bool:
    column = None if table.peek("left") else clock_column(table)
    return column is not None and is_of_dates(table, column)


def _with_ages(export: Export, table: DataTable) -> DataTable:
    """A table that has its ages already. The options for dates would do nothing to it."""
    reading = export.reading
    for option, value in (
        ("since", reading.since),
        ("until", reading.until),
        ("time-unit", reading.time_unit),
    ):
        if value is not None:
            raise VirmalabError(
                f"--{option} is for dates, and {table.name} has ages; choose rows with --where"
            )
    if not (table.peek("left") or table.peek("time")) and (column := take(table, "time")):
        export.say(f"`{column.heading}` is taken as the age.")
    return table


def plain_lives(export: Export) -> DataTable:
    """With `time` and `event`, or with `left` and `right`."""
    _refuse_readings(export)
    choose_clock(export)
    if is_register(export):
        return register_lives(export, export.with_absent_units())
    if export.reading.layout == "log" or any(map(_is_dated, export.tables)):
        return _dated_snapshots(export) or log_lives(_log(export))
    table = _with_ages(export, export.with_absent_units())
    if not (table.peek("mode") or ((group := table.peek("group")) and is_named_as_modes(group))):
        take(table, "event")
    if export.reading.layout != "lives" and (snapshots := snapshot_lives(export, table)):
        return snapshots
    _warn_of_repeated_units(export, table)
    return table


def _refuse_readings(export: Export) -> None:
    for table in (table for table in export.tables if "value" in table.mapped):
        raise DataError(
            f"{table.name} has a column for each date. For readings of wear, give --process wear or --threshold. "
            "For a warranty chart, name the column of the units shipped with --column count=HEADING"
        )


def _dated_snapshots(export: Export) -> DataTable | None:
    """Dated rows are a log, unless snapshots are asked for, or a unit stays failed from one row to the next."""
    layout, table = export.reading.layout, export.table
    if layout != "snapshots" and (layout or not _stays_failed(table)):
        return None
    if not look_for(table, "installed"):
        raise MissingColumnError(
            f"{table.name}: dated snapshots need each unit's `installed` date, in a column or an inventory"
        )
    said = len(export.account.lines)
    snapshots = snapshot_lives(export, _ages_from_dates(export), slack=_UNEVEN_MONTHS)
    if snapshots is None:
        del export.account.lines[said:]
    return snapshots


def _stays_failed(table: DataTable) -> bool:
    """Whether the rows say only failed or working, and some unit has several that are failed."""
    events, units = table.peek("event"), look_for(table, "unit")
    if not (events and len(events.words) == 2 and units and look_for(table, "installed")):
        return False
    try:
        with collect_warnings():
            return bool(pd.Series(units.codes[failed_rows(table)]).duplicated().any())
    except VirmalabError:  # Its words are those of a log.
        return False


def _warn_of_repeated_units(export: Export, table: DataTable) -> None:
    if (column := look_for(table, "unit")) is None:
        return
    entry = table.peek("entry")
    from_new = ~table.use(column).is_blank & (True if entry is None else ~(entry.numbers() > 0))
    if export.reading.layout is None and pd.Series(column.codes[from_new]).duplicated().any():
        table.warn(
            f"one `{column.heading}` has several rows, and each is taken as a life of its own from new; if the ages "
            "add up over its repairs, give --process repair, or --layout log if each repair renews it"
        )


def plain_repairs(export: Export) -> DataTable:
    """With `unit`, `time` as the age since new, and `event`."""
    _refuse_readings(export)
    choose_clock(export)
    reading = export.reading
    if (
        export.is_one_table
        and not _is_dated(export.table)
        and reading.since is None
        and reading.until is None
    ):
        for name in ("unit", "event"):
            take(export.table, name)
        return _with_ages(export, export.table)
    return repairs_in(_log(export, watches_parts_alike=True))


def _log(export: Export, *, watches_parts_alike: bool = False) -> Log:
    """Groups that vary within a unit are its parts, each with a history of its own; unless they are failure modes."""
    log = Log.of(export, kinds_of(export))
    column = log.table.peek("group")
    if column is None or not log.varies_within_units(column) or is_named_as_modes(column):
        return log
    if column.is_blank[log.rows].any() and not watches_parts_alike:
        return log
    export.say(f"Each `{column.heading}` of a unit has a history of its own.")
    return log.by_part(column)


def plain_wear(export: Export) -> DataTable:
    """With `unit`, `value`, and `time` since the unit was installed, or else since its first reading."""
    return _ages_from_dates(export) if _is_dated(export.table) else _with_ages(export, _own_rows(export))


def _own_rows(export: Export) -> DataTable:
    """Without those of the inventory."""
    table = export.table.derived(np.flatnonzero(~export.is_listing)) if export.inventory else export.table
    take(table, "unit")
    return table


def _ages_from_dates(export: Export) -> DataTable:
    table = _own_rows(export)
    column, installed = table.use(clock_column(table) or table.require("date")), take(table, "installed")
    by_year = all(each.holds_years() for each in (column, installed) if each) and not export.reading.time_unit
    clock = Clock(export.reading, is_dated=not by_year, unit="year")
    moments, units = clock.read(column, required=True), table.require("unit").codes
    origins = (
        pd.Series(clock.read(installed) if installed else moments).groupby(units).transform("min").to_numpy()
    )
    if installed:
        installed.refuse(np.isnan(origins), "is blank in every row of this unit; fill it in once")
    column.refuse(moments < origins, "is before the unit was installed")
    rows = np.flatnonzero(~(clock.is_late(moments) | (moments < clock.since)))
    if len(rows) < len(table):
        export.say(f"{counted(len(table) - len(rows), 'row')} outside the time watched did not count.")
    export.say(
        f"Times are counted from each unit's {f'`{installed.heading}`' if installed else 'first reading'}."
    )
    ages: Column = clock.ages("time", (moments - origins)[rows], table.places.take(rows))
    return table.derived(rows, {"time": ages}, without=[column, installed])
