"""What a report says of a search."""

import math
from collections.abc import Iterator

from virmalab.description.parameters import comment_on
from virmalab.errors import quoted
from virmalab.model import compiled
from virmalab.search.outcome import SearchOutcome
from virmalab.search.space import Policy
from virmalab.studies.common.labels import heading
from virmalab.studies.common.result import format_number
from virmalab.studies.optimize import Front, outcome_of
from virmalab.studies.optimize.wording import doubts, on_demonstrated, on_ranges, on_set_aside

_ROUNDING = 1e-9
"""A relative gain under this is no gain."""
_MOST_DECIMALS = 7


def search_sentences(front: Front) -> Iterator[str]:
    """The verdict first, then the doubts on it, the rest of the front, and what was asked of the search."""
    search = outcome_of(front)
    if search.front:
        yield from _on_best(search, optimal=front.optimal)
        yield from doubts(search, {"1": search.front[0]})
        yield from on_demonstrated(search)
        yield from on_set_aside(search)
        yield from on_ranges(search)
        yield from _on_others(search)
    else:
        yield f"No policy {'of the search' if front.optimal else 'that was tried'} meets the limits."
        if search.nearest is not None:
            yield f"The nearest is {search.problem.describe(search.nearest)}."
        yield from on_set_aside(search)
    yield from _on_problem(search)
    if front.stopped == "interrupted":
        yield "The search was interrupted."
    if search.problem.sampling:
        yield "The policies were judged by sampling: see their standard errors under Policies."
    if front.depends_on_horizon:
        yield "The choice changes with the horizon: see Policies."


def _on_best(search: SearchOutcome, *, optimal: bool) -> Iterator[str]:
    """The policy that is best in the first objective, against the current one."""
    problem, goals = search.problem, search.problem.goals
    best, current, first = search.front[0], problem.current, goals.objectives[0]
    aim = f"the {'lowest' if goals.signs[0] > 0 else 'highest'} `{first.text}`"
    aim += " of the search" if optimal else " found"
    if goals.limits:
        aim += (
            ", within the limits"
            if search.is_feasible(best)
            else ", though it is not shown to meet the limits"
        )
    if best == current:
        yield f"The current policy has {aim}: {problem.describe(best)}."
        return
    gain = goals.signs[0] * (search.value(current, first) - search.value(best, first))
    noise = search.noise(current, best, first)
    if current in search.front and len(goals.objectives) > 1:
        settings = problem.describe(current)
        yield f"The current policy is on the front, so none found does better in every objective: {settings}."
        yield f"The policy with {aim} is {problem.describe(best)}."
    elif search.is_feasible(current) and gain <= noise + _ROUNDING * abs(search.value(current, first)):
        doubt = " by more than the sampling error" if noise else ""
        yield f"No policy was found that beats the current one in `{first.text}`{doubt}."
        yield f"The policy with {aim} is {problem.describe(best)}."
    else:
        yield f"Another policy has {aim}: {problem.describe(best)}."
    yield f"Against the current one ({problem.describe(current)}), {_changes(search, best)}."


def _on_others(search: SearchOutcome) -> Iterator[str]:
    """The knee of the front, or else how many other policies it has."""
    problem = search.problem
    if search.knee is not None:
        knee = search.front[search.knee]
        subject = "A compromise between the objectives, past which small gains cost much, is"
        if knee == problem.current:
            yield f"{subject} the current policy."
        else:
            yield f"{subject} {problem.describe(knee)}. Against the current policy, {_changes(search, knee)}."
    elif count := len(search.front) - 1:
        others = quoted(objective.text for objective in problem.goals.objectives[1:])
        subject = "One other policy does" if count == 1 else f"{count:,} other policies do"
        yield f"{subject} better in {others}, at a price: see Policies."


def _on_problem(search: SearchOutcome) -> Iterator[str]:
    """The limits of the search, and the meaning of what it varies."""
    problem, model = search.problem, compiled(search.problem.model)
    required = [limit.text for limit in problem.goals.limits]
    if required:
        yield f"The search requires {quoted(required)}."
    if waived := [text for text in model.description.search.subject_to if text not in required]:
        yield f"The search was not held to the model's own {quoted(waived)}."
    notes = {name: comment_on(model.document, name) for name in problem.space.names}
    if meanings := [f"`{name}` ({note})" for name, note in notes.items() if note]:
        yield f"The search varies {', '.join(meanings + [f'`{name}`' for name in notes if not notes[name]])}."


def _changes(search: SearchOutcome, policy: Policy) -> str:
    problem, changes = search.problem, []
    for objective in problem.goals.objectives:
        new, old = search.value(policy, objective), search.value(problem.current, objective)
        label = heading(problem.model, objective)
        changes.append(f"`{label}` goes from {rounded(old)} to {rounded(new)}{percentage(new, old)}")
    return ", and ".join(changes)


def rounded(value: float) -> str:
    return format_number(float(f"{value:.4g}"))


def percentage(new: float, old: float) -> str:
    """The relative change in brackets, if it is finite, with enough decimals not to round to 0% or -100%."""
    share = (new - old) / abs(old) if old else math.nan
    if not math.isfinite(share):
        return ""
    nearest = min(abs(share), abs(share + 1)) or 1
    decimals = min(max(math.ceil(-math.log10(100 * nearest)), 1), _MOST_DECIMALS)
    return f" ({share:+,.{decimals}%})"
