"""Read a table, fit each candidate to each of its groups, and rank them."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from virmalab.errors import DataError, VirmalabError, VirmalabWarning, quoted, suggestion
from virmalab.files.tables import DecimalMark, Table, TableSource, Words, fold, read_table
from virmalab.progress import task
from virmalab.studies.fit_law import families, layouts, repairs, wear
from virmalab.studies.fit_law.fits import FittedLaw, Indexes, NoFit, Sample
from virmalab.studies.fit_law.result import Labels, LawFits, Unfitted
from virmalab.studies.fit_law.survival import LifetimeSample

_LAWS = {**families.ARGUMENTS, "mixture": (), "table": ()}
_PROCESSES = {
    **{name: (name,) for name in (*wear.ARGUMENTS, *repairs.ARGUMENTS)},
    "wear": tuple(wear.ARGUMENTS),
    "repair": tuple(repairs.ARGUMENTS),
}
_OTHER_SPELLINGS = {
    "gamma_process": "gamma",
    "wiener_process": "wiener",
    "ara∞": "ara_inf",
    "arainf": "ara_inf",
    "ara_infinity": "ara_inf",
    "bertholon": "service_bertholon",
}


def fit_law(
    table: TableSource,
    *,
    laws: str | Iterable[str] | None = None,
    process: str | None = None,
    by: str | None = None,
    held: Mapping[str, float] | None = None,
    step: float | None = None,
    threshold: float | None = None,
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
        The laws to try. By default, every parametric law and `mixture`; `table` is fitted on request.
    process
        For wear: `gamma`, `wiener`, or `wear` for both. For repairs: `minimal`, `ara1`, `ara_inf`,
        `service_weibull`, `service_bertholon`, or `repair` for all.
    by
        The heading of a column whose groups are fitted apart.
    held
        Parameters that keep a given value, such as `{"shape": 2}`.
    step
        The step of a free `table`, 1 by default. Giving it adds `table` to the default laws.
    threshold
        The wear at which a unit has failed. With no `process`, the laws are fitted to when it is reached.
    columns, words, sheet, decimal
        Your own headings, the sheet of a workbook, and the decimal mark where it is in doubt.
    """
    held = {name: _number(name, value) for name, value in (held or {}).items()}
    step = None if step is None else _number("step", step)
    threshold = None if threshold is None else _number("threshold", threshold)
    names = _candidates(laws, process, held, step)
    mapping = {**(columns or {}), **({} if by is None else {"group": by})}
    expect = _layout(names[0], threshold, is_process=process is not None)
    read = read_table(table, expect=expect, columns=mapping, words=words, sheet=sheet, decimal=decimal)
    groups = layouts.groups_of(read)
    if process:
        sample_of, labels = _process_samples(read, names[0], threshold)
    else:
        sample_of, labels = _lifetime_samples(read, threshold, step or 1.0, insist=laws is not None)
    samples = {group: sample_of(rows) for group, rows in groups.items()}
    fits, unfitted = _fit_all(samples, names, held)
    if not fits:
        raise DataError(f"{read.name}: {_refusals(unfitted)}")
    notes = _notes(read, fits)
    if len(samples) > 1 and not process:
        notes += _group_test(sample_of(np.arange(len(read))), fits, len(samples), held)
    curves = [
        replace(curve, group=group)
        for group, sample in samples.items()
        for curve in sample.curves([fit for fit in fits if fit.group == group])
    ]
    summaries = {group: sample.summary() for group, sample in samples.items()}
    return LawFits(tuple(fits), tuple(unfitted), summaries, tuple(notes), tuple(curves), labels)


