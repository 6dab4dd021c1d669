"""The values of some measures for one set of parameter values: what searches and sweeps ask for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from virmalab.core.run import tentative
from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.inference.exact.reductions import reduce_exactly
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.estimates import Figure, Sample
from virmalab.language.expr import ZERO, Expr, op
from virmalab.language.syntax import Name, parse, walk
from virmalab.model import Compiled
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.measures import LONG_RUN, OF_FAILURE, RESIDUAL_LIFE, Measure, reductions
from virmalab.network.nodes import Indicator, Network
from virmalab.studies.common.method import Method

AUTOMATIC = Method()
ERRORS_OF_DOUBT = 2
"""A sampled difference counts only if it is over this many standard errors."""
ROUNDING = 1e-12


class Estimate(NamedTuple):
    value: float
    stderr: float | None = None
    """None when the value is exact."""
    sampled: Figure | None = None

    def error_of_difference(self, other: "Estimate") -> float:
        """Two samples must have one seed and one number of runs: their common random numbers are counted."""
        if self.sampled is None or other.sampled is None:
            return self.stderr or other.stderr or 0.0
        return self.sampled.error_of_difference(other.sampled)


def measure_values(
    case: Case,
    measures: Sequence[Measure],
    evidence: Evidence | None = None,
    *,
    filtered: bool = False,
    method: Method = AUTOMATIC,
) -> list[Estimate]:
    """With evidence, `case` must be on the evidence's network. For many cases, pass a `settled` method."""
    method.check_evidence(evidence, filtered)
    exact = exact_reductions(case, measures, evidence, filtered, method)
    is_whole = len(exact) == len(reductions(measures))
    return estimates(
        case, measures, exact, None if is_whole else method.sample(case, measures, exact, evidence)
    )


def settled(method: Method, case: Case, measures: Sequence[Measure]) -> Method:
    """Choose between exact inference and sampling once, on one case, for all those like it."""
    if method.name is not None:
        return method
    try:
        reduce_exactly(case, reductions(measures))
    except TooLargeError as refusal:
        method.fall_back(refusal, "every case", filtered=False)
        return replace(method, name="sample")
    return method


def exact_reductions(
    case: Case,
    measures: Sequence[Measure],
    evidence: Evidence | None,
    filtered: bool,
    method: Method,
    known: Mapping[Expr, float] | None = None,
) -> dict[Expr, float]:
    """Those that exact inference gives, if the method lets it try. What is `known` is not solved again."""
    exact = dict(known or {})
    asked = [own for own in reductions(measures) if own not in exact]
    if not (asked and method.may_be_exact):
        return exact
    refusals: list[TooLargeError] = []
    # A model may be small enough over its horizon, and too large for the long run.
    for is_limit in (False, True):
        left = [own for own in asked if (own.op in (LONG_RUN, RESIDUAL_LIFE)) == is_limit]
        while left:
            try:
                with tentative():
                    exact |= reduce_exactly(case, left, evidence, filtered=filtered)
                break
            except TooLargeError as refusal:
                refusals.append(refusal)
                spared = [own for own in left if not _is_refused(case.network, own, refusal)]
                left = spared if len(spared) < len(left) and method.name is None else []
    if refusals:
        sampled = [own.text for own in measures if not exact.keys() >= set(reductions([own]))]
        method.fall_back(refusals[0], quoted(sampled), filtered=filtered)
    return exact


def _is_refused(network: Network, reduction: Expr, refusal: TooLargeError) -> bool:
    read = network.failure or ZERO if reduction.op in (*OF_FAILURE, RESIDUAL_LIFE) else reduction
    return not isinstance(refusal, NotExactError) or refusal.culprits <= network.dependencies(
        [read, *network.weights]
    )


def estimates(
    case: Case, measures: Sequence[Measure], exact: Mapping[Expr, float], sample: Sample | None
) -> list[Estimate]:
    found = []
    for measure in measures:
        if sample is None or exact.keys() >= set(reductions([measure])):
            found.append(Estimate(defined(measure.value(case, exact), measure.text)))
            continue
        figure = sample.figure(case, measure, exact)
        if math.isnan(figure.value) and figure.bounds is not None:
            problem = f"`{measure.text}` is not a number, because what it counts was never seen"
            raise ModelError(f"{problem} in {sample.runs:,} runs; raise --runs")
        found.append(Estimate(defined(figure.value, measure.text), figure.stderr, figure))
    return found


def nearly_equal(value: float, reference: float, tolerance: float) -> bool:
    """Within a relative `tolerance`. Up to 1 that is of the complement: 1 - 1e-9 is not 1 - 2e-9, nor 1."""
    is_near_one = 0.5 < reference < 1 or 0.5 < value < 1 <= reference
    size = abs(1 - reference) if is_near_one else min(abs(value), abs(reference))
    return math.isclose(
        value, reference, rel_tol=ROUNDING, abs_tol=tolerance * size if size < math.inf else 0
    )


def defined(value: float, name: str) -> float:
    if math.isnan(value):
        raise ModelError(f"`{name}` is not a number; look for 0 / 0, or the log or root of a negative")
    return value


def indicators_in(model: Compiled, measure: Measure) -> list[Indicator]:
    named = {part.text for part in walk(parse(measure.text)) if isinstance(part, Name)}
    return [indicator for name, indicator in model.network.indicators.items() if name in named]


def indicator_rows(network: Network) -> dict[str, list[Expr]]:
    """The terms of each indicator, then each alone as `indicator.term` unless it has no name."""
    rows = {}
    for name, indicator in network.indicators.items():
        rows[name] = list(indicator.terms.values())
        if list(indicator.terms) != ["value"]:
            rows |= {f"{name}.{term}": [expr] for term, expr in indicator.terms.items()}
    return rows


def indicator_totals(network: Network) -> dict[str, Measure]:
    """The total of each of those rows."""
    return {
        row: Measure(row, op("total", op("add", *terms))) for row, terms in indicator_rows(network).items()
    }
