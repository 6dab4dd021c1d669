"""The confirmation of a front: on new histories, and in real time."""

import heapq
from collections.abc import Mapping, Sequence
from enum import IntEnum

from virmalab.inference.checks import effort_for_each
from virmalab.search import pareto
from virmalab.search.archive import Archive, Estimates
from virmalab.search.goals import Goals, PolicyEstimates
from virmalab.search.limits import JudgedLimit, excess
from virmalab.search.problem import EvaluationTask
from virmalab.search.seen_bias import SeenBias
from virmalab.search.space import Policy

_MOST_REPLACEMENTS = 60
"""How many further policies are tried in the place of those set aside; and as many of those rejected as modelled."""
_REJECTED_AT_A_TIME = 8


class Status(IntEnum):
    """Where the confirmation leaves a policy, from the best to the worst."""

    KEPT = 0
    IN_DOUBT = 1
    """It is inside its limits, but by less than its error."""
    OVER = 2


class Confirmation:
    """Evaluates again the current policy, the front or the nearest, and the best periodic policy.

    A sampled search does so on new histories, since the best of many estimates is a lucky one. With `checks`, the
    limits are also judged in real time. A policy that breaks one, or whose error reaches over one, is set aside,
    and those that it had dominated take their turn.
    """

    def __init__(self, archive: Archive, *, checks: bool) -> None:
        self._archive, self._checks, self._goals = archive, checks, archive.problem.goals
        self.fresh: dict[Policy, PolicyEstimates] = {}
        """The new estimates, each with its violation in real time."""
        self._status: dict[Policy, Status] = {}
        self.is_complete = True
        """Whether every policy that could take the place of one that was set aside had its turn."""

    @property
    def withheld(self) -> list[Policy]:
        """Those that are kept off the front for a doubt. With nothing better to show, they stay under their verdict."""
        return self._having(Status.IN_DOUBT) if self._having(Status.KEPT) else []

    @property
    def set_aside(self) -> list[Policy]:
        """Those that the search saw as feasible, and that are now off the front."""
        struck_off, visited = {*self.withheld, *self._having(Status.OVER)}, self._archive.visited
        return [policy for policy in self.fresh if policy in struck_off and not visited[policy].violation]

    def try_front(self) -> None:
        archive, problem = self._archive, self._archive.problem
        space, standing = problem.space, list(archive.visited)
        periodic = archive.front(filter(space.is_periodic, standing))[:1] if space.calendars else []
        waiting = [problem.current, *(archive.front() or nearest_of(archive.evaluated())), *periodic]
        effort, most = effort_for_each(len(waiting)), len(waiting) + _MOST_REPLACEMENTS
        while waiting and len(self.fresh) < most:
            self._try(list(dict.fromkeys(waiting)), effort)
            standing = [policy for policy in standing if self._status.get(policy, Status.KEPT) == Status.KEPT]
            if problem.sampling and self._having(Status.IN_DOUBT):
                # Of many policies near a bound, one would clear it by luck. So a replacement must clear it twice.
                standing = [x for x in standing if x in self.fresh or self._is_clear(archive.visited[x])]
            waiting = [policy for policy in archive.front(standing) if policy not in self.fresh]
        self.is_complete = not waiting

    def try_rejected(self) -> None:
        """The step may bias a figure on the cautious side. So check the rejected policies that would be on the front.

        First come a few from the least violation to the greatest, to see their bias; then those that it could save.
        """
        evaluated, most = self._archive.evaluated(), len(self.fresh) + _MOST_REPLACEMENTS
        is_first = True
        while len(self.fresh) < most:
            seen = seen_biases(self._goals, self.fresh)
            if not all(bias.is_decidable for bias in seen.values()):
                return
            kept = [self.fresh[policy] for policy in self._having(Status.KEPT)]
            waiting = [x for x in rejected_rivals(self._goals, evaluated, kept) if x not in self.fresh]
            if is_first:
                waiting = [waiting[row] for row in pareto.evenly_spaced(len(waiting), _REJECTED_AT_A_TIME)]
            else:
                waiting = [x for x in waiting if not self._is_surely_broken(x, seen)]
            if not waiting:
                return
            self._try(waiting[:_REJECTED_AT_A_TIME], effort_for_each(len(self.fresh) + len(waiting)))
            is_first = False

    def _try(self, policies: list[Policy], effort: float) -> None:
        for policy, row in afresh(self._archive, policies, effort=effort if self._checks else None).items():
            limits = [row.judge(limit) for limit in self._goals.limits]
            self.fresh[policy] = row._replace(violation=sum(map(_excess, limits)))
            self._status[policy] = max(map(_status, limits), default=Status.KEPT)

    def _having(self, status: Status) -> list[Policy]:
        """Of the search's own policies, which the current one may not be."""
        return [x for x, its in self._status.items() if its == status and x in self._archive.visited]

    def _is_clear(self, row: PolicyEstimates) -> bool:
        return not row.violation and all(row.judge(limit).verdict == "met" for limit in self._goals.limits)

    def _is_surely_broken(self, policy: Policy, seen: Mapping[str, SeenBias]) -> bool:
        limits = map(self._archive.visited[policy].judge, self._goals.limits)
        return any(seen[judged.limit.text].verdict(policy, judged) == "broken" for judged in limits)


def _excess(judged: JudgedLimit) -> float:
    """In real time; but as reported if that loses the events which the limit is about."""
    is_lost = judged.loses_events and judged.verdict != "broken"
    measure, bound = (judged.measure, judged.bound) if is_lost else judged.real
    return excess(judged.limit, measure.value, bound.value)


def _status(judged: JudgedLimit) -> Status:
    """What no check can show to be met stays as the search saw it, since no other policy would do better."""
    if _excess(judged):
        return Status.OVER
    return Status.IN_DOUBT if judged.is_decidable and judged.verdict != "met" else Status.KEPT


def seen_biases(goals: Goals, rows: Estimates) -> dict[str, SeenBias]:
    """By the text of each limit, from those of the rows that were checked."""
    checked = {policy: row for policy, row in rows.items() if row.accuracies}
    return {
        limit.text: SeenBias({x: row.judge(limit) for x, row in checked.items()}) for limit in goals.limits
    }


def rejected_rivals(goals: Goals, evaluated: Estimates, feasible: Sequence[PolicyEstimates]) -> list[Policy]:
    """The policies that the search rejected and that none of `feasible` dominates, the least violation first."""
    rejected = sorted(
        (x for x, row in evaluated.items() if row.violation), key=lambda x: evaluated[x].violation
    )
    costs = goals.scores([evaluated[policy] for policy in rejected]).costs
    is_beaten = pareto.dominated(costs, by=goals.scores(feasible).costs)
    return [policy for policy, beaten in zip(rejected, is_beaten, strict=True) if not beaten]


def nearest_of(estimates: Estimates) -> list[Policy]:
    """The policy that misses its limits by the least, if there is any."""
    return heapq.nsmallest(1, estimates, key=lambda x: (estimates[x].violation, estimates[x].costs))


def afresh(
    archive: Archive, policies: list[Policy], *, horizon: float | None = None, effort: float | None = None
) -> Estimates:
    tasks = [EvaluationTask(policy, True, horizon, effort) for policy in policies]
    return dict(zip(policies, archive.evaluate(tasks), strict=True))
