"""Which scenario is better, and where?"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from virmalab import progress
from virmalab.errors import VirmalabError, VirmalabWarning, quoted, suggestion
from virmalab.language.expr import op
from virmalab.language.units import format_time
from virmalab.model import Compiled, Model, ModelLike, as_model, compiled
from virmalab.network.measures import Measure
from virmalab.studies.arguments import listed
from virmalab.studies.measuring import Estimate, indicator_rows, measure_values
from virmalab.studies.method import Method
from virmalab.studies.presentation import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scenarios = Mapping[str, Mapping[str, Any]] | Iterable[str]
_SAME = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    model: Model
    baseline: str
    _settings: Mapping[str, Mapping[str, Any]]
    _values: pd.DataFrame
    _errors: pd.DataFrame
    _difference_errors: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A column for each scenario: the total of each indicator and term, then each measure asked."""
        return self._values.copy()

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard errors of `table`: 0 where a figure is exact."""
        return self._errors.copy()

    @property
    def _is_sampled(self) -> bool:
        return bool((self._errors != 0).any(axis=None))

    @property
    def verdicts(self) -> pd.DataFrame:
        """The GAME rule: a scenario passes if it is at least as good as the baseline on every indicator
        that has a `better` side. With the indicators on which it is `better` and `worse`.

        A sampled difference within two standard errors is `undecided`, and the scenario does not pass.
        """
        rows = {}
        for scenario in self._values.columns.drop(self.baseline):
            sides: dict[str, list[str]] = {"better": [], "worse": [], "undecided": []}
            for name, indicator in compiled(self.model).network.indicators.items():
                own, reference = self._values[scenario][name], self._values[self.baseline][name]
                error = self._difference_errors[scenario][name]
                if indicator.better != "neither" and error and not abs(own - reference) > 2 * error:
                    sides["undecided"].append(name)
                elif indicator.better != "neither" and not math.isclose(own, reference, rel_tol=_SAME):
                    sides["better" if (own < reference) == (indicator.better == "lower") else "worse"].append(
                        name
                    )
            rows[scenario] = {"passes": not (sides["worse"] or sides["undecided"]), **sides}
        columns = ["passes", "better", "worse", *["undecided"] * self._is_sampled]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return table.rename_axis("scenario")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        from virmalab.plots.scenarios import against_baseline

        indicators = compiled(self.model).network.indicators
        terms = [f"{name}.{term}" for name, indicator in indicators.items() for term in indicator.terms]
        values, errors = (own.drop(index=terms, errors="ignore") for own in (self._values, self._errors))
        return against_baseline(values, errors, baseline=self.baseline, ax=ax)

    def _sections(self) -> list[Section]:
        horizon = format_time(self.model.horizon, self.model.unit)
        settings = tuple(
            f"{name}: {', '.join(f'{key} = {value}' for key, value in own.items()) or 'as the model stands'}"
            for name, own in self._settings.items()
        )
        sections = [Section(f"{self.model.name}: totals over {horizon}", self._values, settings)]
        if self._is_sampled:
            sections.append(Section("Standard errors", self._errors))
        if len(self._values.columns) > 1:
            reference = self._values[self.baseline]
            size = reference.abs().where(reference != 0)
            changes = self._values.drop(columns=self.baseline).sub(reference, axis=0).div(size, axis=0)
            verdicts = self.verdicts.map(lambda cell: ", ".join(cell) if isinstance(cell, list) else cell)
            rule = "A scenario passes the GAME rule if no indicator is worse by more than a millionth."
            sections.append(Section(f"Change from {self.baseline}, in %", (100 * changes).round(2)))
            if self._is_sampled:
                errors = self._difference_errors.drop(columns=self.baseline).div(size, axis=0)
                sections.append(Section("Standard errors of the changes, in %", (100 * errors).round(2)))
                rule = "A scenario passes the GAME rule if no indicator is worse or undecided (raise --runs)."
            sections.append(Section(f"Verdict against {self.baseline}", verdicts, (rule,)))
        return sections

    def _json(self) -> Mapping[str, Any]:
        verdicts = self.verdicts.to_dict("index")
        scenarios = {
            name: {"settings": settings, "values": self._values[name].to_dict(), "game": verdicts.get(name)}
            for name, settings in self._settings.items()
        }
        for name, scenario in scenarios.items() if self._is_sampled else ():
            scenario["stderr"] = self._errors[name].to_dict()
            scenario["stderr_of_difference"] = self._difference_errors[name].to_dict()
        return {"baseline": self.baseline, "scenarios": scenarios}


def compare(
    model: ModelLike,
    scenarios: Scenarios | None = None,
    *,
    baseline: str | None = None,
    measures: str | Iterable[str] = (),
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Comparison:
    """Evaluate scenarios side by side, and judge each against a baseline.

    Parameters
    ----------
    scenarios
        ``{name: {parameter: value}}``, or names from the model's own `scenarios`; by default all of those.
    baseline
        By default the first scenario.
    measures
        Further rows, such as ``"peak(safety_risk)"``.
    method, runs, seed, executor, workers
        As in `evaluate`. Sampled scenarios share their random numbers, which sharpens their differences.
    """
    model = as_model(model)
    inner = compiled(model)
    settings, variants = scenario_models(inner, scenarios)
    baseline = next(iter(variants)) if baseline is None else baseline
    if baseline not in variants:
        raise VirmalabError(f"there is no scenario `{baseline}`; {suggestion(baseline, variants)}")
    texts = listed(measures)
    rows = [own.text for own in _asked(inner, texts)]
    if not rows:
        raise VirmalabError(
            "there is nothing to compare: add `indicators` to the model, or ask for a measure"
        )
    timing = {name: (own.case.step, own.case.slices) for name, own in variants.items()}
    if unlike := [name for name, own in timing.items() if own != timing[baseline]]:
        problem = (
            f"{quoted(unlike)} and `{baseline}` differ in step or horizon, so their totals may not compare"
        )
        warnings.warn(problem, VirmalabWarning, stacklevel=2)
    way = Method(method, runs, None, seed, executor, workers)
    if method == "mcmc":  # type: ignore[comparison-overlap]
        raise VirmalabError("scenarios take no evidence, so they need no Markov chain; use `sample`")
    if method != "exact":
        way = replace(way, runs=way.runs_for(variants[baseline].case))
    found = {}
    with progress.task("Scenarios", len(variants)) as advance:
        for name, variant in variants.items():
            found[name] = measure_values(variant.case, _asked(variant, texts), method=way)
            advance(1)

    def table(cell: Callable[[Estimate, Estimate], float]) -> pd.DataFrame:
        columns = {name: list(map(cell, own, found[baseline])) for name, own in found.items()}
        return pd.DataFrame(columns, index=pd.Index(rows, name="indicator"))

    values, errors = table(lambda own, _: own.value), table(lambda own, _: own.stderr or 0.0)
    return Comparison(model, baseline, settings, values, errors, table(Estimate.error_of_difference))


def scenario_models(
    model: Compiled, scenarios: Scenarios | None
) -> tuple[dict[str, Mapping[str, Any]], dict[str, Compiled]]:
    """The settings of each scenario, and the model under them."""
    in_file = model.description.scenarios
    if isinstance(scenarios, Mapping):
        settings = {str(name): dict(own) for name, own in scenarios.items()}
        variants = {name: model.with_settings(own) for name, own in settings.items()}
    else:
        names = list(in_file if scenarios is None else listed(scenarios))
        for name in set(names) - in_file.keys():
            raise VirmalabError(f"the model has no scenario `{name}`; {suggestion(name, in_file)}")
        settings = {name: in_file[name] for name in names}
        variants = {name: model.with_settings(own, ("scenarios", name)) for name, own in settings.items()}
    if not variants:
        raise VirmalabError(
            "there is no scenario to compare: add `scenarios` to the model, or give --scenario"
        )
    return dict(settings), variants


def _asked(model: Compiled, texts: list[str]) -> list[Measure]:
    totals = indicator_rows(model.network)
    return [*(Measure(row, op("total", expr)) for row, expr in totals.items()), *map(model.measure, texts)]
