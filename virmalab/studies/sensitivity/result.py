"""What a sensitivity study found."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.errors import ModelError, TooLargeError, VirmalabError, suggestion
from virmalab.model import Model, compiled
from virmalab.studies.labels import measure_label
from virmalab.studies.presentation import Result, Section, format_number
from virmalab.studies.sensitivity.importance import importance
from virmalab.studies.sensitivity.local import DERIVATIVE, DIFFERENCE, ONE_STEP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND = {
    DERIVATIVE: "An elasticity is the change of the measure in %, for a rise of 1% in the parameter.",
    ONE_STEP: (
        "One step: a period or a threshold has no derivative; its slope is the change over `step`, per unit.\n"
        "  Calendars that fall in or out of line can dominate it: `sweep` shows the trend."
    ),
    DIFFERENCE: "Difference: there is no exact derivative here; the slope is the change over `step`, per unit.",
}
_IMPORTANCE = (
    "Birnbaum: how much likelier `failure` is with the component in its worst state than in its best.",
    "Criticality: the share of `failure` that its best state would remove. Both are means over the slices.",
)
_SOBOL = "Shares of the variance: a parameter's alone, and with all its interactions. ± is a 95% interval."
_TORNADO_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    model: Model
    _values: Mapping[str, tuple[float, float | None]]
    """Each measure's value, and its standard error if it is sampled."""
    _table: pd.DataFrame
    _swings: pd.DataFrame | None
    _sobol: pd.DataFrame | None

    @property
    def table(self) -> pd.DataFrame:
        """By measure and parameter, the largest elasticity first. `method` says how each `slope` was found."""
        return self._table.copy()

    @property
    def gradients(self) -> pd.DataFrame:
        """The exact derivatives alone: a row for each parameter that has one, and a column for each measure."""
        return self._by_measure(self._table.loc[self._table["method"] == DERIVATIVE, "slope"])

    @property
    def elasticities(self) -> pd.DataFrame:
        """A row for each parameter, and a column for each measure. See `table` for those from differences."""
        return self._by_measure(self._table["elasticity"])

    @property
    def importance(self) -> pd.DataFrame:
        """The Birnbaum and criticality importance of each component for `failure`, the most critical first."""
        if isinstance(self._importance, str):
            raise VirmalabError(self._importance)
        return self._importance.copy()

    @property
    def swings(self) -> pd.DataFrame:
        """Each measure at both ends of each range."""
        if self._swings is None:
            raise VirmalabError("there are no swings without ranges; give `vary` (--vary NAME=FROM:TO)")
        return self._swings.copy()

    @property
    def sobol(self) -> pd.DataFrame:
        """The first-order and total indices, each with the half-width of its 95% interval."""
        if self._sobol is None:
            raise VirmalabError("Sobol indices were not asked for; give `vary` and `sobol` (--sobol 1024)")
        return self._sobol.copy()

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The tornado of a measure, by default the first; or "importance"; or "sobol", or "sobol MEASURE"."""
        from virmalab.plots.rankings import ranked_bars

        if what == "importance":
            return ranked_bars(
                self.importance[["birnbaum", "criticality"]],
                title="Importance for failure",
                x="importance",
                ax=ax,
            )
        kind, _, rest = (what or "").partition(" ")
        text = (rest.strip() if kind == "sobol" else what) or next(iter(self._values))
        if text not in self._values:
            known = [*self._values, "importance", "sobol"]
            raise VirmalabError(f"there is no plot `{text}`; {suggestion(text, known)}")
        if kind != "sobol":
            return self._tornado(text, ax)
        indices = _rows_of(self.sobol, text)
        errors = indices[["first order ±", "total ±"]]
        return ranked_bars(
            indices[["first order", "total"]],
            errors=errors,
            title=f"Sobol indices of {text}",
            x="share of the variance",
            ax=ax,
        )

    def _tornado(self, text: str, ax: "Axes | None") -> "Axes":
        from virmalab.plots.rankings import tornado

        centre, label = self._values[text][0], measure_label(self.model, text)
        if self._swings is not None:
            own = _rows_of(self._swings, text)
            labels = [
                f"{name} ({low:.4g} to {high:.4g})" for name, low, high in own[["low", "high"]].itertuples()
            ]
            ends = own[["at low", "at high"]].set_axis(labels)
            return tornado(ends, centre=centre, title="Each parameter over its range", x=label, ax=ax)
        own = _rows_of(self._table, text).dropna(subset="slope")
        # One step says nothing of a longer move, nor of one the other way.
        is_stepped, step = own["method"] == ONE_STEP, own["step"]
        move = _TORNADO_SHARE * own["value"].abs()
        moves = {
            "lower": (-move).mask(is_stepped, step.clip(upper=0)),
            "higher": move.mask(is_stepped, step.clip(lower=0)),
        }
        labels = [f"{name} ({step[name]:+g})" if is_stepped[name] else name for name in own.index]
        ends = pd.DataFrame({side: centre + own["slope"] * by for side, by in moves.items()}).set_axis(labels)
        title = "Each parameter moved by 10%, to first order" + ", or by one step" * bool(is_stepped.any())
        return tornado(ends, centre=centre, title=title, x=label, ax=ax)

    @cached_property
    def _importance(self) -> pd.DataFrame | str:
        """Or why there is none."""
        if compiled(self.model).network.failure is None:
            return "components are ranked by their importance for `failure`, and this model has none"
        try:
            return importance(compiled(self.model).case)
        except (TooLargeError, ModelError) as refusal:
            return f"components cannot be ranked, because {str(refusal).partition('; use ')[0]}"

    def _by_measure(self, column: "pd.Series[float]") -> pd.DataFrame:
        present = set(column.index.get_level_values("parameter"))
        names = pd.Index([name for name in self.model.parameters if name in present], name="parameter")
        return column.unstack("measure").reindex(index=names, columns=list(self._values))

    def _sections(self) -> list[Section]:
        sections = [self._measure_section(text) for text in self._values]
        methods = {DERIVATIVE, *self._table["method"]}
        sections.append(
            Section("How to read it", None, tuple(note for key, note in _LEGEND.items() if key in methods))
        )
        if self._swings is not None:
            sections.append(Section("At the ends of each range", self._swings))
        if self._sobol is not None:
            sections.append(Section("Sobol indices", self._sobol.round(4), (_SOBOL,)))
        if not isinstance(self._importance, str):
            sections.append(Section("Importance for failure", self._importance, _IMPORTANCE))
        elif compiled(self.model).network.failure is not None:
            sections.append(Section("Importance for failure", None, (f"The {self._importance}.",)))
        return sections

    def _measure_section(self, text: str) -> Section:
        value, stderr = self._values[text]
        title = f"{text} = {format_number(value)}" + ("" if stderr is None else f" ± {stderr:.2g} (sampled)")
        own = _rows_of(self._table, text)
        is_idle = (own["slope"] == 0) & (own["method"] == DERIVATIVE)
        notes = [f"{name}: {note}." for name, note in own["note"].items() if note]
        notes += [f"The derivative is 0 for {', '.join(own.index[is_idle])}."] if is_idle.any() else []
        notes += [] if len(own) else ["The model has no parameter; name its numbers under `parameters`."]
        shown = own[~is_idle].drop(columns="note").dropna(axis=1, how="all")
        return Section(title, shown if len(shown) else None, tuple(notes))

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        tables = {
            "Slopes": self._table,
            "Importance": self._importance,
            "Swings": self._swings,
            "Sobol": self._sobol,
        }
        return {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame)}

    def _json(self) -> Mapping[str, Any]:
        def nested(table: pd.DataFrame | None, column: str | None = None) -> dict[str, Any] | None:
            if table is None:
                return None
            rows = {text: _rows_of(table, text) for text in self._values}
            return {
                text: own[column].to_dict() if column else own.to_dict("index") for text, own in rows.items()
            }

        is_exact = self._table["method"] == DERIVATIVE
        return {
            "values": {text: value for text, (value, _) in self._values.items()},
            "gradients": nested(self._table[is_exact], "slope"),
            "elasticities": nested(self._table, "elasticity"),
            "differences": nested(self._table.loc[~is_exact, ["slope", "method", "step", "stderr", "note"]]),
            "importance": None if isinstance(self._importance, str) else self._importance.to_dict("index"),
            "swings": nested(self._swings),
            "sobol": nested(self._sobol),
        }


def _rows_of(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    return table[table.index.get_level_values("measure") == measure].droplevel("measure")
