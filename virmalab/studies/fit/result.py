"""What `fit` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.model import Model
from virmalab.studies.common.result import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """What the records say of some of a model's numbers. Times are in the model's unit.

    Attributes
    ----------
    model
        The model with the fitted values.
    table
        By parameter: `estimate`, the `low` and `high` of its 95% interval, and what it was `before`.
        After "mcmc", also `r_hat` and `effective_size`.
    log_likelihood
        Of the records, at the fitted values.
    method
        "gradient", "em" or "mcmc".
    notes
        What the records cannot tell, and what else to know before using the values.
    trace
        By iteration of the search that found the maximum: the `log_likelihood`, and each value.
    draws
        After "mcmc": each value, by chain and by draw.
    measures
        After "mcmc": by measure, its posterior median as `estimate`, and its 95% interval as `low` and `high`.
    """

    model: Model
    table: pd.DataFrame
    log_likelihood: float
    method: str
    notes: tuple[str, ...]
    trace: pd.DataFrame
    draws: pd.DataFrame | None
    measures: pd.DataFrame | None
    _counts: tuple[int, int]
    """Of rows and of units."""
    _lists: Mapping[str, Sequence[str]]
    """The rows of each parameter that is a list."""

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each interval and each former value, in proportion to the estimate; on `ax` if it is given."""
        from virmalab.plots.bars import plot_estimates

        return plot_estimates(self.table, self.model.name, ax=ax)

    def _sections(self) -> list[Section]:
        kind = "credible" if self.method == "mcmc" else "confidence"
        summary = f"Log-likelihood {self.log_likelihood:,.4f}."
        if self.table[["low", "high"]].notna().to_numpy().any():
            summary += f" From low to high is a 95% {kind} interval."
        rows, units = self._counts
        title = f"{self.model.name}: fitted to {rows:,} rows of {units:,} unit{'s' * (units > 1)}"
        sections = [Section(title, self.table, (summary, *self.notes))]
        if self.measures is not None and len(self.measures):
            sections.append(Section("Measures under the posterior", self.measures))
        return sections

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        notes = pd.DataFrame({"note": self.notes}) if self.notes else None
        tables = {"parameters": self.table, "measures": self.measures, "notes": notes, "draws": self.draws}
        return {name: table for name, table in tables.items() if table is not None}

    def _json(self) -> Mapping[str, Any]:
        parameters: dict[Any, Any] = self.table.to_dict("index")
        for name, rows in self._lists.items():
            members = [parameters.pop(row) for row in rows]
            parameters[name] = {key: [own[key] for own in members] for key in members[0]}
        return {
            "parameters": parameters,
            "log_likelihood": self.log_likelihood,
            "method": self.method,
            "unit": self.model.unit,
            "measures": {} if self.measures is None else self.measures.to_dict("index"),
            "notes": self.notes,
        }
