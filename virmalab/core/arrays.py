"""The types of arrays, and the few operations on them that several layers share."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Key = TypeVar("Key")
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Indices = NDArray[np.uint32]
"""Unsigned, which spares compiled loops the test for an index that counts from the end."""


def as_indices(numbers: ArrayLike) -> Indices:
    return np.ascontiguousarray(numbers, dtype=np.uint32)


def take_rows(columns: Mapping[Key, Floats], rows: Integers) -> dict[Key, Floats]:
    """Some rows of a table that is held by columns."""
    return {key: column[rows] for key, column in columns.items()}


def ragged_indices(lengths: Integers) -> tuple[Integers, Integers]:
    """For groups of these lengths laid end to end: each member's group, and its position in that group.

    Lengths [2, 1] give the groups [0, 0, 1] and the positions [0, 1, 0].
    """
    groups = np.repeat(np.arange(len(lengths)), lengths)
    return groups, np.arange(len(groups)) - (np.cumsum(lengths) - lengths)[groups]


def distinct_rows(columns: Iterable[Floats | Integers | Booleans], rows: int) -> tuple[Integers, Integers]:
    """The index of one example of each distinct row, in lexical order, and each row's rank among those.

    It is `np.unique(table, axis=0, return_index=True, return_inverse=True)[1:]` for a table that is held
    by columns, but needs no sort when they hold small whole numbers.
    """
    codes, span = np.zeros(rows, dtype=np.int64), 1
    for column in columns:
        if span * (rows + 1) >= 2**62:
            codes, span = np.unique(codes, return_inverse=True)[1], rows
        digits: Any = column if column.dtype == bool else _small_whole_numbers(column, rows)
        base = 2 if column.dtype == bool else int(digits.max(initial=0)) + 1
        codes, span = codes * base + digits, span * base
    if span == 1:
        return np.arange(max(rows - 1, 0), rows), codes
    if span > 8 * rows + 64:
        return np.unique(codes, return_index=True, return_inverse=True)[1:]
    examples = np.zeros(span, dtype=np.int64)
    examples[codes] = np.arange(1, rows + 1)
    present = examples > 0
    return examples[present] - 1, codes if present.all() else (present.cumsum() - 1)[codes]


def _small_whole_numbers(column: Floats | Integers | Booleans, rows: int) -> Integers:
    with np.errstate(invalid="ignore"):
        whole = column.astype(np.int64)
    # As unsigned, a negative number is a large one.
    if rows and (whole == column).all() and whole.view(np.uint64).max() <= rows:
        return whole
    return np.unique(column, return_inverse=True)[1]
