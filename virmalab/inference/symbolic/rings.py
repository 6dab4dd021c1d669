"""sympy expressions as python-flint polynomials: in whatever they are built of, or as truncated series."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import mpmath
import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from virmalab.errors import ModelError
from virmalab.inference.symbolic.rounding import finite

_HIGHEST_SHARED_POWER = 10**6
_WORKING_DIGITS = 120
_KEPT_BITS = 100


class Ring:
    """Polynomials over `generators`, which are expressions of the symbols."""

    def __init__(self, generators: Sequence[sp.Expr], spare: int = 0) -> None:
        self.generators = tuple(generators)
        self.context = fmpq_mpoly_ctx.get(("g", max(len(generators) + spare, 1)), "lex")
        self.has_rounded = False
        self.zero, self.one = self.context.constant(0), self.context.constant(1)
        self._known: dict[sp.Expr, fmpq_mpoly] = dict(zip(generators, self.context.gens(), strict=False))

    def cut(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """Without the terms that are not followed."""
        return polynomial

    def product(self, factors: Iterable[fmpq_mpoly]) -> fmpq_mpoly:
        return reduce(lambda left, right: self.cut(left * right), list(factors) or [self.one])

    def element(self, expr: sp.Expr) -> fmpq_mpoly:
        if (known := self._known.get(expr)) is None:
            known = self._known[expr] = self._converted(expr)
        return known

    def terms(self, polynomial: fmpq_mpoly) -> dict[tuple[int, ...], fmpq]:
        """The coefficients, by the power of each generator."""
        count = len(self.generators)
        return {tuple(map(int, powers[:count])): number for powers, number in polynomial.terms()}

    def _converted(self, expr: sp.Expr) -> fmpq_mpoly:
        if expr.is_Rational:
            return self.context.constant(fmpq(expr.p, expr.q))
        if expr.is_Add:
            return sum(map(self.element, expr.args), self.zero)
        if expr.is_Mul:
            return self.product(map(self.element, expr.args))
        return self._of_function(expr)

    def _of_function(self, expr: sp.Expr) -> fmpq_mpoly:
        """Only the rings below hold more than polynomials of the generators."""
        raise ValueError(f"{expr} is no polynomial of the generators")


class ClosedRing(Ring):
    """Each part of some expressions that is no polynomial becomes a generator.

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
            for unit, own in multiples.items()
            if max(own) <= _HIGHEST_SHARED_POWER * (divisor := _common_divisor(own))
        }
        super().__init__(list(dict.fromkeys(base for atom in atoms for base, _ in self._powers(atom))))

    def _powers(self, atom: sp.Expr) -> list[tuple[sp.Expr, int]]:
        decays = _decays(atom)
        if not decays or any(unit not in self._divisors for _, unit in decays):
            return [(atom, 1)]
        return [
            (sp.exp(-self._divisors[unit] * unit), int(factor / self._divisors[unit]))
            for factor, unit in decays
        ]

    def _of_function(self, expr: sp.Expr) -> fmpq_mpoly:
        powers = [_whole_power(expr)] if _whole_power(expr)[1] > 1 else self._powers(expr)
        return self.product(self.element(base) ** power for base, power in powers)


def _common_divisor(fractions: Collection[sp.Rational]) -> sp.Rational:
    # Not sympy's `gcd_list`, which stops as soon as it gets to 1: it gives 1 for [1, 2, 1/2].
    return sp.Rational(math.gcd(*(own.p for own in fractions)), math.lcm(*(own.q for own in fractions)))


def _whole_power(expr: sp.Expr) -> tuple[sp.Expr, int]:
    if expr.is_Pow and expr.exp.is_Integer:
        return (expr.base if expr.exp > 0 else 1 / expr.base), abs(int(expr.exp))
    return expr, 1


def _atoms(expr: sp.Expr) -> Iterator[sp.Expr]:
    base, power = _whole_power(expr)
    if expr.is_Add or expr.is_Mul or power > 1:
        for part in (base,) if power > 1 else expr.args:
            yield from _atoms(part)
    elif not expr.is_Rational:
        yield finite(expr)


def _decays(atom: sp.Expr) -> list[tuple[sp.Rational, sp.Expr]]:
    """The positive fractions and the rest, in an exp(-fraction * rest - ...)."""
    if not isinstance(atom, sp.exp):
        return []
    terms = [(-term).as_coeff_Mul(rational=True) for term in sp.Add.make_args(atom.args[0])]
    is_plain = all(factor > 0 and not unit.is_Add for factor, unit in terms)
    return terms if is_plain else []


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
        if expr.is_Pow and expr.exp.is_Integer:
            return self.power(self.element(expr.base), int(expr.exp))
        if isinstance(expr, sp.Piecewise):
            (first, test), (second, _) = expr.args
            if (margin := self.constant_of(self.element(test.gts - test.lts))) == 0:
                raise _no_series()
            return self.element(first if margin > 0 else second)
        operands = [self.element(arg) for arg in expr.args]
        if isinstance(expr, sp.UnevaluatedExpr):
            return operands[0]
        if isinstance(expr, sp.Min | sp.Max | sp.Abs):
            operands += [-operands[0]] if isinstance(expr, sp.Abs) else []
            chosen = (min if isinstance(expr, sp.Min) else max)(operands, key=self.constant_of)
            if any(own != chosen and self.constant_of(own) == self.constant_of(chosen) for own in operands):
                raise _no_series()
            return chosen
        if expr.is_Pow and operands[0].is_zero() and self.constant_of(operands[1]) > 0:
            return self.zero
        self.has_rounded = True
        with mpmath.workdps(_WORKING_DIGITS):
            return (
                self._composed(expr, operands)
                if operands
                else self.one * _fraction(mpmath.mpf(expr.evalf(50)))
            )

    def _composed(self, expr: sp.Expr, operands: list[fmpq_mpoly]) -> fmpq_mpoly:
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
    return (-1) ** sign * fmpq(int(mantissa)) * fmpq(2) ** int(exponent) if exponent > -20_000 else fmpq(0)


def _no_series() -> ModelError:
    return ModelError(
        "there is no Taylor polynomial at these values, where the model has a corner or an infinite slope; "
        "set a parameter a little off"
    )
