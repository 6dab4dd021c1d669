"""The times that a step must resolve: how short the stays are, and the periods, dates and limits on ages."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from virmalab.inference.continuous.clocks import ClockFunction, clock_of
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, op, parts, substitute
from virmalab.language.laws import LAWS
from virmalab.language.numeric import TOLERANCE, close, evaluate
from virmalab.language.operations import OPERATIONS
from virmalab.network.case import Case
from virmalab.network.clusters import clusters
from virmalab.network.dependencies import behaviour
from virmalab.network.levels import branches, possible_values
from virmalab.network.nodes import BELIEF, TIME, Level
from virmalab.network.timeline import is_clock

TimingKind = Literal["period", "date", "duration", "limit", "end"]

_AGES = 2 ** (np.arange(-640, 640) / 16)
"""In steps: where the quantiles of a law are looked for."""
_HAZARDS = -np.log([0.85, 0.5, 0.15])
_TINY_STEP = 1e-9
"""Of the step. A probability in so short a step, divided by it, is a rate."""
_COMPARISONS = ("lt", "le", "eq", "floor")


class Timing(NamedTuple):
    """A time that is kept exactly only if it is a whole number of steps. Otherwise it is rounded."""

    kind: TimingKind
    time: float
    scale: float
    """A figure is taken to move in proportion to the rounding divided by this."""
    source: Expr
    """The `every`, the `at`, the `fixed` or the comparison that holds it."""


@dataclass(frozen=True)
class TimeScales:
    """All that some expressions depend on, as far as it bears on the choice of a step and of cells."""

    shortest_stay: float = math.inf
    """The least median of a random stay or wait, spread about that median, or width of a peak in a rate."""
    timings: frozenset[Timing] = frozenset()
    moves: int = 1
    """A component moves once in a step at most, so it can take this many steps to get from one state to another."""
    levels: frozenset[str] = frozenset()
    has_beliefs: bool = False
    longest: float = 0.0
    """Of the stays and the timings."""

    def __or__(self, other: "TimeScales") -> "TimeScales":
        return TimeScales(
            min(self.shortest_stay, other.shortest_stay),
            self.timings | other.timings,
            max(self.moves, other.moves),
            self.levels | other.levels,
            self.has_beliefs or other.has_beliefs,
            max(self.longest, other.longest),
        )

    @property
    def shortest_timing(self) -> float:
        return min((timing.scale for timing in self.timings), default=math.inf)


class TimeScaleReader:
    """Finds the `TimeScales` of expressions in one case. Copies share their laws, so each is looked at once."""

    def __init__(self, case: Case) -> None:
        self._case, self._network = case, case.network
        self._stay_lengths: dict[Expr, float] = {}

    def of(self, exprs: Sequence[Expr], ends: Iterable[float] = ()) -> TimeScales:
        """`ends` are the times at which figures are taken, such as the horizon."""
        network = self._network
        has_beliefs = BELIEF in network.dependencies(exprs)
        exprs = [*exprs, *behaviour(network)] if has_beliefs else exprs
        sources, defined = network.ancestors(exprs), network.with_definitions(exprs)
        read = list(parts(defined))
        components = [network.components[source.name] for source in sources if source.kind == "state"]
        levels = [network.levels[source.name] for source in sources if source.kind == "level"]

        stays = [stay for component in components for stay in component.stays]
        laws = [substitute(stay.law, stay.latches) for stay in stays if stay.law]
        timings = [Timing("end", end, end, ZERO) for end in ends]
        timings += self._with_gaps(timing for part in read for timing in self._timings_in(part))
        timings += [timing for level in levels for timing in self._arrivals(level, read)]
        for duration in (part for part in parts(laws) if part.op == "fixed"):
            timings += [Timing("duration", time, time, duration) for time in self._times(duration.args[0])]
        if any(timing.kind in ("duration", "limit") for timing in timings):
            ages = (age for component in components for age, _ in component.start_ages)
            scale = min(timing.scale for timing in timings if timing.kind in ("duration", "limit"))
            timings += [Timing("limit", time, scale, age) for age in ages for time in self._times(age)]

        waits = [op("add", *stay.moves.values()) for stay in stays if stay.law is None]
        draws = (network.draws[source.name] for source in sources if source.kind == "draw")
        waits += [chance for draw in draws for chance in draw.chances if self._reads_step(chance)]
        lengths = [self._length(part) for part in [*(law for law in parts(laws) if law.op in LAWS), *waits]]

        def moves(source: Expr) -> int:
            return len(network.components[source.name].states) - 1 if source.kind == "state" else 1

        timings = [timing for timing in timings if 0 < timing.time < math.inf and timing.scale > 0]
        return TimeScales(
            min([*lengths, *self._widths(defined)], default=math.inf),
            frozenset(timings),
            max([1, *(sum(map(moves, cluster.carried)) for cluster in clusters(network, exprs))]),
            frozenset(level.name for level in levels),
            has_beliefs,
            max(filter(math.isfinite, [0.0, *lengths, *(timing.time for timing in timings)])),
        )

    # Stays

    def _length(self, expr: Expr) -> float:
        """The time scale of a law, or the mean wait for what has this probability in each step."""
        if expr not in self._stay_lengths:
            of_one = self._spread if expr.op in LAWS else self._mean_wait
            self._stay_lengths[expr] = min(map(of_one, self._typical_values(expr)))
        return self._stay_lengths[expr]

    def _typical_values(self, expr: Expr) -> list[Expr]:
        """With each condition taken both ways, each level at its start, and whatever else is read at 1."""
        levels = self._network.levels

        def typical(source: Expr) -> Expr:
            if source.kind == "level":
                return levels[source.name].start
            return const(self._case.step) if is_clock(source) else ONE

        values = possible_values(expr)
        return [substitute(value, {source: typical(source) for source in value.refs}) for value in values]

    def _spread(self, law: Expr) -> float:
        ages = _AGES * self._case.step
        (hazards,) = evaluate([op("cumulative_hazard", law, TIME, STEP)], self._case.values, {TIME: ages})
        if not np.nanmax(hazards, initial=0) > _HAZARDS[-1]:
            return math.inf
        logs = np.log(np.clip(np.nan_to_num(hazards, nan=np.inf), 1e-300, 1e300))
        early, median, late = np.interp(np.log(_HAZARDS), logs, ages)
        # The median of an exponential law is 0.69 of its mean.
        return float(min(median / math.log(2), late - early))

    def _mean_wait(self, chance: Expr) -> float:
        (probability,) = evaluate([chance], self._on_a_tiny_step.values)
        return self._on_a_tiny_step.step / probability if 0 < probability < 1e-3 else math.inf

    @cached_property
    def _on_a_tiny_step(self) -> Case:
        return self._case.with_step(_TINY_STEP * self._case.step, checked=False)

    def _reads_step(self, expr: Expr) -> bool:
        return not self._case.following_the_step.isdisjoint(expr.params)

    def _widths(self, exprs: Sequence[Expr]) -> Iterator[float]:
        """Of the peaks and troughs of each rate, or other number, that varies with one clock."""

        @cache
        def is_whole(part: Expr) -> bool:
            """A number, and not a condition, a law or a growth."""
            is_number = not part.is_condition and all(branch.op in OPERATIONS for branch in branches(part))
            return is_number and clock_of(part) is not None

        for part in parts(exprs, lambda part: not any(map(is_clock, part.refs)) or is_whole(part)):
            function = is_whole(part) and ClockFunction.of(part, self._on_a_tiny_step, self._case.step)
            if function and not is_clock(part):
                if function.expr not in self._stay_lengths:
                    self._stay_lengths[function.expr] = function.width()
                yield self._stay_lengths[function.expr]

    # Timings

    def _times(self, expr: Expr) -> list[float]:
        """The values that it can take. A time that is written in steps shrinks with them, and is left out."""
        known = [value for value in possible_values(expr) if not (value.refs or self._reads_step(value))]
        return [float(time) for value in evaluate(known, self._case.values) for time in np.atleast_1d(value)]

    def _timings_in(self, part: Expr) -> Iterator[Timing]:
        if part.op == "every":
            periods = [period for period in self._times(part.args[2]) if period < math.inf]
            yield from (Timing("period", period, period, part) for period in periods)
            firsts = [first for first in self._times(part.args[3]) if first not in periods]
            yield from (Timing("date", first, min(periods, default=first), part) for first in firsts)
        elif part.op == "at":
            dates = np.unique([date for date in self._times(part.args[2]) if 0 < date < math.inf])
            gap = float(np.diff(dates, prepend=0).min(initial=math.inf))
            yield from (Timing("date", date, gap, part) for date in dates.tolist())
        elif part.op == "mod" and is_clock(part.args[0]):
            yield from (Timing("period", period, period, part) for period in self._times(part.args[1]))
        elif part.op == "risk":
            yield from (Timing("limit", span, span, part) for span in self._times(part.args[-1]))
        elif part.op in _COMPARISONS and any(map(is_clock, part.refs)):
            difference = part.args[0] if part.op == "floor" else part.args[0] - part.args[1]
            for value in (difference,) if clock_of(difference) else possible_values(difference):
                if function := ClockFunction.of(value, self._case):
                    times = function.crossings(whole=part.op == "floor")
                    gaps = np.diff(times, prepend=0).tolist()
                    yield from (Timing("limit", *pair, part) for pair in zip(times, gaps, strict=True))

    def _with_gaps(self, timings: Iterable[Timing]) -> Iterator[Timing]:
        """Two dates or limits on one clock may enclose a short window, so the gap between them is a scale of both.

        Dates that repeat are compared within the shorter period, where that divides the longer.
        """
        by_clock: dict[tuple[Expr | None, bool], list[Timing]] = defaultdict(list)
        for timing in dict.fromkeys(timings):
            by_clock[clock_of(timing.source), timing.source.op == "every"].append(timing)
        for (clock, repeats), together in by_clock.items():
            if clock is None or len(together) == 1:
                yield from together
            elif repeats:
                yield from self._with_gaps_in_periods(together)
            else:
                times = np.unique([timing.time for timing in together])
                times = times[~np.concatenate([[False], close(times[1:], times[:-1])])]
                gaps = np.diff(times, prepend=0, append=math.inf)
                for timing in together:
                    place = int(np.abs(times - timing.time).argmin())
                    yield timing._replace(scale=min(timing.scale, float(gaps[place : place + 2].min())))

    def _with_gaps_in_periods(self, timings: Sequence[Timing]) -> Iterator[Timing]:
        calendars = {
            source: list(product(self._times(source.args[2]), self._times(source.args[3])))
            for source in {timing.source for timing in timings}
        }
        every = {calendar for of_one in calendars.values() for calendar in of_one}
        for timing in timings:
            gaps = (_gap(*pair) for pair in product(calendars[timing.source], every))
            yield timing._replace(scale=min([timing.scale, *gaps]))

    def _arrivals(self, level: Level, read: Sequence[Expr]) -> Iterator[Timing]:
        """The times in which a level that flows at a known speed gets from its start to each threshold."""
        flows = [growth.args[0] for growth in branches(level.growth) if growth.op == "flow"]
        speeds = {speed for flow in flows for speed in self._times(flow) if speed}
        for part in read if speeds else ():
            if part.op in ("lt", "le") and [side.kind for side in part.args if side.op == "ref"] == ["level"]:
                source, threshold = sorted(part.args, key=lambda side: side.op != "ref")
                distances = self._times(threshold - level.start) if source.name == level.name else []
                times = (abs(distance / speed) for distance in distances for speed in speeds)
                yield from (Timing("limit", time, time, part) for time in times)


def _gap(one: tuple[float, float], other: tuple[float, float]) -> float:
    """Between the dates of two calendars, each a period and a first date. It is infinite if they meet or drift."""
    shorter, longer = sorted((one[0], other[0]))
    if not (shorter > 0 and longer + one[1] + other[1] < math.inf and is_multiple(longer, shorter)):
        return math.inf
    offset = abs(math.remainder(one[1] - other[1], shorter))
    return offset if offset > TOLERANCE * max(longer, one[1], other[1]) else math.inf


def is_multiple(time: float, step: float) -> bool:
    return bool(close(time / step, round(time / step)))
