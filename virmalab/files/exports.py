"""Tables written for a spreadsheet: numbers stay numbers, and text stays text."""

import csv
import datetime
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from virmalab.core.storage import PathLike, replacing
from virmalab.errors import VirmalabError

_Cell = str | bool | int | float | datetime.date | None

_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME_LENGTH, _CELL_LENGTH = 1_048_576, 16_384, 31, 32_767
_FORMULA = re.compile(r"\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TRUTHS = {"en": ("FALSE", "TRUE"), "fr": ("FAUX", "VRAI")}


def write_tables(
    path: PathLike, tables: Mapping[str, pd.DataFrame], *, locale: Literal["en", "fr"] = "en"
) -> None:
    """Write a workbook with a sheet for each table, or a CSV file that holds the first."""
    if locale not in _TRUTHS:
        raise VirmalabError(f"the locale is `en` or `fr`, not `{locale}`")
    if not tables:
        raise VirmalabError(f"cannot write {path}: this result has no table; save it as .json")
    if Path(path).suffix.lower() == ".xlsx":
        _write_workbook(path, tables)
    else:
        _write_csv(path, next(iter(tables.values())), locale)


def _rows(table: pd.DataFrame) -> Iterator[list[_Cell]]:
    """The headings, then the rows. An index is written only when it has a name."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    yield [
        _plain(" ".join(map(str, heading)).strip() if isinstance(heading, tuple) else heading)
        for heading in table.columns
    ]
    for row in table.itertuples(index=False, name=None):
        yield [_plain(value) for value in row]


def _plain(value: Any) -> _Cell:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, datetime.datetime):
        return value.date() if value.time() == datetime.time() else value.replace(tzinfo=None)
    if isinstance(value, bool | int | float | datetime.date):
        return value
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(value))


def _write_csv(path: PathLike, table: pd.DataFrame, locale: Literal["en", "fr"]) -> None:
    # Without the byte-order mark, Excel reads accents in the machine's own code page.
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=";" if locale == "fr" else ",")
        writer.writerows([_csv_text(cell, locale) for cell in row] for row in _rows(table))


def _csv_text(cell: _Cell, locale: Literal["en", "fr"]) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return _TRUTHS[locale][cell]
    if isinstance(cell, float):
        return repr(cell + 0.0).removesuffix(".0").replace(".", "," if locale == "fr" else ".")
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return str(cell)


def _write_workbook(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> None:
    from openpyxl import Workbook

    workbook = Workbook()
    workbook.remove(workbook.worksheets[0])
    for title, table in tables.items():
        if len(table) >= _SHEET_ROWS or table.shape[1] + table.index.nlevels > _SHEET_COLUMNS:
            raise VirmalabError(f"cannot write {path}: `{title}` is too large for a sheet; save it as .json")
        _fill(workbook.create_sheet(_sheet_name(title, workbook.sheetnames)), table)
    with replacing(path) as scratch:
        workbook.save(scratch)


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.styles import Font

    widths: dict[int, int] = {}
    for row, cells in enumerate(_rows(table), start=1):
        for column, value in enumerate(cells, start=1):
            if isinstance(value, str):
                # openpyxl takes `=1+1` for a formula and `#N/A` for an error unless it is told.
                sheet.cell(row, column, value[:_CELL_LENGTH]).data_type = "s"
                widths[column] = max(widths.get(column, 0), len(value))
            else:
                sheet.cell(row, column, value)
    for heading in sheet[1]:
        heading.font = Font(bold=True)
        sheet.column_dimensions[heading.column_letter].width = min(
            max(widths.get(heading.column, 0), 11) + 2, 70
        )
    sheet.freeze_panes = "A2"


def _sheet_name(title: str, taken: list[str]) -> str:
    """Excel allows 31 characters, bars some, and takes names that differ in case for the same."""
    stem = " ".join(re.sub(r"[\[\]:*?/\\']", " ", str(_plain(title))).split()) or "Table"
    name, copy = stem[:_SHEET_NAME_LENGTH].strip(), 1
    while name.casefold() in {"history", *map(str.casefold, taken)}:
        copy += 1
        name = f"{stem[: _SHEET_NAME_LENGTH - len(str(copy)) - 1].strip()} {copy}"
    return name
