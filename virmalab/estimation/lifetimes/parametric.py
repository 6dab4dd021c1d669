"""Parametric laws and mixtures of Weibull laws, fitted to lifetimes that are censored or watched from mid-life.

With H the cumulative hazard and h the hazard rate, a unit watched from the age `entry` adds to the log-likelihood

    H(entry) - H(left)                                      if it is still working at `left`,
    the same + log h(left)                                  if it failed at that age,
    the same + log(1 - exp(H(left) - H(right)))             if it failed between `left` and `right`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.fits import (
    FitCurve,
    FitSample,
    FittedLaw,
    NoFit,
    counted,
    noted,
    written_call,
)
from virmalab.estimation.lifetimes.mixtures import MixtureSearch
from virmalab.estimation.lifetimes.mle import maximize_likelihood
from virmalab.estimation.lifetimes.nonparametric import fit_table, observed_survival
from virmalab.estimation.lifetimes.objective import LawLikelihood, ParameterColumns
from virmalab.files.lifetimes import Lifetimes
from virmalab.language.laws import LAWS
from virmalab.language.numeric import array_law
from virmalab.language.starts import FitPlan, Pilot

Hazard = Callable[[Floats], Floats]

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
)

_ROUGH_ROWS = 600
_MOST_PARTS = 5
_FAILURES_PER_PARAMETER = 5


@dataclass(frozen=True, eq=False)
class LifetimeSample:
    """The lifetimes of one group: any law fitted to them, and the survival curves to compare."""

    data: Lifetimes
    step: float
    insist: bool
    """Whether the user named the laws, which are then fitted even on few failures."""

    def summary(self) -> str:
        data = self.data
        kinds = {
            "failed at a known age": data.exact,
            "failed between two ages": data.between,
            "still working": ~data.failed,
        }
        listed = ", ".join(
            f"{data.count[rows].sum():,.10g} {kind}" for kind, rows in kinds.items() if rows.any()
        )
        late = data.count[data.entry > 0].sum()
        return f"{counted(data.units, 'unit')}: {listed}" + (
            f"; {late:,.10g} watched from mid-life" if late else ""
        )

    def fit(self, name: str, held: Mapping[str, float]) -> FittedLaw:
        data = self.data
        if not data.failures:
            if not data.exposure:
                raise NoFit("no unit has failed")
            bound = -math.log(0.05) / data.exposure
            raise NoFit(f"no unit has failed; a constant rate is under {bound:.3g} at 95%")
        if name == "table":
            return fit_table(data, self.step)
        if name == "mixture":
            fit = fit_mixture(data, insist=self.insist)
        else:
            fit = fit_parametric(name, data, held, insist=self.insist)
        fit = replace(fit, b10_life=self._age_at(fit, 0.1), median_life=self._age_at(fit, 0.5))
        if fit.median_life <= data.oldest:
            return fit
        return noted(
            fit, f"The records end at {data.oldest:.6g}, before the median life: the rest is extrapolated."
        )

    def _age_at(self, fit: FittedLaw, failed: float) -> float:
        from scipy.optimize import brentq

        def excess(log_age: float) -> float:
            return float(1 - failed - self._survival(fit, np.exp([log_age]))[0])

        low, high = math.log(self.data.oldest) + np.array([-60, 60])
        return math.exp(brentq(excess, low, high)) if excess(low) < 0 < excess(high) else math.nan

    def _survival(self, fit: FittedLaw, ages: Floats) -> Floats:
        if fit.law == "table":
            passed = np.append(0, np.cumsum(list(fit.parameters.values())))
            return np.asarray(1 - passed[np.minimum(ages / self.step + 1e-9, len(passed) - 1).astype(int)])
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(-hazards(fit.law, fit.parameters)[0](ages)))

    def curves(self, fits: Sequence[FittedLaw]) -> list[FitCurve]:
        observed = observed_survival(self.data)
        if fits:
            # The records say nothing of the ages before any unit was watched, so the best fit fills them.
            reached = self._survival(fits[0], self.data.entry.min(keepdims=True))
            observed = observed._replace(values=observed.values * reached)
        ages = np.linspace(0, 1.05 * self.data.oldest, 400)
        return [observed, *(FitCurve(fit.law, ages, self._survival(fit, ages), "fit") for fit in fits)]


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


def fit_parametric(law: str, data: Lifetimes, held: Mapping[str, float], *, insist: bool) -> FittedLaw:
    """`insist` fits a law of three parameters or more even on very few failures."""
    _check_enough(data, len(set(ARGUMENTS[law]) - set(held)), insist)
    family, pilot = LAWS[law.removeprefix(_SHIFTED)], _pilot(data)
    plan = family.fit_plan(pilot) if law == family.name else family.shifted_fit_plan(pilot)
    likelihood = _likelihood(law, data, plan)
    if len(family.generic().risks()) > 1:
        # Another risk can account for the failures before the start of wear, so that start may pass them.
        likelihood = replace(likelihood, kinks=data.left[data.exact])
    fit = maximize_likelihood(law, likelihood, held)
    return replace(fit, line=written_call(family.name, fit.parameters, _digits(fit, data)))


def _digits(fit: FittedLaw, data: Lifetimes) -> int:
    """Six, or more if the law as written would stray from the fit, as a narrow one far from age 0 does."""

    def survival(digits: int) -> Floats:
        written = {name: float(f"{value:.{digits}g}") for name, value in fit.parameters.items()}
        with np.errstate(all="ignore"):
            return np.exp(-hazards(fit.law, written)[0](data.ages))

    fitted = survival(17)
    return next((digits for digits in range(6, 17) if np.abs(survival(digits) - fitted).max() < 1e-4), 17)


def fit_mixture(data: Lifetimes, *, insist: bool) -> FittedLaw:
    """Two Weibull laws, then more for as long as the BIC falls."""
    _check_enough(data, 5, insist)
    search = partial(MixtureSearch, data, _pilot(data), partial(_likelihood, "mixture"))
    best = search()
    for parts in range(3, _MOST_PARTS + 1):
        try:
            _check_enough(data, 3 * parts - 1, False)
            richer = search(best)
        except NoFit:
            break
        if richer.estimate.fit.bic >= best.estimate.fit.bic:
            break
        best = richer
    return best.fit()


def _check_enough(data: Lifetimes, free: int, insist: bool) -> None:
    if free > 1 and data.left.max() <= (first := data.right.min()):
        raise NoFit(
            f"the shape is unbounded, since nothing tells against every unit failing at {first:.6g}; "
            "hold it with --set, or add failures"
        )
    if free > 2 and data.failures < (needed := free * (1 if insist else _FAILURES_PER_PARAMETER)):
        raise NoFit(
            f"its {free} parameters need {needed} failures" + ("" if insist else ", or --law to insist")
        )


def _likelihood(law: str, data: Lifetimes, plan: FitPlan) -> LawLikelihood:
    def on(sample: Lifetimes) -> Callable[[ParameterColumns], Floats]:
        return lambda values: log_likelihood(sample, *hazards(law, values))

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


def _pilot(data: Lifetimes) -> Pilot:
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


def group_test(
    pooled: FitSample, fits: Sequence[FittedLaw], groups: int, held: Mapping[str, float]
) -> list[str]:
    """The likelihood-ratio test that all groups share one law, under the simple law that suits them best."""
    from scipy.special import chdtrc

    simple = [name for name, arguments in ARGUMENTS.items() if len(arguments) <= 2]
    by_law = ([fit for fit in fits if fit.law == name] for name in simple)
    if not (each := [apart for apart in by_law if len(apart) == groups]):
        return []
    apart = min(each, key=lambda apart: sum(fit.bic for fit in apart))
    try:
        together = pooled.fit(apart[0].law, held)
    except NoFit:
        return []
    if not (free := len(together.parameters.keys() - held.keys())):
        return []
    gain = sum(fit.log_likelihood for fit in apart) - together.log_likelihood
    chance = chdtrc(free * (groups - 1), max(2 * gain, 0))
    verdict = "The groups differ" if chance < 0.05 else "The groups may share one law"
    return [f"{verdict} (likelihood ratio, p = {chance:.2g}). Taken together: {together.line}"]
