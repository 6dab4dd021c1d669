"""A log of work orders: what happened to each unit and when, and over what time the unit was watched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.files.fleet.clock import Clock, holds_moments
from virmalab.files.fleet.export import Export
from virmalab.files.fleet.headings import clock_column, is_of_dates, look_for, take
from virmalab.files.fleet.orders import END, FAILURE, NAMES, OTHER, SERVICE, START
from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.words import counted


@dataclass(frozen=True, eq=False)
class Log:
    """`rows`, `units`, `moments` and `kinds` are (orders,), in order of unit and moment. The rest are (units,)."""

    export: Export
    table: DataTable
    clock: Clock
    rows: Integers
    units: Integers
    moments: Floats
    kinds: Integers
    names: np.ndarray
    own_rows: Integers
    """A row of each unit, from which its attributes are taken."""
    installed: Floats
    """NaN where it is not known."""
    ends: Floats
    """When watching ended, if that is known, and otherwise NaN."""
    groups: np.ndarray | None = None
    """If the units are the parts of the user's units: the name of each part."""

    @classmethod
    def of(cls, export: Export, kinds: Integers) -> "Log":
        table, is_listing = export.table, export.is_listing
        column = table.use(clock_column(table) or table.require("date"))
        clock = Clock(export.reading, is_dated=is_of_dates(table, column), unit=column.unit)
        units, names = pd.factorize((take(table, "unit") or table.require("unit")).text(required=True))
        moments = clock.read(column)
        column.refuse(np.isnan(moments) & ~is_listing, "is blank; fill it in")

        fitted, taken_off = (_on_the_clock(table, name, clock) for name in ("installed", "removed"))
        installed = _of_each_unit(fitted, clock, units) if fitted or clock.is_dated else np.zeros(len(names))
        column.refuse(moments < installed[units], "is before the unit was installed")
        removed = _of_each_unit(taken_off, clock, units)
        column.refuse(moments > removed[units], "is after the unit was removed")
        if (is_late := clock.is_late(moments) & ~is_listing).any():
            export.say(f"{counted(is_late.sum(), 'row')} after {clock.shown(clock.until)} did not count.")

        is_copy = _in_an_earlier_table(table, units, moments, kinds)
        if is_copy.any():
            export.say(f"{counted(is_copy.sum(), 'order')} found in two tables counted once.")
        named = {
            "unit": table.require("unit"),
            "date" if clock.is_dated else "counter": column,
            "installation": fitted,
            "removal": taken_off,
        }
        export.say(f"Columns: {', '.join(f'`{x.heading}` is the {role}' for role, x in named.items() if x)}.")

        rows = np.flatnonzero(~(is_listing | is_late | is_copy))
        rows = rows[np.lexsort((kinds[rows], moments[rows], units[rows]))]
        last_rows = rows[np.append(np.diff(units[rows]) != 0, True)] if len(rows) else rows
        ends = np.fmin(removed, clock.until)
        for closing in (np.flatnonzero(is_listing & ~np.isnan(moments)), last_rows[kinds[last_rows] == END]):
            ends[units[closing]] = np.fmin(ends[units[closing]], moments[closing])
        latest = np.full(len(names), np.nan)
        latest[units[last_rows]] = moments[last_rows]
        own_rows = np.zeros(len(names), dtype=np.int64)
        own_rows[units] = np.arange(len(table))
        ends = np.where(latest > ends, latest, ends)
        return cls(
            export,
            table,
            clock,
            rows,
            units[rows],
            moments[rows],
            kinds[rows],
            names,
            own_rows,
            installed,
            ends,
        )

    def by_part(self, column: Column) -> "Log":
        """With a unit for each of the user's units and each value of the column, such as each of its components."""
        codes, parts = pd.factorize(
            column.take(self.rows, self.table.places.take(self.rows)).text(required=True)
        )
        units = self.units * len(parts) + codes
        order = np.argsort(units, kind="stable")
        names = np.array([f"{name}, {part}" for name in self.names for part in parts], dtype=object)
        return replace(
            self,
            rows=self.rows[order],
            units=units[order],
            moments=self.moments[order],
            kinds=self.kinds[order],
            names=names,
            own_rows=self.own_rows.repeat(len(parts)),
            installed=self.installed.repeat(len(parts)),
            ends=self.ends.repeat(len(parts)),
            groups=np.tile(parts, len(self.names)),
        )

    def varies_within_units(self, column: Column) -> bool:
        codes = column.codes[self.rows]
        return bool(((np.diff(self.units) == 0) & (np.diff(codes) != 0)).any())

    def extreme(self, choose: np.ufunc) -> Floats:
        """(units,): the first or the last moment of each, by `np.fmin` or `np.fmax`. NaN if it has no order."""
        found = np.full(len(self.names), np.nan)
        choose.at(found, self.units, self.moments)
        return found

    def watched_until(self, fallback: Floats | float, meaning: str) -> "Log":
        """With this end for each unit whose own is not known."""
        if np.isnan(self.ends).any():
            self.table.warn(f"watching is taken to end {meaning}; give --until if it went on")
        return self.ending_at(fallback)

    def ending_at(self, fallback: Floats | float) -> "Log":
        return replace(self, ends=np.where(np.isnan(self.ends), fallback, self.ends))

    def plain(
        self,
        units: Integers,
        rows: Integers,
        new: Mapping[str, Column | np.ndarray],
        of_orders: Sequence[Column | None] = (),
    ) -> DataTable:
        """A plain table with a row for each of `units`, made from its row of the log.

        Where that is -1, the row has only the unit's attributes: the columns that do not vary, and are not `of_orders`.
        """
        table, is_made_up = self.table, rows < 0
        sources = np.where(is_made_up, self.own_rows[units], rows)
        places = table.places.take(sources)
        given = {"unit": self.names[units], **new} | (
            {} if self.groups is None else {"group": self.groups[units]}
        )
        columns = {
            name: each if isinstance(each, Column) else Column.of_values(name, each, places)
            for name, each in given.items()
        }
        replaced = [table.peek(name) for name in ("unit", "time", "date", "installed", "removed")]
        replaced += [
            table.peek(name) for name in ("event", "count", "entry", "left", "right") if "event" in new
        ]
        of_orders = [*of_orders, table.peek("mode"), *filter(self.varies_within_units, table.columns)]
        return table.derived(
            sources, columns, without=[*replaced, clock_column(table)], blanks=(of_orders, is_made_up)
        )

    def counted_units(self, units: Integers | slice = slice(None)) -> str:
        """The user's own, whatever their parts."""
        return counted(len(np.unique(self.own_rows[units])), "unit")

    def counts(self, kept: Booleans) -> str:
        nouns = {FAILURE: "failure", SERVICE: "planned renewal", OTHER: "other order"}
        counts = {noun: int((self.kinds[kept] == kind).sum()) for kind, noun in nouns.items()}
        return ", ".join(counted(count, noun) for noun, count in counts.items() if count or noun == "failure")


