"""Registers, logs and snapshots as plain tables of lifetimes: `time`, `event` and perhaps `entry`.

A table that is made from dates also has `installed`, the start of each life.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError
from virmalab.files.fleet.choice_of_clock import asks_for_dates
from virmalab.files.fleet.clock import Clock, holds_moments
from virmalab.files.fleet.export import Export
from virmalab.files.fleet.headings import flag, look_for, take
from virmalab.files.fleet.log import Log
from virmalab.files.fleet.orders import FAILURE, OTHER, SERVICE, START
from virmalab.files.lifetimes.lives import failed_rows, says_all_failed
from virmalab.files.tables import Column, DataTable
from virmalab.files.tables.cells import shown
from virmalab.files.tables.rows import RowPlaces
from virmalab.files.tables.table import MissingColumnError
from virmalab.files.tables.words import counted

IN_SERVICE = "is in service"
"""The name of a column that tells the lives which go on from those that were ended while working."""
_SHORT_LIFE = 10
"""In days."""
_FEWEST_GAPS = 6
"""From fewer, ages that rise within each unit could be lives of their own."""


def _life_columns(
    clock: Clock, places: RowPlaces, starts: Floats, ends: Floats, failed: Booleans, is_running: Booleans
) -> dict[str, Column]:
    new = {
        "time": clock.ages("time", ends - starts, places),
        "event": Column.of_values("event", np.where(failed, "failed", "working").astype(object), places),
        IN_SERVICE: Column.of_values(IN_SERVICE, is_running.astype(float), places),
    }
    if (starts < clock.since).any():
        new["entry"] = clock.ages("entry", np.maximum(clock.since - starts, 0), places)
    return new | ({"installed": clock.moments("installed", starts, places)} if clock.is_dated else {})


def register_lives(export: Export, table: DataTable, failed: Booleans | None = None) -> DataTable:
    """From a row for each life, with `installed` and `removed`. Whether each `failed` is by default its `event`."""
    fitted, taken_off = (take(table, name) or table.require(name) for name in ("installed", "removed"))
    clock = Clock(
        export.reading,
        is_dated=holds_moments(fitted) or taken_off.holds_dates() or asks_for_dates(export),
        unit=fitted.unit,
    )
    starts, removals = clock.read(fitted, required=True), clock.read(taken_off)
    taken_off.refuse(removals < starts, f"is before `{shown(fitted.heading)}`")
    in_service, until = np.isnan(removals), clock.until
    if in_service.any() and np.isnan(until):
        if not clock.is_dated:
            raise DataError(
                f"{table.name}: some units are still in service; give the counter's last reading with --until"
            )
        until = float(np.nanmax([starts, removals]))
        table.warn(
            f"units in service are taken as seen on {clock.shown(until)}, its last date; "
            "give that of the extract with --until"
        )
    if units := take(table, "unit"):
        lives = pd.DataFrame({"unit": units.codes, "start": starts})
        is_copy = lives.duplicated() & ~lives.assign(table=table.places.table_of).duplicated()
        table.refuse(is_copy.to_numpy(), "another table has this life too; give only the latest extract")
    failed = _removed_for_failure(table, in_service) if failed is None else failed
    table.refuse(
        failed & in_service, f"the unit has failed, but has no `{shown(taken_off.heading)}`; fill it in"
    )

    is_running = in_service | clock.is_late(removals)
    ends = np.where(is_running, np.maximum(until, starts), removals)
    rows = np.flatnonzero(~(clock.is_late(starts) | (ends <= clock.since)))
    if not len(rows):
        raise DataError(f"{table.name} has no life between --since and --until")
    starts, ends, is_running, failed = (
        starts[rows],
        ends[rows],
        is_running[rows],
        (failed & ~is_running)[rows],
    )
    export.say(
        f"A register of {counted(len(rows), 'life', 'lives')}, {clock.between(starts, ends)}: "
        f"{failed.sum():,} failed, {(~failed & ~is_running).sum():,} removed while working, "
        f"{is_running.sum():,} still in service."
    )
    if len(rows) < len(table):
        export.say(
            f"{counted(len(table) - len(rows), 'life', 'lives')} outside the time watched did not count."
        )
    new = _life_columns(clock, table.places.take(rows), starts, ends, failed, is_running)
    read = [fitted, taken_off, *map(table.peek, ("time", "date"))]
    return table.derived(rows, new, without=read)


def _removed_for_failure(table: DataTable, in_service: Booleans) -> Booleans:
    column = take(table, "event")
    if column is None and table.peek("mode") is None:
        if says_all_failed(table):
            return ~in_service
        if others := [x.heading for x in table.unused_columns if not x.holds_numbers() and len(x.words) > 1]:
            raise MissingColumnError(
                f"{table.name} has no column `event` to tell failures from planned removals; if it is "
                f"`{shown(others[0])}`, give --column event=HEADING, and if all had failed, give --word failed="
            )
        table.warn("with no column `event`, every removal is taken as a failure")
        return ~in_service
    return failed_rows(table, known_working=in_service)


def log_lives(log: Log) -> DataTable:
    """Each failure and each planned renewal ends a life, and starts the next."""
    clock, export, table = log.clock, log.export, log.table
    table.refuse(
        np.isin(np.arange(len(table)), log.rows[log.kinds == START]), "windows of watching are for --process"
    )
    if column := table.peek("count"):
        column.refuse(
            column.numbers() > 1, "is several parts, whose lives cannot be told apart; give --process minimal"
        )
    log = _by_whole_days(log)
    log = log.watched_until(
        _last_sightings(log), f"at the last date of the log, {clock.shown(log.moments.max())}"
    )
    units, rows, starts, ends, failed = _spells(log)
    is_watched = ~(ends <= clock.since)
    kept = np.flatnonzero(is_watched & ((ends > starts) | (failed & (ends == starts))))
    if not len(kept):
        raise DataError(
            f"{table.name} has no life whose start is known; give each unit's `installed`, or --process constant"
        )
    kept = kept[np.lexsort((ends[kept], units[kept]))]
    export.say(
        f"A log of {log.counted_units()}, {clock.between(starts[kept], ends[kept])}. "
        f"Each failure or renewal ends a life: {failed[kept].sum():,} failed, "
        f"{(~failed & (rows >= 0))[kept].sum():,} renewed while working, {(rows[kept] < 0).sum():,} still in service."
    )
    if unknown := int((np.isnan(starts) & is_watched & np.isfinite(ends)).sum()):
        export.say(
            f"{counted(unknown, 'life', 'lives')} of unknown age did not count, for want of an `installed` date."
        )
    if (log.installed[units[kept]] == starts[kept])[starts[kept] < clock.since].any():
        export.say(
            "A unit that is older than --since is taken to have had no renewal before its first order."
        )
    places = table.places.take(np.where(rows < 0, log.own_rows[units], rows)[kept])
    return log.plain(
        units[kept],
        rows[kept],
        _life_columns(clock, places, starts[kept], ends[kept], failed[kept], rows[kept] < 0),
    )


class _Spells(NamedTuple):
    """The times between the renewals of each unit. Each is (spells,)."""

    units: Integers
    rows: Integers
    """That of the order which ends it, or -1 for a spell that goes on."""
    starts: Floats
    """NaN for a unit's first, if it is not known when that was installed."""
    ends: Floats
    failed: Booleans


