"""A table whose columns are found by name and read as text, numbers, dates or labels, with errors by row."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans
from virmalab.core.run import warn
from virmalab.errors import DataError, quoted, suggestion
from virmalab.files.tables.cells import (
    Cell,
    CellError,
    DateOrder,
    DecimalMark,
    cell_text,
    fold,
    has_short_year,
    naive,
    parse_date,
    parse_number,
    says_nothing,
    shown,
)
from virmalab.files.tables.words import Vocabulary, Words, read_heading, unit_named
from virmalab.language.units import UNIT_NAMES, length_of

_RUNS = re.compile(r"^-|\d+|[^\W\d_]+|[^\w\s./-]")
"""What a name is made of, whatever separates its parts: `Z2N-001` is typed `Z2N 001` too."""
BLANK = -1
"""The code of a blank cell among labels."""

_Value = TypeVar("_Value")
_Parsings = dict[str, dict[str, Any]]
"""For each convention that fits every text of a column, what each text then means."""

_EXCEL_DAY_ZERO = datetime(1899, 12, 30)
_EXCEL_DAYS = (10_000, 73_050)
_ROWS_LISTED = 8
_SAME_WORD = 2


@dataclass(frozen=True, eq=False)
class TableSettings:
    """What the columns of one table share. A column in doubt about its notation looks at the others."""

    name: str
    rows: Sequence[int]
    delimiter: str | None
    decimal: DecimalMark | None
    date_order: DateOrder | None
    columns: list["Column"] = field(default_factory=list)


@dataclass(frozen=True)
class _Notation:
    """Something that can be written in two ways, and the option that says which."""

    noun: str
    option: str
    conventions: tuple[str, ...]
    parse: Callable[[str, Any], Any]


_NUMBERS = _Notation("a number", "--decimal", get_args(DecimalMark), parse_number)
_DATES = _Notation("a date", "--date-order", get_args(DateOrder), parse_date)


class Column:
    """Each reader gives a value for each row, or raises a `DataError` that names the row and the column."""

    def __init__(self, heading: str, cells: Sequence[Cell], settings: TableSettings) -> None:
        read = read_heading(heading)
        self.heading, self.likeness = heading, read.likeness
        self.unit = read.unit or None
        """The unit that the heading gives, if any: `day` for `Durée (jours)`."""
        self._cells, self._table = cells, settings

    def error(self, index: int, problem: str) -> DataError:
        """An error that points to one cell."""
        table = self._table
        return DataError(f"{table.name}, row {table.rows[index]}, column `{shown(self.heading)}`: {problem}")

    def refuse(self, wrong: Booleans, problem: str) -> None:
        """Raise an error on the first of the cells that are wrong, if any is. `problem` follows its text."""
        if (count := int(np.count_nonzero(wrong))) > 0:
            index = int(np.argmax(wrong))
            cell = self._cells[index]
            subject = "the cell" if cell is None else f"`{shown(cell_text(cell))}`"
            others = f" (and {count - 1:,} more in this column)" if count > 1 else ""
            raise self.error(index, f"{subject} {problem}{others}")

    def text(self, *, required: bool = False) -> NDArray[np.object_]:
        """Trimmed text, and None for a blank."""
        texts = np.array([None if cell is None else cell_text(cell) for cell in self._cells], dtype=object)
        self._require(required, np.array([cell is None for cell in self._cells]))
        spellings: dict[tuple[str, ...], str] = {}
        for text in self._texts:
            if (other := spellings.setdefault(tuple(_RUNS.findall(fold(text))), text)) != text:
                self._warn(f"has both `{shown(other)}` and `{shown(text)}`, which are taken as different")
                break
        return texts

    def numbers(self, *, required: bool = False, infinite: bool = False) -> NDArray[np.float64]:
        """Numbers, and NaN for a blank."""
        parsed = self._parsed(_NUMBERS, self._table.decimal, self._usual_decimal_mark)

        def number(cell: Cell) -> float:
            if isinstance(cell, bool | date):
                raise CellError(f"`{cell}` is not a number")
            if isinstance(cell, str):
                return float(parsed.get(cell, math.nan))
            return math.nan if cell is None else float(cell)

        numbers = np.array(self._each(number), dtype=np.float64)
        self.refuse(np.isinf(numbers) & (not infinite), "is not a finite number")
        self._require(required, np.isnan(numbers))
        return numbers

    def times(
        self, unit: str | None, *, required: bool = False, infinite: bool = False
    ) -> NDArray[np.float64]:
        """Numbers in `unit`, converted when the heading gives another, as `age (days)` does."""
        numbers = self.numbers(required=required, infinite=infinite)
        if self.unit is None or unit is None or self.unit == unit_named(unit):
            return numbers
        length = length_of(self.unit, unit)
        if length is None and (self.unit in UNIT_NAMES or unit in UNIT_NAMES):
            raise DataError(
                f"{self._table.name}: the column `{shown(self.heading)}` is in {self.unit}, which cannot be "
                f"converted to {unit}; give it in {unit}, and take the unit out of its heading"
            )
        if length is None:
            self._warn(f"is read as {unit}, with no conversion from {self.unit}")
            return numbers
        return numbers * length.numerator / length.denominator

    def holds_dates(self) -> bool:
        """Whether the first cell that is filled is a date, and not a number."""
        first = next((cell for cell in self._cells if cell is not None and not says_nothing(cell)), None)
        if not isinstance(first, str):
            return isinstance(first, date)
        return not first.isdigit() and any(parse_date(first, order) for order in get_args(DateOrder))

    def dates(self, *, required: bool = False) -> NDArray[np.datetime64]:
        """Moments to the second, and NaT for a blank. Day and month have one order in the whole column."""
        days = self._excel_days()
        parsed = {} if days else self._parsed(_DATES, self._table.date_order, lambda: None)
        if short := next(filter(has_short_year, parsed), None):
            self._warn(f"has years of two digits: `{short}` is read as {parsed[short]:%Y-%m-%d}")

        def moment(cell: Cell) -> np.datetime64:
            if isinstance(cell, date):
                return np.datetime64(naive(cell), "s")
            if cell is None or says_nothing(cell):
                return np.datetime64("NaT", "s")
            if days or isinstance(cell, str):
                return np.datetime64(days[cell] if days else parsed[str(cell)], "s")
            if compact := parse_date(cell_text(cell), "day-first"):
                return np.datetime64(compact, "s")
            raise CellError(f"`{cell_text(cell)}` is not a date")

        moments = np.array(self._each(moment), dtype="datetime64[s]")
        self._warn_of_swapped_dates(parsed)
        self._require(required, np.isnat(moments))
        return moments

    def labels(self, known: Vocabulary, *, required: bool = False) -> NDArray[np.intp]:
        """The place of each cell among the labels, or BLANK."""
        sets = self.label_sets(known)
        self.refuse(np.array([len(places) > 1 for places in sets]), "has several values, where one is needed")
        codes = np.array([places[0] if places else BLANK for places in sets], dtype=np.intp)
        self._require(required, codes == BLANK)
        return codes

    def label_sets(self, known: Vocabulary) -> list[tuple[int, ...]]:
        """The same where a cell may hold several, as `worn|critical` does. A blank is an empty tuple."""
        return self._each(known.places)

    def holds(self, number: int) -> bool:
        """Whether any cell is this whole number."""
        return number in self._cells or str(number) in self._cells

    def _require(self, required: bool, blank: Booleans) -> None:
        self.refuse(blank & required, "is blank; fill it in, or delete the row")

    def _warn(self, problem: str) -> None:
        warn(f"{self._table.name}: the column `{shown(self.heading)}` {problem}")

    def _each(self, read: Callable[[Cell], _Value]) -> list[_Value]:
        """Read each distinct cell once. Its type is part of the key, since True equals 1."""
        keys = list(zip(map(type, self._cells), self._cells, strict=True))
        values = {}
        for key in dict.fromkeys(keys):
            try:
                values[key] = read(key[1])
            except CellError as problem:
                raise self.error(keys.index(key), str(problem)) from None
        return [values[key] for key in keys]

    @cached_property
    def _texts(self) -> list[str]:
        return [
            cell for cell in dict.fromkeys(self._cells) if isinstance(cell, str) and not says_nothing(cell)
        ]

    def _parsings(self, notation: _Notation, conventions: Sequence[str]) -> _Parsings:
        parsings: _Parsings = {}
        for convention in conventions:
            parsings[convention] = {}
            for text in self._texts:
                if (value := notation.parse(text, convention)) is None:
                    del parsings[convention]
                    break
                parsings[convention][text] = value
        return parsings

    def _parsed(
        self, notation: _Notation, given: str | None, usual: Callable[[], str | None]
    ) -> dict[str, Any]:
        """What each text means, under the one convention that the column, or else the table, allows."""
        conventions = (given,) if given else notation.conventions
        parsings = self._parsings(notation, conventions)
        if not parsings:
            raise self._unreadable(notation, conventions)
        first, *others = parsings.values()
        if not others or others[0] == first:
            return first
        if convention := usual() or self._convention_of_others(notation):
            return parsings[convention]
        text = next(text for text in first if first[text] != others[0][text])
        choices = " or ".join(
            f"{notation.option} {convention} for {cell_text(values[text]).removesuffix(' 00:00:00')}"
            for convention, values in parsings.items()
        )
        raise self.error(self._cells.index(text), f"`{text}` can be read in two ways; give {choices}")

    def _convention_of_others(self, notation: _Notation) -> str | None:
        allowed = (
            column._parsings(notation, notation.conventions)
            for column in self._table.columns
            if column is not self
        )
        conventions = {next(iter(parsings)) for parsings in allowed if len(parsings) == 1}
        return conventions.pop() if len(conventions) == 1 else None

    def _usual_decimal_mark(self) -> DecimalMark | None:
        """For a column like 1,250 or 1.250. Semicolons are there because the comma is the decimal mark."""
        delimiter = self._table.delimiter
        if any("," in text for text in self._texts):
            one_column = len(self._table.columns) == 1
            by_semicolons = delimiter == ";" and not one_column
            return "comma" if by_semicolons and self._convention_of_others(_NUMBERS) != "point" else None
        if self._convention_of_others(_NUMBERS) == "comma":
            return None
        evenly_written = all("." in text for text in self._texts)
        has_semicolons = delimiter == ";" and len(self._table.columns) > 1
        return "point" if delimiter == "," or (evenly_written and not has_semicolons) else None

    def _unreadable(self, notation: _Notation, conventions: Sequence[str]) -> DataError:
        for text in self._texts:
            if all(notation.parse(text, convention) is None for convention in notation.conventions):
                hint = "; open and save the workbook, so that it is calculated" if text[0] == "=" else ""
                return self.error(self._cells.index(text), f"`{shown(text)}` is not {notation.noun}{hint}")
        misfits = [
            next(text for text in self._texts if notation.parse(text, convention) is None)
            for convention in conventions
        ]
        first, *later = sorted(map(self._cells.index, misfits))
        if not later:
            return self.error(
                first, f"`{misfits[0]}` is not {notation.noun} under {notation.option} {conventions[0]}"
            )
        return self.error(
            later[0],
            f"`{self._cells[later[0]]}` is not written like `{self._cells[first]}` in row "
            f"{self._table.rows[first]}; write the whole column in one way ({' or '.join(conventions)})",
        )

    def _excel_days(self) -> dict[Cell, datetime]:
        """Dates that have lost their format, and show as Excel's count of days."""
        moments: dict[Cell, datetime] = {}
        for cell in dict.fromkeys(self._cells):
            if cell is None or isinstance(cell, date) or says_nothing(cell):
                continue
            days = parse_number(cell_text(cell).replace(",", "."), "point")
            if days is None or not _EXCEL_DAYS[0] <= days <= _EXCEL_DAYS[1]:
                return {}
            moments[cell] = _EXCEL_DAY_ZERO + timedelta(seconds=round(days * 86_400))
        if moments:
            cell, moment = next(iter(moments.items()))
            self._warn(f"holds numbers, read as Excel's dates: {cell_text(cell)} is {moment:%Y-%m-%d}")
        return moments

    def _warn_of_swapped_dates(self, parsed: Mapping[str, datetime]) -> None:
        """Excel, given dates in the other order, converts those up to the 12th and leaves the rest."""
        days = [cell.day for cell in self._cells if isinstance(cell, date)]
        if days and parsed and max(days) <= 12 < min(moment.day for moment in parsed.values()):
            self._warn(
                "has date cells up to the 12th of the month and text after it, as when a spreadsheet has "
                "swapped days and months; check the date cells against their source"
            )


