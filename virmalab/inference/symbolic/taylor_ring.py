"""sympy expressions as truncated series around the current values."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import mpmath
import sympy as sp
from flint import fmpq, fmpq_mpoly

from virmalab.errors import ModelError
from virmalab.inference.symbolic.rings import Ring

_WORKING_DIGITS = 120
_KEPT_BITS = 100
_HIGHEST_EXACT_POWER = 1000
_WIDEST_EXPONENT = 20_000
"""Of 2: a number beyond it is taken as 0, or as infinite."""


class TaylorRing(Ring):
    """Series in each symbol's distance from a point, up to a total degree that a last generator counts."""

    def __init__(self, point: Mapping[sp.Symbol, sp.Rational], order: int) -> None:
        super().__init__([symbol - value for symbol, value in point.items()], spare=1)
        *distances, degree = self.context.gens()
        self.order = order
        self._beyond = degree ** (order + 1)
        self._known = {}
        for (symbol, value), distance in zip(point.items(), distances, strict=True):
            self._known[symbol] = self.cut(self.element(value) + distance * degree)

    def cut(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        return polynomial % self._beyond

    def define(self, symbol: sp.Symbol, series: fmpq_mpoly) -> None:
        self._known[symbol] = series

    def constant_of(self, series: fmpq_mpoly) -> fmpq:
        return series[(0,) * self.context.nvars()]

    def power(self, series: fmpq_mpoly, exponent: int) -> fmpq_mpoly:
        base = self.constant_of(series)
        if exponent < 0 and base == 0:
            raise _no_series()
        total, term, binomial = self.zero, self.one, fmpq(1)
        for count in range(self.order + 1 if exponent < 0 else min(self.order, exponent) + 1):
            total += term * (binomial * base ** (exponent - count))
            term, binomial = self.cut(term * (series - base)), binomial * (exponent - count) / (count + 1)
        return total

    def _of_function(self, expr: sp.Expr) -> fmpq_mpoly:
        if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= _HIGHEST_EXACT_POWER:
            return self.power(self.element(expr.base), int(expr.exp))
        if isinstance(expr, sp.Piecewise):
            return self.element(self._piece(expr))
        operands = [self.element(arg) for arg in expr.args]
        if isinstance(expr, sp.UnevaluatedExpr):
            return operands[0]
        if isinstance(expr, sp.Min | sp.Max):
            chosen = (min if isinstance(expr, sp.Min) else max)(operands, key=self.constant_of)
            if any(own != chosen and self.constant_of(own) == self.constant_of(chosen) for own in operands):
                raise _no_series()
            return chosen
        if expr.is_Pow and operands[0].is_zero() and self.constant_of(operands[1]) > 0:
            return self.zero
        self.has_rounded = True
        with mpmath.workdps(_WORKING_DIGITS):
            if operands:
                return self._composed(expr, operands)
            return self.one * _fraction(mpmath.mpf(expr.evalf(50)))

    def _piece(self, pieces: sp.Piecewise) -> sp.Expr:
        """The one that holds all around the point."""
        for piece, test in pieces.args:
            if test.xreplace({own: self._holds(own) for own in test.atoms(sp.Rel)}):
                return piece
        raise _no_series()

    def _holds(self, comparison: sp.Rel) -> bool:
        margin = self.constant_of(self.element(comparison.lhs - comparison.rhs))
        if margin == 0:
            raise _no_series()
        return bool(comparison.func(1 if margin > 0 else -1, 0))

    def _composed(self, expr: sp.Expr, operands: list[fmpq_mpoly]) -> fmpq_mpoly:
        """The series of a function, from its own derivatives and the series of its operands."""
        centres = [self.constant_of(operand) for operand in operands]
        steps = [operand - centre for operand, centre in zip(operands, centres, strict=True)]
        point = [mpmath.mpf(int(centre.p)) / int(centre.q) for centre in centres]
        total = self.zero
        for counts in itertools.product(*(range(1 if step.is_zero() else self.order + 1) for step in steps)):
            if sum(counts) <= self.order:
                try:
                    slope = _derivative(expr.func, counts)(*point)
                except (ZeroDivisionError, ValueError):
                    raise _no_series() from None
                term = self.product(
                    step for step, count in zip(steps, counts, strict=True) for _ in range(count)
                )
                total += term * (
                    _fraction(slope, whole=not any(counts)) / math.prod(map(math.factorial, counts))
                )
        return total


@cache
def _derivative(function: Any, counts: tuple[int, ...]) -> Callable[..., Any]:
    symbols = sp.symbols(f"x:{len(counts)}")
    derivative = function(*symbols).diff(*zip(symbols, counts, strict=True))
    if derivative.has(sp.meijerg):
        plain = _derivative(function, (0,) * len(counts))
        return lambda *point: mpmath.diff(plain, point, counts)
    compiled: Callable[..., Any] = sp.lambdify(symbols, derivative, "mpmath")
    return compiled


def _fraction(number: Any, whole: bool = False) -> fmpq:
    """A value keeps all its working digits, since 1 minus it may be what matters; a slope needs fewer."""
    if not (isinstance(number, mpmath.mpf | int) and mpmath.isfinite(number)):
        raise _no_series()
    with mpmath.workprec(mpmath.mp.prec if whole else _KEPT_BITS):
        sign, mantissa, exponent, _ = (+mpmath.mpf(number))._mpf_
    if exponent > _WIDEST_EXPONENT:
        raise _no_series()
    if exponent < -_WIDEST_EXPONENT:
        return fmpq(0)
    return fmpq(int(-mantissa if sign else mantissa)) * fmpq(2) ** int(exponent)


def _no_series() -> ModelError:
    return ModelError(
        "there is no Taylor polynomial at these values, where the model has a corner or an infinite slope; "
        "set a parameter a little off"
    )
