"""What a search ends with, and the checks of it: on new histories, and over other horizons."""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from virmalab.core.run import warn
from virmalab.errors import VirmalabError, quoted
from virmalab.language.expr import HORIZON
from virmalab.model import compiled
from virmalab.network.measures import BEYOND_THE_HORIZON, Limit, Measure, reductions
from virmalab.search import pareto
from virmalab.search.algorithms import StopReason
from virmalab.search.archive import Archive
from virmalab.search.goals import ERRORS_OF_DOUBT, Goals, PolicyEstimates
from virmalab.search.problem import EvaluationTask, SearchProblem
from virmalab.search.space import Policy

Estimates = Mapping[Policy, PolicyEstimates]

_RIVALS_OF_A_KIND = 4
_WORTH_A_NOTE = 0.002


class HorizonChange(NamedTuple):
    """Over another horizon, a row of the front breaks a limit, or is beaten by a rival."""

    row: int
    cause: Limit | Policy
    values: tuple[float, ...] = ()
    """The first objective of the rival, then of that row."""


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """Plain data, from which the tables, text and plot of a search are made."""

    problem: SearchProblem
    stopped: StopReason
    evaluated: Estimates
    """The policies of the space, as the search saw them."""
    reported: Estimates
    """Those that may be shown, with the current one: after a sampled search, only what was seen afresh."""
    nearest: Policy | None = None
    """If no candidate is feasible, the one that comes nearest."""
    notes: tuple[str, ...] = ()
    horizons: Mapping[float, list[HorizonChange] | str] = field(default_factory=dict)
    """By each other horizon that was checked, what changes over it, or why it could not be evaluated."""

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
        return not self.reported[policy].violation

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
        to_confirm = [*texts, *(limit.text for limit in problem.goals.limits)] if problem.sampling else []
        for policy in sorted((x for x in latest if not latest[x].violation), key=lambda x: latest[x].costs):
            if any(problem.judge(policy, text, latest[policy]).is_broken for text in texts):
                continue
            afresh = [problem.judge(policy, text) for text in to_confirm]
            if not any(judged.is_broken for judged in afresh):
                if doubts := [judged.limit.text for judged in afresh if judged.is_doubtful]:
                    doubt = f"the runs are too few to be sure of {quoted(doubts)}"
                    warn(f"{doubt} for {problem.describe(policy)}")
                return policy
        raise VirmalabError(f"no feasible policy that was evaluated meets `{'` and `'.join(texts)}`")


def conclude(archive: Archive, stopped: StopReason, notes: tuple[str, ...]) -> SearchOutcome:
    """The outcome of the search so far. A sampled one is confirmed first, unless it was interrupted."""
    problem, evaluated, runs = archive.problem, archive.evaluated(), archive.problem.sampling.get("runs")
    fresh = _confirm(archive) if runs and stopped != "interrupted" else {}
    if fresh:
        notes += (f"Searched on {runs:,} histories; the figures and their errors are from new ones.",)
        if lucky := sum(x in evaluated and fresh[x].violation > evaluated[x].violation == 0 for x in fresh):
            notes += (f"Policies struck off for breaking a limit on the new histories: {lucky}.",)
    elif runs:
        notes += ("These figures are from the histories of the search itself, so they flatter the front.",)
    reported = dict(fresh or evaluated)
    reported.setdefault(problem.current, archive.known[problem.current])
    outcome = SearchOutcome(problem, stopped, evaluated, reported, notes=notes)
    if outcome.front:
        return outcome
    if fresh and outcome.candidates:
        return replace(outcome, nearest=min(outcome.candidates, key=lambda policy: fresh[policy].violation))
    (nearest,) = _nearest(archive.visited)
    return replace(outcome, nearest=nearest, reported={nearest: archive.visited[nearest]} | reported)


def _nearest(estimates: Estimates) -> list[Policy]:
    """The policy that misses its limits by the least, if there is any."""
    return heapq.nsmallest(1, estimates, key=lambda x: (estimates[x].violation, estimates[x].costs))


def _confirm(archive: Archive) -> Estimates:
    """Evaluate on new histories the current policy, the front or the nearest, and the best periodic policy.

    The best of many estimates is a lucky one. A policy that now breaks a limit is struck off, and those that it
    had dominated take their turn.
    """
    space, standing, fresh = archive.problem.space, list(archive.visited), dict[Policy, PolicyEstimates]()
    periodic = archive.front(filter(space.is_periodic, standing))[:1] if space.calendars else []
    waiting = [archive.problem.current, *(archive.front() or _nearest(archive.evaluated())), *periodic]
    while waiting:
        fresh.update(_afresh(archive, list(dict.fromkeys(waiting))))
        standing = [policy for policy in standing if not (policy in fresh and fresh[policy].violation)]
        waiting = [policy for policy in archive.front(standing) if policy not in fresh]
    return fresh


