"""One cell, whatever file or DataFrame it came from."""

import unicodedata
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from virmalab.files.tables.words import NOTHING

Cell = str | bool | int | float | date | None

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class Unreadable(Exception):
    """A problem with a cell, before its row is known."""


def plain_cell(value: Any) -> Cell:
    """A value as one of a few types, with single plain spaces in text, and every kind of blank as None."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = unicodedata.normalize("NFC", value.translate(_INVISIBLE))
        return " ".join(value.split()) or None
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and value != value):
        return None
    if isinstance(value, set | frozenset | list | tuple):
        return "|".join(sorted(map(str, value))) or None
    if isinstance(value, int) and abs(value) > 1e300:
        return float("inf")
    return value if isinstance(value, bool | int | float | date) else str(value)


def cell_text(cell: Cell) -> str:
    """A cell as it would be typed: the number 7.0 is `7`."""
    if isinstance(cell, bool):
        return str(cell).lower()
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def says_nothing(cell: Cell) -> bool:
    """Whether this is text such as `N/A`, which stands for a blank."""
    return isinstance(cell, str) and cell.lower() in NOTHING
