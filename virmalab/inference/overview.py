"""All that `evaluate` reports: what is asked of the engines for it, and how it is put together in continuous time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import add_note
from virmalab.errors import quoted
from virmalab.inference.continuous import SeriesLimit, Setting, continuous_series, continuous_survival
from virmalab.inference.engines import Answers, Estimate, Request
from virmalab.inference.exact import Survival
from virmalab.inference.sampling.estimates import FAILED, SURVIVED, Sample
from virmalab.language.expr import HORIZON, Expr, equals, op
from virmalab.network.case import Case
from virmalab.network.measures import Measure, indicator_rows
from virmalab.network.nodes import DISCOUNT_PARAMETER, Network, Node

SUMMARIES = ("total", "mean", "rate", "peak", "discounted")
UNAVAILABILITY, RISK = "mean(failure)", "unreliability()"
"""The texts of the two summaries of `failure`."""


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


def continuous_overview(
    setting: Setting, measures: Mapping[str, Estimate], summaries: Mapping[Expr, Estimate], runs: int | None
) -> Overview:
    """Add the series to some continuous measures. One that could not be found is left blank, with a note."""
    network = setting.case.network
    named, request = overview_request(network)
    rows = indicator_rows(network)
    at_slices, amounts = continuous_series(setting, request.series, {x for row in rows.values() for x in row})
    limits = at_slices | {_amount(term): limit for term, limit in amounts.items()}
    named |= {name: list(map(_amount, named[name])) for name in network.indicators}
    curves = time_alive = None
    if network.failure is not None:
        named["reliability "] = [SURVIVED, FAILED]
        if survival := continuous_survival(setting):
            limits[SURVIVED], limits[FAILED], mean_alive = survival
            curves, time_alive = (
                _curves(limits[SURVIVED], limits[FAILED]),
                setting.case.step * mean_alive.values,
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
