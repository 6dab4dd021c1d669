"""The parts in which a result is shown, as text and as HTML."""

import html
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

STDERR_HEADING = "std. error"
_SHORT_CELL = 10
_QUOTED = re.compile(r"`([^`]+)`")


@dataclass(frozen=True, eq=False)
class Section:
    """A titled table, then remarks on it. An index is shown only when it has a name."""

    title: str
    table: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


def format_number(number: float, *, digits: int = 6) -> str:
    """To some significant digits, with large amounts written out. Just under 1, it shows what is missing."""
    if math.isnan(number):
        return ""
    if 1e-12 < 1 - number < 0.1:
        digits = max(digits, 2 - math.floor(math.log10(1 - number)))
    rounded = float(f"{number:.{digits}g}") + 0.0
    if 1e6 <= abs(rounded) < 1e13:
        return f"{number if digits >= 6 else rounded:,.0f}"
    return f"{rounded:,.{max(digits, 6)}g}"


def rounded_error(error: float) -> float:
    """To the two digits that an error is worth."""
    return float(f"{error:.2g}")


def text_html(text: str) -> str:
    """Escaped text, with what stands in backquotes as code."""
    return _QUOTED.sub(r"<code>\1</code>", html.escape(text))


def section_html(section: Section, *, level: int = 4) -> str:
    """A section as HTML, with all its text escaped. A long table scrolls in a box of its own."""
    lines = [f"<h{level}>{html.escape(section.title)}</h{level}>"] if section.title else []
    if section.table is not None:
        header, rows, numeric = _cells(section.table)

        def row_html(tag: str, cells: Iterable[str]) -> str:
            sides = ("right" if is_number else "left" for is_number in numeric)
            return "".join(
                f'<{tag} style="text-align:{side}{_wrapping(cell)}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )

        body = "".join(f"<tr>{row_html('td', row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{row_html('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        lines.append(f'<div class="table" style="max-height:32em;overflow:auto">{table}</div>')
    lines.extend(f"<p>{text_html(note)}</p>" for note in section.notes)
    return "\n".join(lines)


def _wrapping(cell: str) -> str:
    """A number stays on one line with its unit."""
    return ";white-space:nowrap" if len(cell) <= _SHORT_CELL else ""


def section_text(section: Section) -> str:
    lines = [section.title]
    if section.table is not None:
        header, rows, numeric = _cells(section.table)
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        for row in (header, ["-" * width for width in widths], *rows):
            padded = (
                cell.rjust(width) if is_number else cell.ljust(width)
                for cell, width, is_number in zip(row, widths, numeric, strict=True)
            )
            lines.append(f"  {'  '.join(padded)}".rstrip())
    return "\n".join([*lines, *(f"  {note}" for note in section.notes)])


def _cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The headings, the rows as text, and which columns hold numbers."""
    named_levels = sum(name is not None for name in table.index.names)
    flat = table.reset_index(allow_duplicates=True) if named_levels else table
    rows = [[_cell(value) for value in row] for row in flat.itertuples(index=False)]
    if named_levels > 1:
        for row, above in reversed(list(zip(rows[1:], rows, strict=False))):
            row[0] = "" if row[0] == above[0] else row[0]
    return list(map(str, flat.columns)), rows, [dtype.kind in "iuf" for dtype in flat.dtypes]


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return format_number(float(value))
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)
