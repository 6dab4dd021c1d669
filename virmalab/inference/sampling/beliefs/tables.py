"""The steps of a filter as tables, filled as histories come upon new contexts and modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats, Integers, ragged_indices
from virmalab.core.memory import check_memory
from virmalab.inference.sampling.beliefs.kernels import ABSENT, STILL, Table
from virmalab.inference.sampling.beliefs.space import Edges, Growing, Space
from virmalab.language.expr import Expr


@dataclass(frozen=True)
class Context:
    """What a step does for one value of all that is known."""

    edges: Callable[[Integers], Edges] | None
    """From some modes. None if it changes no belief."""
    reading: Sequence[Expr] = ()
    """The mean and the standard deviation of a number that is read."""


def as_edges(answers: Floats) -> Edges:
    """One for each mode, with the answer to a question as its weights."""
    places = np.arange(len(answers))
    return Edges(places, places, answers, np.full(len(answers), STILL))


class LazyTable:
    """One step, whose context has `known` numbers. The kernels read it as a `Table`."""

    def __init__(self, space: Space, known: int, context: Callable[[Floats], Context]) -> None:
        self._space, self._context_of, self._cuts = space, context, space.cuts
        self._contexts: list[Context] = []
        self._rows = Growing(known)
        self._numbers: dict[bytes, int] = {}
        self._is_idle, self._reads_number = Growing(dtype=np.bool_), Growing(dtype=np.bool_)
        self._spans = np.full((1, 8, 2), ABSENT, np.int32)
        self._edges = Growing(dtype=np.int64), Growing(space.width), Growing(dtype=np.int64)
        """The targets, the weights and the matrices."""
        self._readings = Growing(2, space.width)

    @property
    def bytes(self) -> int:
        return self._spans.nbytes + sum(own.array.nbytes for own in (*self._edges, self._readings))

    def table(self, known: Integers, number: int) -> Table:
        """For these registers. It is out of date once a context or a mode has been added."""
        targets, weights, matrices = (own.array for own in self._edges)
        return Table(
            known=known,
            number=number,
            contexts=self._rows.array[: self._rows.count],
            is_idle=self._is_idle.array,
            reads_number=self._reads_number.array,
            spans=self._spans,
            targets=targets,
            weights=weights,
            matrices=matrices,
            readings=self._readings.array,
            axis=self._space.axis,
            cuts=self._cuts,
        )

    def context(self, known: Floats) -> int:
        """Its number, after adding it if it is new."""
        key = np.where(np.isnan(known), np.nan, known + 0.0).tobytes()
        if key not in self._numbers:
            self._numbers[key], context = len(self._contexts), self._context_of(known)
            self._contexts.append(context)
            self._rows.add(known[None])
            self._is_idle.add([context.edges is None])
            self._reads_number.add([bool(context.reading)])
            self._make_room()
        return self._numbers[key]

    def fill(self, number: int, modes: Integers) -> None:
        """Work out those of these distinct modes that the context does not have yet."""
        self._make_room()
        context, modes = self._contexts[number], modes[self._spans[number, modes, 0] == ABSENT]
        if not len(modes) or context.edges is None:
            return
        edges, first = context.edges(modes), self._edges[0].count
        bounds = first + np.searchsorted(edges.sources, np.arange(len(modes) + 1))
        for held, new in zip(self._edges, edges[1:], strict=True):
            held.add(new)
        if context.reading:
            self._readings.add(np.zeros((first - self._readings.count, 1, 1)))
            self._readings.add(np.stack(self._space.read(context.reading, edges.targets), axis=1))
        self._spans[number, modes] = np.stack([bounds[:-1], bounds[1:]], axis=1)

    def edges(self, modes: Integers) -> Edges:
        """Those of a step that reads nothing known."""
        self.fill(self.context(np.zeros(0)), modes)
        first, end = self._spans[0, modes].astype(np.int64).T
        sources, places = ragged_indices(end - first)
        return Edges(sources, *(own.array[first[sources] + places] for own in self._edges))

    def _make_room(self) -> None:
        contexts, modes, _ = self._spans.shape
        sizes = (len(self._contexts), contexts), (len(self._space), modes)
        more = [2 * needed - held if needed > held else 0 for needed, held in sizes]
        if any(more):
            check_memory((contexts + more[0]) * (modes + more[1]), 8)
            self._spans = np.pad(self._spans, [(0, more[0]), (0, more[1]), (0, 0)], constant_values=ABSENT)
