"""Draws of a fitted law's parameters from their likelihood, by sequential Monte Carlo.

The prior is flat in the logarithm of a positive parameter, and in the value of one that may be 0 or less. For a
Weibull or a lognormal law with no censoring, that makes the interval of a quantile an exact confidence interval. The
prior ends far outside the fit's own intervals, since a mixture's likelihood does not fall to 0 in every direction.

Particles start from a wide Student law q, and reach the posterior p through q^(1 - b) p^b as b goes from 0 to 1
(Del Moral, Doucet and Jasra, 2006). Each stage resamples them, then moves them by Metropolis-Hastings steps.
"""

import math
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import check_cancelled
from virmalab.estimation.lifetimes.condensed import condensed
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit
from virmalab.estimation.lifetimes.parametric import log_likelihood
from virmalab.estimation.lifetimes.written_law import Draws, WrittenLaw
from virmalab.files.lifetimes import Lifetimes

DRAWS = 2000
_DEGREES_OF_FREEDOM = 4
_PRIOR_REACH, _LEAST_LOG_REACH = 15.0, 3.0
"""The prior ends so many standard errors from the estimate, and for a logarithm no nearer than this."""
_MOST_STAGES, _MOVES_FOR_EACH_PARAMETER = 60, 2
_BATCH_CELLS, _MOST_ROWS_WITH_KINKS = 200_000, 1000


def draw_parameters(
    fit: FittedLaw, data: Lifetimes, held: Collection[str], random: np.random.Generator
) -> Draws:
    """`DRAWS` values of each number of `WrittenLaw.of(fit)`. Those that are `held` keep theirs."""
    law = WrittenLaw.of(fit)
    free = [name for name in law.values if name not in held]
    if not free:
        return {name: np.full((DRAWS, 1), value) for name, value in law.values.items()}
    domains = np.array([law.arguments[name].domain if name in law.arguments else "weight" for name in free])
    is_log, is_weight = domains == "positive", domains == "weight"
    estimate = np.array([law.values[name] for name in free])
    has_kinks = any(argument.dimension == "delay" for argument in law.arguments.values())
    rows = data if has_kinks and len(data.count) <= _MOST_ROWS_WITH_KINKS else condensed(data)

    def named(points: Floats) -> Draws:
        values = np.where(is_log, np.exp(points), points)
        fixed = {name: np.full((len(points), 1), value) for name, value in law.values.items()}
        return fixed | {name: values[:, [k]] for k, name in enumerate(free)}

    def log_posterior(points: Floats) -> Floats:
        is_inside = ((low <= points) & (points <= high)).all(axis=1) & (points @ is_weight < 1)
        scores, inside = np.full(len(points), -np.inf), np.flatnonzero(is_inside)
        for batch in np.array_split(inside, len(inside) * len(rows.count) // _BATCH_CELLS + 1):
            check_cancelled()
            draws = named(points[batch])
            scores[batch] = log_likelihood(
                rows, partial(law.cumulative_hazard, draws), partial(law.hazard_rate, draws)
            )
        return np.where(np.isfinite(scores), scores, -np.inf)

    with np.errstate(all="ignore"):
        centre = np.where(is_log, np.log(estimate), estimate)
        ends = np.array([_interval(fit, name, law.values[name]) for name in free]).T
        sides = np.abs(np.where(is_log, np.log(ends), ends) - centre) / 2
        unbounded = np.where(is_log, 1.0, np.maximum(np.abs(centre), np.nanmin(sides, axis=0)))
        errors = np.where(np.isfinite(sides), sides, unbounded).max(axis=0)
        errors = np.where(np.isfinite(errors) & (errors > 0), errors, 1.0)
        reach = np.maximum(_PRIOR_REACH * errors, _LEAST_LOG_REACH * is_log)
        low = np.where(is_weight | (domains == "nonnegative"), np.maximum(centre - reach, 0), centre - reach)
        high = centre + reach
        return named(_tempered(log_posterior, centre, errors, random))


def _interval(fit: FittedLaw, name: str, value: float) -> tuple[float, float]:
    """The fit may have another name for a number of its line."""
    alike = (key for key, estimate in fit.parameters.items() if math.isclose(estimate, value, rel_tol=1e-4))
    return fit.intervals.get(name if name in fit.parameters else next(alike, name), (math.nan, math.nan))


def _tempered(
    log_posterior: Callable[[Floats], Floats], centre: Floats, errors: Floats, random: np.random.Generator
) -> Floats:
    """(draws, coordinates). The first particles lie around `centre`, at distances of about `errors`."""
    from scipy.stats import multivariate_t

    size = len(centre)
    first = multivariate_t(np.zeros(size), np.eye(size), df=_DEGREES_OF_FREEDOM)
    scores = first.rvs(DRAWS, random_state=random).reshape(DRAWS, size)
    densities, power = log_posterior(centre + errors * scores), 0.0
    for _ in range(_MOST_STAGES):
        log_ratios = densities - first.logpdf(scores)
        if np.isfinite(log_ratios).sum() < 10 * size:
            break
        rise, weights = _next_stage(log_ratios, 1 - power)
        power += rise
        kept = np.searchsorted(np.cumsum(weights), (random.random() + np.arange(DRAWS)) / DRAWS)
        kept = random.permutation(np.minimum(kept, DRAWS - 1))
        scores, densities = scores[kept], densities[kept]
        spread = np.atleast_2d(np.cov(scores.T))
        spread += 1e-8 * np.diag(np.diag(spread))
        fitted = multivariate_t(scores.mean(axis=0), spread, df=_DEGREES_OF_FREEDOM, allow_singular=True)
        for move in range(1 + _MOVES_FOR_EACH_PARAMETER * size):
            if move % 2:  # The difference of two particles follows a ridge, whatever its direction.
                pairs = scores[random.integers(DRAWS, size=(2, DRAWS))]
                proposed, gain = scores + random.random((DRAWS, 1)) ** 2 * (pairs[0] - pairs[1]), 0.0
            else:
                proposed = fitted.rvs(DRAWS, random_state=random).reshape(DRAWS, size)
                gain = fitted.logpdf(scores) - fitted.logpdf(proposed)
            new = log_posterior(centre + errors * proposed)
            gain += power * (new - densities) + (1 - power) * (first.logpdf(proposed) - first.logpdf(scores))
            is_taken = gain > -random.exponential(size=DRAWS)
            scores[is_taken], densities[is_taken] = proposed[is_taken], new[is_taken]
        if power > 1 - 1e-12:
            return np.asarray(centre + errors * scores)
    raise NoFit("its likelihood is too irregular to draw from")


def _next_stage(log_ratios: Floats, most: float) -> tuple[float, Floats]:
    """About the greatest rise of the power that leaves half the possible particles effective, and their weights."""
    rise = most
    while True:
        weights = np.exp(rise * (log_ratios - log_ratios.max()))
        weights /= weights.sum()
        if 1 / (weights @ weights) >= np.isfinite(log_ratios).sum() / 2:
            return rise, weights
        rise *= 0.7
