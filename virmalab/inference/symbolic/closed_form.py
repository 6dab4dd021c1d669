"""A formula once it is built: its values, its derivatives, where it crosses a threshold, and its text."""

import builtins
import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq_mpoly
from sympy.printing.str import StrPrinter

from virmalab.core.arrays import Booleans, Floats
from virmalab.inference.symbolic.polynomials import Generators, Polynomial, Terms, compiled_function
from virmalab.inference.symbolic.rings import ClosedRing, Ring, with_floats
from virmalab.network.requirements import BOUNDS, Rule

NamedPolynomials = Mapping[sp.Symbol, fmpq_mpoly]

_LONGEST_FRACTION_BITS = 12_000
"""Python neither prints nor reads whole numbers much longer than this."""
_DIGITS, _MOST_EXTRA_DIGITS = 17, 3000
_SEARCH_POINTS, _TERMS_IN_A_GROUP = 400, 200


class ClosedForm:
    """outer(x, P_1(g(x)), P_2(g(x)), ...): a small sympy expression of the symbols x, around large polynomials.

    The polynomials P are in the generators g of a ring, have exact coefficients, and stay out of sympy, which is
    slow on them, until `expression` is asked for. `point` holds the symbols with their current values, and
    `conditions` what they must satisfy for the model to make sense. An array of `points` is (symbols, points).
    """

    def __init__(
        self,
        point: Mapping[sp.Symbol, float],
        conditions: Sequence[tuple[Rule, sp.Expr]],
        is_rounded: bool,
        outer: sp.Expr,
        ring: Ring,
        polynomials: NamedPolynomials,
    ) -> None:
        self.point, self._conditions, self._is_rounded = point, conditions, is_rounded
        self._outer, self._generators = outer, ring.generators
        self._terms = {name: ring.terms(polynomials[name]) for name in polynomials if outer.has(name)}

    def __getstate__(self) -> dict[str, Any]:
        # What is cached holds compiled functions, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if not hasattr(ClosedForm, name)}

    @property
    def term_count(self) -> int:
        return max(sum(map(len, self._terms.values())), 1)

    @cached_property
    def is_exact(self) -> bool:
        """Whether `expression` has fractions for coefficients."""
        bits = (number.height_bits() for terms in self._terms.values() for number in terms.values())
        return not self._is_rounded and max(bits, default=0) <= _LONGEST_FRACTION_BITS

    @cached_property
    def expression(self) -> sp.Expr:
        written = {
            name: _in_sympy(terms, self._generators, None if self.is_exact else self._digits(name))
            for name, terms in self._terms.items()
        }
        return (self._outer if self.is_exact else with_floats(self._outer, 10**9)).xreplace(written)

    def allows(self, points: Floats) -> Booleans:
        """Where the model makes sense."""
        allowed = np.isfinite(points).all(axis=0)
        with np.errstate(all="ignore"):
            for (rule, _), value in zip(self._conditions, self._compiled_conditions(*points), strict=True):
                allowed &= (BOUNDS[rule][0] <= value) & (value <= BOUNDS[rule][1])
        return np.asarray(allowed)

    def values(self, points: Floats) -> Floats:
        """NaN where the model makes no sense."""
        values, allowed = np.full(points.shape[1], np.nan), self.allows(points)
        points = points if allowed.all() else points[:, allowed]
        with np.errstate(all="ignore"):
            generators = self._compiled_generators.values(*points)
            sums = [polynomial.values(points, generators) for polynomial in self._polynomials.values()]
            values[allowed] = self._compiled_outer(*points, *sums)[0]
        return values

    def derivative(self, symbol: sp.Symbol) -> "ClosedForm":
        """The chain rule, with dP/dx = sum_i dP/dg_i * dg_i/dx, in a ring that holds each dg_i/dx too."""
        slopes = [_slope(generator, symbol) for generator in self._generators]
        before = Ring(self._generators)
        ring = before if all(s.is_Rational for s in slopes) else ClosedRing([*self._generators, *slopes])
        images = [ring.element(generator) for generator in self._generators]
        outer, polynomials = _slope(self._outer, symbol), {}
        for name, terms in self._terms.items():
            polynomial = before.context.from_dict(dict(terms))
            polynomials[name] = polynomial.compose(*images, ctx=ring.context)
            addends = (
                polynomial.derivative(index).compose(*images, ctx=ring.context) * ring.element(slope)
                for index, slope in enumerate(slopes)
                if slope != 0
            )
            if total := sum(addends, ring.zero):
                polynomials[slope_name := sp.Dummy()] = total
                outer += _slope(self._outer, name) * slope_name
        return ClosedForm(self.point, self._conditions, self._is_rounded, outer, ring, polynomials)

    def telescoped(self) -> "ClosedForm":
        """With the ratios S(a + 1) / S(a) that the translator kept whole multiplied out, so that they cancel."""
        if not any(isinstance(generator, sp.UnevaluatedExpr) for generator in self._generators):
            return self
        opened = [g.args[0] if isinstance(g, sp.UnevaluatedExpr) else g for g in self._generators]
        written = {name: _in_sympy(terms, opened, None) for name, terms in self._terms.items()}
        ring = ClosedRing(written.values())
        polynomials = {name: ring.element(expr) for name, expr in written.items()}
        return ClosedForm(self.point, self._conditions, self._is_rounded, self._outer, ring, polynomials)

    def crossings(
        self, threshold: float, symbol: sp.Symbol, between: tuple[float, float] | None, through: Floats
    ) -> list[float]:
        """The values of one symbol at which it crosses `threshold`. The others are as in `through`, (symbols, 1)."""
        moves = np.array([[other == symbol] for other in self.point])
        grid = _search_grid(self.point[symbol], between)
        grid = _with_limits(grid, lambda x: self.allows(np.where(moves, x, through)))
        return _roots(lambda x: self.values(np.where(moves, x, through)) - threshold, grid)

    def _digits(self, name: sp.Symbol) -> int:
        """Enough for the sum to keep those of a float through its cancellations, for generators up to 1."""
        point = np.array(list(self.point.values()))[:, None]
        with np.errstate(all="ignore"):
            generators = self._compiled_generators.values(*point)
            value = abs(self._polynomials[name].values(point, generators)[0])
            logs = np.log10(np.nan_to_num(np.maximum(np.abs(generators[:, 0]), 1), nan=1))
        sizes = [
            (number.p.bit_length() - number.q.bit_length()) * math.log10(2) + logs @ powers
            for powers, number in self._terms[name].items()
        ]
        reference = math.log10(value) if 0 < value < math.inf else min(sizes, default=0)
        return _DIGITS + min(max(math.ceil(max(sizes, default=0) - reference), 0), _MOST_EXTRA_DIGITS)

    @cached_property
    def _compiled_generators(self) -> Generators:
        return Generators(tuple(self.point), self._generators)

    @cached_property
    def _polynomials(self) -> dict[sp.Symbol, Polynomial]:
        return {name: Polynomial(terms, self._compiled_generators) for name, terms in self._terms.items()}

    @cached_property
    def _compiled_outer(self) -> Any:
        return compiled_function([*self.point, *self._terms], [self._outer])

    @cached_property
    def _compiled_conditions(self) -> Any:
        return compiled_function(list(self.point), [value for _, value in self._conditions])