def row_list(numbers: Iterable[int]) -> str:
    """`row 3`, or `rows 3, 8, 9`, cut short when there are many."""
    listed = list(map(str, numbers))
    more = f" and {len(listed) - _ROWS_LISTED:,} more" if len(listed) > _ROWS_LISTED else ""
    return f"row{'s' * (len(listed) > 1)} {', '.join(listed[:_ROWS_LISTED])}{more}"


class DataTable:
    """A user's table. Its rows are in the order of the file, without the empty ones; an index counts them from 0."""

    def __init__(
        self, settings: TableSettings, expected: Sequence[str], mapping: Mapping[str, str], words: Words
    ) -> None:
        self.name = settings.name
        self.rows = settings.rows
        """For each index, the number of its row in the file, or its place in a DataFrame counted from 1."""
        self.words = words
        """The user's own words, to `teach` to the vocabularies of the columns that are read."""
        self._columns, self._expected = settings.columns, expected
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
        candidates = [
            column
            for column in self._columns
            if (rank := column.likeness(name)) >= least
            and column not in self._mapped.values()
            and all(column.likeness(rival) <= rank for rival in rivals)
        ]
        if column := self._likeliest(name, candidates, least):
            self._used.add(column)
        return column

    def _likeliest(self, name: str, columns: Sequence[Column], least: int) -> Column | None:
        ranks = [column.likeness(name) for column in columns]
        best = max([least, *ranks])
        best_columns = [column for column, rank in zip(columns, ranks, strict=True) if rank == best]
        if len(best_columns) > 1:
            headings = self._headings(best_columns)
            remedy = f"choose with --column {name}=HEADING" if len(set(headings)) > 1 else "rename one"
            raise DataError(f"{self.name}: the columns {quoted(headings)} could each be `{name}`; {remedy}")
        return best_columns[0] if best_columns else None
