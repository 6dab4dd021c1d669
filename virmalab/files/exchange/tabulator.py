"""Conditional probability tables made from expressions, one node after the other."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats
from virmalab.core.run import warn
from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.files.exchange.export import MAX_CELLS, MAX_NODES, MAX_TOTAL_CELLS, ProbabilityTable
from virmalab.language.expr import Expr, const, ref, refs_of
from virmalab.language.numeric import Values, evaluate
from virmalab.network.requirements import Requirement, enforce

Combinations = dict[str, NDArray[np.intp]]
"""For each node of a group, the position of its value in each combination that can occur."""

_MAX_ROWS = 50_000
Namer = Callable[[float], str]
number_name: Namer = "{:.12g}".format
"""Two numbers with one name are one state, so an age is the same however it was added up."""


class _Support:
    """Which values of the nodes can occur together, so that a rule is checked only where the model can get to.

    The nodes fall into groups, each with the list of its combinations. Any two of two groups can occur together.
    """

    def __init__(self) -> None:
        self.is_exact = True
        """False once a group had to be split, so that some listed combinations may be impossible."""
        self._groups: dict[str, Combinations] = {}
        self._owners: dict[str, str] = {}

    def joined(self, names: Collection[str]) -> Combinations:
        """One group that holds all these nodes."""
        for key in (self._owners.__getitem__, str):
            if math.prod(map(_length, self._holding(names))) > _MAX_ROWS:
                self._split(self._holding(names), key)
        groups = self._holding(names)
        if len(groups) < 2:
            return groups[0] if groups else {}
        picks = np.indices([_length(group) for group in groups]).reshape(len(groups), -1)
        return {
            name: column[pick]
            for group, pick in zip(groups, picks, strict=True)
            for name, column in group.items()
        }

    def add(self, name: str, owner: str, rows: Combinations, possible: NDArray[np.bool_]) -> None:
        """A node that can take, in each of the `rows`, the values marked in that row of `possible`."""
        row, value = np.nonzero(possible)
        self._owners[name] = owner
        self._store({other: column[row] for other, column in rows.items()} | {name: value})

    def keep_only(self, names: Collection[str]) -> None:
        groups, self._groups = self._holding(names), {}
        for group in groups:
            self._store(_distinct({name: column for name, column in group.items() if name in names}))

    def _holding(self, names: Iterable[str]) -> list[Combinations]:
        return list({id(self._groups[name]): self._groups[name] for name in names}.values())

    def _split(self, groups: list[Combinations], key: Callable[[str], str]) -> None:
        self.is_exact = False
        for group in groups:
            parts: dict[str, Combinations] = defaultdict(dict)
            for name, column in group.items():
                parts[key(name)][name] = column
            for part in parts.values():
                self._store(_distinct(part))

    def _store(self, group: Combinations) -> None:
        self._groups.update(dict.fromkeys(group, group))


def _length(group: Combinations) -> int:
    return len(next(iter(group.values())))


def _distinct(group: Combinations) -> Combinations:
    codes = np.zeros(_length(group), dtype=np.intp)
    for column in group.values():
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    rows = np.unique(codes, return_index=True)[1]
    return {name: column[rows] for name, column in group.items()}


@dataclass(frozen=True, eq=False)
class _Parents:
    names: tuple[str, ...]
    shape: tuple[int, ...]
    columns: dict[Expr, Floats]
    """The value of each parent in each row of the table."""
    rows: Combinations
    reached: NDArray[np.intp]
    """For each of the support's `rows`, its row of the table."""


