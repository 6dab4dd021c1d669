"""When the calendar starts to repeat, and with what period: worked out from the expressions, never guessed."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.language.expr import Expr, negative, op, parts
from virmalab.language.numeric import Values, evaluate
from virmalab.network.timeline import calendar, on_calendar

MOST_SLICES = 3_000_000
"""In a transient and one period together."""


class NoPatternError(Exception):
    """The expression never repeats, as far as its form tells."""


class LongPatternError(Exception):
    """It repeats too late or too seldom."""


class Pattern(NamedTuple):
    """After `transient` slices, a value comes back every `period` slices, greater by `slope` for each."""

    transient: int = 0
    period: int = 1
    slope: float = 0.0

    @property
    def slices(self) -> int:
        return self.transient + self.period


def together(patterns: Iterable[Pattern]) -> Pattern:
    listed = [Pattern(), *patterns]
    return _pattern(max(own.transient for own in listed), math.lcm(*(own.period for own in listed)))


def calendar_pattern(exprs: Iterable[Expr], values: Values) -> Pattern:
    """The pattern of all that some expressions read of the calendar."""
    timed = parts(exprs, lambda part: on_calendar(part.refs))
    return together(_steady(part, values) for part in timed if part.refs and on_calendar(part.refs))


def _pattern(transient: float, period: float, slope: float = 0.0) -> Pattern:
    if not transient + period <= MOST_SLICES:
        raise LongPatternError
    return Pattern(math.ceil(max(transient, 0)), int(period), slope)


def _steady(expr: Expr, values: Values) -> Pattern:
    if (pattern := _of(expr, values)).slope:
        raise NoPatternError
    return pattern


def _of(expr: Expr, values: Values) -> Pattern:
    if not expr.refs:
        return Pattern()
    if expr.op == "ref":
        # `time_before` is a step behind, and new stays read it a slice later still.
        return Pattern(0 if expr.kind == "time" else 2, 1, values["step"])
    if expr.op in ("every", "at"):
        return _of_dates(expr, values)
    if expr.op == "since":
        happens = _of(expr.args[2], values)
        recurs = _in_one_period(expr.args[2], happens, values).any()
        return _pattern(happens.slices + 2, happens.period, 0.0 if recurs else values["step"])
    if expr.op in ("if", "select") and (chooser := _of(expr.args[0], values)).period == 1:
        choice = int(_in_one_period(expr.args[0], chooser, values)[0])
        chosen = _of(expr.args[1 + choice if expr.op == "select" else 2 - choice], values)
        return together([chooser, chosen])._replace(slope=chosen.slope)
    own = [_of(arg, values) for arg in expr.args]
    if not any(pattern.slope for pattern in own):
        return together(own)
    return _of_growing(expr, own, values)


def _of_dates(expr: Expr, values: Values) -> Pattern:
    if any(arg.refs for arg in expr.args[2:]):
        raise NoPatternError
    step, lag = values["step"], _of(expr.args[0], values).transient
    if expr.op == "at":
        dates = evaluate(expr.args[2:], values)[0]
        return _pattern(max([0, *filter(math.isfinite, dates)]) / step + 1 + lag, 1)
    period, first = map(float, evaluate(expr.args[2:], values))
    if math.isinf(first) or math.isinf(period):
        return _pattern((0 if math.isinf(first) else first / step + 1) + lag, 1)
    transient = 0 if 0 < first <= period else max(first - period, 0) / step + 1
    return _pattern(transient + lag, _denominator(step / period))


def _of_growing(expr: Expr, own: list[Pattern], values: Values) -> Pattern:
    """An operation on something that grows with the time."""
    if expr.op in ("hazard_rate", "cumulative_hazard", "mixture"):
        raise NoPatternError
    joint, slopes = together(own), [pattern.slope for pattern in own]
    fixed = evaluate([arg for arg in expr.args if not arg.refs], values)
    by_constants = len(fixed) == len(own) - 1
    if expr.op == "add":
        slope = math.fsum(slopes)
        return joint._replace(slope=slope if abs(slope) > 1e-12 * max(map(abs, slopes)) else 0.0)
    if expr.op == "mul" and by_constants:
        return joint._replace(slope=sum(slopes) * math.prod(fixed))
    if expr.op == "div" and by_constants and slopes[0] and fixed[0]:
        return joint._replace(slope=slopes[0] / fixed[0])
    if expr.op == "mod" and by_constants and slopes[0] and fixed[0] == math.inf:
        return own[0]
    if expr.op == "mod" and by_constants and slopes[0] and fixed[0]:
        return _pattern(joint.transient, joint.period * _denominator(joint.period * slopes[0] / fixed[0]))
    if expr.op == "floor":
        return _pattern(joint.transient, joint.period * _denominator(joint.period * slopes[0]), slopes[0])
    if expr.op == "member" and by_constants and slopes[0]:
        farthest = max(map(abs, filter(math.isfinite, [0.0, *fixed[0]])))
        return _pattern(_sign_settles(expr.args[0], values).slices + farthest / abs(slopes[0]), 1)
    if expr.op in ("lt", "le", "eq"):
        return _sign_settles(op("add", expr.args[0], negative(expr.args[1])), values)
    if expr.op == "abs":
        return together([joint, _sign_settles(expr.args[0], values)])._replace(slope=abs(slopes[0]))
    if expr.op in ("min", "max"):
        ranks = [_rank(arg, pattern, values) for arg, pattern in zip(expr.args, own, strict=True)]
        winner = ranks.index(min(ranks) if expr.op == "min" else max(ranks))
        gaps = [_sign_settles(op("add", expr.args[winner], negative(arg)), values) for arg in expr.args]
        return together([joint, *gaps])._replace(slope=slopes[winner])
    raise NoPatternError


def _rank(expr: Expr, pattern: Pattern, values: Values) -> float:
    """What is greatest in the end has the greatest rank: its slope, or an infinity such as `never`."""
    taken = _in_one_period(expr, pattern, values)
    ranks = np.where(np.isinf(taken), taken, pattern.slope)
    if np.any(ranks != ranks[0]):
        raise NoPatternError
    return float(ranks[0])


def _sign_settles(expr: Expr, values: Values) -> Pattern:
    """The pattern of the sign of an expression."""
    pattern = _of(expr, values)
    if not pattern.slope:
        return pattern
    to_go = -_in_one_period(expr, pattern, values) / pattern.slope
    return _pattern(pattern.slices + 1 + to_go.max(initial=0, where=np.isfinite(to_go)), 1)


def _in_one_period(expr: Expr, pattern: Pattern, values: Values) -> Floats:
    return calendar([expr], values, pattern.slices)[0][pattern.transient + 1 :]


def _denominator(ratio: float) -> int:
    """The fewest times that the ratio must be taken to make a whole number."""
    if not math.isfinite(ratio):
        raise NoPatternError
    nearest = Fraction(ratio).limit_denominator(MOST_SLICES)
    if abs(nearest - ratio) > 1e-14 * abs(ratio):
        raise LongPatternError
    return nearest.denominator
