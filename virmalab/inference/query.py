"""The one way in which a study evaluates a model: these measures, at these values.

    query = prepare(model, ["rate(cost)", "rate(breaks)"], method).settled()
    cost, breaks = query.run({"T_us": 3})
    table = query.run_many("Sweep", [{"T_us": months} for months in range(1, 13)])

This is also the only place where an engine is chosen. What can be exact is; the rest is sampled with a warning,
unless the method forbids that. If the method or the model's file asks for continuous time, the figures are the
limits of those of the engines. Otherwise `checked` tells how far they are from those limits.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.cache import LRUCache
from virmalab.core.run import (
    OutOfWorkError,
    WorkBudget,
    add_note,
    collect_notes,
    collect_warnings,
    keep_notes,
    task,
    warn,
)
from virmalab.core.workers import Workers
from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.continuous import (
    CHECKING,
    FOR_SERIES,
    REMOVING,
    ContinuousEstimate,
    Effort,
    RefinedNetworks,
    Setting,
    continuous_estimates,
    read_by,
    tie_to_step,
)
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
from virmalab.inference.overview import (
    SUMMARIES,
    Overview,
    continuous_overview,
    overview_request,
    sampled_part,
    summary_columns,
    summary_measures,
)
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.estimates import FAILED
from virmalab.language.expr import ZERO, Expr, op
from virmalab.model import Compiled, Model, as_model, compiled
from virmalab.network.beliefs import refuse_evidence_on_beliefs
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence, Observation, with_evidence
from virmalab.network.measures import Measure, indicator_rows, reduce_series, reductions
from virmalab.network.nodes import BELIEF
from virmalab.network.requirements import enforce

Settings = Mapping[str, Any]
"""By name: a number or a tuple of numbers for a parameter, or a text for an initial state."""

Bounds = Sequence[tuple[str, float]]
"""The text of a measure, and a number that it will be compared with. Near one, more digits are sought."""

AUTOMATIC = Method()
_AS_IT_IS: Settings = MappingProxyType({})
_VARIANTS_KEPT = 64
_UNEVENTFUL_HORIZONS = "uneventful horizons"
"""Under it a network caches the numbers of slices at which an overview has been exact, with no note."""
_TIMES_THE_SAMPLE = 1.5
"""How much more work a check may take, for a figure that is sampled: so many times that of its sample."""


class EstimateTable(NamedTuple):
    """The arrays are (points, measures)."""

    values: Floats
    """NaN at a point that the model does not allow."""
    stderr: Floats
    """NaN for what was not sampled, and for an amount that has no bound and was never seen."""
    sampled: Booleans
    refusals: dict[int, ModelError]
    """By the index of each point that the model does not allow, why not."""


def asks_for_continuous(model: Compiled, method: Method) -> bool:
    return bool(method.continuous) or model.description.time.continuous == "true"


def has_bias(model: Compiled) -> bool:
    """Whether there is anything to refine: a step that is no part of the model, or a grid."""
    return tie_to_step(model) is None or any(level.grid for level in model.network.levels.values())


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

    @cached_property
    def is_continuous(self) -> bool:
        """Whether the figures are limits. Even if that is asked, they are not where there is nothing to refine."""
        model = compiled(self.model)
        return asks_for_continuous(model, self.method) and has_bias(model)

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
        if name is None and self.is_continuous:
            found = continuous_estimates(self.setting(REMOVING), self.measures)
            name = "sample" if any(each.runs for each in found) else None
            if name or all(each.estimate for each in found):
                _warn_of_sampling(self.method, subject if name else "")
                return self.with_method(
                    name=name or "exact", runs=self.method.runs_for(case) if name else None
                )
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
        return (
            list(self.checked(settings).estimates)
            if self.is_continuous
            else self.run_as_modelled(settings, known)
        )

    def checked(
        self, settings: Settings = _AS_IT_IS, bounds: Bounds = (), secondary: Collection[str] = ()
    ) -> "Checked":
        """`run`, with the means to tell later how far the step and the grids bias each estimate."""
        later = self.with_method(executor=None)  # Which can be pickled, and holds no caches.
        if not self.is_continuous:
            return Checked(later, dict(settings), self.run_as_modelled(settings), None, bounds)
        measures = self.case_at(settings)[1]
        found = continuous_estimates(self.setting(REMOVING, settings), measures, bounds, secondary)
        return Checked(later, dict(settings), self._continuous(settings, measures, found), found)

    def to_check(
        self,
        estimates: Sequence[Estimate],
        settings: Settings = _AS_IT_IS,
        bounds: Bounds = (),
        effort: float = 1.0,
    ) -> "Checked":
        """The same, for estimates that `run` has given already."""
        return Checked(self.with_method(executor=None), dict(settings), estimates, None, bounds, effort)

    def check(
        self, settings: Settings, modelled: Sequence[Estimate], bounds: Bounds = (), effort: float = 1.0
    ) -> list[Accuracy]:
        """The bias of some estimates as modelled, within this share of a small budget of work."""
        (case, measures), method = self.case_at(settings), self.method
        accuracies = [Accuracy.unbiased(estimate, method.tolerance) for estimate in modelled]
        biased = [
            index
            for index, (measure, estimate) in enumerate(zip(measures, modelled, strict=True))
            if tie_to_step(compiled(self.model)) is None
            or _reads_a_grid(case, measure, is_sampled=estimate.stderr is not None)
        ]
        ((exact_work, sampling_work),) = CHECKING.times(effort).rounds
        if any(modelled[index].stderr is not None for index in biased):
            # The check is then about as precise as the figure, and no more.
            method = replace(
                method, runs=method.runs_for(case, chained=bool(self.observations)), precision=None
            )
            sampling_work += _TIMES_THE_SAMPLE * effort * _work_of_sampling(case, measures, method)
        else:
            method = replace(method, name=None, runs=None, precision=None)
        setting = replace(self, method=method).setting(Effort(((exact_work, sampling_work),), True), settings)
        found = continuous_estimates(setting, [measures[index] for index in biased], bounds)
        for index, each in zip(biased, found, strict=True):
            accuracies[index] = Accuracy(modelled[index], each, method.tolerance)
        return accuracies

    def setting(self, effort: Effort, settings: Settings = _AS_IT_IS) -> Setting:
        """From which any figures of the model at these settings can be found in continuous time."""
        model, _, case = self._model_at(settings)
        networks = self._variants.get(model.network, lambda: RefinedNetworks(model))
        return Setting(networks, case, self.method, effort, self.observations, self.filtered)

    def _continuous(
        self, settings: Settings, measures: Sequence[Measure], found: Sequence[ContinuousEstimate]
    ) -> list[Estimate]:
        """The estimates to give, with a note on each that misses the tolerance. One with no limit is as modelled."""
        lacking = tuple(
            measure for measure, each in zip(measures, found, strict=True) if each.estimate is None
        )
        modelled = iter(replace(self, measures=lacking).run_as_modelled(settings) if lacking else ())
        estimates = [each.estimate or next(modelled)._replace(uncertainty=math.inf) for each in found]
        by_trouble: dict[str, list[str]] = defaultdict(list)
        for measure, each in zip(measures, found, strict=True):
            for note in each.estimate.notes if each.estimate else ():
                add_note(note)
            if each.obstacle:
                instead = "as modelled" if each.estimate is None else "that of the finest step"
                ending = "" if each.is_known else f", so the figure is {instead}, and not continuous"
                by_trouble[each.obstacle + ending].append(measure.text)
        for trouble, texts in by_trouble.items():
            add_note(f"The tolerance is missed for {quoted(texts)}: {trouble}.")
        sampled = [measure.text for measure, each in zip(measures, found, strict=True) if each.runs]
        _warn_of_sampling(self.method, quoted(sampled))
        return estimates

    def run_as_modelled(
        self, settings: Settings = _AS_IT_IS, known: Answers = NOTHING_KNOWN
    ) -> list[Estimate]:
        """`run` on the model's own step and grids."""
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
        _, measures, case = self._model_at(settings)
        if self.evidence is not None:
            assert not settings, "evidence is placed on the slices of the model's own values"
            case = case.on(self.evidence.network)
        return case, measures

    def _model_at(self, settings: Settings) -> tuple[Compiled, Sequence[Measure], Case]:
        model, measures = compiled(self.model), self.measures
        if states := tuple((name, value) for name, value in settings.items() if isinstance(value, str)):
            model, measures = self._variants.get(states, lambda: self._variant(dict(states)))
            settings = {name: value for name, value in settings.items() if not isinstance(value, str)}
        case = model.case.with_values(settings) if settings else model.case
        enforce([needed for measure in measures for needed in measure.requirements], case.values)
        return model, measures, case

    def continuous_overview(self) -> tuple[Overview, "Checked"]:
        """`overview` in continuous time; and its measures, then the summaries of its indicators."""
        summaries = summary_measures(compiled(self.model).case)
        whole = replace(self, measures=(*self.measures, *summaries.values()))
        totals = [f"total({name})" for name in compiled(self.model).network.indicators]
        main = self.texts or totals or whole.texts
        with collect_notes() as notes:
            checked, count = whole.checked(secondary=set(whole.texts).difference(main)), len(self.measures)
        keep_notes(notes)
        overview = continuous_overview(
            whole.setting(FOR_SERIES),
            dict(zip(self.texts, checked.estimates[:count], strict=True)),
            dict(zip(summaries, checked.estimates[count:], strict=True)),
            max((each.runs or 0 for each in checked.found or ()), default=None),
        )
        return replace(overview, gaps=(*notes, *overview.gaps)), checked

    def overview(self, started: Overview | None = None) -> Overview:
        """All that `evaluate` reports, at the model's own values.

        Reliability takes a second solve, which a caller in a loop seldom reads. So once a network's overview
        has been exact with nothing to say, later ones await it: pass one as `started` to complete it.
        """
        case, measures = self.case_at(_AS_IT_IS)
        network, method = compiled(self.model).network, self.method
        named, request = network.cached(Overview, lambda: overview_request(network))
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


