"""Delimited text, DataFrames and .xlsx workbooks as grids of cells, in bounded time and memory.

A workbook is read here in one pass. openpyxl builds an object for every style, merged range and cell of a row
before it gives any, so a file of a few kilobytes can hold it for minutes. Only its date formats are used.
"""

import csv
import io
import os
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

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
MOST_UNPACKED_BYTES = 100 * 2**20
MOST_ELEMENTS = 10_000_000

_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CHUNK, _LEAST_CHARGE = 2**16, 2**12
_LONGEST_ELEMENT, _DEEPEST = 2**20, 64
_TEXTS_KEPT = 2**16
_LONGEST_TEXT, _LONGEST_FORMAT = 32_767, 255


@dataclass(frozen=True)
class CellGrid:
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


def _cell_grid(rows: Iterable[Sequence[Any]], name: str, delimiter: str | None = None) -> CellGrid:
    grid, cells = CellGrid([], [], delimiter), 0
    # Most texts of a large file are repeats, which then share one string.
    cell_of = plain_cell if delimiter is None else lru_cache(_TEXTS_KEPT)(plain_cell)
    for number, values in enumerate(rows, start=1):
        cells += len(values) or 1
        check_size(name, number, len(values), cells)
        row = list(map(cell_of, values))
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


def frame_grid(frame: pd.DataFrame, name: str) -> CellGrid:
    """The headings as row 0, then the rows counted from 1. A named index is a column."""
    check_size(name, len(frame), frame.shape[1], frame.size)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    flat = frame.reset_index(levels, allow_duplicates=True) if levels else frame
    columns = [_as_shown(column) for _, column in flat.items()]
    body = _cell_grid(zip(*columns, strict=True), name)
    return CellGrid([0, *body.numbers], [[plain_cell(str(heading)) for heading in flat.columns], *body.rows])


def _as_shown(column: "pd.Series[Any]") -> Iterable[Any]:
    """Widened as it is, the 0.3 of a `float32` column would be 0.30000001, which is past the slice at 0.3."""
    if column.dtype.name.lower() != "float32":
        return column
    return map(float, column.to_numpy(np.float32, na_value=np.nan).astype(str))


def text_grid(text: str, delimiter: str, name: str, *, strict: bool = True) -> CellGrid:
    """Delimited text. Strictness stops a stray quote from swallowing the rows that follow it."""

    def records() -> Iterator[list[str]]:
        closed = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
        if delimiter == " ":
            closed = re.sub(r"(?m)^ +| +$", "", closed.replace("\t", " "))
        reader = csv.reader(io.StringIO(closed), delimiter=delimiter, skipinitialspace=True, strict=strict)
        rows_read = 0
        try:
            for record in reader:
                yield record
                rows_read += 1
        except csv.Error as error:
            if strict:
                raise DataError(
                    f"{name}, row {rows_read + 1}: a quote is not closed where its cell ends, or the cell is "
                    f'too long ({error}); inside quotes, write " as ""'
                ) from None

    check_size(name, 0, 0, text.count(delimiter))
    return _cell_grid(records(), name, delimiter)


def is_workbook(content: bytes, name: str) -> bool:
    if content.startswith(_OLD_OFFICE_MARK):
        raise DataError(f"{name} is an old .xls workbook, or has a password; save it as .xlsx or .csv")
    return content.startswith(_ZIP_MARK)


def workbook_grids(content: bytes, name: str, sheet: str | None) -> dict[str, CellGrid]:
    """The sheets of a workbook, or the one that is asked for."""
    try:
        book = _Workbook(_ZipFolder(content, name), name)
        titles = list(book.sheets)
        if sheet is not None:
            titles = [title for title in titles if title.strip().casefold() == str(sheet).strip().casefold()]
            if not titles:
                raise DataError(f"{name} has no sheet `{sheet}`; {suggestion(str(sheet), book.sheets)}")
        return {title: book.grid(title) for title in titles}
    except VirmalabError:
        raise
    except Exception:  # a damaged archive fails in zipfile, zlib, the XML parser or a look-up, in any way
        raise DataError(f"{name} is not a readable .xlsx workbook; save it again as .xlsx or .csv") from None


class _Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    text: str
    parent: str


class _XmlParser:
    """XML as a flat list of elements, each given as it closes. No tree is built."""

    def __init__(self) -> None:
        self._open: list[tuple[str, dict[str, str]]] = [("", {})]
        self._text: list[str] = []
        self._closed: list[_Element] = []
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text.append
        self._expat.StartDoctypeDeclHandler = self._refuse_entities

    def feed(self, chunk: bytes) -> list[_Element]:
        """The elements that this chunk closes. An empty chunk ends the document."""
        self._closed = []
        self._expat.Parse(chunk, not chunk)
        if len(self._open) > _DEEPEST:
            raise ValueError("nested too deeply")
        return self._closed

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append((tag.rpartition(":")[2], attributes))
        self._text.clear()

    def _end(self, _: str) -> None:
        tag, attributes = self._open.pop()
        self._closed.append(_Element(tag, attributes, "".join(self._text), self._open[-1][0]))
        self._text.clear()

    def _refuse_entities(self, *_: object) -> None:
        raise ValueError("a workbook declares no document type")


