"""Exact expectations: each question goes to the cluster that it reads, or to a join of several."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.inference.exact.chain import Chain
from virmalab.inference.exact.circuit import Questions, Tally
from virmalab.inference.exact.coefficients import Coefficients
from virmalab.inference.exact.elimination import addends
from virmalab.inference.exact.joins import Join, Joined
from virmalab.inference.exact.passes import Pass
from virmalab.inference.exact.refusals import (
    naming_the_coupled,
    refuse_too_many_figures,
    refuse_what_is_not_discrete,
)
from virmalab.language.expr import Expr, features, op, ref
from virmalab.language.numeric import Values
from virmalab.network.case import Case
from virmalab.network.clusters import Cluster, clusters
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

NEGLIGIBLE = 1e-20
"""A joint state less probable than this is dropped, and counted."""
UNDERFLOW = 1e-290
"""The bound when nothing may be dropped that a float can hold."""

Fill = Callable[[Coefficients, Values], Floats]
plain_timeline = lru_cache(maxsize=8)(Timeline.of)


@dataclass(frozen=True, eq=False)
class Solution:
    series: Floats
    """By question and by row. It means nothing from the row where a history's evidence becomes impossible."""
    log_scales: Floats
    """The log-likelihood of each row's evidence, given that before it."""
    dropped: float
    """The probability dropped as negligible, in all."""
    errors: Floats
    """For each question, about the most that this can change its value in a slice."""
    passes: Sequence[Pass]
    joined: Sequence[tuple[Joined, Floats, Floats]]
    """Each join, with its numbers and the probabilities that it was supplied."""


