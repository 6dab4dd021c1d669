"""The prognosis of every unit in a table of records."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np

from virmalab.errors import DataError, ModelError, TooLargeError, VirmalabError, VirmalabWarning, quoted
from virmalab.files.records import History, Records, Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words
from virmalab.inference.exact.refusals import NotExactError
from virmalab.language.units import format_time
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.case import MAX_SLICES
from virmalab.network.measures import reductions
from virmalab.studies.prognose.outlook import Outlook, outlook
from virmalab.studies.prognose.parts import ForbiddenError
from virmalab.studies.prognose.result import Prognosis

Moment = float | date | np.datetime64


def prognose(
    model: ModelLike,
    records: TableSource,
    *,
    within: float | str | None = None,
    as_of: Moment | str | None = None,
    start: Start = "new",
    split: bool = False,
    columns: Mapping[str, str] | None = None,
    words: Words | None = None,
    sheet: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Prognosis:
    """For each unit, the posterior of its states and the time to `failure` if nothing more is done.

    Parameters
    ----------
    within
        A time, such as 6 or "6 months": also give the risk of failure within it, and rank the units by that.
    as_of
        A time, or a date such as "2025-03-31", from which all units are seen. Later records are left out.
        By default each unit is seen from its last record.
    start, split, columns, words, sheet, decimal, date_order
        How the records are read, as in `fit`.
    """
    model = as_model(model)
    inner = compiled(model)
    if inner.network.failure is None:
        raise ModelError("a prognosis needs the model to have a `failure`, such as failure: item == failed")
    span = None if within is None else _time(inner, within, "--within")
    moment = None if as_of is None else _moment(inner, as_of)
    table = read_records(
        inner,
        records,
        start=start,
        columns=columns,
        words=words,
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    if moment is not None:
        table = _as_of(table, moment)
    try:
        histories, found = _latest(table, split, span or 0)
    except NotExactError as refusal:
        problem = refusal.for_records()
        raise TooLargeError(f"a prognosis is exact, and cannot be made here: {problem}") from None
    if unknown := [own.unit for own, mean in zip(histories, found.lives.mean, strict=True) if np.isnan(mean)]:
        _warn(
            f"the lives of {quoted(unknown)} span too many slices to follow to their end, so the figures that "
            "need it are blank; use a longer step"
        )
    return Prognosis.of(model, table.roles.columns, histories, found, span)


def _latest(records: Records, split: bool, within: float) -> tuple[list[History], Outlook]:
    """Each unit's last history, and its outlook."""

    def tried(checked: Records) -> tuple[list[History], Outlook]:
        histories = list({history.unit: history for history in checked.histories}.values())
        try:
            return histories, outlook(records.roles.model, records.roles.columns, histories, within)
        except ForbiddenError as error:
            unit = histories[error.args[0]].unit
            raise DataError(f"{records.name}: the model forbids the records of unit {unit}") from None

    # Checking costs as much as filtering, so it waits until it has something to say.
    if all(history.opening == "new" for history in records.histories):
        with suppress(DataError):
            return tried(records)
    with suppress(NotExactError):
        records = records.checked(split=split)
    return tried(records)


def _as_of(records: Records, moment: Moment) -> Records:
    if isinstance(moment, float) and 1900 <= moment <= 2200 and records.histories[0].origin is not None:
        age = format_time(moment, records.roles.model.network.unit)
        _warn(f"--as-of is read as an age of {age}; for a date, write it as {moment:.0f}-12-31")
    kept, absent = [], []
    for history in records.histories:
        last = records.slice_at(history, moment)
        if last > MAX_SLICES:
            raise VirmalabError(
                f"--as-of is over {MAX_SLICES:,} slices after the start of unit {history.unit}"
            )
        if last < (0 if history.opening == "new" else history.entries[0].slice):
            absent.append(history.unit)
        else:
            kept.append(history.until(last))
    if not kept:
        raise DataError(f"{records.name}: no unit was in service yet at the time of --as-of")
    if absent:
        _warn(
            f"{records.name}: {quoted(absent)} had not started yet at the time of --as-of, and are left out"
        )
    return replace(records, histories=tuple(kept))


def _moment(model: Compiled, written: Moment | str) -> Moment:
    if isinstance(written, date | np.datetime64):
        return written
    if isinstance(written, str) and re.match(r"\s*\d+([-/.])\d+\1\d+", written):
        # Read as arithmetic, 31/03/2025 would be a time.
        if re.match(r"\s*\d{4}-\d\d-\d\d", written):
            with suppress(ValueError):
                return np.datetime64(written.strip(), "s")
        raise VirmalabError(f"--as-of takes a date as year-month-day, such as 2025-03-31, not `{written}`")
    return _time(model, written, "--as-of")


def _time(model: Compiled, written: float | str, option: str) -> float:
    measure = model.measure(str(written))
    time = math.nan if reductions([measure]) else measure.value(model.case, {})
    if not 0 <= time < math.inf:
        raise VirmalabError(f"{option} takes a time of 0 or more, not `{written}`")
    return time


def _warn(message: str) -> None:
    warnings.warn(message, VirmalabWarning, stacklevel=3)
