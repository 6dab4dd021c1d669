"""`report`: run the studies that apply to a model."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

from virmalab.core.run import collect_warnings, warn
from virmalab.errors import TooLargeError, VirmalabError, suggestion
from virmalab.model import Model, ModelLike, as_model, compiled
from virmalab.studies.check import Check, check
from virmalab.studies.common.arguments import listed, listed_names
from virmalab.studies.common.method import Method
from virmalab.studies.compare import compare
from virmalab.studies.evaluate import evaluate
from virmalab.studies.optimize import Front, optimize
from virmalab.studies.optimize.study import read_problem
from virmalab.studies.sensitivity import sensitivity
from virmalab.views.limits import standings
from virmalab.views.report.findings import Findings, Found, Outcome
from virmalab.views.report.result import Report

_OPTIONAL = ("compare", "optimize", "sensitivity")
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
    workers: int | None = None,
    executor: Executor | None = None,
) -> Report:
    """Evaluate the model, compare its scenarios, search its policies and rank its inputs, for one page.

    Write the page with ``.save("report.html")``.

    Parameters
    ----------
    measures
        Further figures to report, such as ``"rate(cost) * year"``.
    front
        What `optimize` gave for this model, to show instead of searching again.
    skip
        The studies to leave out: any of ``"compare"``, ``"optimize"`` and ``"sensitivity"``.
    method, runs, seed, workers, executor
        As in `evaluate`, for every study.
    """
    model = as_model(model)
    texts, skipped = listed(measures), listed_names(skip)
    way: dict[str, Any] = {"method": method, "runs": runs, "seed": seed}
    way |= {"workers": workers, "executor": executor}
    for_limits = Method.of(method, runs, seed, executor, workers)
    _check_request(model, texts, front, skipped)
    description = compiled(model).description
    search = description.search
    limits = listed([*search.subject_to, *(front.current["limits"] if front else ())])
    ranked = texts or [*search.minimize, *search.maximize]

    def optional(name: str, study: Callable[[], Found], **needs: object) -> Outcome[Found]:
        if lacking := [section for section, present in needs.items() if not present]:
            return Outcome(absence=f"The model has no `{lacking[0]}`.", applies=False)
        return (
            Outcome(absence="This part was left out on request.") if name in skipped else _tried(name, study)
        )

    findings = Findings(
        model,
        int(seed),
        check=_checked(model),
        evaluate=_tried("evaluate", lambda: evaluate(model, measures=texts, **way), tolerated=TooLargeError),
        limits=_tried("subject_to", lambda: standings(model, limits, for_limits)),
        compare=optional(
            "compare", lambda: compare(model, measures=texts, **way), scenarios=description.scenarios
        ),
        optimize=optional("optimize", lambda: front or _search(model, way), search=front or search.vary),
        sensitivity=optional(
            "sensitivity",
            lambda: sensitivity(model, measures=ranked, **way),
            parameters=description.parameters,
            indicators=description.indicators or ranked,
        ),
    )
    return Report(findings)


def _check_request(model: Model, measures: list[str], front: object, skipped: list[str]) -> None:
    """What is wrong with the request itself is an error, and no page is made."""
    for name in skipped:
        if name not in _OPTIONAL:
            raise VirmalabError(f"a report has no part `{name}` to skip; {suggestion(name, _OPTIONAL)}")
    if front is not None and not (isinstance(front, Front) and front._found.problem.model == model):
        raise VirmalabError("`front` must come from `optimize` on this model, with the same parameter values")
    if front is not None and "optimize" in skipped:
        raise VirmalabError("give a `front` to show, or skip `optimize`, but not both")
    for text in measures:
        compiled(model).measure(text)


def _tried(
    name: str, study: Callable[[], Found], tolerated: type[VirmalabError] = VirmalabError
) -> Outcome[Found]:
    """Warnings go both to the page, whose reader saw no terminal, and on to the caller."""
    with collect_warnings() as caught:
        try:
            result = study()
            outcome = Outcome(result, warnings=tuple(caught))
        except tolerated as error:
            outcome = Outcome(absence=f"This could not be computed: {error}.", failed=True)
            warn(f"the report has no result for `{name}`: {error}")
    for message in caught:
        warn(message)
    return outcome


def _checked(model: Model) -> Outcome[Check]:
    """`check` lists its warnings instead of raising them."""
    outcome = _tried("check", lambda: check(model))
    return replace(outcome, warnings=outcome.result.warnings) if outcome.result else outcome


def _search(model: Model, way: dict[str, Any]) -> Front:
    is_small = read_problem(model).space.size <= _MOST_ENUMERATED
    return optimize(model, algorithm="grid" if is_small else "nsga2", **way)