def _spells(log: Log) -> _Spells:
    renewals = np.flatnonzero(np.isin(log.kinds, (FAILURE, SERVICE)))
    # A failure comes first among the orders of one moment, and stands for them all.
    is_repeat = (
        pd.DataFrame({"unit": log.units[renewals], "moment": log.moments[renewals]}).duplicated().to_numpy()
    )
    if repeats := int((log.kinds[renewals[is_repeat]] == FAILURE).sum()):
        log.export.say(
            f"{counted(repeats, 'failure')} at the same moment as another counted with it, as one."
        )
    renewals = renewals[~is_repeat]
    renewed, moments = log.units[renewals], log.moments[renewals]

    is_first = np.diff(renewed, prepend=-1) != 0
    last_starts = log.installed.copy()
    last_starts[renewed] = moments
    running = np.arange(len(log.names))
    if (
        len(renewed)
        and is_first.all()
        and log.export.reading.layout != "log"
        and not np.isnan(log.installed).any()
    ):
        running = np.setdiff1d(running, renewed)
        log.export.say(
            "No unit has two failures or renewals, so each is taken to end with its own. "
            "If it was replaced, give --layout log."
        )
    return _Spells(
        np.append(renewed, running),
        np.append(log.rows[renewals], np.full(len(running), -1)),
        np.append(np.where(is_first, log.installed[renewed], np.roll(moments, 1)), last_starts[running]),
        np.append(moments, log.ends[running]),
        np.append(log.kinds[renewals] == FAILURE, np.zeros(len(running), dtype=bool)),
    )


def _by_whole_days(log: Log) -> Log:
    """A failure and its repair may be logged hours apart, which is no life. Hours count only where lives are short."""
    gaps = np.diff(log.moments)[np.diff(log.units) == 0]
    is_long = not (gaps >= 1).any() or np.median(gaps[gaps >= 1]) >= _SHORT_LIFE
    if not (log.clock.is_dated and log.clock.unit != "hour" and is_long and (log.moments % 1).any()):
        return log
    log.export.say(
        "Ages are in whole days, so the orders of one day count as one. --time-unit hour keeps them apart."
    )
    order = np.lexsort((log.kinds, np.floor(log.moments), log.units))
    days = {name: np.floor(getattr(log, name)) for name in ("installed", "ends")}
    return replace(log, rows=log.rows[order], kinds=log.kinds[order], moments=np.floor(log.moments), **days)