def check_horizons(archive: Archive, outcome: SearchOutcome) -> dict[float, list[HorizonChange] | str]:
    """Whether the first policy or the knee gives way over twice the horizon, or over one step less.

    A finite horizon flatters a policy that lets things run down before its end, which a longer one shows up. It
    also charges for work in the last slice, whose benefit it never counts; one step less removes that.
    """
    problem, case = archive.problem, compiled(archive.problem.model).case
    is_varied = case.in_terms_of(HORIZON, problem.space.names).params
    is_unused = all(part.op in BEYOND_THE_HORIZON for part in reductions(problem.goals.measures))
    if not outcome.front or is_varied or is_unused or case.slices == 1:
        return {}
    rivals, end = _rivals(archive, outcome.front, outcome.knee), case.slices * case.step
    checked: dict[float, list[HorizonChange] | str] = {}
    for horizon in (2 * end, end - case.step):
        try:
            checked[horizon] = list(_changes(outcome, _afresh(archive, rivals, horizon)))
        except VirmalabError as error:
            checked[horizon] = str(error)
    return checked


def _afresh(archive: Archive, policies: list[Policy], horizon: float | None = None) -> Estimates:
    tasks = [EvaluationTask(policy, fresh=True, horizon=horizon) for policy in policies]
    return dict(zip(policies, archive.evaluate(tasks), strict=True))


def _rivals(archive: Archive, front: Sequence[Policy], knee: int | None) -> list[Policy]:
    """The cheapest, the cheaper ones that just break a limit, some along the front, and those near the knee."""
    policies = list(archive.evaluated())
    costs, violations = archive.scores(policies)
    first_cost = archive.visited[front[0]].costs[0]
    feasible = [policies[row] for row in np.argsort(costs[:, 0], kind="stable") if not violations[row]]
    infeasible = [row for row in np.argsort(violations, kind="stable") if violations[row]]
    kinds = [
        feasible[: 2 * _RIVALS_OF_A_KIND],
        [policies[row] for row in infeasible if costs[row, 0] < first_cost][:_RIVALS_OF_A_KIND],
        [front[row] for row in pareto.evenly_spaced(len(front), _RIVALS_OF_A_KIND)],
    ]
    if archive.problem.space.calendars:
        kinds.append(list(filter(archive.problem.space.is_periodic, feasible))[:1])
    if knee is not None:
        extents, centre = np.ptp(archive.scores(front).costs, axis=0), archive.visited[front[knee]].costs
        distances = np.abs((costs - centre) / np.where(extents > 0, extents, 1)).max(axis=1)
        nearest = np.argsort(distances, kind="stable")[: _RIVALS_OF_A_KIND + 1]
        kinds.append([front[knee], *(policies[row] for row in nearest)])
    return list(dict.fromkeys(policy for kind in kinds for policy in kind))


def _changes(outcome: SearchOutcome, estimates: Estimates) -> Iterator[HorizonChange]:
    goals = outcome.problem.goals

    def broken(policy: Policy) -> list[Limit]:
        """A limit that means something else over this horizon keeps its first verdict."""
        before, after = outcome.reported.get(policy) or outcome.evaluated[policy], estimates[policy]
        pairs = ((limit, after if limit in goals.portable_limits else before) for limit in goals.limits)
        return [limit for limit, figures in pairs if figures.judge(limit).is_broken]

    first, rivals = goals.objectives[0], [policy for policy in estimates if not broken(policy)]
    for row in (0,) if outcome.knee is None else (0, outcome.knee):
        chosen = estimates[outcome.front[row]]
        # Policy 1 is chosen for the first objective alone, and the knee for them all.
        compared = slice(None) if row else slice(1)
        if limits := [limit for limit in broken(outcome.front[row]) if not chosen.judge(limit).is_doubtful]:
            yield HorizonChange(row, limits[0])
        elif better := [rival for rival in rivals if _beats(goals, estimates[rival], chosen, compared)]:
            rival = min(better, key=lambda policy: estimates[policy].costs)
            yield HorizonChange(row, rival, (estimates[rival].of(first).value, chosen.of(first).value))


def _beats(goals: Goals, rival: PolicyEstimates, chosen: PolicyEstimates, compared: slice) -> bool:
    """No worse in the objectives compared, and better in one by more than a trifle or the noise."""
    columns = [goals.columns[objective.text] for objective in goals.objectives]
    costs, gains = np.array(chosen.costs), np.subtract(chosen.costs, rival.costs)
    noise = ERRORS_OF_DOUBT * np.hypot(chosen.errors, rival.errors)[columns]
    least = np.maximum(_WORTH_A_NOTE * goals.sizes(costs), noise)
    return bool((gains >= 0)[compared].all() and (gains > least)[compared].any())
