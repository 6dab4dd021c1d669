"""The values of polynomials that cancel badly, on arrays.

Each point is tried in floats with a bound on the error; then in Bernstein's basis, which suits probabilities; and
what is still in doubt goes to ball arithmetic, at whatever precision it takes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from flint import arb, arb_poly, ctx, fmpq, fmpq_poly

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.jit import kernel
from virmalab.inference.symbolic.rounding import as_float

Terms = Mapping[tuple[int, ...], fmpq]
"""The coefficients of a polynomial, by the power of each generator."""

_ACCURACY = 1e-11
_EPSILON = 2.0**-52
_HIGHEST_BERNSTEIN_DEGREE = 900
_LARGEST_BERNSTEIN_TABLE = 300_000
_FEW_POINTS = 8
_POINTS_AT_ONCE = 64
_CELLS_AT_ONCE = 2_000_000
_MOST_BITS = 1 << 16


def compiled_function(symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr]) -> Callable[..., list[Any]]:
    """The expressions as one function on arrays."""
    # A fraction of long numbers would overflow on its way into an array.
    fractions = (own for expr in exprs for own in expr.atoms(sp.Rational) if max(abs(own.p), own.q) > 2**62)
    numbers = {own: sp.Float(own, 17) for own in fractions}
    if not any(expr.has(sp.uppergamma, sp.erfc, sp.gamma) for expr in exprs):
        return _lambdified(symbols, exprs, ["numpy"], numbers)
    # For scipy, sympy writes `uppergamma` as a product without brackets, which is wrong in a divisor or a power.
    whole = [expr.replace(sp.uppergamma, sp.Function("upper_gamma")) for expr in exprs]
    return _lambdified(symbols, whole, [{"upper_gamma": _upper_gamma}, "scipy", "numpy"], numbers)


def _upper_gamma(shape: Floats, x: Floats) -> Any:
    from scipy.special import gamma, gammaincc

    return gamma(shape) * gammaincc(shape, x)


def _lambdified(
    symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr], modules: list[Any], numbers: Mapping[Any, Any]
) -> Callable[..., list[Any]]:
    """Names are replaced first, so the code that sympy writes holds nothing that a user wrote."""
    plain = {symbol: sp.Symbol(f"x{index}") for index, symbol in enumerate(symbols)}
    replaced = {**plain, **numbers}
    function: Callable[..., list[Any]] = sp.lambdify(
        list(plain.values()), [expr.xreplace(replaced) for expr in exprs], modules, docstring_limit=0
    )
    return function


class Generators:
    """The functions of the symbols in which the polynomials are written."""

    def __init__(self, symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr]) -> None:
        self._symbols, self.exprs = symbols, exprs

    def values(self, points: Floats) -> Floats:
        """By generator and by point. NaN for those that have no function in floating point."""
        return _stacked(self._in_floats(*points), points)

    def complements(self, points: Floats) -> Floats:
        """1 minus each, where that is known accurately."""
        return _stacked(self._complements(*points), points)

    def balls(self, point: Floats, bits: int) -> list[arb]:
        if all(expr.is_Symbol for expr in self.exprs):
            return [arb(float(point[self._symbols.index(expr)])) for expr in self.exprs]
        with mpmath.workprec(bits + 64):
            try:
                numbers = [mpmath.mpmathify(own) for own in self._precisely(*map(mpmath.mpf, point.tolist()))]
            except (ZeroDivisionError, ValueError, TypeError):  # The last where no piece holds.
                numbers = [mpmath.nan] * len(self.exprs)
        blur = arb(1, (1, -bits))
        return [
            arb(own) * blur if isinstance(own, mpmath.mpf) and mpmath.isfinite(own) else arb.nan()
            for own in numbers
        ]

    @cached_property
    def _in_floats(self) -> Callable[..., list[Any]]:
        return compiled_function(
            self._symbols, [sp.nan if own.has(sp.meijerg) else own for own in self.exprs]
        )

    @cached_property
    def _complements(self) -> Callable[..., list[Any]]:
        from sympy.codegen.cfunctions import expm1

        return compiled_function(
            self._symbols,
            [
                1 - own if own.is_Symbol else -expm1(own.args[0]) if isinstance(own, sp.exp) else sp.nan
                for own in self.exprs
            ],
        )

    @cached_property
    def _precisely(self) -> Callable[..., list[Any]]:
        return _lambdified(self._symbols, self.exprs, ["mpmath"], {})


def _stacked(columns: list[Any], points: Floats) -> Floats:
    stacked = np.empty((len(columns), points.shape[1]))
    for row, column in zip(stacked, columns, strict=True):
        row[:] = column
    return stacked


class Polynomial:
    def __init__(self, terms: Terms, generators: Generators) -> None:
        self._terms, self._generators = terms, generators
        self._powers = np.array(list(terms), dtype=np.int64).reshape(len(terms), len(generators.exprs))
        self._coefficients = np.array([as_float(number) for number in terms.values()])
        self._degrees = self._powers.max(axis=0, initial=0)
        self._used = np.flatnonzero(self._degrees)
        term, generator = np.nonzero(self._powers)
        pairs = np.column_stack([generator, self._powers[term, generator]])
        self._pairs, places = np.unique(pairs, axis=0, return_inverse=True)
        self._factors, self._bounds = places.ravel(), np.searchsorted(term, np.arange(len(terms) + 1))
        degree = self._powers.sum(axis=1).max(initial=0)
        self._rounding = _EPSILON * (4 + degree + math.sqrt(len(terms)))

    def values(self, points: Floats, generators: Floats) -> Floats:
        values, sizes = np.zeros((2, points.shape[1]))
        scratch = np.empty((len(self._pairs) + 1, _POINTS_AT_ONCE))
        _sum_terms(
            generators, self._pairs, self._bounds, self._factors, self._coefficients, scratch, values, sizes
        )
        doubtful = np.flatnonzero(self._in_doubt(values, sizes))
        if len(doubtful) > _FEW_POINTS and self._bernstein is not None:
            cells_per_point = len(self._bernstein) + self._bernstein[0].size
            chunks = 1 + len(doubtful) * cells_per_point // _CELLS_AT_ONCE
            for own in np.array_split(doubtful, chunks):
                values[own], sizes[own] = self._in_bernstein_basis(points[:, own], generators[:, own])
            doubtful = np.flatnonzero(self._in_doubt(values, sizes))
        for index in doubtful:
            values[index] = self._in_balls(points[:, index])
        return values

    def _in_doubt(self, values: Floats, sizes: Floats) -> Any:
        """`sizes` are the sums of the terms without their signs, which bound the rounding error."""
        underflow = 1e-300 * np.abs(self._coefficients).max(initial=0)
        return ~((self._rounding * sizes + underflow <= _ACCURACY * np.abs(values)) & np.isfinite(values))

    @cached_property
    def _bernstein(self) -> Floats | None:
        """The coefficients of the products of x^k (1 - x)^(degree - k), with an axis for each generator."""
        shape = (self._degrees[self._used] + 1).tolist()
        if not shape or max(shape) > _HIGHEST_BERNSTEIN_DEGREE or math.prod(shape) > _LARGEST_BERNSTEIN_TABLE:
            return None
        table = np.full(shape, fmpq(0), dtype=object)
        table[tuple(self._powers[:, self._used].T)] = list(self._terms.values())
        shift = fmpq_poly([1, 1])
        for axis, length in enumerate(shape):
            lines = np.moveaxis(table, axis, -1)
            for index in np.ndindex(lines.shape[:-1]):
                shifted = fmpq_poly(list(lines[index][::-1]))(shift).coeffs()
                lines[index] = [fmpq(0)] * (length - len(shifted)) + shifted[::-1]
        return np.array([as_float(number) for number in table.ravel()]).reshape(shape)

    def _in_bernstein_basis(self, points: Floats, generators: Floats) -> tuple[Floats, Floats]:
        assert self._bernstein is not None
        complements, count = self._generators.complements(points), points.shape[1]
        bases = [
            np.vander(generators[own], self._degrees[own] + 1, increasing=True)
            * np.vander(complements[own], self._degrees[own] + 1)
            for own in self._used
        ]

        def contracted(table: Floats, bases: list[Floats]) -> Floats:
            sums = bases[0] @ table.reshape(len(table), -1)
            for basis in bases[1:]:
                sums = np.einsum("pk,pkr->pr", basis, sums.reshape(count, basis.shape[1], -1))
            return sums[:, 0]

        sizes = contracted(np.abs(self._bernstein), [np.abs(basis) for basis in bases])
        return contracted(self._bernstein, bases), sizes + 1e-285 * np.abs(self._bernstein).max()

    @cached_property
    def _nested(self) -> tuple[int, list[tuple[list[tuple[int, int]], fmpq_poly]]]:
        """A generator to take by Horner's rule, and its polynomial for each product of the others."""
        dense = np.where(self._degrees <= 4 * len(self._terms), self._degrees, -1)
        inner = int(dense.argmax()) if dense.max(initial=0) > 0 else -1
        groups: dict[tuple[tuple[int, int], ...], fmpq_poly] = defaultdict(fmpq_poly)
        for powers, number in self._terms.items():
            others = tuple((index, power) for index, power in enumerate(powers) if power and index != inner)
            groups[others][powers[inner] if inner >= 0 else 0] = number
        return inner, [(list(others), own) for others, own in groups.items()]

    def _in_balls(self, point: Floats) -> float:
        (inner, groups), bits = self._nested, 192
        while True:
            with ctx.workprec(bits):
                balls, total = self._generators.balls(point, bits), arb(0)
                for others, own in groups:
                    term = arb_poly(own)(balls[inner] if inner >= 0 else arb(0))
                    for index, power in others:
                        term *= balls[index] if power == 1 else balls[index] ** power
                    total += term
                if not total.is_finite():
                    return math.nan
                if total.rel_accuracy_bits() > 55 or total.rad() < arb((1, -1100)) or bits >= _MOST_BITS:
                    return float(total.mid()) + 0.0
            bits *= 2


@kernel
def _sum_terms(
    generators: Floats,
    pairs: Integers,
    bounds: Integers,
    factors: Integers,
    coefficients: Floats,
    powers: Floats,
    values: Floats,
    sizes: Floats,
) -> None:
    """`pairs` are the (generator, power) in use, in order; each term multiplies some of them."""
    width, term = powers.shape[1], powers[len(pairs)]
    for first in range(0, len(values), width):
        count = min(width, len(values) - first)
        for pair in range(len(pairs)):
            own, power = generators[pairs[pair, 0], first : first + count], pairs[pair, 1]
            follows = pair > 0 and pairs[pair - 1, 0] == pairs[pair, 0] and pairs[pair - 1, 1] == power - 1
            for point in range(count):
                powers[pair, point] = powers[pair - 1, point] * own[point] if follows else own[point] ** power
        own_values, own_sizes = values[first : first + count], sizes[first : first + count]
        for index in range(len(coefficients)):
            for point in range(count):
                term[point] = coefficients[index]
            for place in range(bounds[index], bounds[index + 1]):
                factor = powers[factors[place]]
                for point in range(count):
                    term[point] *= factor[point]
            for point in range(count):
                own_values[point] += term[point]
                own_sizes[point] += abs(term[point])
