"""What a search ends with, and its confirmation: on new histories, and in real time."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from virmalab.core.run import collect_notes, collect_warnings, warn
from virmalab.errors import VirmalabError, quoted
from virmalab.inference.accuracy import ERRORS_OF_DOUBT, Accuracy
from virmalab.network.measures import Limit, Measure, reductions
from virmalab.search import pareto
from virmalab.search.algorithms import StopReason
from virmalab.search.archive import Archive
from virmalab.search.goals import PolicyEstimates
from virmalab.search.limits import Verdict, excess, sides_of
from virmalab.search.problem import EvaluationTask, SearchProblem
from virmalab.search.space import Policy

Estimates = Mapping[Policy, PolicyEstimates]

_FULL_CHECKS, _LEAST_EFFORT = 16, 0.2
"""A longer front shares the work of so many checks, down to this share each."""
_MOST_REPLACEMENTS = 60
"""How many further policies are tried, in the place of those that are set aside."""
_IN_DOUBT = 1e-12
"""The violation of a policy that is inside its limits, but by less than its error."""


class HorizonChange(NamedTuple):
    """Over another horizon, a row of the front breaks a limit, or is beaten by a rival."""

    row: int
    cause: Limit | Policy
    values: tuple[float, ...] = ()
    """The first objective of the rival, then of that row."""


class RangeEnd(NamedTuple):
    """The first policy is at an end of the range of the variable at `place`, and does better with a value past it."""

    place: int
    value: float
    objective: float


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """Plain data, from which the tables, text and plot of a search are made."""

    problem: SearchProblem
    stopped: StopReason
    evaluated: Estimates
    """The policies of the space, as the search saw them."""
    reported: Estimates
    """Those that may be shown, with the current one: after a confirmation, only what was seen afresh."""
    nearest: Policy | None = None
    """If no candidate is feasible, the one that comes nearest."""
    notes: tuple[str, ...] = ()
    horizons: Mapping[float, list[HorizonChange] | str] = field(default_factory=dict)
    """By each other horizon that was checked, what changes over it, or why it could not be evaluated."""
    set_aside: tuple[Policy, ...] = ()
    """Those that the search saw as feasible, and that the confirmation did not."""
    is_confirmed: bool = True
    """Whether the limits were judged from every known error."""
    is_complete: bool = True
    """Whether every policy that could take the place of one that was set aside was tried."""
    range_ends: Sequence[RangeEnd] = ()

    @cached_property
    def candidates(self) -> list[Policy]:
        return [policy for policy in self.reported if policy in self.evaluated]

    @cached_property
    def front(self) -> list[Policy]:
        """Sorted by the first objective. Endless equivalents, of reals or dates, count once."""
        scores, space = self.scores(self.candidates), self.problem.space
        rows = scores.best()
        if space.calendars or space.size == np.inf:
            rows = rows[np.sort(np.unique(scores.costs[rows], axis=0, return_index=True)[1])]
        return sorted((self.candidates[row] for row in rows), key=lambda x: (self.reported[x].costs, x))

    @cached_property
    def knee(self) -> int | None:
        return pareto.knee(self.scores(self.front).costs)

    @cached_property
    def best_periodic(self) -> Policy | None:
        """Beside a free calendar, the feasible periodic policy that is best in the first objective."""
        space = self.problem.space
        periodic = list(filter(space.is_periodic, self.candidates)) if space.calendars else []
        return next((periodic[row] for row in self.scores(periodic).best()), None)

    @property
    def depends_on_horizon(self) -> bool | None:
        """None if that was not checked, or could not be."""
        changes = [changes for changes in self.horizons.values() if not isinstance(changes, str)]
        return any(changes) or (False if 0 < len(changes) == len(self.horizons) else None)

    def scores(self, policies: Sequence[Policy]) -> pareto.Scores:
        return self.problem.goals.scores([self.reported[policy] for policy in policies])

    def is_feasible(self, policy: Policy) -> bool:
        """Whether it is shown to meet every limit."""
        limits = self.problem.goals.limits
        return policy in self.reported and all(self.verdict(policy, limit) == "met" for limit in limits)

    def verdict(self, policy: Policy, limit: Limit) -> Verdict:
        judged = self.reported[policy].judge(limit)
        if math.isnan(judged.measure.value):
            return "not demonstrated"  # It broke a limit on its parameters, and so was not evaluated.
        is_assumed = not self.is_confirmed and judged.verdict == "met" and reductions(sides_of([limit]))
        return "not demonstrated" if is_assumed else judged.verdict

    def is_broken(self, policy: Policy) -> bool:
        return any(self.verdict(policy, limit) == "broken" for limit in self.problem.goals.limits)

    @cached_property
    def accuracies(self) -> dict[Policy, Mapping[str, Accuracy]]:
        """Of every policy that the confirmation checked; and of the first, the knee and the current one."""
        known = {policy: row.accuracies for policy, row in self.reported.items() if row.accuracies}
        leading = [
            *self.front[:1],
            *([] if self.knee is None else [self.front[self.knee]]),
            self.problem.current,
        ]
        if self.problem.may_be_biased and self.stopped != "interrupted":
            problem = replace(self.problem)  # With no caches, which a result should not hold.
            with collect_warnings(), collect_notes():
                for policy in (policy for policy in leading if policy not in known):
                    known[policy] = problem.evaluate(EvaluationTask(policy, True, check=1.0)).accuracies
        return known

    def value(self, policy: Policy, measure: Measure) -> float:
        return self.reported[policy].of(measure).value

    def error(self, policy: Policy, measure: Measure) -> float:
        return self.reported[policy].of(measure).stderr or 0.0

    def noise(self, policy: Policy, other: Policy, measure: Measure) -> float:
        """The difference between two policies that their sampling errors could explain."""
        return ERRORS_OF_DOUBT * math.hypot(self.error(policy, measure), self.error(other, measure))

    def best_under(self, texts: Sequence[str]) -> Policy:
        """The feasible policy that is best in the first objective, of all those that meet further limits."""
        problem = self.problem
        latest = {policy: self.reported.get(policy, first) for policy, first in self.evaluated.items()}
        to_confirm = [*texts, *(limit.text for limit in problem.goals.limits)]
        for policy in sorted((x for x in latest if not latest[x].violation), key=lambda x: latest[x].costs):
            if any(problem.exceeds(policy, text, latest[policy]) for text in texts):
                continue
            limits = [problem.judge(policy, text) for text in to_confirm]
            if not any(x.verdict == "broken" or (x.verdict != "met" and x.is_exceeded) for x in limits):
                if doubts := [judged.limit.text for judged in limits if judged.verdict != "met"]:
                    warn(f"{quoted(doubts)} is not demonstrated for {problem.describe(policy)}")
                return policy
        raise VirmalabError(f"no feasible policy that was evaluated meets `{'` and `'.join(texts)}`")


def conclude(archive: Archive, stopped: StopReason, notes: tuple[str, ...]) -> SearchOutcome:
    """The outcome of the search so far. It is confirmed first, unless it was interrupted."""
    problem, evaluated, runs = archive.problem, archive.evaluated(), archive.problem.sampling.get("runs")
    has_limits = bool(reductions(sides_of(problem.goals.limits)))
    needs_check = has_limits and bool(runs or problem.may_be_biased)
    fresh: Estimates = {}
    set_aside, is_complete = list[Policy](), True
    if (runs or needs_check) and stopped != "interrupted":
        fresh, set_aside, is_complete = _confirm(archive, checks=needs_check)
    if runs and fresh:
        notes += (f"Searched on {runs:,} histories; the figures and their errors are from new ones.",)
    elif runs:
        notes += ("These figures are from the histories of the search itself, so they flatter the front.",)
    reported = dict(fresh or evaluated)
    reported.setdefault(problem.current, archive.known[problem.current])
    is_confirmed = bool(fresh) or not needs_check
    outcome = SearchOutcome(problem, stopped, evaluated, reported, notes=notes, set_aside=(*set_aside,))
    outcome = replace(outcome, is_confirmed=is_confirmed, is_complete=is_complete)
    if outcome.front:
        return outcome
    if fresh and outcome.candidates:
        return replace(outcome, nearest=min(outcome.candidates, key=lambda policy: fresh[policy].violation))
    (nearest,) = _nearest(archive.visited)
    return replace(outcome, nearest=nearest, reported={nearest: archive.visited[nearest]} | reported)


def _nearest(estimates: Estimates) -> list[Policy]:
    """The policy that misses its limits by the least, if there is any."""
    return heapq.nsmallest(1, estimates, key=lambda x: (estimates[x].violation, estimates[x].costs))


def _confirm(archive: Archive, *, checks: bool) -> tuple[Estimates, list[Policy], bool]:
    """Evaluate again the current policy, the front or the nearest, and the best periodic policy.

    A sampled search does so on new histories, since the best of many estimates is a lucky one. With `checks`, the
    limits are also judged in real time. A policy that breaks one, or whose error reaches over one, is set aside,
    and those that it had dominated take their turn. Also gives those set aside, and whether all had their turn.
    """
    problem, standing, fresh = archive.problem, list(archive.visited), dict[Policy, PolicyEstimates]()
    space, limits = problem.space, problem.goals.limits
    periodic = archive.front(filter(space.is_periodic, standing))[:1] if space.calendars else []
    waiting = [problem.current, *(archive.front() or _nearest(archive.evaluated())), *periodic]
    effort, most = checks * min(1.0, _FULL_CHECKS / len(waiting)), len(waiting) + _MOST_REPLACEMENTS
    while waiting and len(fresh) < most:
        found = afresh(archive, list(dict.fromkeys(waiting)), check=max(effort, _LEAST_EFFORT * checks))
        fresh |= {x: row._replace(violation=_violation(row, limits)) for x, row in found.items()}
        standing = [policy for policy in standing if not (policy in fresh and fresh[policy].violation)]
        if problem.sampling and any(fresh[x].violation == _IN_DOUBT for x in fresh if x in archive.visited):
            # Of many policies near a bound, one would clear it by luck. So a replacement must clear it twice.
            standing = [x for x in standing if x in fresh or _is_clear(archive.visited[x], limits)]
        waiting = [policy for policy in archive.front(standing) if policy not in fresh]
    if all(row.violation for policy, row in fresh.items() if policy in archive.visited):
        # With nothing better to show, those in doubt stay, under their verdict.
        fresh |= {x: row._replace(violation=0.0) for x, row in fresh.items() if row.violation == _IN_DOUBT}
    was_feasible = {policy for policy, row in archive.visited.items() if not row.violation}
    return (
        fresh,
        [policy for policy, row in fresh.items() if row.violation and policy in was_feasible],
        not waiting,
    )


def _is_clear(row: PolicyEstimates, limits: Sequence[Limit]) -> bool:
    return not row.violation and all(row.judge(limit).verdict == "met" for limit in limits)


def _violation(row: PolicyEstimates, limits: Sequence[Limit]) -> float:
    """By the verdicts. What could not be checked stays as the search saw it, since no other policy could be."""
    total = 0.0
    for judged in map(row.judge, limits):
        measure, bound = judged.real
        over = excess(judged.limit, measure.value, bound.value)
        if judged.is_unchecked or judged.accuracies is None or judged.verdict == "broken":
            total += over and max(over, 2 * _IN_DOUBT)
        elif judged.verdict == "not demonstrated":
            total += over or max(_IN_DOUBT - total, 0.0)
    return total


def afresh(
    archive: Archive, policies: list[Policy], *, horizon: float | None = None, check: float = 0.0
) -> Estimates:
    tasks = [EvaluationTask(policy, True, horizon, check) for policy in policies]
    return dict(zip(policies, archive.evaluate(tasks), strict=True))
