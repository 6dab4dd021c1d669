"""A table whose columns are found by name, and whose rows can be pointed to in the user's file."""

from collections.abc import Iterable, Mapping, Sequence

from virmalab.core.run import warn
from virmalab.errors import DataError, quoted, suggestion
from virmalab.files.tables.column import Column, Conventions
from virmalab.files.tables.vocabulary import Words
from virmalab.files.tables.words import shown

_ROWS_LISTED = 8
_SAME_WORD = 2


def row_list(numbers: Iterable[int]) -> str:
    """`row 3`, or `rows 3, 8, 9`, cut short when there are many."""
    listed = list(map(str, numbers))
    more = f" and {len(listed) - _ROWS_LISTED:,} more" if len(listed) > _ROWS_LISTED else ""
    return f"row{'s' * (len(listed) > 1)} {', '.join(listed[:_ROWS_LISTED])}{more}"


class Table:
    """Rows in the order of the file, without the empty ones. An index counts them from 0."""

    def __init__(
        self, conventions: Conventions, expected: Sequence[str], mapping: Mapping[str, str], words: Words
    ) -> None:
        self.name = conventions.name
        self.rows = conventions.rows
        """For each index, the number of its row in the file, or its place in a DataFrame counted from 1."""
        self.words = words
        """The user's own words, to `teach` to the vocabularies of the columns that are read."""
        self._columns, self._expected = conventions.columns, expected
        self._mapped = {name: self._mapped_column(name, heading) for name, heading in mapping.items()}
        self._used = set(self._mapped.values())
        if len(self._used) < len(self._mapped):
            raise DataError("--column gives one heading to two names")

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> Column | None:
        """The column that `--column` gives this name, or else the one with this heading or a synonym."""
        return self._mapped.get(name) or self._unmapped(name, least=1)

    def find_heading(self, name: str) -> Column | None:
        """The column with this very heading, for a node whose name `--column` has given to another."""
        return self._unmapped(name, least=_SAME_WORD)

    def require(self, name: str) -> Column:
        if column := self.find(name):
            return column
        raise DataError(
            f"{self.name} has no column `{name}`; its headings are {quoted(self._headings(self._columns))}. "
            f"Name yours with --column {name}=HEADING"
        )

    def unused(self) -> list[str]:
        """The headings of the columns that nothing has found so far."""
        return self._headings(column for column in self._columns if column not in self._used)

    def error(self, index: int, problem: str) -> DataError:
        """An error that points to one row."""
        return DataError(f"{self.name}, row {self.rows[index]}: {problem}")

    def warn(self, problem: str, indexes: Iterable[int] | None = None) -> None:
        """Warn of something in the table, or in some of its rows."""
        place = self.name if indexes is None else f"{self.name}, {self.row_list(indexes)}"
        warn(f"{place}: {problem}")

    def row_list(self, indexes: Iterable[int]) -> str:
        """Rows as a message names them: `rows 3, 8, 9`."""
        return row_list(self.rows[index] for index in indexes)

    @staticmethod
    def _headings(columns: Iterable[Column]) -> list[str]:
        return [shown(column.heading) or "(no heading)" for column in columns]

    def _mapped_column(self, name: str, heading: str) -> Column:
        if column := self._likeliest(" ".join(heading.split()), self._columns, _SAME_WORD):
            return column
        hint = suggestion(heading, self._headings(self._columns))
        raise DataError(f"{self.name} has no column `{heading}` to read as `{name}`; {hint}")

    def _unmapped(self, name: str, least: int) -> Column | None:
        rivals = [other for other in self._expected if other != name and other not in self._mapped]
        free = [
            column
            for column in self._columns
            if (rank := column.likeness(name)) >= least
            and column not in self._mapped.values()
            and all(column.likeness(rival) <= rank for rival in rivals)
        ]
        if column := self._likeliest(name, free, least):
            self._used.add(column)
        return column

    def _likeliest(self, name: str, columns: Sequence[Column], least: int) -> Column | None:
        ranks = [column.likeness(name) for column in columns]
        best = max([least, *ranks])
        found = [column for column, rank in zip(columns, ranks, strict=True) if rank == best]
        if len(found) > 1:
            headings = self._headings(found)
            mend = f"choose with --column {name}=HEADING" if len(set(headings)) > 1 else "rename one"
            raise DataError(f"{self.name}: the columns {quoted(headings)} could each be `{name}`; {mend}")
        return found[0] if found else None
