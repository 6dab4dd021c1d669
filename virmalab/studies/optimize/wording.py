"""The findings of a search as an analyst reads them."""

import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from virmalab.language.units import format_time
from virmalab.studies.common.labels import heading
from virmalab.studies.common.limits import excess, in_unit, is_doubtful, margin
from virmalab.studies.common.result import STDERR_HEADING, Section, rounded_error
from virmalab.studies.optimize.findings import Findings
from virmalab.studies.optimize.pareto import spread
from virmalab.studies.optimize.space import Policy

_MOST_ROWS, _ROWS_OF_A_LONG_FRONT = 40, 20

Rows = Mapping[str, Policy]


def sections(found: Findings, title: str, course: str) -> list[Section]:
    """The policies, their limits, their terms, and their dates."""
    rows = _rows(found)
    notes = (*_verdict(found), *_comparisons(found), *close_calls(found), *found.notes, course)
    shown = [Section(title, _policies(found, rows), notes)]
    if found.problem.goals.limits:
        shown.append(Section("Limits", _limits(found, rows), tuple(doubts(found, rows))))
    for objective in found.problem.goals.objectives:
        if terms := found.problem.goals.terms.get(objective.text):
            values = [[found.value(policy, term) for term in terms.values()] for policy in rows.values()]
            table = pd.DataFrame(values, pd.Index(list(rows), name="policy"), list(terms))
            shown.append(Section(f"Terms of {heading(found.problem.model, objective)}", table))
    if dates := tuple(_calendars(found)):
        unit = found.problem.model.unit
        shown.append(Section(f"Dates ({unit})" if unit else "Dates", None, dates))
    return shown


def _rows(found: Findings, *, thinned: bool = True) -> Rows:
    """The policies shown, by label. A long front is thinned, keeping its ends and the knee."""
    front, current = found.front, found.problem.current
    shown = _ROWS_OF_A_LONG_FRONT if thinned and len(front) > _MOST_ROWS else len(front)
    kept = {*spread(len(front), shown), found.knee}
    rows = {str(row + 1): policy for row, policy in enumerate(front) if row in kept or policy == current}
    others = {"nearest": found.nearest, "periodic": found.best_periodic, "current": current}
    for label, policy in others.items():
        if policy is not None and policy not in rows.values():
            rows[label] = policy
    return rows


def _policies(found: Findings, rows: Rows) -> pd.DataFrame:
    problem, policies = found.problem, list(rows.values())
    columns: list[tuple[str, list[str] | list[float]]] = [
        (name, [problem.show(name, policy[place]) for policy in policies])
        for place, name in enumerate(problem.space.names)
    ]
    for objective in problem.goals.objectives:
        values = [found.value(policy, objective) for policy in policies]
        columns.append((heading(problem.model, objective), values))
        if problem.sampling:
            columns.append(
                (STDERR_HEADING, [rounded_error(found.error(policy, objective)) for policy in policies])
            )
        today = found.value(problem.current, objective)
        columns.append(("vs current", [_change(value, today) for value in values]))
    columns.append(("", [", ".join(_tags(found, label, policy)) for label, policy in rows.items()]))
    table = pd.DataFrame(dict(enumerate(cells for _, cells in columns)), pd.Index(list(rows), name="policy"))
    return table.set_axis([name for name, _ in columns], axis="columns")


def _tags(found: Findings, label: str, policy: Policy) -> Iterator[str]:
    if found.knee is not None and policy == found.front[found.knee]:
        yield "knee"
    if policy == found.best_periodic and label != "periodic":
        yield "periodic"
    if policy == found.problem.current and label != "current":
        yield "current"
    if not found.is_feasible(policy):
        yield "breaks a limit"


def _change(value: float, reference: float) -> str:
    if not reference or math.isnan(value) or math.isclose(value, reference, rel_tol=1e-11):
        return ""
    return f"{(value - reference) / abs(reference):+,.1%}"


def _share(amount: float, bound: float) -> str:
    return f"{amount / abs(bound):,.1%}" if bound and math.isfinite(amount) else ""


def _verdict(found: Findings) -> Iterator[str]:
    goals = found.problem.goals
    if found.nearest is not None:
        yield f"The nearest is {found.problem.describe(found.nearest)}."
        for limit in goals.limits:
            value, bound = goals.sides(limit, found.reported[found.nearest].values)
            if excess(limit, value, bound):
                miss = in_unit(found.problem.model, limit, abs(value - bound))
                share = f" ({share})" if (share := _share(abs(value - bound), bound)) else ""
                yield f"It misses `{limit.text}` by {miss}{share}."
    elif len(found.front) > 1:
        extreme = "lowest" if goals.signs[0] > 0 else "highest"
        within = " within the limits" if goals.limits else ""
        yield f"Policy 1 has the {extreme} {goals.objectives[0].text}{within}."
    if found.knee is not None:
        yield f"Policy {found.knee + 1} is the knee: beyond it, small gains come at a high price."
    if len(found.front) > _MOST_ROWS:
        yield f"Only some of the {len(found.front):,} are shown; the JSON and the saved table hold them all."


