"""The cells of a component: the combinations of state and age that it can be in, and how they follow."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.core.memory import check_memory

PENDING = -1
# The kinds of move. One that starts a stay in state j is LEAVE + j.
SKIP, FROZEN, WAIT, REMAIN, LEAVE = range(5)
_BYTES_PER_CELL = 1500


class Cell(NamedTuple):
    """A field that nothing reads stays at 0, which is what keeps cells few."""

    state: int
    variant: int
    """Which values the law's conditions had on entry."""
    offset: int
    """Which initial age is added to the ages; 0 for none."""
    ticks: int
    """The age of the law, in steps or paces."""
    age: int
    """In steps, until nothing tells greater ones apart."""
    origin: int
    fresh: bool
    """Set by an effect, and about to skip a step."""
    left: "Cell | None"
    """Where `resume` returns to."""


class StateShape(NamedTuple):
    targets: tuple[int, ...]
    can_remain: bool
    paced: bool
    latches: bool
    most_ticks: tuple[int, ...]
    """For each variant; 0 for a law without memory."""
    most_age: int
    keeps_offset: bool
    can_resume: bool


class Shape(NamedTuple):
    """All that decides the cells. Components of one shape share them, whatever their numbers."""

    states: tuple[StateShape, ...]
    starts: tuple[tuple[int, int], ...]
    """Each (state, offset) at t = 0."""
    can_freeze: bool
    skips: bool
    keeps_origin: bool


class Cells(NamedTuple):
    state: Integers
    variant: Integers
    offset: Integers
    ticks: Integers
    age: Integers
    origin: Integers
    starts: list[int]
    move_counts: Integers
    move_cells: Integers
    move_kinds: Integers
    after_effect: Integers
    """By effect (each state, `unchanged`, `resume`) and by cell."""
    variants: dict[int, list[int]]
    """For each pending cell, the cell of each variant."""


@lru_cache(maxsize=32)
def enumerate_cells(shape: Shape) -> Cells:
    listed: list[Cell] = []
    numbers: dict[Cell, int] = {}

    def number(cell: Cell) -> int:
        if cell not in numbers:
            if len(listed) % 4096 == 0:
                check_memory(len(listed), _BYTES_PER_CELL)
            numbers[cell] = len(listed)
            listed.append(cell)
        return numbers[cell]

    starts = [
        number(_entered(shape, state, state, None, shape.skips, offset)) for state, offset in shape.starts
    ]
    moves, effects, variants = [], [], {}
    for index, cell in enumerate(listed):
        if cell.variant == PENDING:
            count = len(shape.states[cell.state].most_ticks)
            variants[index] = [number(cell._replace(variant=variant)) for variant in range(count)]
            moves.append([(SKIP, index)])
            effects.append([index] * (len(shape.states) + 2))
        else:
            moves.append([(kind, number(following)) for kind, following in _moves(shape, cell)])
            effects.append([number(following) for following in _effects(shape, cell)])
    state, variant, offset, ticks, age, origin = np.array([cell[:6] for cell in listed]).T
    kinds, targets = np.array([move for own in moves for move in own]).T
    counts = np.array([len(own) for own in moves])
    return Cells(
        state,
        variant,
        offset,
        ticks,
        age,
        origin,
        starts,
        counts,
        targets,
        kinds,
        np.array(effects).T,
        variants,
    )


def _entered(shape: Shape, state: int, origin: int, left: Cell | None, fresh: bool, offset: int = 0) -> Cell:
    own = shape.states[state]
    return Cell(
        state,
        PENDING if own.latches else 0,
        offset if own.keeps_offset else 0,
        0,
        0,
        origin if shape.keeps_origin else 0,
        fresh,
        left._replace(origin=0, fresh=False, left=None) if left and own.can_resume else None,
    )


def _moves(shape: Shape, cell: Cell) -> Iterator[tuple[int, Cell]]:
    state, variant, offset, ticks, age, origin, fresh, left = cell
    if fresh:
        yield SKIP, cell._replace(fresh=False)
        return
    own = shape.states[state]
    older = min(age + 1, own.most_age)
    remained = Cell(
        state, variant, offset, min(ticks + 1, own.most_ticks[variant]), older, origin, False, left
    )
    if shape.can_freeze:
        yield FROZEN, cell
    if own.paced:
        yield WAIT, cell._replace(age=older)
    if own.can_remain:
        yield REMAIN, remained
    for target in own.targets:
        yield LEAVE + target, _entered(shape, target, state, remained, False)


def _effects(shape: Shape, cell: Cell) -> Iterator[Cell]:
    for target in range(len(shape.states)):
        yield _entered(shape, target, cell.state, cell, shape.skips)
    yield cell
    origin = cell.state if shape.keeps_origin else 0
    yield cell.left._replace(origin=origin, fresh=shape.skips) if cell.left else cell
