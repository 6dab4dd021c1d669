"""How do the results change over one or two parameters?"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from virmalab.errors import ModelError, VirmalabError, suggestion
from virmalab.model import Model, ModelLike, as_model, compiled
from virmalab.network.measures import Limit
from virmalab.studies.arguments import listed, whole_number
from virmalab.studies.labels import measure_label, parameter_label
from virmalab.studies.limits import excess, is_doubtful, margin
from virmalab.studies.measuring import Estimate
from virmalab.studies.method import Method
from virmalab.studies.presentation import Result, Section
from virmalab.studies.trials import Trials, asked_measures
from virmalab.studies.vary.entries import read_vary
from virmalab.studies.vary.variables import Interval, Value, Variable, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 250_000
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
        from virmalab.plots.sweeps import curves, heat_map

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
            return curves(values.to_frame(), current=current[0], errors=errors, broken=broken, ax=ax)
        margins = {str(limit): column.unstack(0) for limit, column in self._margins.items()}
        return heat_map(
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
    model
        A `Model`, the path of a model file, or the name of a bundled model.
    vary
        By name, as for `optimize`: ``"FROM:TO:STEP"``, ``"FROM:TO"``, or a list of values or of states.
    measures
        By default the total of each indicator.
    subject_to
        Limits such as ``"peak(safety_risk) <= 0.02"``, to check at each point and to draw.
    points
        How many values a range with no step takes.
    method, runs, seed
        ``"exact"`` or ``"sample"``, by default exact where it fits. Every point has the same random numbers.
    executor, workers
        Who evaluates the points: any `concurrent.futures.Executor`, or that many processes.
    """
    model = as_model(model)
    inner = compiled(model)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise VirmalabError("a sweep varies one parameter or two, as in --vary T_us=1:12:1")
    axes = _axes(read_vary(inner, vary), whole_number("points", points, 2))
    limits = [inner.limit(text) for text in listed(subject_to)]
    limited = [limit.measure.text for limit in limits]
    shown = listed([*asked_measures(inner, measures), *(text for text in limited if text not in axes)])
    texts = listed([*shown, *limited, *(limit.bound.text for limit in limits)])
    trials = Trials.of(model, texts, Method.of(method, runs, seed, executor, workers))

    grid = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    outcomes = trials.over("Sweep", grid)
    refusals = list(outcomes.refusals.values())
    if len(refusals) == len(grid):
        raise refusals[0]
    index = _index(axes)
    values, errors = pd.DataFrame(outcomes.values, index, texts), pd.DataFrame(outcomes.stderr, index, texts)
    sampled = pd.DataFrame(outcomes.sampled, index, texts)
    margins = pd.DataFrame({limit.text: _margins(limit, values) for limit in limits}, index)
    doubts = (note for limit in limits for note in _doubts(limit, values, errors.where(sampled, 0.0)))
    notes, how = [*_on_refusals(refusals), *doubts], trials.how(is_sampled=bool(outcomes.sampled.any()))
    errors = errors[[text for text in shown if sampled[text].any()]]
    return Sweep(model, tuple(notes), axes, values[shown], errors, margins, how)


def _axes(variables: Mapping[str, Variable], points: int) -> dict[str, list[Value]]:
    size = math.prod(points if isinstance(own, Interval) else own.size for own in variables.values())
    if size > _MOST_POINTS:
        raise VirmalabError(f"this sweep is over the limit of {_MOST_POINTS:,} points; take longer steps")
    axes: dict[str, list[Value]] = {}
    for name, own in variables.items():
        values: list[Any] = list(
            map(tidy, np.linspace(own.low, own.high, points)) if isinstance(own, Interval) else own.values()
        )
        axes[name] = values if any(isinstance(value, str) for value in values) else sorted(set(values))
    return axes


def _index(axes: Mapping[str, Sequence[Value]]) -> "pd.Index[Any]":
    labels = [[str(list(own)) if isinstance(own, tuple) else own for own in axis] for axis in axes.values()]
    index = pd.MultiIndex.from_product(labels, names=list(axes))
    return index if len(axes) > 1 else index.get_level_values(0)


def _margins(limit: Limit, values: pd.DataFrame) -> list[float]:
    """Negative wherever the limit is broken, as a strict one is on its bound."""
    sides = zip(values[limit.measure.text], values[limit.bound.text], strict=True)
    return [margin(limit, value, bound) or -excess(limit, value, bound) for value, bound in sides]


def _on_refusals(refusals: Sequence[ModelError]) -> list[str]:
    if not refusals:
        return []
    return [f"The model does not allow {len(refusals):,} of the points. At the first, {refusals[0].problem}."]


def _doubts(limit: Limit, values: pd.DataFrame, errors: pd.DataFrame) -> list[str]:
    """Where a sample cannot tell whether a limit is met."""
    sides = (map(Estimate, values[side.text], errors[side.text]) for side in (limit.measure, limit.bound))
    if count := sum(map(is_doubtful, *sides)):
        return [
            f"At {count:,} of the points the sample cannot tell whether `{limit.text}` holds; raise --runs."
        ]
    return []
