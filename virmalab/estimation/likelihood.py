"""The likelihood of records, by the exact engine's forward pass.

Units are independent, and the filter gives the probability of each slice's evidence y_t given what came before:

    log L(values) = sum over histories h of  n_h * sum over slices t of  log P(y_t | y_1..t-1, values)

The count n_h says how often a history occurs, so that equal ones are filtered once. A unit first seen in
mid-life is conditional on its first entry, so that entry alone is a history too, with a negative count. With
covariates, `values` holds each history's own, and histories are equal only if those are.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError, TooLargeError
from virmalab.files.records import Records
from virmalab.files.records.batches import Batch, encoded_batches
from virmalab.inference.exact import UNDERFLOW, Solver, log_likelihoods
from virmalab.inference.gradients import log_likelihood_gradient, stepped_names
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values
from virmalab.network.case import Case
from virmalab.network.records import History, Roles
from virmalab.network.timeline import Timeline

# The backward pass keeps the belief of every row, and beliefs over ages are large.
_ROWS_WITH_AGES = 40_000


class Misfit(NamedTuple):
    """Orders sets of values, the best first, even where they forbid some of the records."""

    impossible: float
    """How many histories they forbid; infinite if the model is not valid with them."""
    negative_log_likelihood: float
    """Of the other histories."""


class Likelihood:
    """The records, encoded once. Each method takes the parameter values that differ from the model's.

    `counts` are the histories to filter and their n_h, by default the fewest that give the records' likelihood.
    """

    def __init__(self, records: Records, counts: Mapping[History, float] | None = None) -> None:
        self.records, self.case = records, records.roles.case
        counts = counts or counted_pieces(records.roles, Counter(records.histories))
        histories, first_row = list(counts), 0
        if histories and histories[0].covariates:
            # No unit need have the file's values, so what those would not allow must limit no estimate.
            self.case = self.case.with_values(dict(histories[0].covariates))
        most_rows = () if records.roles.markov_components else (_ROWS_WITH_AGES,)
        self._batches: list[tuple[Batch, Floats]] = []
        self.last_rows: dict[History, int] = {}
        """Where each history ends in `by_slice`."""
        for batch in encoded_batches(records.roles, histories, *most_rows):
            self._batches.append((batch, np.array([float(counts[history]) for history in batch.histories])))
            self.last_rows.update(zip(batch.histories, (first_row + batch.last_rows).tolist(), strict=True))
            first_row += len(batch.timeline)

    def _batches_at(self, values: Values) -> Iterator[tuple[Case, Timeline, Floats]]:
        """What every pass of the engine runs on: a case, the timeline of some histories, and their counts."""
        case = self.case.with_values(values)
        for batch, counts in self._batches:
            yield batch.case_at(case), batch.timeline, counts

    @cached_property
    def stepped(self) -> frozenset[str]:
        """The parameters that act in jumps, such as a period or a threshold."""
        solvers = (Solver.of(batch.network, ()) for batch, _ in self._batches)
        return frozenset().union(*(stepped_names(self.case, solver) for solver in solvers))

    @property
    def usual_span(self) -> float:
        """The mean time up to a unit's last row."""
        return max(float(np.mean([history.last for history in self.records.histories])), 1.0) * self.case.step

    def by_slice(self, values: Values) -> Floats:
        """(rows,): log P(y_t | y_1..t-1), history after history. It raises if the model is not valid."""
        return np.concatenate([log_likelihoods(case, rows) for case, rows, _ in self._batches_at(values)])

    def misfit(self, values: Values) -> Misfit:
        impossible, total = 0, 0.0
        try:
            for case, timeline, counts in self._batches_at(values):
                logs = np.add.reduceat(log_likelihoods(case, timeline), timeline.bounds[:-1])
                is_possible = np.isfinite(logs)
                impossible += int(np.count_nonzero(~is_possible))
                total += float(counts[is_possible] @ logs[is_possible])
        except ModelError:
            return Misfit(np.inf, np.inf)
        return Misfit(impossible, -total)

    def value(self, values: Values) -> float:
        """log L. It is minus infinity where the model is not valid, or forbids a history."""
        impossible, negative_log_likelihood = self.misfit(values)
        return -np.inf if impossible else -negative_log_likelihood

    def with_gradient(self, values: Values) -> tuple[float, dict[str, Any]]:
        """log L, and its derivative by each of `values`, from one backward pass."""
        total, gradient = 0.0, dict.fromkeys(values, 0.0)
        try:
            for case, timeline, counts in self._batches_at(values):
                batch = log_likelihood_gradient(case, timeline, list(values), counts)
                if not np.isfinite(batch.logs).all():
                    return -np.inf, {}
                total += float(counts @ batch.logs)
                gradient = {name: slope + batch.gradient[name] for name, slope in gradient.items()}
        except ModelError:
            return -np.inf, {}
        return total, gradient

    def coefficients(self, values: Values) -> Floats:
        """The engine's probabilities c, of which L is a polynomial. Records that observe nothing have none."""
        tables: list[Floats] = [np.zeros(0)]
        for case, timeline, _ in self._batches_at(values):
            tables += Solver.of(case.network, ()).coefficients(case.values, timeline)
        return np.concatenate(tables)

    def with_expected_counts(self, values: Values) -> tuple[float, Floats]:
        """log L, and how often each coefficient is expected to be used given the records: c * dlog L / dc."""
        total, expected = 0.0, [np.zeros(0)]
        for case, timeline, counts in self._batches_at(values):
            solver, weights = Solver.of(case.network, ()), np.zeros(len(timeline))
            weights[timeline.bounds[1:] - 1] = counts
            try:
                with solver.differentiable(case, timeline, negligible=UNDERFLOW) as solution:
                    logs = np.add.reduceat(solution.log_likelihoods, timeline.bounds[:-1])
                    if not np.isfinite(logs).all():
                        return -np.inf, np.zeros(0)
                    gradients = solver.gradient(solution, d_log_likelihood=weights)
            except NotExactError:
                return -np.inf, np.zeros(0)
            total += float(counts @ logs)
            expected += [np.nan_to_num(table.evaluate(case.values) * slopes) for table, slopes in gradients]
        return total, np.concatenate(expected)


