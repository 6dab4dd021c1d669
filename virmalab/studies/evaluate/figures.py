"""The figures of an evaluation, as the engines give them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import tentative, warn
from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.inference.exact import Series, Survival, exact_series, mean_sizes, survival
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.estimates import FAILED, Sample
from virmalab.language.expr import ZERO, Expr, equals, op
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.measures import Measure, reduce_series, reductions
from virmalab.network.nodes import DISCOUNT_PARAMETER, Network, Node
from virmalab.studies.common.measuring import Estimate, estimates, exact_reductions, indicator_rows
from virmalab.studies.common.method import Method

_SUMMARIES = ("total", "mean", "rate", "peak", "discounted")


@dataclass(frozen=True, eq=False)
class Figures:
    series: Mapping[Expr, Floats] = field(default_factory=dict)
    """The expected value, in each slice, of every question that could be answered."""
    survival: Survival | None = None
    dropped: float = 0.0
    log_likelihood: float | None = None
    gaps: tuple[str, ...] = ()
    """What is not exact, and why."""
    sample: Sample | None = None
    sampled: frozenset[Expr] = frozenset()
    """The questions whose series come from the sample."""
    measures: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def is_partly_exact(self) -> bool:
        return self.sample is not None and bool(self.series.keys() - self.sample.series.keys())


def node_questions(node: Node) -> list[Expr]:
    """A condition for each of a node's states; for a number, itself."""
    return [node.value] if node.states is None else [equals(node.value, k) for k in range(len(node.states))]


def questions_by_name(network: Network) -> dict[str, list[Expr]]:
    """All that an evaluation asks: the indicators' terms and the failure first, then the nodes."""
    named = {name: list(indicator.terms.values()) for name, indicator in network.indicators.items()}
    if network.failure is not None:
        # The space keeps it apart from an indicator of that name.
        named["availability "] = [network.failure]
    return named | {
        name: node_questions(node) for name, node in network.nodes.items() if name not in network.measurements
    }


def summary_columns(case: Case) -> list[str]:
    return [name for name in _SUMMARIES if name != "discounted" or case.values[DISCOUNT_PARAMETER]]


def find_figures(
    case: Case, evidence: Evidence | None, filtered: bool, method: Method, measures: Sequence[Measure]
) -> Figures:
    network = case.network
    method.check_evidence(evidence, filtered)
    named, questions, headline = network.cached(find_figures, lambda: _questions(network))
    case = case if evidence is None else case.on(evidence.network)
    figures = Figures()
    if method.may_be_exact:
        figures, refusals = _exact_figures(case, evidence, filtered, questions, headline)
        figures = replace(figures, gaps=_gaps(network, named, figures, refusals, method, filtered))
    exact = exact_reductions(case, measures, evidence, filtered, method, _read_off(case, measures, figures))
    missing = [question for question in questions if question not in figures.series]
    missing += [FAILED, SURVIVED] if network.failure is not None and figures.survival is None else []
    if method.name == "exact" or filtered:
        missing = []
    if missing or len(exact) < len(reductions(measures)):
        sample = _sample(case, evidence, method, measures, exact, missing)
        figures = replace(_with_sample(figures, sample), sampled=frozenset(missing))
    _refuse_undefined(network, named, figures.series)
    found = estimates(case, measures, exact, figures.sample)
    return replace(figures, measures={own.text: value for own, value in zip(measures, found, strict=True)})


def _exact_figures(
    case: Case, evidence: Evidence | None, filtered: bool, questions: list[Expr], headline: set[Expr]
) -> tuple[Figures, list[NotExactError]]:
    """What can be exact. The last refusal is that of reliability, if it is missing."""

    def answer(asked: Sequence[Expr]) -> Series:
        # A state too rare to show in any indicator does not justify a finer, slower run.
        slack = np.array([0.0 if question in headline else np.inf for question in asked])
        with tentative():
            return exact_series(
                case, asked, evidence, filtered=filtered, sizes=lambda s: mean_sizes(s) + slack
            )

    try:
        answered, found, refusals = answerable(case.network, questions, answer)
    except NotExactError as refusal:
        return Figures(), [refusal]
    series, failure = dict(zip(answered, found.values, strict=True)), case.network.failure
    figures = Figures(series, None, found.dropped, found.log_likelihood)
    try:
        if failure is not None and failure in series:
            figures = replace(figures, survival=survival(case, failure, evidence, filtered=filtered))
    except NotExactError as refusal:
        refusals.append(refusal)
    return figures, refusals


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
                q for q in questions if not refusal.culprits <= network.dependencies([q, *network.weights])
            ]
            if len(left) in (0, len(questions)):
                raise refusals[0] from None
            questions = left


