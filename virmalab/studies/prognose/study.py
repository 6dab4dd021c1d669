"""The prognosis of every unit in a table of records."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from virmalab.core.run import collect_notes, warn
from virmalab.errors import DataError, ModelError, TooLargeError, quoted
from virmalab.files.records import Records, Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import ZERO
from virmalab.language.numeric import close
from virmalab.language.units import format_time
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.records import History, Roles
from virmalab.studies.prognose.filtering import ForbiddenError
from virmalab.studies.prognose.future import idle_network
from virmalab.studies.prognose.lives import Lives
from virmalab.studies.prognose.outlook import Outlook, outlook
from virmalab.studies.prognose.result import Prognosis, ranked
from virmalab.studies.prognose.times import Moment, read_moment, read_time, slices_as_of, slices_within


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
        It is cut to whole steps.
    as_of
        A time, or a date such as "2025-03-31", from which all units are seen. Later records are left out.
        By default each unit is seen from its last record.
    start, split, columns, words, sheet, decimal, date_order
        How the records are read, as in `fit`.
    """
    model = as_model(model)
    inner = compiled(model)
    _refuse_what_cannot_fail(inner)
    span = 0.0 if within is None else read_time(inner, within, "--within")
    slices = slices_within(inner, span)
    moment = None if as_of is None else read_moment(inner, as_of)
    table = read_records(
        inner,
        records,
        start=start,
        whole_unit=True,
        columns=columns,
        words=words,
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    seen_from = slices_as_of(table, moment)
    try:
        with collect_notes() as cautions:
            histories, found = _latest(table, seen_from, split, slices)
    except NotExactError as refusal:
        problem = _why_not(table.roles, refusal)
        raise TooLargeError(f"a prognosis is exact, and cannot be made here: {problem}") from None

    units = np.array([history.unit for history in histories])
    gaps = [*_on_absent_units(table, seen_from), *_on_long_lives(inner, units, found.lives)]
    for gap in gaps:
        warn(gap)
    notes = [*_on_figures(inner, units, found), *cautions, *(f"{gap}." for gap in gaps)]
    if not close(span, slices * model.step):
        notes.append(f"The risk covers only the whole steps within {format_time(span, model.unit)}.")
    return ranked(model, table.roles.columns, histories, found, None if within is None else slices, notes)


def _refuse_what_cannot_fail(model: Compiled) -> None:
    if model.network.failure is None:
        raise ModelError("a prognosis needs the model to have a `failure`, such as failure: item == failed")
    if idle_network(model).failure is ZERO:
        raise ModelError(
            "`failure` can never hold once the actions stop, as they do in a prognosis; "
            "write it on states or levels, such as failure: item == failed",
            model.document.locate("failure"),
        )


def _latest(
    records: Records, seen_from: Mapping[str, int], split: bool, within: int
) -> tuple[list[History], Outlook]:
    """Each unit's last history, up to the slice that it is seen from, and its outlook."""

    def tried(pieces: Sequence[History]) -> tuple[list[History], Outlook]:
        latest = {history.unit: history for history in pieces}
        histories = [history.until(seen_from[unit]) for unit, history in latest.items()]
        try:
            return histories, outlook(
                cast(Compiled, records.roles.model), records.roles.columns, histories, within
            )
        except ForbiddenError as error:
            raise _forbidden(records, histories[error.place]) from None

    started = [history for history in records.histories if history.unit in seen_from]
    # Checking costs as much as filtering, so it waits until it has something to say.
    if all(history.opening == "new" for history in started):
        with suppress(DataError):
            return tried(started)
    # The wait after a unit's last row is left out of the check, which would blame it on that row.
    recorded = tuple(own.until(_last_row(own, seen_from[own.unit])) for own in started)
    with suppress(NotExactError):
        recorded = replace(records, histories=recorded).checked(split=split).histories
    return tried(recorded)


def _last_row(history: History, last: int) -> int:
    """The slice of its last record up to that one."""
    return max((entry.slice for entry in history.entries if entry.slice <= last), default=0)


def _forbidden(records: Records, history: History) -> DataError:
    if _last_row(history, history.last) == history.last:
        return DataError(f"{records.name}: the model forbids the records of unit {history.unit}")
    forced = [name for name in records.roles.events if name not in records.roles.overridden]
    return DataError(
        f"{records.name}: the model forbids unit {history.unit} to last until --as-of with no record of "
        f"{quoted(forced)}; add the rows that are missing, or give an earlier time"
    )


def _why_not(roles: Roles, refusal: NotExactError) -> str:
    """Name the decision that exact inference cannot follow, if that is the reason."""
    unknown = {source for source in refusal.culprits if source.kind in ("belief", "noise")}
    for name, node in roles.network.nodes.items():
        if node.happens is None or not (read := unknown & roles.network.when(name).refs):
            continue
        source = read.pop()
        what = f"the noisy number `{source.name}`" if source.kind == "noise" else "a belief"
        if name in Roles(roles.model, (*roles.columns, name)).overridden:
            return f"the `when` of `{name}` reads {what}; give the records a column `{name}` that says when it was done"
        return (
            f"the `when` of `{name}` reads both {what} and something that the records do not show; give that "
            f"decision an {node.role} of its own, which reads no hidden state, and a column in the records"
        )
    return str(refusal.without_sampling())


def _on_absent_units(records: Records, seen_from: Mapping[str, int]) -> Iterator[str]:
    if absent := [history.unit for history in records.histories if history.unit not in seen_from]:
        yield f"{quoted(absent)} had not started yet at the time of --as-of, and are left out"


def _on_long_lives(model: Compiled, units: np.ndarray, lives: Lives) -> Iterator[str]:
    is_blank = np.isnan(np.column_stack([lives.mean, lives.quantiles, lives.risk])).any(axis=1)
    if is_blank.any():
        followed = format_time(lives.followed[is_blank].min() * model.case.step, model.network.unit)
        yield (
            f"{quoted(units[is_blank])} may last too many slices to follow, so the figures that lie over "
            f"{followed} ahead are blank; use a longer step, or go by the risk --within a nearer time"
        )


def _on_figures(model: Compiled, units: np.ndarray, found: Outlook) -> Iterator[str]:
    if actions := [name for name, node in model.network.nodes.items() if node.role == "action"]:
        yield f"These actions are taken never to fire again: {quoted(actions)}."
    if len(lasting := units[np.isinf(found.lives.mean)]):
        yield f"These may never fail, which makes their mean infinite: {quoted(lasting)}."
    for name, marginal in found.marginals.items():
        if len(blank := units[np.isnan(marginal[:, 0])]):
            yield f"`{name}` may have left its grid in {quoted(blank)}, so its mean is blank; widen the grid."
