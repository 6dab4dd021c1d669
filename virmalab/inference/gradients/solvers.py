"""The solvers behind some reductions, for the engines that run on their structure."""

from collections.abc import Sequence
from typing import NamedTuple

from virmalab.inference.exact import Solver, first_passage, independent_causes
from virmalab.inference.gradients.obstacles import stepped_names
from virmalab.language.expr import Expr
from virmalab.network.case import Case
from virmalab.network.measures import OF_FAILURE, OVER_SLICES


class Solvers(NamedTuple):
    of_series: Solver
    """Its questions are what is reduced over the slices."""
    of_causes: list[Solver]
    """For each independent cause of failure: the chance that it has not yet held, and that it has."""

    @classmethod
    def of(cls, case: Case, reductions: Sequence[Expr]) -> "Solvers":
        network, causes = case.network, []
        if network.failure and any(own.op in OF_FAILURE for own in reductions):
            # Evidence can tie together causes that would be independent without it.
            causes = [network.failure] if network.weights else independent_causes(network, network.failure)
        watches = (first_passage(network, cause) for cause in causes)
        questions = dict.fromkeys(own.args[0] for own in reductions if own.op in OVER_SLICES)
        return cls(
            Solver.of(network, list(questions)),
            [Solver.of(watch.network, [watch.survives, watch.has_failed]) for watch in watches],
        )

    @property
    def everyone(self) -> list[Solver]:
        return [self.of_series, *self.of_causes]

    def row_of(self, reduction: Expr) -> int:
        """The place of its series among the answers of `of_series`."""
        return self.of_series.exprs.index(reduction.args[0])

    def stepped(self, case: Case, also: Sequence[Expr]) -> frozenset[str]:
        """The parameters that make their answers, or `also`, jump."""
        return frozenset().union(*(stepped_names(case, solver, also) for solver in self.everyone))