def _read_off(case: Case, measures: Sequence[Measure], figures: Figures) -> dict[Expr, float]:
    """The reductions of indicators whose exact series are at hand. A `final` value may need a finer run."""
    terms_of = {op("add", *terms): terms for terms in indicator_rows(case.network).values()}
    found = {}
    for reduction in reductions(measures):
        terms = terms_of.get(reduction.args[0]) if reduction.op in _SUMMARIES else None
        if terms is not None and figures.series.keys() >= set(terms):
            series = np.sum([figures.series[term] for term in terms], axis=0)
            found[reduction] = reduce_series(reduction.op, series, case)
    return found


def _gaps(
    network: Network,
    named: Mapping[str, list[Expr]],
    figures: Figures,
    refusals: list[NotExactError],
    method: Method,
    filtered: bool,
) -> tuple[str, ...]:
    if not refusals:
        return ()
    missing = [name.strip() for name, own in named.items() if not figures.series.keys() >= set(own)]
    subjects = ["reliability"] if network.failure is not None and figures.survival is None else []
    subjects += [quoted(missing)] if missing else []
    subject = " and ".join(subjects) if figures.series else "every figure"
    is_useless = not figures.series or (network.indicators and set(missing) >= network.indicators.keys())
    if is_useless or not (filtered or method.name == "exact"):
        return (method.fall_back(refusals[0], subject, filtered=filtered),)
    gap = f"No exact figures for {subject}: {refusals[0].without_sampling() if filtered else refusals[0]}."
    warn(gap)
    return (gap,)


def sampled_part(terms: Sequence[Expr], sampled: Collection[Expr]) -> Expr:
    return op("add", *(term for term in terms if term in sampled))


def _sample(
    case: Case,
    evidence: Evidence | None,
    method: Method,
    measures: Sequence[Measure],
    exact: Mapping[Expr, float],
    missing: list[Expr],
) -> Sample:
    network, failure = case.network, case.network.failure
    parts = {row: sampled_part(terms, missing) for row, terms in indicator_rows(network).items()}
    parts = {row: part for row, part in parts.items() if part is not ZERO}
    totals = [Measure(f"total({row})", op("total", parts[row])) for row in network.indicators if row in parts]
    kinds = {"total", "discounted"}.intersection(summary_columns(case))
    others = [op(kind, part) for kind in sorted(kinds) for part in parts.values()]
    others += [op("total", failure)] if failure is not None and failure in missing else []
    others += [op("total", SURVIVED)] if FAILED in missing else []
    goals = list(measures or totals)
    if FAILED in missing and not goals:
        goals = [Measure("unreliability()", op("final", FAILED))]
    if method.precision and not goals:
        raise VirmalabError("`precision` is for indicators and measures, and there are none; add a --measure")
    # What is exact as a measure may still be needed with the error of its sample.
    exact = {reduction: value for reduction, value in exact.items() if reduction not in others}
    return method.sample(case, goals, exact, evidence, series=[*missing, *parts.values()], others=others)


def _with_sample(figures: Figures, sample: Sample) -> Figures:
    curves = figures.survival
    if curves is None and FAILED in sample.series:
        alive, failed = sample.series[SURVIVED], sample.series[FAILED]
        with np.errstate(invalid="ignore"):
            curves = Survival(alive, failed, np.diff(failed, prepend=0) / np.concatenate([[1], alive[:-1]]))
    return replace(figures, series={**sample.series, **figures.series}, survival=curves, sample=sample)


def _questions(network: Network) -> tuple[dict[str, list[Expr]], list[Expr], set[Expr]]:
    named = questions_by_name(network)
    headline = {question for name, own in named.items() if name not in network.nodes for question in own}
    return named, list(dict.fromkeys(question for own in named.values() for question in own)), headline


def _refuse_undefined(
    network: Network, named: Mapping[str, list[Expr]], series: Mapping[Expr, Floats]
) -> None:
    for name, indicator in network.indicators.items():
        if not all(np.isfinite(series[term]).all() for term in named[name] if term in series):
            problem = f"`{name}` is not a finite number in some slices"
            raise ModelError(
                f"{problem}; look for a division by zero, or the log or root of a negative",
                indicator.location,
            )
