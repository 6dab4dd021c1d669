"""What `monitor` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.errors import VirmalabError, suggestion
from virmalab.model import Model
from virmalab.studies.common.result import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TABLES = ("log", "alarms", "estimates", "plans", "measures", "tests")


def shown_date(date: Any) -> str:
    """A date, or a time where the records have no dates."""
    if not isinstance(date, pd.Timestamp):
        return f"{date:.10g}"
    return date.strftime("%Y-%m-%d" if date == date.normalize() else "%Y-%m-%d %H:%M")


@dataclass(frozen=True, eq=False, repr=False)
class Monitoring(Result):
    """A replay of the records. Each table is indexed by `date`, or by `time` if the records have no dates.

    Attributes
    ----------
    model
        The model with the latest estimates and the latest plan.
    feasible
        Whether the latest plan keeps every limit at the latest estimates.
    log
        Each `event`, and a `message` that says what happened.
    tests
        At each date, each `test` with its `statistic`, in standard errors, and its `threshold`.
    alarms
        The tests that were over their threshold, and the date `since` which the drift shows.
    estimates
        At each refit, each `parameter` with its `estimate` and the `low` and `high` of its 95% interval.
    plans
        After each refit, the value of each parameter that the search varies.
    measures
        At each refit, each `measure` under the `updated_plan`, under the `previous_plan`, and under the
        `fixed_plan`, which is the first.
    notes
        What to know before relying on the replay.
    """

    model: Model
    feasible: bool
    log: pd.DataFrame
    tests: pd.DataFrame
    alarms: pd.DataFrame
    estimates: pd.DataFrame
    plans: pd.DataFrame
    measures: pd.DataFrame
    notes: tuple[str, ...]
    _title: str
    _bounds: Mapping[str, Sequence[float]]
    """Those that limits set on each measure."""

    def plot(self, what: str | None = None, /, *, ax: "Axes | None" = None) -> "Axes":
        """Draw, on `ax` if it is given, a measure under the updated and the fixed plan, a parameter, or "tests".

        By default, the first measure.
        """
        from virmalab.plots import over_time

        what = what or next(iter(self._bounds), "tests")
        dating = over_time.TimeAxis(self.tests.index[-1], self.alarms.index.unique(), self.model.unit)
        estimated, planned = (
            list(self.estimates["parameter"].unique()),
            list(self.plans.select_dtypes("number")),
        )
        if what == "tests":
            shares = {
                name: own["statistic"] / own["threshold"]
                for name, own in self.tests.groupby("test", sort=False)
            }
            return over_time.plot_tests(pd.DataFrame(shares), dating, ax)
        if what in self._bounds:
            rows = self.measures[self.measures["measure"] == what]
            updated, fixed, previous = rows["updated_plan"], rows["fixed_plan"], rows["previous_plan"]
            return over_time.plot_plans(updated.rename(what), fixed, previous, self._bounds[what], dating, ax)
        if what in estimated:
            rows = self.estimates[self.estimates["parameter"] == what]
            return over_time.plot_steps(rows["estimate"].rename(what), rows["low"], rows["high"], dating, ax)
        if what in planned:
            return over_time.plot_steps(self.plans[what], None, None, dating, ax)
        known = [*self._bounds, *estimated, *map(str, planned), "tests"]
        raise VirmalabError(f"there is no plot of `{what}`; {suggestion(what, known)}")

    def _sections(self) -> list[Section]:
        dates = pd.Series([shown_date(date) for date in self.log.index])
        log = self.log.set_axis(pd.Index(dates.mask(dates.duplicated(), ""), name=self.log.index.name))
        sections = [Section(self._title, log, self.notes)]
        if self._bounds:
            latest = self.measures.tail(len(self._bounds)).set_index("measure")[
                ["updated_plan", "fixed_plan"]
            ]
            latest = latest.set_axis(["updated plan", "fixed plan"], axis=1)
            broken = () if self.feasible else ("The updated plan breaks a limit.",)
            sections.append(Section(f"At the estimates of {dates.iloc[-1]}", latest, broken))
        return sections

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        tables = {name: _with_dates_as_text(getattr(self, name)) for name in _TABLES}
        tables["plans"] = tables["plans"].map(
            lambda cell: str(list(cell)) if isinstance(cell, tuple) else cell
        )
        return {**tables, "notes": pd.DataFrame({"note": self.notes})}

    def _json(self) -> Mapping[str, Any]:
        def dated(name: str) -> list[dict[str, Any]]:
            table = _with_dates_as_text(getattr(self, name))
            rows = table.to_dict("records") or [{}] * len(table)
            return [
                {"date": None, "time": None, str(table.index.name): date}
                | ({"parameters": row} if name == "plans" else {str(key): row[key] for key in row})
                for date, row in zip(table.index, rows, strict=True)
            ]

        tables = {name: dated(name) for name in _TABLES}
        return {"feasible": self.feasible, "unit": self.model.unit, **tables, "notes": self.notes}


def _with_dates_as_text(table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(table.index, pd.DatetimeIndex):
        return table
    columns = {str(name): table[name].map(shown_date) for name in table.select_dtypes("datetime")}
    return table.assign(**columns).set_axis(table.index.map(shown_date))