class Solver:
    """Worked out once for a network and a list of questions; `solve` then takes any parameter values."""

    def __init__(self, network: Network, questions: Sequence[Expr]) -> None:
        self.network, self.questions = network, tuple(questions)
        refuse_what_is_not_discrete(network, [*questions, *network.weights])
        found = clusters(network, questions)
        self._owner = {source: index for index, cluster in enumerate(found) for source in cluster.sources}
        local, shared = self._sorted_questions(bool(found))
        tallies: list[list[tuple[Expr, ...]]] = [[] for _ in found]
        self.joins = [self._join(_summed(asked), tallies) for asked in shared]
        joined = [expr for join in self.joins for expr in join.questions.exprs]
        self.chains = [
            Chain(network, cluster, _summed(local[index]), tallies[index], joined)
            for index, cluster in enumerate(found)
        ]
        self.chain_answers = [list(local[index]) for index in range(len(found))]
        """For each chain, the question that each of its first columns adds to."""
        self.join_answers = [list(asked) for asked in shared]

    @classmethod
    def of(cls, network: Network, questions: Sequence[Expr]) -> "Solver":
        return network.cached(("solver", *questions), lambda: cls(network, questions))

    @property
    def stepped_params(self) -> frozenset[str]:
        """The parameters that act through the structure or the calendar, and so have no derivative."""
        by_row = [feature for chain in self.chains for own in chain.row_features for feature in own]
        by_row += [feature for join in self.joins for feature in join.row_features]
        shaping = [part.shaping_params for parts in (self.chains, self.joins) for part in parts]
        return frozenset({"step", "horizon"}).union(*shaping, *(feature.params for feature in by_row))

    def solve(
        self,
        case: Case,
        timeline: Timeline | None = None,
        *,
        negligible: float = NEGLIGIBLE,
        smooth: bool = False,
    ) -> Solution:
        with self.solving(
            case, timeline, negligible=negligible, smooth=smooth, keep_beliefs=False
        ) as solution:
            return solution

    @contextmanager
    def solving(
        self,
        case: Case,
        timeline: Timeline | None = None,
        *,
        negligible: float = NEGLIGIBLE,
        smooth: bool = False,
        keep_beliefs: bool = True,
        fill: Fill = Coefficients.numbers,
    ) -> Iterator[Solution]:
        """A solution whose passes can be run backwards for as long as the context lasts."""
        timeline = plain_timeline(case.slices) if timeline is None else timeline
        refuse_too_many_figures(len(self.questions), len(timeline))
        passes, columns = [], []
        with ExitStack() as graphs:
            with task("Clusters", len(self.chains)) as advance:
                for chain in self.chains:
                    with naming_the_coupled(chain.cluster), ExitStack() as own:
                        schedule = chain.schedule(case.values, timeline)
                        (graphs if keep_beliefs else own).enter_context(schedule.layout.graph.in_use())
                        done = Pass(schedule, case.values, fill(schedule.layout.coefficients, case.values))
                        backwards = smooth and bool(chain.cluster.weights)
                        trace = done.forward(negligible, keep_beliefs=keep_beliefs or backwards)
                        columns.append(done.smoothed() if backwards else trace.series)
                        schedule.layout.check_grids(columns[-1])
                        passes.append(done)
                    advance(1)
            yield self._solution(case.values, timeline, passes, columns, fill)

    def derivatives(
        self, solution: Solution, by_series: Floats | None = None, by_history: Floats | None = None
    ) -> list[tuple[Coefficients, Floats]]:
        """One backward pass, inside `solving`: the derivative of a quantity by every slot.

        Give its derivatives by `series` (without evidence), or by each history's log-likelihood at the last
        row of that history.
        """
        rows = solution.series.shape[1]
        by_columns = [np.zeros_like(done.trace.series) for done in solution.passes]
        found = []
        if by_series is not None:
            for by_column, answers in zip(by_columns, self.chain_answers, strict=True):
                by_column[:, : len(answers)] = by_series[answers].T
            for join, answers, (joined, numbers, supplied) in zip(
                self.joins, self.join_answers, solution.joined, strict=True
            ):
                by_slot, by_supplied = joined.derivatives(
                    numbers, supplied, np.ascontiguousarray(by_series[answers].T)
                )
                found.append((joined.coefficients, by_slot))
                first = 0
                for (chain, _), tally in zip(join.tallied, _tallies(join, solution.passes), strict=True):
                    by_columns[chain][:, _columns(tally)] += by_supplied[:, first : first + tally.count]
                    first += tally.count
        for done, by_column in zip(solution.passes, by_columns, strict=True):
            by_slot = done.derivatives(
                None if by_series is None else by_column, np.zeros(rows) if by_history is None else by_history
            )
            found.append((done.layout.coefficients, by_slot))
        return found

    def _solution(
        self, values: Values, timeline: Timeline, passes: list[Pass], columns: list[Floats], fill: Fill
    ) -> Solution:
        series, errors = np.zeros((len(self.questions), len(timeline))), np.zeros(len(self.questions))
        log_scales, dropped = np.zeros(len(timeline)), 0.0
        for done, own, answers in zip(passes, columns, self.chain_answers, strict=True):
            series[answers] += own[:, : len(answers)].T
            dropped += (lost := float(done.trace.dropped.sum()))
            if lost:
                errors[answers] += lost * _largest(done.numbers.expected[:, : len(answers)], axis=0)
            if done.layout.has_evidence:
                with np.errstate(divide="ignore"):
                    log_scales += np.log(done.trace.scales)
        laid_out = []
        for join, answers in zip(self.joins, self.join_answers, strict=True):
            tallies = _tallies(join, passes)
            carried = [source for chain, _ in join.tallied for source in self.chains[chain].cluster.carried]
            with naming_the_coupled(
                Cluster(tuple(carried), tuple(draw.name for draw in join.questions.draws), ())
            ):
                joined = join.laid_out(values, timeline, tallies)
            read = [
                columns[chain][:, _columns(tally)]
                for (chain, _), tally in zip(join.tallied, tallies, strict=True)
            ]
            numbers = fill(joined.coefficients, values)
            supplied = np.ascontiguousarray(np.hstack([np.zeros((len(timeline), 0)), *read]))
            own = joined.series(numbers, supplied)
            if np.isnan(own).any() and np.isnan(numbers[joined.circuit.tape.edge_slot]).any():
                raise joined.coefficients.fault(values, joined.circuit.tape.edge_slot.astype(np.int64))
            series[answers] += own.T
            errors[answers] += dropped * _largest(numbers[joined.circuit.tape.reward_slot], axis=None)
            laid_out.append((joined, numbers, supplied))
        return Solution(series, log_scales, dropped, errors, passes, laid_out)

    def _owners(self, refs: frozenset[Expr]) -> set[int | None]:
        """The clusters that some refs belong to, with None for a draw that belongs to none."""
        return {self._owner.get(source) for source in self.network.sources(refs)}

    def _sorted_questions(
        self, has_chains: bool
    ) -> tuple[dict[int, dict[int, list[Expr]]], list[dict[int, list[Expr]]]]:
        """The addends of each question, by the cluster that they read; and those that read more, in groups."""
        local: dict[int, dict[int, list[Expr]]] = defaultdict(lambda: defaultdict(list))
        shared: dict[frozenset[Expr], dict[int, list[Expr]]] = defaultdict(lambda: defaultdict(list))
        for index, question in enumerate(self.questions):
            for part in addends(question):
                owners = self._owners(part.refs) or {0 if has_chains else None}
                if len(owners) == 1 and (owner := owners.pop()) is not None:
                    local[owner][index].append(part)
                else:
                    shared[frozenset(self.network.sources([part]))][index].append(part)
        return local, list(shared.values())

    def _join(self, expectations: list[Expr], tallies: list[list[tuple[Expr, ...]]]) -> Join:
        outside: set[Expr] = set()
        exprs = expectations
        while fresh := self.network.sources(exprs) - self._owner.keys() - outside:
            outside |= fresh
            exprs = [expr for source in fresh for expr in self.network.definition(source)]
        draws = [draw for name, draw in self.network.draws.items() if ref("draw", name) in outside]
        questions = Questions(draws, expectations)

        def in_one_cluster(refs: frozenset[Expr]) -> bool:
            return len(owners := self._owners(refs)) == 1 and None not in owners

        summaries: dict[int, list[Expr]] = defaultdict(list)
        for summary in features(questions.exprs, in_one_cluster):
            summaries[self._owner[self.network.sources([summary]).pop()]].append(summary)
        for chain, own in summaries.items():
            if tuple(own) not in tallies[chain]:
                tallies[chain].append(tuple(own))
        return Join(
            questions, [(chain, tallies[chain].index(tuple(own))) for chain, own in summaries.items()]
        )


def _summed(asked: dict[int, list[Expr]]) -> list[Expr]:
    return [op("add", *own) for own in asked.values()]


def _tallies(join: Join, passes: Sequence[Pass]) -> list[Tally]:
    return [passes[chain].layout.circuit.tallies[tally] for chain, tally in join.tallied]


def _columns(tally: Tally) -> slice:
    return slice(tally.first_column, tally.first_column + tally.count)


def _largest(numbers: Floats, axis: int | None) -> Floats:
    return np.asarray(np.abs(numbers).max(axis=axis, initial=0, where=np.isfinite(numbers)))
