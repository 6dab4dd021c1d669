"""From a table to histories: whose row each is, when, and which columns are nodes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError, VirmalabError, quoted
from virmalab.files.records.entries import Entries
from virmalab.files.records.histories import History, Opening
from virmalab.files.records.records import Records, elapsed, slices_of
from virmalab.files.records.roles import Roles
from virmalab.files.tables import Column, DateOrder, DecimalMark, Table, TableSource, Words, fold, read_table
from virmalab.language.units import format_time, length_of
from virmalab.model import Compiled
from virmalab.network.case import MAX_SLICES

Start = Literal["new", "first-record", "unknown-age"]
_KEYS = ("unit", "time", "date", "installed", "exact")
_CALENDAR_YEARS = (1800, 2200)
_MOST_HORIZONS = 100
_STRAY_RATIO, _FEWEST_FOR_STRAYS = 3, 20


class _Clock(NamedTuple):
    times: Floats
    origins: np.ndarray | None
    """For each unit, the date of t = 0."""
    is_age: bool


def read_records(
    model: Compiled,
    source: TableSource,
    *,
    start: Start = "new",
    whole_unit: bool = False,
    columns: Mapping[str, str] | None = None,
    words: Words | None = None,
    sheet: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Records:
    """Read the table. `Records.checked` then finds the histories that the model forbids."""
    if start not in get_args(Start):
        raise VirmalabError(f"start is one of {quoted(get_args(Start))}, not `{start}`")
    expected = dict.fromkeys([*_KEYS, *model.network.nodes])
    table = read_table(
        source,
        expect=expected,
        columns=columns,
        words=words,
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    found = _node_columns(model, table, columns or {})
    keys = {key: _key_column(table, key, found) for key in _KEYS}
    is_static = model.case.slices == 1 and not (keys["time"] or keys["date"])
    _require_columns(model, table, found, keys, is_static)
    units, names = _units(table, keys["unit"], is_static)
    if is_static:
        clock = _Clock(np.full(len(table), model.case.step), None, True)
    else:
        clock = _clock(model, table, keys, units, start)
    _warn_of_unused_columns(model, table, found)
    roles = Roles(model, tuple(found), whole_unit)
    gathered = Entries(
        table, roles, found, keys["exact"], clock.times, slices_of(clock.times, model.case.step)
    )
    order = np.lexsort((clock.times, units))
    histories = []
    for unit, rows in enumerate(np.split(order, np.flatnonzero(np.diff(units[order])) + 1)):
        entries = gathered.of_unit(names[unit], rows.tolist())
        origin = None if clock.origins is None else clock.origins[unit]
        history = History(entries, "new", entries[-1].slice, names[unit], origin)
        histories.append(history if start == "new" else _from_first_record(roles, history, clock.is_age))
    gathered.report()
    _warn_of_actions_at_start(table, roles, histories)
    _warn_of_untraceable_past(table, roles, histories)
    return Records(table.name, roles, tuple(histories), len(table))


def _node_columns(model: Compiled, table: Table, mapping: Mapping[str, str]) -> dict[str, Column]:
    found = {}
    for name in model.network.nodes:
        # A node that is called `unit` or `time` has that heading only once `--column` has given the key another.
        if name in ("unit", "time") and name not in mapping:
            continue
        is_mapped = name in mapping and name not in _KEYS
        if column := table.find(name) if is_mapped else table.find_heading(name):
            found[name] = column
    return found


def _require_columns(
    model: Compiled,
    table: Table,
    found: Mapping[str, Column],
    keys: Mapping[str, Column | None],
    is_static: bool,
) -> None:
    """Name all that is missing at once, since a table with its own headings lacks several."""
    missing = {}
    if not (is_static or keys["unit"]):
        missing["no column `unit`"] = "--column unit=HEADING"
    if not (is_static or keys["time"] or keys["date"]):
        if _takes_dates(model.network.unit):
            missing["no column `time` or `date`"] = "--column time=HEADING (or date= and installed=)"
        else:
            missing["no column `time`"] = "--column time=HEADING"
    if not found:
        nodes = quoted(model.network.nodes)
        missing[f"no column named like a node of the model ({nodes})"] = "--column NODE=HEADING for each node"
    if missing:
        headings = [own.heading for own in (*keys.values(), *found.values()) if own] + table.unused()
        raise DataError(
            f"{table.name} has {', and '.join(missing)}; its headings are {quoted(headings)}. "
            f"Name yours with {' '.join(missing.values())}"
        )


def _warn_of_unused_columns(model: Compiled, table: Table, found: Mapping[str, Column]) -> None:
    if not (unused := table.unused()):
        return
    events = [
        name for name, node in model.network.nodes.items() if node.happens is not None and name not in found
    ]
    supposed = f". With no column, the model's own policy is supposed for {quoted(events)}" if events else ""
    table.warn(
        f"no node is named like {quoted(unused)}, so nothing is read there; "
        f"if something should be, give --column NODE=HEADING{supposed}"
    )


def _takes_dates(unit: str | None) -> bool:
    return length_of("day", unit) is not None


def _key_column(table: Table, key: str, found: Mapping[str, Column]) -> Column | None:
    column = table.find(key)
    return None if column in found.values() else column


def _units(table: Table, column: Column | None, is_static: bool) -> tuple[Integers, list[str]]:
    """The number of each row's unit, in order of first appearance, and their names."""
    if column is None and is_static:
        return np.arange(len(table)), list(map(str, table.rows))
    codes, names = pd.factorize((column or table.require("unit")).text(required=True))
    return codes, list(names)


