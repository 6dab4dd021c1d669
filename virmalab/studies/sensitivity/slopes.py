"""How each measure moves with each parameter, here: by a derivative where there is one, or else by a difference."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from virmalab.core.run import task
from virmalab.errors import ModelError, TooLargeError
from virmalab.inference.engines import Estimate, defined
from virmalab.inference.gradients import Gradient, Obstacle, measure_gradients
from virmalab.inference.gradients.obstacles import stepped_anywhere
from virmalab.inference.query import Query
from virmalab.language.expr import Expr, parts
from virmalab.model import Compiled, compiled
from virmalab.network.measures import OF_FAILURE, Measure
from virmalab.studies.common.vary.entries import time_parameters

DERIVATIVE, ONE_STEP, DIFFERENCE, NONE = "derivative", "one step", "difference", "none"
_EXACT_SHARE, _SAMPLED_SHARE = 1e-3, 0.05
_SIZE_OF_ZERO = 1e-3
_MOST_STEPS = 200


class _Slope(NamedTuple):
    kind: str
    slope: float = math.nan
    moved_by: float = math.nan
    stderr: float = math.nan
    note: str | None = None


class _Move(NamedTuple):
    kind: str
    size: float
    note: str | None = None


def exact_gradients(
    model: Compiled, measures: Sequence[Measure], names: Sequence[str]
) -> dict[str, Gradient]:
    """For the measures that the exact engine can differentiate."""
    # A ModelError may come from a probability of 0 that would lead to something forbidden if it grew.
    with suppress(TooLargeError, ModelError):
        texts = (measure.text for measure in measures)
        found = dict(zip(texts, measure_gradients(model.case, measures, names), strict=True))
        for text, gradient in found.items():
            defined(gradient.value, text)
        return found
    alone = (exact_gradients(model, [measure], names) for measure in measures if len(measures) > 1)
    return {text: gradient for found in alone for text, gradient in found.items()}


def slope_table(
    trials: Query, names: Sequence[str], current: Mapping[str, Estimate], gradients: Mapping[str, Gradient]
) -> pd.DataFrame:
    """By measure of `trials` and by parameter, the largest elasticity first."""
    slopes = {
        (text, name): _at_hand(current[text].value, gradients.get(text), name)
        for text in trials.texts
        for name in names
    }
    if lacking := [name for name in names if any(slopes[text, name] is None for text in trials.texts)]:
        differences = _Differences(trials, current, gradients)
        with task("Differences", len(lacking)) as advance:
            for name in lacking:
                for text, difference in differences.by(name).items():
                    slopes[text, name] = slopes[text, name] or difference
                advance(1)
    index = pd.MultiIndex.from_product([trials.texts, names], names=["measure", "parameter"])
    table = pd.DataFrame(list(slopes.values()), index, _Slope._fields)
    table["value"] = [trials.model.parameters[name] for _, name in slopes]
    sizes = [abs(current[text].value) or math.nan for text, _ in slopes]
    table["elasticity"] = table["slope"] * table["value"].abs() / sizes + 0.0
    columns = ["value", "slope", "elasticity", "kind", "moved_by", "stderr", "note"]
    return table[columns].sort_values("elasticity", key=abs, ascending=False, kind="stable")


def _at_hand(value: float, gradient: Gradient | None, name: str) -> _Slope | None:
    """The slope, unless it takes another evaluation."""
    if math.isinf(value):
        return _Slope(NONE, note="the measure is infinite")
    if gradient and name in gradient.derivatives:
        return _Slope(DERIVATIVE, gradient.derivatives[name])
    if gradient and gradient.obstacles[name] == "sum":
        return _Slope(NONE, note="it cannot move alone, since some probabilities must sum to 1")
    return None


class _Differences:
    """Each parameter is moved once, for all the measures."""

    def __init__(
        self, trials: Query, current: Mapping[str, Estimate], gradients: Mapping[str, Gradient]
    ) -> None:
        self._trials, self._model = trials, compiled(trials.model)
        self._current = {text: current[text] for text in trials.texts}
        self._obstacles: dict[str, Mapping[str, Obstacle]] = {
            text: gradients[text].obstacles if text in gradients else {} for text in trials.texts
        }
        exprs = [self._model.measure(text).expr for text in trials.texts]
        self._times = _times(self._model, exprs)
        self._stepped = {
            name for own in self._obstacles.values() for name, why in own.items() if why == "stepped"
        }
        if not gradients.keys() >= set(trials.texts):
            self._stepped |= stepped_anywhere(self._model.case, exprs)

    def by(self, name: str) -> dict[str, _Slope]:
        """Upwards, or else downwards."""
        value = self._model.case.values[name]
        move = self._move(name, value)
        for size in (move.size, -move.size):
            try:
                moved = self._trials.run({name: float(f"{value + size:.15g}")})
            except ModelError as refusal:
                problem = refusal.problem
                continue
            return {
                text: self._slope(name, text, after, move._replace(size=size))
                for text, after in zip(self._current, moved, strict=True)
            }
        return dict.fromkeys(self._current, _Slope(NONE, note=f"it cannot move: {problem}"))

    def _move(self, name: str, value: float) -> _Move:
        if name not in self._stepped:
            is_exact = all(own.stderr is None for own in self._current.values())
            share = _EXACT_SHARE if is_exact else _SAMPLED_SHARE
            return _Move(DIFFERENCE, float(f"{share * (abs(value) or _SIZE_OF_ZERO):.2g}"))
        if name not in self._times:
            return _Move(ONE_STEP, 1.0 if value.is_integer() else float(f"{abs(value) / 10:.2g}"))
        step = self._model.case.step
        if abs(value) <= _MOST_STEPS * step:
            return _Move(ONE_STEP, step)
        # An hour more between yearly visits shows only which dates fall in line, and can even show nothing.
        note = f"it spans over {_MOST_STEPS} steps, so it was moved by a tenth"
        return _Move(DIFFERENCE, step * round(abs(value) / step / 10), note)

    def _slope(self, name: str, text: str, after: Estimate, move: _Move) -> _Slope:
        before, note = self._current[text], move.note
        is_sampled = before.stderr is not None or after.stderr is not None
        stderr = after.error_of_difference(before) / abs(move.size) if is_sampled else math.nan
        if math.isinf(after.value):
            note = "the move makes the measure infinite"
        elif self._obstacles[text].get(name) == "corner":
            note = "the measure has a corner here, or a probability that rises abruptly from 0"
        elif stderr == 0 and after.value == before.value:
            note = "no sampled history changed, so the slope is 0 or too small for these runs"
        return _Slope(move.kind, (after.value - before.value) / move.size + 0.0, move.size, stderr, note)


def _times(model: Compiled, measures: Sequence[Expr]) -> frozenset[str]:
    """The parameters that are times, with the paces, the `fixed` durations and the dates of a reliability."""
    stays = [stay for component in model.network.components.values() for stay in component.stays]
    read = parts([*measures, *(stay.law for stay in stays if stay.law)])
    timings = [part.args[0] for part in read if part.op in ("fixed", *OF_FAILURE)]
    timings += [stay.pace for stay in stays if stay.pace]
    return time_parameters(model, None) | {own.value for own in timings if own.op == "param"}
