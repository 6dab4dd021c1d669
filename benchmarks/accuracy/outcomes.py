"""Runs virmalab on one case, by default and in continuous time, and judges both answers."""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import virmalab as vl
from benchmarks.accuracy.catalogue import Case
from benchmarks.accuracy.references import Truth
from virmalab.errors import VirmalabWarning

FAR, TOLERANCE, CLOSE = 0.05, 0.01, 0.005
"""Relative errors: that a default figure must declare, that a continuous one may have, and that needs no note."""

ROUNDING = 1e-7
"""The relative error allowed to any reference, so that an exact figure with no uncertainty agrees with it."""


@dataclass(frozen=True)
class Answer:
    """One evaluation. A figure that is missing is NaN, which is within no distance of the truth."""

    seconds: float
    value: float = math.nan
    estimate: float = math.nan
    uncertainty: float = math.nan
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    stderr: float = 0.0


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _answer(case: Case, **options: Any) -> Answer:
    started = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VirmalabWarning)
            result = vl.evaluate(vl.Model(**case.sections), measures=[case.measure], **options).to_dict()
        accuracy = result["accuracy"][case.measure]
        value = result["measures"][case.measure] if options else accuracy["modelled"]
        stderr = result.get("stderr", {}).get("measures", {}).get(case.measure)
        figures = [value, accuracy["continuous"], accuracy["uncertainty"]]
        numbers = [math.nan if figure is None else float(figure) for figure in figures]
        return Answer(time.process_time() - started, *numbers, notes=result["notes"], stderr=stderr or 0.0)
    except Exception as error:
        return Answer(time.process_time() - started, error=_described(error))


@dataclass(frozen=True)
class Outcome:
    """The two answers to a case. Every judgement allows for two standard errors of its truth."""

    case: Case
    truth: Truth
    default: Answer
    continuous: Answer

    @classmethod
    def of(cls, case: Case) -> "Outcome":
        try:
            truth = case.truth
        except Exception as error:
            failed = Answer(0.0, error=f"in the reference, {_described(error)}")
            return cls(case, Truth(math.nan, math.nan), failed, failed)
        return cls(case, truth, _answer(case), _answer(case, continuous=True))

    def _within(self, figure: float, share: float) -> bool:
        return abs(figure - self.truth.value) <= share * abs(self.truth.value) + 2 * self.truth.stderr

    @property
    def raised(self) -> bool:
        return bool(self.default.error or self.continuous.error)

    @property
    def named(self) -> bool:
        """A note of the default result names the figure."""
        return any(f"`{self.case.measure}`" in note for note in self.default.notes)

    @property
    def far_off(self) -> bool:
        return not self.default.error and not self._within(self.default.value, FAR)

    @property
    def silently_far_off(self) -> bool:
        """A sampled figure says how far chance may have taken it, by its standard error."""
        by_chance = abs(self.default.value - self.truth.value) <= 3 * self.default.stderr
        return self.far_off and not (self.named or by_chance)

    @property
    def close(self) -> bool:
        return self._within(self.default.value, CLOSE)

    @property
    def covered(self) -> bool:
        """The default estimate is within twice its uncertainty of the truth."""
        spread = math.hypot(self.default.uncertainty, self.truth.stderr, ROUNDING * self.truth.value)
        return abs(self.default.estimate - self.truth.value) <= 2 * spread

    @property
    def relative_uncertainty(self) -> float:
        return self.default.uncertainty / abs(self.truth.value)

    @property
    def within_tolerance(self) -> bool:
        return self._within(self.continuous.value, TOLERANCE)

    @property
    def silently_out_of_tolerance(self) -> bool:
        declared = any("tolerance" in note for note in self.continuous.notes)
        return not (self.within_tolerance or declared or self.continuous.error)

    def _shown(self, figure: float) -> str:
        return f"{figure:.6g} ({figure / self.truth.value - 1:+.2%})"

    def figures(self, answer: Answer) -> str:
        """An answer's value and estimate, each with its relative error."""
        if answer.error:
            return answer.error
        if math.isnan(answer.estimate):
            return f"{self._shown(answer.value)}, no estimate"
        return (
            f"{self._shown(answer.value)}, estimate {self._shown(answer.estimate)} ± {answer.uncertainty:.2g}"
        )

    def faults(self) -> list[str]:
        """A line for each way in which the case counts against a target."""
        default, continuous = self.default, self.continuous
        checks = [
            ("default raised", default, default.error),
            ("SILENT default", default, self.silently_far_off),
            ("not covered", default, not (self.covered or default.error)),
            ("continuous raised", continuous, continuous.error),
            (
                "SILENT continuous" if self.silently_out_of_tolerance else "tolerance missed",
                continuous,
                not (self.within_tolerance or continuous.error),
            ),
        ]
        return [f"{fault}: {self.figures(answer)}" for fault, answer, found in checks if found]
