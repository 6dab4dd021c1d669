"""All that `evaluate` reports: what is asked of the engines for it, and how it is put together in continuous time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import add_note, collect_notes, collect_warnings, keep_notes, warn
from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.inference.checks import Checked
from virmalab.inference.continuous import (
    FOR_SERIES,
    Refiner,
    SeriesLimit,
    continuous_series,
    continuous_survival,
)
from virmalab.inference.engines import NOTHING_KNOWN, Answers, Estimate, Request
from virmalab.inference.exact import Survival
from virmalab.inference.query import SUMMARIES, Query, with_summaries
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.estimates import FAILED, SURVIVED, Sample
from virmalab.language.expr import HORIZON, ZERO, Expr, equals, op
from virmalab.model import compiled
from virmalab.network.case import Case
from virmalab.network.measures import Measure, indicator_rows
from virmalab.network.nodes import DISCOUNT_PARAMETER, Network, Node

UNAVAILABILITY, RISK = "mean(failure)", "unreliability()"
"""The texts of the two summaries of `failure`."""
_UNEVENTFUL_HORIZONS = "uneventful horizons"
"""Under it a network caches the numbers of slices at which an overview has been exact, with no note."""


@dataclass(frozen=True, eq=False)
class Overview:
    """The series of all the indicators and nodes of a model, its reliability, and some measures."""

    answers: Answers
    measures: Mapping[str, Estimate]
    sampled: frozenset[Expr] = frozenset()
    """The expressions whose series come from the sample."""
    gaps: tuple[str, ...] = ()
    """What is not exact, and why."""
    awaits_survival: bool = False
    """If so, `overview_as_modelled` completes it."""
    summaries: Mapping[Expr, Estimate] | None = None
    """In continuous time, where they do not follow from the series: the reductions of each row of `rows`."""
    time_alive: Floats | None = None
    """In continuous time: (slices,), the mean time before the first failure that is spent in each step."""

    @property
    def is_partly_exact(self) -> bool:
        sample = self.answers.sample
        return sample is not None and bool(self.answers.series.keys() - sample.series.keys())

    def rows(self, network: Network) -> dict[str, list[Expr]]:
        """`indicator_rows`, with each term as `answers.series` knows it."""
        rows = indicator_rows(network)
        return rows if self.summaries is None else {row: list(map(_amount, rows[row])) for row in rows}


def _amount(term: Expr) -> Expr:
    """In continuous time, `repair` is a probability at an instant as a node, and a count over a step as a term."""
    return op("amount", term)


def node_exprs(node: Node) -> list[Expr]:
    """What gives a node's marginal: a condition for each of its states, or for a number the number itself."""
    return [node.value] if node.states is None else [equals(node.value, k) for k in range(len(node.states))]


def summary_columns(case: Case) -> list[str]:
    """The reductions by which an overview sums up each indicator."""
    return [name for name in SUMMARIES if name != "discounted" or case.values[DISCOUNT_PARAMETER]]


def sampled_part(terms: Sequence[Expr], sampled: Collection[Expr]) -> Expr:
    return op("add", *(term for term in terms if term in sampled))


def overview_request(network: Network) -> tuple[dict[str, list[Expr]], Request]:
    """With its series by name: the indicators' terms and the failure first, then the nodes."""
    named = {name: list(indicator.terms.values()) for name, indicator in network.indicators.items()}
    if network.failure is not None:
        # The space keeps it apart from an indicator of that name.
        named["availability "] = [network.failure]
    headline = {expr for exprs in named.values() for expr in exprs}
    named |= {
        name: node_exprs(node) for name, node in network.nodes.items() if name not in network.measurements
    }
    series = list(dict.fromkeys(expr for exprs in named.values() for expr in exprs))
    return named, Request(series=series, headline=headline, survival=network.failure is not None)


