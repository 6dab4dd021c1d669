"""What the three kinds of table have in common: a sample that can be fitted, and the fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from virmalab.core.arrays import Floats

MISFIT = "Misfit:"


class NoFit(Exception):
    """Why one law has no estimate on one sample. The others may still have one."""


@dataclass(frozen=True)
class FittedLaw:
    """One law or process fitted to one group. Its members are the keys of its JSON.

    Attributes
    ----------
    law
        The law, such as "weibull" or "gamma_process".
    parameters, intervals
        The estimates, named as a model file names them, and the 95% `(low, high)` of those that have one.
    log_likelihood, aic, bic
        The scores. A free `table` has no AIC or BIC: they are NaN.
    line
        The expression to paste into a model file.
    process, group
        The process of wear or repair, such as "ara1", and the group; or None.
    b10_life, median_life
        The ages by which 10% and 50% of units fail. They are NaN for a process or a free `table`.
    notes
        What to know before using it. One that starts with "Misfit" says how the records contradict it.
    """

    law: str
    parameters: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    log_likelihood: float
    aic: float = math.nan
    bic: float = math.nan
    line: str = ""
    process: str | None = None
    group: str | None = None
    b10_life: float = math.nan
    median_life: float = math.nan
    notes: tuple[str, ...] = ()


def name_of(fit: FittedLaw) -> str:
    """What `--law` or `--process` calls it."""
    return fit.process or fit.law


def noted(fit: FittedLaw, *notes: str) -> FittedLaw:
    return replace(fit, notes=(*fit.notes, *notes))


def misfits(fit: FittedLaw) -> list[str]:
    return [note for note in fit.notes if note.startswith(MISFIT)]


class FitCurve(NamedTuple):
    """Something to draw. NaN breaks a line."""

    label: str
    times: Floats
    values: Floats
    kind: Literal["steps", "points", "paths", "fit", "band"]
    group: str | None = None

    @property
    def is_observed(self) -> bool:
        return self.kind not in ("fit", "band")


class FitSample(Protocol):
    """The records of one group."""

    def summary(self) -> str: ...

    def fit(self, name: str, held: Mapping[str, float]) -> FittedLaw: ...

    def curves(self, fits: Sequence[FittedLaw]) -> list[FitCurve]:
        """What the records show with no law, then what each fit makes of it."""


def written_call(function: str, arguments: Mapping[str, float], digits: int = 6) -> str:
    """`weibull(shape=2, scale=30)`."""
    return f"{function}({', '.join(f'{name}={value:.{digits}g}' for name, value in arguments.items())})"


def written_shares(probabilities: Sequence[float], decimals: int) -> list[str]:
    """Probabilities in writing that still sum to 1: the largest takes up the rounding."""
    whole = 10**decimals
    parts = [round(probability * whole) for probability in probabilities]
    parts[int(np.argmax(parts))] += whole - sum(parts)
    return [f"{part / whole:.{decimals}g}" for part in parts]


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"
