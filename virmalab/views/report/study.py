"""`report`: run the studies that apply to a model."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, Literal

from virmalab.errors import TooLargeError, VirmalabError, VirmalabWarning, suggestion
from virmalab.model import Model, ModelLike, as_model, compiled
from virmalab.studies.arguments import listed
from virmalab.studies.check import check
from virmalab.studies.compare import compare
from virmalab.studies.evaluate import evaluate
from virmalab.studies.method import Method
from virmalab.studies.optimize import Front, optimize
from virmalab.studies.optimize.study import read_problem
from virmalab.studies.sensitivity import Sensitivity, sensitivity
from virmalab.views.report.findings import Findings, Found, Outcome
from virmalab.views.report.result import Report

OPTIONAL = ("scenarios", "search", "sensitivity")
_MOST_ENUMERATED = 500


def report(
    model: ModelLike,
    *,
    measures: str | Iterable[str] = (),
    front: Front | None = None,
    skip: str | Iterable[str] = (),
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Report:
    """Evaluate the model, compare its scenarios, search its policies and rank its inputs, for one page.

    Write the page with ``.save("report.html")``.

    Parameters
    ----------
    measures
        Further figures to report, such as ``"rate(cost) * year"``.
    front
        A search of this model that is already done, to show instead of running one.
    skip
        Any of ``"scenarios"``, ``"search"`` and ``"sensitivity"``.
    method, runs, seed, executor, workers
        As in `evaluate`, for every study.
    """
    model = as_model(model)
    inner, skipped, texts = compiled(model), listed(skip), listed(measures)
    # What is wrong with the request itself is an error, and no page is made.
    Method(method, runs, None, seed, executor, workers)
    for name in set(skipped) - set(OPTIONAL):
        raise VirmalabError(f"a report has no part `{name}` to skip; {suggestion(name, OPTIONAL)}")
    if front is not None and not (isinstance(front, Front) and front._found.problem.model == model):
        raise VirmalabError("`front` must come from `optimize` on this model, with the same parameter values")
    for text in texts:
        inner.measure(text)
    way: dict[str, Any] = {
        "method": method,
        "runs": runs,
        "seed": seed,
        "executor": executor,
        "workers": workers,
    }

    def optional(name: str, lack: str, study: Callable[[], Found]) -> Outcome[Found]:
        if lack or name in skipped:
            return Outcome(absence=lack or "This part was left out on request.")
        return _tried(name, study)

    no_scenario = "" if inner.description.scenarios else "The model has no `scenarios`."
    no_search = "" if front or inner.description.search.vary else "The model has no `search`."
    no_input = "" if model.parameters else "The model has no `parameters`."
    no_measure = "" if inner.network.indicators or texts else "The model has no `indicators`."
    return Report(
        Findings(
            model,
            seed,
            check=_tried("check", lambda: check(model)),
            evaluation=_tried(
                "evaluation", lambda: evaluate(model, measures=texts, **way), tolerated=TooLargeError
            ),
            scenarios=optional("scenarios", no_scenario, lambda: compare(model, measures=texts, **way)),
            search=optional("search", no_search, lambda: front or _search(model, way)),
            sensitivity=optional(
                "sensitivity", no_input or no_measure, lambda: _sensitivity(model, texts, way)
            ),
        )
    )


def _tried(
    name: str, study: Callable[[], Found], tolerated: type[VirmalabError] = VirmalabError
) -> Outcome[Found]:
    """Warnings go both to the page, whose reader saw no terminal, and on to the caller."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VirmalabWarning)
        try:
            result, absence = study(), ""
        except tolerated as error:
            result, absence = None, f"This could not be computed: {error}."
            warnings.warn(f"the report has no {name}: {error}", VirmalabWarning, stacklevel=1)
    for category, text in dict.fromkeys((own.category, str(own.message)) for own in caught):
        warnings.warn(text, category, stacklevel=3)
    ours = dict.fromkeys(str(own.message) for own in caught if own.category is VirmalabWarning)
    return Outcome(result, absence, result is None, () if result is None else tuple(ours))


def _search(model: Model, way: dict[str, Any]) -> Front:
    is_small = read_problem(model).space.size <= _MOST_ENUMERATED
    return optimize(model, algorithm="grid" if is_small else "nsga2", **way)


def _sensitivity(model: Model, texts: list[str], way: dict[str, Any]) -> Sensitivity:
    """Of the measures asked, or else of the search's objectives, or else of each indicator."""
    search = compiled(model).description.search
    return sensitivity(model, measures=texts or [*search.minimize, *search.maximize], **way)
