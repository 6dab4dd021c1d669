"""How every study tells the bias of the step and the grids: a table where it matters, and otherwise one line."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from virmalab.errors import Location, quoted
from virmalab.inference.accuracy import Accuracy
from virmalab.inference.continuous import rounded_timings, tie_to_step
from virmalab.inference.engines import Method
from virmalab.inference.query import asks_for_continuous
from virmalab.language.units import format_step
from virmalab.model import Model, compiled
from virmalab.studies.common.result import Section, format_number, rounded_error

TITLE = "Accuracy"
_UNSAFE_BIAS = 0.05
"""A check that leaves this much bias possible gets a note, even if it shows none."""
_ROUGHER_THAN_THE_SAMPLE = 2.5
_MOST_SPELT_OUT, _MOST_ROWS, _MOST_TIMINGS = 3, 24, 3


class Label(NamedTuple):
    """Which figure is meant."""

    figure: str
    where: str = ""
    """The scenario, the policy or the point, if there are several."""

    def __str__(self) -> str:
        return f"`{self.figure}`" + (f" ({self.where})" if self.where else "")


def with_uncertainty(value: float, uncertainty: float) -> str:
    """`0.0528 ± 0.0002`: the value has no digit that its uncertainty makes meaningless."""
    if not (0 < uncertainty < math.inf and uncertainty > 1e-6 * abs(value)):
        return format_number(value)
    power = math.floor(math.log10(uncertainty))
    decimals = 1 - power if uncertainty / 10**power < 3 else -power
    return f"{format_number(round(value, decimals) + 0.0)} ± {format_number(round(uncertainty, decimals))}"


def accuracy_json(accuracy: Accuracy) -> dict[str, float]:
    return {
        "modelled": accuracy.modelled.value,
        "continuous": accuracy.continuous,
        "uncertainty": accuracy.uncertainty,
    }


@dataclass(frozen=True, eq=False)
class AccuracyReport:
    """The accuracy of the figures of one result. `remedy` says what `--continuous` would do for it."""

    model: Model
    method: Method
    figures: Mapping[Label, Accuracy]
    heading: str = ""
    """What the labels' `where` are, such as "scenario"."""
    remedy: str = "gives the figures of real time"
    leading: Collection[str] | None = None
    """If the table is to show only some of the `where`, those."""

    @property
    def table(self) -> pd.DataFrame:
        """By figure: its value as `modelled`, the `continuous` one, and the `uncertainty` of that."""
        rows = [accuracy_json(accuracy) for accuracy in self.figures.values()]
        return pd.DataFrame(rows, self._index(self.figures), ["modelled", "continuous", "uncertainty"])

    def sheets(self) -> dict[str, pd.DataFrame]:
        """For a workbook: the table, if anything can be biased."""
        return {} if all(x.is_unbiased for x in self.figures.values()) else {"accuracy": self.table}

    def json(self, where: str = "") -> dict[str, Any]:
        return {label.figure: accuracy_json(x) for label, x in self.figures.items() if label.where == where}

    @property
    def is_continuous(self) -> bool:
        return asks_for_continuous(compiled(self.model), self.method)

    @cached_property
    def biased(self) -> dict[Label, Accuracy]:
        """Those whose bias matters, or may: the worst first."""
        mattering = {label: x for label, x in self.figures.items() if x.is_known and _matters(x)}
        return dict(sorted(mattering.items(), key=lambda pair: -_share(pair[1])))

    @property
    def notes(self) -> tuple[str, ...]:
        """None if there is nothing to act on. A figure that misses its tolerance was noted as it was found."""
        return self._notes(self._spelt_out())

    def _notes(self, on_bias: str) -> tuple[str, ...]:
        if self.is_continuous:
            return (*self._on_a_kept_step(), *self._on_meanings(self.figures))
        biased = [f"{on_bias}. --continuous {self.remedy}."] if self.biased else []
        return (*biased, *self._on_unknown(), *self._on_rounding(), *self._on_meanings(self.biased))

    def sections(self) -> list[Section]:
        """One, or none for a static model."""
        verb = "are" if all(accuracy.is_biased for accuracy in self.biased.values()) else "are or may be"
        verb = verb if any(accuracy.is_biased for accuracy in self.biased.values()) else "may be"
        notes = (*self._all_is_well(), *self._notes(f"These figures {verb} biased by {self._cause}"))
        worst = [x for x in self.biased if self.leading is None or x.where in self.leading][:_MOST_ROWS]
        if self.is_continuous:
            worst = [] if self.heading else [label for label, x in self.figures.items() if not x.is_unbiased]
        shown = {label: accuracy for label, accuracy in self.figures.items() if label in worst}
        columns = {
            "as modelled": [accuracy.modelled.value for accuracy in shown.values()],
            "continuous": [accuracy.continuous for accuracy in shown.values()],
            "uncertainty": [rounded_error(_without_dust(accuracy)) for accuracy in shown.values()],
            "bias": [_percentage(accuracy) for accuracy in shown.values()],
        }
        table = pd.DataFrame(columns, self._index(shown)) if shown else None
        return [Section(TITLE, table, notes)] if notes or shown else []

    def _index(self, figures: Mapping[Label, Accuracy]) -> "pd.Index[Any]":
        names = [label.figure for label in figures]
        if not self.heading:
            return pd.Index(names, name="figure", dtype=str)
        return pd.MultiIndex.from_arrays(
            [[label.where for label in figures], names], names=[self.heading, "figure"]
        )

    @cached_property
    def _cause(self) -> str:
        model = compiled(self.model)
        step = f"the step of {format_step(self.model.step, self.model.unit)}"
        if not any(level.grid for level in model.network.levels.values()):
            return step
        return "the grids" if tie_to_step(model) else f"{step} and the grids"

    def _all_is_well(self) -> Iterator[str]:
        """The line that stands in the place of notes."""
        tie, checked = (
            tie_to_step(compiled(self.model)),
            [x for x in self.figures.values() if not x.is_unbiased],
        )
        if tie is not None and not self.is_continuous and compiled(self.model).case.slices > 1:
            yield f"The step is part of this model{_reason(*tie)}, so it adds no bias."
        if not checked or not all(accuracy.is_known for accuracy in checked):
            return
        if self.is_continuous:
            if not any(accuracy.found.obstacle for accuracy in checked):
                kind = "levels" if tie else "time"
                yield f"The figures are those of continuous {kind}, to within {100 * self.method.tolerance:g}%."
        elif not self.biased:
            most = max(accuracy.most_bias for accuracy in checked)
            if most > self.method.tolerance and any(accuracy.modelled.stderr for accuracy in checked):
                yield f"No bias from {self._cause} shows beyond the sampling error."
            else:
                share = math.ceil(100 * most) / 100 if most > self.method.tolerance else self.method.tolerance
                yield f"The bias from {self._cause} is under {100 * share:g}%."

    def _spelt_out(self) -> str:
        """The worst bias of each figure, for where there is no table."""
        worst = {label.figure: label for label in reversed(self.biased)}
        labels = [worst[figure] for figure in dict.fromkeys(label.figure for label in self.biased)]
        clauses = []
        for label in labels[:_MOST_SPELT_OUT]:
            accuracy = self.biased[label]
            real = with_uncertainty(accuracy.continuous, accuracy.uncertainty)
            against = "not" if accuracy.is_biased else "against"
            clauses.append(f"{label} is {real}, {against} {format_number(accuracy.modelled.value, digits=4)}")
        if others := [label.figure for label in labels[_MOST_SPELT_OUT:]]:
            clauses.append(f"{quoted(others)} may be off too")
        return f"Without the bias from {self._cause}, {'; '.join(clauses)}"

    def _on_unknown(self) -> Iterator[str]:
        by_obstacle: dict[str, dict[str, Accuracy]] = defaultdict(dict)
        for label, accuracy in self.figures.items():
            if not accuracy.is_known:
                obstacle = accuracy.found.obstacle or "no sampled history showed it"
                by_obstacle[obstacle].setdefault(label.figure, accuracy)
        for obstacle, figures in by_obstacle.items():
            problem = f"The bias from {self._cause} could not be estimated for {quoted(figures)}: {obstacle}"
            figure, (modelled, found, _) = next(iter(figures.items()))
            hint = "It may be large"
            if (
                found.estimate is not None
                and found.estimate.stderr is None
                and found.estimate.value != modelled.value
            ):
                values = (format_number(each.value, digits=3) for each in (modelled, found.estimate))
                hint = f"`{figure}` went from {' to '.join(values)} as far as that was tried"
            yield f"{problem}. {hint}; --continuous works harder to remove it."

    def _on_rounding(self) -> Iterator[str]:
        """A likely cause of a bias. Where the step is part of the model, no check would show it."""
        is_unchecked = tie_to_step(compiled(self.model)) or not all(x.is_known for x in self.figures.values())
        if (is_unchecked or self.biased) and (moved := rounded_timings(compiled(self.model))):
            more = f"; and {len(moved) - _MOST_TIMINGS} more" if len(moved) > _MOST_TIMINGS else ""
            yield f"On this step, {'; '.join(moved[:_MOST_TIMINGS])}{more}."

    def _on_a_kept_step(self) -> Iterator[str]:
        tie = tie_to_step(compiled(self.model))
        if tie is not None and compiled(self.model).case.slices > 1:
            yield f"The step is part of this model{_reason(*tie)}, so the figures are still those of its step."
            yield from self._on_rounding()

    def _on_meanings(self, figures: Mapping[Label, Accuracy]) -> Iterator[str]:
        step = format_step(self.model.step, self.model.unit)
        if counting := dict.fromkeys(label.figure for label, x in figures.items() if x.found.counts_slices):
            yield f"In continuous time, a state in {quoted(counting)} is still counted in steps of {step}."
        if losing := dict.fromkeys(label.figure for label, x in figures.items() if x.found.loses_events):
            yield (
                f"In continuous time, what is ended at once takes no time and adds nothing to {quoted(losing)}; "
                "for how often it comes, ask for its rate."
            )