@dataclass(frozen=True, eq=False)
class Checked:
    """The estimates of a query at some settings. Their accuracy is worked out when it is first asked for."""

    query: Query
    settings: Settings
    estimates: Sequence[Estimate]
    found: Sequence[ContinuousEstimate] | None = None
    """If the estimates are continuous, what they were made from, unless that is to be found again."""
    bounds: Bounds = ()
    effort: float = 1.0
    """The share of the usual work that a check may take."""

    def only(self, texts: Sequence[str], *, effort: float = 1.0) -> "Checked":
        """For those of its measures that are worth a check."""
        places = [self.query.texts.index(text) for text in texts]
        query = replace(self.query, measures=tuple(self.query.measures[place] for place in places))
        found = None if self.found is None else [self.found[place] for place in places]
        return Checked(
            query, self.settings, [self.estimates[place] for place in places], found, self.bounds, effort
        )

    @cached_property
    def accuracies(self) -> list[Accuracy]:
        # What the engines warn of here is about no figure that was asked for.
        with collect_warnings(), collect_notes():
            query, found = replace(self.query), self.found  # A copy, so that the finer networks are not kept.
            if not query.is_continuous:
                return query.check(self.settings, self.estimates, self.bounds, self.effort)
            if found is None:
                measures = query.case_at(self.settings)[1]
                found = continuous_estimates(query.setting(REMOVING, self.settings), measures, self.bounds)
            modelled = query.run_as_modelled(self.settings)
        return [Accuracy(*pair, self.query.method.tolerance) for pair in zip(modelled, found, strict=True)]


def _work_of_sampling(case: Case, measures: Sequence[Measure], method: Method) -> float:
    """A sampler spends its work before it does any, so an empty budget tells how much that is."""
    budget = WorkBudget(0)
    with suppress(OutOfWorkError), budget.in_force():
        SamplingEngine(replace(method, name="sample")).answer(case, Request(measures))
    return -budget.left


def _warn_of_sampling(method: Method, subject: str) -> None:
    if subject and method.name is None:
        warn(f"Sampled {subject}, because exact inference cannot reach the tolerance in continuous time.")


def _reads_a_grid(case: Case, measure: Measure, *, is_sampled: bool) -> bool:
    """The sampler has no grids, unless it filters beliefs on them."""
    network = case.network
    if not any(level.grid for level in network.levels.values()):
        return False
    read = network.dependencies([read_by(reduction, case) for reduction in measure.reductions])
    if BELIEF in read or is_sampled:
        return BELIEF in read
    return any(source.kind == "level" for source in read)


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
        terms = terms_of.get(reduction.args[0], ()) if reduction.op in SUMMARIES else ()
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
