"""Functions of one clock, such as a seasonal rate or a limit on an age: when they switch, and how fast they vary."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.language.expr import ZERO, Expr, parts, substitute
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.nodes import TIME, TIME_BEFORE
from virmalab.network.timeline import is_clock

_PROBES, _PROBES_BESIDE_A_ROOT = 2048, 256
_BISECTIONS, _MOST_CROSSINGS = 45, 8
_HEIGHTS = (0.25, 0.5, 0.75)
"""Of the range of a function: where the width of its peaks is taken."""
_HOLD_THE_STEP = ("since", "every", "at", "hazard_rate")
"""These take the step for their own use."""


def clock_of(expr: Expr) -> Expr | None:
    """The clock that an expression reads, if it reads one and nothing else."""
    if not all(map(is_clock, expr.refs)):
        return None
    clocks = {TIME if part is TIME_BEFORE else part for part in _clocks_in(expr)}
    return clocks.pop() if len(clocks) == 1 else None


def _clocks_in(expr: Expr) -> set[Expr]:
    return {part for part in parts([expr], is_clock) if is_clock(part)}


@dataclass(frozen=True)
class ClockFunction:
    """An expression of one clock, written as one of the time so that copies share it. It is known by probing."""

    expr: Expr
    case: Case
    step: float
    """The model's own, which that of the `case` need not be."""

    @classmethod
    def of(cls, expr: Expr, case: Case, step: float | None = None) -> "ClockFunction | None":
        """None unless it reads one clock and nothing else."""
        if clock_of(expr) is None:
            return None
        return cls(substitute(expr, dict.fromkeys(_clocks_in(expr), TIME)), case, step or case.step)

    def __call__(self, times: Floats) -> Floats:
        return np.asarray(evaluate([self.expr], self.case.values, {TIME: times})[0] + 0 * times)

    @cached_property
    def _probes(self) -> Floats:
        """They crowd near 0, and near each time that the function subtracts, such as the centre of a pulse."""
        nearest, last = self.step / 1000 * math.pi, 100 * self.case.values["horizon"]
        beside = np.geomspace(nearest / 1000, last, _PROBES_BESIDE_A_ROOT)
        probes = [np.geomspace(nearest, last, _PROBES)]
        for part in parts([self.expr]):
            varying = [arg for arg in part.args if arg.refs] if part.op == "add" else []
            if len(varying) == 1:
                (root,) = np.abs(evaluate([substitute(part, {varying[0]: ZERO})], self.case.values))
                probes += [root - beside, root + beside]
        times = np.unique(np.concatenate(probes))
        return np.asarray(times[(times >= nearest) & (times <= last)])

    def crossings(self, *, whole: bool) -> list[float]:
        """The first times at which it changes its sign, or its `whole` part. None if they shrink with the step."""
        outside = parts([self.expr], lambda part: part.op in _HOLD_THE_STEP)
        if any(part.op == "param" and part.params <= self.case.following_the_step for part in outside):
            return []
        if self.expr.op == "add" and [arg for arg in self.expr.args if arg.refs] == [TIME] and not whole:
            return [-float(self(np.zeros(1))[0])]

        def side(times: Floats) -> Floats:
            return np.asarray(np.floor(self(times)) if whole else self(times) > 0)

        sides = side(self._probes)
        before = np.flatnonzero(sides[1:] != sides[:-1])[:_MOST_CROSSINGS]
        low, high = self._probes[before], self._probes[before + 1]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (low + high) / 2
            is_before = side(middle) == sides[before]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        # A comparison has a tolerance, by which these fall short of the round numbers that they stand for.
        return [_rounded(float(time), self.step) for time in high]

    def width(self) -> float:
        """Of its narrowest peak or trough within the horizon, one at 0 included. It is infinite if there is none."""
        if any(part.op in ("every", "at", "hazard_rate") for part in parts([self.expr])):
            return math.inf
        times = self._probes[self._probes <= self.case.values["horizon"]]
        values = self(times)
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
        if not len(values) or np.ptp(values) <= 1e-6 * np.abs(values).max():
            return math.inf
        is_over = values > values.min() + np.ptp(values) * np.array(_HEIGHTS)[:, None]
        crossings = (times[1:][row[1:] != row[:-1]] for row in is_over)
        return min(float(np.diff(each, prepend=0).min(initial=math.inf)) for each in crossings)


def _rounded(time: float, step: float) -> float:
    simple = float(Fraction(time / step).limit_denominator(1000)) * step
    return simple if math.isclose(simple, time, rel_tol=1e-7) else time
