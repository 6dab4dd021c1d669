"""What a search has found out. Algorithms go through it, so no policy is evaluated twice."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from virmalab.studies.optimize.pareto import Scores
from virmalab.studies.optimize.problem import Appraisal, Problem, Trial
from virmalab.studies.optimize.space import Policy

Evaluate = Callable[[Sequence[Trial]], Iterator[Appraisal]]

RULED_OUT = 1e6
"""Added to the violation of a policy that is not evaluated, so that any other counts as nearer."""


class Ledger:
    """`known` may come from an earlier run. Only `seen` steers this one, which is why resuming is exact."""

    def __init__(
        self,
        problem: Problem,
        evaluate: Evaluate,
        known: dict[Policy, Appraisal] | None = None,
        after_each: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem = problem
        self.known = {} if known is None else known
        self.seen: dict[Policy, tuple[tuple[float, ...], float]] = {}
        self._evaluate, self._after_each = evaluate, after_each

    def score(self, policies: Sequence[Policy]) -> Scores:
        """The costs and the violation of each policy, evaluating those that need it."""
        goals = self.problem.goals
        new = {policy: self.problem.ruled_out(policy) for policy in policies if policy not in self.seen}
        appraisals = self.appraisals([policy for policy, ruled_out in new.items() if ruled_out is None])
        for policy, ruled_out in new.items():
            if ruled_out is None:
                values = next(appraisals).values
                self.seen[policy] = goals.costs(values), goals.violation(values)
            else:
                self.seen[policy] = (
                    (np.inf,) * len(goals.signs),
                    RULED_OUT + goals.violation(ruled_out.values),
                )
            self._after_each()
        return self.scores(policies)

    def appraisals(self, policies: Sequence[Policy]) -> Iterator[Appraisal]:
        """The appraisal of each of some different policies."""
        evaluated = self._evaluate([Trial(policy) for policy in policies if policy not in self.known])
        for policy in policies:
            if policy not in self.known:
                self.known[policy] = next(evaluated)
            yield self.known[policy]

    def scores(self, policies: Iterable[Policy]) -> Scores:
        rows = [self.seen[policy] for policy in policies]
        costs = np.array([row[0] for row in rows]).reshape(len(rows), len(self.problem.goals.signs))
        return Scores(costs, np.array([row[1] for row in rows], dtype=float))

    def front(self, among: Iterable[Policy] | None = None) -> list[Policy]:
        policies = list(self.seen if among is None else among)
        return [policies[row] for row in self.scores(policies).best()]

    def nearest(self, among: Iterable[Policy]) -> list[Policy]:
        """The one that misses its limits by the least, if there is any."""
        return heapq.nsmallest(1, among, key=lambda policy: self.seen[policy][::-1])

    def evaluated(self) -> dict[Policy, Appraisal]:
        return {policy: self.known[policy] for policy, (costs, _) in self.seen.items() if costs[0] < np.inf}
