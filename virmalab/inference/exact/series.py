"""Expected values in each slice, with or without evidence, as accurate as their own size demands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import DataError
from virmalab.inference.exact.refusals import NotExactError, dependencies
from virmalab.inference.exact.solver import NEGLIGIBLE, UNDERFLOW, Solution, Solver
from virmalab.language.expr import Expr
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence, with_evidence
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

_ACCURACY = 1e-8
_FINER = 1e-40
_SMALL_BELIEF = 5000
_USUAL_SLICES = 10_000
_MARGIN = 1000

Sizes = Callable[[Floats], Floats]
"""From the series, how large each question's answer is for each slice that goes into it."""


@dataclass(frozen=True, eq=False)
class Series:
    values: Floats
    """By question, and by slice from 1."""
    dropped: float
    log_likelihood: float | None = None


def mean_sizes(series: Floats) -> Floats:
    return np.asarray(np.abs(series).mean(axis=1))


def exact_series(
    case: Case,
    questions: Sequence[Expr],
    evidence: Evidence | None = None,
    *,
    filtered: bool = False,
    sizes: Sizes = mean_sizes,
) -> Series:
    """With evidence, which is one history on `case.network`, the answers are smoothed unless `filtered`."""
    solver = Solver.of(case.network, questions)
    if evidence is None:
        solution = solve_accurately(solver, case, sizes)
        return Series(solution.series, solution.dropped)
    solution = solve_given(solver, case, evidence.timeline, smooth=not filtered)
    if np.isneginf(solution.log_scales).any():
        raise _impossible(case, evidence, solution)
    in_slices = evidence.timeline.slices > 0
    return Series(solution.series[:, in_slices], solution.dropped, float(solution.log_scales.sum()))


def solve_accurately(solver: Solver, case: Case, sizes: Sizes = mean_sizes) -> Solution:
    """Solve, and again with a finer bound if what was dropped could show in an answer."""
    # What is dropped adds up over slices and clusters, so a long or wide model starts with a finer bound.
    negligible = NEGLIGIBLE / max(1.0, case.slices * len(solver.chains) / _USUAL_SLICES)
    solution = solver.solve(case, negligible=negligible)
    allowed = _ACCURACY * sizes(solution.series)
    doubtful = solution.errors > allowed
    if not doubtful.any():
        return solution
    largest = max(done.largest_belief for done in solution.passes)
    enough = negligible * float((allowed[doubtful] / solution.errors[doubtful]).min()) / _MARGIN
    try:
        return solver.solve(case, negligible=max(enough, UNDERFLOW if largest <= _SMALL_BELIEF else _FINER))
    except NotExactError:
        return solution


def solve_given(solver: Solver, case: Case, timeline: Timeline, *, smooth: bool) -> Solution:
    """Later evidence can make any state matter, so nothing is dropped unless memory requires it."""
    try:
        return solver.solve(case, timeline, negligible=UNDERFLOW, smooth=smooth)
    except NotExactError:
        return solver.solve(case, timeline, negligible=_FINER, smooth=smooth)


def answerable(
    network: Network, questions: Sequence[Expr], answer: Callable[[Sequence[Expr]], Series]
) -> tuple[Sequence[Expr], Series, list[NotExactError]]:
    """The questions that can be answered exactly, their answers, and why the others cannot."""
    refusals: list[NotExactError] = []
    while True:
        try:
            return questions, answer(questions), refusals
        except NotExactError as refusal:
            refusals.append(refusal)
            left = [
                own
                for own in questions
                if not refusal.culprits <= dependencies(network, [own, *network.weights])
            ]
            if len(left) in (0, len(questions)):
                raise refusals[0] from None
            questions = left


def _impossible(case: Case, evidence: Evidence, solution: Solution) -> DataError:
    at = evidence.timeline.slices[np.argmax(np.isneginf(solution.log_scales))]
    (observations,) = evidence.observations
    accepted = [seen for seen in observations if seen.slice < at]
    *candidates, culprit = (seen for seen in observations if seen.slice == at)
    for seen in candidates:
        shorter = with_evidence(evidence.unweighted, [[*accepted, seen]], [at])
        tried = solve_given(
            Solver.of(shorter.network, ()), case.on(shorter.network), shorter.timeline, smooth=False
        )
        if np.isneginf(tried.log_scales).any():
            culprit = seen
            break
        accepted.append(seen)
    context = " after the observations before it" if accepted else ""
    return DataError(f"the evidence is impossible: in this model, {culprit.label} cannot hold{context}")
