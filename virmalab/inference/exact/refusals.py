"""What exact inference cannot do, put so that the user knows why and the caller knows what else to ask."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.errors import TooLargeError, quoted
from virmalab.language.expr import Expr, ref, refs_of
from virmalab.network.clusters import Cluster
from virmalab.network.nodes import Network

_NOT_DISCRETE = {
    "belief": "a policy that acts on `expected`, `risk` or `residual_life`",
    "noise": "a decision or a figure that reads the noisy number `{}`",
}
_SAMPLING_ADVICE = re.compile(r",? ?(or )?use --method sample$|--method sample, ")


class NotExactError(TooLargeError):
    def __init__(self, message: str, culprits: frozenset[Expr]) -> None:
        super().__init__(message, culprits)
        self.culprits = culprits
        """A question that does not depend on all of these refs may still be answered."""

    def __str__(self) -> str:
        return str(self.args[0])

    def without_sampling(self) -> str:
        """The message, for a study that cannot sample."""
        return _SAMPLING_ADVICE.sub("", str(self)).rstrip(";")

    def for_records(self) -> str:
        """The same, for a study that reads records, which can stand in for a decision."""
        advice = "; give that decision an action of its own, which reads no hidden state, and a column in the records"
        return self.without_sampling() + advice * any(own.kind in _NOT_DISCRETE for own in self.culprits)


def dependencies(network: Network, exprs: Sequence[Expr]) -> frozenset[Expr]:
    """Every ref that bears on the expressions, in any slice."""
    ancestors = network.ancestors(exprs)
    definitions = [expr for source in ancestors for expr in network.definition(source)]
    return refs_of([*exprs, *definitions]).union(ancestors)


def refuse_what_is_not_discrete(network: Network, exprs: Sequence[Expr]) -> None:
    for source in sorted(dependencies(network, exprs), key=repr):
        if source.kind in _NOT_DISCRETE:
            problem = f"cannot follow {_NOT_DISCRETE[source.kind].format(source.name)}"
        elif source.kind == "level" and network.levels[source.name].grid is None:
            problem = f"needs a grid for the level `{source.name}`, written `grid: {{to: ..., cell: ...}}`"
        else:
            continue
        raise NotExactError(f"exact inference {problem}; use --method sample", frozenset([source]))


def refuse_too_many_figures(questions: int, slices: int) -> None:
    """The answers take room too, however small each cluster is."""
    try:
        check_memory(questions * slices, 8)
    except OverBudgetError as limit:
        problem = f"{questions:,} figures in each of {slices:,} slices are over {limit}"
        raise TooLargeError(f"{problem}; lengthen the step, or declare fewer copies") from None


@contextmanager
def naming_the_coupled(cluster: Cluster) -> Iterator[None]:
    try:
        yield
    except OverBudgetError as limit:
        names = cluster.names
        subject = "are coupled, and their joint states are" if len(names) > 1 else "has states and ages"
        advice = "use --method sample, a longer step, or `pace` for slow states"
        if any(source.kind == "level" for source in cluster.carried):
            advice = "use --method sample, a longer step, or wider cells"
        culprits = frozenset(cluster.carried or [ref("draw", name) for name in cluster.draws])
        raise NotExactError(f"{quoted(names)} {subject} over {limit}; {advice}", culprits) from None