def _comparisons(found: Findings) -> Iterator[str]:
    problem = found.problem
    if not found.front:
        if found.is_feasible(problem.current):
            yield "The current policy, which lies outside the search, does meet the limits."
        return
    if (winner := _beater_of_current(found)) is not None:
        yield f"Policy {winner + 1} beats the current one, and is worse in no objective."
    elif found.is_feasible(problem.current) and problem.space.find(problem.current) is None:
        yield "The current policy lies outside the search, and nothing found beats it."
    if found.best_periodic is not None:
        first = problem.goals.objectives[0]
        change = _change(found.value(found.front[0], first), found.value(found.best_periodic, first))
        yield (
            f"Against the best periodic policy tried, policy 1 changes {first.text} by {change}."
            if change
            else "No calendar was found that does better than a periodic one."
        )


def _beater_of_current(found: Findings) -> int | None:
    """The first row of the front that dominates the current policy, if that is feasible."""
    current = found.problem.current
    scores = found.scores([*found.front, current])
    rows = range(len(found.front)) if found.is_feasible(current) else ()
    return next((row for row in rows if scores.beats(row, len(found.front))), None)


def close_calls(found: Findings) -> Iterator[str]:
    """On the sampled comparisons that chance alone may have decided."""
    if not (found.problem.sampling and found.front):
        return
    objectives, best, periodic = found.problem.goals.objectives, found.front[0], found.best_periodic
    if (row := _beater_of_current(found)) is not None and not any(
        found.differ(found.front[row], found.problem.current, objective) for objective in objectives
    ):
        yield f"The gain of policy {row + 1} on the current one is within the sampling error."
    if periodic is not None and periodic != best and not found.differ(best, periodic, objectives[0]):
        yield "The gain of policy 1 on the best periodic one is within the sampling error."


def _limits(found: Findings, rows: Rows) -> pd.DataFrame:
    problem, lines = found.problem, []
    for limit in problem.goals.limits:
        for label, policy in rows.items():
            value, bound = problem.goals.sides(limit, found.reported[policy].values)
            if math.isnan(value):
                continue
            room, error = margin(limit, value, bound), found.error(policy, limit.measure)
            shown = in_unit(problem.model, limit, value, error)
            lines.append((limit.text, label, shown, in_unit(problem.model, limit, room), _share(room, bound)))
    table = pd.DataFrame(lines, columns=["limit", "policy", "value", "margin", "of the bound"])
    return table.set_index(["limit", "policy"])


def doubts(found: Findings, rows: Rows | None = None) -> Iterator[str]:
    """On the limits that a sampled policy may or may not meet: by default, any policy that is reported."""
    goals = found.problem.goals
    for limit in goals.limits if found.problem.sampling else ():
        doubtful = [
            label
            for label, policy in (rows or _rows(found, thinned=False)).items()
            if is_doubtful(*found.reported[policy].sides(goals, limit))
        ]
        if doubtful:
            yield f"The runs are too few to be sure of `{limit.text}` for {_named(doubtful)}."


def _named(labels: Sequence[str]) -> str:
    """Rows as a sentence names them: `policies 1, 2 and the current policy`."""
    numbers = [label for label in labels if label.isdigit()]
    numbered = [f"{'policies' if len(numbers) > 1 else 'policy'} {', '.join(numbers)}"] if numbers else []
    return " and ".join([*numbered, *(f"the {label} policy" for label in labels if label not in numbers)])


def _calendars(found: Findings) -> Iterator[str]:
    problem = found.problem
    chosen = {
        f"policy {row + 1}": found.front[row] for row in (0, found.knee) if found.front and row is not None
    }
    others = {"nearest": found.nearest, "periodic": found.best_periodic}
    for label, policy in (chosen | others).items():
        for place in problem.space.calendars if policy is not None else ():
            if policy and isinstance(dates := policy[place], tuple):
                yield f"{label}, {problem.space.names[place]}: {', '.join(_runs(dates)) or 'none'}"


def _runs(dates: tuple[float, ...]) -> Iterator[str]:
    """The dates, with four or more that are evenly spaced written as one run."""
    start = 0
    while start < len(dates):
        end = start + 1
        gap = dates[end] - dates[start] if end < len(dates) else 0
        while end < len(dates) and math.isclose(dates[end] - dates[end - 1], gap):
            end += 1
        first, last, period = (format_time(time, None) for time in (dates[start], dates[end - 1], gap))
        is_run = end - start >= 4
        yield f"{first} to {last} every {period}" if is_run else first
        start = end if is_run else start + 1
