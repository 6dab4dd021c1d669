"""The values of polynomials that cancel badly, on arrays.

Multiplied out, (1 - p)^200 has terms of 1e59 and a sum below 1. So each point is tried in three ways, until the
bound on its rounding error, a multiple of the sum of the terms without their signs, is small beside its value:
in floats; in Bernstein's basis, x^k (1 - x)^(n - k), where probabilities do not cancel; and in ball arithmetic,
at whatever precision it takes. Throughout, `points` is (symbols, points) and `generators` is (generators, points).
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

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.inference.jit import kernel
from virmalab.inference.symbolic.rings import as_float, with_floats

Terms = Mapping[tuple[int, ...], fmpq]
"""The coefficients of a polynomial, by the power of each generator."""
ArrayFunction = Callable[..., Floats]
"""From one array (points,) for each symbol, to the values of some expressions, (expressions, points)."""

_ACCURACY, _EPSILON, _MOST_BITS = 1e-11, 2.0**-52, 1 << 16
_HIGHEST_BERNSTEIN_DEGREE, _LARGEST_BERNSTEIN_TABLE = 900, 300_000
_FEW_POINTS, _POINTS_AT_ONCE, _CELLS_AT_ONCE = 8, 64, 2_000_000


def compiled_function(symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr]) -> ArrayFunction:
    # A fraction of long numbers would overflow on its way into an array.
    exprs, modules = [with_floats(expr, 2**62) for expr in exprs], list[Any](["numpy"])
    if any(expr.has(sp.uppergamma, sp.erfc, sp.gamma) for expr in exprs):
        from scipy.special import gamma, gammaincc

        # For scipy, sympy writes `uppergamma` as a product without brackets, which is wrong in a divisor or a power.
        exprs = [expr.replace(sp.uppergamma, sp.Function("upper_gamma")) for expr in exprs]
        modules = [{"upper_gamma": lambda shape, x: gamma(shape) * gammaincc(shape, x)}, "scipy", "numpy"]
    function = _lambdified(symbols, exprs, modules)

    def on_arrays(*arguments: Floats) -> Floats:
        values = np.empty((len(exprs), len(arguments[0])))
        for row, value in zip(values, function(*arguments), strict=True):
            row[:] = value
        return values

    return on_arrays


def _lambdified(symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr], modules: list[Any]) -> Any:
    """Names are replaced first, so the code that sympy writes holds nothing that a user wrote."""
    plain = {symbol: sp.Symbol(f"x{index}") for index, symbol in enumerate(symbols)}
    renamed = [expr.xreplace(plain) for expr in exprs]
    return sp.lambdify(list(plain.values()), renamed, modules, docstring_limit=0)


class Generators:
    """The functions of the symbols in which the polynomials are written."""

    def __init__(self, symbols: Sequence[sp.Symbol], exprs: Sequence[sp.Expr]) -> None:
        self._symbols, self.exprs = symbols, exprs

    def balls(self, point: Floats, bits: int) -> list[arb]:
        """Each generator at one point, as an interval with about this many correct bits."""
        if all(expr.is_Symbol for expr in self.exprs):
            return [arb(float(point[self._symbols.index(expr)])) for expr in self.exprs]
        with mpmath.workprec(bits + 64):
            try:
                numbers = list(map(mpmath.mpmathify, self._precisely(*map(mpmath.mpf, point.tolist()))))
            except (ZeroDivisionError, ValueError, TypeError):  # The last where no piece holds.
                numbers = [mpmath.nan] * len(self.exprs)
        error = arb(1, (1, -bits))
        finite = (x if isinstance(x, mpmath.mpf) and mpmath.isfinite(x) else None for x in numbers)
        return [arb.nan() if x is None else arb(x) * error for x in finite]

    @cached_property
    def values(self) -> ArrayFunction:
        """NaN for a generator that has no function in floating point."""
        return compiled_function(self._symbols, [sp.nan if g.has(sp.meijerg) else g for g in self.exprs])

    @cached_property
    def complements(self) -> ArrayFunction:
        """1 minus each, where that is known accurately."""
        from sympy.codegen.cfunctions import expm1

        def complement(g: sp.Expr) -> sp.Expr:
            return 1 - g if g.is_Symbol else -expm1(g.args[0]) if isinstance(g, sp.exp) else sp.nan

        return compiled_function(self._symbols, list(map(complement, self.exprs)))

    @cached_property
    def _precisely(self) -> Any:
        return _lambdified(self._symbols, self.exprs, ["mpmath"])


class Polynomial:
    """A polynomial in the generators, evaluated in floating point to about 11 digits."""

    def __init__(self, terms: Terms, generators: Generators) -> None:
        self._terms, self._generators = terms, generators
        self._powers = np.array(list(terms), dtype=np.int64).reshape(len(terms), len(generators.exprs))
        self._coefficients = np.array([as_float(number) for number in terms.values()])
        self._degrees = self._powers.max(axis=0, initial=0)
        self._used = np.flatnonzero(self._degrees)
        term, generator = np.nonzero(self._powers)
        pairs = np.column_stack([generator, self._powers[term, generator]])
        self._pairs, pair_of = np.unique(pairs, axis=0, return_inverse=True)
        self._factors = np.searchsorted(term, np.arange(len(terms) + 1)), pair_of.ravel()
        degree = self._powers.sum(axis=1).max(initial=0)
        self._rounding = _EPSILON * (4 + degree + math.sqrt(len(terms)))

    def values(self, points: Floats, generators: Floats) -> Floats:
        values, sizes = np.zeros((2, points.shape[1]))
        scratch = np.empty((len(self._pairs) + 1, _POINTS_AT_ONCE))
        _sum_terms(generators, self._pairs, *self._factors, self._coefficients, scratch, values, sizes)
        doubtful = np.flatnonzero(self._in_doubt(values, sizes))
        if len(doubtful) > _FEW_POINTS and self._bernstein is not None:
            cells_per_point = len(self._bernstein) + self._bernstein[0].size
            chunks = 1 + len(doubtful) * cells_per_point // _CELLS_AT_ONCE
            for chunk in np.array_split(doubtful, chunks):
                values[chunk], sizes[chunk] = self._in_bernstein_basis(points[:, chunk], generators[:, chunk])
            doubtful = np.flatnonzero(self._in_doubt(values, sizes))
        for index in doubtful:
            values[index] = self._in_balls(points[:, index])
        return values

    def _in_doubt(self, values: Floats, sizes: Floats) -> Booleans:
        """`sizes` are the sums of the terms without their signs, which bound the rounding error."""
        underflow = 1e-300 * np.abs(self._coefficients).max(initial=0)
        is_accurate: Booleans = self._rounding * sizes + underflow <= _ACCURACY * np.abs(values)
        return ~(is_accurate & np.isfinite(values))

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
        complements, count = self._generators.complements(*points), points.shape[1]
        bases = [
            np.vander(generators[index], self._degrees[index] + 1, increasing=True)
            * np.vander(complements[index], self._degrees[index] + 1)
            for index in self._used
        ]

        def contracted(table: Floats, bases: list[Floats]) -> Floats:
            sums = bases[0] @ table.reshape(len(table), -1)
            for basis in bases[1:]:
                sums = np.einsum("pk,pkr->pr", basis, sums.reshape(count, basis.shape[1], -1))
            return sums[:, 0]

        sizes = contracted(np.abs(self._bernstein), [np.abs(basis) for basis in bases])
        return contracted(self._bernstein, bases), sizes + 1e-285 * np.abs(self._bernstein).max()

    @cached_property
    def _nested(self) -> tuple[int, Mapping[tuple[tuple[int, int], ...], fmpq_poly]]:
        """A generator to take by Horner's rule, and its polynomial for each product of the others."""
        dense = np.where(self._degrees <= 4 * len(self._terms), self._degrees, -1)
        horner = int(dense.argmax()) if dense.max(initial=0) > 0 else -1
        groups: dict[tuple[tuple[int, int], ...], fmpq_poly] = defaultdict(fmpq_poly)
        for powers, number in self._terms.items():
            others = tuple((index, power) for index, power in enumerate(powers) if power and index != horner)
            groups[others][powers[horner] if horner >= 0 else 0] = number
        return horner, groups

    def _in_balls(self, point: Floats) -> float:
        (horner, groups), bits = self._nested, 192
        while True:
            with ctx.workprec(bits):
                balls, total = self._generators.balls(point, bits), arb(0)
                for others, polynomial in groups.items():
                    term = arb_poly(polynomial)(balls[horner] if horner >= 0 else arb(0))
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
    """Add up the terms in `values`, and their absolute values in `sizes`, a block of points at a time.

    `pairs` are the (generator, power) in use, in order, and `powers` is scratch for their values. Term i
    multiplies the pairs numbered factors[bounds[i]:bounds[i + 1]].
    """
    width, term = powers.shape[1], powers[len(pairs)]
    for first in range(0, len(values), width):
        count = min(width, len(values) - first)
        for pair in range(len(pairs)):
            x, power = generators[pairs[pair, 0], first : first + count], pairs[pair, 1]
            follows = pair > 0 and pairs[pair - 1, 0] == pairs[pair, 0] and pairs[pair - 1, 1] == power - 1
            for point in range(count):
                powers[pair, point] = powers[pair - 1, point] * x[point] if follows else x[point] ** power
        block_values, block_sizes = values[first : first + count], sizes[first : first + count]
        for index in range(len(coefficients)):
            for point in range(count):
                term[point] = coefficients[index]
            for place in range(bounds[index], bounds[index + 1]):
                factor = powers[factors[place]]
                for point in range(count):
                    term[point] *= factor[point]
            for point in range(count):
                block_values[point] += term[point]
                block_sizes[point] += abs(term[point])