class _ZipFolder:
    """The parts of a workbook. The limits are on what is really unpacked, whatever sizes the archive declares."""

    def __init__(self, content: bytes, name: str) -> None:
        self._zip, self._name = zipfile.ZipFile(io.BytesIO(content)), name
        self._bytes = self._elements = 0

    def elements(self, part: str) -> Iterator[_Element]:
        if self._zip.getinfo(part).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("the other methods cannot be unpacked a chunk at a time")
        parser, unclosed = _XmlParser(), 0
        with self._zip.open(part) as file:
            while chunk := file.read(_CHUNK):
                closed = parser.feed(chunk)
                if (unclosed := 0 if closed else unclosed + len(chunk)) > _LONGEST_ELEMENT:
                    raise ValueError("an element is too long")
                self._charge(max(len(chunk), _LEAST_CHARGE), len(closed))
                yield from closed
        yield from parser.feed(b"")

    def links(self, part: str) -> dict[str, dict[str, str]]:
        """The parts that one part points to: by kind, then by identifier."""
        folder, file = posixpath.split(part)
        links: dict[str, dict[str, str]] = {}
        for tag, link, _, _ in self.elements(posixpath.join(folder, "_rels", f"{file}.rels")):
            if tag == "Relationship":
                target = posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/")
                links.setdefault(posixpath.basename(link["Type"]), {})[link["Id"]] = target
        return links

    def _charge(self, size: int, elements: int) -> None:
        self._bytes, self._elements = self._bytes + size, self._elements + elements
        if self._bytes > MOST_UNPACKED_BYTES or self._elements > MOST_ELEMENTS:
            raise DataError(
                f"{self._name} unpacks to over {MOST_UNPACKED_BYTES // 2**20} MB or {MOST_ELEMENTS:,} elements; "
                "save the sheet as .csv"
            )


class _Workbook:
    def __init__(self, archive: _ZipFolder, name: str) -> None:
        self._archive, self._name, self._cells = archive, name, 0
        (main,) = archive.links("")["officeDocument"].values()
        links = archive.links(main)
        self.sheets: dict[str, str] = {}
        """The part that holds each sheet of cells, by its title."""
        from_1904 = False
        for tag, attributes, _, parent in archive.elements(main):
            if tag == "workbookPr" and parent == "workbook":
                from_1904 = attributes.get("date1904") in ("1", "true")
            elif tag == "sheet" and parent == "sheets":
                link = next((value for key, value in attributes.items() if key.endswith(":id")), "")
                if part := links["worksheet"].get(link):
                    self.sheets[attributes["name"]] = part
        self._strings = [
            text for part in links.get("sharedStrings", {}).values() for text in self._shared(part)
        ]
        self._dates: dict[int, Callable[[float], object]] = {}
        """For each style that shows a number as a date or a duration, the way to read it."""
        for part in links.get("styles", {}).values():
            self._read_styles(part, from_1904)

    def _shared(self, part: str) -> Iterator[Cell]:
        runs: list[str] = []
        for tag, _, text, parent in self._archive.elements(part):
            if tag == "t" and parent != "rPh":  # rPh is a guide to pronunciation
                runs.append(text)
            elif tag == "si":
                yield _text("".join(runs))
                runs.clear()

    def _read_styles(self, part: str, from_1904: bool) -> None:
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        codes, styles = dict(BUILTIN_FORMATS), []
        for tag, attributes, _, parent in self._archive.elements(part):
            if tag == "numFmt" and parent == "numFmts":
                codes[int(attributes["numFmtId"])] = attributes["formatCode"][:_LONGEST_FORMAT]
            elif tag == "xf" and parent == "cellXfs":
                styles.append(int(attributes.get("numFmtId", 0)))
        epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        readers = {
            number: partial(from_excel, epoch=epoch, timedelta=is_timedelta_format(code))
            for number, code in codes.items()
            if is_date_format(code)
        }
        self._dates = {style: readers[number] for style, number in enumerate(styles) if number in readers}

    def grid(self, title: str) -> CellGrid:
        from openpyxl.utils.cell import column_index_from_string

        grid, number, column = CellGrid([], []), 0, 0
        row: list[Cell] = []
        runs: list[str] = []
        formula = None
        # A cell closes after its value and its formula, and a row after its cells.
        for tag, attributes, text, parent in self._archive.elements(self.sheets[title]):
            if (tag == "v" and parent == "c") or (tag == "t" and parent != "rPh"):
                runs.append(text)
            elif tag == "f" and parent == "c":
                formula = text
            elif tag == "c":
                letters = attributes.get("r", "").rstrip("0123456789")
                column = _next(column, column_index_from_string(letters) if letters else None)
                check_size(self._name, 0, column, 0)
                if (cell := self._cell(attributes, "".join(runs), formula)) is not None:
                    row += [*[None] * (column - 1 - len(row)), cell]
                runs, formula = [], None
            elif tag == "row" and parent == "sheetData":
                number = _next(number, int(float(attributes["r"])) if "r" in attributes else None)
                self._cells += len(row)
                check_size(self._name, number, 0, self._cells)
                if row:
                    grid.numbers.append(number)
                    grid.rows.append(row)
                row, column = [], 0
        return grid

    def _cell(self, attributes: dict[str, str], value: str, formula: str | None) -> Cell:
        kind = attributes.get("t", "n")
        if not value:
            # A formula that was never calculated stays as its text, so that it is not taken for a blank.
            return None if formula is None or kind == "str" else _text(f"={formula}")
        if kind == "s":
            return self._strings[int(value)]
        if kind == "b":
            return value in ("1", "true")
        if kind != "n":
            return _text(value)
        number = int(value) if value.isdigit() else float(value)
        if as_date := self._dates.get(int(attributes.get("s") or 0)):
            try:
                return plain_cell(as_date(number))
            except (OverflowError, ValueError):
                return "#VALUE!"
        return plain_cell(number)


def _next(previous: int, given: int | None) -> int:
    """The number of a row or a column. One that went back would overwrite another."""
    if given is not None and given <= previous:
        raise ValueError("out of order")
    return previous + 1 if given is None else given


def _text(text: str) -> Cell:
    return plain_cell(text[:_LONGEST_TEXT].replace("_x000D_", "\r"))
