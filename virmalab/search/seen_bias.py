"""The verdict on a limit at a point or a policy that was not checked, from the bias seen at those that were."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.inference.accuracy import ERRORS_OF_DOUBT, Accuracy
from virmalab.search.limits import JudgedLimit, Verdict

Point = tuple[Hashable, ...]
"""The value of each parameter that is varied."""

_SAFETY = 2.0
"""What is not checked is taken to have up to this many times the worst bias of its neighbours."""
_FEWEST_NEIGHBOURS, _SHARE_OF_NEIGHBOURS = 6, 0.08
_NEIGHBOURS_OF_A_PARAMETER = 2


class SeenBias:
    """What the checks of one limit showed. With no check, it takes there to be no bias.

    Each side of the limit gets a range, and a verdict must hold at every corner of the two.
    """

    def __init__(self, figures: Mapping[Point, JudgedLimit]) -> None:
        checked = [(each, each.accuracies) for each in figures.values() if each.accuracies is not None]
        self._sharing: dict[tuple[int, Hashable], list[int]] = defaultdict(list)
        """By the place of a parameter and its value, the checks that have it."""
        for row, point in enumerate(x for x, each in figures.items() if each.accuracies is not None):
            for setting in enumerate(point):
                self._sharing[setting].append(row)
        self.is_decidable = all(each.is_decidable for each, _ in checked)
        self._loses_events = any(each.loses_events for each, _ in checked)
        self._measure = _SideBias([(each.measure.value, pair[0]) for each, pair in checked])
        self._bound = _SideBias([(each.bound.value, pair[1]) for each, pair in checked])

    def verdict(self, point: Point, figures: JudgedLimit) -> Verdict:
        """Their own, if these figures were checked."""
        if figures.accuracies is not None:
            return figures.verdict
        verdicts = {corner.verdict for corner in self._corners(point, figures)}
        if len(verdicts) > 1 or (self._loses_events and verdicts == {"met"}):
            return "not demonstrated"
        return verdicts.pop()

    def could_turn(self, point: Point, figures: JudgedLimit) -> bool:
        """Whether a check could put these figures on the other side of the bound."""
        if figures.accuracies is not None or not self.is_decidable:
            return False
        return len({corner.is_exceeded for corner in self._corners(point, figures)}) > 1

    def _corners(self, point: Point, figures: JudgedLimit) -> list[JudgedLimit]:
        limit, measure, bound, *_ = figures
        groups = [self._sharing[setting] for setting in enumerate(point) if setting in self._sharing]
        ends = itertools.product(
            self._measure.ends(measure.value, groups), self._bound.ends(bound.value, groups)
        )
        return [JudgedLimit(limit, measure._replace(value=x), bound._replace(value=y)) for x, y in ends]


class _SideBias:
    """One side of a limit at each check: its reported value v, and the reach r = |v - real| + 2 * uncertainty.

    The neighbours of another value are the checks that are nearest to it by ratio. A bias often follows one parameter,
    such as a period near the step, so they include the nearest of those that share each of its parameters. The value
    may be off, either way, by their greatest factor 1 + 2 r / min(|v|, |real|). Where a ratio says nothing, because a
    neighbour is 0 or of the other sign, or the value is smaller than any that was checked, it may be off by 2 r too.
    """

    def __init__(self, checks: Sequence[tuple[float, Accuracy]]) -> None:
        self._is_unbiased = all(accuracy.is_unbiased for _, accuracy in checks)
        self._is_probability = any(accuracy.found.is_probability for _, accuracy in checks)
        self._reported = np.array([value for value, _ in checks])
        self._real = np.array([accuracy.continuous for _, accuracy in checks])
        self._reach = np.array([_reach(*check) for check in checks])
        self._neighbours = max(_FEWEST_NEIGHBOURS, round(_SHARE_OF_NEIGHBOURS * len(checks)))

    def ends(self, value: float, groups: Sequence[list[int]]) -> set[float]:
        """The least and the most that a reported value may be in real time. Each group shares a parameter with it."""
        if self._is_unbiased or not math.isfinite(value):
            return {value}
        if self._is_probability and value > 0.5:
            # An availability is biased in proportion to what it lacks.
            return {1 - end for end in self._ends(1 - value, 1 - self._reported, 1 - self._real, groups)}
        return self._ends(value, self._reported, self._real, groups)

    def _ends(self, value: float, reported: Floats, real: Floats, groups: Sequence[list[int]]) -> set[float]:
        with np.errstate(all="ignore"):
            distances = np.nan_to_num(np.abs(reported - value) / (np.abs(reported) + abs(value)))
            in_order = np.lexsort((np.abs(reported), distances))
            sharing = (in_order[np.isin(in_order, group)][:_NEIGHBOURS_OF_A_PARAMETER] for group in groups)
            near = np.concatenate([in_order[: self._neighbours], *sharing])
            reach, has_ratio = _SAFETY * self._reach[near], reported[near] * value > 0
            shares = reach / np.minimum(np.abs(reported[near]), np.abs(real[near]))
        if not np.isfinite(reach).all():
            return {-math.inf, math.inf}
        factor = 1 + float(shares.max(where=has_ratio & (reach > 0), initial=0))
        is_smallest = abs(value) < np.abs(reported).min()
        shift = float(reach.max(where=~has_ratio | is_smallest, initial=0))
        ends = (value / factor, value * factor, value - shift, value + shift)
        return {min(ends), max(ends)}


def _reach(reported: float, accuracy: Accuracy) -> float:
    """It is infinite if the bias is unknown, as that of a grid with a fault is."""
    real = accuracy.found.estimate
    if real is None or not accuracy.is_known or (real.notes and real.stderr is None):
        return math.inf
    bias = 0.0 if reported == real.value else abs(reported - real.value)
    return bias + ERRORS_OF_DOUBT * accuracy.uncertainty
