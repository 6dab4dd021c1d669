"""The prognosis of some units, the most urgent first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from virmalab.core.run import warn
from virmalab.errors import VirmalabError, quoted, suggestion
from virmalab.language.units import format_time
from virmalab.model import Model, compiled
from virmalab.network.records import History
from virmalab.studies.common.result import Result, Section
from virmalab.studies.prognose.lives import QUANTILES, Lives
from virmalab.studies.prognose.outlook import Outlook, outlook

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTILE_OF = {f"q{100 * share:02.0f}": share for share in QUANTILES}
_UNITS_SHOWN, _NODES_SHOWN = 20, 6
_MOST_POINTS = 80


@dataclass(frozen=True, eq=False, repr=False)
class Prognosis(Result):
    """What `prognose` returns: each unit's state, and its time left before failure if nothing more is done.

    `model` is the one that was given, and `notes` holds the caveats on the figures.
    """

    model: Model
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _marginals: Mapping[str, pd.DataFrame]
    _within: int | None
    """In slices."""
    _columns: tuple[str, ...]
    _histories: Mapping[str, History]

    @property
    def table(self) -> pd.DataFrame:
        """By unit, the most urgent first: the `time` that it is seen from, the probability that it has `failed`
        already, the `mean` and the quantiles `q05`, `q50` and `q95` of the time left, and the `risk` if `within`
        was given. A time is infinite if the unit may never fail, and NaN if it lies too far to be followed."""
        return self._table.copy()

    def marginal(self, node: str, /) -> pd.DataFrame:
        """By unit: the probability of each state of a component or a context, or a level's `mean` and `sd`."""
        if node not in self._marginals:
            raise VirmalabError(f"there is no posterior of `{node}`; {suggestion(node, self._marginals)}")
        return self._marginals[node].copy()

    def distribution(self, unit: object, /) -> pd.DataFrame:
        """By time left: the `probability` that a unit fails just then, and the `risk` that it has by then."""
        found = outlook(compiled(self.model), self._columns, [self._history(unit)], keep_curve=True)
        if np.isfinite(found.lives.followed[0]):
            problem = f"the life of `{unit}` is too long to follow to its end, so this is only its beginning"
            warn(problem)
        risk = found.curve[: np.searchsorted(found.curve, found.curve[-1] * (1 - 1e-12)) + 1]
        times = pd.Index(np.arange(len(risk)) * self.model.step, name="time_left")
        return pd.DataFrame({"probability": np.diff(risk, prepend=0), "risk": risk}, times)

    def evolution(self, unit: object, /) -> pd.DataFrame:
        """The figures of `table` for one unit, as they stood when it was new and after each of its records."""
        history = self._history(unit)
        return self._as_they_stood(history, _moments(history))

    def plot(self, unit: object = None, /, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how the prognosis of a unit has narrowed, on `ax` if it is given.

        By default the unit is the most urgent one that may still be working.
        """
        from virmalab.plots.over_time import plot_narrowing

        history = self._history(self._in_service().index[0] if unit is None else unit)
        moments = _moments(history)
        chosen = np.unique(np.linspace(0, len(moments) - 1, _MOST_POINTS).round().astype(int))
        table = self._as_they_stood(history, [moments[index] for index in chosen])
        quantiles = table[list(_QUANTILE_OF)].to_numpy()
        return plot_narrowing(table.index.to_numpy(), quantiles, history.unit, self.model.unit, ax)

    def _as_they_stood(self, history: History, moments: Sequence[int]) -> pd.DataFrame:
        histories = [history.until(last) for last in moments]
        lives = outlook(compiled(self.model), self._columns, histories, self._within or 0).lives
        return _figures(self.model, histories, lives, self._within).set_index("time")

    def _history(self, unit: object) -> History:
        if str(unit) not in self._histories:
            raise VirmalabError(f"there is no unit `{unit}`; {suggestion(str(unit), self._histories)}")
        return self._histories[str(unit)]

    def _in_service(self) -> pd.DataFrame:
        """Units known to have failed would crowd out those that can still be saved, unless there is no other."""
        working = self._table[self._table["failed"] < 1]
        return working if len(working) else self._table

    def _sections(self) -> list[Section]:
        listed = self._table if len(self._table) <= _UNITS_SHOWN else self._in_service()
        shown = listed.head(_UNITS_SHOWN)
        notes = [*self._legend(), *self.notes]
        if len(failed := self._table.index.difference(listed.index)):
            notes.append(f"Not listed, as they have failed for certain: {quoted(failed)}.")
        if len(shown) < len(self._table):
            notes.append(
                f"These are {len(shown)} of {len(self._table):,} units; a saved table holds them all."
            )
        unit = f" (unit of time: {self.model.unit})" if self.model.unit else ""
        title = f"Time left if nothing more is done, the most urgent first{unit}"
        headings = {column: f"{share:.0%}" for column, share in _QUANTILE_OF.items()}
        sections = [Section(title, shown.rename(columns=headings), tuple(notes))]
        if nodes := list(self._marginals)[:_NODES_SHOWN]:
            likeliest = pd.DataFrame({name: self._in_brief(name, shown.index) for name in nodes}, shown.index)
            more = len(self._marginals) - len(nodes)
            rest = (f"--out writes those of {more} more nodes.",) if more else ()
            sections.append(Section("Likeliest states", likeliest, rest))
        return sections

    def _legend(self) -> Iterator[str]:
        yield "time: when the unit is seen from. failed: the probability that it has failed already."
        if self._within is not None:
            span = format_time(self._within * self.model.step, self.model.unit)
            yield f"risk: the probability that it has failed within {span} from then."

    def _in_brief(self, name: str, units: "pd.Index[str]") -> list[str]:
        table = self._marginals[name].loc[units]
        if name in compiled(self.model).network.levels:
            return ["" if np.isnan(mean) else f"{mean:.4g} ± {sd:.2g}" for mean, sd in table.to_numpy()]
        chances = ["over 0.999" if 0.999 < own < 1 - 1e-12 else f"{own:.3g}" for own in table.max(axis=1)]
        return [f"{state} ({own})" for state, own in zip(table.idxmax(axis=1), chances, strict=True)]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        posteriors = [table.add_prefix(f"{name}: ") for name, table in self._marginals.items()]
        return {"Prognosis": pd.concat([self._table, *posteriors], axis=1)}

    def _json(self) -> Mapping[str, Any]:
        marginals = {name: table.to_dict("index") for name, table in self._marginals.items()}
        units = {
            unit: {
                **{key: row.get(key) for key in ("time", "failed", "mean", "risk")},
                "quantiles": {str(share): row[column] for column, share in _QUANTILE_OF.items()},
                "marginals": {name: own[unit] for name, own in marginals.items()},
            }
            for unit, row in self._table.to_dict("index").items()
        }
        within = None if self._within is None else self._within * self.model.step
        return {"unit": self.model.unit, "within": within, "units": units, "notes": self.notes}


def ranked(
    model: Model,
    columns: tuple[str, ...],
    histories: Sequence[History],
    found: Outlook,
    within: int | None,
    notes: Sequence[str],
) -> Prognosis:
    """`histories` has one for each unit, and `columns` are the nodes that the records have."""
    units = pd.Index([history.unit for history in histories], name="unit")
    table = _figures(model, histories, found.lives, within).set_axis(units)
    keys = [key for key in ("risk", "q05", "q50", "mean") if key in table]
    # Rounded, so that the last bits of two certainties do not decide between them.
    order = table[keys].astype(np.float32).sort_values(keys, ascending=[key != "risk" for key in keys]).index
    marginals = {
        name: pd.DataFrame(found.marginals[name], units, node.states or ("mean", "sd")).loc[order]
        for name, node in compiled(model).network.nodes.items()
        if name in found.marginals
    }
    by_unit = dict(zip(units, histories, strict=True))
    return Prognosis(model, tuple(notes), table.loc[order], marginals, within, columns, by_unit)


def _moments(history: History) -> list[int]:
    opening = [0] if history.opening == "new" else []
    return sorted({*opening, *(entry.slice for entry in history.entries), history.last})


def _figures(model: Model, histories: Sequence[History], lives: Lives, within: int | None) -> pd.DataFrame:
    figures = {
        "time": np.array([history.last for history in histories]) * model.step,
        "failed": lives.failed,
        "mean": lives.mean * model.step,
        **dict(zip(_QUANTILE_OF, lives.quantiles.T * model.step, strict=True)),
    }
    return pd.DataFrame(figures if within is None else figures | {"risk": lives.risk})
