"""The smooth operations and the laws in sympy's terms. Formulas and local derivatives both start here."""

from collections.abc import Callable, Mapping

import sympy as sp

Form = Callable[..., sp.Expr]

OPERATIONS: Mapping[str, Form] = {
    "div": lambda top, bottom: top / bottom,
    "pow": lambda base, exponent: base**exponent,
    "exp": lambda x: sp.exp(x),
    "expm1": lambda x: sp.exp(x) - 1,
    "exprel": lambda x: (sp.exp(x) - 1) / x if x != 0 else sp.S.One,
    "log": lambda x: sp.log(x),
    "sqrt": lambda x: sp.sqrt(x),
    "stays": lambda before, after: sp.exp(before - after),
    "leaves": lambda before, after: 1 - sp.exp(before - after),
}

CUMULATIVE_HAZARDS: Mapping[str, Form] = {
    "exponential": lambda age, rate: rate * age,
    "weibull": lambda age, shape, scale, location: ((age - location) / scale) ** shape,
    "gamma": lambda age, shape, scale: (
        -sp.log(sp.uppergamma(shape, age / scale, evaluate=False) / sp.gamma(shape))
    ),
    "lognormal": lambda age, mu, sigma: -sp.log(sp.erfc((sp.log(age) - mu) / (sigma * sp.sqrt(2))) / 2),
    "gompertz": lambda age, shape, rate: shape * (sp.exp(rate * age) - 1),
    "modified_weibull": lambda age, a, b, c: a * age**b * sp.exp(c * age),
}
"""Each holds once wear has begun: after a Weibull law's location, and after age 0 for the others."""

ONSETS: Mapping[str, Callable[..., tuple[sp.Expr, sp.Expr]]] = {
    "weibull": lambda shape, scale, location: (shape, 1 / scale),
    "gamma": lambda shape, scale: (shape, 1 / scale),
    "lognormal": lambda mu, sigma: (sp.oo, sp.S.Zero),
    "modified_weibull": lambda a, b, c: (b, a),
}
"""The power of the age with which wear begins, and the hazard rate at that instant if the power is 1.

With a higher power that rate is 0, and with a lower one it is infinite.
"""
