"""Whether the choice depends on where the horizon falls.

A finite horizon flatters a policy that lets things run down before its end, which a longer one shows up.
It also charges for work done in the last slice, whose benefit it never counts; one step less removes that.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from virmalab.errors import VirmalabError
from virmalab.language.expr import HORIZON
from virmalab.language.units import format_time
from virmalab.model import compiled
from virmalab.network.measures import LONG_RUN, RESIDUAL_LIFE, Limit, reductions
from virmalab.studies.common.limits import ERRORS_OF_DOUBT, excess, is_doubtful
from virmalab.studies.common.result import format_number
from virmalab.studies.optimize.findings import Findings
from virmalab.studies.optimize.goals import Goals
from virmalab.studies.optimize.ledger import Evaluate, Ledger
from virmalab.studies.optimize.pareto import spread
from virmalab.studies.optimize.problem import Appraisal, Problem, Trial
from virmalab.studies.optimize.space import Policy

_RIVALS_OF_A_KIND = 4
_WORTH_A_NOTE = 0.002
_PAST_THE_HORIZON = (LONG_RUN, RESIDUAL_LIFE)


def horizon_notes(ledger: Ledger, evaluate: Evaluate, found: Findings) -> tuple[bool | None, list[str]]:
    """Whether the first policy or the knee gives way over another horizon (None if unknown), and how."""
    problem, case = ledger.problem, compiled(ledger.problem.model).case
    front, knee = found.front, found.knee
    if not front or not _has_a_fixed_horizon(problem):
        return None, []
    rivals, end = _rivals(ledger, front, knee), case.slices * case.step
    horizons = {f"Over a horizon of {format_time(2 * end, problem.model.unit)}": 2 * end}
    horizons["Without the last slice"] = end - case.step
    changes, failures = list[str](), list[str]()
    for label, horizon in horizons.items():
        trials = [Trial(policy, fresh=True, horizon=horizon) for policy in rivals]
        try:
            appraisals = dict(zip(rivals, evaluate(trials), strict=True))
        except VirmalabError as error:
            failures.append(f"{label}, the choice could not be checked: {error}")
        else:
            changes += [f"{label}, {change}." for change in _changes(found, appraisals)]
    if changes:
        return True, ["The choice changes with the horizon.", *changes, *failures]
    if failures:
        return None, failures
    chosen = "Policy 1 holds" if knee is None else "Policy 1 and the knee hold"
    return False, [f"{chosen} against the nearest rivals {' and '.join(horizons).lower()}."]


def _has_a_fixed_horizon(problem: Problem) -> bool:
    case = compiled(problem.model).case
    varies = case.in_terms_of(HORIZON, problem.space.names).params
    finite = any(reduction.op not in _PAST_THE_HORIZON for reduction in reductions(problem.goals.measures))
    return finite and case.slices > 1 and not varies


def _rivals(ledger: Ledger, front: Sequence[Policy], knee: int | None) -> list[Policy]:
    policies = list(ledger.evaluated())
    costs, violations = ledger.scores(policies)
    first_cost = ledger.seen[front[0]][0][0]
    feasible = [policies[row] for row in np.argsort(costs[:, 0], kind="stable") if not violations[row]]
    tempting = [row for row in np.argsort(violations, kind="stable") if violations[row]]
    kinds = [
        feasible[: 2 * _RIVALS_OF_A_KIND],
        [policies[row] for row in tempting if costs[row, 0] < first_cost][:_RIVALS_OF_A_KIND],
        [front[row] for row in spread(len(front), _RIVALS_OF_A_KIND)],
    ]
    if ledger.problem.space.calendars:
        kinds.append(list(filter(ledger.problem.space.is_periodic, feasible))[:1])
    if knee is not None:
        sizes = np.ptp(ledger.scores(front).costs, axis=0)
        distances = np.abs((costs - ledger.seen[front[knee]][0]) / np.where(sizes > 0, sizes, 1)).max(axis=1)
        nearest = np.argsort(distances, kind="stable")[: _RIVALS_OF_A_KIND + 1]
        kinds.append([front[knee], *(policies[row] for row in nearest)])
    return list(dict.fromkeys(policy for kind in kinds for policy in kind))


def _changes(found: Findings, appraisals: Mapping[Policy, Appraisal]) -> Iterator[str]:
    problem, goals = found.problem, found.problem.goals

    def broken(policy: Policy) -> list[Limit]:
        """A limit that means something else over this horizon keeps its first verdict."""
        before = found.reported.get(policy) or found.evaluated[policy]
        judged = (
            (own, appraisals[policy] if own in goals.portable_limits else before) for own in goals.limits
        )
        return [limit for limit, appraisal in judged if excess(limit, *goals.sides(limit, appraisal.values))]

    first, rivals = goals.objectives[0], [rival for rival in appraisals if not broken(rival)]
    for row in (0,) if found.knee is None else (0, found.knee):
        chosen, name = appraisals[found.front[row]], f"policy {row + 1}"
        if limits := [own for own in broken(found.front[row]) if not is_doubtful(*chosen.sides(goals, own))]:
            yield f"{name} breaks `{limits[0].text}`"
            continue
        # Policy 1 is chosen for the first objective alone, and the knee for them all.
        compared = slice(None) if row else slice(1)
        if better := [rival for rival in rivals if _beats(goals, appraisals[rival], chosen, compared)]:
            rival = min(better, key=lambda policy: goals.costs(appraisals[policy].values))
            values = (own.estimate(goals, first).value for own in (appraisals[rival], chosen))
            figures = " against ".join(map(format_number, values))
            yield f"{name} is beaten by {problem.describe(rival)}: {first.text} is {figures}"


def _beats(goals: Goals, rival: Appraisal, chosen: Appraisal, compared: slice) -> bool:
    """No worse in the objectives compared, and better in one by more than a trifle or the noise."""
    columns = [goals.columns[objective.text] for objective in goals.objectives]
    costs = np.array(goals.costs(chosen.values))
    gains = costs - goals.costs(rival.values)
    noise = ERRORS_OF_DOUBT * np.hypot(chosen.errors, rival.errors)[columns]
    least = np.maximum(_WORTH_A_NOTE * goals.sizes(costs), noise)
    return bool((gains >= 0)[compared].all() and (gains > least)[compared].any())