def _on_the_clock(table: DataTable, name: str, clock: Clock) -> Column | None:
    """A log by a counter has no use for a date of installation, but it has for the counter's reading then."""
    column = look_for(table, name)
    return (
        take(table, name)
        if column and column.words and (clock.is_dated or not holds_moments(column))
        else None
    )


def _in_an_earlier_table(table: DataTable, units: Integers, moments: Floats, kinds: Integers) -> Booleans:
    """The failures and renewals that two extracts share, where they overlap."""
    if table.places.table_of[kinds != OTHER].max(initial=0) == 0:
        return np.zeros(len(units), dtype=bool)
    orders = pd.DataFrame({"unit": units, "moment": moments, "kind": kinds})
    orders["repeat"] = orders.assign(table=table.places.table_of).groupby([*orders, "table"]).cumcount()
    return np.asarray(orders.duplicated().to_numpy() & (kinds != OTHER))


def _of_each_unit(column: Column | None, clock: Clock, units: Integers) -> Floats:
    found = np.full(units.max() + 1, np.nan)
    if column:
        moments = clock.read(column)
        np.fmin.at(found, units, moments)
        column.refuse(moments > found[units], "differs from another row of this unit; give each unit one")
    return found


def repairs_in(log: Log) -> DataTable:
    """A plain table of repairs. With no date of installation, a unit's age is counted from the start of its watch."""
    clock, export = log.clock, log.export
    if export.inventory is None:
        log = log.watched_until(log.extreme(np.fmax), "at each unit's last order")
    else:
        log = log.watched_until(
            log.moments.max(), f"at the last order of all, on {clock.shown(log.moments.max())}"
        )
    starts = np.fmax(log.installed, clock.since)
    starts = np.where(
        np.isnan(starts), log.extreme(np.fmin) if export.inventory is None else log.moments.min(), starts
    )
    origins = np.where(np.isnan(log.installed), starts, log.installed)
    watched = np.flatnonzero(log.ends >= starts)
    kept = (log.moments >= starts[log.units]) & (log.kinds != OTHER)
    is_open = np.ones(len(log.names), dtype=bool)
    is_open[log.units[(log.kinds == END) & (log.moments == log.ends[log.units])]] = False
    closed = watched[is_open[watched]]

    units, rows = np.append(log.units[kept], closed), np.append(log.rows[kept], np.full(len(closed), -1))
    moments, kinds = (
        np.append(log.moments[kept], log.ends[closed]),
        np.append(log.kinds[kept], np.full(len(closed), END)),
    )
    places = log.table.places.take(np.where(rows < 0, log.own_rows[units], rows))
    new: dict[str, Column | np.ndarray] = {
        "time": clock.ages("time", moments - origins[units], places),
        "event": np.array(NAMES, dtype=object)[kinds],
    }
    if (starts > origins).any() and not (kinds == START).any():
        new["entry"] = clock.ages("entry", (starts - origins)[units], places)
    if column := log.table.find("count"):
        new["count"] = np.where(kinds == FAILURE, np.nan_to_num(column.numbers()[rows], nan=1), 1.0)

    in_watch = log.moments >= starts[log.units]
    export.say(
        f"A log of {log.counted_units(watched)}, watched {clock.between(starts[watched], log.ends[watched])}: "
        f"{log.counts(in_watch)}."
    )
    if not in_watch.all():
        export.say(f"{counted((~in_watch).sum(), 'row')} before {clock.shown(clock.since)} did not count.")
    if np.isnan(log.installed).any():
        origin = (
            "its first order"
            if np.isnan(clock.since) and export.inventory is None
            else "the start of the watch"
        )
        export.say(
            f"With no `installed` date, a unit's age is counted from {origin}: only a constant rate is safe from that."
        )
    return log.plain(units, rows, new)
