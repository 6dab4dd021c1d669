"""From any export to a plain table of records: a row for each unit and time, and a column for each node seen."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Integers
from virmalab.errors import DataError, quoted
from virmalab.files.fleet import Export, plain_lives
from virmalab.files.fleet.choice_of_clock import choose_clock
from virmalab.files.fleet.clock import Clock
from virmalab.files.fleet.headings import clock_column, look_for, take
from virmalab.files.fleet.layouts import is_register
from virmalab.files.fleet.log import Log
from virmalab.files.fleet.orders import FAILURE, OTHER, kind_named, kinds_of
from virmalab.files.fleet.spells import IN_SERVICE, log_lives, register_lives
from virmalab.files.lifetimes import read_lifetimes
from virmalab.files.records.failures import FailingPart, failing_part
from virmalab.files.tables import Column, DataTable, Vocabulary, teach
from virmalab.files.tables.words import counted
from virmalab.language.units import length_of
from virmalab.model import Compiled
from virmalab.network.records import Opening

NodeColumns = Callable[[DataTable], Mapping[str, Column]]

_MOST_LIVES = 1_000_000


class PlainRecords(NamedTuple):
    table: DataTable
    enters: Booleans | None = None
    """For each row, whether watching begins there, after the unit was new. None if the table is the user's own."""
    opening: Opening = "aged"
    """Of the histories that begin so."""


def plain_records(
    export: Export, model: Compiled, nodes_in: NodeColumns, *, whole_unit: bool
) -> PlainRecords:
    """With `whole_unit`, as for a prognosis, only the present life of each unit is wanted."""
    for table in export.tables:
        _name_the_readings(table, model, nodes_in)
    part = failing_part(model)
    if part and (lives := _lives(export, part, nodes_in)):
        return _as_records(export, model, part, lives, whole_unit=whole_unit)
    if is_register(export) and not any(clock_column(table) for table in export.tables):
        raise DataError(
            f"{export.table.name} is a register of lives, and the model does not say which component they are of; "
            "write its `failure` on one component, or use `fit-law`"
        )
    if len(export.tables) > 1 and (unread := [table for table in export.tables if not nodes_in(table)]):
        raise DataError(
            f"{unread[0].name} has no column named like a node of the model ({quoted(model.network.nodes)}); "
            "name one with --column NODE=HEADING"
        )
    if export.is_one_table and export.reading.since is None and export.reading.until is None:
        _take_keys(export.table, nodes_in)
        return PlainRecords(export.table)
    return _while_watched(export, nodes_in)


def _take_keys(table: DataTable, nodes_in: NodeColumns) -> None:
    """Those that only a likely heading tells, which count where the table would otherwise be refused."""
    nodes_in(table)
    take(table, "unit")
    if not (table.peek("time") or table.peek("date")) and (column := clock_column(table)):
        table.use(column, "date" if column.holds_dates() else "time")
    if not table.peek("time") and not table.peek("installed"):
        take(table, "installed")


def _name_the_readings(table: DataTable, model: Compiled, nodes_in: NodeColumns) -> None:
    """The cells under the dates of a wide table are of the model's one inspection, or else of its one component."""
    if "value" in table.mapped and not nodes_in(table):
        nodes = model.network.nodes.values()
        names = [x.name for x in nodes if x.role == "inspection"] or [
            x.name for x in nodes if x.role == "component"
        ]
        if len(names) != 1:
            raise DataError(
                f"{table.name}: say which of {quoted(names)} the cells are, with --column NODE=value"
            )
        table.use(table.mapped.pop("value"), names[0])


def _lives(export: Export, part: FailingPart, nodes_in: NodeColumns) -> DataTable | None:
    """A plain table of lifetimes, if the export tells only when one component failed and when it was renewed."""
    nodes = [nodes_in(table) for table in export.tables]
    if any(name not in (part.name, *part.repairs) for of_one in nodes for name in of_one):
        return None
    if not any(nodes):
        has_events = any(map(_tells_of_events, export.tables)) or is_register(export)
        return plain_lives(export) if has_events else None
    if is_register(export):
        table = export.with_absent_units()
        return register_lives(export, table, _failures(table, part, nodes_in(table)))
    failures = {
        x: _failures(x, part, of_one) for x, of_one in zip(export.tables, nodes, strict=True) if of_one
    }
    has_renewals = any(
        not of_one and _tells_of_events(x) for x, of_one in zip(export.tables, nodes, strict=True)
    )
    # A list of failures says of the units that are not in it that they have not failed.
    lists_failures = all(part.name in x for x in nodes if x) and all(rows.all() for rows in failures.values())
    if has_renewals or (lists_failures and (export.inventory or export.reading.until is not None)):
        choose_clock(export)
        known = {table: np.where(failed, FAILURE, OTHER) for table, failed in failures.items()}
        return log_lives(Log.of(export, kinds_of(export, known)))
    return None


def _tells_of_events(table: DataTable) -> bool:
    names = [table.name, *(column.heading for column in table.columns)]
    return bool(look_for(table, "event") or table.peek("right")) or any(
        kind_named(x) is not None for x in names
    )


def _failures(table: DataTable, part: FailingPart, columns: Mapping[str, Column]) -> Booleans:
    known = {name: Vocabulary(part.states if name == part.name else ("no", "yes")) for name in columns}
    teach(known, table.words)
    failed = np.zeros(len(table), dtype=bool)
    for name, column in columns.items():
        wanted = set(part.failed) if name == part.name else {1}
        failed |= [bool(places) and wanted.issuperset(places) for places in column.label_sets(known[name])]
    return failed


