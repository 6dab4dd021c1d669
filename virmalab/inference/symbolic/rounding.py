"""From floats to fractions, and back.

A formula is worked out exactly, from inputs that are rounded once. Its cancellations are then exact too, and it is
as accurate as those inputs are, whatever its degree.
"""

import math
from fractions import Fraction

import sympy as sp
from flint import fmpq

from virmalab.errors import ModelError

_SIMPLEST = 10**6


def as_written(number: float) -> sp.Expr:
    """The fraction that a float stands for: 3 * 0.1 is three tenths."""
    if not math.isfinite(number):
        return sp.nan if math.isnan(number) else sp.oo * math.copysign(1, number)
    if number.is_integer() and abs(number) < 2**53:
        return sp.Integer(int(number))
    simple = Fraction(number).limit_denominator(_SIMPLEST)
    return sp.Rational(simple if math.isclose(simple, number, rel_tol=1e-15) else Fraction(repr(number)))


def as_float(number: fmpq) -> float:
    try:
        return int(number.p) / int(number.q)
    except OverflowError:
        return math.inf


def rounded(number: float) -> sp.Expr:
    return sp.Rational(number) if math.isfinite(number) else as_written(number)


def rounded_exp(x: float) -> sp.Expr:
    """exp(x), such that exp(x) - 1 is accurate too. The chances of staying and leaving then sum to 1 exactly."""
    if abs(x) < 0.7:
        return 1 + rounded(math.expm1(x))
    return rounded(math.inf if x > 709 else math.exp(x))


def finite(expr: sp.Expr) -> sp.Expr:
    if expr.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
        raise ModelError(
            "the formula is not a finite number; look for a division by zero, or a bad log or root"
        )
    return expr