def _slope(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """At the corner of a `min` or a `max` it has no value, where sympy would give the mean of the two sides."""
    return expr.diff(symbol).replace(sp.Heaviside, lambda x, *_: sp.Piecewise((1, x > 0), (0, x < 0)))


def _in_sympy(terms: Terms, generators: Sequence[sp.Expr], digits: int | None) -> sp.Expr:
    """With floats of that many digits, or else fractions. The exponentials of a term become one."""
    written = []
    for powers, number in terms.items():
        fraction = sp.Rational.from_coprime_ints(int(number.p), int(number.q))
        coefficient = fraction if digits is None else sp.Float(fraction, digits)
        factors = [(g, power) for g, power in zip(generators, powers, strict=True) if power]
        exponent = sp.Add(*(power * g.args[0] for g, power in factors if isinstance(g, sp.exp)))
        monomial = sp.Mul(sp.exp(exponent), *(g**power for g, power in factors if not isinstance(g, sp.exp)))
        # Left to itself, sympy would multiply out the (x - x0) of a Taylor polynomial.
        written.append(sp.Mul(coefficient, monomial, evaluate=not monomial.is_Add or coefficient == 1))
    return sp.Add(*written)


# Roots


def _search_grid(current: float, between: tuple[float, float] | None) -> Floats:
    """Evenly spaced points, and more that close in on 0 and on the ends, where probabilities matter most."""
    near = np.geomspace(1e-15, 1, _SEARCH_POINTS // 2)
    shares = np.concatenate([np.linspace(0, 1, _SEARCH_POINTS + 1), near, 1 - near[::4]])
    if between is not None:
        return np.unique(np.clip(between[0] + (between[1] - between[0]) * shares, *between))
    sizes = np.concatenate([shares, (abs(current) or 1.0) * np.geomspace(1e-6, 1e6, _SEARCH_POINTS + 1)])
    return np.unique(np.concatenate([sizes, -sizes]) + 0.0)


def _with_limits(grid: Floats, allows: Callable[[Floats], Booleans]) -> Floats:
    """With the last point that is allowed, found by bisection, wherever the grid leaves the model's range."""
    allowed = allows(grid)
    changes = np.flatnonzero(allowed[1:] != allowed[:-1])
    inside, outside = grid[changes + allowed[changes + 1]], grid[changes + allowed[changes]]
    for _ in range(60):
        fits = allows(middle := (inside + outside) / 2)
        inside, outside = np.where(fits, middle, inside), np.where(fits, outside, middle)
    # The rules allow a probability of 1 + 1e-9, which is no value to report.
    is_known = np.isclose(inside[:, None], grid, rtol=1e-8, atol=1e-200).any(axis=1)
    return np.union1d(grid, inside[~is_known])


def _roots(function: Callable[[Floats], Floats], grid: Floats) -> list[float]:
    """Where a function, NaN where it is not defined, changes sign between two points or is 0 at one alone."""
    from scipy.optimize import brentq

    def at(point: float) -> float:
        return float(function(np.array([point]))[0])

    signs = np.sign(values := function(grid))
    is_zero = np.concatenate([[False], signs == 0, [False]])
    # A function that only rounds to the threshold over a stretch does not cross it there.
    roots = grid[is_zero[1:-1] & ~is_zero[:-2] & ~is_zero[2:]].tolist()
    for low, high in pairwise(np.flatnonzero(signs != 0)):
        # With one point between the two, that point is a 0, and was found above.
        if signs[low] * signs[high] < 0 and high - low != 2:
            root = brentq(at, grid[low], grid[high], xtol=1e-300, rtol=1e-14, maxiter=500, disp=False)
            # At a pole, the sign changes as the function grows.
            if abs(at(root)) <= max(abs(values[low]), abs(values[high])):
                roots.append(float(root))
    return sorted(roots)


# Text


class _ParsablePrinter(StrPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = str(symbol.name)
        is_taken = keyword.iskeyword(name) or hasattr(sp, name) or hasattr(builtins, name)
        return f"Symbol({name!r})" if is_taken or not name.isascii() else name

    def _print_Add(self, expr: sp.Expr, order: Any = None) -> str:
        if len(expr.args) <= _TERMS_IN_A_GROUP:
            return str(super()._print_Add(expr, order))
        # Python's parser, which sympy uses, recurses once for each term of an unbroken sum.
        groups = (expr.args[i : i + _TERMS_IN_A_GROUP] for i in range(0, len(expr.args), _TERMS_IN_A_GROUP))
        return " + ".join(f"({self._print(sp.Add(*group, evaluate=False))})" for group in groups)


def parsable_text(expr: sp.Expr) -> str:
    """What `sympy.parse_expr` reads back as the same, even with parameters named `lambda`, `beta` or `E`."""
    return str(_ParsablePrinter({"full_prec": True, "order": _order(expr)}).doprint(expr))


def readable_text(expr: sp.Expr) -> str:
    return str(sp.sstr(expr, full_prec=False, order=_order(expr)))


def latex_text(expr: sp.Expr) -> str:
    names = {symbol: _latex_name(symbol) for symbol in expr.free_symbols}
    return str(sp.latex(expr, symbol_names=names, order=_order(expr), mul_symbol=r"\,"))


def _latex_name(symbol: sp.Symbol) -> str:
    """`lambda2` is a Greek letter with an index, but `false_alarm` is one word."""
    stem = symbol.name.partition("_")[0].rstrip("0123456789")
    usual = str(sp.latex(symbol))
    is_letter = len(stem) == 1 or sp.latex(sp.Symbol(stem or "x")) == f"\\{stem}"
    return usual if is_letter else r"\mathrm{" + symbol.name.replace("_", r"\_") + "}"


def _order(expr: sp.Expr) -> str:
    """Lowest degree first, unless sorting would take long."""
    return "rev-grlex" if max((len(add.args) for add in expr.atoms(sp.Add)), default=0) <= 500 else "none"
