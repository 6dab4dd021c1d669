"""Read a table, fit each candidate to each of its groups, and rank them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.core.run import task, warn
from virmalab.errors import DataError, VirmalabError, as_mapping, quoted, suggestion
from virmalab.estimation.lifetimes import parametric, repairs, wear
from virmalab.estimation.lifetimes.fits import MISFIT, FitSample, FittedLaw, NoFit, misfits, name_of, noted
from virmalab.files import lifetimes as layouts
from virmalab.files.tables import DecimalMark, TableSource, Words, fold, read_table
from virmalab.files.tables.table import DataTable
from virmalab.studies.common.arguments import listed_names
from virmalab.studies.fit_law.decision import asked_terms, lives_of
from virmalab.studies.fit_law.result import AxisLabels, LawFits, Unfitted

_LAWS = {**parametric.ARGUMENTS, "mixture": (), "table": ()}
_PROCESSES = {
    **{name: (name,) for name in (*wear.ARGUMENTS, *repairs.ARGUMENTS)},
    "wear": tuple(wear.ARGUMENTS),
    "repair": tuple(repairs.ARGUMENTS),
}
_CLOSE_BIC = 2.0


class _Setup(NamedTuple):
    """What depends on the layout of the table."""

    sample: Callable[[Integers], FitSample]
    labels: AxisLabels
    notes: tuple[str, ...] = ()


def fit_law(
    table: TableSource,
    *,
    laws: str | Iterable[str] | None = None,
    process: str | None = None,
    by: str | None = None,
    settings: Mapping[str, float | str] | None = None,
    step: float | None = None,
    threshold: float | None = None,
    planned_cost: float | None = None,
    failure_cost: float | None = None,
    most_failures: float | None = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    words: Words | None = None,
    sheet: str | None = None,
    decimal: DecimalMark | None = None,
) -> LawFits:
    """Fit laws to a table of lifetimes, or a process to a table of wear or of repairs, and rank them by BIC.

    Parameters
    ----------
    table
        A DataFrame, a file, or the name of a sample table.
    laws
        The laws to try: any parametric law of a model file, `shifted_weibull`, `mixture` or `table`. By default
        `exponential`, `weibull`, `shifted_weibull`, `gamma`, `lognormal`, `gompertz`, `bertholon`,
        `modified_weibull` and `mixture`.
    process
        For wear: `gamma`, `wiener`, or `wear` for both. For repairs: `minimal`, `ara1`, `ara_inf`,
        `service_weibull`, `service_bertholon`, or `repair` for all.
    by
        The heading of a column whose groups are fitted apart.
    settings
        Parameters that keep a given value, such as `{"shape": 2}`.
    step
        The step of a free `table`, 1 by default. Giving it adds `table` to the default laws.
    threshold
        The wear at which a unit has failed. With no `process`, the laws are fitted to when it is reached.
    planned_cost, failure_cost
        All that a planned replacement costs, and all that a failure does. They ask for the best age of replacement.
    most_failures, seed
        For that age: the most failures of a unit in service per unit of time, and the seed of the law's draws.
    columns, words, sheet, decimal
        How to read the table: your own headings, as `{"time": "km"}`; your own words for events, as
        `{"failed": "HS"}`; the sheet of a workbook; and the decimal mark, "point" or "comma".
    """
    terms = asked_terms(planned_cost, failure_cost, most_failures)
    held = {name: _number(name, value) for name, value in as_mapping("settings", settings).items()}
    step = held.pop("step", step)
    step = None if step is None else _number("step", step)
    threshold = None if threshold is None else _number("threshold", threshold)
    names = _candidates(laws, process, held, step)
    mapping = {**as_mapping("columns", columns), **({} if by is None else {"group": by})}
    expect = _layout(names[0], threshold, is_process=process is not None)
    read = read_table(table, expect=expect, columns=mapping, words=words, sheet=sheet, decimal=decimal)
    groups = layouts.groups_of(read)
    if process:
        setup = _process_setup(read, groups, process=names[0], threshold=threshold)
    else:
        setup = _lifetime_setup(read, groups, threshold, step or 1.0, insist=laws is not None)
    samples = {group: setup.sample(rows) for group, rows in groups.items()}
    fits, unfitted = _fit_all(samples, names, held)
    if not fits:
        raise DataError(f"{read.name}: {_refusals(unfitted)}")
    notes = [*setup.notes, *_notes(read, fits)]
    if len(samples) > 1 and not process:
        notes += parametric.group_test(setup.sample(np.arange(len(read))), fits, len(samples), held)
    curves = [
        curve._replace(group=group)
        for group, sample in samples.items()
        for curve in sample.curves([fit for fit in fits if fit.group == group])
    ]
    summaries = {group: sample.summary() for group, sample in samples.items()}
    unit = layouts.time_unit(read)
    result = LawFits(tuple(fits), unit, tuple(unfitted), summaries, tuple(notes), tuple(curves), setup.labels)
    result = replace(result, _lives=lives_of(samples, fits, held))
    if terms is None:
        return result
    return replace(result, replacement=result.decide(*terms[:2], most_failures=terms[2], seed=seed))


def _number(name: str, value: float | str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (name == "step" and number <= 0):
        raise VirmalabError(f"`{name}` must be a {'positive ' * (name == 'step')}number, not `{value}`")
    return number


def _known(kind: str, name: str, choices: Iterable[str]) -> str:
    if name not in choices:
        raise VirmalabError(f"there is no {kind} `{name}` to fit; {suggestion(name, choices)}")
    return name


def _candidates(
    laws: str | Iterable[str] | None, process: str | None, held: Mapping[str, float], step: float | None
) -> list[str]:
    """What is to be fitted. A default that lacks a held parameter is left out."""
    arguments: Mapping[str, tuple[str, ...]] = _LAWS
    if process is not None:
        if laws is not None or step is not None:
            raise VirmalabError("--law and --step are for lifetimes, and cannot go with --process")
        names = list(_PROCESSES[_known("process", str(process), _PROCESSES)])
        arguments = {**wear.ARGUMENTS, **repairs.ARGUMENTS}
    elif laws is None:
        names = [*parametric.DEFAULT_LAWS, *([] if step is None else ["table"])]
    else:
        names = [_known("law", name, _LAWS) for name in listed_names(laws)]
        if not names:
            raise VirmalabError("name at least one law")
        if step is not None and "table" not in names:
            raise VirmalabError("--step is for the law `table`")
    known = list(dict.fromkeys(key for name in names for key in arguments[name]))
    for key in held:
        if key not in known:
            raise VirmalabError(f"there is no parameter `{key}` to hold; {suggestion(key, known)}")
    if laws is not None:
        return names
    if not any(set(held) <= set(arguments[name]) for name in names):
        raise VirmalabError(f"no one law has the parameters {quoted(held)}")
    return [name for name in names if name == "table" or set(held) <= set(arguments[name])]


def _layout(name: str, threshold: float | None, *, is_process: bool) -> tuple[str, ...]:
    if name not in repairs.ARGUMENTS:
        return layouts.WEAR_COLUMNS if is_process or threshold is not None else layouts.LIFETIME_COLUMNS
    if threshold is not None:
        raise VirmalabError("--threshold is for a table of wear, not of repairs")
    return layouts.REPAIR_COLUMNS


def _time_label(table: DataTable, noun: str) -> str:
    column = table.find("time")
    if unit := layouts.time_unit(table):
        return f"{noun} ({unit})"
    return noun if column is None or fold(column.heading) in ("time", "age") else f"{noun} ({column.heading})"


def _lifetime_setup(
    table: DataTable, groups: layouts.Groups, threshold: float | None, step: float, *, insist: bool
) -> _Setup:
    notes: tuple[str, ...] = ()
    if threshold is None:
        select = layouts.read_lifetimes(table).select
    else:
        readings = layouts.read_wear(table, groups)
        notes = _on_threshold(readings, threshold)

        def select(rows: Integers) -> layouts.Lifetimes:
            return readings.select(rows).lifetimes(threshold)

    def sample(rows: Integers) -> FitSample:
        data = select(rows)
        if (data.right == 0).any():
            raise DataError(f"{table.name}: a unit is already at the threshold at time 0, which fits no law")
        if not data.units:
            raise DataError(f"{table.name}: every count is 0, in the table or in one of its groups")
        return parametric.LifetimeSample(data.merged(), step, insist)

    return _Setup(
        sample, AxisLabels("Fitted laws against the records", _time_label(table, "age"), "survival"), notes
    )


def _process_setup(table: DataTable, groups: layouts.Groups, process: str, threshold: float | None) -> _Setup:
    if process in repairs.ARGUMENTS:
        events = layouts.read_repairs(table, groups)
        title = "Fitted processes against the records"
        labels = AxisLabels(title, _time_label(table, "age"), "failures per unit")
        return _Setup(lambda rows: repairs.RepairSample(events.select(rows)), labels)
    readings = layouts.read_wear(table, groups)
    labels = AxisLabels(
        "Fitted wear: mean and middle 90%",
        _time_label(table, "time since the first reading"),
        f"change in {table.require('value').heading}",
    )
    notes = _on_threshold(readings, threshold)
    return _Setup(lambda rows: wear.WearSample(readings.select(rows), threshold), labels, notes)


def _on_threshold(readings: layouts.WearTable, threshold: float | None) -> tuple[str, ...]:
    if threshold is None:
        return ()
    trend, side = ("rise", "more") if readings.direction > 0 else ("fall", "less")
    return (f"The values {trend} with time, so a unit has failed at {threshold:g} or {side}.",)


def _fit_all(
    samples: Mapping[str | None, FitSample], names: Sequence[str], held: Mapping[str, float]
) -> tuple[list[FittedLaw], list[Unfitted]]:
    fits, unfitted = [], []
    with task("Fitting", len(samples) * len(names)) as advance:
        for group, sample in samples.items():
            fitted = []
            for name in names:
                try:
                    fitted.append(replace(sample.fit(name, held), group=group))
                except NoFit as refusal:
                    unfitted.append(Unfitted(name, group, str(refusal)))
                advance(1)
            fits += _ranked(fitted) if fitted else []
    return fits, unfitted


def _ranked(fits: Sequence[FittedLaw]) -> list[FittedLaw]:
    """The fits of one group, best first. What is wrong with the best is also a warning."""
    best, *others = sorted(fits, key=lambda fit: math.inf if math.isnan(fit.bic) else round(fit.bic, 6))
    place = "" if best.group is None else f" in group {best.group}"
    for misfit in misfits(best):
        warn(f"misfit of {name_of(best)}{place}:{misfit.removeprefix(MISFIT)}")
    if close := [name_of(fit) for fit in others if fit.bic - best.bic < _CLOSE_BIC]:
        best = noted(best, f"The records hardly prefer it to {', '.join(close)}.")
    return [best, *others]


def _refusals(unfitted: Sequence[Unfitted]) -> str:
    first = {refusal.reason: refusal for refusal in reversed(unfitted)}
    if len(first) == 1 and len(unfitted) > 1:
        return f"nothing can be fitted: {unfitted[0].reason}"
    listed = sorted(first.values(), key=unfitted.index)[:4]
    return ". ".join(
        f"no fit for {law}{'' if group is None else f' in group {group}'}: {reason}"
        for law, group, reason in listed
    )


def _notes(table: DataTable, fits: Sequence[FittedLaw]) -> list[str]:
    unit = layouts.time_unit(table)
    notes = [f"Times are in the table's unit{f' ({unit})' if unit else ''}; a model must use the same."]
    if unused := table.unused():
        notes.append(f"Columns not used: {quoted(unused)}.")
    if len({fit.law == "table" for fit in fits}) > 1:
        notes.append("The table is not ranked: its likelihood cannot be compared with the others'.")
    return notes
