"""A user's table, whose columns are found by name, and the tables that are made from its rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from virmalab.core.arrays import Booleans, Integers
from virmalab.core.run import warn
from virmalab.errors import DataError, quoted, suggestion
from virmalab.files.tables.cells import shown
from virmalab.files.tables.column import Column
from virmalab.files.tables.rows import RowError
from virmalab.files.tables.words import Words

_SAME_WORD = 2


class MissingColumnError(DataError):
    """The table has no column that is known to hold something."""


class DataTable:
    """A user's table. Its rows are in the order of the file, without the empty ones; an index counts them from 0."""

    def __init__(
        self,
        columns: Sequence[Column],
        expected: Sequence[str] = (),
        mapping: Mapping[str, str | Column] | None = None,
        words: Words | None = None,
    ) -> None:
        """`expected` has every name that will be looked for. `mapping` gives some of them a column, or its heading."""
        self.columns, self.expected, self.places = list(columns), expected, columns[0].places
        self.name = self.places.name
        self.words = words or {}
        """The user's own words, to `teach` to the vocabularies of the columns that are read."""
        self.mapped = {
            name: column if isinstance(column, Column) else self._mapped_column(name, column)
            for name, column in (mapping or {}).items()
        }
        self._used, self._aside = set(self.mapped.values()), set[Column]()
        if len(self._used) < len(self.mapped):
            raise DataError("--column gives one heading to two names")

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def rows(self) -> list[int]:
        """For each index, the number of its row in the file, or its place in a DataFrame counted from 1."""
        return list(self.places.numbers.tolist())

    def derived(
        self,
        indexes: Integers,
        new: Mapping[str, Column] | None = None,
        *,
        without: Collection[Column | None] = (),
        blanks: tuple[Collection[Column | None], Booleans] | None = None,
        words: Words | None = None,
    ) -> "DataTable":
        """A table with a row for each of the indexes, and with `new` columns in the place of those of their names.

        `blanks` has some columns, and the new rows in which they are blank. A new `event` ends the user's words.
        """
        new, places = new or {}, self.places.take(indexes)
        dropped, (blanked, is_blank) = (
            {*without, *(self.mapped.get(name) for name in new)},
            blanks or ((), False),
        )
        taken = {
            old: old.take(np.where(is_blank, -1, indexes) if old in blanked else indexes, places)
            for old in self.columns
            if old not in dropped
        }
        mapping = {name: taken[old] for name, old in self.mapped.items() if old in taken} | dict(new)
        words = ({} if "event" in new else self.words) if words is None else words
        table = DataTable([*new.values(), *taken.values()], self.expected, mapping, words)
        table._used |= {taken[old] for old in self._used if old in taken}
        table._aside = {taken[old] for old in self._aside if old in taken}
        return table

    def column(self, heading: str) -> Column | None:
        """The column with this heading, whatever it is read as."""
        return self._likeliest(" ".join(heading.split()), self.columns, _SAME_WORD)

    def use(self, column: Column, name: str | None = None) -> Column:
        """Count a column as read, and from now on find it under `name`."""
        self._used.add(column)
        self.mapped |= {name: column} if name else {}
        return column

    def set_aside(self, column: Column) -> None:
        """From now on, its heading stands for none of the names that are expected."""
        self._aside.add(column)

    @property
    def unclaimed(self) -> list[Column]:
        """The columns that may yet be found by their headings."""
        return [x for x in self.columns if x not in self._aside and x not in self.mapped.values()]

    def find(self, name: str) -> Column | None:
        """The column that `--column` gives this name, or else the one with this heading or a synonym."""
        return self.mapped.get(name) or self._unmapped(name, least=1)

    def peek(self, name: str) -> Column | None:
        """`find`, without counting the column as read. A name that is not expected, or is in doubt, has none."""
        try:
            return self.mapped.get(name) or (self._best_for(name, 1) if name in self.expected else None)
        except DataError:
            return None

    def find_heading(self, name: str) -> Column | None:
        """The column with this very heading, for a node whose name `--column` has given to another."""
        return self._unmapped(name, least=_SAME_WORD)

    def require(self, name: str) -> Column:
        if column := self.find(name):
            return column
        raise MissingColumnError(
            f"{self.name} has no column `{name}`; its headings are {quoted(self._headings(self.columns))}. "
            f"Name yours with --column {name}=HEADING"
        )

    @property
    def unused_columns(self) -> list[Column]:
        """Those that nothing has found so far."""
        return [column for column in self.columns if column not in self._used]

    def unused(self) -> list[str]:
        return self._headings(self.unused_columns)

    def error(self, index: int, problem: str) -> RowError:
        """An error that points to one row."""
        return RowError.at(self.places, [index], f"{self.places.place(index)}: {problem}", problem)

    def refuse(self, wrong: Booleans, problem: str) -> None:
        """Raise an error on the first of the rows that are wrong, if any is."""
        if len(indexes := np.flatnonzero(wrong)):
            others = f" (and {len(indexes) - 1:,} more)" if len(indexes) > 1 else ""
            raise RowError.at(
                self.places, indexes, f"{self.places.place(indexes[0])}: {problem}{others}", problem
            )

    def warn(self, problem: str, indexes: Iterable[int] | None = None) -> None:
        """Warn of something in the table, or in some of its rows."""
        if indexes is None:
            warn(f"{self.name}: {problem}")
        else:
            table = f"{self.name}, " if len(self.places.tables) == 1 else ""
            warn(f"{table}{self.row_list(indexes)}: {problem}")

    def row_list(self, indexes: Iterable[int]) -> str:
        """Rows as a message names them: `rows 3, 8, 9`."""
        return self.places.listed(indexes)

    @staticmethod
    def _headings(columns: Iterable[Column]) -> list[str]:
        return [shown(column.heading) or "(no heading)" for column in columns]

    def _mapped_column(self, name: str, heading: str) -> Column:
        if column := self.column(heading):
            return column
        hint = suggestion(heading, self._headings(self.columns))
        raise DataError(f"{self.name} has no column `{heading}` to read as `{name}`; {hint}")

    def _unmapped(self, name: str, least: int) -> Column | None:
        column = self._best_for(name, least)
        return column and self.use(column)

    def _best_for(self, name: str, least: int) -> Column | None:
        rivals = [other for other in self.expected if other != name and other not in self.mapped]
        candidates = [
            column
            for column in self.unclaimed
            if (rank := column.likeness(name)) >= least
            and all(column.likeness(rival) <= rank for rival in rivals)
        ]
        return self._likeliest(name, candidates, least)

    def _likeliest(self, name: str, columns: Sequence[Column], least: int) -> Column | None:
        ranks = [column.likeness(name) for column in columns]
        best = max([least, *ranks])
        best_columns = [column for column, rank in zip(columns, ranks, strict=True) if rank == best]
        if len(best_columns) > 1:
            headings = self._headings(best_columns)
            remedy = f"choose with --column {name}=HEADING" if len(set(headings)) > 1 else "rename one"
            raise DataError(f"{self.name}: the columns {quoted(headings)} could each be `{name}`; {remedy}")
        return best_columns[0] if best_columns else None
