"""A sampled search favours the policies that were lucky, so its front is judged again on new histories."""

from virmalab.studies.optimize.ledger import Evaluate, Ledger
from virmalab.studies.optimize.problem import Appraisal, Trial
from virmalab.studies.optimize.space import Policy


def confirmed(ledger: Ledger, evaluate: Evaluate) -> dict[Policy, Appraisal]:
    """Fresh appraisals of the current policy, the front, and the best periodic policy beside a calendar.

    A policy that now breaks a limit is struck off, and those that it had hidden take their turn.
    """
    goals, fresh = ledger.problem.goals, dict[Policy, Appraisal]()
    standing = list(ledger.seen)
    space = ledger.problem.space
    periodic = ledger.front(filter(space.is_periodic, standing))[:1] if space.calendars else []
    waiting = [ledger.problem.current, *ledger.front(), *periodic]
    while waiting:
        waiting = list(dict.fromkeys(waiting))
        fresh.update(zip(waiting, evaluate([Trial(policy, fresh=True) for policy in waiting]), strict=True))
        struck_off = {policy for policy, appraisal in fresh.items() if goals.violation(appraisal.values)}
        standing = [policy for policy in standing if policy not in struck_off]
        waiting = [policy for policy in ledger.front(standing) if policy not in fresh]
    return fresh
