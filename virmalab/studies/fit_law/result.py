"""The fits of one table, ranked, as they are shown, saved and drawn."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from virmalab.errors import VirmalabError, suggestion
from virmalab.estimation.lifetimes.fits import FitCurve, FittedLaw, misfits, name_of
from virmalab.studies.common.result import Result, Section, sections_of
from virmalab.studies.fit_law.decision import Lives, Replacement, decide

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWN = 3
_HEADINGS = {
    "log_likelihood": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "b10_life": "B10 life",
    "median_life": "median life",
}
"""The scores of a fit, and their printed headings."""


class Unfitted(NamedTuple):
    law: str
    group: str | None
    reason: str


class AxisLabels(NamedTuple):
    title: str
    time: str
    value: str


@dataclass(frozen=True, eq=False, repr=False)
class LawFits(Result):
    """What `fit_law` found. `result["weibull"]` is one fit, and `result["weibull", "curve"]` that of a group.

    Attributes
    ----------
    fits
        Each `FittedLaw`, the best first, group after group.
    unit
        The unit of time that the table's heading gives, or None.
    replacement
        If the two costs were given, what `decide` makes of them; or None.
    """

    fits: tuple[FittedLaw, ...]
    unit: str | None
    _unfitted: tuple[Unfitted, ...]
    _summaries: Mapping[str | None, str]
    _notes: tuple[str, ...]
    _curves: tuple[FitCurve, ...]
    _labels: AxisLabels
    _lives: Lives = field(default_factory=dict, kw_only=True)
    replacement: Replacement | None = field(default=None, kw_only=True)

    def decide(
        self,
        planned_cost: float,
        failure_cost: float,
        *,
        most_failures: float | None = None,
        law: str | None = None,
        seed: int = 0,
    ) -> Replacement:
        """The best age of replacement in each group, under its best law unless `law` names another. See `fit_law`."""
        return decide(self._lives, self.unit, planned_cost, failure_cost, most_failures, law, seed)

    @property
    def best(self) -> FittedLaw:
        """The fit with the lowest BIC, in a table without groups."""
        if len(self._summaries) > 1:
            raise VirmalabError("each group has its own best fit; see `fits`, or ask for result[law, group]")
        return self.fits[0]

    def __getitem__(self, key: str | tuple[str, object], /) -> FittedLaw:
        """The fit of a law or a process, given with its group if the table has groups."""
        match key:
            case str(name):
                group = None
            case (str(name), written):
                group = str(written)
            case _:
                raise VirmalabError(
                    f'ask for a fit by name, as in result["weibull"], not by {key!r}; see `fits`'
                )
        if group not in self._summaries:
            groups = [known for known in self._summaries if known is not None]
            raise VirmalabError(f"ask for result[law, group] with a group; {suggestion(group or '', groups)}")
        for refusal in self._unfitted:
            if (refusal.law, refusal.group) == (name, group):
                raise VirmalabError(f"`{name}` has no fit: {refusal.reason}")
        fits = {name_of(fit): fit for fit in self._of(group)}
        if name not in fits:
            raise VirmalabError(f"`{name}` was not fitted; {suggestion(name, fits)}")
        return fits[name]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each fit, with its scores and the line to paste."""
        columns = ["group", "process", "law", *_HEADINGS, "line"]
        return pd.DataFrame([asdict(fit) for fit in self.fits], columns=columns)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read, the laws that have no fit and why, and what holds for all the fits."""
        by_group = [
            _prefix(group) + note
            for group, summary in self._summaries.items()
            for note in (f"{summary}.", *self._refusals(group))
        ]
        return (*by_group, *self._notes)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the best fits, or each group's best, against the estimate that assumes no law, on `ax` if given."""
        from virmalab.plots.over_time import plot_fitted_laws

        drawn = _DRAWN if len(self._summaries) == 1 else 1
        shown = {(group, name_of(fit)) for group in self._summaries for fit in self._of(group)[:drawn]}
        curves = [curve for curve in self._curves if curve.is_observed or (curve.group, curve.label) in shown]
        return plot_fitted_laws(curves, *self._labels, ax=ax)

    def _of(self, group: str | None) -> list[FittedLaw]:
        return [fit for fit in self.fits if fit.group == group]

    def _refusals(self, group: str | None) -> tuple[str, ...]:
        by_reason: dict[str, list[str]] = {}
        for refusal in self._unfitted:
            if refusal.group == group:
                by_reason.setdefault(refusal.reason, []).append(refusal.law)
        return tuple(f"No fit for {', '.join(laws)}: {reason}." for reason, laws in by_reason.items())

    def _sections(self) -> list[Section]:
        sections = [section for group in self._summaries for section in self._group_sections(group)]
        sections = [*(sections_of(self.replacement) if self.replacement else ()), *sections]
        return [*sections, Section("Notes", notes=self._notes)]

    def _group_sections(self, group: str | None) -> list[Section]:
        fits, prefix = self._of(group), _prefix(group)
        summary, refusals = prefix + self._summaries[group], self._refusals(group)
        if not fits:
            return [Section(summary, notes=refusals)]
        best, *others = fits
        estimates = pd.DataFrame(_estimates(best)).rename(columns={"low": "95% from", "high": "to"})
        ranking = pd.DataFrame(
            {"process" if fit.process else "law": name_of(fit)}
            | {heading: getattr(fit, score) for score, heading in _HEADINGS.items()}
            for fit in fits
        )
        sections = [
            Section(
                f"{prefix}{'Best fit' if others else 'Fit'}: {name_of(best)}",
                estimates.dropna(axis="columns", how="all"),
                ("", f"To paste: {best.line}", *best.notes),
            ),
            Section(summary, ranking.dropna(axis="columns", how="all"), refusals),
        ]
        if others:
            lines = tuple(line for fit in others for line in _briefly(fit))
            sections.append(Section(f"{prefix}The other fits", notes=lines))
        return sections

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        parameters = pd.DataFrame(
            {"group": fit.group, "process": fit.process, "law": fit.law, **row}
            for fit in self.fits
            for row in _estimates(fit)
        )
        observed = pd.concat(
            pd.DataFrame({"group": curve.group, "time": curve.times, "value": curve.values})
            for curve in self._curves
            if curve.is_observed
        )
        decided = {"Replacement": self.replacement.table} if self.replacement else {}
        tables = {"Fits": self.table, "Parameters": parameters, "Observed": observed.dropna(subset="time")}
        return tables | decided

    def _json(self) -> Mapping[str, Any]:
        decided = {"replacement": self.replacement.to_dict()} if self.replacement else {}
        return {"unit": self.unit, "fits": [asdict(fit) for fit in self.fits], "notes": self.notes, **decided}


def _prefix(group: str | None) -> str:
    return "" if group is None else f"Group {group}. "


def _estimates(fit: FittedLaw) -> list[dict[str, Any]]:
    rows = []
    for name, value in fit.parameters.items():
        low, high = fit.intervals.get(name, (math.nan, math.nan))
        rows.append({"parameter": name, "estimate": value, "low": low, "high": high})
    return rows


def _briefly(fit: FittedLaw) -> list[str]:
    line = f"{fit.process}: {fit.line}" if fit.process else fit.line
    if "efficiency" in fit.parameters:
        line += f", efficiency {fit.parameters['efficiency']:.6g}"
    return [line, *(f"  {text}" for text in misfits(fit))]
