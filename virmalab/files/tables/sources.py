"""Files and DataFrames as grids of cells, within limits on size."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from virmalab.errors import DataError, VirmalabError, suggestion
from virmalab.files.tables.cells import Cell, plain_cell
from virmalab.storage import BUNDLED, PathLike

TableSource = PathLike | pd.DataFrame

MOST_BYTES = 100 * 2**20
MOST_UNPACKED_BYTES = 100 * 2**20
MOST_ROWS = 2_000_000
MOST_COLUMNS = 16_384
MOST_CELLS = 20_000_000

_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")


@dataclass(frozen=True)
class Grid:
    """The rows that hold something, each with the number that a spreadsheet shows beside it."""

    numbers: list[int]
    rows: list[list[Cell]]
    delimiter: str | None = None
    scanned: int = 0
    """The rows and cells that were gone through, empty ones too."""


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


def is_workbook(content: bytes, name: str) -> bool:
    if content.startswith(_OLD_OFFICE_MARK):
        raise DataError(f"{name} is an old .xls workbook, or has a password; save it as .xlsx or .csv")
    return content.startswith(_ZIP_MARK)


def _grid(rows: Iterable[Sequence[Any]], name: str, delimiter: str | None = None) -> Grid:
    grid, cells = Grid([], [], delimiter), 0
    for number, values in enumerate(rows, start=1):
        cells += len(values) or 1
        check_size(name, number, len(values), cells)
        row = [plain_cell(value) for value in values]
        if row.count(None) < len(row):
            grid.numbers.append(number)
            grid.rows.append(row)
    return replace(grid, scanned=cells)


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
    body = _grid(flat.itertuples(index=False, name=None), name)
    return Grid([0, *body.numbers], [[plain_cell(str(heading)) for heading in flat.columns], *body.rows])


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


def workbook_grids(content: bytes, name: str, sheet: str | None) -> dict[str, Grid]:
    """The sheets of a workbook, or the one that is asked for."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, none of which is data.
            warnings.simplefilter("ignore")
            return _workbook_grids(content, name, sheet)
    except VirmalabError:
        raise
    except Exception:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl, in any way
        raise DataError(f"{name} is not a readable .xlsx workbook; save it again as .xlsx or .csv") from None


def _workbook_grids(content: bytes, name: str, sheet: str | None) -> dict[str, Grid]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise DataError(
                f"{name} unpacks to over {MOST_UNPACKED_BYTES // 2**20} MB; save the sheet as .csv"
            )
        parts = (part for part in archive.namelist() if "worksheets/" in part)
        has_formulas = any(_FORMULA_TAG.search(archive.read(part)) for part in parts)
    values = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    formulas = load_workbook(io.BytesIO(content), read_only=True, keep_links=False) if has_formulas else None
    titles = [worksheet.title for worksheet in values.worksheets]
    if sheet is not None:
        chosen = [title for title in titles if title.strip().casefold() == sheet.strip().casefold()]
        if not chosen:
            raise DataError(f"{name} has no sheet `{sheet}`; {suggestion(sheet, titles)}")
        titles = chosen
    grids, cells = {}, 0
    for title in titles:
        grids[title] = _grid(_sheet_rows(values[title], formulas[title] if formulas else None), name)
        cells += grids[title].scanned
        check_size(name, 0, 0, cells)
    return grids


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Sequence[Any]]:
    """A formula that was never calculated stays as its text, so that it is not taken for a blank."""
    # Some programs declare a size that leaves rows out.
    values.reset_dimensions()
    if formulas is None:
        yield from values.iter_rows(values_only=True)
        return
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield [
            formula if cell.value is None and cell.data_type != "str" else cell.value
            for cell, formula in zip(row, written, strict=True)
        ]
