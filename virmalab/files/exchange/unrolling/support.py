"""Which values of a network's nodes can occur together."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

import numpy as np
from numpy.typing import NDArray

Rows = dict[str, NDArray[np.intp]]
"""For each node of a group, the position of its value in each combination that can occur."""

_MAX_ROWS = 50_000


class Support:
    """Groups of nodes, each with the list of its combinations. Any rows of two groups can occur together."""

    def __init__(self) -> None:
        self.is_exact = True
        """False once a group had to be split, so that some listed combinations may be impossible."""
        self._groups: dict[str, Rows] = {}
        self._owners: dict[str, str] = {}

    def joined(self, names: Collection[str]) -> Rows:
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

    def add(self, name: str, owner: str, rows: Rows, possible: NDArray[np.bool_]) -> None:
        """A node that can take, in each of the `rows`, the values marked in that row of `possible`."""
        row, value = np.nonzero(possible)
        self._owners[name] = owner
        self._store({other: column[row] for other, column in rows.items()} | {name: value})

    def keep_only(self, names: Collection[str]) -> None:
        groups, self._groups = self._holding(names), {}
        for group in groups:
            self._store(_distinct({name: column for name, column in group.items() if name in names}))

    def _holding(self, names: Iterable[str]) -> list[Rows]:
        return list({id(self._groups[name]): self._groups[name] for name in names}.values())

    def _split(self, groups: list[Rows], key: Callable[[str], str]) -> None:
        self.is_exact = False
        for group in groups:
            parts: dict[str, Rows] = defaultdict(dict)
            for name, column in group.items():
                parts[key(name)][name] = column
            for part in parts.values():
                self._store(_distinct(part))

    def _store(self, group: Rows) -> None:
        self._groups.update(dict.fromkeys(group, group))


def _length(group: Rows) -> int:
    return len(next(iter(group.values())))


def _distinct(group: Rows) -> Rows:
    codes = np.zeros(_length(group), dtype=np.intp)
    for column in group.values():
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    rows = np.unique(codes, return_index=True)[1]
    return {name: column[rows] for name, column in group.items()}
