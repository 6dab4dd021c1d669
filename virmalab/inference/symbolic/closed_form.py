"""A formula as it is held: a small sympy expression around large polynomials, whose coefficients are exact."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq_mpoly
from numpy.typing import NDArray

from virmalab.core.arrays import Floats
from virmalab.inference.symbolic.evaluating import Generators, Polynomial, Terms, compiled_function
from virmalab.inference.symbolic.rings import ClosedRing, Ring
from virmalab.network.requirements import BOUNDS, Rule

_LONGEST_FRACTION_BITS = 12_000
"""Python neither prints nor reads whole numbers much longer than this."""
_DIGITS = 17
_MOST_EXTRA_DIGITS = 3000


@dataclass(frozen=True, eq=False)
class ClosedForm:
    outer: sp.Expr
    """In the symbols and in the names of the polynomials."""
    generators: tuple[sp.Expr, ...]
    polynomials: Mapping[sp.Symbol, Terms]
    point: Mapping[sp.Symbol, float]
    """The symbols, with their current values."""
    conditions: tuple[tuple[Rule, sp.Expr], ...]
    """What the symbols must satisfy for the model to make sense."""
    is_rounded: bool

    @classmethod
    def of(
        cls, outer: sp.Expr, ring: Ring, polynomials: Mapping[sp.Symbol, fmpq_mpoly], **rest: Any
    ) -> "ClosedForm":
        terms = {name: ring.terms(own) for name, own in polynomials.items() if outer.has(name)}
        return cls(outer, ring.generators, terms, **rest)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached holds compiled functions, which cannot be pickled.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def term_count(self) -> int:
        return max(sum(map(len, self.polynomials.values())), 1)

    @cached_property
    def is_exact(self) -> bool:
        """Whether `expression` has fractions for coefficients."""
        bits = (number.height_bits() for terms in self.polynomials.values() for number in terms.values())
        return not self.is_rounded and max(bits, default=0) <= _LONGEST_FRACTION_BITS

    @cached_property
    def expression(self) -> sp.Expr:
        outer = self.outer
        if not self.is_exact:
            fractions = (own for own in outer.atoms(sp.Rational) if max(abs(own.p), own.q) > 10**9)
            outer = outer.xreplace({own: sp.Float(own, _DIGITS) for own in fractions})
        digits = {name: None if self.is_exact else self._digits(name) for name in self.polynomials}
        return outer.xreplace(
            {name: self._written(terms, digits[name]) for name, terms in self.polynomials.items()}
        )

    def allows(self, points: Floats) -> NDArray[np.bool_]:
        """Where the model makes sense. `points` has a row for each symbol."""
        allowed = np.isfinite(points).all(axis=0)
        with np.errstate(all="ignore"):
            for (rule, _), value in zip(self.conditions, self._conditions(*points), strict=True):
                allowed &= (BOUNDS[rule][0] <= value) & (value <= BOUNDS[rule][1])
        return np.asarray(allowed)

    def values(self, points: Floats) -> Floats:
        """NaN where the model makes no sense."""
        values, allowed = np.full(points.shape[1], np.nan), self.allows(points)
        points = points if allowed.all() else points[:, allowed]
        with np.errstate(all="ignore"):
            generators = self._generators.values(points)
            inner = [polynomial.values(points, generators) for polynomial in self._polynomials.values()]
            values[allowed] = self._outer(*points, *inner)[0]
        return values

    def derivative(self, symbol: sp.Symbol) -> "ClosedForm":
        slopes = [_slope(generator, symbol) for generator in self.generators]
        is_linear = all(slope.is_Rational for slope in slopes)
        ring = Ring(self.generators) if is_linear else ClosedRing([*self.generators, *slopes])
        images = [ring.element(generator) for generator in self.generators]
        outer, polynomials = _slope(self.outer, symbol), {}
        for name, terms in self.polynomials.items():
            own = Ring(self.generators).context.from_dict(dict(terms))
            polynomials[name] = own.compose(*images, ctx=ring.context)
            shares = (
                own.derivative(index).compose(*images, ctx=ring.context) * ring.element(slope)
                for index, slope in enumerate(slopes)
                if slope != 0
            )
            if total := sum(shares, ring.zero):
                polynomials[slope_name := sp.Dummy()] = total
                outer += _slope(self.outer, name) * slope_name
        return self._with(outer, ring, polynomials)

    def telescoped(self) -> "ClosedForm":
        """With the ratios of survival that were kept whole multiplied out, so that they cancel."""
        if not any(isinstance(generator, sp.UnevaluatedExpr) for generator in self.generators):
            return self
        bare = tuple(own.args[0] if isinstance(own, sp.UnevaluatedExpr) else own for own in self.generators)
        opened = replace(self, generators=bare)
        written = {name: opened._written(terms, None) for name, terms in self.polynomials.items()}
        ring = ClosedRing(written.values())
        return self._with(self.outer, ring, {name: ring.element(own) for name, own in written.items()})

    def _with(self, outer: sp.Expr, ring: Ring, polynomials: Mapping[sp.Symbol, fmpq_mpoly]) -> "ClosedForm":
        return self.of(
            outer, ring, polynomials, point=self.point, conditions=self.conditions, is_rounded=self.is_rounded
        )

    def _written(self, terms: Terms, digits: int | None) -> sp.Expr:
        written = []
        for powers, number in terms.items():
            fraction = sp.Rational.from_coprime_ints(int(number.p), int(number.q))
            factor = fraction if digits is None else sp.Float(fraction, digits)
            monomial = self._monomial(powers)
            # Left to itself, sympy would multiply out the (x - x0) of a Taylor polynomial.
            written.append(sp.Mul(factor, monomial, evaluate=not monomial.is_Add or factor == 1))
        return sp.Add(*written)

    def _monomial(self, powers: Sequence[int]) -> sp.Expr:
        factors = [
            (generator, power) for generator, power in zip(self.generators, powers, strict=True) if power
        ]
        exponent = sp.Add(*(power * own.args[0] for own, power in factors if isinstance(own, sp.exp)))
        return sp.Mul(
            sp.exp(exponent), *(own**power for own, power in factors if not isinstance(own, sp.exp))
        )

    def _digits(self, name: sp.Symbol) -> int:
        """Enough for the sum to keep those of a float through its cancellations, for generators up to 1."""
        point = np.array(list(self.point.values()))[:, None]
        with np.errstate(all="ignore"):
            generators = self._generators.values(point)
            value = abs(self._polynomials[name].values(point, generators)[0])
            logs = np.log10(np.nan_to_num(np.maximum(np.abs(generators[:, 0]), 1), nan=1))
        terms = self.polynomials[name]
        sizes = [
            (number.p.bit_length() - number.q.bit_length()) * math.log10(2) + logs @ powers
            for powers, number in terms.items()
        ]
        reference = math.log10(value) if 0 < value < math.inf else min(sizes, default=0)
        return _DIGITS + min(max(math.ceil(max(sizes, default=0) - reference), 0), _MOST_EXTRA_DIGITS)

    @cached_property
    def _generators(self) -> Generators:
        return Generators(tuple(self.point), self.generators)

    @cached_property
    def _polynomials(self) -> dict[sp.Symbol, Polynomial]:
        return {name: Polynomial(terms, self._generators) for name, terms in self.polynomials.items()}

    @cached_property
    def _outer(self) -> Callable[..., list[Any]]:
        return compiled_function([*self.point, *self.polynomials], [self.outer])

    @cached_property
    def _conditions(self) -> Callable[..., list[Any]]:
        return compiled_function(list(self.point), [value for _, value in self.conditions])


def _slope(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """At the corner of a `min` or a `max` it has no value, where sympy would give the mean of the two sides."""
    return expr.diff(symbol).replace(sp.Heaviside, lambda x, *_: sp.Piecewise((1, x > 0), (0, x < 0)))
