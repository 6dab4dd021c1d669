"""How each measure moves with each parameter, here: by a derivative where there is one, or else by a difference."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from virmalab.errors import ModelError, TooLargeError
from virmalab.inference.gradients import Gradient, Obstacle, measure_gradients
from virmalab.inference.gradients.obstacles import stepped_anywhere
from virmalab.language.expr import parts
from virmalab.model import Compiled, compiled
from virmalab.network.measures import OF_FAILURE, Measure
from virmalab.studies.measuring import Estimate, defined
from virmalab.studies.optimize.reading import time_parameters
from virmalab.studies.sensitivity.trials import Trials

DERIVATIVE, ONE_STEP, DIFFERENCE, NONE = "derivative", "one step", "difference", "none"
_EXACT_SHARE, _SAMPLED_SHARE = 1e-3, 0.05
_AT_ZERO = 1e-3
_MOST_STEPS = 200


class Slope(NamedTuple):
    method: str
    slope: float = math.nan
    step: float = math.nan
    """By how much the parameter was moved, for a difference."""
    stderr: float = math.nan
    note: str = ""


def derivatives(model: Compiled, measures: Sequence[Measure], names: Sequence[str]) -> dict[str, Gradient]:
    """For the measures that the exact engine can differentiate."""
    # A ModelError may come from a probability of 0 that would lead to something forbidden if it grew.
    with suppress(TooLargeError, ModelError):
        found = dict(
            zip((own.text for own in measures), measure_gradients(model.case, measures, names), strict=True)
        )
        for text, gradient in found.items():
            defined(gradient.value, text)
        return found
    alone = (derivatives(model, [measure], names) for measure in measures if len(measures) > 1)
    return {text: gradient for found in alone for text, gradient in found.items()}


def of_gradient(gradient: Gradient) -> Iterator[tuple[str, Slope]]:
    """The slopes that need no further evaluation."""
    for name, derivative in gradient.derivatives.items():
        yield name, Slope(DERIVATIVE, derivative)
    for name, obstacle in gradient.obstacles.items():
        if obstacle == "sum":
            yield name, Slope(NONE, note="it cannot move alone, since some probabilities must sum to 1")


class Differences:
    """Each parameter is moved once, for all the measures."""

    def __init__(self, trials: Trials, current: Sequence[Estimate]) -> None:
        self._trials, self._current = trials, current
        self._model = model = compiled(trials.model)
        exprs = [model.measure(text).expr for text in trials.texts]
        self._stepped = stepped_anywhere(model.case, exprs)
        stays = [stay for component in model.network.components.values() for stay in component.stays]
        timings = [
            part
            for part in parts([*exprs, *(s.law for s in stays if s.law)])
            if part.op in ("fixed", *OF_FAILURE)
        ]
        timings = [*(part.args[0] for part in timings), *(stay.pace for stay in stays if stay.pace)]
        self._times = time_parameters(model, None) | {own.value for own in timings if own.op == "param"}

    def slopes(self, name: str, obstacles: Sequence[Obstacle | None]) -> list[Slope]:
        """`obstacles` say, for each measure, why the exact engine gave no derivative, if it was asked."""
        is_stepped = "stepped" in obstacles or (None in obstacles and name in self._stepped)
        value = self._model.case.values[name]
        size = self._one_step(name, value) if is_stepped else self._small_step(value)
        # An hour more between yearly visits shows only which dates fall in line, and can even show nothing.
        is_long = is_stepped and name in self._times and abs(value) > _MOST_STEPS * size
        size *= round(abs(value) / size / 10) if is_long else 1
        widened = f"it spans over {_MOST_STEPS} steps, so it was moved by a tenth" if is_long else ""
        for step in (size, -size):
            moved = self._trials({name: float(f"{value + step:.15g}")})
            if not isinstance(moved, ModelError):
                break
        if isinstance(moved, ModelError):
            return [Slope(NONE, note=f"it cannot move: {moved.problem}")] * len(obstacles)
        return [
            Slope(
                ONE_STEP if is_stepped and not is_long else DIFFERENCE,
                (after.value - before.value) / step,
                step,
                math.nan if before.stderr is None else after.error_of_difference(before) / size,
                "the measure has a corner or an infinite slope here" if obstacle == "corner" else widened,
            )
            for before, after, obstacle in zip(self._current, moved, obstacles, strict=True)
        ]

    def _one_step(self, name: str, value: float) -> float:
        if name in self._times:
            return self._model.case.step
        return 1.0 if value.is_integer() else float(f"{abs(value) / 10:.2g}")

    def _small_step(self, value: float) -> float:
        share = _EXACT_SHARE if all(own.stderr is None for own in self._current) else _SAMPLED_SHARE
        return float(f"{share * (abs(value) or _AT_ZERO):.2g}")
