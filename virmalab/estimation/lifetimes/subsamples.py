"""Maximum likelihood on a long table, with few passes over all of it.

The maxima are looked for on a small subsample, and followed through ever larger ones by Newton's method. With so many
events the log-likelihood is quadratic across its intervals, so these are Wald's, read from its expansion at the top.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import quoted
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit, noted
from virmalab.estimation.lifetimes.newton import local_maxima
from virmalab.estimation.lifetimes.objective import Flat, LawLikelihood, Objective, ParameterColumns

_MOST_FOLLOWED = 3
_SAME_MAXIMUM = 0.1
"""Two maxima whose log-likelihoods are closer than this are taken as one."""
_SMOOTH_SHAPE, _MOST_ONSET_SCANS, _ONSET_MOVES = 2, 3, np.geomspace(1e-4, 3e-2, 7)
_WIDEST_TRUSTED = 0.5
"""Of an interval, on the scale of its search."""
_STEP = 0.3
"""Of the differences, in standard errors."""


def maximize_by_subsamples(
    law: str, likelihoods: Sequence[LawLikelihood], held: Mapping[str, float]
) -> FittedLaw:
    """`likelihoods` share one plan, and are those of two or more growing subsamples, of which the last is the whole."""
    with np.errstate(all="ignore"):
        smallest, *larger = (Objective(likelihood, held) for likelihood in likelihoods)
        if not smallest.free:
            return larger[-1].best_near(law, np.empty(0)).fit
        starts = np.unique(smallest.starts(), axis=0)
        maxima = [
            smallest.maximize(smallest.rescanned(start) if held else start, rough=True) for start in starts
        ]
        points = _highest(*map(np.array, zip(*maxima, strict=True)))
        if len(points):
            points = _highest(*_followed(larger[0], points))
        refusals = []
        for point in points:
            for objective in larger[1:]:
                point = _followed(objective, point[None])[1][0]
            try:
                point = _past_kinks(larger[-1], point)
                return _described(law, likelihoods[-1], held, point)
            except NoFit as refusal:
                refusals.append(str(refusal))
                if isinstance(refusal, Flat):
                    break
    raise NoFit(next(iter(refusals), "these records are impossible under it"))


def _followed(objective: Objective, points: Floats) -> tuple[Floats, Floats]:
    """The maxima near those of a smaller subsample, whose onset may come after a failure that it did not hold."""
    scores, found = local_maxima(objective.surface(), points)
    for lost in np.flatnonzero(np.isinf(scores)):
        line = points[lost] + np.geomspace(1e-4, 1, 5)[:, None] * (objective.starts()[0] - points[lost])
        start = line[[np.argmax(objective.scores(line))]]
        scores[[lost]], found[[lost]] = local_maxima(objective.surface(), start)
    return scores, found


def _past_kinks(objective: Objective, point: Floats) -> Floats:
    """Under a low shape the likelihood has a kink wherever the onset passes a failure, and Newton's method stops."""
    surface, names = objective.surface(), objective.estimated
    if objective.onset is None or ("shape" in names and np.exp(point[names.index("shape")]) >= _SMOOTH_SHAPE):
        return point
    moves = np.outer(np.r_[0, -_ONSET_MOVES, _ONSET_MOVES], np.eye(len(point))[objective.onset])
    for _ in range(_MOST_ONSET_SCANS):
        line = np.clip(point + moves, surface.low, surface.high)
        scores = surface.scores(line)
        if scores.max() < scores[0] + _SAME_MAXIMUM:
            break
        point = local_maxima(surface, line[[np.argmax(scores)]])[1][0]
    return point


def _highest(scores: Floats, points: Floats) -> Floats:
    """A few distinct maxima, the highest first."""
    order = np.argsort(-scores)[: np.isfinite(scores).sum()]
    distinct = -np.diff(scores[order], prepend=np.inf) > _SAME_MAXIMUM
    return points[order[distinct][:_MOST_FOLLOWED]]


def _described(law: str, likelihood: LawLikelihood, held: Mapping[str, float], point: Floats) -> FittedLaw:
    whole = Objective(likelihood, held)
    top = whole.scores(point[None])[0]
    gradient, information = _derivatives(whole, point)

    def expansion(values: ParameterColumns) -> Floats:
        ratios = [(free, values[free.name] / free.unit) for free in whole.free]
        moves = np.hstack([np.log(ratio) if free.logarithmic else ratio for free, ratio in ratios]) - point
        return np.asarray(moves @ gradient - ((moves @ information) * moves).sum(axis=1) / 2)

    # The expansion leaves out the height of the top, in whose rounding its curvature would be lost.
    quadratic = replace(likelihood, log_likelihood=expansion, rows=1, kinks=np.empty(0))
    fit, polished, _ = Objective(quadratic, held).best_near(law, point)
    score = float(whole.scores(polished[None])[0])
    if score < top - 1:
        raise NoFit("the likelihood has no smooth maximum")
    rise = score - fit.log_likelihood
    fit = replace(fit, log_likelihood=score, aic=fit.aic - 2 * rise, bic=fit.bic - 2 * rise)
    return _with_caveats(fit, whole)


def _with_caveats(fit: FittedLaw, objective: Objective) -> FittedLaw:
    """Say where Wald's intervals are rough: at a limit, with an onset, or for a parameter that has little effect."""
    intervals, vague = dict(fit.intervals), []
    for name, (low, high) in fit.intervals.items():
        if np.ptp(objective.link(name)[0](np.array([low, high]))) > _WIDEST_TRUSTED:
            vague.append(name)
        if name == "efficiency":
            intervals[name] = low, min(high, 1.0)
    fit = replace(fit, intervals=intervals)
    if vague:
        return noted(fit, f"The records say little of {quoted(vague)}, and the intervals may be too narrow.")
    if intervals and (objective.onset is not None or len(intervals) < len(objective.estimated)):
        return noted(
            fit, "With an onset or a parameter at its limit, a long table's intervals may be too narrow."
        )
    return fit


def _derivatives(objective: Objective, point: Floats) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian, by central differences that stay within the limits."""
    scores, low, high, _ = objective.surface()
    sizes = np.full(len(point), 1e-4)
    for _ in range(2):
        centre, steps = np.clip(point, low + sizes, high - sizes), np.diag(sizes)
        middle, up, down = np.split(
            scores(np.vstack([centre, centre + steps, centre - steps])), [1, 1 + len(point)]
        )
        drops = 2 * middle - up - down
        used, sizes = sizes, np.fmin(_STEP * sizes / np.sqrt(np.abs(drops)), 1e-2)
    curvature = np.diag(drops)
    for i, j in combinations(range(len(point)), 2):
        both = scores(centre + np.outer([1, -1], steps[i] + steps[j])).sum()
        curvature[i, j] = curvature[j, i] = (2 * middle[0] - both - drops[i] - drops[j]) / 2
    information = curvature / np.outer(used, used)
    return (up - down) / (2 * used) - information @ (point - centre), information
