"""What a search ends with, as plain data from which its tables, text and plot are made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError
from virmalab.network.measures import Measure
from virmalab.studies.common.limits import ERRORS_OF_DOUBT
from virmalab.studies.optimize import pareto
from virmalab.studies.optimize.confirming import holds_afresh
from virmalab.studies.optimize.ledger import Ledger
from virmalab.studies.optimize.problem import Appraisal, Problem
from virmalab.studies.optimize.space import Policy


@dataclass(frozen=True, eq=False)
class Findings:
    problem: Problem
    evaluated: Mapping[Policy, Appraisal]
    """The policies of the space, as the search saw them."""
    reported: Mapping[Policy, Appraisal]
    """Those that may be shown, with the current one: after a sampled search, only what was seen afresh."""
    candidates: list[Policy]
    """Those reported that belong to the space."""
    nearest: Policy | None
    """If no candidate is feasible, the one that comes nearest."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, ledger: Ledger, fresh: Mapping[Policy, Appraisal] | None = None) -> "Findings":
        problem, evaluated = ledger.problem, ledger.evaluated()
        reported = dict(fresh or evaluated)
        reported.setdefault(problem.current, ledger.known[problem.current])
        found = cls(
            problem, evaluated, reported, [policy for policy in reported if policy in evaluated], None
        )
        if found.front or not ledger.seen:
            return found
        if fresh and found.candidates:
            nearest = found.candidates[found.scores(found.candidates).violations.argmin()]
        else:
            (nearest,) = ledger.nearest(ledger.seen)
            reported.setdefault(nearest, problem.ruled_out(nearest) or ledger.known[nearest])
        return replace(found, nearest=nearest)

    @cached_property
    def front(self) -> list[Policy]:
        """Sorted by the first objective. Endless equivalents, of reals or dates, count once."""
        scores, space = self.scores(self.candidates), self.problem.space
        rows = scores.best()
        if space.calendars or space.size == np.inf:
            rows = rows[np.sort(np.unique(scores.costs[rows], axis=0, return_index=True)[1])]
        policies = [self.candidates[row] for row in rows]
        return sorted(
            policies, key=lambda policy: (self.problem.goals.costs(self.reported[policy].values), policy)
        )

    @cached_property
    def costs(self) -> Floats:
        return self.scores(self.front).costs

    @cached_property
    def knee(self) -> int | None:
        return pareto.knee(self.costs)

    @cached_property
    def best_periodic(self) -> Policy | None:
        """Beside a free calendar, the feasible periodic policy that is best in the first objective."""
        if not self.problem.space.calendars:
            return None
        periodic = list(filter(self.problem.space.is_periodic, self.candidates))
        return next((periodic[row] for row in self.scores(periodic).best()), None)

    def scores(self, policies: Sequence[Policy]) -> pareto.Scores:
        goals, rows = self.problem.goals, [self.reported[policy].values for policy in policies]
        costs = np.array([goals.costs(row) for row in rows]).reshape(len(rows), len(goals.signs))
        return pareto.Scores(costs, np.array([goals.violation(row) for row in rows], dtype=float))

    def value(self, policy: Policy, measure: Measure) -> float:
        return float(self.reported[policy].values[self.problem.goals.columns[measure.text]])

    def error(self, policy: Policy, measure: Measure) -> float:
        return float(self.reported[policy].errors[self.problem.goals.columns[measure.text]])

    def differ(self, policy: Policy, other: Policy, measure: Measure) -> bool:
        """Whether two policies differ in a measure by more than their sampling errors."""
        noise = ERRORS_OF_DOUBT * math.hypot(self.error(policy, measure), self.error(other, measure))
        return abs(self.value(policy, measure) - self.value(other, measure)) > noise

    def best_under(self, texts: Sequence[str]) -> Policy:
        """The feasible policy that is best in the first objective, of all those that meet further limits."""
        problem, goals = self.problem, self.problem.goals
        latest = {policy: self.reported.get(policy, own) for policy, own in self.evaluated.items()}
        feasible = [policy for policy, own in latest.items() if not goals.violation(own.values)]
        every_limit = [*texts, *(limit.text for limit in goals.limits)]
        for policy in sorted(feasible, key=lambda policy: goals.costs(latest[policy].values)):
            if all(problem.meets(policy, latest[policy], text) for text in texts) and (
                problem.sampling is None or holds_afresh(problem, policy, every_limit)
            ):
                return policy
        raise VirmalabError(f"no feasible policy that was evaluated meets `{'` and `'.join(texts)}`")

    def is_feasible(self, policy: Policy) -> bool:
        return not self.problem.goals.violation(self.reported[policy].values)