class Tabulator:
    """Each method adds a node, and gives the expression by which later nodes read its value.

    The `owner` of a node is the thing of the model that it belongs to.
    """

    def __init__(self, values: Values) -> None:
        self.tables: list[ProbabilityTable] = []
        self._parameters = values
        self._values: dict[str, Floats] = {}
        self._positions: dict[str, int] = {}
        self._support = _Support()
        self._cells = 0
        self._doubted: set[str] = set()

    def random(
        self,
        name: str,
        owner: str,
        states: Sequence[str],
        chances: Sequence[Expr],
        *,
        values: Sequence[float] | None = None,
        requirements: Sequence[Requirement] = (),
    ) -> Expr:
        """A node drawn with these chances. Its value is its state's position, or one of `values`."""
        required = [expr for requirement in requirements for expr in requirement.exprs]
        parents = self._parents(name, [*chances, *required], len(states))
        self._enforce(owner, requirements, parents)
        table = np.stack([self._column(chance, parents) for chance in chances], axis=1)
        with np.errstate(invalid="ignore"):
            valid = (table >= 0).all(axis=1) & (abs(table.sum(axis=1) - 1) < 1e-6)
        if not valid[parents.reached].all():
            self._doubt(owner, ModelError(f"the probabilities of `{name}` are not a distribution"))
        # Other tools want a distribution even for parents that cannot occur together.
        table[~valid] = np.eye(1, len(states))
        numbers = np.arange(len(states)) if values is None else values
        return self._add(name, owner, states, np.asarray(numbers, dtype=np.float64), parents, table)

    def derived(self, name: str, owner: str, value: Expr, namer: Namer, *, always: bool = False) -> Expr:
        """A node with the values that the expression can take. Unless `always`, none is added needlessly."""
        if not always and value.op in ("ref", "const"):
            return value
        parents = self._parents(name, [value], 1)
        column = self._column(value, parents)
        if not np.isfinite(column[parents.reached]).all():
            self._doubt(owner, ModelError(f"`{name}` can be infinite, or not a number"))
        column = np.where(np.isfinite(column), column, 0.0) + 0.0
        kept = {namer(number): number for number in np.unique(column[parents.reached]).tolist()}
        if len(kept) == 1 and not always:
            return const(*kept.values())
        self._check_size(name, parents.names, len(kept))
        positions = {state: position for position, state in enumerate(kept)}
        numbers, which = np.unique(column, return_inverse=True)
        chosen = np.array([positions.get(namer(number), 0) for number in numbers.tolist()])[which]
        table = 1.0 * (chosen[:, None] == np.arange(len(kept)))
        return self._add(name, owner, tuple(kept), np.array(list(kept.values())), parents, table)

    def carry_only(self, exprs: Iterable[Expr]) -> None:
        """No later node will read any but these."""
        self._support.keep_only({source.name for source in refs_of(exprs)})

    def _parents(self, name: str, exprs: Sequence[Expr], states: int) -> _Parents:
        names = tuple(sorted((source.name for source in refs_of(exprs)), key=self._positions.__getitem__))
        self._check_size(name, names, states)
        shape = tuple(len(self._values[parent]) for parent in names)
        rows = self._support.joined(names)
        columns, reached, stride = {}, np.zeros(1, dtype=np.intp), math.prod(shape)
        every_row = np.arange(stride)
        for parent, size in zip(names, shape, strict=True):
            stride //= size
            columns[ref("node", parent)] = self._values[parent][every_row // stride % size]
            reached = reached + rows[parent] * stride
        return _Parents(names, shape, columns, rows, reached)

    def _check_size(self, name: str, parents: Sequence[str], states: int) -> None:
        # In a file, a parent with one state gets a second.
        cells = states * math.prod(max(len(self._values[parent]), 2) for parent in parents)
        if cells > MAX_CELLS:
            raise TooLargeError(
                f"the table of `{name}`, given {quoted(parents)}, has over {MAX_CELLS:,} numbers; "
                "unroll fewer slices, or split its definition into several variables"
            )
        if self._cells + cells > MAX_TOTAL_CELLS or len(self.tables) >= MAX_NODES:
            raise TooLargeError(
                f"at `{name}` the unrolled network is over the limit of {MAX_NODES:,} nodes or "
                f"{MAX_TOTAL_CELLS:,} numbers; unroll fewer slices"
            )

    def _column(self, expr: Expr, parents: _Parents) -> Floats:
        (value,) = evaluate([expr], self._parameters, parents.columns)
        return np.zeros(math.prod(parents.shape)) + np.asarray(value, dtype=np.float64)

    def _enforce(self, owner: str, requirements: Sequence[Requirement], parents: _Parents) -> None:
        rows = np.unique(parents.reached)
        try:
            enforce(
                requirements, self._parameters, {key: each[rows] for key, each in parents.columns.items()}
            )
        except ModelError as error:
            self._doubt(owner, error)

    def _doubt(self, owner: str, error: ModelError) -> None:
        if self._support.is_exact:
            raise error
        if owner not in self._doubted:
            self._doubted.add(owner)
            warn(f"{error}, in a row that may be out of reach; `evaluate` refuses the model if it is not")

    def _add(
        self, name: str, owner: str, states: Sequence[str], values: Floats, parents: _Parents, table: Floats
    ) -> Expr:
        self._support.add(name, owner, parents.rows, (table > 0)[parents.reached])
        self._values[name], self._positions[name] = values, len(self.tables)
        self._cells += table.size
        self.tables.append(
            ProbabilityTable(name, tuple(states), parents.names, table.reshape(*parents.shape, -1))
        )
        return ref("node", name)
