"""The numbers of a chain, kept apart from its structure.

Every probability and every reward is one *coefficient*, at a fixed index, its *slot*, in one vector. The
structure holds slots and no numbers. So new parameter values only refill the vector, a gradient is a vector of
the same shape, and a formula puts a polynomial in each slot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import ModelError
from virmalab.language.expr import Expr, parts
from virmalab.language.numeric import Values, evaluate
from virmalab.network.requirements import Requirement

SLOT_OF_ONE = 0
"""It always holds 1."""


@dataclass(frozen=True, eq=False)
class CoefficientBlock:
    """Some expressions, each evaluated on the same rows: a hazard at every age, for instance.

    No parameter moves a column smoothly, so derivatives and formulas follow from the expressions alone.
    """

    exprs: tuple[Expr, ...]
    columns: Mapping[Expr, Floats]
    """What the expressions read. Each broadcasts to the shape of the rows."""
    slots: Integers
    """(expressions, *rows)"""
    requirements: tuple[Requirement, ...] = ()

    @cached_property
    def _all_exprs(self) -> tuple[Expr, ...]:
        return (*self.exprs, *(expr for needed in self.requirements for expr in needed.exprs))

    @cached_property
    def _known(self) -> dict[Expr, Any]:
        return {}

    def _is_fixed(self, part: Expr) -> bool:
        return part in self.columns or (part.op in ("const", "add", "mul") and part.params <= {"step"})

    @cached_property
    def params(self) -> frozenset[str]:
        """Those that it reads other than through its columns."""
        leaves = parts(self._all_exprs, lambda part: part in self.columns or not part.params)
        return frozenset(leaf.value for leaf in leaves if leaf.op == "param")

    def fill(self, coefficients: Floats, values: Values) -> list[tuple[ModelError, Integers]]:
        """Write the block's coefficients.

        Rows that break a requirement get NaN, which is an error only if the system gets there. They are
        returned as the error and their slots.
        """
        if not self._known:
            # The step is part of the structure, so what reads no other parameter is the same in every fill.
            fixed = [part for part in parts(self._all_exprs, self._is_fixed) if self._is_fixed(part)]
            self._known.update(
                {**self.columns, **dict(zip(fixed, evaluate(fixed, values, self.columns), strict=True))}
            )
        results = evaluate(self._all_exprs, values, self._known)
        for slots, column in zip(self.slots, results, strict=False):
            coefficients[slots] = column
        checked = results[len(self.exprs) :]
        faults = []
        for needed, value, guard in zip(self.requirements, checked[::2], checked[1::2], strict=True):
            for member in value if isinstance(value, tuple) else (value,):
                if not needed.is_met_by(member) and np.any(broken := needed.broken(member, guard)):
                    broken = np.broadcast_to(broken, self.slots.shape[1:])
                    example = float(np.broadcast_to(member, broken.shape)[broken][0])
                    coefficients[self.slots[:, broken]] = np.nan
                    faults.append((needed.error(example, values), self.slots[:, broken].ravel()))
        return faults


class CoefficientTable:
    """Which expression fills each slot. A slot that no block fills holds 1."""

    def __init__(self) -> None:
        self.size = 1
        self.blocks: list[CoefficientBlock] = []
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
        """Add a block, and return its slots: (expressions, rows)."""
        count = len(exprs) * rows
        slots = np.arange(count).reshape(len(exprs), rows) + self.reserve(count)
        self.blocks.append(CoefficientBlock(tuple(exprs), columns, slots, requirements))
        return slots

    def evaluate(self, values: Values) -> Floats:
        """The coefficients, (slots,). Only the blocks that read a changed parameter are worked out again."""
        latest = self._latest
        coefficients: Floats
        if latest is None:
            coefficients, stale = np.ones(self.size), self.blocks
        else:
            changed = {name for name in self._params if values[name] != latest[0][name]}
            if not changed:
                return latest[1]
            coefficients = latest[1].copy()
            stale = [block for block in self.blocks if not changed.isdisjoint(block.params)]
        for block in stale:
            block.fill(coefficients, values)
        self._latest = dict(values), coefficients
        return coefficients

    @cached_property
    def _params(self) -> frozenset[str]:
        return frozenset().union(*(block.params for block in self.blocks))

    def explain_nan(self, values: Values, slots_in_use: Integers) -> ModelError:
        """The broken requirement behind a NaN that was met while these slots were in use."""
        faults = [fault for block in self.blocks for fault in block.fill(np.ones(self.size), values)]
        faults.sort(key=lambda fault: not np.isin(fault[1], slots_in_use).any())
        return faults[0][0] if faults else ModelError("a probability is not a number; check the parameters")