def overview_as_modelled(query: Query, started: Overview | None = None) -> Overview:
    """All that `evaluate` reports, at the model's own values.

    Reliability takes a second solve, which a caller in a loop seldom reads. So once a network's overview
    has been exact with nothing to say, later ones await it: pass one as `started` to complete it.
    """
    case, measures = query.case_at({})
    network, method = compiled(query.model).network, query.method
    named, request = network.cached(Overview, lambda: overview_request(network))
    uneventful: set[int] = network.cached(_UNEVENTFUL_HORIZONS, set)
    may_wait = method.may_be_exact and query.evidence is None and not method.precision
    if may_wait and started is None and request.survival and case.slices in uneventful:
        with collect_warnings() as warnings, collect_notes():
            answers = query.exact_engine.answer(case, request._replace(survival=False))
            if not answers.refusals:
                answers = query.exact_engine.answer(
                    case, Request(measures), with_summaries(case, measures, answers)
                )
        if not (answers.refusals or warnings):
            return Overview(answers, _finite_estimates(case, measures, answers), awaits_survival=True)

    answers = NOTHING_KNOWN if started is None else started.answers
    gaps: tuple[str, ...] = ()
    if method.may_be_exact:
        answers = query.exact_engine.answer(case, request, answers)
        gaps = _gaps(query, named, answers)
        answers = query.exact_measures(case, measures, answers)
    missing = [expr for expr in request.series if expr not in answers.series]
    missing += [FAILED, SURVIVED] if request.survival and answers.survival is None else []
    if method.name == "exact" or query.filtered:
        missing = []
    if missing or not all(map(answers.is_exact, measures)):
        answers = query.sampling_engine.answer(case, _request_to_sample(query, case, missing), answers)
    elif may_wait and not (gaps or answers.notes):
        uneventful.add(case.slices)
    return Overview(answers, _finite_estimates(case, measures, answers), frozenset(missing), gaps)


def _gaps(query: Query, named: Mapping[str, list[Expr]], answers: Answers) -> tuple[str, ...]:
    """Warn of what an overview lacks after exact inference, or raise the refusal if too little is left."""
    if not answers.refusals:
        return ()
    network, refusal = compiled(query.model).network, answers.refusals[0]
    if not isinstance(refusal, NotExactError):
        raise refusal
    missing = [name.strip() for name, exprs in named.items() if not answers.series.keys() >= set(exprs)]
    subjects = ["reliability"] if network.failure is not None and answers.survival is None else []
    subjects += [quoted(missing)] if missing else []
    subject = " and ".join(subjects) if answers.series else "every figure"
    is_useless = not answers.series or (network.indicators and set(missing) >= network.indicators.keys())
    if is_useless or not (query.filtered or query.method.name == "exact"):
        return (query.method.fall_back(refusal, subject, filtered=query.filtered),)
    reason = refusal.without_sampling() if query.filtered else refusal
    gap = f"No exact figures for {subject}: {reason}."
    warn(gap)
    return (gap,)


def _request_to_sample(query: Query, case: Case, missing: Sequence[Expr]) -> Request:
    """The missing series; and the sampled part of each indicator as one sum, so that it has one error."""
    network, failure = case.network, case.network.failure
    parts = {row: sampled_part(terms, missing) for row, terms in indicator_rows(network).items()}
    parts = {row: part for row, part in parts.items() if part is not ZERO}
    kinds = sorted({"total", "discounted"}.intersection(summary_columns(case)))
    with_errors = [op(kind, part) for kind in kinds for part in parts.values()]
    with_errors += [op("total", failure)] if failure is not None and failure in missing else []
    with_errors += [op("total", SURVIVED)] if FAILED in missing else []
    # These are what a `precision` is about.
    goals = list(query.measures) or [
        Measure(f"total({row})", op("total", parts[row])) for row in network.indicators if row in parts
    ]
    if FAILED in missing and not goals:
        goals = [Measure("unreliability()", op("final", FAILED))]
    if query.method.precision and not goals:
        raise VirmalabError("`precision` is for indicators and measures, and there are none; add a --measure")
    return Request(goals, [*missing, *parts.values()], survival=FAILED in missing, with_errors=with_errors)


def _finite_estimates(case: Case, measures: Sequence[Measure], answers: Answers) -> dict[str, Estimate]:
    for name, indicator in case.network.indicators.items():
        series = (answers.series[term] for term in indicator.terms.values() if term in answers.series)
        if not all(np.isfinite(values).all() for values in series):
            problem = f"`{name}` is not a finite number in some slices"
            advice = "look for a division by zero, or the log or root of a negative"
            raise ModelError(f"{problem}; {advice}", indicator.location)
    return {measure.text: answers.estimate(case, measure) for measure in measures}


