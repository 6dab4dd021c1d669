"""A formula as its command shows it: in LaTeX if that is asked, and with where it crosses a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.studies.common.result import Result, Section, format_number, sections_of
from virmalab.studies.formula.result import Formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class FormulaReport(Result):
    formula: Formula
    threshold: float | None
    in_latex: bool

    def plot(self, symbol: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        return self.formula.plot(symbol, ax=ax)

    @cached_property
    def _solutions(self) -> dict[str, list[float]] | None:
        if self.threshold is None:
            return None
        return {symbol.name: self.formula.solve(self.threshold, symbol) for symbol in self.formula.symbols}

    @cached_property
    def _slopes(self) -> dict[str, Formula]:
        return {name: self.formula.diff(name) for name, roots in (self._solutions or {}).items() if roots}

    def _on_solutions(self) -> list[str]:
        notes = []
        if len(self._solutions or ()) > 1:
            notes.append("Each symbol moves alone; the others keep their values.")
        if self._solutions and self.formula.order is not None:
            notes.append(
                "These are crossings of the polynomial; confirm one with `evaluate` before relying on it."
            )
        return notes

    def _sections(self) -> list[Section]:
        comments = tuple(f"% {note}" for note in self.formula.notes)
        sections = (
            [Section(self.formula.latex, None, comments)] if self.in_latex else sections_of(self.formula)
        )
        if self.threshold is None or self._solutions is None:
            return sections
        lines = [self._crossing(name, root) for name, roots in self._solutions.items() for root in roots]
        side = "above" if self.formula() > self.threshold else "at or below"
        lines += [
            f"{name}: no crossing was found; the formula is {side} it now"
            for name, roots in self._solutions.items()
            if not roots
        ]
        title = f"Where it is {format_number(self.threshold)}"
        return [*sections, Section(title, None, (*lines, *self._on_solutions()))]

    def _crossing(self, name: str, root: float) -> str:
        slope = self._slopes[name](**{name: root})
        side = "below" if slope > 0 else "above" if slope < 0 else None
        return f"{name} = {root:.10g}" + (f", and it is lower {side} that" if side else "")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return self.formula._tables()

    def _json(self) -> Mapping[str, Any]:
        notes = [*self.formula.notes, *self._on_solutions()]
        return {
            **self.formula._json(),
            "threshold": self.threshold,
            "solutions": self._solutions,
            "notes": notes,
        }
