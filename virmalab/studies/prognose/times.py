"""The times that a prognosis is asked for: from when units are seen, and how far their risk looks ahead."""

import math
import re
from contextlib import suppress
from datetime import date

import numpy as np

from virmalab.core.run import warn
from virmalab.errors import DataError, VirmalabError
from virmalab.files.records import Records
from virmalab.language.numeric import floor
from virmalab.language.units import format_time
from virmalab.model import Compiled
from virmalab.network.case import MAX_SLICES
from virmalab.network.measures import reductions

Moment = float | date | np.datetime64


def read_time(model: Compiled, written: float | str, option: str) -> float:
    measure = model.measure(str(written))
    time = math.nan if reductions([measure]) else measure.value(model.case, {})
    if not 0 <= time < math.inf:
        raise VirmalabError(f"{option} takes a time of 0 or more, not `{written}`")
    return time


def slices_within(model: Compiled, time: float) -> int:
    slices = int(floor(min(time / model.case.step, 1e18)))
    if time and not slices:
        step = format_time(model.case.step, model.network.unit)
        raise VirmalabError(
            f"--within is less than one step, {step}, and nothing fails between two slices; "
            "lengthen it, or shorten the step"
        )
    return slices


def read_moment(model: Compiled, written: Moment | str) -> Moment:
    if isinstance(written, date | np.datetime64):
        return written
    if isinstance(written, str) and re.match(r"\s*\d+([-/.])\d+\1\d+", written):
        # Read as arithmetic, 31/03/2025 would be a time.
        if re.match(r"\s*\d{4}-\d\d-\d\d", written):
            with suppress(ValueError):
                return np.datetime64(written.strip(), "s")
        raise VirmalabError(f"--as-of takes a date as year-month-day, such as 2025-03-31, not `{written}`")
    return read_time(model, written, "--as-of")


def slices_as_of(records: Records, moment: Moment | None) -> dict[str, int]:
    """The slice that each unit is seen from, by default its last. Those that had not started are left out."""
    if moment is None:
        return {history.unit: history.last for history in records.histories}
    if isinstance(moment, float) and 1900 <= moment <= 2200 and records.histories[0].origin is not None:
        age = format_time(moment, records.roles.model.network.unit)
        problem = f"--as-of is read as an age of {age}; for a date, write it as {moment:.0f}-12-31"
        warn(problem)
    seen_from = {}
    for history in records.histories:
        last = records.slice_at(history, moment)
        if last > MAX_SLICES:
            raise VirmalabError(
                f"--as-of is over {MAX_SLICES:,} slices after the start of unit {history.unit}"
            )
        if last >= (0 if history.opening == "new" else history.entries[0].slice):
            seen_from[history.unit] = last
    if not seen_from:
        raise DataError(f"{records.name}: no unit was in service yet at the time of --as-of")
    return seen_from
