"""The operations that the kernel adds to those of the language, and the laws written with them.

| `op` | `args`, after the first | Gives |
|---|---|---|
| `below` | a uniform number, a part, the whole | whether the number falls in that part of the whole |
| `outside` | a value, two bounds | whether it is not between them, with no tolerance |
| `left` | a sum, a rounding error | the `rest` of that sum |
| `pick` | a position, two options, a constant | the first option if the position is that constant |
| `lookup`, `listed` | a position; a number | that entry of a table; whether the number is in it |
| the others | | what the function of the same name in `variates.py` or `math` gives |

Their first argument is a ref (a table, or else `LANE`), so that none is mistaken for a constant.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, negative, op, ref

LANE = ref("lane")
INFINITY = const(math.inf)


def native(operator: str, *args: Expr) -> Expr:
    return rebuilt(operator, (LANE, *args))


def rebuilt(operator: str, args: Sequence[Expr]) -> Expr:
    """Like `op`, and knowing that what is certain needs no random number."""
    if operator == "below" and args[2] in (ZERO, args[3]):
        return ZERO if args[2] is ZERO else ONE
    if operator == "if" and tuple(args[1:]) == (ONE, ZERO) and args[0].is_condition:
        return args[0]
    return op(operator, *args)


def stream(name: str) -> Expr:
    """A uniform number, new in each slice. Two models that name a stream alike share its numbers."""
    return ref("uniform", name)


def chosen(number: Expr, chances: Sequence[Expr], outcomes: Sequence[Expr] | None = None) -> Expr:
    """One of the outcomes, by default a position, in proportion to the chances."""
    outcomes = outcomes or [const(position) for position in range(len(chances))]
    possible = [pair for pair in zip(chances, outcomes, strict=True) if pair[0] is not ZERO]
    if not possible:
        return outcomes[0]
    ends = list(accumulate((chance for chance, _ in possible), _add))
    choice = possible[-1][1]
    for end, (_, outcome) in zip(ends[-2::-1], possible[-2::-1], strict=True):
        choice = op("if", native("below", number, end, ends[-1]), outcome, choice)
    return choice


def _add(*terms: Expr) -> Expr:
    return op("add", *terms)


def _mul(*factors: Expr) -> Expr:
    return op("mul", *factors)


def _div(numerator: Expr, denominator: Expr) -> Expr:
    return op("div", numerator, denominator)


def minus(left: Expr, right: Expr) -> Expr:
    return op("add", left, negative(right))


def _worn(age: Expr, scale: Expr, location: Expr) -> Expr:
    if location is ZERO:
        return _div(op("max", age, ZERO), scale)
    return _div(op("if", op("le", age, location), ZERO, minus(age, location)), scale)


def _weibull(age: Expr, shape: Expr, scale: Expr, location: Expr) -> Expr:
    return op("pow", _worn(age, scale, location), shape)


def _weibull_rate(age: Expr, shape: Expr, scale: Expr, location: Expr) -> Expr:
    rate = _mul(_div(shape, scale), op("pow", _worn(age, scale, location), minus(shape, ONE)))
    return op("if", op("le", location, age), rate, ZERO)


def _gamma_rate(age: Expr, shape: Expr, scale: Expr) -> Expr:
    x = _div(age, scale)
    power = op("if", op("eq", shape, ONE), ZERO, _mul(minus(shape, ONE), op("log", x)))
    log_density = minus(power, _add(x, native("log_gamma", shape)))
    return _div(op("exp", _add(log_density, native("gamma_hazard", x, shape))), scale)


def _score(age: Expr, mu: Expr, sigma: Expr) -> Expr:
    return _div(minus(op("log", age), mu), sigma)


def _lognormal_rate(age: Expr, mu: Expr, sigma: Expr) -> Expr:
    score = _score(age, mu, sigma)
    bell = op("exp", _add(native("normal_hazard", score), _mul(const(-0.5), score, score)))
    return op("if", op("lt", ZERO, age), _div(bell, _mul(age, sigma, const(math.sqrt(2 * math.pi)))), ZERO)


def _exposure(number: Expr) -> Expr:
    return negative(op("log", number))


def _weibull_variate(number: Expr, shape: Expr, scale: Expr, location: Expr) -> Expr:
    return _add(location, _mul(scale, op("pow", _exposure(number), _div(ONE, shape))))


def _modified_weibull_variate(number: Expr, a: Expr, b: Expr, c: Expr) -> Expr:
    plain = op("pow", _div(_exposure(number), a), _div(ONE, b))
    speed = _div(c, b)
    return op("if", op("eq", c, ZERO), plain, _div(native("lambert", _mul(speed, plain)), speed))


Formulas = Mapping[str, Callable[..., Expr]]

CUMULATIVE_HAZARDS: Formulas = {
    "never": lambda age: ZERO,
    "fixed": lambda age, duration: op("if", op("lt", age, duration), ZERO, INFINITY),
    "exponential": _mul,
    "weibull": _weibull,
    "gamma": lambda age, shape, scale: native("gamma_hazard", _div(age, scale), shape),
    "lognormal": lambda age, mu, sigma: native("normal_hazard", _score(age, mu, sigma)),
    "gompertz": lambda age, shape, rate: _mul(shape, op("expm1", _mul(rate, age))),
    "bertholon": lambda age, rate, *wear: _add(_mul(rate, age), _weibull(age, *wear)),
    "modified_weibull": lambda age, a, b, c: _mul(a, op("pow", age, b), op("exp", _mul(c, age))),
}

HAZARD_RATES: Formulas = {
    "never": lambda age: ZERO,
    "exponential": lambda age, rate: rate,
    "weibull": _weibull_rate,
    "gamma": _gamma_rate,
    "lognormal": _lognormal_rate,
    "gompertz": lambda age, shape, rate: _mul(shape, rate, op("exp", _mul(rate, age))),
    "bertholon": lambda age, rate, *wear: _add(rate, _weibull_rate(age, *wear)),
    "modified_weibull": lambda age, a, b, c: _mul(
        a, _add(b, _mul(c, age)), op("pow", age, minus(b, ONE)), op("exp", _mul(c, age))
    ),
}

VARIATES: Formulas = {
    "never": lambda number: INFINITY,
    "fixed": lambda number, duration: duration,
    "exponential": lambda number, rate: _div(_exposure(number), rate),
    "weibull": _weibull_variate,
    "gamma": lambda number, shape, scale: _mul(scale, native("gamma_variate", number, shape)),
    "lognormal": lambda number, mu, sigma: op("exp", _add(mu, _mul(sigma, native("normal", number)))),
    "gompertz": lambda number, shape, rate: _div(native("log1p", _div(_exposure(number), shape)), rate),
    "bertholon": lambda number, rate, *wear: op(
        "min", _div(_exposure(number), rate), _weibull_variate(native("another", number), *wear)
    ),
    "modified_weibull": _modified_weibull_variate,
    "flow": lambda number, speed: _mul(speed, STEP),
    "gamma_process": lambda number, shape, rate: _div(
        native("gamma_variate", number, _mul(shape, STEP)), rate
    ),
    "wiener_process": lambda number, drift, sigma: _add(
        _mul(drift, STEP), _mul(sigma, op("sqrt", STEP), native("normal", number))
    ),
}
"""A value from each law, and one step of each process, given a uniform number."""


def hazard_from_tails(over: Expr, log_left: Expr) -> Expr:
    """A cumulative hazard, from whichever of its two tails is known more accurately."""
    return negative(op("if", op("lt", over, const(0.5)), native("log1p", negative(over)), log_left))


def mixed_rate(weights: Sequence[Expr], hazards: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    logs = [minus(op("log", weight), hazard) for weight, hazard in zip(weights, hazards, strict=True)]
    shares = [op("exp", minus(log, op("max", *logs))) for log in logs]
    terms = (
        op("if", op("lt", ZERO, share), _mul(share, rate), ZERO)
        for share, rate in zip(shares, rates, strict=True)
    )
    return op("div", _add(*terms), _add(*shares))


def mixed_hazard(weights: Sequence[Expr], hazards: Sequence[Expr]) -> Expr:
    pairs = list(zip(weights, hazards, strict=True))
    over = negative(_add(*(_mul(weight, op("expm1", negative(hazard))) for weight, hazard in pairs)))
    logs = [minus(op("log", weight), hazard) for weight, hazard in pairs]
    largest = op("max", const(-1e300), *logs)
    log_left = _add(largest, op("log", _add(*(op("exp", minus(log, largest)) for log in logs))))
    return hazard_from_tails(over, log_left)