def _as_records(
    export: Export, model: Compiled, part: FailingPart, table: DataTable, *, whole_unit: bool
) -> PlainRecords:
    """Each life is a unit, in which nothing is done to the component until it ends."""
    lives, named, installed = read_lifetimes(table), table.peek("unit"), table.mapped.get("installed")
    if lives.units > _MOST_LIVES:
        raise DataError(f"{table.name} counts over {_MOST_LIVES:,} units; use `fit-law`")
    clock = Clock(
        export.reading,
        is_dated=installed is not None,
        unit=(table.peek("time") or table.require("left")).unit,
    )
    in_days = float(length_of(clock.unit or "", "day") or 1) if installed else 1.0
    starts = clock.read(installed) if installed else np.zeros(len(table))
    rows: Integers = np.repeat(np.arange(len(table)), lives.count.astype(np.int64))
    if whole_unit and (running := table.mapped.get(IN_SERVICE)):
        rows = rows[running.numbers()[rows] == 1]
        export.say(f"The prognosis is for the {counted(len(rows), 'life', 'lives')} in service.")
        if not len(rows):
            raise DataError(f"{table.name} has no unit that is still in service")
    names = pd.Series(named.text()[rows] if named else None, dtype=object).reindex(range(len(rows)))
    names = names.fillna(pd.Series([f"row {number}" for number in table.places.numbers[rows]]))
    number = names.groupby(names).cumcount() + 1
    names = names.mask(names.duplicated(keep=False), names + ", life " + number.astype(str))

    # Up to three rows for a life: where watching begins, where it was last seen working, and where it has failed.
    entry, left, right = lives.entry[rows], lives.left[rows], lives.right[rows]
    stage, life = np.nonzero(
        [entry > 0, (left < right) & ((left > entry) | ~np.isfinite(right)), np.isfinite(right)]
    )
    ages, has_failed = np.array([entry, left, right])[stage, life], stage == 2
    places = table.places.take(rows[life])
    working = "|".join(state for place, state in enumerate(part.states) if place not in part.failed)
    failed = "|".join(part.states[place] for place in part.failed)
    cells = {
        "unit": names.to_numpy()[life],
        part.name: np.where(has_failed, failed, working),
        "exact": np.where(has_failed & (left == right)[life], "yes", "no"),
        **{name: np.where(has_failed & (name in part.repairs), "yes", "no") for name in part.actions},
    }
    new = {name: Column.of_values(name, values.astype(object), places) for name, values in cells.items()}
    if installed and length_of("day", model.network.unit) is not None:
        new["date"] = clock.moments("date", starts[rows[life]] + in_days * ages, places)
        new["installed"] = clock.moments("installed", starts[rows[life]], places)
    else:
        new["time"] = Column.of_values(f"time ({clock.unit})" if clock.unit else "time", ages, places)
    export.say(f"Each life is one of `{part.name}`, which is `{failed}` from the age of its failure.")
    read = [
        table.peek(name) for name in ("time", "event", "left", "right", "entry", "count", "installed", "unit")
    ]
    return PlainRecords(table.derived(rows[life], new, without=read, words={}), stage == 0, "survived")


def _while_watched(export: Export, nodes_in: NodeColumns) -> PlainRecords:
    """The rows between `since` and `until`, with a blank one at each end of every unit's watch."""
    choose_clock(export)
    nodes_in(export.table)
    log = Log.of(export, np.full(len(export.table), OTHER))
    clock = log.clock
    if export.inventory is None:
        log = log.ending_at(log.extreme(np.fmax))
    else:
        log = log.watched_until(
            log.moments.max(), f"at the last row of all, on {clock.shown(log.moments.max())}"
        )
    is_watched = log.ends >= np.fmax(np.nan_to_num(log.installed, nan=-np.inf), clock.since)
    kept = ~(log.moments < clock.since)
    entering = np.flatnonzero(is_watched & ~np.isnan(clock.since) & ~(log.installed >= clock.since))
    ending = np.flatnonzero(is_watched & ~(log.extreme(np.fmax) >= log.ends))
    units = np.concatenate([entering, log.units[kept], ending])
    if not len(units):
        raise DataError(f"{log.table.name} has no row between --since and --until")
    rows = np.concatenate([np.full(len(entering), -1), log.rows[kept], np.full(len(ending), -1)])
    moments = np.concatenate([np.full(len(entering), clock.since), log.moments[kept], log.ends[ending]])
    places = log.table.places.take(np.where(rows < 0, log.own_rows[units], rows))
    name = "date" if clock.is_dated else "time"
    new = {name: clock.moments(name, moments, places)}
    if clock.is_dated and not np.isnan(log.installed).all():
        new["installed"] = clock.moments("installed", log.installed[units], places)
    export.say(
        f"{counted(kept.sum(), 'row')} of {counted(is_watched.sum(), 'unit')}, "
        f"watched {clock.between(np.append(moments, log.installed), moments)}."
    )
    if not kept.all():
        export.say(f"{counted((~kept).sum(), 'row')} before {clock.shown(clock.since)} did not count.")
    of_rows = [column for node, column in nodes_in(log.table).items() if not export.is_of_units(column)]
    table = log.plain(units, rows, new, of_orders=[*of_rows, log.table.peek("exact")])
    return PlainRecords(table, np.arange(len(units)) < len(entering))
