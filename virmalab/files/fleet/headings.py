"""Columns that are known only by a likely heading or by their cells."""

import shlex

from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.cells import shown

DATE_COLUMNS = ("date", "installed", "removed")

_LIKELY = {
    "unit": "serial, serial number, serial no, serialnumber, sn, machine, machineid, machine id, asset id, assetid, "
    "asset number, equipment id, engine, vehicle, numero de serie, engin, vehicule, rame",
    "time": "km, kms, odometer, compteur, kilocycles, running time, runningtime, power on hours",
    "date": "datetime, date time, timestamp, event date, failure date, order date, date de panne, date d intervention",
    "installed": "fitted, date fitted, fitting date, date installed, installed on, year installed, installation year, "
    "in service, in service date, commissioned, built, year built, annee de pose, annee de construction",
    "removed": "removal, removal date, date removed, removed on, retired, depose, date de depose, date de demontage",
    "event": "reason, removal reason, type, order type, work type, pmtype, pm type, motif, motif de depose, nature",
}
"""These count only where no column has the name itself or one of its synonyms."""
_OF_ANYTHING = ("id", "identifiant")


def look_for(table: DataTable, name: str) -> Column | None:
    """The column that holds this, if any. It does not count as read yet."""
    found = table.peek(name)
    free = [column for column in table.unclaimed if not any(map(column.likeness, table.expected))]
    likely = [column for column in free if column.stem in _LIKELY.get(name, "").split(", ")]
    # Beside a `machine` that comes back, an `id` that never does is the number of the order.
    is_of_rows = found and name == "unit" and found.stem in _OF_ANYTHING and len(found.distinct) == len(table)
    if found and not (
        is_of_rows and name not in table.mapped and any(len(x.distinct) < len(table) for x in likely)
    ):
        return found
    return likely[0] if len(likely) == 1 else None


def take(table: DataTable, name: str) -> Column | None:
    """`look_for` it, and read it under that name from now on."""
    column = look_for(table, name)
    return column and table.use(column, name)


def date_column(table: DataTable) -> Column | None:
    """That of the date of each row. Failing a heading, the only one that holds dates of no other known kind."""
    others = {look_for(table, name) for name in DATE_COLUMNS}
    dated = [column for column in table.unclaimed if column not in others and column.holds_dates()]
    return look_for(table, "date") or (dated[0] if len(dated) == 1 else None)


def clock_column(table: DataTable) -> Column | None:
    """That of the ages, the counters or the dates of the rows."""
    return (
        table.mapped.get("time") or table.mapped.get("date") or look_for(table, "time") or date_column(table)
    )


def is_of_dates(table: DataTable, clock: Column) -> bool:
    """Whether the `clock_column` is of dates. Under the heading `date`, numbers are years or a spreadsheet's days."""
    return clock.holds_dates() or clock is look_for(table, "date")


def flag(option: str, name: str, value: str) -> str:
    """As it would be typed in a shell."""
    return f"{option} {shlex.quote(f'{name}={shown(value)}')}"
