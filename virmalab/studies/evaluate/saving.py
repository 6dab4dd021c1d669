"""An evaluation as JSON, and as the sheets of a workbook."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.studies.evaluate.tables import StandardErrors, Tables

if TYPE_CHECKING:
    from virmalab.studies.evaluate.result import Evaluation


def sheets(result: "Evaluation") -> dict[str, pd.DataFrame]:
    tables = _sheets(result)
    if result.runs is not None:
        errors = _sheets(result.stderr)
        tables = {name: table.join(errors[name].add_suffix(" stderr")) for name, table in tables.items()}
    if result._quantiles:
        tables["quantiles"] = pd.concat(dict(result._quantiles), names=["measure"])
    # A CSV file holds the first, which must not be empty.
    return {name: table for name, table in tables.items() if not table.empty} or tables


def _sheets(figures: "Evaluation | StandardErrors") -> dict[str, pd.DataFrame]:
    marginals = figures._marginals().items()
    states = {f"{name}={state}": series for name, own in marginals for state, series in own.items()}
    tables = {"summary": figures.summary, "series": figures.series, "states": figures._by_time(states)}
    if figures._figures.survival is not None:
        tables["reliability"] = figures.reliability
    if figures.measures:
        tables["measures"] = pd.Series(figures.measures, name="value").rename_axis("measure").to_frame()
    return tables


def content(result: "Evaluation") -> dict[str, Any]:
    """A sampled result repeats its figures' keys under `stderr`."""
    figures, failure = _figures(result), result._network.failure
    if failure is not None:
        figures["availability"] = 1 - result._expected([failure])
    if result._figures.survival is not None:
        figures["mean_time_to_failure_at_least"] = result._mean_time_to_failure
    heading = {"method": result.method, "unit": result.model.unit, "times": result.times}
    figures["quantiles"] = {text: table.to_dict("index") for text, table in result._quantiles.items()}
    ending = {"dropped": result.dropped, "log_likelihood": result.log_likelihood, "notes": result.notes}
    if result.runs is None:
        return heading | figures | ending
    errors = _figures(result.stderr)
    if result._figures.survival is not None:
        errors["mean_time_to_failure_at_least"] = result.stderr._of_mean_time_to_failure
    for name, indicator in result._network.indicators.items():
        own = figures["indicators"][name]
        own["stderr"] = errors["indicators"][name]["total"]
        total = result.stderr._figure("total", list(indicator.terms.values()))
        if total is not None and total.bounds is not None:
            own["upper_bound"] = own["total"] + total.bounds[1] - total.value
    sampled = {text: own.sampled for text, own in result._figures.measures.items()}
    bounds = {text: figure.bounds for text, figure in sampled.items() if figure and figure.bounds}
    sampling = {"runs": result.runs, "seed": result._method.seed, "diagnostics": result.diagnostics}
    return heading | figures | {"stderr": errors, "bounds": bounds} | sampling | ending


def _figures(figures: "Evaluation | StandardErrors") -> dict[str, Any]:
    found = {"reliability": [], "measures": figures.measures, "indicators": _indicators(figures)}
    if figures._figures.survival is not None:
        found |= {str(name): column.to_numpy() for name, column in figures.reliability.items()}
    return found | {"marginals": figures._marginals()}


def _indicators(figures: Tables) -> dict[str, Any]:
    series, summary = figures.series, figures.summary.to_dict("index")
    return {
        name: {
            **summary[name],
            "series": series[name].to_numpy(),
            "terms": {term: summary.get(f"{name}.{term}", summary[name]) for term in indicator.terms},
        }
        for name, indicator in figures._network.indicators.items()
    }
