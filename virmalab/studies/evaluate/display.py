"""An evaluation as a reader is shown it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from virmalab.inference.sampling.estimates import FAILED
from virmalab.language.units import format_time, length_of
from virmalab.studies.common.sections import STDERR_HEADING, Section, format_number, rounded_error
from virmalab.studies.evaluate import caveats

if TYPE_CHECKING:
    from virmalab.studies.evaluate.result import Evaluation

_MOST_NODES_SHOWN = 40
_MOST_OBSERVATIONS_SHOWN = 8
_NO_SURVIVORS = 1e-9


def sections(result: "Evaluation") -> list[Section]:
    network = result._network
    shown = [Section(result.model.name, notes=_conditions(result))]
    if result.measures:
        table = _with_errors(result, result.measures, result.stderr.measures, "measure", "value")
        shown.append(Section("Measures", table, tuple(caveats.on_measures(result))))
    if network.indicators:
        shown.append(_indicators(result))
    for text, table in result._quantiles.items():
        notes = ("`low` and `high` bound each with 95% confidence.", *caveats.on_quantiles(result))
        shown.append(Section(f"Quantiles of {text}", table, notes))
    if network.failure is not None:
        shown.append(_failure(result))
    if result._observations or len(result.times) == 1 or not network.indicators:
        shown.append(_states(result))
    return shown


def _conditions(result: "Evaluation") -> tuple[str, ...]:
    unit, count, sample = result.model.unit, len(result.times), result._figures.sample
    step, end = format_time(result.model.step, unit), format_time(result.times[-1], unit)
    span = f"{count:,} slices of {step}, to {end}"
    way = "Exact"
    if sample is not None:
        runs = f"{sample.runs:,} {'histories' if sample.mixing is None else 'sweeps of Markov chains'}"
        is_mixed = result._figures.is_partly_exact
        way = f"{'Partly exact, partly from' if is_mixed else 'From'} {runs} (seed {result._method.seed})"
    dropped = f"; probability dropped as negligible: {result.dropped:.1g}" if result.dropped else ""
    notes = [f"{way}, over {span if count > 1 else 'one slice'}{dropped}."]
    if result._observations:
        notes.append(_evidence(result))
    return (*notes, *caveats.on_method(result))


def _evidence(result: "Evaluation") -> str:
    labels = [seen.label for seen in result._observations]
    if len(labels) > _MOST_OBSERVATIONS_SHOWN:
        labels[_MOST_OBSERVATIONS_SHOWN:] = ["..."]
    text = f"{'Filtered' if result._filtered else 'Smoothed'} on {', '.join(labels)}"
    if result.log_likelihood is not None:
        text += f"; log-likelihood {format_number(result.log_likelihood)}"
    return f"{text}."


def _with_errors(
    result: "Evaluation", values: Mapping[str, float], errors: Mapping[str, float], index: str, heading: str
) -> pd.DataFrame:
    table = pd.Series(values, name=heading).rename_axis(index).to_frame()
    return (
        table
        if result.runs is None
        else table.assign(**{STDERR_HEADING: list(map(rounded_error, errors.values()))})
    )


def _indicators(result: "Evaluation") -> Section:
    summary, unit, indicators = result.summary, result.model.unit, result._network.indicators
    if len(result.times) == 1:
        summary = summary[["total"]].rename(columns={"total": "expected"})
    elif unit is None and result.model.step == 1:
        summary = summary.drop(columns="rate")
    else:
        year = length_of("year", unit)
        summary["rate"] *= float(year or 1)
        summary = summary.rename(columns={"rate": f"per {'year' if year else unit or 'unit of time'}"})
    summary = summary.rename(columns={"mean": "mean per slice", "peak": "peak slice"})
    if result._figures.sampled:
        summary.insert(1, STDERR_HEADING, result.stderr.summary["total"].map(rounded_error))
    units = [indicators[name.partition(".")[0]].unit for name in summary.index]
    table = summary.assign(unit=units) if any(units) else summary
    return Section("Indicators", table, tuple(caveats.on_indicators(result)))


def _failure(result: "Evaluation") -> Section:
    failure, curves, unit = result._network.failure, result._figures.survival, result.model.unit
    assert failure is not None
    down, notes = result._reduced("mean", [failure]), []
    figures = {"mean availability": 1 - down, "mean unavailability": down}
    errors = dict.fromkeys(figures, result.stderr._reduced("mean", [failure]))
    if curves is not None:
        end = format_time(result.times[-1], unit)
        at_end = {
            f"reliability at {end}": curves.reliability[-1],
            f"risk of a failure by {end}": curves.unreliability[-1],
        }
        figures |= at_end
        errors |= dict.fromkeys(at_end, result.stderr._of_sum([FAILED])[-1])
        mean = format_time(result._mean_time_to_failure, unit)
        if curves.reliability[-1] > _NO_SURVIVORS:
            mean = f"over {mean} (cut short by the horizon)"
        elif error := result.stderr._of_mean_time_to_failure:
            mean += f", with a standard error of {format_time(rounded_error(error), unit)}"
        notes += [] if result._is_filtered else [f"Mean time to the first failure: {mean}."]
    table = _with_errors(result, figures, errors, "figure", "probability")
    return Section("Failure", table, (*notes, *caveats.on_failure(result)))


def _states(result: "Evaluation") -> Section:
    times, network = result.times, result._network
    last = max((seen.slice for seen in result._observations), default=0)
    marginals, errors = result._marginals(), result.stderr._marginals()
    names = list(marginals)
    if len(times) > 1 and network.components:
        names = [name for name in names if network.nodes[name].role in ("context", "component", "level")]
    rows = [(name, state) for name in names[:_MOST_NODES_SHOWN] for state in marginals[name]]
    index = pd.MultiIndex.from_arrays([[row[k] for row in rows] for k in (0, 1)], names=["node", "state"])
    table = pd.DataFrame(index=index)
    for at in dict.fromkeys(number - 1 for number in (last, len(times)) if number):
        heading = f"at {format_time(times[at], result.model.unit)}" if len(times) > 1 else "probability"
        table[heading] = [marginals[name][state][at] for name, state in rows]
        if result._figures.sampled:
            own = [rounded_error(errors[name][state][at]) for name, state in rows]
            table.insert(len(table.columns), STDERR_HEADING, own, allow_duplicates=True)
    hidden = len(names) - _MOST_NODES_SHOWN
    return Section("States", table, (f"And {hidden} more nodes: see --json or --out.",) if hidden > 0 else ())
