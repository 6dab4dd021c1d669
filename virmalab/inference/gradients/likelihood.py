"""The log-likelihood of histories of observations, and its gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError, quoted
from virmalab.inference.exact import Solver, dropping_least, log_likelihoods
from virmalab.inference.gradients.obstacles import stepped_names
from virmalab.inference.gradients.slopes import Slopes
from virmalab.inference.gradients.tangents import seeds_of
from virmalab.network.case import Case
from virmalab.network.timeline import Timeline


class Likelihoods(NamedTuple):
    logs: Floats
    """For each history; minus infinity if it is impossible."""
    gradient: dict[str, Any]
    """Of the weighted sum of the possible histories: a float for each parameter, or an array for a list."""


def log_likelihood_gradient(
    case: Case, timeline: Timeline, names: Sequence[str], counts: Floats | None = None
) -> Likelihoods:
    """`case` is on a network that carries evidence, and `counts` weigh the histories, of either sign.

    Where probabilities must sum to 1, the gradient holds for the moves that keep that sum. It is NaN at a corner.
    """
    solver = Solver.of(case.network, ())
    if stepped := sorted(stepped_names(case, solver).intersection(names)):
        raise ModelError(
            f"there is no derivative by {quoted(stepped)}: a period or a threshold acts in jumps"
        )
    with np.errstate(all="ignore"):
        slopes = Slopes(solver, case, timeline, seeds_of(case, names))
    return dropping_least(
        lambda negligible: _differentiated(slopes, negligible, case, timeline, names, counts)
    )


def _differentiated(
    slopes: Slopes,
    negligible: float,
    case: Case,
    timeline: Timeline,
    names: Sequence[str],
    counts: Floats | None,
) -> Likelihoods:
    firsts, lasts = timeline.bounds[:-1], timeline.bounds[1:] - 1
    # A lifted probability would make an impossible history merely unlikely.
    plain = log_likelihoods(case, timeline) if slopes.lifted else None
    with slopes.solving(negligible) as solution:
        logs = np.add.reduceat(solution.log_likelihoods if plain is None else plain, firsts)
        by_history = np.zeros(len(timeline))
        by_history[lasts] = np.isfinite(logs) * (1.0 if counts is None else counts)
        found = slopes.gradient(solution, by_history=by_history)
    gradient: dict[str, Any] = {}
    for name in names:
        if isinstance(value := case.values[name], tuple):
            gradient[name] = np.array([found.get((name, index), 0.0) for index in range(len(value))])
        else:
            gradient[name] = found.get(name, 0.0)
    return Likelihoods(logs, gradient)
