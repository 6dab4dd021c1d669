"""Where the rows of a table are in the user's files, and the error that points to some of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.errors import DataError

_ROWS_LISTED = 8


def row_list(numbers: Iterable[int]) -> str:
    """`row 3`, or `rows 3, 8, 9`, cut short when there are many."""
    listed = list(numbers)
    more = f" and {len(listed) - _ROWS_LISTED:,} more" if len(listed) > _ROWS_LISTED else ""
    return f"row{'s' * (len(listed) > 1)} {', '.join(map(str, listed[:_ROWS_LISTED]))}{more}"


@dataclass(frozen=True, eq=False)
class RowPlaces:
    """For each row, the table that it is from and its number there. Several rows may be made from one."""

    tables: tuple[str, ...]
    """Their names, as messages give them."""
    table_of: Integers
    numbers: Integers
    """As a spreadsheet shows them. The rows of a DataFrame are counted from 1."""

    @classmethod
    def of(cls, table: str, numbers: Sequence[int]) -> "RowPlaces":
        return cls((table,), np.zeros(len(numbers), dtype=np.int64), np.array(numbers, dtype=np.int64))

    @classmethod
    def stacked(cls, parts: Sequence["RowPlaces"]) -> "RowPlaces":
        offsets = np.cumsum([0, *(len(part.tables) for part in parts)])
        return cls(
            tuple(name for part in parts for name in part.tables),
            np.concatenate([part.table_of + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part.numbers for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def name(self) -> str:
        return " and ".join(self.tables)

    def take(self, indexes: Integers) -> "RowPlaces":
        return replace(self, table_of=self.table_of[indexes], numbers=self.numbers[indexes])

    def place(self, index: int) -> str:
        return f"{self.tables[self.table_of[index]]}, row {self.numbers[index]}"

    def by_table(self, indexes: Iterable[int]) -> dict[str, list[int]]:
        """The numbers of some rows, each once, under the name of their table."""
        chosen = self.take(np.fromiter(indexes, dtype=np.int64))
        return {
            self.tables[table]: list(dict.fromkeys(chosen.numbers[chosen.table_of == table].tolist()))
            for table in np.unique(chosen.table_of)
        }

    def listed(self, indexes: Iterable[int]) -> str:
        """Rows as a message names them: `rows 3, 8, 9`, with their tables if there are several."""
        return " and ".join(
            row_list(numbers) if len(self.tables) == 1 else f"{row_list(numbers)} of {table}"
            for table, numbers in self.by_table(indexes).items()
        )


class LeftOut(NamedTuple):
    """Some rows of one table, and why they cannot be used."""

    table: str
    rows: Sequence[int]
    reason: str


class RowError(DataError):
    """A fault of some rows, without which the table could be read further."""

    def __init__(self, message: str, faulty: Sequence[LeftOut] = ()) -> None:
        super().__init__(message)
        self.faulty = faulty

    @classmethod
    def at(cls, places: RowPlaces, indexes: Iterable[int], message: str, reason: str) -> "RowError":
        """The `reason` holds for all the rows. Its advice, after a semicolon, is dropped."""
        reason = reason.partition(";")[0]
        return cls(message, [LeftOut(*each, reason) for each in places.by_table(indexes).items()])


class UnknownWordError(RowError):
    """Some cells are none of the states or events that their column can hold."""
