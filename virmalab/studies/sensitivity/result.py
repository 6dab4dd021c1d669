"""What a sensitivity study found."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.errors import ModelError, TooLargeError, VirmalabError, quoted, suggestion
from virmalab.model import Model, compiled
from virmalab.studies.common.labels import measure_label
from virmalab.studies.common.result import Result, Section, format_number
from virmalab.studies.sensitivity.importance import importance
from virmalab.studies.sensitivity.ranges import ERRORS_IN_95, Range, described, written
from virmalab.studies.sensitivity.slopes import DERIVATIVE, DIFFERENCE, ONE_STEP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ELASTICITY = "An elasticity is the change of the measure in %, for a rise of 1% in the parameter."
_CAVEATS = {
    ONE_STEP: (
        "One step: a period or a threshold has no derivative; its slope is the change over `moved_by`, per unit.",
        "Calendars that fall in or out of line can dominate it: `sweep` shows the trend.",
    ),
    DIFFERENCE: (
        "Difference: there is no exact derivative here; the slope is the change over `moved_by`, per unit.",
    ),
}
_IMPORTANCE = (
    "Birnbaum: how much likelier `failure` is with the component in its worst state than in its best.",
    "Criticality: the share of `failure` that its best state would remove. Both are means over the slices.",
)
_SOBOL = "Shares of the variance: a parameter's alone (first order), and with all its interactions (total)."
_TORNADO_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """How some measures move with each parameter, and how much each component matters: what `sensitivity` gives.

    `model` is the model that was studied.
    """

    model: Model
    _values: Mapping[str, float]
    _errors: Mapping[str, float]
    """For each measure that was sampled."""
    _table: pd.DataFrame
    _ranges: Mapping[str, Range]
    _swings: pd.DataFrame | None
    _sobol: pd.DataFrame | None
    _how: Mapping[str, Any]
    _cautions: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """By measure and parameter, the largest elasticity first. `kind` says how each `slope` was found."""
        return self._table.copy()

    @property
    def gradients(self) -> pd.DataFrame:
        """The exact derivatives alone: a row for each parameter that has one, and a column for each measure."""
        return self._by_measure(self._derivatives["slope"])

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
        """By measure and parameter of `vary`: the `low` and `high` ends, and the measure `at_low` and `at_high`."""
        if self._swings is None:
            raise VirmalabError("there are no swings without ranges; give `vary` (--vary NAME=FROM:TO)")
        return self._swings.copy()

    @property
    def sobol(self) -> pd.DataFrame:
        """By measure and parameter of `vary`: the `first_order` and `total` indices, with their standard errors."""
        if self._sobol is None:
            raise VirmalabError("Sobol indices were not asked for; give `vary` and `sobol` (--sobol 1024)")
        return self._sobol.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats on the numbers. Those on one slope are in the column `note` of `table`."""
        on_measures = (note for text in self._values for note in self._on_measure(text))
        return (*self._cautions, *on_measures, *self._on_kinds(), *self._on_sobol(), *self._on_importance())

    def plot(self, what: str | None = None, /, *, ax: "Axes | None" = None) -> "Axes":
        """Draw on `ax` the tornado of a measure, by default the first; or "importance", "sobol" or "sobol MEASURE"."""
        from virmalab.plots.bars import plot_ranking

        if what == "importance":
            return plot_ranking(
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
        return plot_ranking(
            indices[["first_order", "total"]].set_axis(["alone", "with its interactions"], axis=1),
            errors=ERRORS_IN_95 * indices[["first_order_stderr", "total_stderr"]],
            title=f"Sobol indices of {text}",
            x="share of the variance, with its 95% interval",
            ax=ax,
        )

    def _tornado(self, text: str, ax: "Axes | None") -> "Axes":
        from virmalab.plots.bars import plot_tornado

        if math.isinf(self._values[text]):
            raise VirmalabError(f"`{text}` is infinite, so it has no tornado")
        bars = self._to_first_order if self._swings is None else self._over_the_ranges
        title, ends, errors = bars(text)
        ends = ends.set_axis(["lower", "higher"], axis=1).replace([math.inf, -math.inf], math.nan)
        label = measure_label(self.model, text)
        return plot_tornado(
            ends, centre=self._values[text], title=title, x=label, errors=errors.fillna(0), ax=ax
        )

    def _over_the_ranges(self, text: str) -> tuple[str, pd.DataFrame, pd.DataFrame]:
        own = _rows_of(self.swings, text)
        labels = [
            f"{name} ({written(low)} to {written(high)})"
            for name, low, high in own[["low", "high"]].itertuples()
        ]
        errors = own[["at_low_stderr", "at_high_stderr"]]
        return "Each parameter over its range", own[["at_low", "at_high"]].set_axis(labels), errors

    def _to_first_order(self, text: str) -> tuple[str, pd.DataFrame, pd.DataFrame]:
        own = _rows_of(self._table, text).dropna(subset="slope")
        # One step says nothing of a longer move, nor of one the other way.
        is_stepped, step = own["kind"] == ONE_STEP, own["moved_by"]
        move = _TORNADO_SHARE * own["value"].abs()
        moves = (-move).mask(is_stepped, step.clip(upper=0)), move.mask(is_stepped, step.clip(lower=0))
        ends = pd.concat([self._values[text] + own["slope"] * by for by in moves], axis=1)
        errors = pd.concat([own["stderr"] * by.abs() for by in moves], axis=1)
        labels = [f"{name} ({step[name]:+g})" if is_stepped[name] else name for name in own.index]
        title = "Each parameter moved by 10%, to first order"
        return title + (", or by one step" if is_stepped.any() else ""), ends.set_axis(labels), errors

    @property
    def _derivatives(self) -> pd.DataFrame:
        return self._table[self._table["kind"] == DERIVATIVE]

    @cached_property
    def _importance(self) -> pd.DataFrame | str:
        """Or why there is none."""
        inner = compiled(self.model)
        if inner.network.failure is None:
            return "components are ranked by their importance for `failure`, and this model has none"
        try:
            ranked = importance(inner.case, inner.network.failure)
        except (TooLargeError, ModelError) as refusal:
            return f"components cannot be ranked, because {str(refusal).partition('; use ')[0]}"
        return ranked if len(ranked) else "components cannot be ranked, because the model has none"

    def _by_measure(self, column: "pd.Series[float]") -> pd.DataFrame:
        present = set(column.index.get_level_values("parameter"))
        names = pd.Index([name for name in self.model.parameters if name in present], name="parameter")
        return column.unstack("measure").reindex(index=names, columns=list(self._values))

    def _sections(self) -> list[Section]:
        sections = [self._measure_section(text) for text in self._values]
        sections.append(Section("How to read it", None, (*self._cautions, _ELASTICITY, *self._on_kinds())))
        if self._swings is not None:
            sections.append(Section("At the ends of each range", self._swings.dropna(axis=1, how="all")))
        if self._sobol is not None:
            sections.append(Section("Sobol indices", self._sobol.round(4), (_SOBOL, *self._on_sobol())))
        notes = tuple(self._on_importance())
        if not isinstance(self._importance, str):
            sections.append(Section("Importance for failure", self._importance, (*_IMPORTANCE, *notes)))
        elif notes:
            sections.append(Section("Importance for failure", None, notes))
        return sections

    def _measure_section(self, text: str) -> Section:
        title = f"{text} = {format_number(self._values[text])}"
        title += f" ± {self._errors[text]:.2g} (sampled)" if text in self._errors else ""
        own, notes = _rows_of(self._table, text), list(self._on_measure(text))
        if math.isinf(self._values[text]):
            return Section(title, None, tuple(notes))
        notes += [f"{', '.join(rows.index)}: {note}." for note, rows in own.groupby("note", sort=False)]
        is_idle = (own["slope"] == 0) & (own["kind"] == DERIVATIVE)
        if is_idle.any():
            notes.append(f"The derivative is 0 for {', '.join(own.index[is_idle])}.")
        if own.empty:
            notes.append("The model has no parameter; name its numbers under `parameters`.")
        shown = own[~is_idle].drop(columns="note").dropna(axis=1, how="all")
        return Section(title, shown if len(shown) else None, tuple(notes))

    def _on_measure(self, text: str) -> Iterator[str]:
        if math.isinf(self._values[text]):
            yield f"`{text}` is infinite, so it has no slopes; ask for a measure over the horizon."
        elif self._values[text] == 0:
            yield f"`{text}` is 0, so it has no elasticities."

    def _on_kinds(self) -> list[str]:
        kinds = set(self._table["kind"])
        return [note for kind, notes in _CAVEATS.items() if kind in kinds for note in notes]

    def _on_sobol(self) -> Iterator[str]:
        if self._sobol is None:
            return
        ranges = "; ".join(f"{name} {described(own)}" for name, own in self._ranges.items())
        yield f"The parameters are independent, and all their values are equally likely: {ranges}."
        if blank := [text for text in self._values if _rows_of(self._sobol, text)["total"].isna().all()]:
            yield f"There are no indices for what does not vary or is not finite: {quoted(blank)}."
        if self._errors:
            yield f"The standard errors of the indices leave out the sampling of {quoted(self._errors)} itself."

    def _on_importance(self) -> Iterator[str]:
        if isinstance(self._importance, str):
            if compiled(self.model).network.failure is not None:
                yield f"The {self._importance}."
        elif fixed := list(self._importance.index[self._importance["birnbaum"].isna()]):
            yield f"A component whose state is certain and never changes is not ranked: {quoted(fixed)}."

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

        return {
            "measures": self._values,
            "stderr": self._errors,
            "gradients": nested(self._derivatives, "slope"),
            "elasticities": nested(self._table, "elasticity"),
            "slopes": nested(self._table),
            "importance": None if isinstance(self._importance, str) else self._importance.to_dict("index"),
            "swings": nested(self._swings),
            "sobol": nested(self._sobol),
            "unit": self.model.unit,
            **self._how,
            "notes": self.notes,
        }


def _rows_of(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    return table[table.index.get_level_values("measure") == measure].droplevel("measure")
