"""Is my model sound, and how big is it?"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.errors import quoted
from virmalab.inference.exact.refusals import NotExactError
from virmalab.inference.exact.solver import Solver
from virmalab.language.expr import Expr
from virmalab.language.units import format_time
from virmalab.model import Compiled, Model, ModelLike, as_model, compiled
from virmalab.network.case import Case
from virmalab.network.clusters import Cluster, clusters
from virmalab.network.timeline import Timeline
from virmalab.studies.check.pitfalls import short_periods, short_stays, unmeasured_traps, wide_priors
from virmalab.studies.compare import scenario_models
from virmalab.studies.optimize.study import read_problem
from virmalab.studies.presentation import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRIAL_VISITS = 10_000_000
_VISITS_PER_SECOND = 4e7
_COLUMNS = ["couples", "exact", "largest belief", "states visited", "slices tried"]


@dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """A model that loads is valid. This is what else there is to say of it."""

    model: Model
    warnings: tuple[str, ...]
    _clusters: pd.DataFrame
    _refusals: tuple[str, ...]

    @property
    def clusters(self) -> pd.DataFrame:
        """A row for each independent cluster. Where only the first slices were tried, the largest belief
        is a lower bound and the visits are extrapolated."""
        return self._clusters.copy()

    @property
    def exact_readings(self) -> dict[str, list[str]]:
        """For each inspection, the states that it reads without error."""
        return {
            name: list(own) for name, own in compiled(self.model).names.remarks.exact_readings.items() if own
        }

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The model's influence diagram."""
        return self.model.plot(ax=ax)

    def _sections(self) -> list[Section]:
        inner, unit = compiled(self.model), self.model.unit
        roles = Counter(entry.kind for entry in inner.names.entries.values())
        counts = ", ".join(f"{count} {role}{'s' * (count > 1)}" for role, count in roles.items())
        span = f"{inner.case.slices:,} slices of {format_time(self.model.step, unit)}"
        sections = [
            Section(
                f"{self.model.name}: valid",
                notes=(f"{counts}; {span if inner.case.slices > 1 else 'one slice'}.",),
            )
        ]
        if self.warnings:
            sections.append(Section("Warnings", notes=tuple(f"- {warning}" for warning in self.warnings)))
        if self.exact_readings:
            read = tuple(f"{name}: {quoted(states)}" for name, states in self.exact_readings.items())
            sections.append(Section("States that are read without error", notes=read))
        if len(self._clusters):
            sections.append(Section("Independent clusters", self._clusters, (self._work(), *self._refusals)))
        return sections

    def _work(self) -> str:
        if not self._clusters["exact"].all():
            return "Some figures need sampling."
        seconds = self._clusters["states visited"].sum() / _VISITS_PER_SECOND
        bound = (
            "about"
            if (self._clusters["slices tried"] == compiled(self.model).case.slices).all()
            else "at least"
        )
        duration = (
            "under 0.01 s"
            if seconds < 0.01
            else f"{bound} {seconds:.1g} s"
            if seconds < 10
            else f"{bound} {seconds:,.0f} s"
        )
        return f"The indicators of one policy should take {duration}."

    def _json(self) -> Mapping[str, Any]:
        table = self._clusters.rename(columns=lambda heading: heading.replace(" ", "_"))
        return {
            "valid": True,
            "slices": compiled(self.model).case.slices,
            "warnings": self.warnings,
            "exact_readings": self.exact_readings,
            "clusters": table.to_dict("records"),
        }

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"clusters": self.clusters, "warnings": pd.DataFrame({"warning": self.warnings})}


def check(model: ModelLike) -> Check:
    """Check the scenarios, the search and the priors too, point out likely mistakes, and try the exact engine."""
    model = as_model(model)
    inner = compiled(model)
    _check_studies(inner)
    pitfalls = [*unmeasured_traps(inner), *short_stays(inner), *short_periods(inner), *wide_priors(inner)]
    warnings = dict.fromkeys([*inner.names.remarks.warnings, *pitfalls])
    everything = [
        node.value for name, node in inner.network.nodes.items() if name not in inner.network.measurements
    ]
    everything += [indicator.value for indicator in inner.network.indicators.values()]
    rows, refusals = [], []
    for cluster in clusters(inner.network, everything):
        try:
            rows.append([", ".join(cluster.names), True, *_trial(inner.case, cluster)])
        except NotExactError as refusal:
            rows.append([", ".join(cluster.names), False, None, None, None])
            refusals.append(f"- {refusal}")
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[2:], float))
    return Check(model, tuple(warnings), table, tuple(refusals))


def _check_studies(model: Compiled) -> None:
    if model.description.scenarios:
        scenario_models(model, None)
    if model.description.search.model_fields_set:
        read_problem(as_model(model))


def _trial(case: Case, cluster: Cluster) -> tuple[int, int, int]:
    """The largest belief, the states visited over the horizon, and how many slices were tried to tell."""
    questions: list[Expr] = sorted(cluster.sources, key=repr)
    solver, tried = Solver(case.network, [own for own in questions if own.kind != "since"] or questions), 0
    while True:
        tried = min(case.slices, max(8 * tried, 64))
        passes = solver.solve(case, Timeline.of(tried)).passes
        largest, visits = max(done.largest_belief for done in passes), sum(done.work for done in passes)
        if tried == case.slices or 16 * largest * tried > 10 * _TRIAL_VISITS:
            return largest, visits + 2 * largest * (case.slices - tried), tried