def _reason(location: Location, reason: str) -> str:
    if location.keys[:1] == ("time",):
        return ", as its file says"
    return f" (`{'.'.join(location.keys)}` {reason.partition(';')[0].removeprefix('this ')})"


def _matters(accuracy: Accuracy) -> bool:
    """A check that is about as noisy as the sample tells nothing that its error does not, unless some bias is left."""
    stderr, left = (
        accuracy.modelled.stderr or 0.0,
        accuracy.found.estimate.uncertainty if accuracy.found.estimate else 0.0,
    )
    is_rough = accuracy.uncertainty > _ROUGHER_THAN_THE_SAMPLE * stderr or left > stderr
    return accuracy.is_biased or (is_rough and accuracy.most_bias > max(_UNSAFE_BIAS, accuracy.tolerance))


def _share(accuracy: Accuracy) -> float:
    return abs(accuracy.bias) / accuracy.size if accuracy.size and math.isfinite(accuracy.bias) else math.inf


def _percentage(accuracy: Accuracy) -> str:
    share = _share(accuracy)
    is_meaningful = math.isfinite(share) and accuracy.size > 2 * accuracy.uncertainty
    return f"{math.copysign(share, accuracy.bias) + 0.0:+,.1%}" if is_meaningful else ""


def _without_dust(accuracy: Accuracy) -> float:
    return 0.0 if accuracy.uncertainty < 1e-12 * abs(accuracy.continuous) else accuracy.uncertainty