def summary_measures(case: Case) -> dict[Expr, Measure]:
    """By their key in `Overview.summaries`. A peak is read off the series."""
    network, measures = case.network, {}
    for row, terms in indicator_rows(network).items():
        for kind in (kind for kind in summary_columns(case) if kind != "peak"):
            key = op(kind, op("add", *map(_amount, terms)))
            measures[key] = Measure(f"{kind}({row})", op(kind, op("add", *terms)))
    if network.failure is not None:
        measures[op("mean", network.failure)] = Measure(UNAVAILABILITY, op("mean", network.failure))
        measures[op("unreliability", HORIZON)] = Measure(RISK, op("unreliability", HORIZON))
    return measures


def continuous_overview(query: Query) -> tuple[Overview, Checked]:
    """The overview in continuous time; and its measures, then the summaries of its indicators."""
    model = compiled(query.model)
    summaries = summary_measures(model.case)
    whole = replace(query, measures=(*query.measures, *summaries.values()))
    main = query.texts or [f"total({name})" for name in model.network.indicators] or whole.texts
    with collect_notes() as notes:
        checked = Checked.run(whole, secondary=set(whole.texts).difference(main))
    keep_notes(notes)
    count = len(query.measures)
    overview = _with_continuous_series(
        whole.refiner(FOR_SERIES),
        dict(zip(query.texts, checked.estimates[:count], strict=True)),
        dict(zip(summaries, checked.estimates[count:], strict=True)),
        max((each.runs or 0 for each in checked.found or ()), default=None),
    )
    return replace(overview, gaps=(*notes, *overview.gaps)), checked


def _with_continuous_series(
    refiner: Refiner, measures: Mapping[str, Estimate], summaries: Mapping[Expr, Estimate], runs: int | None
) -> Overview:
    """Add the series to some continuous measures. One that could not be found is left blank, with a note."""
    network = refiner.case.network
    named, request = overview_request(network)
    rows = indicator_rows(network)
    at_slices, amounts = continuous_series(refiner, request.series, {x for row in rows.values() for x in row})
    limits = at_slices | {_amount(term): limit for term, limit in amounts.items()}
    named |= {name: list(map(_amount, named[name])) for name in network.indicators}
    curves = time_alive = None
    if network.failure is not None:
        named["reliability "] = [SURVIVED, FAILED]
        if survival := continuous_survival(refiner):
            limits[SURVIVED], limits[FAILED], mean_alive = survival
            curves, time_alive = (
                _curves(limits[SURVIVED], limits[FAILED]),
                refiner.case.step * mean_alive.values,
            )

    gaps = []
    if blank := [name.strip() for name, exprs in named.items() if not limits.keys() >= set(exprs)]:
        gaps.append(
            f"No series could be found in continuous time for {quoted(blank)}; the totals do not need them."
        )
    found = {name.strip(): [limits[x] for x in exprs if x in limits] for name, exprs in named.items()}
    if rough := [name for name, series in found.items() if not all(x.is_within_tolerance for x in series)]:
        gaps.append(f"The series of {quoted(rough)} may not be within the tolerance in every slice.")
    for gap in gaps:
        add_note(gap)

    errors = {expr: limit.stderr for expr, limit in limits.items() if limit.stderr is not None}
    sampled = frozenset(errors)
    for terms in ([*map(_amount, row)] for row in rows.values()):
        errors[sampled_part(terms, sampled)] = np.sum([errors[x] for x in terms if x in sampled], axis=0)
    runs = max([runs or 0, *(limit.runs or 0 for limit in limits.values())]) or None
    series = {expr: limit.values for expr, limit in limits.items()}
    sample = runs and Sample(runs, runs, series={expr: series[expr] for expr in sampled}, errors=errors)
    answers = Answers(series=series, survival=curves, sample=sample or None)
    return Overview(answers, measures, sampled, tuple(gaps), False, summaries, time_alive)


def _curves(alive: SeriesLimit, failed: SeriesLimit) -> Survival:
    """Each of the two is taken where it is the smaller, and so has more digits."""
    unreliability = np.maximum.accumulate(np.where(failed.values < 0.5, failed.values, 1 - alive.values))
    reliability = np.minimum.accumulate(np.where(failed.values < 0.5, 1 - failed.values, alive.values))
    before = np.concatenate([[1], reliability[:-1]])
    failing = np.where(failed.values < 0.5, np.diff(unreliability, prepend=0), before - reliability)
    with np.errstate(invalid="ignore"):
        return Survival(reliability, unreliability, failing / before)
