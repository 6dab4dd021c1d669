"""The rings in which formulas are worked out: python-flint polynomials whose coefficients are fractions.

A formula is worked out exactly, from inputs that are rounded once. Its cancellations are then exact too, and it is
as accurate as those inputs are, whatever its degree.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import mpmath
import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from virmalab.errors import ModelError

_SIMPLEST_DENOMINATOR, _HIGHEST_SHARED_POWER = 10**6, 10**6
_HIGHEST_OPENED_POWER = 12
"""A sum to a higher power stays whole, since multiplying it out could take any time."""
_HIGHEST_EXACT_POWER, _WORKING_DIGITS, _KEPT_BITS = 1000, 120, 100
_WIDEST_EXPONENT = 20_000
"""Of 2: a number beyond it is taken as 0, or as infinite."""


def as_written(number: float) -> sp.Expr:
    """The fraction that a float stands for: 3 * 0.1 is three tenths."""
    if not math.isfinite(number):
        return sp.nan if math.isnan(number) else sp.oo * math.copysign(1, number)
    if number.is_integer() and abs(number) < 2**53:
        return sp.Integer(int(number))
    simple = Fraction(number).limit_denominator(_SIMPLEST_DENOMINATOR)
    return sp.Rational(simple if math.isclose(simple, number, rel_tol=1e-15) else Fraction(repr(number)))


def as_float(number: fmpq) -> float:
    try:
        return int(number.p) / int(number.q)
    except OverflowError:
        return math.inf


def with_floats(expr: sp.Expr, longest: int) -> sp.Expr:
    """With a float for each fraction whose numerator or denominator is above `longest`."""
    fractions = (x for x in expr.atoms(sp.Rational) if max(abs(x.p), x.q) > longest)
    return expr.xreplace({x: sp.Float(x, 17) for x in fractions})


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


class Ring:
    """Polynomials whose variables, the *generators*, are expressions of the symbols, such as p or exp(-rate)."""

    def __init__(self, generators: Sequence[sp.Expr], spare: int = 0) -> None:
        self.generators = tuple(generators)
        self.context = fmpq_mpoly_ctx.get(("g", max(len(generators) + spare, 1)), "lex")
        self.has_rounded = False
        self.zero, self.one = self.context.constant(0), self.context.constant(1)
        self._known: dict[sp.Expr, fmpq_mpoly] = dict(zip(generators, self.context.gens(), strict=False))

    def truncated(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """Without the terms beyond the ring's order, if it has one."""
        return polynomial

    def product(self, factors: Iterable[fmpq_mpoly]) -> fmpq_mpoly:
        return reduce(lambda left, right: self.truncated(left * right), list(factors) or [self.one])

    def element(self, expr: sp.Expr) -> fmpq_mpoly:
        if (known := self._known.get(expr)) is None:
            if expr.is_Rational:
                known = self.context.constant(fmpq(expr.p, expr.q))
            elif expr.is_Add:
                known = sum(map(self.element, expr.args), self.zero)
            else:
                known = self.product(map(self.element, expr.args)) if expr.is_Mul else self._of_function(expr)
            self._known[expr] = known
        return known

    def terms(self, polynomial: fmpq_mpoly) -> dict[tuple[int, ...], fmpq]:
        """The coefficients, by the power of each generator."""
        count = len(self.generators)
        return {tuple(map(int, powers[:count])): number for powers, number in polynomial.terms()}

    def _of_function(self, expr: sp.Expr) -> fmpq_mpoly:
        """Only a subclass holds more than polynomials of the generators."""
        raise ValueError(f"{expr} is no polynomial of the generators")


class ClosedRing(Ring):
    """The ring that holds some expressions: each part of them that is no polynomial becomes a generator.

    Exponentials share theirs where they can: those of a Weibull law of shape 2 are powers of exp(-1 / scale²).
    """

    def __init__(self, exprs: Iterable[sp.Expr]) -> None:
        atoms = list(dict.fromkeys(atom for expr in exprs for atom in _atoms(expr)))
        multiples = defaultdict(set)
        for atom in atoms:
            for factor, unit in _decays(atom):
                multiples[unit].add(factor)
        self._divisors = {
            unit: divisor
            for unit, factors in multiples.items()
            if max(factors) <= _HIGHEST_SHARED_POWER * (divisor := _common_divisor(factors))
        }
        super().__init__(list(dict.fromkeys(base for atom in atoms for base, _ in self._powers(atom))))

    def _powers(self, atom: sp.Expr) -> list[tuple[sp.Expr, int]]:
        """The generators, with their powers, whose product it is."""
        decays = _decays(atom)
        if not decays or any(unit not in self._divisors for _, unit in decays):
            return [(atom, 1)]
        return [
            (sp.exp(-self._divisors[unit] * unit), int(factor / self._divisors[unit]))
            for factor, unit in decays
        ]

    def _of_function(self, expr: sp.Expr) -> fmpq_mpoly:
        base, power = _whole_power(expr)
        if power > 1:
            return self.element(base) ** power
        return self.product(self.element(factor) ** times for factor, times in self._powers(expr))


