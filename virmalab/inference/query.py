"""The one way in which a study evaluates a model: these measures, at these values.

    query = prepare(model, ["rate(cost)", "rate(breaks)"], method).settled()
    cost, breaks = query.run({"T_us": 3})
    table = query.run_many("Sweep", [{"T_us": months} for months in range(1, 13)])

This is also the only place where an engine is chosen. What can be exact is; the rest is sampled with a warning,
unless the method forbids that.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.cache import LRUCache
from virmalab.core.run import collect_notes, collect_warnings, task, warn
from virmalab.core.workers import Workers
from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.inference.engines import (
    NOTHING_KNOWN,
    Answers,
    Engine,
    Estimate,
    ExactEngine,
    Method,
    Request,
    SamplingEngine,
)
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.estimates import FAILED
from virmalab.language.expr import ZERO, Expr, equals, op
from virmalab.model import Compiled, Model, as_model, compiled
from virmalab.network.beliefs import refuse_evidence_on_beliefs
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence, Observation, with_evidence
from virmalab.network.measures import Measure, indicator_rows, reduce_series, reductions
from virmalab.network.nodes import DISCOUNT_PARAMETER, Network, Node
from virmalab.network.requirements import enforce

Settings = Mapping[str, Any]
"""By name: a number or a tuple of numbers for a parameter, or a text for an initial state."""

AUTOMATIC = Method()
_AS_IT_IS: Settings = MappingProxyType({})
_VARIANTS_KEPT = 64
_UNEVENTFUL_HORIZONS = "uneventful horizons"
"""Under it a network caches the numbers of slices at which an overview has been exact, with no note."""
_SUMMARIES = ("total", "mean", "rate", "peak", "discounted")


class EstimateTable(NamedTuple):
    """The arrays are (points, measures)."""

    values: Floats
    """NaN at a point that the model does not allow."""
    stderr: Floats
    """NaN for what was not sampled, and for an amount that has no bound and was never seen."""
    sampled: Booleans
    refusals: dict[int, ModelError]
    """By the index of each point that the model does not allow, why not."""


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
    """If so, `Query.overview(started=...)` completes it."""

    @property
    def is_partly_exact(self) -> bool:
        sample = self.answers.sample
        return sample is not None and bool(self.answers.series.keys() - sample.series.keys())


def prepare(
    model: Model | Compiled,
    measures: Iterable[str | Measure],
    method: Method = AUTOMATIC,
    *,
    observations: tuple[Observation, ...] = (),
    filtered: bool = False,
) -> "Query":
    """Read the measures once. Given `observations`, their values are smoothed, unless `filtered`."""
    model = as_model(model)
    read = compiled(model).measure
    query = Query(
        model, tuple(read(m) if isinstance(m, str) else m for m in measures), method, observations, filtered
    )
    if query.evidence is not None and method.name == "sample":
        raise VirmalabError("independent histories ignore evidence; use --method mcmc, or exact")
    if method.name == "mcmc" and filtered:
        raise VirmalabError("Markov chains take all the evidence at once; drop --filtered, or use exact")
    return query


@dataclass(frozen=True, eq=False)
class Query:
    """Some measures of a model, and how to find them. It can be pickled, but for the method's executor."""

    model: Model
    measures: tuple[Measure, ...]
    method: Method
    observations: tuple[Observation, ...] = ()
    filtered: bool = False
    _variants: LRUCache = field(default_factory=lambda: LRUCache(_VARIANTS_KEPT), init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Query, tuple(getattr(self, member.name) for member in fields(self) if member.init)

    @property
    def texts(self) -> list[str]:
        return [measure.text for measure in self.measures]

    @cached_property
    def evidence(self) -> Evidence | None:
        if not self.observations:
            return None
        model = compiled(self.model)
        refuse_evidence_on_beliefs(model.network)
        return with_evidence(model.network, [self.observations], [model.case.slices])

    def with_method(self, **options: Any) -> "Query":
        """The same query with other fields of its `Method`."""
        return replace(self, method=replace(self.method, **options))

    def settled(self, subject: str = "every case") -> "Query":
        """Choose one engine, and one number of runs, for all the values to come.

        Samples then share their random numbers, so that their differences are less noisy. The choice is made
        on the model's own values; if it is to sample, a warning names the `subject`. If it is to be exact,
        other values that prove too large are still sampled, unless the method's name is "exact".
        """
        name, case = self.method.name, compiled(self.model).case
        if name is None:
            with collect_notes():
                refusals = ExactEngine(all_or_nothing=True).answer(case, Request(self.measures)).refusals
            if refusals:
                self.method.fall_back(refusals[0], subject)
                name = "sample"
        return self.with_method(name=name, runs=None if name == "exact" else self.method.runs_for(case))

    def run(self, settings: Settings = _AS_IT_IS, known: Answers = NOTHING_KNOWN) -> list[Estimate]:
        """An estimate of each measure. It raises a `ModelError` if the model does not allow the settings.

        `known` may hold exact series at the same settings, from which some measures can be read.
        """
        case, measures = self.case_at(settings)
        answers = self._exact_measures(case, measures, known)
        if not all(map(answers.is_exact, measures)):
            answers = self._sampler.answer(case, Request(measures), answers)
        return [answers.estimate(case, measure) for measure in measures]

    def run_many(self, label: str, points: Sequence[Settings]) -> EstimateTable:
        """`run` at each point, as a task with this label. The method's workers share out the points."""
        job, method = self.with_method(executor=None, workers=None)._run_lightly, self.method
        figures, refusals = np.full((len(points), len(self.measures), 3), math.nan), {}
        with (
            Workers(job, executor=method.executor, workers=method.workers, expected=len(points)) as pool,
            task(label, len(points)) as advance,
        ):
            for index, outcome in enumerate(pool.map(points)):
                if isinstance(outcome, ModelError):
                    refusals[index] = outcome
                else:
                    figures[index] = outcome
                advance(1)
        return EstimateTable(figures[:, :, 0], figures[:, :, 1], figures[:, :, 2] == 1, refusals)

    def case_at(self, settings: Settings) -> tuple[Case, Sequence[Measure]]:
        """The case with these settings, and the measures as they read on it."""
        model, measures = compiled(self.model), self.measures
        if states := tuple((name, value) for name, value in settings.items() if isinstance(value, str)):
            model, measures = self._variants.get(states, lambda: self._variant(dict(states)))
            settings = {name: value for name, value in settings.items() if not isinstance(value, str)}
        case = model.case.with_values(settings) if settings else model.case
        enforce([needed for measure in measures for needed in measure.requirements], case.values)
        if self.evidence is not None:
            assert not settings and not states, "evidence is placed on the slices of the model's own values"
            case = case.on(self.evidence.network)
        return case, measures

    def overview(self, started: Overview | None = None) -> Overview:
        """All that `evaluate` reports, at the model's own values.

        Reliability takes a second solve, which a caller in a loop seldom reads. So once a network's overview
        has been exact with nothing to say, later ones await it: pass one as `started` to complete it.
        """
        case, measures = self.case_at(_AS_IT_IS)
        network, method = compiled(self.model).network, self.method
        named, request = network.cached(Overview, lambda: _overview_request(network))
        uneventful: set[int] = network.cached(_UNEVENTFUL_HORIZONS, set)
        may_wait = method.may_be_exact and self.evidence is None and not method.precision
        if may_wait and started is None and request.survival and case.slices in uneventful:
            with collect_warnings() as warnings, collect_notes():
                answers = self._exact.answer(case, request._replace(survival=False))
                if not answers.refusals:
                    answers = self._exact.answer(
                        case, Request(measures), _with_summaries(case, measures, answers)
                    )
            if not (answers.refusals or warnings):
                return Overview(answers, _checked_estimates(case, measures, answers), awaits_survival=True)

        answers = NOTHING_KNOWN if started is None else started.answers
        gaps: tuple[str, ...] = ()
        if method.may_be_exact:
            answers = self._exact.answer(case, request, answers)
            gaps = self._gaps(named, answers)
            answers = self._exact_measures(case, measures, answers)
        missing = [expr for expr in request.series if expr not in answers.series]
        missing += [FAILED, SURVIVED] if request.survival and answers.survival is None else []
        if method.name == "exact" or self.filtered:
            missing = []
        if missing or not all(map(answers.is_exact, measures)):
            answers = self._sampler.answer(case, self._request_to_sample(case, missing), answers)
        elif may_wait and not (gaps or answers.notes):
            uneventful.add(case.slices)
        return Overview(answers, _checked_estimates(case, measures, answers), frozenset(missing), gaps)

    @property
    def _exact(self) -> Engine:
        return ExactEngine(self.evidence, self.filtered, all_or_nothing=self.method.name is not None)

    @property
    def _sampler(self) -> Engine:
        return SamplingEngine(self.method, self.evidence)

    def _exact_measures(self, case: Case, measures: Sequence[Measure], known: Answers) -> Answers:
        """With what exact inference gives of the measures, if it may try. The caller samples the rest."""
        if not self.method.may_be_exact:
            return known
        answers = self._exact.answer(case, Request(measures), _with_summaries(case, measures, known))
        if answers.refusals:
            left = [measure.text for measure in measures if not answers.is_exact(measure)]
            self.method.fall_back(answers.refusals[0], quoted(left), filtered=self.filtered)
        return answers

    def _gaps(self, named: Mapping[str, list[Expr]], answers: Answers) -> tuple[str, ...]:
        """Warn of what an overview lacks after exact inference, or raise the refusal if too little is left."""
        if not answers.refusals:
            return ()
        network, refusal = compiled(self.model).network, answers.refusals[0]
        if not isinstance(refusal, NotExactError):
            raise refusal
        missing = [name.strip() for name, exprs in named.items() if not answers.series.keys() >= set(exprs)]
        subjects = ["reliability"] if network.failure is not None and answers.survival is None else []
        subjects += [quoted(missing)] if missing else []
        subject = " and ".join(subjects) if answers.series else "every figure"
        is_useless = not answers.series or (network.indicators and set(missing) >= network.indicators.keys())
        if is_useless or not (self.filtered or self.method.name == "exact"):
            return (self.method.fall_back(refusal, subject, filtered=self.filtered),)
        reason = refusal.without_sampling() if self.filtered else refusal
        gap = f"No exact figures for {subject}: {reason}."
        warn(gap)
        return (gap,)

    def _request_to_sample(self, case: Case, missing: Sequence[Expr]) -> Request:
        """The missing series; and the sampled part of each indicator as one sum, so that it has one error."""
        network, failure = case.network, case.network.failure
        parts = {row: sampled_part(terms, missing) for row, terms in indicator_rows(network).items()}
        parts = {row: part for row, part in parts.items() if part is not ZERO}
        kinds = sorted({"total", "discounted"}.intersection(summary_columns(case)))
        with_errors = [op(kind, part) for kind in kinds for part in parts.values()]
        with_errors += [op("total", failure)] if failure is not None and failure in missing else []
        with_errors += [op("total", SURVIVED)] if FAILED in missing else []
        # These are what a `precision` is about.
        goals = list(self.measures) or [
            Measure(f"total({row})", op("total", parts[row])) for row in network.indicators if row in parts
        ]
        if FAILED in missing and not goals:
            goals = [Measure("unreliability()", op("final", FAILED))]
        if self.method.precision and not goals:
            raise VirmalabError(
                "`precision` is for indicators and measures, and there are none; add a --measure"
            )
        return Request(
            goals, [*missing, *parts.values()], survival=FAILED in missing, with_errors=with_errors
        )

    def _variant(self, states: Mapping[str, str]) -> tuple[Compiled, tuple[Measure, ...]]:
        """Other initial states are another network, on which the measures must be read again."""
        model = compiled(self.model).with_settings(states)
        return model, tuple(model.measure(measure.text) for measure in self.measures)

    def _run_lightly(self, settings: Settings) -> list[tuple[float, float, bool]] | ModelError:
        """Each value, its standard error, and whether it is sampled: less to send than an `Estimate`."""
        try:
            estimates = self.run(settings)
        except ModelError as error:
            return error
        return [
            (e.value, math.nan, False) if e.stderr is None else (e.value, e.stderr, True) for e in estimates
        ]


def node_exprs(node: Node) -> list[Expr]:
    """What gives a node's marginal: a condition for each of its states, or for a number the number itself."""
    return [node.value] if node.states is None else [equals(node.value, k) for k in range(len(node.states))]


def summary_columns(case: Case) -> list[str]:
    """The reductions by which an overview sums up each indicator."""
    return [name for name in _SUMMARIES if name != "discounted" or case.values[DISCOUNT_PARAMETER]]


def sampled_part(terms: Sequence[Expr], sampled: Collection[Expr]) -> Expr:
    return op("add", *(term for term in terms if term in sampled))


def _overview_request(network: Network) -> tuple[dict[str, list[Expr]], Request]:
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


def _with_summaries(case: Case, measures: Sequence[Measure], known: Answers) -> Answers:
    """Add the reductions of indicators whose exact series are known. A `final` value may need a finer run."""
    if not known.series:
        return known
    network = case.network
    terms_of = network.cached(
        _with_summaries, lambda: {op("add", *t): t for t in indicator_rows(network).values()}
    )
    reduced = dict(known.reduced)
    for reduction in reductions(measures):
        terms = terms_of.get(reduction.args[0], ()) if reduction.op in _SUMMARIES else ()
        if terms and all(term in known.series for term in terms):
            series = np.sum([known.series[term] for term in terms], axis=0)
            reduced[reduction] = reduce_series(reduction.op, series, case)
    return known._replace(reduced=reduced)


def _checked_estimates(case: Case, measures: Sequence[Measure], answers: Answers) -> dict[str, Estimate]:
    for name, indicator in case.network.indicators.items():
        series = (answers.series[term] for term in indicator.terms.values() if term in answers.series)
        if not all(np.isfinite(values).all() for values in series):
            problem = f"`{name}` is not a finite number in some slices"
            advice = "look for a division by zero, or the log or root of a negative"
            raise ModelError(f"{problem}; {advice}", indicator.location)
    return {measure.text: answers.estimate(case, measure) for measure in measures}