def _last_sightings(log: Log) -> Floats:
    """A unit is watched to the end of the log. But a counter, or a single row that finds it working, is its own."""
    own = log.extreme(np.fmax)
    is_alone = np.bincount(log.units, minlength=len(log.names)) == 1
    if not log.clock.is_dated or (is_alone.all() and (log.kinds == OTHER).any()):
        return own
    return np.full(len(own), log.moments.max())


def snapshot_lives(export: Export, table: DataTable, slack: float = 1e-9) -> DataTable | None:
    """If the rows are sightings of the same units as they age, such as one for each month: a row for each unit.

    Their ages are evenly spaced if most gaps are within this `slack` of the commonest.
    """
    is_asked = export.reading.layout == "snapshots"
    times, named = table.peek("time"), look_for(table, "unit")
    if not (times and (table.peek("event") or table.peek("mode"))) or any(
        map(table.peek, ("left", "entry", "count"))
    ):
        if is_asked:
            raise DataError(
                f"{table.name}: snapshots have the columns `unit`, `time` and `event`, and no `entry` or `count`"
            )
        return None
    if is_asked and not named:
        table.require("unit")
    candidates = (
        [named] if named else [x for x in table.unused_columns if 1 < len(x.distinct) <= len(table) / 3]
    )
    for column in (
        each for each in candidates if len(each.distinct) < len(table) and not each.is_blank.any()
    ):
        ages, failed = times.numbers(required=True), failed_rows(table)
        order = np.lexsort((ages, column.codes))
        follows = np.diff(column.codes[order]) == 0
        gaps = np.diff(ages[order])[follows]
        after_failure, then_failed = failed[order][:-1][follows], failed[order][1:][follows]
        period = float(pd.Series(np.round(gaps, 9)).mode().iloc[0])
        is_regular = period > 0 and 2 * np.isclose(gaps, period, rtol=slack).sum() > len(gaps)
        revived = order[1:][follows][after_failure & ~then_failed]
        # Lives of their own would fail in any of a unit's rows, at ages that are unevenly spaced and in no order.
        is_in_order = len(set(np.sign(np.diff(order)[follows]))) == 1 and not after_failure.any()
        is_likely = (~after_failure).sum() >= _FEWEST_GAPS and (gaps > 0).all() and not len(revived)
        if named and (is_asked or (is_likely and (is_regular or is_in_order))):
            table.refuse(np.isin(np.arange(len(table)), revived), "the unit works again after a failure")
            return _last_snapshots(
                export, table, table.use(column, "unit"), order, failed, period if is_regular else None
            )
        if is_likely and is_regular:
            table.warn(
                f"each row is taken as a life of its own, but they look like sightings of "
                f"each `{shown(column.heading)}` as it ages; if they are, "
                f"give {flag('--column', 'unit', column.heading)}"
            )
    return None


def _last_snapshots(
    export: Export, table: DataTable, units: Column, order: Integers, failed: Booleans, period: float | None
) -> DataTable:
    """With a regular `period`, a unit fails at the age of its row, and is watched from one period before its first."""
    times, codes = table.require("time"), units.codes[order]
    ages, opens = times.numbers()[order], np.append(True, np.diff(codes) != 0)
    firsts = np.flatnonzero(opens)
    is_last = failed[order] | np.roll(opens, -1)
    lasts = np.minimum.reduceat(np.where(is_last, np.arange(len(order)), len(order)), firsts)
    rows, places = order[lasts], table.places.take(order[lasts])
    numbers = {"entry": np.maximum(ages[firsts] - (period or np.inf), 0)}
    if period is None:
        before = np.where(lasts > firsts, ages[lasts - 1], 0)
        numbers = {
            "left": np.where(failed[rows], before, ages[lasts]),
            "right": np.where(failed[rows], ages[lasts], np.nan),
        }
    unit = f" ({times.unit})" if times.unit else ""
    new = {name: Column.of_values(name + unit, values, places) for name, values in numbers.items()}
    when = "at the age of its row" if period else "between two of its rows"
    export.say(
        f"The {len(table):,} rows are snapshots of {counted(len(rows), 'unit')}, by `{shown(units.heading)}`, each of "
        f"which counts once and fails {when}. If each row is a life of its own, give --layout lives."
    )
    return table.derived(rows, new)
