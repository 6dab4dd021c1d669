"""The log-likelihood of records: one pass of the exact engine over their distinct histories."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_warnings
from virmalab.errors import ModelError, TooLargeError
from virmalab.files.records import Records
from virmalab.inference.exact import Solver, log_likelihoods
from virmalab.inference.gradients import log_likelihood_gradient, stepped_names
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values
from virmalab.model import Compiled
from virmalab.network.case import Case
from virmalab.network.records import EncodedRecords, History, Roles, batches

# The backward pass keeps the belief of every row, and beliefs over ages are large.
_ROWS_WITH_AGES = 40_000


class Batch(NamedTuple):
    laid_out: EncodedRecords
    counts: Floats
    """How often each history occurs. It is negative for the first entries on which others are conditional."""

    @property
    def solver(self) -> Solver:
        return Solver.of(self.laid_out.network, ())


class Rank(NamedTuple):
    """How well some values explain the records. The lowest is the best."""

    impossible: float
    """How many histories they forbid; infinite if the model makes no sense with them."""
    deficit: float
    """Minus the log-likelihood of the other histories."""


@contextmanager
def exact_only(roles: Roles) -> Iterator[None]:
    """A fit cannot sample, so a refusal must not advise it."""
    try:
        yield
    except NotExactError as refusal:
        reason = _on_decisions(roles, refusal.culprits) or refusal.for_records()
        raise TooLargeError(f"fitting needs the exact likelihood of the records, but {reason}") from None


def _on_decisions(roles: Roles, culprits: frozenset[Expr]) -> str:
    """Exact inference follows neither a belief nor a noisy number, so the records must say what came of one."""
    network = roles.network
    for culprit in (own for own in culprits if own.kind in ("belief", "noise")):
        read = "a belief (`expected`, `risk` or `residual_life`)"
        read = read if culprit.kind == "belief" else f"the noisy number `{culprit.name}`"
        for name, node in network.nodes.items():
            if node.happens is None or culprit not in network.when(name).refs:
                continue
            if name not in roles.columns:
                return (
                    f"the `when` of `{name}` reads {read}; give `{name}` a column that says when it was done"
                )
            return (
                f"the `when` of `{name}` reads both {read} and a state that the records do not hold. Keep the "
                "condition on that state there, give the rest an action of its own, and give each a column"
            )
    return ""


class Likelihood:
    """Each method takes the values that differ from the model's."""

    def __init__(self, records: Records) -> None:
        assert isinstance(records.roles.model, Compiled)
        self.model, self.case = records.roles.model, records.roles.model.case
        self._histories, counts = records.histories, _counted(records)
        histories = sorted(counts, key=lambda history: history.last - history.first)
        runs = batches(histories) if records.roles.markov_components else batches(histories, _ROWS_WITH_AGES)
        self.batches = [
            Batch(records.laid_out(histories[run]), np.array([float(counts[own]) for own in histories[run]]))
            for run in runs
        ]
        with exact_only(records.roles):
            self.stepped = frozenset().union(*(stepped_names(self.case, own.solver) for own in self.batches))

    @property
    def entries(self) -> int:
        return sum(len(history.entries) for history in self._histories)

    @property
    def usual_span(self) -> float:
        """The mean time up to a unit's last row."""
        return max(float(np.mean([history.last for history in self._histories])), 1.0) * self.case.step

    def allows(self, values: Values) -> bool:
        """Whether the model makes sense with these values, whatever it makes of the records."""
        try:
            self._logs(self.case.with_values(values))
        except ModelError:
            return False
        return True

    def rank(self, values: Values) -> Rank:
        try:
            logs = self._logs(self.case.with_values(values))
        except ModelError:
            return Rank(np.inf, np.inf)
        possible = [np.isfinite(own) for own in logs]
        total = sum(
            batch.counts[kept] @ own[kept]
            for batch, own, kept in zip(self.batches, logs, possible, strict=True)
        )
        return Rank(float(sum(np.count_nonzero(~kept) for kept in possible)), -float(total))

    def value(self, values: Values) -> float:
        """Minus infinity where the model is not valid, or forbids a history."""
        impossible, deficit = self.rank(values)
        return -np.inf if impossible else -deficit

    def with_gradient(self, values: Values) -> tuple[float, dict[str, Any]]:
        total, gradient = 0.0, dict.fromkeys(values, 0.0)
        try:
            case = self.case.with_values(values)
            for laid_out, counts in self.batches:
                found = log_likelihood_gradient(
                    case.on(laid_out.network), laid_out.timeline, list(values), counts
                )
                if not np.isfinite(found.logs).all():
                    return -np.inf, {}
                total += float(counts @ found.logs)
                gradient = {name: slope + found.gradient[name] for name, slope in gradient.items()}
        except ModelError:
            return -np.inf, {}
        return total, gradient

    def _logs(self, case: Case) -> list[Floats]:
        logs = []
        for batch in self.batches:
            network, timeline = batch.laid_out.network, batch.laid_out.timeline
            by_row = log_likelihoods(case.on(network), timeline)
            logs.append(np.add.reduceat(by_row, timeline.bounds[:-1]))
        return logs


def only_trying() -> AbstractContextManager[object]:
    """What an engine warns of, such as a grid that is too short, matters only at the values that are kept."""
    return collect_warnings()


def _counted(records: Records) -> dict[History, int]:
    counts: Counter[History] = Counter()
    for history, count in Counter(records.histories).items():
        for piece in _pieces(records.roles, history):
            counts[piece] += count
            if piece.opening != "new":
                counts[piece.before(1)] -= count
    return {history: count for history, count in counts.items() if count}


def _pieces(roles: Roles, history: History) -> Iterator[History]:
    """Cut at each entry after which the past does not matter: equal pieces are then worked out once."""
    entries = history.entries
    cuts: Sequence[int] = ()
    if roles.markov_components is not None:
        cuts = [
            place
            for place in range(len(entries) - 1)
            if entries[place].slice and roles.tells_all(entries[place].seen)
        ]
    firsts, lasts = [0, *cuts], [*cuts, len(entries) - 1]
    for index, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        own, opening = entries[first : last + 1], "placed" if index else history.opening
        shift = own[0].slice if opening == "placed" and not roles.reads_calendar else 0
        if shift:
            own = tuple(replace(entry, slice=entry.slice - shift) for entry in own)
        end = history.last - shift if index == len(cuts) else own[-1].slice
        yield History(own, opening, end, history.unit)
