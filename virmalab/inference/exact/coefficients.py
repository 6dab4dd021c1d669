"""The numbers of the engine. Its structure refers to them by slot, so new parameter values only refill them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import ModelError
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values, evaluate
from virmalab.network.requirements import Requirement


@dataclass(frozen=True, eq=False)
class Block:
    """Expressions tabulated over the same rows. No parameter moves a column smoothly, so derivatives and
    formulas follow from the expressions alone."""

    exprs: tuple[Expr, ...]
    columns: Mapping[Expr, Floats]
    slots: Integers
    """For each expression, the slot of each row. The columns broadcast to the shape of the rows."""
    requirements: tuple[Requirement, ...] = ()

    @cached_property
    def _all_exprs(self) -> tuple[Expr, ...]:
        return (*self.exprs, *(expr for needed in self.requirements for expr in needed.exprs))

    @cached_property
    def params(self) -> frozenset[str]:
        return frozenset().union(*(expr.params for expr in self._all_exprs))

    def fill(self, numbers: Floats, values: Values) -> list[tuple[ModelError, Integers]]:
        """Write the block's numbers. Rows that break a requirement get NaN, and are returned with why."""
        results = evaluate(self._all_exprs, values, self.columns)
        for slots, column in zip(self.slots, results, strict=False):
            numbers[slots] = column
        checked = results[len(self.exprs) :]
        faults = []
        for needed, value, guard in zip(self.requirements, checked[::2], checked[1::2], strict=True):
            for member in value if isinstance(value, tuple) else (value,):
                if np.any(broken := needed.broken(member, guard)):
                    broken = np.broadcast_to(broken, self.slots.shape[1:])
                    example = float(np.broadcast_to(member, broken.shape)[broken][0])
                    numbers[self.slots[:, broken]] = np.nan
                    faults.append((needed.error(example, values), self.slots[:, broken].ravel()))
        return faults


class Coefficients:
    """One vector of numbers, and the blocks that fill it. A slot that no block fills holds 1."""

    def __init__(self) -> None:
        self.size = 1
        self.blocks: list[Block] = []
        self._latest: tuple[Values, Floats] | None = None

    def reserve(self, count: int) -> int:
        """The first of `count` new slots."""
        check_memory(self.size + count, 48)
        self.size += count
        return self.size - count

    def add(
        self,
        exprs: Sequence[Expr],
        columns: Mapping[Expr, Floats],
        rows: int,
        requirements: tuple[Requirement, ...] = (),
    ) -> Integers:
        """New slots, by expression and by row."""
        count = len(exprs) * rows
        slots = np.arange(count).reshape(len(exprs), rows) + self.reserve(count)
        self.blocks.append(Block(tuple(exprs), columns, slots, requirements))
        return slots

    def numbers(self, values: Values) -> Floats:
        """The vector for these values. Blocks that read none of the changed parameters are not redone."""
        latest = self._latest
        numbers: Floats
        if latest is None:
            numbers, stale = np.ones(self.size), self.blocks
        else:
            changed = {name for name in self._params if values[name] != latest[0][name]}
            if not changed:
                return latest[1]
            numbers = latest[1].copy()
            stale = [block for block in self.blocks if not changed.isdisjoint(block.params)]
        for block in stale:
            block.fill(numbers, values)
        self._latest = values, numbers
        return numbers

    @cached_property
    def _params(self) -> frozenset[str]:
        return frozenset().union(*(block.params for block in self.blocks))

    def fault(self, values: Values, reached: Integers) -> ModelError:
        """Why a NaN was met, given the slots in use when it was."""
        faults = [fault for block in self.blocks for fault in block.fill(np.ones(self.size), values)]
        faults.sort(key=lambda fault: not np.isin(fault[1], reached).any())
        return faults[0][0] if faults else ModelError("a probability is not a number; check the parameters")