def _clock(
    model: Compiled, table: Table, keys: Mapping[str, Column | None], units: Integers, start: Start
) -> _Clock:
    unit = model.network.unit
    column = keys["time"] or keys["date"] or table.require("time")
    if keys["time"] and keys["date"]:
        # A mileage beside the dates is not the clock of a model in months.
        if _takes_dates(unit) and column.unit and not _takes_dates(column.unit):
            column = keys["date"]
        elif _takes_dates(unit) and keys["installed"] and not column.holds_dates():
            _require_same_ages(model, table, column, keys["date"], keys["installed"], units)
            column = keys["date"]
        table.warn(
            f"of `{keys['time'].heading}` and `{keys['date'].heading}`, only `{column.heading}` is read"
        )
    if column is keys["date"] or column.holds_dates():
        clock = _by_dates(table, column, keys["installed"], units, unit, start)
    else:
        if keys["installed"] and not _takes_dates(unit) and unit is not None:
            table.warn(f"`{keys['installed'].heading}` is not read, since the model counts in {unit}")
        elif keys["installed"]:
            raise DataError(
                f"{table.name} has `{keys['installed'].heading}`, which goes with dates, but `{column.heading}` "
                "holds numbers; give dates in both, or give ages and remove it"
            )
        clock = _by_times(table, column, units, unit, start)
    column.refuse(
        clock.times > MAX_SLICES * model.case.step,
        f"is over {MAX_SLICES:,} steps from the start; check its unit, or lengthen the step",
    )
    if clock.origins is None:
        _warn_of_scale(model, table, column, float(clock.times.max()))
    _warn_of_strays(table, column, clock.times)
    return clock


def _require_same_ages(
    model: Compiled, table: Table, ages: Column, dates: Column, installed: Column, units: Integers
) -> None:
    """Beside dates, a time may be the age again, rounded, or something else, such as the hours in use."""
    unit = model.network.unit
    dated = _by_dates(table, dates, installed, units, unit, "new").times
    rounding = max(float(length_of(ages.unit or "", unit) or 1), model.case.step)
    ages.refuse(
        np.abs(ages.times(unit) - dated) > rounding,
        f"is not the time from `{installed.heading}` to `{dates.heading}`; to read the dates, give "
        f'--column "time={dates.heading}", and to read this column, remove `{installed.heading}`',
    )


def _warn_of_scale(model: Compiled, table: Table, column: Column, latest: float) -> None:
    """Bare numbers may be in another unit than the model's, as kilometres for a model in months."""
    case, unit = model.case, model.network.unit
    if unit is None or column.unit is not None or case.slices == 1:
        return
    if latest > _MOST_HORIZONS * case.slices * case.step:
        oddity = f"over {_MOST_HORIZONS} times the horizon"
    elif 0 < latest < case.step:
        oddity = "less than one step"
    else:
        return
    table.warn(
        f"`{column.heading}` goes up to {format_time(latest, unit)}, which is {oddity}; "
        "check that it is in the model's unit"
    )


