"""A sampled search favours the policies that were lucky, so its front is judged again on new histories."""

from collections.abc import Iterable

from virmalab.core.run import warn
from virmalab.errors import quoted
from virmalab.studies.common.limits import excess, is_doubtful
from virmalab.studies.optimize.ledger import Evaluate, Ledger
from virmalab.studies.optimize.problem import Appraisal, Problem, Trial
from virmalab.studies.optimize.space import Policy


def confirmed(ledger: Ledger, evaluate: Evaluate) -> dict[Policy, Appraisal]:
    """Fresh appraisals of the current policy, the front or the nearest to it, and the best periodic policy.

    A policy that now breaks a limit is struck off, and those that it had hidden take their turn.
    """
    goals, fresh = ledger.problem.goals, dict[Policy, Appraisal]()
    standing = list(ledger.seen)
    space = ledger.problem.space
    periodic = ledger.front(filter(space.is_periodic, standing))[:1] if space.calendars else []
    waiting = [ledger.problem.current, *(ledger.front() or ledger.nearest(ledger.evaluated())), *periodic]
    while waiting:
        waiting = list(dict.fromkeys(waiting))
        fresh.update(zip(waiting, evaluate([Trial(policy, fresh=True) for policy in waiting]), strict=True))
        struck_off = {policy for policy, appraisal in fresh.items() if goals.violation(appraisal.values)}
        standing = [policy for policy in standing if policy not in struck_off]
        waiting = [policy for policy in ledger.front(standing) if policy not in fresh]
    return fresh


def holds_afresh(problem: Problem, policy: Policy, texts: Iterable[str]) -> bool:
    """Whether a policy meets some limits on new histories. If so, it warns of those that are in doubt."""
    judged = [problem.afresh(policy, text) for text in texts]
    if any(excess(limit, measure.value, bound.value) for limit, measure, bound in judged):
        return False
    if doubtful := [limit.text for limit, measure, bound in judged if is_doubtful(measure, bound)]:
        doubt = f"the runs are too few to be sure of {quoted(doubtful)} for {problem.describe(policy)}"
        warn(doubt)
    return True
