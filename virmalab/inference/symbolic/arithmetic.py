"""The one operation of the recursion, a vector times a sparse matrix, for three kinds of ring element."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from flint import fmpq, fmpq_mpoly
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans, Floats, Integers, distinct_rows
from virmalab.core.memory import check_memory
from virmalab.core.run import warn
from virmalab.errors import TooLargeError
from virmalab.inference.jit import kernel
from virmalab.inference.symbolic.rings import Ring, TaylorRing, as_float

Vector = NDArray[Any]
"""Its first axis runs over the ring elements."""

MAX_TERMS = 20_000
_WORK_PER_TERM, _WORK_PER_EDGE = 1e6, 4000
"""A unit of work is about a nanosecond."""
_NOTICEABLE, _SLOW = 2e8, 1e9
"""The work done, and the work forecast, from which the wait is announced."""
_FORECAST_MARGIN = 3
"""How far over the limit a forecast must be to stop the work, since a renewal can shrink a formula again."""
_NEGLIGIBLE, _SMALL_BELIEF = 1e-26, 5000
"""A series in floats is dropped below that share of the largest, but only in a belief of more states than this."""


class FormulaTooLargeError(TooLargeError):
    """Its text says what was over the limit; the study adds the advice."""


class FormulaBudget:
    """The limit on the size of a formula, and on the work of building it. It counts; it never reads a clock."""

    def __init__(self, max_terms: int, *, share: float = 1.0, edges_ahead: int = 0) -> None:
        self._max_terms, self._edges_ahead, self._may_warn = max_terms, edges_ahead, share == 1
        self._allowed, self._spent = share * _WORK_PER_TERM * max(max_terms, MAX_TERMS), 0.0

    def check_terms(self, terms: int) -> None:
        if terms > (limit := self._max_terms):
            raise FormulaTooLargeError(f"it has reached {terms:,} terms, and the limit is {limit:,}")

    def spend(self, work: float, edges: int = 0) -> None:
        """Call it before the work. The forecast is that the edges still ahead will each cost as these do."""
        self._spent += work
        self._edges_ahead -= edges
        forecast = self._spent + (work / edges * self._edges_ahead if edges else 0)
        if self._spent > self._allowed or forecast > _FORECAST_MARGIN * self._allowed:
            raise FormulaTooLargeError(
                "its terms and the joint states that carry them are too many to work out"
            )
        if self._may_warn and self._spent > _NOTICEABLE and forecast > _SLOW:
            self._may_warn = False
            warn("this closed form is large and may take a minute; a Taylor polynomial (--order 2) is quick")


class EdgeMatrix(NamedTuple):
    """A sparse matrix of `width` columns: edge e adds the product of table[factors[e]] at [sources[e], targets[e]]."""

    sources: Integers
    targets: Integers
    factors: Integers
    table: Vector
    width: int


class Arithmetic(Protocol):
    """What the recursion needs of a ring. Elements are added with `+`, and are false if they are 0."""

    zero: Any
    one: Any

    def times(self, left: Any, right: Any) -> Any: ...

    def multiply(self, vector: Vector, matrix: EdgeMatrix) -> Vector: ...

    def significant(self, masses: Vector, has_evidence: bool) -> Booleans:
        """Which states of a belief to keep. With evidence, the masses may be scaled in place."""

    def pack(self, elements: Sequence[Any]) -> Vector: ...

    def unpack(self, vector: Vector) -> list[Any]:
        return list(vector.tolist())

    def fingerprint(self, masses: Vector) -> Hashable | None:
        """The same for equal masses, or None if they are not worth remembering."""
        return None


class SupportArithmetic(Arithmetic):
    """An element says only whether it can be other than 0. A first run in this counts the edges of the real one."""

    zero, one = 0, 1

    def __init__(self, budget: FormulaBudget) -> None:
        self._budget, self.edge_count = budget, 0

    def times(self, left: Any, right: Any) -> int:
        return 1 if left and right else 0

    def multiply(self, vector: Vector, matrix: EdgeMatrix) -> Vector:
        self.edge_count += len(matrix.sources)
        self._budget.spend(_WORK_PER_EDGE * len(matrix.sources))
        return np.bincount(matrix.targets, vector[matrix.sources], matrix.width) > 0

    def significant(self, masses: Vector, has_evidence: bool) -> Booleans:
        return masses

    def pack(self, elements: Sequence[Any]) -> Vector:
        return np.array(elements, dtype=bool)

    def fingerprint(self, masses: Vector) -> Hashable:
        return ()


class ExactArithmetic(Arithmetic):
    """Polynomials whose coefficients are fractions. The budget is charged before each product."""

    def __init__(self, ring: Ring, budget: FormulaBudget) -> None:
        self._ring, self._budget, self.zero, self.one = ring, budget, ring.zero, ring.one
        self._weights: dict[tuple[int, ...], tuple[Any, int, list[fmpq_mpoly]]] = {}

    def times(self, left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
        self._budget.check_terms(max(len(left), len(right)))
        self._budget.spend(_WORK_PER_EDGE + 100 * len(left) * len(right))
        return self._ring.truncated(left * right)

    def multiply(self, vector: Vector, matrix: EdgeMatrix) -> Vector:
        masses = list(vector)
        examples, kinds = distinct_rows(matrix.factors.T, len(matrix.sources))
        distinct = [self._weight(factors) for factors in matrix.table[matrix.factors[examples]].tolist()]
        self._charge(masses, matrix.sources, np.array([terms for _, terms in distinct], dtype=float)[kinds])
        piles: list[list[Any]] = [[] for _ in range(matrix.width)]
        edges = zip(matrix.sources.tolist(), kinds.tolist(), matrix.targets.tolist(), strict=True)
        for source, kind, target in edges:
            weight, pile = distinct[kind][0], piles[target]
            addend = masses[source] if weight is None else masses[source] * weight
            # An addition copies both sides, so only sums of a like size are added: a renewal gathers thousands.
            while pile and len(pile[-1]) <= 2 * len(addend):
                addend = pile.pop() + addend
            pile.append(addend)
        return self.pack([self._ring.truncated(sum(p[-2::-1], p[-1])) if p else self.zero for p in piles])

    def significant(self, masses: Vector, has_evidence: bool) -> Booleans:
        return np.array([not mass.is_zero() for mass in masses], dtype=bool)

    def pack(self, elements: Sequence[Any]) -> Vector:
        return np.fromiter(elements, dtype=object, count=len(elements))

    def fingerprint(self, masses: Vector) -> Hashable | None:
        is_small = all(len(mass) <= 4 for mass in masses)
        return tuple(tuple(mass.terms()) for mass in masses) if is_small else None

    def _weight(self, factors: list[fmpq_mpoly]) -> tuple[Any, int]:
        """Their product in its cheapest form, which is a polynomial, a number, or None for 1; and its terms."""
        if (key := tuple(map(id, factors))) not in self._weights:
            product = self._ring.product(factors)
            weight = product.leading_coefficient() if product.is_constant() else product
            # The factors are held, so that their identities are not reused.
            self._weights[key] = None if product.is_one() else weight, len(product), factors
        return self._weights[key][:2]

    def _charge(self, masses: list[fmpq_mpoly], sources: Integers, weight_terms: Floats) -> None:
        terms = np.array([len(mass) for mass in masses], dtype=np.int64)
        if terms.any():
            self._budget.check_terms(int(terms.max()))
            words = masses[int(terms.argmax())].leading_coefficient().height_bits() / 64
            per_term = 60 + 8 * words + len(self._ring.generators) / 4
            work = len(sources) * (_WORK_PER_EDGE + 150 * words) + terms[sources] @ weight_terms * per_term
            self._budget.spend(float(work), len(sources))


class FloatSeriesArithmetic(Arithmetic):
    """Power series in floating point, at the speed of the numeric engine. A vector is (elements, monomials)."""

    def __init__(self, ring: TaylorRing) -> None:
        self._ring, self.zero, self.one, count = ring, ring.zero, ring.one, len(ring.generators)
        monomials = [
            (*(chosen.count(symbol) for symbol in range(count)), degree)
            for degree in range(ring.order + 1)
            for chosen in itertools.combinations_with_replacement(range(count), degree)
        ]
        self._columns = {powers: column for column, powers in enumerate(monomials)}
        products = (tuple(map(sum, zip(a, b, strict=True))) for a in monomials for b in monomials)
        self._products = np.array([self._columns.get(p, -1) for p in products]).reshape(len(monomials), -1)

    def times(self, left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
        return self._ring.truncated(left * right)

    def multiply(self, vector: Vector, matrix: EdgeMatrix) -> Vector:
        sums, vector = self._zeros(matrix.width), np.ascontiguousarray(vector)
        # One type of array for each argument, so that the kernel is compiled once.
        matrix = EdgeMatrix._make([*(np.ascontiguousarray(a, np.int64) for a in matrix[:3]), *matrix[3:]])
        _multiply(vector, matrix, self._products, np.empty(sums.shape[1]), sums)
        return sums

    def significant(self, masses: Vector, has_evidence: bool) -> Booleans:
        sizes = np.abs(masses)
        if has_evidence and sizes[:, 0].any():
            masses /= sizes[:, 0].max()
        keeps_all = has_evidence or len(masses) <= _SMALL_BELIEF
        return np.asarray((sizes > (0.0 if keeps_all else _NEGLIGIBLE * sizes.max(axis=0))).any(axis=1))

    def pack(self, elements: Sequence[Any]) -> Vector:
        vector = self._zeros(len(elements))
        for row, element in zip(vector, elements, strict=True):
            for powers, number in element.terms() if element else ():
                row[self._columns[powers]] = as_float(number)
        return vector

    def unpack(self, vector: Vector) -> list[Any]:
        if not np.isfinite(vector).all():
            raise TooLargeError("the coefficients of this Taylor polynomial overflow; lower the order")
        rows = ([fmpq(*number.as_integer_ratio()) for number in row] for row in vector.tolist())
        return [self._ring.context.from_dict(dict(zip(self._columns, row, strict=True))) for row in rows]

    def _zeros(self, count: int) -> Floats:
        check_memory(count * len(self._columns), 32)
        return np.zeros((count, len(self._columns)))


@kernel
def _multiply(vector: Floats, matrix: EdgeMatrix, products: Integers, series: Floats, sums: Floats) -> None:
    """Monomials are in order of degree. products[i, j] is the column of their product, or -1 beyond the order."""
    (sources, targets, factors, table, _), width = matrix, vector.shape[1]
    for edge in range(len(sources)):
        for term in range(width):
            series[term] = vector[sources[edge], term]
        for factor in range(factors.shape[1]):
            weight = table[factors[edge, factor]]
            # From the highest degree down, so that a term is read before anything is added to it.
            for term in range(width - 1, -1, -1):
                before = series[term]
                series[term] = before * weight[0]
                for other in range(1, width):
                    if products[term, other] < 0:
                        break
                    series[products[term, other]] += before * weight[other]
        for term in range(width):
            sums[targets[edge], term] += series[term]
