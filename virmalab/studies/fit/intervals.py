"""95% intervals: from the curvature where the records are plentiful, and from the profile likelihood elsewhere."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.studies.fit.climbing import Landscape, Point, climb, covariance

NORMAL_QUANTILE = 1.959964
_WELL_KNOWN = 0.25
"""The deviation of a logarithm or a logit up to which the likelihood is close to a bell: about 16 events."""
_SKEW = 0.17
"""How far from the normal quantile the likelihood's own score may be at an end: what 16 events give."""
_WIDEST = 30.0
_LEVEL = 2e-3
"""A smaller loss of log-likelihood counts as none."""
_HIGHER = 0.02
_SLOPE = 1e-2
"""To which the other unknowns are fitted, and so how far a slope along the profile can be trusted."""
_BESIDE = 0.02
"""The share of its interval within which an estimate is at one end."""
_FAR = 5.0

Verdict = Literal["estimated", "lowest", "highest", "unknown"]


class Interval(NamedTuple):
    low: float
    high: float
    verdict: Verdict = "estimated"
    """Whether the likelihood is highest inside the range, at one of its ends, or equally at both."""


class HigherPointError(Exception):
    """The search had stopped short of these values."""

    def __init__(self, values: Floats) -> None:
        self.values = values


def intervals(landscape: Landscape, x: Floats, *, is_final: bool) -> list[Interval]:
    """One for each unknown. Unless `is_final`, it stops at any point that it finds higher than `x`."""
    space, top = landscape.space, landscape(x)
    spread = covariance(landscape, top, _WIDEST)
    profiles = [_Profile(landscape, top, spread, index, is_final) for index in range(len(space.unknowns))]
    doubtful = {own: own.walked() for own in profiles if not own.is_a_bell()}
    # Beside an unknown that runs off to infinity, the curvature says little of the others.
    is_regular = all(own.verdict in ("estimated", "lowest") or own.high < np.inf for own in doubtful.values())
    return [doubtful.get(own) or (own.by_curvature() if is_regular else own.walked()) for own in profiles]


