"""Accelerated life: covariates x multiply a unit's life by exp(b . x), so that H(age | x) = H0(age exp(-b . x)).

The search runs on covariates that are centred and scaled, and its result is then moved to other values of them.
The intervals are Wald's (Meeker and Escobar, Statistical Methods for Reliability Data, chapter 17).
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError, quoted
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit, noted
from virmalab.estimation.lifetimes.mle import estimated
from virmalab.estimation.lifetimes.objective import Estimate, LawLikelihood, ParameterColumns
from virmalab.estimation.lifetimes.parametric import ARGUMENTS, check_enough, hazards, pilot_of
from virmalab.estimation.lifetimes.spread import Spread
from virmalab.files.lifetimes import Lifetimes
from virmalab.files.lifetimes.covariates import Covariates
from virmalab.files.tables import fold
from virmalab.language.laws import LAWS
from virmalab.language.starts import FitPlan, SearchRange
from virmalab.language.syntax import RESERVED_NAMES

_POWERS = {"shape": 0, "time": 1, "signed time": 1, "rate": -1, "log time": 1}
"""How each kind of parameter follows the unit of time."""
ACCELERATED_LAWS = tuple(
    name
    for name, law in LAWS.items()
    if all(law.arguments[key].dimension in _POWERS for key in ARGUMENTS[name])
)
_LARGEST_EFFECT = 40
"""On the log of the life, for one standard deviation of a covariate."""
_LARGEST_SHIFT = 200


def fit_accelerated(law: str, data: Lifetimes, covariates: Covariates, held: Mapping[str, float]) -> Estimate:
    """The fit has the parameters at covariates 0. The spread is that of the law at their `reference` values."""
    _check(law, data, covariates, held)
    centre = np.average(covariates.values, axis=0, weights=data.count)
    sizes = np.sqrt(np.average((covariates.values - centre) ** 2, axis=0, weights=data.count))
    names = [f"effect of {name}" for name in covariates.names]
    plan = LAWS[law].fit_plan(pilot_of(data))
    ranges = [
        SearchRange(name, -_LARGEST_EFFECT, _LARGEST_EFFECT, 1 / size, logarithmic=False)
        for name, size in zip(names, sizes, strict=True)
    ]
    plan = FitPlan([*plan.ranges, *ranges], [{**start, **dict.fromkeys(names, 0.0)} for start in plan.starts])
    centred = covariates.values - centre

    def effects_in(values: ParameterColumns) -> Floats:
        return np.hstack([values[name] for name in names])

    def scores(values: ParameterColumns) -> Floats:
        return _log_likelihood(law, values, data, effects_in(values) @ centred.T)

    likelihood = LawLikelihood(plan, scores, len(data.count), data.units, data.failures)
    fit, point, spread = estimated(law, likelihood, held, wald=True)

    def moved_to(place: Floats) -> Spread:
        shift = effects_in(spread.values) @ (place - centre)[:, None]
        if abs(shift[0, 0]) > _LARGEST_SHIFT:
            raise NoFit(
                "its scale at covariates so far from the records cannot be written; subtract a typical value "
                "from each column, as in year - 2000"
            )
        return spread._replace(values=_stretched(law, spread.values, shift))

    at_zero = moved_to(np.zeros(len(names)))
    parameters = {name: float(at_zero.values[name][0, 0]) for name in ARGUMENTS[law]}
    effects = dict(zip(covariates.names, (fit.parameters[name] for name in names), strict=True))
    fit = replace(
        fit,
        parameters=parameters,
        intervals={name: _interval(law, name, at_zero) for name in parameters if name not in held},
        covariance=at_zero.covariance(fit.intervals),
        effects=effects,
        effect_intervals=dict(zip(effects, (fit.intervals[name] for name in names), strict=True)),
        covariates=dict(zip(effects, covariates.reference.tolist(), strict=True)),
        line=_line(law, parameters, effects),
    )
    return Estimate(fit, point, moved_to(covariates.reference))


def at_reference(data: Lifetimes, covariates: Covariates, fit: FittedLaw) -> Lifetimes:
    """The ages that these units would have reached, under the fit, at the reference values of the covariates."""
    factors = np.exp((covariates.reference - covariates.values) @ list(fit.effects.values()))
    return Lifetimes(data.entry * factors, data.left * factors, data.right * factors, data.count).merged()


def with_test(fit: FittedLaw, without: FittedLaw) -> FittedLaw:
    """With the likelihood-ratio test against the same law `without` covariates."""
    from scipy.special import chdtrc

    chance = chdtrc(len(fit.effects), max(2 * (fit.log_likelihood - without.log_likelihood), 0))
    verdict = "The covariates matter" if chance < 0.05 else "The covariates may have no effect"
    return noted(
        fit,
        f"{verdict} (likelihood ratio, p = {chance:.2g}): without them the log-likelihood is "
        f"{without.log_likelihood:.6g}.",
    )


def _check(law: str, data: Lifetimes, covariates: Covariates, held: Mapping[str, float]) -> None:
    for name in held.keys() & ARGUMENTS[law]:
        if LAWS[law].arguments[name].dimension != "shape":
            raise VirmalabError(f"`{name}` changes with the covariates, so it cannot be held; a shape can")
    if problem := covariates.redundancy():
        raise NoFit(problem)
    if unseen := covariates.levels_missing_from(data.failed):
        raise NoFit(
            f"no unit with {quoted(unseen)} has failed, so nothing bounds its life; merge it with another "
            "category, or leave its rows out"
        )
    free = len(set(ARGUMENTS[law]) - set(held))
    check_enough(data, free, insist=True)
    if data.failures < (needed := free + len(covariates.names)):
        raise NoFit(f"its {needed} parameters and effects need {needed} failures")


def _log_likelihood(law: str, values: ParameterColumns, data: Lifetimes, shifts: Floats) -> Floats:
    """That of `parametric`, with each life stretched by exp(`shifts`), which are (points, rows)."""
    cumulative_hazard, hazard_rate = hazards(law, values)
    speeds, count = np.exp(-shifts), data.count
    exact, between, late = data.exact, data.between, data.entry > 0
    hazard = cumulative_hazard(data.left * speeds)
    rates = hazard_rate(data.left[exact] * speeds[:, exact]) * speeds[:, exact]
    within = cumulative_hazard(data.right[between] * speeds[:, between]) - hazard[:, between]
    hazard[:, late] -= cumulative_hazard(data.entry[late] * speeds[:, late])
    return np.asarray(
        np.log(rates) @ count[exact] + np.log(-np.expm1(-within)) @ count[between] - hazard @ count
    )


def _stretched(law: str, values: ParameterColumns, shift: Floats) -> ParameterColumns:
    """The parameters of a life that is exp(`shift`) times as long."""
    stretched = dict(values)
    for name in ARGUMENTS[law]:
        if (dimension := str(LAWS[law].arguments[name].dimension)) == "log time":
            stretched[name] = values[name] + shift
        else:
            stretched[name] = values[name] * np.exp(_POWERS[dimension] * shift)
    return stretched


def _interval(law: str, name: str, spread: Spread) -> tuple[float, float]:
    values = spread.values[name][:, 0]
    with np.errstate(over="ignore"):
        is_signed = LAWS[law].arguments[name].domain == "finite"
        _, low, high = spread.bounds(values) if is_signed else np.exp(spread.bounds(np.log(values)))
    return float(low), float(high)


def names_in_line(covariates: Mapping[str, float]) -> list[str]:
    """A name that a model file accepts for each covariate: `track_curve` for `track=curve`."""
    names: list[str] = []
    for covariate in covariates:
        name = covariate if covariate.isidentifier() else re.sub(r"\W+", "_", fold(covariate)).strip("_")
        name = name if name.isidentifier() else f"x_{name}"
        while name in RESERVED_NAMES or name in names:
            name += "_"
        names.append(name)
    return names


def _line(law: str, parameters: Mapping[str, float], effects: Mapping[str, float]) -> str:
    def shift(power: int) -> str:
        return "".join(
            f" {'-' if math.copysign(1, power * effect) < 0 else '+'} {abs(effect):.7g} * {name}"
            for name, effect in zip(names_in_line(effects), effects.values(), strict=True)
        )

    arguments = []
    for name, value in parameters.items():
        text, dimension = f"{name}={value:.6g}", str(LAWS[law].arguments[name].dimension)
        if dimension == "log time":
            text += shift(1)
        elif power := _POWERS[dimension]:
            text += f" * exp({re.sub('^ - ', '-', shift(power).removeprefix(' + '))})"
        arguments.append(text)
    return f"{law}({', '.join(arguments)})"
