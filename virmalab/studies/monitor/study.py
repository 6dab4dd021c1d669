"""`monitor`: from a model, its records and the options to a replay."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real

import numpy as np
import pandas as pd

from virmalab import progress
from virmalab.errors import DataError, ModelError, VirmalabError, quoted
from virmalab.files.records import Records, Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words, read_table
from virmalab.language.units import format_time, length_of
from virmalab.model import Compiled, ModelLike, compiled
from virmalab.network.measures import reductions
from virmalab.studies.arguments import listed_names
from virmalab.studies.fit.freeing import freed
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.problem import Problem
from virmalab.studies.monitor import remarks
from virmalab.studies.monitor.arrivals import Arrivals, with_silences
from virmalab.studies.monitor.journal import Journal
from virmalab.studies.monitor.planning import Planner
from virmalab.studies.monitor.renewals import cut_at_renewals
from virmalab.studies.monitor.result import THRESHOLD, Monitoring, shown_date
from virmalab.studies.monitor.stays import HEADINGS, Stays, stay_records
from virmalab.studies.monitor.watching import Schedule, Update, Watch
from virmalab.studies.parameters import single_numbers


def monitor(
    model: ModelLike,
    records: TableSource,
    free: str | Iterable[str] | None = None,
    *,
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
    workers: int = 1,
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
    vary, seed, workers
        For each search, as in `optimize`.
    stay
        As "V.nominal": the table lists complete stays in that state, and the test is Kolmogorov-Smirnov.
    start, split, columns, words, sheet, decimal, date_order
        How to read the table, as in `fit`.
    """
    inner = compiled(model)
    _check_options(false_alarms, tolerance, confidence, seed)
    year, lengths = _year(inner), (_length(inner, reference, "reference"), _length(inner, window, "window"))
    if lengths[1] < inner.case.step:
        raise VirmalabError(f"the window must last a step or more, not `{window}`")
    if stay is not None and not lengths[0]:
        raise VirmalabError("Kolmogorov-Smirnov compares stays with earlier ones; give a --reference over 0")

    def read(own: Compiled) -> Records:
        if stay is None:
            return read_records(
                own,
                records,
                start=start,
                columns=columns,
                words=words,
                sheet=sheet,
                decimal=decimal,
                date_order=date_order,
            )
        table = read_table(
            records,
            expect=HEADINGS,
            columns=columns,
            words=words,
            sheet=sheet,
            decimal=decimal,
            date_order=date_order,
        )
        return stay_records(own, stay, table)

    opened = freed(inner, listed_names(free or ()))
    table = read(opened.model)
    remarks.refuse_what_cannot_be_replayed(table, start)
    planned = {*inner.description.search.vary, *(vary or ())}
    with np.errstate(all="ignore"):
        opened = opened if opened.labels else freed(inner, _borne_on(inner, table, planned))
        if searched := [name for name in opened.labels if name in planned]:
            raise VirmalabError(
                f"{quoted(searched)} is part of the plan, so it cannot drift; leave it out of --free"
            )
        problem = Problem.of(opened, with_silences(table), split, False, np.random.default_rng(seed))
        arrivals = Arrivals(*cut_at_renewals(problem), whole=stay is not None)
        schedule = Schedule(_reference_end(arrivals, lengths[0]), lengths[1], false_alarms / year)
        watch = Watch(
            arrivals, problem.space, problem.starts[0], schedule, Stays.of(arrivals) if stay else None
        )
        planner = Planner(opened, problem.space, confidence, vary, seed, workers)
        journal = Journal(arrivals, planner, problem.labels, tolerance if replan else None)
        return _replayed(problem, arrivals, watch, planner, journal, stay, false_alarms)


def _check_options(false_alarms: float, tolerance: float, confidence: float, seed: int) -> None:
    for name, value, allows, wanted in (
        ("false_alarms", false_alarms, lambda own: 0 < own <= 12, "a number a year, over 0 and up to 12"),
        ("tolerance", tolerance, lambda own: own >= 0, "a share of 0 or more, such as 0.1"),
        ("confidence", confidence, lambda own: 0.5 <= own < 1, "from 0.5 to under 1"),
        ("seed", seed, lambda own: isinstance(own, Integral) and int(own) >= 0, "a whole number, 0 or more"),
    ):
        if not (isinstance(value, Real) and allows(value)):
            raise VirmalabError(f"`{name}` is {wanted}, not {value!r}")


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


def _borne_on(model: Compiled, records: Records, planned: set[str]) -> list[str]:
    """The parameters that are plain numbers, and that move the likelihood smoothly."""
    likelihood, case = Likelihood(records), model.case
    here, fixed = likelihood.rank({}), {*likelihood.stepped, *planned}
    plain = [
        name for name in single_numbers(model) if name not in fixed and not case.definitions[name].params
    ]
    heights = {name: likelihood.rank({name: 0.99 * case.values[name]})[1] for name in plain}
    if names := [name for name, height in heights.items() if 1e-9 < abs(height - here[1]) < math.inf]:
        return names
    raise VirmalabError(
        f"{records.name} bears on no parameter of the model; say what may drift, as in --free a,b"
    )


def _reference_end(arrivals: Arrivals, length: float) -> float | None:
    times, records = arrivals.times, arrivals.records
    if len(times) < 2 or arrivals.after(times[0] + length) == len(times):
        span = format_time(times[-1] - times[0], records.roles.model.network.unit)
        raise DataError(f"{records.name} spans {span}, which leaves nothing to test; shorten --reference")
    return float(times[0] + length) if length else None


def _replayed(
    problem: Problem,
    arrivals: Arrivals,
    watch: Watch,
    planner: Planner,
    journal: Journal,
    stay: str | None,
    rate: float,
) -> Monitoring:
    dates, updates = arrivals.dates, list[Update]()
    labels = [
        problem.labels[members[k]] for block, members, _ in problem.space.parts() for k in range(block.size)
    ]
    tests, alarms = [stay] if stay else labels, []
    with progress.task("Dates replayed") as advance:
        for update in watch.updates():
            advance(1)
            if update is None:
                continue
            found = [
                (tests[k], watch.statistics[update.look, k], watch.thresholds[update.look, k])
                for k in update.alarms
            ]
            alarms += [(dates[update.look], *own, dates[update.since]) for own in found]
            journal.add(
                update,
                "; ".join(
                    "{} has moved by {:.1f} standard errors (threshold {:.1f})".format(*own) for own in found
                ),
            )
            updates.append(update)
    first, records, outlook = updates[0], arrivals.records, journal.outlook
    table = pd.DataFrame(
        np.hstack([watch.statistics, watch.thresholds]), dates, [*tests, *(own + THRESHOLD for own in tests)]
    )
    count, span = len({own[0] for own in alarms}), " to ".join(shown_date(dates[k]) for k in (0, -1))
    model = planner.model(updates[-1].x, outlook.plan)
    return Monitoring(
        model=model,
        log=journal.log(),
        alarms=pd.DataFrame(
            alarms, columns=[dates.name, "test", "statistic", "threshold", "since"]
        ).set_index(dates.name),
        timeline=journal.timeline(),
        tests=table.iloc[first.look + 1 :],
        keeps_limits=outlook.is_kept,
        notes=remarks.notes(problem.records, arrivals, watch, first, labels, rate),
        _title=f"{model.name}: {count or 'no'} alarm{'s' * (count > 1)} in {records.rows:,} rows, from {span}",
        _measures={
            text: tuple(outlook.values[own.bound.text] for own in planner.limits if own.measure.text == text)
            for text in planner.measures
        },
    )