def _warn_of_strays(table: Table, column: Column, times: Floats) -> None:
    """One mistyped year or digit adds a long life, which can outweigh all the other rows."""
    if len(times) < _FEWEST_FOR_STRAYS:
        return
    latest = np.sort(times)[-(len(times) // 10 + 1) :]
    before_jumps = latest[:-1][(latest[1:] > _STRAY_RATIO * latest[:-1]) & (latest[:-1] > 0)]
    if len(before_jumps):
        table.warn(
            f"`{column.heading}` makes the unit over {_STRAY_RATIO} times as old as in any other row; "
            "check it for a typing mistake",
            np.flatnonzero(times > before_jumps[0]).tolist(),
        )


def _by_times(table: Table, column: Column, units: Integers, unit: str | None, start: Start) -> _Clock:
    times = column.times(unit, required=True)
    in_years = unit == "year" or fold(column.heading) in ("year", "annee")
    if in_years and _CALENDAR_YEARS[0] <= times.min() and times.max() <= _CALENDAR_YEARS[1]:
        if start == "new" or unit not in ("year", None):
            raise DataError(
                f"{table.name}: `{column.heading}` holds calendar years, not ages; give each unit's age, or give "
                "--start first-record with a model in years"
            )
        start = "unknown-age"
    if start == "unknown-age":
        return _Clock(times - _earliest(times, units)[units], None, False)
    column.refuse(times < 0, "is before the start, at time 0")
    return _Clock(times, None, True)


def _by_dates(
    table: Table, column: Column, installed: Column | None, units: Integers, unit: str | None, start: Start
) -> _Clock:
    moments = column.dates(required=True)
    if installed is None and start == "new":
        raise DataError(
            f"{table.name} has dates, so it needs each unit's `installed` date; name that column with "
            "--column installed=HEADING, or give --start first-record"
        )
    if installed is None or start == "unknown-age":
        origins = _earliest(moments, units)
        return _Clock(elapsed(moments, origins[units], unit), origins, False)
    written = installed.dates()
    origins = _earliest(written, units)
    installed.refuse(np.isnat(origins)[units], "is blank in every row of this unit; fill it in once")
    installed.refuse(
        ~np.isnat(written) & (written != origins[units]),
        "differs from another row of this unit; record a renewal as an action, or name a new unit",
    )
    column.refuse(moments < origins[units], "is before the unit was installed")
    return _Clock(elapsed(moments, origins[units], unit), origins, True)


def _earliest(values: np.ndarray, units: Integers) -> np.ndarray:
    return np.asarray(pd.Series(values).groupby(units).min())


def _from_first_record(roles: Roles, history: History, is_age: bool) -> History:
    # Rows in which nothing is recorded tell nothing of the state in which a unit was found.
    place = next((k for k, entry in enumerate(history.entries) if entry.seen or entry.done), 0)
    first = history.entries[place]
    opening: Opening = "aged" if is_age and not roles.tells_all(first.seen) else "placed"
    return replace(history, entries=history.entries[place:], opening=opening)


def _warn_of_untraceable_past(table: Table, roles: Roles, histories: list[History]) -> None:
    if roles.untraceable and any(own.opening == "aged" and own.entries[0].slice > 1 for own in histories):
        table.warn(
            f"the `when` of {quoted(roles.untraceable)} reads a belief or a noisy number, so it is taken never to "
            "have held before a unit's first row; if it may have, count the times from the last renewal"
        )


def _warn_of_actions_at_start(table: Table, roles: Roles, histories: list[History]) -> None:
    firsts = (own.entries[0] for own in histories if own.opening != "placed")
    if rows := [own.row for own in firsts if own.slice == 0 and not set(own.done) <= set(roles.readings)]:
        table.warn(
            "an action at time 0 has no effect, since the initial states come then",
            np.searchsorted(table.rows, rows).tolist(),
        )
