"""Text and DataFrames as grids of cells, within limits on size."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from virmalab.core.storage import BUNDLED, PathLike
from virmalab.errors import DataError, VirmalabError, suggestion
from virmalab.files.tables.cells import Cell, plain_cell

TableSource = PathLike | pd.DataFrame

MOST_BYTES = 100 * 2**20
MOST_ROWS = 2_000_000
MOST_COLUMNS = 16_384
MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Grid:
    """The rows that hold something, each with the number that a spreadsheet shows beside it."""

    numbers: list[int]
    rows: list[list[Cell]]
    delimiter: str | None = None


def locate(source: PathLike) -> Path:
    """A path, or else the sample of that name."""
    if not isinstance(source, str | os.PathLike):
        raise VirmalabError(f"a table is a path or a DataFrame, not {type(source).__name__}")
    name = os.fspath(source)
    if os.path.exists(name) or Path(name).name != name:  # noqa: PTH110 - this one never raises
        return Path(name)
    samples = {path.stem: path for path in sorted((BUNDLED / "samples").glob("*.csv"))}
    if sample := samples.get(name.removesuffix(".csv")):
        return sample
    if Path(name).suffix:
        return Path(name)
    raise VirmalabError(f"there is no file or sample table `{name}`; {suggestion(name, samples)}")


def _grid(rows: Iterable[Sequence[Any]], name: str, delimiter: str | None = None) -> Grid:
    grid, cells = Grid([], [], delimiter), 0
    for number, values in enumerate(rows, start=1):
        cells += len(values) or 1
        check_size(name, number, len(values), cells)
        row = [plain_cell(value) for value in values]
        if row.count(None) < len(row):
            grid.numbers.append(number)
            grid.rows.append(row)
    return grid


def check_size(name: str, rows: int, columns: int, cells: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS or cells > MOST_CELLS:
        raise DataError(
            f"{name} is over the limits on a table: {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells; keep only the columns and rows that are needed"
        )


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    """The headings as row 0, then the rows counted from 1. A named index is a column."""
    check_size(name, len(frame), frame.shape[1], frame.size)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    flat = frame.reset_index(levels, allow_duplicates=True) if levels else frame
    columns = [_as_shown(column) for _, column in flat.items()]
    body = _grid(zip(*columns, strict=True), name)
    return Grid([0, *body.numbers], [[plain_cell(str(heading)) for heading in flat.columns], *body.rows])


def _as_shown(column: "pd.Series[Any]") -> Iterable[Any]:
    """Widened as it is, the 0.3 of a `float32` column would be 0.30000001, which is past the slice at 0.3."""
    if column.dtype.name.lower() != "float32":
        return column
    return map(float, column.to_numpy(np.float32, na_value=np.nan).astype(str))


def text_grid(text: str, delimiter: str, name: str, *, strict: bool = True) -> Grid:
    """Delimited text. Strictness stops a stray quote from swallowing the rows that follow it."""

    def records() -> Iterator[list[str]]:
        closed = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
        reader = csv.reader(io.StringIO(closed), delimiter=delimiter, skipinitialspace=True, strict=strict)
        done = 0
        try:
            for record in reader:
                yield record
                done += 1
        except csv.Error as error:
            if strict:
                raise DataError(
                    f"{name}, row {done + 1}: a quote is not closed where its cell ends, or the cell is "
                    f'too long ({error}); inside quotes, write " as ""'
                ) from None

    check_size(name, 0, 0, text.count(delimiter))
    return _grid(records(), name, delimiter)
