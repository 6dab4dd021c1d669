"""Measures over a grid of one or two parameters."""

import itertools
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from virmalab.errors import ModelError, VirmalabError, suggestion
from virmalab.language.numeric import close
from virmalab.model import Model, ModelLike, as_model, compiled
from virmalab.studies.arguments import listed, whole_number
from virmalab.studies.labels import measure_label, parameter_label
from virmalab.studies.measuring import settled
from virmalab.studies.method import Method
from virmalab.studies.optimize.variables import Interval, Value, Variable, tidy
from virmalab.studies.presentation import Result, Section
from virmalab.studies.sensitivity.trials import Trials, asked_measures, read_ranges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 250_000
_MOST_ROWS_SHOWN = 150


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    model: Model
    _values: pd.DataFrame
    _errors: pd.DataFrame
    _margins: pd.DataFrame
    """By limit: how far inside it each point is."""
    _refused: tuple[str, ...]
    """Why each point that has no values has none."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: the measures, the standard errors of those sampled, and whether each limit is met."""
        errors = self._errors.dropna(axis=1, how="all").add_suffix(" stderr")
        return pd.concat([self._values, errors, self._margins >= 0], axis=1)

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A measure, by default the first: a curve, or a map with the boundary of each limit."""
        from virmalab.plots.sweeps import curves, heat_map

        text = self._values.columns[0] if what is None else what
        if text not in self._values:
            raise VirmalabError(f"`{text}` was not swept; {suggestion(text, self._values.columns)}")
        current = [self.model.parameters.get(str(name)) for name in self._values.index.names]
        label = measure_label(self.model, text)
        sides = [parameter_label(self.model, str(name)) for name in self._values.index.names]
        values = self._values[text].rename(label).rename_axis(sides)
        if len(current) == 1:
            errors = self._errors[[text]] if self._errors[text].notna().any() else None
            broken = (self._margins < 0).any(axis=1).to_numpy()
            return curves(values.to_frame(), current=current[0], errors=errors, broken=broken, ax=ax)
        margins = {str(limit): column.unstack(0) for limit, column in self._margins.items()}
        return heat_map(
            values.unstack(0),
            title=label,
            current=(current[0], current[1]),
            margins=margins,
            ax=ax,
        )

    def _sections(self) -> list[Section]:
        table, notes = self.table, []
        if len(table) > _MOST_ROWS_SHOWN:
            notes.append(
                f"These are {_MOST_ROWS_SHOWN} of {len(table):,} points; --out or --json gives them all."
            )
            table = table.iloc[np.linspace(0, len(table) - 1, _MOST_ROWS_SHOWN).astype(int)]
        if self._refused:
            notes.append(
                f"The model does not allow {len(self._refused):,} of the points. At the first, {self._refused[0]}."
            )
        return [
            Section(
                f"{self.model.name}: sweep of {' and '.join(map(str, table.index.names))}",
                table,
                tuple(notes),
            )
        ]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"Sweep": self.table}

    def _json(self) -> Mapping[str, Any]:
        columns = {
            "parameters": self._values.index.to_frame(),
            "measures": self._values,
            "stderr": self._errors.dropna(axis=1, how="all"),
            "limits": self._margins >= 0,
        }
        return {key: table.to_dict("list") for key, table in columns.items()}


def sweep(
    model: ModelLike,
    vary: Mapping[str, Any],
    *,
    measures: str | Iterable[str] = (),
    subject_to: str | Iterable[str] = (),
    points: int = 21,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Sweep:
    """Evaluate measures at every combination of the values of one or two parameters.

    Parameters
    ----------
    vary
        By name: a list of values or of a context's states, ``"FROM:TO:STEP"``, or ``"FROM:TO"``.
    measures
        By default the total of each indicator.
    subject_to
        Limits such as ``"peak(safety_risk) <= 0.02"``, to check at each point and to draw.
    points
        How many values a range with no step takes.
    method, runs, seed, executor, workers
        As for `compare`.
    """
    model = as_model(model)
    inner = compiled(model)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise VirmalabError("a sweep varies one parameter or two, as in --vary T_us=1:12:1")
    axes = _axes(read_ranges(inner, vary), points)
    limits = [inner.limit(text) for text in listed(subject_to)]
    shown = list(dict.fromkeys([*asked_measures(inner, measures), *(limit.measure.text for limit in limits)]))
    texts = list(dict.fromkeys([*shown, *(limit.bound.text for limit in limits)]))
    trials = Trials(
        model, texts, settled(Method(method, runs, seed=seed), inner.case, list(map(inner.measure, texts)))
    )
    grid = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    outcomes = trials.run("Sweep", grid, executor, workers)
    refusals = [outcome for outcome in outcomes if isinstance(outcome, ModelError)]
    if len(refusals) == len(outcomes):
        raise refusals[0]

    blank = [(math.nan, math.nan)] * len(texts)
    found = np.array([blank if isinstance(outcome, ModelError) else outcome for outcome in outcomes])
    labels = [[str(list(own)) if isinstance(own, tuple) else own for own in axis] for axis in axes.values()]
    index = (
        pd.MultiIndex.from_product(labels, names=list(axes))
        if len(axes) == 2
        else pd.Index(labels[0], name=next(iter(axes)))
    )
    values, errors = (pd.DataFrame(found[:, :, part], index, texts) for part in (0, 1))
    margins = pd.DataFrame(index=index)
    for limit in limits:
        measure, bound = values[limit.measure.text], values[limit.bound.text]
        margins[limit.text] = (bound - measure if limit.is_upper else measure - bound).mask(
            close(measure, bound), 0
        )
    return Sweep(model, values[shown], errors[shown], margins, tuple(own.problem for own in refusals))


def _axes(variables: Mapping[str, Variable], points: int) -> dict[str, list[Value]]:
    whole_number("points", points, 2)
    size = math.prod(points if isinstance(own, Interval) else own.size for own in variables.values())
    if size > _MOST_POINTS:
        raise VirmalabError(f"this sweep is over the limit of {_MOST_POINTS:,} points; take longer steps")
    axes: dict[str, list[Value]] = {}
    for name, own in variables.items():
        values: list[Any] = list(
            map(tidy, np.linspace(own.low, own.high, points)) if isinstance(own, Interval) else own.values()
        )
        axes[name] = values if any(isinstance(value, str) for value in values) else sorted(values)
    return axes
