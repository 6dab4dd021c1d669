"""Expert opinion: the `priors` section, as log-densities up to a constant."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from virmalab.errors import suggestion
from virmalab.language.numeric import evaluate
from virmalab.language.syntax import Call
from virmalab.model import Compiled
from virmalab.network import resolver
from virmalab.network.resolver import arguments
from virmalab.network.scope import Scope
from virmalab.studies.fit.intervals import NORMAL_QUANTILE


class Prior(NamedTuple):
    law: str
    arguments: tuple[Any, ...]

    def log_density(self, value: Any, ends: tuple[float, float]) -> float:
        """`ends` are those of the parameter's range, which set the scale on which `between` is a bell."""
        with np.errstate(all="ignore"):
            given = (*self.arguments, *ends) if self.law == "between" else self.arguments
            density = _LAWS[self.law].log_density(np.asarray(value), *given)
        return -math.inf if np.isnan(density) else float(density)


class _Law(NamedTuple):
    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    log_density: Callable[..., Any]


def _between(value: float, low: float, high: float, least: float, most: float) -> Any:
    points = np.array([value, low, high])
    above = np.ones(3) if least == -math.inf else points - least
    below = np.ones(3) if most == math.inf else most - points
    at, first, last = points if least == -math.inf else np.log(above / below)
    score = NORMAL_QUANTILE * (2 * at - first - last) / (last - first)
    return -(score**2) / 2 - np.log(above[0] * below[0])


_LAWS: Mapping[str, _Law] = {
    "between": _Law(("low", "high"), (), _between),
    "uniform": _Law(("low", "high"), (), lambda x, low, high: 0.0 if low <= x <= high else -math.inf),
    "beta": _Law(("a", "b"), ("a", "b"), lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)),
    "gamma": _Law(
        ("shape", "scale"), ("shape", "scale"), lambda x, shape, scale: (shape - 1) * np.log(x) - x / scale
    ),
    "lognormal": _Law(
        ("mu", "sigma"), ("sigma",), lambda x, mu, sigma: -(((np.log(x) - mu) / sigma) ** 2) / 2 - np.log(x)
    ),
    "normal": _Law(("mean", "sigma"), ("sigma",), lambda x, mean, sigma: -(((x - mean) / sigma) ** 2) / 2),
    "dirichlet": _Law(("counts",), ("counts",), lambda x, counts: (np.array(counts) - 1) @ np.log(x)),
}


def read_priors(model: Compiled) -> dict[str, Prior]:
    return {
        name: _prior(model, Scope(model.names, "parameters", ("priors", name)), name, text)
        for name, text in model.description.priors.items()
    }


def _prior(model: Compiled, scope: Scope, name: str, text: str) -> Prior:
    if name not in model.description.parameters:
        scope.fail(f"the model has no parameter `{name}`; {suggestion(name, model.description.parameters)}")
    call, written = scope.parse(text), model.case.values[name]
    if not isinstance(call, Call):
        scope.fail("expected an opinion here, such as between(80, 140) or beta(8, 2)")
    if call.function not in _LAWS:
        scope.fail(f"unknown prior `{call.function}`; {suggestion(call.function, _LAWS)}")
    law, is_list = _LAWS[call.function], call.function == "dirichlet"
    if call.function == "gamma" and call.positional:
        scope.fail("`gamma` takes its arguments by name: gamma(shape=..., scale=...)")
    read = resolver.listing if is_list else resolver.number
    given = {
        key: evaluate([read(scope, own)], model.case.values)[0]
        for key, own in arguments(scope, call, law.arguments).items()
    }
    if np.shape(written) != np.shape(given.get("counts", 0.0)):
        scope.fail(
            "`dirichlet` is for a list, and takes a list of as many counts; the other priors are for one number"
        )
    for key, value in given.items():
        if not np.isfinite(value).all() or (key in law.positive and np.min(value) <= 0):
            scope.fail(
                f"`{key}` of `{call.function}` must be finite" + " and positive" * (key in law.positive)
            )
    if "low" in given and not given["low"] < given["high"]:
        scope.fail(f"`{call.function}` takes the low end, then a higher one")
    return Prior(call.function, tuple(given.values()))
