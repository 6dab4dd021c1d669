"""Whether the choice of a search holds over other horizons, and past the ends of its ranges."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import VirmalabError
from virmalab.inference.accuracy import ERRORS_OF_DOUBT
from virmalab.language.expr import HORIZON
from virmalab.model import compiled
from virmalab.network.measures import BEYOND_THE_HORIZON, Limit, reductions
from virmalab.search import pareto
from virmalab.search.archive import Archive
from virmalab.search.confirmation import afresh
from virmalab.search.domains import Choices, Domain, RealRange, Steps, Value, tidy
from virmalab.search.goals import Goals, PolicyEstimates
from virmalab.search.limits import JudgedLimit
from virmalab.search.outcome import HorizonChange, RangeEnd, SearchOutcome
from virmalab.search.problem import EvaluationTask
from virmalab.search.space import Policy

_RIVALS_OF_A_KIND = 4
_WORTH_A_NOTE = 0.002
_NEAR_AN_END = 0.01
"""Of a range of real numbers, in which a search seldom lands on the end itself."""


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
    rivals = [rival for rival in rivals if rival not in outcome.set_aside]
    checked: dict[float, list[HorizonChange] | str] = {}
    for horizon in (2 * end, end - case.step):
        try:
            checked[horizon] = list(_changes(archive, outcome, rivals, horizon))
        except VirmalabError as error:
            checked[horizon] = str(error)
    return checked


def _rivals(archive: Archive, front: Sequence[Policy], knee: int | None) -> list[Policy]:
    """The cheapest, the cheaper ones that just break a limit, some along the front, and those near the knee."""
    policies = list(archive.evaluated())
    costs, violations = archive.scores(policies)
    first_cost = archive.visited[front[0]].costs[0]
    feasible = [policies[row] for row in np.argsort(costs[:, 0], kind="stable") if not violations[row]]
    infeasible = [row for row in np.argsort(violations, kind="stable") if violations[row]]
    kinds = [
        feasible[: 2 * _RIVALS_OF_A_KIND],
        [*front[:_RIVALS_OF_A_KIND]],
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


def _changes(
    archive: Archive, outcome: SearchOutcome, rivals: list[Policy], horizon: float
) -> Iterator[HorizonChange]:
    goals, estimates = outcome.problem.goals, afresh(archive, rivals, horizon=horizon)

    @cache
    def checked(policy: Policy, over: float | None) -> PolicyEstimates:
        return afresh(archive, [policy], horizon=over, effort=1.0)[policy]

    def judged(policy: Policy, limit: Limit) -> JudgedLimit:
        """In real time, if the bias could decide. A limit that means something else here keeps its first verdict."""
        over = horizon if limit in goals.portable_limits else None
        figures = (estimates[policy] if over else outcome.latest(policy)).judge(limit)
        return (
            checked(policy, over).judge(limit)
            if outcome.seen_biases[limit.text].could_turn(policy, figures)
            else figures
        )

    def is_within(policy: Policy) -> bool:
        return not any(judged(policy, limit).is_rejected for limit in goals.limits)

    first = goals.objectives[0]
    for row in (0,) if outcome.knee is None else (0, outcome.knee):
        policy = outcome.front[row]
        if limits := [limit for limit in goals.portable_limits if judged(policy, limit).verdict == "broken"]:
            yield HorizonChange(row, limits[0])
            continue
        # Policy 1 is chosen for the first objective alone, and the knee for them all.
        chosen, compared = estimates[policy], slice(None) if row else slice(1)
        better = [rival for rival in rivals if _beats(goals, estimates[rival], chosen, compared)]
        rival = next(filter(is_within, sorted(better, key=lambda x: estimates[x].costs)), None)
        if rival is not None:
            yield HorizonChange(row, rival, (estimates[rival].of(first).value, chosen.of(first).value))


def _beats(goals: Goals, rival: PolicyEstimates, chosen: PolicyEstimates, compared: slice) -> bool:
    """No worse in the objectives compared, and better in one by more than a trifle or the noise."""
    columns = [goals.columns[objective.text] for objective in goals.objectives]
    costs, gains = np.array(chosen.costs), np.subtract(chosen.costs, rival.costs)
    noise = ERRORS_OF_DOUBT * np.hypot(chosen.errors, rival.errors)[columns]
    least = np.maximum(_WORTH_A_NOTE * goals.sizes(costs), noise)
    return bool((gains >= 0)[compared].all() and (gains > least)[compared].any())


def check_ranges(archive: Archive, outcome: SearchOutcome) -> list[RangeEnd]:
    """Where the first policy is at an end of a range, and a value past that end does better within the limits."""
    problem, ends = archive.problem, []
    best = outcome.front[0] if outcome.front else ()
    for place, value in enumerate(best):
        is_time = problem.space.names[place] in problem.times
        for beyond in _past_the_end(problem.space.domains[place], value, is_time=is_time):
            policy = (*best[:place], beyond, *best[place + 1 :])
            try:
                with collect_warnings(), collect_notes():
                    rival = problem.ruled_out(policy) or problem.evaluate(EvaluationTask(policy, fresh=True))
                    if rival.violation or not _beats(problem.goals, rival, outcome.reported[best], slice(1)):
                        continue
                    verdicts = [problem.judge(policy, limit.text).verdict for limit in problem.goals.limits]
            except VirmalabError:
                continue  # The model itself ends there, as it does at a probability of 1.
            if "broken" not in verdicts:
                ends.append(RangeEnd(place, beyond, rival.of(problem.goals.objectives[0]).value))
                break
    return ends


def _past_the_end(domain: Domain, value: Value, *, is_time: bool) -> list[float]:
    """A far value, which shows a slow gain, and then a near one. There are none unless `value` is at an end."""
    if not isinstance(value, float | int) or domain.size < 3 or math.isinf(value):
        return []
    if isinstance(domain, Steps):
        low, high, near, slack = domain.low, domain.value(domain.size - 1), domain.step, 0.0
    elif isinstance(domain, RealRange):
        low, high = domain.low, domain.high
        near, slack = (high - low) / 10, _NEAR_AN_END * (high - low)
    elif isinstance(domain, Choices) and is_time:
        # A list of times stands for a range. A list of other numbers is more often a list of products.
        times = [option for option in domain.options if isinstance(option, float | int)]
        low, high, slack = min(times), max(times), 0.0
        near = (high if value == high else low) / 2
    else:
        return []
    if value >= high - slack:
        return [tidy(high + near * max(round(abs(high) / near), 2)), tidy(high + near)]
    return [tidy(low - near)] if value <= low + slack and (low - near > 0 or low < 0) else []
