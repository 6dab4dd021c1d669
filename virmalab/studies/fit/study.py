"""Which parameters explain our records?"""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal, get_args

import numpy as np
import pandas as pd

from virmalab.core.run import task
from virmalab.errors import VirmalabError, quoted
from virmalab.files.records import Start, read_records
from virmalab.files.tables import DateOrder, DecimalMark, TableSource, Words
from virmalab.model import ModelLike, compiled
from virmalab.studies.common.arguments import listed, listed_names, whole_number
from virmalab.studies.fit import findings, notes
from virmalab.studies.fit.climbing import Landscape
from virmalab.studies.fit.em import Counting
from virmalab.studies.fit.freeing import freed
from virmalab.studies.fit.likelihood import exact_only, only_trying
from virmalab.studies.fit.priors import read_priors
from virmalab.studies.fit.problem import Problem
from virmalab.studies.fit.result import Fit
from virmalab.studies.fit.search import Summit, highest

FitMethod = Literal["gradient", "em", "mcmc"]
_MOST_SEARCHES = 8
_FEWEST_DRAWS, _MOST_DRAWS = 40, 1_000_000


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

    Parameters
    ----------
    free
        Parameters, or nodes whose tables and laws are written with numbers. By default, those with a prior.
    method
        "gradient" and "em" give the maximum of the likelihood; by default EM comes first, where it applies.
        "mcmc" draws from the posterior under the model's `priors`.
    start
        "new": each unit is watched from time 0. "first-record": its history is conditional on its first row.
        "unknown-age": the same, where times are not ages.
    split
        Start a new history at each row that the model forbids, instead of refusing the table.
    searches
        How many to make, the first from the model's values. By default, 2 to 8, until two agree.
    intervals
        If false, a maximum of the likelihood comes without intervals, or notes on what the records cannot tell.
    draws, measures
        For "mcmc": how many draws, and what to give a credible interval on besides each indicator's total.
    seed
        For the starting points and the draws.
    columns, words, sheet, decimal, date_order
        How to read the table: your own headings and words, the sheet of a workbook, and its conventions.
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
    with (
        task("Passes over the records") as advance,
        np.errstate(all="ignore"),
        exact_only(table.roles),
    ):
        problem = Problem.of(opened, table, split=split, guess=searches != 1, random=random)
        landscape = Landscape(problem.likelihood, problem.space, advance)
        with only_trying():
            counting = _counting(landscape, method)
            starts = problem.starts[: searches or _MOST_SEARCHES]
            least = searches or (4 if problem.has_hidden_states else 2)
            summit = highest(landscape, starts, least=least, counting=counting, only_em=method == "em")
            if method == "mcmc":
                found = findings.by_posterior(problem, landscape, summit, priors, draws, random)
            elif intervals:
                found = findings.by_likelihood(problem, landscape, summit)
            else:
                found = findings.without_intervals(problem, summit)
        credible, left_out = (
            findings.under_posterior(landscape, found, measured) if method == "mcmc" else (None, [])
        )
        unused = notes.on_unused_priors(problem, priors, is_bayesian=method == "mcmc")
        blurred = notes.on_coarse_grids(problem, found.values)
        return Fit(
            model=problem.model_with(found.values),
            table=_estimates(problem, found),
            log_likelihood=problem.height(found.values),
            method=method or ("em" if counting else "gradient"),
            notes=(*notes.on_search(found.summit), *found.notes, *blurred, *unused, *left_out),
            trace=_trace(problem, found.summit),
            draws=found.draws,
            measures=credible,
            _counts=(problem.records.rows, len({history.unit for history in problem.records.histories})),
            _lists=_lists(problem),
        )


def _check_options(
    method: str | None, searches: int | None, draws: int, seed: int, measures: list[str]
) -> None:
    if method is not None and method not in get_args(FitMethod):
        raise VirmalabError(f"the method is one of {quoted(get_args(FitMethod))}, not `{method}`")
    whole_number("searches", 1 if searches is None else searches, 1)
    if whole_number("draws", draws, _FEWEST_DRAWS) > _MOST_DRAWS:
        raise VirmalabError(f"{draws:,} draws are over the limit, {_MOST_DRAWS:,}")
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


def _estimates(problem: Problem, found: findings.Findings) -> pd.DataFrame:
    table = pd.DataFrame(dict(found.columns), pd.Index(problem.labels, name="parameter"))
    table.insert(3, "before", problem.written)
    return table


def _trace(problem: Problem, summit: Summit) -> pd.DataFrame:
    rows = [(own.height, *problem.space.values(own.x)) for own in summit.path]
    return pd.DataFrame(rows, columns=["log_likelihood", *problem.labels]).rename_axis("iteration")


def _lists(problem: Problem) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for label, (name, place) in zip(problem.labels, problem.space.unknowns, strict=True):
        if place is not None:
            lists.setdefault(problem.freed.labels[name], []).append(label)
    return lists
