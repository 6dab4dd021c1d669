"""Some measures over a grid of one or two parameters."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from virmalab.errors import VirmalabError, suggestion
from virmalab.model import Model
from virmalab.studies.common.labels import measure_label, parameter_label
from virmalab.studies.common.result import Result, Section
from virmalab.studies.common.vary.variables import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS_SHOWN = 150


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """Some measures at every point of a grid of one or two parameters: what `sweep` gives.

    `model` is the model that was swept, and `notes` are the caveats on the numbers.
    """

    model: Model
    notes: tuple[str, ...]
    _axes: Mapping[str, Sequence[Value]]
    _values: pd.DataFrame
    _errors: pd.DataFrame
    """A column for each measure that was sampled."""
    _margins: pd.DataFrame
    """By limit: how far inside it each point is."""
    _how: Mapping[str, Any]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: the measures, the standard errors of those sampled, and whether each limit is met.

        A point that the model does not allow is blank throughout.
        """
        return pd.concat([self._values, self._errors.add_suffix(" stderr"), self._met], axis=1)

    def plot(self, what: str | None = None, /, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a measure, by default the first, on `ax`: a curve, or a map with the boundary of each limit."""
        from virmalab.plots.sweeps import plot_curve, plot_heat_map

        text = self._values.columns[0] if what is None else what
        if text not in self._values:
            raise VirmalabError(f"`{text}` was not swept; {suggestion(text, self._values.columns)}")
        current = [self.model.parameters.get(name) for name in self._axes]
        label = measure_label(self.model, text)
        sides = [parameter_label(self.model, name) for name in self._axes]
        values = self._values[text].rename(label).rename_axis(sides)
        if len(current) == 1:
            errors = self._errors[[text]] if text in self._errors else None
            broken = (self._margins < 0).any(axis=1).to_numpy()
            return plot_curve(values.to_frame(), current=current[0], errors=errors, broken=broken, ax=ax)
        margins = {str(limit): column.unstack(0) for limit, column in self._margins.items()}
        return plot_heat_map(
            values.unstack(0), title=label, current=(current[0], current[1]), margins=margins, ax=ax
        )

    @property
    def _met(self) -> pd.DataFrame:
        return (self._margins >= 0).astype("boolean").mask(self._margins.isna())

    def _sections(self) -> list[Section]:
        table, notes = self.table, self.notes
        if len(table) > _MOST_ROWS_SHOWN:
            cut = f"These are {_MOST_ROWS_SHOWN} of {len(table):,} points; --out or --json gives them all."
            table = table.iloc[np.linspace(0, len(table) - 1, _MOST_ROWS_SHOWN).astype(int)]
            notes = (cut, *notes)
        return [Section(f"{self.model.name}: sweep of {' and '.join(self._axes)}", table, notes)]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"Sweep": self.table}

    def _json(self) -> Mapping[str, Any]:
        columns = zip(*itertools.product(*self._axes.values()), strict=True)
        return {
            "parameters": dict(zip(self._axes, columns, strict=True)),
            "measures": self._values.to_dict("list"),
            "stderr": self._errors.to_dict("list"),
            "limits": self._met.to_dict("list"),
            "unit": self.model.unit,
            **self._how,
            "notes": self.notes,
        }
