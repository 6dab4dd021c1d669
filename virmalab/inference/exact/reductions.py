"""The exact value of each reduction that a measure can hold."""

from collections.abc import Sequence

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError
from virmalab.inference.exact import Survival, survival
from virmalab.inference.exact.series import exact_series, mean_sizes
from virmalab.language.expr import Expr
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.measures import (
    LONG_RUN,
    OF_FAILURE,
    OVER_SLICES,
    RESIDUAL_LIFE,
    reduce_series,
    slices_until,
)


def reduce_exactly(
    case: Case, reductions: Sequence[Expr], evidence: Evidence | None = None, *, filtered: bool = False
) -> dict[Expr, float]:
    reduced: dict[Expr, float] = {}
    if over_slices := [reduction for reduction in reductions if reduction.op in OVER_SLICES]:
        reduced |= _over_slices(case, over_slices, evidence, filtered)
    if of_failure := [reduction for reduction in reductions if reduction.op in OF_FAILURE]:
        reduced |= _of_failure(case, of_failure, evidence, filtered)
    if beyond := [reduction for reduction in reductions if reduction.op in (LONG_RUN, RESIDUAL_LIFE)]:
        if evidence is not None:
            raise ModelError(
                "`long_run`, `mttf` and `mean_residual_life` take no evidence; ask for them without it, "
                "or use `prognose`"
            )
        reduced |= _past_the_horizon(case, beyond)
    return reduced


def _over_slices(
    case: Case, reductions: Sequence[Expr], evidence: Evidence | None, filtered: bool
) -> dict[Expr, float]:
    questions = list(dict.fromkeys(reduction.args[0] for reduction in reductions))
    finals = {reduction.args[0] for reduction in reductions if reduction.op == "final"}

    def sizes(series: Floats) -> Floats:
        return np.where([own in finals for own in questions], np.abs(series[:, -1]), mean_sizes(series))

    found = exact_series(case, questions, evidence, filtered=filtered, sizes=sizes).values
    return {own: reduce_series(own.op, found[questions.index(own.args[0])], case) for own in reductions}


def _of_failure(
    case: Case, reductions: Sequence[Expr], evidence: Evidence | None, filtered: bool
) -> dict[Expr, float]:
    assert case.network.failure is not None
    dates = {kind: [slices_until(own, case) for own in reductions if own.op == kind] for kind in OF_FAILURE}

    def sizes(series: Floats) -> Floats:
        """What is negligible over the horizon may show in an early risk, or in a late reliability."""
        fails, survives = series
        earliest = min(filter(None, dates["unreliability"]), default=case.slices)
        return np.array([fails[:earliest].mean(), survives[: max(dates["reliability"], default=0)].prod()])

    curves = survival(case, case.network.failure, evidence, filtered=filtered, sizes=sizes)
    return {own: _read_off(curves, own, case) for own in reductions}


def _read_off(curves: Survival, reduction: Expr, case: Case) -> float:
    at_start, curve = (
        (1.0, curves.reliability) if reduction.op == "reliability" else (0.0, curves.unreliability)
    )
    slices = slices_until(reduction, case)
    return float(curve[slices - 1]) if slices else at_start


def _past_the_horizon(case: Case, reductions: Sequence[Expr]) -> dict[Expr, float]:
    # Imported here, since the sparse solvers take a while to load.
    from virmalab.inference.exact import long_run

    reduced = {}
    limits = [reduction for reduction in reductions if reduction.op == LONG_RUN]
    sums = [limit for limit in limits if limit.args[0].op == "discounted"]
    means = [limit for limit in limits if limit not in sums]
    for asked, solve in ((sums, long_run.discounted_for_ever), (means, long_run.long_run_means)):
        if asked:
            for limit, value in zip(asked, solve(case, [own.args[0].args[0] for own in asked]), strict=True):
                reduced[limit] = float(value / case.step if limit.args[0].op == "rate" else value)
    for reduction in reductions:
        if reduction.op == RESIDUAL_LIFE and case.network.failure:
            time = float(evaluate(reduction.args, case.values)[0])
            reduced[reduction] = long_run.mean_residual_life(case, case.network.failure, time)
    return reduced
