"""sympy expressions as python-flint polynomials in whatever they are built of."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import reduce

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from virmalab.inference.symbolic.rounding import finite

_HIGHEST_SHARED_POWER = 10**6
_HIGHEST_OPENED_POWER = 12
"""A sum to a higher power stays whole, since multiplying it out could take any time."""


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
        """Only a subclass holds more than polynomials of the generators."""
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
        return self.product(self.element(own) ** times for own, times in self._powers(expr))


def _common_divisor(fractions: Collection[sp.Rational]) -> sp.Rational:
    # Not sympy's `gcd_list`, which stops as soon as it gets to 1: it gives 1 for [1, 2, 1/2].
    return sp.Rational(math.gcd(*(own.p for own in fractions)), math.lcm(*(own.q for own in fractions)))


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
    """The positive fractions and the rest, in an exp(-fraction * rest - ...)."""
    if not isinstance(atom, sp.exp):
        return []
    terms = [(-term).as_coeff_Mul(rational=True) for term in sp.Add.make_args(atom.args[0])]
    is_plain = all(factor > 0 and not unit.is_Add for factor, unit in terms)
    return terms if is_plain else []
