"""Vectors of ring elements, and the one thing done with them: pushing them along weighted edges."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from flint import fmpq, fmpq_mpoly
from numpy.typing import NDArray

from virmalab.core.arrays import Floats, Integers, distinct_rows
from virmalab.core.memory import check_memory
from virmalab.errors import TooLargeError
from virmalab.inference.jit import kernel
from virmalab.inference.symbolic.budget import Budget
from virmalab.inference.symbolic.rings import Ring
from virmalab.inference.symbolic.rounding import as_float
from virmalab.inference.symbolic.taylor_ring import TaylorRing

Vector = NDArray[Any]
"""Its first axis runs over the elements."""
WORK_PER_EDGE = 4000
_NEGLIGIBLE = 1e-26
_SMALL_BELIEF = 5000
"""Up to this many states, none is dropped."""


class Edges(NamedTuple):
    source: Integers
    target: Integers
    factors: Integers
    """By edge, the places in a table of the elements whose product is its weight."""
    targets: int


class Vectors(Protocol):
    def packed(self, elements: Sequence[Any]) -> Vector: ...

    def unpacked(self, vector: Vector) -> list[Any]: ...

    def flow(self, masses: Vector, edges: Edges, table: Vector) -> Vector:
        """For each target, the sum of mass times weight over the edges that lead to it."""

    def kept(self, masses: Vector, has_evidence: bool) -> NDArray[np.bool_]:
        """Which states matter. With evidence, the masses may be scaled in place."""

    def key(self, masses: Vector) -> Hashable | None:
        """The same for equal masses, or None if they are not worth remembering."""


class Reach:
    """Each element is 1 or 0: can it be other than 0? A first run with these finds what the real one needs."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.edges = 0

    def packed(self, elements: Sequence[Any]) -> Vector:
        return np.array(elements, dtype=bool)

    def unpacked(self, vector: Vector) -> list[Any]:
        return list(vector.astype(int).tolist())

    def flow(self, masses: Vector, edges: Edges, table: Vector) -> Vector:
        self.edges += len(edges.source)
        self._budget.spend(WORK_PER_EDGE * len(edges.source))
        return np.bincount(edges.target, masses[edges.source], edges.targets) > 0

    def kept(self, masses: Vector, has_evidence: bool) -> NDArray[np.bool_]:
        return masses

    def key(self, masses: Vector) -> Hashable | None:
        return ()


class _Weight(NamedTuple):
    factor: Any
    """A polynomial, a number, or None for 1."""
    terms: int
    elements: list[fmpq_mpoly]
    """Held so that their identities, by which the weight is found again, are not reused."""


class Exact:
    """Polynomials whose coefficients are fractions. The budget is charged before each flow."""

    def __init__(self, ring: Ring, budget: Budget) -> None:
        self._ring, self._budget = ring, budget
        self._weights: dict[tuple[int, ...], _Weight] = {}

    def packed(self, elements: Sequence[Any]) -> Vector:
        return np.fromiter(elements, dtype=object, count=len(elements))

    def unpacked(self, vector: Vector) -> list[Any]:
        return list(vector)

    def flow(self, masses: Vector, edges: Edges, table: Vector) -> Vector:
        ring, listed = self._ring, list(masses)
        examples, kinds = distinct_rows(edges.factors.T, len(edges.source))
        weights = [self._weight(own) for own in table[edges.factors[examples]].tolist()]
        self._charge(listed, edges.source, np.array([weight.terms for weight in weights], dtype=float)[kinds])
        factors = [weight.factor for weight in weights]
        piles: list[list[Any]] = [[] for _ in range(edges.targets)]
        for source, kind, target in zip(
            edges.source.tolist(), kinds.tolist(), edges.target.tolist(), strict=True
        ):
            factor, pile = factors[kind], piles[target]
            share = listed[source] if factor is None else listed[source] * factor
            # An addition copies both sides, so only sums of a like size are added: a renewal gathers thousands.
            while pile and len(pile[-1]) <= 2 * len(share):
                share = pile.pop() + share
            pile.append(share)
        return self.packed([ring.cut(sum(own[-2::-1], own[-1])) if own else ring.zero for own in piles])

    def kept(self, masses: Vector, has_evidence: bool) -> NDArray[np.bool_]:
        return np.array([not mass.is_zero() for mass in masses], dtype=bool)

    def key(self, masses: Vector) -> Hashable | None:
        is_small = all(len(mass) <= 4 for mass in masses)
        return tuple(tuple(mass.terms()) for mass in masses) if is_small else None

    def _weight(self, elements: list[fmpq_mpoly]) -> _Weight:
        if (weight := self._weights.get(key := tuple(map(id, elements)))) is None:
            product = self._ring.product(elements)
            factor = product.leading_coefficient() if product.is_constant() else product
            weight = self._weights[key] = _Weight(
                None if product.is_one() else factor, len(product), elements
            )
        return weight

    def _charge(self, masses: list[fmpq_mpoly], sources: Integers, weight_terms: Floats) -> None:
        terms = np.array([len(mass) for mass in masses], dtype=np.int64)
        if terms.any():
            self._budget.check_terms(int(terms.max()))
            words = masses[int(terms.argmax())].leading_coefficient().height_bits() / 64
            per_term = 60 + 8 * words + len(self._ring.generators) / 4
            work = len(sources) * (WORK_PER_EDGE + 150 * words) + terms[sources] @ weight_terms * per_term
            self._budget.spend(float(work), len(sources))


