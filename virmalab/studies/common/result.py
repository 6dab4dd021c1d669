"""What every result can do: print itself, show in a notebook, become JSON, and be saved."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from virmalab.core.storage import PathLike, write_text
from virmalab.errors import VirmalabError
from virmalab.studies.common.sections import Section, section_html, section_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TABLE_ENDINGS = (".csv", ".xlsx")
FIGURE_ENDINGS = (".png", ".svg")
_MOST_NOTEBOOK_ROWS = 200


class Result(ABC):
    """Base of what the studies return."""

    @abstractmethod
    def _sections(self) -> list[Section]:
        """What a reader is shown, the answer first."""

    @abstractmethod
    def _json(self) -> Mapping[str, Any]:
        """The content of `to_dict`. It may hold arrays and NaN."""

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        """The sheets of a workbook. A CSV file holds the first."""
        return {section.title: section.table for section in self._sections() if section.table is not None}

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the result, on `ax` if it is given."""
        raise VirmalabError("this result has no plot; save it as .csv, .xlsx or .json")

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it. What is not a finite number is None."""
        return {key: _plain(value) for key, value in self._json().items()}

    def save(self, path: PathLike, *, locale: Literal["en", "fr"] = "en") -> None:
        """Write the result as .csv, .xlsx, .json, .png or .svg. `locale` says which Excel opens a CSV."""
        ending = Path(path).suffix.lower()
        if ending in TABLE_ENDINGS:
            from virmalab.files.exports import write_tables

            write_tables(path, self._tables(), locale=locale)
        elif ending in FIGURE_ENDINGS:
            from virmalab.plots.style import save_figure

            save_figure(path, lambda ax: self.plot(ax=ax))
        elif ending == ".json":
            write_text(path, json.dumps(self.to_dict(), ensure_ascii=False) + "\n")
        else:
            raise VirmalabError(f"cannot write {path}: its name must end in .csv, .xlsx, .json, .png or .svg")

    def __repr__(self) -> str:
        return "\n\n".join(map(section_text, self._sections()))

    def _repr_html_(self) -> str:
        sections = "".join(section_html(_shortened(section)) for section in self._sections())
        # The classes keep Jupyter from reading a user's `$` as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{sections}</div>'


def sections_of(result: Result) -> list[Section]:
    return result._sections()


def _shortened(section: Section) -> Section:
    if section.table is None or len(section.table) <= _MOST_NOTEBOOK_ROWS:
        return section
    cut = f"These are the first {_MOST_NOTEBOOK_ROWS} of {len(section.table):,} rows; `save` writes them all."
    return Section(section.title, section.table.head(_MOST_NOTEBOOK_ROWS), (cut, *section.notes))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