def counted_pieces(roles: Roles, histories: Mapping[History, float]) -> dict[History, float]:
    """The distinct pieces of histories that occur so many times, the shortest first."""
    counts: dict[History, float] = defaultdict(float)
    for history, count in histories.items():
        for piece in _independent_pieces(roles, history):
            counts[piece] += count
            if piece.opening != "new":
                counts[piece.before(1)] -= count
    pieces = sorted(counts, key=lambda piece: piece.last - piece.first)
    return {piece: counts[piece] for piece in pieces if counts[piece]}


def _independent_pieces(roles: Roles, history: History) -> Iterator[History]:
    """Cut at each entry that reveals a Markov state, so that a panel reduces to its distinct pairs of visits."""
    candidates = enumerate(history.entries[:-1]) if roles.markov_components is not None else ()
    cuts = [place for place, entry in candidates if entry.slice and roles.reveals_whole_state(entry.seen)]
    for index, (first, last) in enumerate(zip([0, *cuts], [*cuts, len(history.entries) - 1], strict=True)):
        entries, opening = history.entries[first : last + 1], "placed" if index else history.opening
        shift = entries[0].slice if opening == "placed" and not roles.reads_calendar else 0
        if shift:
            entries = tuple(replace(entry, slice=entry.slice - shift) for entry in entries)
        end = history.last - shift if index == len(cuts) else entries[-1].slice
        yield replace(history, entries=entries, opening=opening, last=end, origin=None)


@contextmanager
def exact_only(roles: Roles) -> Iterator[None]:
    """A likelihood cannot be sampled, so a refusal of the exact engine must give other advice."""
    try:
        yield
    except NotExactError as refusal:
        reason = _advice_on_decisions(roles, refusal.culprits) or refusal.for_records()
        raise TooLargeError(f"fitting needs the exact likelihood of the records, but {reason}") from None


def _advice_on_decisions(roles: Roles, culprits: frozenset[Expr]) -> str:
    """Exact inference follows neither a belief nor a noisy number, so the records must say what came of one."""
    for culprit in (source for source in culprits if source.kind in ("belief", "noise")):
        read = "a belief (`expected`, `risk` or `residual_life`)"
        read = read if culprit.kind == "belief" else f"the noisy number `{culprit.name}`"
        for name, node in roles.network.nodes.items():
            if node.happens is None or culprit not in roles.network.when(name).refs:
                continue
            if name not in roles.columns:
                advice = f"give `{name}` a column that says when it was done"
                return f"the `when` of `{name}` reads {read}; {advice}"
            return (
                f"the `when` of `{name}` reads both {read} and a state that the records do not hold. Keep the "
                "condition on that state there, give the rest an action of its own, and give each a column"
            )
    return ""
