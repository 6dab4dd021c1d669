"""Tracks: the things that the engine carries from slice to slice, each as one of finitely many cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.inference.exact.columns import Classes, Columns, tabulate
from virmalab.language.expr import ONE, ZERO, Expr, const, op
from virmalab.language.numeric import Values
from virmalab.network.nodes import Network
from virmalab.network.requirements import Requirement

CERTAIN = 0
"""The slot of a track's moves that have probability 1."""
FAR_AGES = np.unique(np.ceil(2 ** (np.arange(240) / 8)))
"""In steps, eight to a doubling."""
_LOOK_AHEAD = 4096


class Span(NamedTuple):
    """For how many steps ages are followed, and whether time goes on after that, as it does in the long run."""

    steps: int
    goes_on: bool

    @property
    def tried(self) -> Floats:
        """The ages, in steps, at which the model is read to find out from when it no longer tells them apart."""
        if not self.goes_on:
            return np.arange(self.steps + 1.0)
        # `age % 100 == 0` and `sqrt(age) > 20` can stand still to the end of the span, and change after it.
        near = 2 * self.steps + _LOOK_AHEAD
        return np.concatenate([np.arange(near), FAR_AGES[near <= FAR_AGES]])

    def oldest(self, classes: Integers) -> int:
        """The age that stands for all later ones, given the class of each that is `tried` along the last axis."""
        changes = (classes[..., 1:] != classes[..., :-1]).reshape(-1, classes.shape[-1] - 1).any(axis=0)
        return min(int(np.flatnonzero(changes).max(initial=-1)) + 1, self.steps)


@dataclass(frozen=True, eq=False)
class Views:
    """All that the rest of the model can tell of a track: a row for each value of its refs."""

    count: int
    columns: Columns

    def classes(self, seen: Sequence[Expr], values: Values) -> Classes:
        """The views, as told apart by those features among `seen` that read this track."""
        own = [feature for feature in seen if feature.refs <= self.columns.keys()]
        return Classes(tabulate(own, values, self.columns, self.count), self.count)


@dataclass(frozen=True, eq=False)
class MoveBlock:
    """The probabilities of some moves. `columns` hold what they read of the track itself."""

    exprs: tuple[Expr, ...]
    columns: Columns
    slots: Integers
    """By expression and by row, counted within the track."""
    requirements: tuple[Requirement, ...]


@dataclass(frozen=True, eq=False)
class Track:
    views: Views
    view_of: Integers
    """For each cell."""
    starts: Sequence[tuple[int, Expr]]
    """The cells at t = 0, with their probabilities."""
    move_counts: Integers
    """How many moves each cell has. `move_cells` and `move_slots` list them, cell after cell."""
    move_cells: Integers
    move_slots: Integers
    effect: Expr
    """Gives a row of `after_effect` in each slice."""
    after_effect: Integers
    """The new cell, by effect and by cell."""
    move_blocks: Sequence[MoveBlock] = ()
    pending: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The cells of stays that have just begun, and whose law has yet to read its conditions."""
    latched: Integers = field(default_factory=lambda: np.zeros((1, 0), dtype=np.int64))
    """The cell that each pending one becomes, by context of the latches."""
    copies: Expr | None = None
    """A ref whose value at t = 0 is this track's first cell."""
    ticks: Integers | None = None
    """For each cell of a component, the age of its law, in steps or paces."""

    @property
    def width(self) -> int:
        return 1 + sum(block.slots.size for block in self.move_blocks)


def memory_views(network: Network, source: Expr, seen: Sequence[Expr], values: Values, span: Span) -> Views:
    """The views of a `prev` or of a `since`, which stops counting once nothing can tell."""
    if source.kind == "prev":
        count = len(network.nodes[source.name].states or ())
        return Views(count, {source: np.arange(count, dtype=np.float64)})
    times = span.tried * float(values["step"])
    count = span.oldest(Views(len(times), {source: times}).classes(seen, values).of_row) + 1
    return Views(count, {source: times[:count]})


def memory_track(network: Network, source: Expr, views: Views) -> Track:
    node = network.nodes[source.name]
    cells = np.arange(views.count)
    first = ZERO
    if source.kind == "prev":
        check_memory(views.count**2, 16)
        first = network.first_prev(source.name)
        following, set_to = cells, cells
        effect = op("if", network.remembers, node.value, const(views.count))
    else:
        following, set_to = np.minimum(cells + 1, views.count - 1), cells[:1]
        effect = op("not", op("and", network.remembers, node.happens or ZERO))
    return Track(
        views=views,
        view_of=cells,
        starts=[(0 if first.refs else int(first.value), ONE)],
        move_counts=np.ones_like(cells),
        move_cells=following,
        move_slots=np.full_like(cells, CERTAIN),
        effect=effect,
        after_effect=np.vstack([np.repeat(set_to[:, None], views.count, axis=1), cells]),
        copies=first if first.refs else None,
    )
