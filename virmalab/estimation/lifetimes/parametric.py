"""Parametric laws and mixtures of Weibull laws, fitted to lifetimes that are censored or watched from mid-life.

With H the cumulative hazard and h the hazard rate, a unit watched from the age `entry` adds to the log-likelihood

    H(entry) - H(left)                                      if it is still working at `left`,
    the same + log h(left)                                  if it failed at that age,
    the same + log(1 - exp(H(left) - H(right)))             if it failed between `left` and `right`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit, written_call
from virmalab.estimation.lifetimes.mixtures import MixtureSearch
from virmalab.estimation.lifetimes.mle import estimated
from virmalab.estimation.lifetimes.objective import Estimate, LawLikelihood, ParameterColumns
from virmalab.files.lifetimes import Lifetimes
from virmalab.language.laws import LAWS
from virmalab.language.numeric import array_law
from virmalab.language.starts import FitPlan, Pilot

Hazard = Callable[[Floats], Floats]
Correction = Callable[[Hazard], Floats]
"""From a cumulative hazard, a term to add to the log-likelihood of a table that only approximates the records."""

WEAK = "weak_subpopulation"

_SHIFTED = "shifted_"
_REQUIRED = {
    name: tuple(key for key, argument in law.arguments.items() if argument.default is None)
    for name, law in LAWS.items()
}
ARGUMENTS: Mapping[str, tuple[str, ...]] = _REQUIRED | {
    _SHIFTED + name: tuple(law.arguments)
    for name, law in LAWS.items()
    if tuple(law.arguments) != _REQUIRED[name]
}
"""What is fitted for each name. A law whose start has a default is fitted without it, and as `shifted_...` with it."""
DEFAULT_LAWS = (
    *(name for name in ARGUMENTS if LAWS[name.removeprefix(_SHIFTED)].fitted_by_default),
    "mixture",
    WEAK,
)

_ROUGH_ROWS = 600
_MOST_PARTS = 5
_FAILURES_PER_PARAMETER = 5


def log_likelihood(data: Lifetimes, cumulative_hazard: Hazard, hazard_rate: Hazard) -> Floats:
    """One value for each row of what the two functions return."""
    count, exact, between = data.count, data.exact, data.between
    hazard = cumulative_hazard(data.left)
    total = np.log(hazard_rate(data.left[exact])) @ count[exact] if exact.any() else 0.0
    if between.any():
        within = cumulative_hazard(data.right[between]) - hazard[:, between]
        total = total + np.log(-np.expm1(-within)) @ count[between]
    if (late := data.entry > 0).any():
        hazard[:, late] -= cumulative_hazard(data.entry[late])
    return np.asarray(total - hazard @ count)


def _thinned(data: Lifetimes) -> Lifetimes | None:
    """An even selection that stands for a large table, failures and survivors apart."""
    if len(data.count) <= 3 * _ROUGH_ROWS:
        return None
    count = np.zeros_like(data.count)
    for rows in filter(len, (np.flatnonzero(data.failed), np.flatnonzero(~data.failed))):
        passed = np.cumsum(data.count[rows])
        each = passed[-1] / _ROUGH_ROWS
        np.add.at(count, rows[np.searchsorted(passed, (np.arange(_ROUGH_ROWS) + 0.5) * each)], each)
    return Lifetimes(data.entry, data.left, data.right, count).merged()


def hazards(law: str, values: Mapping[str, float] | ParameterColumns) -> tuple[Hazard, Hazard]:
    """The cumulative hazard and the hazard rate, as functions of age."""
    if law == "mixture":
        return partial(_mixture, values, False), partial(_mixture, values, True)
    if law == WEAK:
        return partial(_weak, values, False), partial(_weak, values, True)
    name = law.removeprefix(_SHIFTED)
    on_arrays = array_law(name, name == law)
    arguments = [values.get(key, argument.default) for key, argument in LAWS[name].arguments.items()]
    return (
        lambda age: on_arrays.cumulative_hazard(age, *arguments),
        lambda age: on_arrays.hazard_rate(age, *arguments),
    )


def _mixture(values: Mapping[str, float] | ParameterColumns, rate: bool, age: Floats) -> Floats:
    """The hazard rate of a mixture of Weibull laws, or else its cumulative hazard."""
    parts = range(1, len(values) // 3 + 1)
    log_age = np.log(age)
    each = np.array([np.exp((log_age - np.log(values[f"scale_{k}"])) * values[f"shape_{k}"]) for k in parts])
    # Survivals are taken relative to that of the longest-lived part, so that they do not all underflow.
    least = each.min(axis=0)
    alive = [values[f"weight_{k}"] * np.exp(least - each[k - 1]) for k in parts]
    if rate:
        rates = (
            np.where(alive[k - 1] > 0, alive[k - 1] * values[f"shape_{k}"] * each[k - 1], 0) for k in parts
        )
        return np.asarray(sum(rates) / (age * sum(alive)))
    return np.asarray(least - np.log(sum(alive)))


def _weak(values: Mapping[str, float] | ParameterColumns, rate: bool, age: Floats) -> Floats:
    """The hazard rate, or else the cumulative hazard, if a share `weight` follows a Weibull law and the rest last."""
    cumulative_hazard, hazard_rate = hazards("weibull", values)
    of_weak = cumulative_hazard(age)
    failed = -values["weight"] * np.expm1(-of_weak)
    if rate:
        return np.asarray(values["weight"] * hazard_rate(age) * np.exp(-of_weak) / (1 - failed))
    return np.asarray(-np.log1p(-failed))


def fit_parametric(
    law: str,
    data: Lifetimes,
    held: Mapping[str, float],
    *,
    insist: bool,
    correction: Correction | None = None,
) -> Estimate:
    """`insist` fits a law of three parameters or more even on very few failures."""
    check_enough(data, len(set(ARGUMENTS[law]) - set(held)), insist)
    family, pilot = LAWS[law.removeprefix(_SHIFTED)], pilot_of(data)
    plan = family.fit_plan(pilot) if law == family.name else family.shifted_fit_plan(pilot)
    likelihood = likelihood_of(law, data, plan, correction)
    if len(family.generic().risks()) > 1:
        # Another risk can account for the failures before the start of wear, so that start may pass them.
        likelihood = replace(likelihood, kinks=data.left[data.exact])
    fit, point, spread = estimated(law, likelihood, held)
    line = written_call(family.name, fit.parameters, _digits(fit, data))
    return Estimate(replace(fit, line=line), point, spread)


def _digits(fit: FittedLaw, data: Lifetimes) -> int:
    """Six, or more if the law as written would stray from the fit, as a narrow one far from age 0 does."""

    def survival(digits: int) -> Floats:
        written = {name: float(f"{value:.{digits}g}") for name, value in fit.parameters.items()}
        with np.errstate(all="ignore"):
            return np.exp(-hazards(fit.law, written)[0](data.ages))

    fitted = survival(17)
    return next((digits for digits in range(6, 17) if np.abs(survival(digits) - fitted).max() < 1e-4), 17)


def fit_mixture(data: Lifetimes, *, insist: bool, correction: Correction | None = None) -> Estimate:
    """Two Weibull laws, then more for as long as the BIC falls."""
    check_enough(data, 5, insist)
    search = partial(
        MixtureSearch, data, pilot_of(data), partial(likelihood_of, "mixture", correction=correction)
    )
    best = search()
    for parts in range(3, _MOST_PARTS + 1):
        try:
            check_enough(data, 3 * parts - 1, False)
            richer = search(best)
        except NoFit:
            break
        if richer.estimate.fit.bic >= best.estimate.fit.bic:
            break
        best = richer
    return best.fit()


def check_enough(data: Lifetimes, free: int, insist: bool) -> None:
    if free > 1 and data.left.max() <= (first := data.right.min()):
        raise NoFit(
            f"the shape is unbounded, since nothing tells against every unit failing at {first:.6g}; "
            "hold it with --set, or add failures"
        )
    if free > 2 and data.failures < (needed := free * (1 if insist else _FAILURES_PER_PARAMETER)):
        raise NoFit(
            f"its {free} parameters need {needed} failures" + ("" if insist else ", or --law to insist")
        )


def likelihood_of(
    law: str, data: Lifetimes, plan: FitPlan, correction: Correction | None = None
) -> LawLikelihood:
    def on(sample: Lifetimes) -> Callable[[ParameterColumns], Floats]:
        def scores(values: ParameterColumns) -> Floats:
            cumulative_hazard, hazard_rate = hazards(law, values)
            total = log_likelihood(sample, cumulative_hazard, hazard_rate)
            return total + correction(cumulative_hazard) if correction else total

        return scores

    thinned = _thinned(data)
    rough = on(thinned) if thinned else None
    return LawLikelihood(plan, on(data), len(data.count), data.units, data.failures, rough=rough)


def _scale_for(data: Lifetimes, shape: float, onset: float = 0.0) -> float:
    """The Weibull scale at which as many failures are expected as were seen."""
    start, end = (np.maximum(ages - onset, 0) / data.oldest for ages in (data.entry, data.middle))
    expected = max(float(data.count @ (end**shape - start**shape)), 1e-30)
    return float(data.oldest * (expected / data.failures) ** (1 / shape))


def _factor_for(data: Lifetimes, cumulative_hazard: Hazard) -> float:
    gained = cumulative_hazard(data.middle) - cumulative_hazard(data.entry)
    return data.failures / max(float(data.count @ gained), 1e-30)


def pilot_of(data: Lifetimes) -> Pilot:
    shapes = np.geomspace(0.25, 32, 15)
    scales = np.array([_scale_for(data, shape) for shape in shapes])
    with np.errstate(all="ignore"):
        scores = log_likelihood(
            data, *hazards("weibull", {"shape": shapes[:, None], "scale": scales[:, None]})
        )
    best = np.argmax(np.nan_to_num(scores, nan=-np.inf))
    return Pilot(
        shape=float(shapes[best]),
        scale=float(scales[best]),
        mean=_scale_for(data, 1),
        typical=float(data.failure_ages([0.5])[0]),
        first_failure=float(data.right.min()),
        last_failure=float(data.right[data.failed].max()),
        oldest=data.oldest,
        failure_ages=data.failure_ages,
        scale_for=partial(_scale_for, data),
        factor_for=partial(_factor_for, data),
    )