class _Profile:
    """The best log-likelihood for each value of one unknown, which is the first coordinate here."""

    def __init__(
        self, landscape: Landscape, top: Point, spread: Floats, unknown: int, is_final: bool
    ) -> None:
        old, space = landscape.space, landscape.space.led_by(unknown)
        self._landscape, self._block = replace(landscape, space=space), space.blocks[0]
        self._is_final = is_final
        self._height, self._x = top.height, space.coordinates(old.values(top.x))
        nudges = 1e-4 * np.eye(len(top.x))
        change = np.array([space.coordinates(old.values(top.x + own)) - self._x for own in nudges]).T / 1e-4
        self._spread = change @ spread @ change.T + 1e-12 * np.eye(len(top.x))
        self._deviation = math.sqrt(self._spread[0, 0])

    def is_a_bell(self) -> bool:
        """Whether the likelihood has fallen, at both ends of the interval, as its curvature foretells."""
        if self._deviation > _WELL_KNOWN or min(abs(self._x[0] - own) for own in self._block.limits) < 1:
            return False
        reach = NORMAL_QUANTILE * self._spread[0] / self._deviation
        ends = (self._landscape.space.within(self._x + side * reach) for side in (-1, 1))
        return all(abs(self._score(self._landscape.height(x)) - NORMAL_QUANTILE) < _SKEW for x in ends)

    def by_curvature(self) -> Interval:
        reach = NORMAL_QUANTILE * self._deviation
        return Interval(self._value(self._x[0] - reach), self._value(self._x[0] + reach))

    def walked(self) -> Interval:
        (low, level_below), (high, level_above) = self._end(0), self._end(1)
        if not (level_below or level_above):
            return Interval(low, high)
        # Level from well inside the interval to one end, the likelihood has a ridge and no summit.
        to_end = abs(self._value(self._x[0]) - (low if level_below else high))
        if (level_below and level_above) or _BESIDE * (high - low) < to_end < math.inf:
            return Interval(low, high, "unknown")
        return Interval(low, high, "lowest" if level_below else "highest")

    def _score(self, height: float) -> float:
        """The root of the likelihood-ratio statistic, which is normal."""
        return math.sqrt(2 * max(self._height - height, 0.0))

    def _value(self, first: float) -> float:
        return float(self._block.values(np.append(first, np.zeros(self._block.size - 1)))[0])

    def _end(self, side: int) -> tuple[float, bool]:
        """One end of the interval, and whether the likelihood stays level to the end of the range.

        The end is bracketed by the distances `inside` and `outside`, and `kept` are the last two points inside.
        """
        sign, origin = 2 * side - 1, self._x[0]
        room = abs(self._block.limits[side] - origin)
        inside, outside, kept, is_level = 0.0, math.inf, [self._x], True
        distance = min(NORMAL_QUANTILE * self._deviation, 1.0, room)
        for _ in range(60):
            point = self._best_at(origin + sign * distance, kept)
            loss, score = self._height - point.height, self._score(point.height)
            if score < NORMAL_QUANTILE and distance >= room:
                return self._block.ends[side], loss < _LEVEL
            if is_level and inside > _FAR and self._is_stopped(point):
                return self._block.ends[side], True
            if score < NORMAL_QUANTILE:
                inside, kept, is_level = distance, [kept[-1], point.x], loss < _LEVEL
            else:
                outside = distance
            # The score is close to linear in the distance, so Newton's step is a good one.
            descent = -sign * point.slope[0]
            step = (NORMAL_QUANTILE - score) * score / descent if descent > 3 * _SLOPE else math.inf
            if abs(score - NORMAL_QUANTILE) < 0.03 and inside <= distance + step <= outside < math.inf:
                return self._value(origin + sign * (distance + step)), False
            if abs(score - NORMAL_QUANTILE) < 0.01 or outside - inside < 1e-3 * inside + 1e-6:
                break
            distance = min(distance + step, 2 * distance + 1, room)
            distance = distance if inside < distance < outside else (inside + min(outside, room)) / 2
        return self._value(origin + sign * distance), False

    def _is_stopped(self, point: Point) -> bool:
        """Whether numbers overflow here, or another unknown that makes up for this one has come to its limit."""
        at_limit = (point.x == self._landscape.space.limits).any(axis=0)
        return point.height == -math.inf or bool((at_limit & (np.abs(point.slope) > 0.1))[1:].any())

    def _best_at(self, first: float, kept: list[Floats]) -> Point:
        """Hold the first coordinate, and climb from where the points so far lead."""
        landscape, space, last = self._landscape, self._landscape.space, kept[-1]
        trend = last - kept[0] if last[0] != kept[0][0] else self._spread[0]
        led = last + np.clip(trend * (first - last[0]) / trend[0], -_WIDEST, _WIDEST)
        starts = {own.tobytes(): own for own in (space.within(np.append(first, x[1:])) for x in (led, last))}
        limits = space.limits.copy()
        limits[:, 0] = first
        given = self._spread - np.outer(self._spread[0], self._spread[0]) / self._spread[0, 0]
        start = max(map(landscape, starts.values()), key=lambda point: point.height)
        if start.height == -math.inf:
            start = self._back_inside(start, abs(first - last[0]))
        top = climb(landscape, start, limits, _SLOPE, given).top
        if top.height > self._height + _HIGHER and not self._is_final:
            raise HigherPointError(space.values(top.x))
        return top

    def _back_inside(self, point: Point, step: float) -> Point:
        """A `step` has led where the model makes no sense, which a move of another unknown may make up for."""
        landscape, others = self._landscape, np.eye(len(point.x))[1:]
        tried = (
            landscape.space.within(point.x + size * step * own) for size in (-2, 2, -10, 10) for own in others
        )
        return next((landscape(x) for x in tried if landscape.height(x) > -math.inf), point)