def _common_divisor(fractions: Collection[sp.Rational]) -> sp.Rational:
    # Not sympy's `gcd_list`, which stops as soon as it gets to 1: it gives 1 for [1, 2, 1/2].
    return sp.Rational(math.gcd(*(x.p for x in fractions)), math.lcm(*(x.q for x in fractions)))


def _whole_power(expr: sp.Expr) -> tuple[sp.Expr, int]:
    """A base, and the positive power of it that is to be multiplied out."""
    if not (expr.is_Pow and expr.exp.is_Integer):
        return expr, 1
    highest = _HIGHEST_OPENED_POWER if expr.base.is_Add and expr.exp > 0 else _HIGHEST_SHARED_POWER
    if abs(expr.exp) > highest:
        return expr, 1
    return (expr.base if expr.exp > 0 else 1 / expr.base), abs(int(expr.exp))


def _atoms(expr: sp.Expr) -> Iterator[sp.Expr]:
    base, power = _whole_power(expr)
    if expr.is_Add or expr.is_Mul or power > 1:
        for part in (base,) if power > 1 else expr.args:
            yield from _atoms(part)
    elif not expr.is_Rational:
        yield finite(expr)


def _decays(atom: sp.Expr) -> list[tuple[sp.Rational, sp.Expr]]:
    """The pairs (k, u) of an exp(-k_1 * u_1 - k_2 * u_2 - ...) in which each k is a positive fraction."""
    if not isinstance(atom, sp.exp):
        return []
    terms = [(-term).as_coeff_Mul(rational=True) for term in sp.Add.make_args(atom.args[0])]
    is_plain = all(factor > 0 and not unit.is_Add for factor, unit in terms)
    return terms if is_plain else []


class TaylorRing(Ring):
    """Power series around a point, up to a total degree.

    A symbol x stands as x_0 + d * e, where d is the generator x - x_0 and e is one more, shared by all symbols.
    The power of e in a term is then its total degree, and truncating is the remainder by e ** (order + 1).
    """

    def __init__(self, point: Mapping[sp.Symbol, sp.Rational], order: int) -> None:
        super().__init__([symbol - value for symbol, value in point.items()], spare=1)
        *distances, degree = self.context.gens()
        self.order = order
        self._beyond = degree ** (order + 1)
        self._known = {}
        for (symbol, value), distance in zip(point.items(), distances, strict=True):
            self._known[symbol] = self.truncated(self.element(value) + distance * degree)

    def truncated(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        return polynomial % self._beyond

    def define(self, symbol: sp.Symbol, series: fmpq_mpoly) -> None:
        self._known[symbol] = series

    def constant_of(self, series: fmpq_mpoly) -> fmpq:
        return series[(0,) * self.context.nvars()]

    def power(self, series: fmpq_mpoly, exponent: int) -> fmpq_mpoly:
        """By the binomial series around the constant term. The exponent may be negative."""
        base = self.constant_of(series)
        if exponent < 0 and base == 0:
            raise _no_series()
        total, term, binomial = self.zero, self.one, fmpq(1)
        for count in range(self.order + 1 if exponent < 0 else min(self.order, exponent) + 1):
            total += term * (binomial * base ** (exponent - count))
            term = self.truncated(term * (series - base))
            binomial = binomial * (exponent - count) / (count + 1)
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
            if any(x != chosen and self.constant_of(x) == self.constant_of(chosen) for x in operands):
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
        """The piece that holds all around the point."""
        for piece, test in pieces.args:
            if test.xreplace({relation: self._holds(relation) for relation in test.atoms(sp.Rel)}):
                return piece
        raise _no_series()

    def _holds(self, comparison: sp.Rel) -> bool:
        margin = self.constant_of(self.element(comparison.lhs - comparison.rhs))
        if margin == 0:
            raise _no_series()
        return bool(comparison.func(1 if margin > 0 else -1, 0))

    def _composed(self, expr: sp.Expr, operands: list[fmpq_mpoly]) -> fmpq_mpoly:
        """Taylor's formula: f(c + s) = sum over the multi-indices k of f^(k)(c) * s^k / k!, for series s."""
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
                factors = (step for step, count in zip(steps, counts, strict=True) for _ in range(count))
                factorial = math.prod(map(math.factorial, counts))
                total += self.product(factors) * (_fraction(slope, is_value=not any(counts)) / factorial)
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


def _fraction(number: Any, is_value: bool = False) -> fmpq:
    """A value keeps all its working digits, since 1 minus it may be what matters; a slope needs fewer."""
    if not (isinstance(number, mpmath.mpf | int) and mpmath.isfinite(number)):
        raise _no_series()
    with mpmath.workprec(mpmath.mp.prec if is_value else _KEPT_BITS):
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
