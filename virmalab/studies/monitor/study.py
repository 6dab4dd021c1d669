"""`monitor`: from a model, its records and the options to a replay."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np

from virmalab.core.run import task
from virmalab.errors import DataError, ModelError, VirmalabError, quoted
from virmalab.files.records import Records, Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words, read_table
from virmalab.inference.engines import Method
from virmalab.language.units import format_time, length_of
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.measures import reductions
from virmalab.studies.common.arguments import listed_names
from virmalab.studies.common.parameters import single_numbers
from virmalab.studies.fit.freeing import Freed, freed
from virmalab.studies.fit.likelihood import Likelihood, exact_only, only_trying
from virmalab.studies.fit.problem import Problem
from virmalab.studies.monitor import notes
from virmalab.studies.monitor.arrivals import Arrivals, with_silences
from virmalab.studies.monitor.journal import Journal
from virmalab.studies.monitor.planning import Planner
from virmalab.studies.monitor.renewals import cut_at_renewals
from virmalab.studies.monitor.result import Monitoring, shown_date
from virmalab.studies.monitor.stays import HEADINGS, Stays, stay_records
from virmalab.studies.monitor.watching import Schedule, Watch


def monitor(
    model: ModelLike,
    records: TableSource,
    *,
    free: str | Iterable[str] | None = None,
    reference: float | str = "2 years",
    window: float | str = "6 months",
    false_alarms: float = 0.1,
    tolerance: float = 0.1,
    confidence: float = 0.95,
    replan: bool = True,
    vary: Mapping[str, object] | None = None,
    stay: str | None = None,
    start: Start = "new",
    split: bool = False,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    columns: Mapping[str, str] | None = None,
    words: Words | None = None,
    sheet: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Monitoring:
    """Replay the records in date order: detect drift, refit, and search for a new plan when the effect matters.

    Parameters
    ----------
    free
        What may drift, as in `fit`. By default, every parameter that the records bear on and the search leaves alone.
    reference
        The model is first fitted to the records of this long. With 0, its own values are taken as true.
    window
        The latest records of this long are tested against the earlier ones.
    false_alarms
        How many a year are accepted when nothing drifts, over all that is monitored.
    tolerance
        Search again once an objective or a limit's measure has moved by this share, or a limit is at risk.
    confidence
        With which a plan must keep its limits, given the error of the estimates. 0.5 takes them at their word.
    replan
        If false, the model's own plan is kept, and only judged.
    vary, seed, workers, executor
        For each search, as in `optimize`.
    stay
        As "V.nominal": the table lists complete stays in that state, and the test is Kolmogorov-Smirnov.
    start, split, columns, words, sheet, decimal, date_order
        How to read the table, as in `fit`.
    """
    inner, work = compiled(model), Method.of(None, None, seed, executor, workers)
    _check_options(false_alarms, tolerance, confidence)
    year, reference, window = (
        _year(inner),
        _length(inner, reference, "reference"),
        _length(inner, window, "window"),
    )
    if window < inner.case.step:
        raise VirmalabError(
            f"the window must last a step or more, not {format_time(window, inner.network.unit)}"
        )
    reading: dict[str, Any] = {
        "columns": columns,
        "words": words,
        "sheet": sheet,
        "decimal": decimal,
        "date_order": date_order,
    }
    opened = freed(inner, listed_names(free))
    if stay is None:
        table = read_records(opened.model, records, start=start, **reading)
        _check_order(table, start)
    else:
        _check_stay_options(reference, start, split)
        table = stay_records(opened.model, stay, read_table(records, expect=HEADINGS, **reading))
    with np.errstate(all="ignore"):
        with exact_only(table.roles):
            opened = _drifting(opened, table, planned={*inner.description.search.vary, *(vary or ())})
            random = np.random.default_rng(seed)
            problem = Problem.of(opened, with_silences(table), split=split, guess=False, random=random)
            arrivals = Arrivals(*cut_at_renewals(problem), whole=stay is not None)
            schedule = Schedule(_reference_end(problem, arrivals, reference), window, false_alarms / year)
            with only_trying():
                watch = Watch(arrivals, problem, schedule, Stays.of(stay, arrivals) if stay else None)
                updates = watch.replay()
        planner = Planner(opened, problem.space, confidence, vary, work)
        journal = Journal(arrivals.dates, planner, problem.labels, tolerance if replan else None)
        with task("Plans judged", len(updates)) as advance:
            for update in updates:
                journal.add(update)
                advance(1)
    latest = journal.outlook
    return Monitoring(
        model=planner.model(updates[-1].x, latest.plan),
        feasible=latest.is_kept,
        log=journal.table("log"),
        tests=watch.tests(),
        alarms=journal.table("alarms"),
        estimates=journal.table("estimates"),
        plans=journal.table("plans"),
        measures=journal.table("measures"),
        notes=(
            *notes.on_tests(arrivals, watch, false_alarms, year),
            *notes.on_records(problem, arrivals, watch),
            *notes.on_sampling(latest),
        ),
        _title=_title(as_model(inner).name, arrivals, sum(bool(update.alarms) for update in updates)),
        _bounds={
            text: [latest.values[own.bound.text].value for own in planner.limits if own.measure.text == text]
            for text in planner.measures
        },
    )


def _check_options(false_alarms: float, tolerance: float, confidence: float) -> None:
    for name, value, allows, wanted in (
        ("false_alarms", false_alarms, lambda own: 0 < own <= 12, "a number a year, over 0 and up to 12"),
        ("tolerance", tolerance, lambda own: own >= 0, "a share of 0 or more, such as 0.1"),
        ("confidence", confidence, lambda own: 0.5 <= own < 1, "from 0.5 to under 1"),
    ):
        if not (isinstance(value, Real) and allows(value)):
            raise VirmalabError(f"`{name}` is {wanted}, not {value!r}")


def _check_stay_options(reference: float, start: Start, split: bool) -> None:
    if not reference:
        raise VirmalabError("Kolmogorov-Smirnov compares stays with earlier ones; give a --reference over 0")
    if start != "new" or split:
        raise VirmalabError("--start and --split are for records; with --stay, each row is one whole stay")


def _check_order(records: Records, start: Start) -> None:
    """A replay needs to know when each thing became known."""
    histories = records.histories
    if start != "new" and all(own.origin is None and not own.entries[0].time for own in histories):
        raise DataError(
            f"the times of {records.name} count from each unit's first row, so they give no order for the fleet; "
            "give a `date` column"
        )
    dated = {name for history in histories for entry in history.entries for name in entry.entered}
    if inspections := sorted(dated.intersection(records.roles.events)):
        raise DataError(
            f"{records.name} has `exact` rows for {quoted(inspections)}, which reads nothing between visits, so a "
            "replay cannot tell when a unit was known to be still working; put them in the component's own column"
        )


def _year(model: Compiled) -> float:
    year = length_of("year", model.network.unit)
    if year is None:
        raise ModelError(
            "false alarms are counted by the year; set `time: {unit: ...}` to hour, day, week, month or year"
        )
    return float(year)


def _length(model: Compiled, written: float | str, option: str) -> float:
    if isinstance(written, str) and max(written.count("-"), written.count("/")) > 1:
        raise VirmalabError(f"--{option} takes a length of time, such as '2 years', not the date `{written}`")
    measure = model.measure(str(written))
    if reductions([measure]) or not 0 <= (length := measure.value(model.case, {})) < math.inf:
        raise VirmalabError(f"--{option} takes a length of time, such as '2 years', not `{written}`")
    return length


def _drifting(named: Freed, records: Records, planned: set[str]) -> Freed:
    """What was named, or else all that the records bear on. The plan is no part of it."""
    if searched := [name for name in named.labels if name in planned]:
        raise VirmalabError(
            f"{quoted(searched)} is part of the plan, so it cannot drift; leave it out of --free"
        )
    return named if named.labels else freed(named.original, _borne_on(named.original, records, planned))


def _borne_on(model: Compiled, records: Records, planned: set[str]) -> list[str]:
    """The parameters that are plain numbers, and that move the likelihood smoothly."""
    likelihood, case = Likelihood(records), model.case
    fixed = {*likelihood.stepped, *planned}
    plain = [
        name for name in single_numbers(model) if name not in fixed and not case.definitions[name].params
    ]
    with only_trying():
        here = likelihood.rank({}).deficit
        nudged = {name: likelihood.rank({name: 0.99 * case.values[name]}).deficit for name in plain}
    if names := [name for name in plain if 1e-9 < abs(nudged[name] - here) < math.inf]:
        return names
    raise VirmalabError(
        f"at the model's values, {records.name} bears on no parameter; say what may drift, as in --free a,b"
    )


def _reference_end(problem: Problem, arrivals: Arrivals, length: float) -> float | None:
    times, records = arrivals.times, arrivals.records
    if arrivals.after(times[0] + length) == len(times):
        span = format_time(times[-1] - times[0], records.roles.model.network.unit)
        raise DataError(f"{records.name} spans {span}, which leaves nothing to test; shorten --reference")
    if not length and problem.height(problem.written) == -math.inf:
        raise DataError(
            f"{records.name} is impossible at the model's values, so they cannot be taken as true; "
            "correct them with --set, or give a --reference over 0"
        )
    return float(times[0] + length) if length else None


def _title(name: str, arrivals: Arrivals, alarms: int) -> str:
    first, last = (shown_date(arrivals.dates[look]) for look in (0, -1))
    count = f"{alarms or 'no'} alarm{'s' * (alarms > 1)}"
    return f"{name}: {count} in {arrivals.records.rows:,} rows, from {first} to {last}"
