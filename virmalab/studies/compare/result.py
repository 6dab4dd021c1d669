"""Scenarios side by side, and the verdict on each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.inference.engines import Method
from virmalab.language.units import format_time
from virmalab.model import Model, compiled
from virmalab.network.nodes import Indicator
from virmalab.studies.common.limits import ERRORS_OF_DOUBT, nearly_equal
from virmalab.studies.common.result import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAME = 1e-6
_SIDES = ("better", "worse", "undecided")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The figures of `model` under each scenario, against those under the scenario named `baseline`.

    `notes` say what makes the scenarios hard to compare.
    """

    model: Model
    baseline: str
    notes: tuple[str, ...]
    _settings: Mapping[str, Mapping[str, Any]]
    _values: pd.DataFrame
    _errors: pd.DataFrame
    _difference_errors: pd.DataFrame
    _unaffected: pd.DataFrame
    """Where a figure reads nothing in which the scenario differs from the baseline."""
    _sampling: Method | None

    @property
    def table(self) -> pd.DataFrame:
        """A column for each scenario: the total of each indicator and term, then each measure asked."""
        return self._values.copy()

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard errors of `table`: 0 where a figure is exact."""
        return self._errors.copy()

    @property
    def verdicts(self) -> pd.DataFrame:
        """By the GAME rule, whether each scenario `passes`, and the indicators on which it is `better`,
        `worse` and `undecided`. It is empty if no indicator has a better side.

        A scenario passes if it is at least as good as the baseline on every indicator that has such a side.
        A sampled difference that is within two standard errors, or that no history has shown, is undecided, and
        the scenario does not pass.
        """
        indicators = compiled(self.model).network.indicators.values()
        judged = [indicator for indicator in indicators if indicator.better != "neither"]
        rows = {}
        for scenario in self._values.columns.drop(self.baseline) if judged else ():
            sides = {
                side: [own.name for own in judged if self._side(scenario, own) == side] for side in _SIDES
            }
            rows[scenario] = {"passes": not (sides["worse"] or sides["undecided"]), **sides}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["passes", *_SIDES]).rename_axis(
            "scenario"
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each indicator and measure under each scenario, against the baseline."""
        from virmalab.plots.bars import plot_scenarios

        indicators = compiled(self.model).network.indicators
        terms = [f"{name}.{term}" for name, indicator in indicators.items() for term in indicator.terms]
        values, errors = (own.drop(index=terms, errors="ignore") for own in (self._values, self._errors))
        return plot_scenarios(values, errors, baseline=self.baseline, ax=ax)

    def _side(self, scenario: str, indicator: Indicator) -> str | None:
        if self._sampling and self._unaffected[scenario][indicator.name]:
            return None
        own, reference = self._values[scenario][indicator.name], self._values[self.baseline][indicator.name]
        error = self._difference_errors[scenario][indicator.name]
        # The error is NaN where no history has shown a difference, or an amount that has no bound.
        if error and not abs(own - reference) > ERRORS_OF_DOUBT * error:
            return "undecided"
        # As means, so that an availability is judged by its downtime.
        slices = compiled(self.model).case.slices
        if nearly_equal(own / slices, reference / slices, _SAME):
            return None
        return "better" if (own < reference) == (indicator.better == "lower") else "worse"

    def _sections(self) -> list[Section]:
        horizon = format_time(self.model.horizon, self.model.unit)
        settings = (
            f"{name}: {', '.join(f'{key} = {value}' for key, value in own.items()) or 'as the model stands'}"
            for name, own in self._settings.items()
        )
        sections = [
            Section(f"{self.model.name}: totals over {horizon}", self._values, (*settings, *self.notes))
        ]
        if self._sampling:
            sections.append(Section("Standard errors", self._errors))
        return [*sections, *self._against_baseline()] if len(self._settings) > 1 else sections

    def _against_baseline(self) -> Iterator[Section]:
        reference = self._values[self.baseline]
        size = reference.abs().where(reference != 0)

        def in_percent(table: pd.DataFrame) -> pd.DataFrame:
            return (100 * table.drop(columns=self.baseline).div(size, axis=0)).round(2)

        yield Section(f"Change from {self.baseline}, in %", in_percent(self._values.sub(reference, axis=0)))
        verdicts = self.verdicts.map(lambda cell: ", ".join(cell) if isinstance(cell, list) else cell)
        if self._sampling:
            yield Section("Standard errors of the changes, in %", in_percent(self._difference_errors))
            failing = "worse or undecided (raise --runs)"
        else:
            verdicts = verdicts.drop(columns="undecided")
            failing = "worse by more than a millionth"
        if len(verdicts):
            rule = (
                f"A scenario passes the GAME rule (globally at least as good) if no indicator is {failing}."
            )
            yield Section(f"Verdict against {self.baseline}", verdicts, (rule,))

    def _json(self) -> Mapping[str, Any]:
        verdicts = self.verdicts.to_dict("index")
        scenarios = {
            name: {
                "settings": settings,
                "values": self._values[name].to_dict(),
                "verdict": verdicts.get(name),
            }
            for name, settings in self._settings.items()
        }
        content = {"method": "exact", "baseline": self.baseline, "scenarios": scenarios, "notes": self.notes}
        if self._sampling is None:
            return content
        for name, scenario in scenarios.items():
            scenario["stderr"] = self._errors[name].to_dict()
            scenario["stderr_of_difference"] = self._difference_errors[name].to_dict()
        return content | {"method": "sample", "runs": self._sampling.runs, "seed": self._sampling.seed}