class FloatSeries:
    """Truncated series in floating point: a row of coefficients each, at the speed of the numeric engine."""

    def __init__(self, ring: TaylorRing) -> None:
        self._ring, count = ring, len(ring.generators)
        self._powers = [
            (*(chosen.count(symbol) for symbol in range(count)), degree)
            for degree in range(ring.order + 1)
            for chosen in itertools.combinations_with_replacement(range(count), degree)
        ]
        self._places = {powers: place for place, powers in enumerate(self._powers)}
        self._products = np.array(
            [
                [
                    self._places.get(tuple(map(sum, zip(left, right, strict=True))), -1)
                    for right in self._powers
                ]
                for left in self._powers
            ]
        )

    def packed(self, elements: Sequence[Any]) -> Vector:
        vector = self._zeros(len(elements))
        for row, element in zip(vector, elements, strict=True):
            for powers, number in element.terms() if element else ():
                row[self._places[powers]] = as_float(number)
        return vector

    def unpacked(self, vector: Vector) -> list[Any]:
        if not np.isfinite(vector).all():
            raise TooLargeError("the coefficients of this Taylor polynomial overflow; lower the order")
        return [
            self._ring.context.from_dict(
                {
                    powers: fmpq(*number.as_integer_ratio())
                    for powers, number in zip(self._powers, row, strict=True)
                }
            )
            for row in vector.tolist()
        ]

    def flow(self, masses: Vector, edges: Edges, table: Vector) -> Vector:
        sums = self._zeros(edges.targets)
        sources, targets, factors = (np.ascontiguousarray(own, dtype=np.int64) for own in edges[:3])
        _push(
            np.ascontiguousarray(masses),
            sources,
            targets,
            factors,
            table,
            self._products,
            np.empty(sums.shape[1]),
            sums,
        )
        return sums

    def kept(self, masses: Vector, has_evidence: bool) -> NDArray[np.bool_]:
        sizes = np.abs(masses)
        if has_evidence and sizes[:, 0].any():
            masses /= sizes[:, 0].max()
        bounds = (
            0.0
            if has_evidence or len(masses) <= _SMALL_BELIEF
            else _NEGLIGIBLE * sizes.max(axis=0, initial=0)
        )
        return np.asarray((sizes > bounds).any(axis=1))

    def key(self, masses: Vector) -> Hashable | None:
        return None

    def _zeros(self, count: int) -> Floats:
        check_memory(count * len(self._powers), 32)
        return np.zeros((count, len(self._powers)))


@kernel
def _push(
    masses: Floats,
    sources: Integers,
    targets: Integers,
    factors: Integers,
    table: Floats,
    products: Integers,
    share: Floats,
    sums: Floats,
) -> None:
    """`products` gives the place of the product of two terms, which are in order of degree, or -1 if it is cut."""
    width = masses.shape[1]
    for edge in range(len(sources)):
        for term in range(width):
            share[term] = masses[sources[edge], term]
        for track in range(factors.shape[1]):
            weight = table[factors[edge, track]]
            # From the highest degree down, so that a term is read before anything is added to it.
            for term in range(width - 1, -1, -1):
                own = share[term]
                share[term] = own * weight[0]
                for other in range(1, width):
                    if products[term, other] < 0:
                        break
                    share[products[term, other]] += own * weight[other]
        for term in range(width):
            sums[targets[edge], term] += share[term]
