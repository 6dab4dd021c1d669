"""What there is to say of a model that is valid."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from virmalab.errors import quoted
from virmalab.language.units import format_time
from virmalab.model import Model, compiled
from virmalab.studies.common.result import Result, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISITS_PER_SECOND = 4e7


class Trial(NamedTuple):
    """The exact engine on one cluster. One that it refuses has no figures."""

    members: tuple[str, ...]
    exact: bool
    largest_belief: int | None = None
    states_visited: int | None = None
    slices_tried: int | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """What was found in `model`: `warnings` on likely mistakes, and in `notes` why a cluster is not exact."""

    model: Model
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _trials: tuple[Trial, ...]

    @property
    def clusters(self) -> pd.DataFrame:
        """A row for each independent cluster. Where only the first slices were tried, the largest belief
        is a lower bound and the visits are extrapolated."""
        table = pd.DataFrame(self._trials, columns=Trial._fields)
        table["members"] = [", ".join(trial.members) for trial in self._trials]
        return table.astype(dict.fromkeys(Trial._field_defaults, float))

    @property
    def exact_readings(self) -> dict[str, list[str]]:
        """For each inspection, the states that it reads without error."""
        found = compiled(self.model).names.remarks.exact_readings
        return {name: list(states) for name, states in found.items() if states}

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The model's influence diagram."""
        return self.model.plot(ax=ax)

    def _sections(self) -> list[Section]:
        sections = [Section(f"{self.model.name}: valid", notes=(self._size(),))]
        if self.warnings:
            sections.append(Section("Warnings", notes=tuple(f"- {warning}" for warning in self.warnings)))
        if self.exact_readings:
            read = tuple(f"{name}: {quoted(states)}" for name, states in self.exact_readings.items())
            sections.append(Section("States that are read without error", notes=read))
        if self._trials:
            table = self.clusters.rename(columns=lambda name: name.replace("_", " "))
            notes = (self._work(), *(f"- {note}" for note in self.notes))
            sections.append(Section("Independent clusters", table, notes))
        return sections

    def _size(self) -> str:
        inner = compiled(self.model)
        roles = Counter(entry.kind for entry in inner.names.entries.values())
        counts = ", ".join(f"{count} {role}{'s' * (count > 1)}" for role, count in roles.items())
        span = f"{inner.case.slices:,} slices of {format_time(self.model.step, self.model.unit)}"
        return f"{counts}; {span if inner.case.slices > 1 else 'one slice'}."

    def _work(self) -> str:
        if not all(trial.exact for trial in self._trials):
            return "Some figures need sampling."
        seconds = sum(trial.states_visited or 0 for trial in self._trials) / _VISITS_PER_SECOND
        if seconds < 0.01:
            return "The indicators of one policy should take under 0.01 s."
        is_whole = all(trial.slices_tried == compiled(self.model).case.slices for trial in self._trials)
        duration = f"{seconds:.1g}" if seconds < 1 else f"{seconds:,.0f}"
        return f"The indicators of one policy should take {'about' if is_whole else 'at least'} {duration} s."

    def _json(self) -> Mapping[str, Any]:
        return {
            "slices": compiled(self.model).case.slices,
            "warnings": self.warnings,
            "exact_readings": self.exact_readings,
            "clusters": [trial._asdict() for trial in self._trials],
            "notes": self.notes,
        }

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"clusters": self.clusters, "warnings": pd.DataFrame({"warning": self.warnings})}
