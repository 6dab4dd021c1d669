"""Which parameters explain our records?"""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal, get_args

import numpy as np
import pandas as pd

from virmalab import progress
from virmalab.errors import VirmalabError, quoted
from virmalab.files.records import Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words
from virmalab.model import ModelLike, compiled
from virmalab.studies.arguments import listed, listed_names, whole_number
from virmalab.studies.fit import findings
from virmalab.studies.fit.climbing import Landscape
from virmalab.studies.fit.em import Counting
from virmalab.studies.fit.freeing import freed
from virmalab.studies.fit.likelihood import exact_only, only_trying
from virmalab.studies.fit.priors import read_priors
from virmalab.studies.fit.problem import Problem
from virmalab.studies.fit.result import Fit
from virmalab.studies.fit.search import Summit, highest

FitMethod = Literal["gradient", "em", "mcmc"]
_MOST_STARTS, _FEWEST_DRAWS = 8, 40


def fit(
    model: ModelLike,
    records: TableSource,
    free: str | Iterable[str] | None = None,
    *,
    method: FitMethod | None = None,
    start: Start = "new",
    split: bool = False,
    searches: int | None = None,
    intervals: bool = True,
    draws: int = 2000,
    measures: str | Iterable[str] = (),
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    words: Words | None = None,
    sheet: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Fit:
    """Estimate some of a model's numbers from a table of records.

    `free` names parameters, or nodes whose tables and laws are written with numbers; by default, the parameters
    that have a prior. The estimates are those of maximum likelihood, unless `method` is "mcmc": then `draws`
    from the posterior give credible intervals, also on each indicator's total and on `measures`.

    `start="first-record"` is for units whose earlier life is unknown, and `split` starts a new history at each row
    that the model forbids. `searches` is how many to make; with 1 and no `intervals`, this is a quick refit
    from the model's values. The last five options say how to read the table.
    """
    inner = compiled(model)
    asked = listed(measures)
    _check_options(method, searches, draws, seed, asked)
    priors = read_priors(inner)
    opened = freed(inner, _names(free, priors, inner.description.parameters))
    totals = [f"total({name})" for name in inner.network.indicators]
    measured = [opened.model.measure(text) for text in dict.fromkeys([*totals, *asked])]
    table = read_records(
        opened.model,
        records,
        start=start,
        columns=columns,
        words=words,
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    random = np.random.default_rng(seed)
    with progress.task("Passes over the records") as advance, np.errstate(all="ignore"), exact_only():
        problem = Problem.of(opened, table, split, searches != 1, random)
        landscape = Landscape(problem.likelihood, problem.space, advance)
        with only_trying():
            counting = _counting(landscape, method)
            least = searches or (4 if problem.has_hidden_states else 2)
            summit = highest(
                landscape, problem.starts[: searches or _MOST_STARTS], least, counting, method == "em"
            )
            if method == "mcmc":
                found = findings.by_posterior(problem, landscape, summit, priors, measured, draws, random)
            elif intervals:
                found = findings.by_likelihood(problem, landscape, summit)
            else:
                found = findings.without_intervals(problem, summit)
        if method != "mcmc" and (unused := [name for name in opened.labels if name in priors]):
            found.notes.append(
                f"The opinion on {quoted(unused)} is not used here; --method mcmc takes it in."
            )
        return _result(problem, found, method or ("em" if counting else "gradient"))


def _check_options(
    method: str | None, searches: int | None, draws: int, seed: int, measures: list[str]
) -> None:
    if method is not None and method not in get_args(FitMethod):
        raise VirmalabError(f"the method is one of {quoted(get_args(FitMethod))}, not `{method}`")
    whole_number("searches", 1 if searches is None else searches, 1)
    whole_number("draws", draws, _FEWEST_DRAWS)
    whole_number("seed", seed, 0)
    if measures and method != "mcmc":
        raise VirmalabError("--measure needs --method mcmc; or else save the fitted model, and evaluate it")


def _names(free: str | Iterable[str] | None, priors: Iterable[str], parameters: Collection[str]) -> list[str]:
    if names := listed_names(priors if free is None else free):
        return names
    known = f" ({quoted(parameters)})" if parameters else ""
    raise VirmalabError(
        f"say what to fit, as in --free a,b: parameters{known}, or nodes that are written with numbers"
    )


def _counting(landscape: Landscape, method: FitMethod | None) -> Counting | None:
    counting = None if method == "gradient" else Counting.of(landscape)
    if counting is None and method == "em":
        raise VirmalabError(
            "EM is for entries of tables, free stays and shares of modes, each standing alone; "
            "leave --method out to fit these by gradients"
        )
    return counting


def _on_the_search(summit: Summit) -> list[str]:
    if not summit.converged:
        return [
            "The search was still rising when it was stopped: the estimates are not final. Free fewer parameters."
        ]
    if not summit.is_confirmed:
        return [
            "The likelihood has several summits, and only one search reached this one; try more with --searches."
        ]
    return []


def _result(problem: Problem, found: findings.Findings, method: str) -> Fit:
    labels, space, path, records = problem.labels, problem.space, found.summit.path, problem.records
    table = pd.DataFrame(dict(found.columns), pd.Index(labels, name="parameter"))
    table.insert(3, "before", problem.written)
    trace = pd.DataFrame([space.values(own.x) for own in path], columns=labels).rename_axis("iteration")
    trace.insert(0, "log-likelihood", [own.height for own in path])
    lists: dict[str, tuple[str, ...]] = {}
    for label, (name, place) in zip(labels, space.unknowns, strict=True):
        if place is not None:
            lists[problem.freed.labels[name]] = (*lists.get(problem.freed.labels[name], ()), label)
    model, units = problem.model_with(found.values), len({own.unit for own in records.histories})
    return Fit(
        model=model,
        table=table,
        log_likelihood=problem.height(found.values),
        method=method,
        notes=(*_on_the_search(found.summit), *found.notes),
        trace=trace,
        draws=found.draws,
        indicators=found.indicators,
        _title=f"{model.name}: fitted to {records.rows:,} rows of {units:,} unit{'s' * (units > 1)}",
        _lists=lists,
    )
