"""Some measures as modelled, at shorter steps, and in continuous time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.model import Model
from virmalab.studies.common.result import STDERR_HEADING, Result, Section, rounded_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = {"modelled": "as modelled", "grid_bias": "from the grids", "stderr": STDERR_HEADING}


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Result):
    """What `extrapolate` returns: each measure as modelled, at shorter steps, and in continuous time.

    `model` is the one that was given, and `notes` holds the caveats on the figures.
    """

    model: Model
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _values: pd.DataFrame
    _stderrs: pd.DataFrame
    _sampled: Sequence[str]
    _runs: int
    _seed: int

    @property
    def table(self) -> pd.DataFrame:
        """By measure: its value as `modelled` and in `continuous` time, the `bias` of the first and the
        `grid_bias` within it, and the `uncertainty` and the `stderr` of the second."""
        return self._table.copy()

    @property
    def by_step(self) -> pd.DataFrame:
        """The value of each measure, with a column for each step."""
        return self._values.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how far each measure is from its continuous value at each step, on `ax` if it is given."""
        from virmalab.plots.sweeps import plot_convergence

        return plot_convergence(
            self._values, self._stderrs, self._clear_of_zero(), unit=self.model.unit, ax=ax
        )

    def _clear_of_zero(self) -> "pd.Series[float]":
        """The continuous values of which a percentage means something."""
        table = self._table
        doubt = table["uncertainty"] + table["stderr"] + 1e-9 * table["modelled"].abs()
        return table["continuous"].where(table["continuous"].abs() > doubt)

    def _sections(self) -> list[Section]:
        table = self.table
        table.insert(3, "bias (%)", 100 * table["bias"] / self._clear_of_zero().abs())
        rough = table.columns.difference(["modelled", "continuous"])
        table[rough] = table[rough].map(rounded_error)
        table = table.drop(columns=[name for name in ("grid_bias", "stderr") if not table[name].any()])
        legend = "The bias is what the step, the cells and the paces add to the value as modelled."
        return [
            Section("In continuous time", table.rename(columns=_HEADINGS), (legend, *self.notes)),
            Section("By step", self._values.rename(columns=lambda step: f"{step:.6g}")),
        ]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"In continuous time": self._table, "By step": self._values}

    def _json(self) -> Mapping[str, Any]:
        measures = {
            name: {**row, "exact": name not in self._sampled, "by_step": values}
            for (name, row), values in zip(
                self._table.to_dict("index").items(), self._values.to_numpy(), strict=True
            )
        }
        sampling = {"runs": self._runs, "seed": self._seed} if self._sampled else {}
        return {
            "unit": self.model.unit,
            "method": "sample" if self._sampled else "exact",
            **sampling,
            "steps": self._values.columns.to_numpy(),
            "measures": measures,
            "notes": self.notes,
        }