def _number(name: str, value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (name == "step" and number <= 0):
        raise VirmalabError(f"`{name}` must be a {'positive ' * (name == 'step')}number, not `{value}`")
    return number


def _known(kind: str, name: str, choices: Iterable[str], spellings: Mapping[str, str]) -> str:
    key = fold(str(name)).replace(" ", "_")
    if (key := spellings.get(key, key)) not in choices:
        raise VirmalabError(f"there is no {kind} `{name}` to fit; {suggestion(str(name), choices)}")
    return key


def _candidates(
    laws: str | Iterable[str] | None, process: str | None, held: Mapping[str, float], step: float | None
) -> list[str]:
    """What is to be fitted. A default that lacks a held parameter is left out."""
    arguments: Mapping[str, tuple[str, ...]] = _LAWS
    if process is not None:
        if laws is not None or step is not None:
            raise VirmalabError("--law and --step are for lifetimes, and cannot go with --process")
        names = list(_PROCESSES[_known("process", process, _PROCESSES, _OTHER_SPELLINGS)])
        arguments = {**wear.ARGUMENTS, **repairs.ARGUMENTS}
    elif laws is None:
        names = [name for name in _LAWS if name != "table" or step is not None]
    else:
        asked = [laws] if isinstance(laws, str) else laws
        names = list(dict.fromkeys(_known("law", name, _LAWS, {}) for name in asked))
        if not names or (step is not None and "table" not in names):
            raise VirmalabError("--step is for the law `table`" if names else "name at least one law")
    known = list(dict.fromkeys(key for name in names for key in arguments[name]))
    for key in held:
        if key not in known:
            raise VirmalabError(f"there is no parameter `{key}` to hold; {suggestion(key, known)}")
    if laws is None and not (names := [name for name in names if set(held) <= set(arguments[name])]):
        raise VirmalabError(f"no one law has the parameters {quoted(held)}")
    return names


def _layout(name: str, threshold: float | None, *, is_process: bool) -> tuple[str, ...]:
    if name not in repairs.ARGUMENTS:
        return layouts.WEAR_COLUMNS if is_process or threshold is not None else layouts.LIFETIME_COLUMNS
    if threshold is not None:
        raise VirmalabError("--threshold is for a table of wear, not of repairs")
    return layouts.REPAIR_COLUMNS


def _time_label(table: Table, noun: str) -> str:
    column = table.find("time")
    if unit := layouts.time_unit(table):
        return f"{noun} ({unit})"
    return noun if column is None or fold(column.heading) in ("time", "age") else f"{noun} ({column.heading})"


def _lifetime_samples(
    table: Table, threshold: float | None, step: float, *, insist: bool
) -> tuple[Callable[[Indexes], Sample], Labels]:
    if threshold is None:
        select = layouts.read_lifetimes(table).select
    else:
        select = partial(layouts.read_wear(table).lifetimes, threshold=threshold)

    def sample(rows: Indexes) -> Sample:
        data = select(rows)
        if (data.right == 0).any():
            raise DataError(f"{table.name}: a unit is already at the threshold at time 0, which fits no law")
        if not data.units:
            raise DataError(f"{table.name}: every count is 0, in the table or in one of its groups")
        return LifetimeSample(data.merged(), step, insist)

    return sample, Labels("Fitted laws against the records", _time_label(table, "age"), "survival")


def _process_samples(
    table: Table, process: str, threshold: float | None
) -> tuple[Callable[[Indexes], Sample], Labels]:
    if process in repairs.ARGUMENTS:
        labels = Labels(
            "Fitted processes against the records", _time_label(table, "age"), "failures per unit"
        )
        return layouts.read_repairs(table).sample, labels
    readings = layouts.read_wear(table)
    time, value = (
        _time_label(table, "time since the first reading"),
        f"change in {table.require('value').heading}",
    )
    return lambda rows: readings.sample(rows, threshold), Labels(
        "Fitted wear: mean and middle 90%", time, value
    )


def _fit_all(
    samples: Mapping[str | None, Sample], names: Sequence[str], held: Mapping[str, float]
) -> tuple[list[FittedLaw], list[Unfitted]]:
    fits, unfitted = [], []
    with task("Fitting", len(samples) * len(names)) as advance:
        for group, sample in samples.items():
            found = []
            for name in names:
                try:
                    found.append(replace(sample.fit(name, held), group=group))
                except NoFit as refusal:
                    unfitted.append(Unfitted(name, group, str(refusal)))
                advance(1)
            found.sort(key=lambda fit: math.inf if math.isnan(fit.bic) else round(fit.bic, 6))
            for misfit in found[0].misfits if found else ():
                place = "" if group is None else f" in group {group}"
                warnings.warn(f"misfit of {found[0].name}{place}. {misfit}", VirmalabWarning, stacklevel=3)
            fits += found
    return fits, unfitted


def _refusals(unfitted: Sequence[Unfitted]) -> str:
    first = {refusal.reason: refusal for refusal in reversed(unfitted)}
    if len(first) == 1 and len(unfitted) > 1:
        return f"nothing can be fitted: {unfitted[0].reason}"
    listed = sorted(first.values(), key=unfitted.index)[:4]
    return ". ".join(
        f"no fit for {law}{'' if group is None else f' in group {group}'}: {reason}"
        for law, group, reason in listed
    )


def _notes(table: Table, fits: Sequence[FittedLaw]) -> list[str]:
    unit = layouts.time_unit(table)
    notes = [f"Times are in the table's unit{f' ({unit})' if unit else ''}; a model must use the same."]
    if unused := table.unused():
        notes.append(f"Columns not used: {quoted(unused)}.")
    if len({fit.law == "table" for fit in fits}) > 1:
        notes.append("The table is not ranked: its likelihood is of whole steps, and the others' is not.")
    return notes


def _group_test(
    pooled: Sample, fits: Sequence[FittedLaw], groups: int, held: Mapping[str, float]
) -> list[str]:
    """The likelihood-ratio test that all groups share one law, under the simple law that suits them best."""
    from scipy.special import chdtrc

    simple = (name for name, arguments in families.ARGUMENTS.items() if len(arguments) <= 2)
    each = [apart for name in simple if len(apart := [fit for fit in fits if fit.law == name]) == groups]
    if not each:
        return []
    apart = min(each, key=lambda apart: sum(fit.bic for fit in apart))
    try:
        together = pooled.fit(apart[0].law, held)
    except NoFit:
        return []
    if not together.free:
        return []
    gain = sum(fit.log_likelihood for fit in apart) - together.log_likelihood
    chance = chdtrc(together.free * (groups - 1), max(2 * gain, 0))
    verdict = "The groups differ" if chance < 0.05 else "The groups may share one law"
    return [f"{verdict} (likelihood ratio, p = {chance:.2g}). Taken together: {together.line}"]
