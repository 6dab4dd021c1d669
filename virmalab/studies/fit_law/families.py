"""The parametric laws as problems to solve: what is searched, and where the search starts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from virmalab.language.laws import LAWS
from virmalab.studies.fit_law.estimation import (
    Parameter,
    Problem,
    Values,
    estimate,
    late_wear_parameters,
    rate_parameter,
    shape_parameter,
    time_parameter,
)
from virmalab.studies.fit_law.fits import FittedLaw, Floats, NoFit, call, shares
from virmalab.studies.fit_law.lifetimes import Hazard, Lifetimes

ARGUMENTS: Mapping[str, tuple[str, ...]] = {
    **{name: tuple(key for key in law.arguments if key not in law.defaults) for name, law in LAWS.items()},
    "shifted_weibull": tuple(LAWS["weibull"].arguments),
}

_MOST_PARTS = 5
_FAILURES_PER_PARAMETER = 5
_STEEPEST_PART = 60
"""A part that closes in on one failure is infinitely likely, and is no degradation mode."""
_MIXTURE_CUTS = ((1, 2, False), (1, 1, True), (3, 2, True), (0.4, 2, False), (2, 4, False), (1, 4, True))
"""For each start: how unevenly the failures are cut, how much steeper each part is than the whole, and whether
the survivors go to the last part."""

_Search = tuple[Sequence[Parameter], Sequence[Mapping[str, float]]]


def hazards(law: str, values: Mapping[str, float] | Values) -> tuple[Hazard, Hazard]:
    """The cumulative hazard and the hazard rate, as functions of age."""
    if law == "mixture":
        return partial(_mixture, values, False), partial(_mixture, values, True)
    known = LAWS[law.removeprefix("shifted_")]
    arguments = [values[name] if name in values else known.defaults[name] for name in known.arguments]
    return (
        lambda age: known.cumulative_hazard(age, *arguments),
        lambda age: known.hazard_rate(age, *arguments),
    )


def _mixture(values: Mapping[str, float] | Values, rate: bool, age: Floats) -> Floats:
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
    problem = _problem(law, data, *_searches(data)[law]())
    if law == "bertholon":
        problem = replace(problem, kinks=data.left[data.exact])
    if law == "modified_weibull":
        # `a` has the unit time^-b, so it is searched as the cumulative hazard at a typical age.
        typical = _typical(data)
        problem = replace(
            problem, finish=lambda values: {**values, "a": values["a"] / typical ** values["b"]}
        )
    fit = estimate(law, problem, held)
    return replace(fit, line=call(law.removeprefix("shifted_"), fit.parameters, _digits(fit, data)))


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
    best = _fit_parts(data, 2, insist)
    for parts in range(3, _MOST_PARTS + 1):
        try:
            richer = _fit_parts(data, parts, False)
        except NoFit:
            break
        if richer.bic >= best.bic:
            break
        best = richer
    return best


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


def _problem(
    law: str, data: Lifetimes, parameters: Sequence[Parameter], starts: Sequence[Mapping[str, float]]
) -> Problem:
    def on(sample: Lifetimes) -> Callable[[Values], Floats]:
        return lambda values: sample.log_likelihood(*hazards(law, values))

    thinned = data.thinned()
    rough = on(thinned) if thinned else None
    return Problem(parameters, starts, on(data), len(data.count), data.units, data.failures, rough=rough)


def _typical(data: Lifetimes) -> float:
    return float(data.failure_ages(np.array([0.5]))[0])


def _scale_for(data: Lifetimes, shape: float, onset: float = 0.0) -> float:
    """The Weibull scale at which as many failures are expected as were seen."""
    start, end = (np.maximum(ages - onset, 0) / data.oldest for ages in (data.entry, data.middle))
    expected = max(float(data.count @ (end**shape - start**shape)), 1e-30)
    return float(data.oldest * (expected / data.failures) ** (1 / shape))


def _pilot(data: Lifetimes) -> tuple[float, float]:
    """A rough Weibull shape and scale, from which every law takes a start."""
    shapes = np.geomspace(0.25, 32, 15)
    scales = np.array([_scale_for(data, shape) for shape in shapes])
    with np.errstate(all="ignore"):
        heights = data.log_likelihood(
            *hazards("weibull", {"shape": shapes[:, None], "scale": scales[:, None]})
        )
    best = np.argmax(np.nan_to_num(heights, nan=-np.inf))
    return float(shapes[best]), float(scales[best])


def _searches(data: Lifetimes) -> Mapping[str, Callable[[], _Search]]:
    typical, (shape, scale), mean = _typical(data), _pilot(data), _scale_for(data, 1)
    first, last = float(data.right.min()), float(data.right[data.failed].max())
    scale_parameter, early = time_parameter("scale", typical), (typical / scale) ** shape

    def late_start(name: str, onset: float, steep: float) -> dict[str, float]:
        return {"shape": steep, "scale": _scale_for(data, steep, onset), name: onset}

    def growing(rate: float) -> dict[str, float]:
        gained = np.exp(rate * (data.middle - data.oldest)) - np.exp(rate * (data.entry - data.oldest))
        expected = max(float(data.count @ gained), 1e-30)
        return {"shape": data.failures / expected * math.exp(-rate * data.oldest), "rate": rate}

    return {
        "exponential": lambda: ([time_parameter("rate", 1 / typical)], [{"rate": 1 / mean}]),
        "weibull": lambda: (
            [shape_parameter(), scale_parameter],
            [{"shape": shape, "scale": scale}, {"shape": 1, "scale": mean}],
        ),
        "gamma": lambda: (
            [shape_parameter(most=1e6), scale_parameter],
            [{"shape": shape**2, "scale": scale / shape**2}, {"shape": 1, "scale": mean}],
        ),
        "lognormal": lambda: (
            [
                Parameter("mu", math.log(typical) - 60, math.log(typical) + 60, logarithmic=False),
                Parameter("sigma", 1e-4, 100),
            ],
            [{"mu": math.log(scale), "sigma": 1.3 / shape}, {"mu": math.log(typical), "sigma": 1}],
        ),
        "gompertz": lambda: (
            [Parameter("shape", 1e-200, 1e6), Parameter("rate", 1e-6, 500, 1 / typical)],
            [growing(steep / data.oldest) for steep in (0.5, 2 * shape)],
        ),
        "modified_weibull": lambda: (
            [
                Parameter("a", 1e-100, 1e6),
                shape_parameter("b", most=100),
                rate_parameter("c", 1 / data.oldest),
            ],
            [{"a": early, "b": shape, "c": 0}, {"a": early / math.e, "b": shape / 2, "c": 1 / data.oldest}],
        ),
        "shifted_weibull": lambda: (
            late_wear_parameters("location", typical, first, closed=True),
            [late_start("location", share * first, max(shape * (1 - share), 1.5)) for share in (0, 0.5, 0.9)],
        ),
        "bertholon": lambda: (
            [rate_parameter("rate", 1 / mean), *late_wear_parameters("onset", typical, last, closed=False)],
            [
                {"rate": 0.3 / mean, **late_start("onset", onset, steep)}
                for onset in (0, *0.9 * data.failure_ages(np.array([0.05, 0.2, 0.5, 0.8])))
                for steep in (2, 5)
            ],
        ),
    }


def _fit_parts(data: Lifetimes, count: int, insist: bool) -> FittedLaw:
    _check_enough(data, 3 * count - 1, insist)
    parts, typical = range(1, count + 1), _typical(data)
    parameters = [Parameter(f"share_{k}", 1e-7, 1e7) for k in parts[1:]]
    for k in parts:
        parameters += [
            shape_parameter(f"shape_{k}", most=_STEEPEST_PART),
            time_parameter(f"scale_{k}", typical),
        ]

    def finish(searched: Values) -> Values:
        odds = {k: searched.get(f"share_{k}", np.ones_like(searched["shape_1"])) for k in parts}
        whole = sum(odds.values())
        weights = {f"weight_{k}": odds[k] / whole for k in parts}
        return weights | {name: value for name, value in searched.items() if not name.startswith("share")}

    problem = replace(_problem("mixture", data, parameters, _mixture_starts(data, count)), finish=finish)
    return _in_order_of_scale(estimate("mixture", problem, {}), parts)


def _mixture_starts(data: Lifetimes, count: int) -> list[dict[str, float]]:
    """The failures cut into consecutive parts in several ways."""
    shape, scale = _pilot(data)
    seen, starts = data.failures / data.units, []
    for power, steep, stretched in _MIXTURE_CUTS:
        edges = np.linspace(0, 1, count + 1) ** power
        scales, weights = data.failure_ages((edges[1:] + edges[:-1]) / 2), np.diff(edges)
        if stretched:
            scales[-1], weights = max(1.2 * scale, scales[-1]), weights * seen
            weights[-1] += 1 - seen
        start = {}
        for k in range(count):
            start[f"share_{k + 1}"] = weights[k] / weights[0]
            start[f"shape_{k + 1}"], start[f"scale_{k + 1}"] = min(steep * shape, 15), scales[k]
        starts.append(start)
    return starts


def _in_order_of_scale(fit: FittedLaw, parts: range) -> FittedLaw:
    found = fit.parameters
    order = sorted(parts, key=lambda k: found[f"scale_{k}"])
    names = {
        f"{name}_{new}": f"{name}_{old}"
        for new, old in zip(parts, order, strict=True)
        for name in ("weight", "shape", "scale")
    }
    weights = shares([found[f"weight_{k}"] for k in order], 7)
    laws = [call("weibull", {"shape": found[f"shape_{k}"], "scale": found[f"scale_{k}"]}) for k in order]
    return replace(
        fit,
        parameters={new: found[old] for new, old in names.items()},
        intervals={new: fit.intervals[old] for new, old in names.items()},
        line=f"mixture({', '.join(f'({weight}, {law})' for weight, law in zip(weights, laws, strict=True))})",
    )
