"""When a calendar starts to repeat, and with what period: worked out from its expressions, never guessed.

Each expression of the time is shown to satisfy x[t + period] = x[t] + slope * period for t past a transient, by
a rule for each operation. A calendar repeats if all that the model reads of it has the slope 0.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import ModelError
from virmalab.inference.refusals import SAMPLING, NotExactError
from virmalab.language.expr import Expr, parts
from virmalab.language.numeric import Values, evaluate
from virmalab.network.timeline import calendar, on_calendar

_MOST_SLICES = 3_000_000  # in a transient and one period together


class _AperiodicError(Exception):
    """The expression never repeats, as far as its form tells."""


class _LongCycleError(Exception):
    """It repeats too late or too seldom."""


class Cycle(NamedTuple):
    """After `transient` slices, a value comes back every `period` slices, greater by `slope` for each slice."""

    transient: int = 0
    period: int = 1
    slope: float = 0.0

    @property
    def slices(self) -> int:
        return self.transient + self.period

    def phases(self, elapsed: Integers) -> Integers:
        """For some numbers of slices gone by, those under `slices` that have the same future."""
        return np.minimum(elapsed, self.transient + (elapsed - self.transient) % self.period)


def find_cycle(exprs: Iterable[Expr], values: Values) -> Cycle | None:
    """The cycle of all that some expressions read of the calendar, unless it has none or too long a one."""
    try:
        return _read_by(exprs, values)
    except (_AperiodicError, _LongCycleError):
        return None


def require_cycle(exprs: Iterable[Expr], values: Values, others: Iterable[Cycle] = ()) -> Cycle:
    """As `find_cycle`, in common with `others`. If there is none, it tells the user why."""
    try:
        return _common([_read_by(exprs, values), *others])
    except _AperiodicError:
        raise ModelError(
            "there is no stationary regime: the model reads `t` in a way that never repeats; bound it, as in "
            "min(t, 20 years), or ask for a figure within the horizon"
        ) from None
    except _LongCycleError:
        raise NotExactError(
            f"the calendar takes over {_MOST_SLICES:,} slices to repeat, too many to solve for its regime",
            remedies=["periods with a small common multiple", SAMPLING],
        ) from None


def _read_by(exprs: Iterable[Expr], values: Values) -> Cycle:
    cycles = []
    for part in parts(exprs, lambda part: on_calendar(part.refs)):
        if part.refs and on_calendar(part.refs):
            cycles.append(_cycle_of(part, values))
            if cycles[-1].slope:
                raise _AperiodicError
    return _common(cycles)


def _common(cycles: list[Cycle]) -> Cycle:
    transients, periods, _ = zip(Cycle(), *cycles, strict=True)
    return _checked(max(transients), math.lcm(*periods))


def _checked(transient: float, period: float, slope: float = 0.0) -> Cycle:
    if not transient + period <= _MOST_SLICES:
        raise _LongCycleError
    return Cycle(math.ceil(max(transient, 0)), int(period), slope)


def _cycle_of(expr: Expr, values: Values) -> Cycle:
    if not expr.refs:
        return Cycle()
    if expr.op == "ref":
        # `time_before` is a step behind, and new stays read it a slice later still.
        return Cycle(0 if expr.kind == "time" else 2, 1, values["step"])
    if expr.op in ("every", "at"):
        return _of_dates(expr, values)
    if expr.op == "since":
        happens = _cycle_of(expr.args[2], values)
        recurs = _in_one_period(expr.args[2], happens, values).any()
        return _checked(happens.slices + 2, happens.period, 0.0 if recurs else values["step"])
    if expr.op in ("if", "select") and (chooser := _cycle_of(expr.args[0], values)).period == 1:
        choice = int(_in_one_period(expr.args[0], chooser, values)[0])
        chosen = _cycle_of(expr.args[1 + choice if expr.op == "select" else 2 - choice], values)
        return _common([chooser, chosen])._replace(slope=chosen.slope)
    cycles = [_cycle_of(arg, values) for arg in expr.args]
    return _of_growing(expr, cycles, values) if any(cycle.slope for cycle in cycles) else _common(cycles)


def _of_dates(expr: Expr, values: Values) -> Cycle:
    if any(arg.refs for arg in expr.args[2:]):
        raise _AperiodicError
    step, lag = values["step"], _cycle_of(expr.args[0], values).transient
    if expr.op == "at":
        dates = evaluate(expr.args[2:], values)[0]
        return _checked(max([0, *filter(math.isfinite, dates)]) / step + 1 + lag, 1)
    period, first = map(float, evaluate(expr.args[2:], values))
    if math.isinf(first) or math.isinf(period):
        return _checked((0 if math.isinf(first) else first / step + 1) + lag, 1)
    transient = 0 if 0 < first <= period else max(first - period, 0) / step + 1
    return _checked(transient + lag, _denominator(step / period))


def _of_growing(expr: Expr, cycles: list[Cycle], values: Values) -> Cycle:
    """An operation on something that grows with the time. `cycles` are those of its arguments."""
    if expr.op in ("hazard_rate", "cumulative_hazard", "mixture"):
        raise _AperiodicError
    joint, slopes = _common(cycles), [cycle.slope for cycle in cycles]
    fixed = evaluate([arg for arg in expr.args if not arg.refs], values)
    by_constants = len(fixed) == len(cycles) - 1
    if expr.op == "add":
        slope = math.fsum(slopes)
        return joint._replace(slope=slope if abs(slope) > 1e-12 * max(map(abs, slopes)) else 0.0)
    if expr.op == "mul" and by_constants:
        return joint._replace(slope=sum(slopes) * math.prod(fixed))
    if expr.op == "div" and by_constants and slopes[0] and fixed[0]:
        return joint._replace(slope=slopes[0] / fixed[0])
    if expr.op == "mod" and by_constants and slopes[0] and fixed[0] == math.inf:
        return cycles[0]
    if expr.op == "mod" and by_constants and slopes[0] and fixed[0]:
        return _checked(joint.transient, joint.period * _denominator(joint.period * slopes[0] / fixed[0]))
    if expr.op == "floor":
        return _checked(joint.transient, joint.period * _denominator(joint.period * slopes[0]), slopes[0])
    if expr.op == "member" and by_constants and slopes[0]:
        farthest = max(map(abs, filter(math.isfinite, [0.0, *fixed[0]])))
        return _checked(_of_sign(expr.args[0], values).slices + farthest / abs(slopes[0]), 1)
    if expr.op in ("lt", "le", "eq"):
        return _of_sign(expr.args[0] - expr.args[1], values)
    if expr.op == "abs":
        return _common([joint, _of_sign(expr.args[0], values)])._replace(slope=abs(slopes[0]))
    if expr.op in ("min", "max"):
        ranks = [_rank(arg, cycle, values) for arg, cycle in zip(expr.args, cycles, strict=True)]
        winner = ranks.index(min(ranks) if expr.op == "min" else max(ranks))
        gaps = [_of_sign(expr.args[winner] - arg, values) for arg in expr.args]
        return _common([joint, *gaps])._replace(slope=slopes[winner])
    raise _AperiodicError


def _rank(expr: Expr, cycle: Cycle, values: Values) -> float:
    """What is greatest in the end has the greatest rank: its slope, or an infinity such as `never`."""
    taken = _in_one_period(expr, cycle, values)
    ranks = np.where(np.isinf(taken), taken, cycle.slope)
    if np.any(ranks != ranks[0]):
        raise _AperiodicError
    return float(ranks[0])


def _of_sign(expr: Expr, values: Values) -> Cycle:
    """The cycle of the sign of an expression. If it grows, that is constant once it has crossed 0."""
    cycle = _cycle_of(expr, values)
    if not cycle.slope:
        return cycle
    to_go = -_in_one_period(expr, cycle, values) / cycle.slope
    return _checked(cycle.slices + 1 + to_go.max(initial=0, where=np.isfinite(to_go)), 1)


def _in_one_period(expr: Expr, cycle: Cycle, values: Values) -> Floats:
    return calendar([expr], values, cycle.slices)[0][cycle.transient + 1 :]


def _denominator(ratio: float) -> int:
    """The fewest times that the ratio must be taken to make a whole number."""
    if not math.isfinite(ratio):
        raise _AperiodicError
    nearest = Fraction(ratio).limit_denominator(_MOST_SLICES)
    if abs(nearest - ratio) > 1e-14 * abs(ratio):
        raise _LongCycleError
    return nearest.denominator
