"""The kinds of variable that a search may vary, each with its own ways to draw, cross and mutate values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

Value = float | str | tuple[float, ...] | None
"""A number, a state or a list. None leaves an initial distribution as the model has it."""
Times = tuple[float, ...]

_SBX_INDEX = 15.0
_FINEST_MOVE = 1e-4
_DIGITS = 6
_COUNTABLE = 10**15


class Domain(Protocol):
    """The values that one variable may take."""

    @property
    def size(self) -> float:
        """How many values there are, which may be infinite."""

    def values(self) -> Iterator[Value]: ...

    def find(self, value: Any) -> Value:
        """The value of the domain that equals this one but for rounding, or None."""

    def draw(self, rng: Generator) -> Value: ...

    def cross(self, mothers: Sequence[Any], fathers: Sequence[Any], rng: Generator) -> Sequence[Value]:
        """A child of each pair."""

    def mutate(self, value: Any, rng: Generator) -> Value: ...


@dataclass(frozen=True)
class Steps:
    """`size` evenly spaced numbers."""

    low: float
    step: float
    size: int

    def value(self, position: int) -> float:
        number = self.low + position * self.step
        return 0 if abs(number) < 1e-9 * self.step else tidy(number)

    def position(self, value: float) -> int:
        return round((value - self.low) / self.step)

    def values(self) -> Iterator[float]:
        return map(self.value, range(self.size))

    def find(self, value: float) -> float | None:
        if not (math.isfinite(value) and 0 <= self.position(value) < self.size):
            return None
        nearest = self.value(self.position(value))
        return nearest if math.isclose(nearest, value, rel_tol=1e-12) else None

    def draw(self, rng: Generator) -> float:
        return self.value(int(rng.integers(self.size)))

    def cross(self, mothers: Sequence[float], fathers: Sequence[float], rng: Generator) -> list[float]:
        parents = [[self.position(value) for value in side] for side in (mothers, fathers)]
        return [self.value(round(child)) for child in _sbx(parents, 0, self.size - 1, rng)]

    def mutate(self, value: float, rng: Generator) -> float:
        position = self.position(value)
        upwards = position == 0 or (position < self.size - 1 and rng.random() < 0.5)
        room = self.size - 1 - position if upwards else position
        return self.value(position + (1 if upwards else -1) * _stride(room, rng))


@dataclass(frozen=True)
class RealRange:
    """A real number. It keeps six useful digits, so that the policy printed is the one evaluated."""

    low: float
    high: float
    size = math.inf

    def values(self) -> Iterator[float]:
        raise TypeError("real numbers cannot be listed")

    def find(self, value: float) -> float | None:
        return value if self.low <= value <= self.high else None

    def draw(self, rng: Generator) -> float:
        return self.kept(rng.uniform(self.low, self.high))

    def cross(self, mothers: Sequence[float], fathers: Sequence[float], rng: Generator) -> list[float]:
        return [self.kept(child) for child in _sbx([mothers, fathers], self.low, self.high, rng)]

    def mutate(self, value: float, rng: Generator) -> float:
        return self.kept(value + rng.normal() * (self.high - self.low) * _FINEST_MOVE ** rng.random())

    def kept(self, number: float) -> float:
        """Rounded, and within the range."""
        shared_digits = int(math.log10(max(abs(self.low), abs(self.high)) / (self.high - self.low)))
        return float(min(max(float(f"{number:.{_DIGITS + shared_digits}g}"), self.low), self.high))


@dataclass(frozen=True)
class Choices:
    """Numbers, lists or states, in no order."""

    options: tuple[Value, ...]

    @property
    def size(self) -> int:
        return len(self.options)

    def values(self) -> Iterator[Value]:
        return iter(self.options)

    def find(self, value: Value) -> Value:
        return value if value in self.options else None

    def draw(self, rng: Generator) -> Value:
        return self.options[rng.integers(self.size)]

    def cross(self, mothers: Sequence[Value], fathers: Sequence[Value], rng: Generator) -> list[Value]:
        return [pair[rng.integers(2)] for pair in zip(mothers, fathers, strict=True)]

    def mutate(self, value: Value, rng: Generator) -> Value:
        return self.options[(self.options.index(value) + rng.integers(1, max(self.size, 2))) % self.size]


@dataclass(frozen=True)
class FreeCalendar:
    """Any set of up to `at_most` dates of a grid. The operators work on slots: the positions in that grid."""

    grid: Steps
    at_most: int

    @cached_property
    def size(self) -> float:
        total = 0
        for count in range(self.at_most + 1):
            if (total := total + math.comb(self.grid.size, count)) > _COUNTABLE:
                return math.inf
        return total

    def values(self) -> Iterator[Times]:
        for count in range(self.at_most + 1):
            yield from itertools.combinations(self._dates, count)

    def periodic(self) -> list[Times]:
        """Every calendar that `every(period)` gives within `at_most` dates, then the empty one."""
        periods = range(self.grid.size // (self.at_most + 1) + 1, self.grid.size + 1)
        return [*(self._dates[period - 1 :: period] for period in periods), ()]

    def is_periodic(self, dates: Times) -> bool:
        period = self.grid.position(dates[0]) + 1 if dates else self.grid.size + 1
        return dates == self._dates[period - 1 :: period]

    def find(self, value: Times) -> Times | None:
        matches = {self.grid.find(date) for date in value}
        on_grid = sorted(date for date in matches if date is not None)
        return tuple(on_grid) if len(on_grid) == len(matches) <= self.at_most else None

    def draw(self, rng: Generator) -> Times:
        chosen = rng.choice(self.grid.size, rng.integers(self.at_most + 1), replace=False)
        return self._dates_of(chosen.tolist(), rng)

    def cross(self, mothers: Sequence[Times], fathers: Sequence[Times], rng: Generator) -> list[Times]:
        pairs = zip(map(self._slots, mothers), map(self._slots, fathers), strict=True)
        return [self._dates_of(self._splice(mother, father, rng), rng) for mother, father in pairs]

    def mutate(self, value: Times, rng: Generator) -> Times:
        operators = [self._shift, self._shift, self._remove, self._repeat] if value else []
        if len(value) < self.at_most or not value:
            operators.append(self._add)
        return self._dates_of(operators[rng.integers(len(operators))](self._slots(value), rng), rng)

    @cached_property
    def _dates(self) -> Times:
        return tuple(self.grid.values())

    def _slots(self, dates: Times) -> list[int]:
        return [self.grid.position(date) for date in dates]

    def _dates_of(self, slots: Iterable[int], rng: Generator) -> Times:
        """The dates of the slots that exist, thinned at random to `at_most`."""
        kept = sorted({slot for slot in slots if 0 <= slot < self.grid.size})
        while len(kept) > self.at_most:
            del kept[rng.integers(len(kept))]
        return tuple(self._dates[slot] for slot in kept)

    def _splice(self, host: list[int], donor: list[int], rng: Generator) -> list[int]:
        """The host, with the donor's dates over one stretch of time."""
        start, end = sorted(rng.integers(self.grid.size + 1, size=2).tolist())
        outside = [slot for slot in host if not start <= slot < end]
        return outside + [slot for slot in donor if start <= slot < end]

    def _shift(self, slots: list[int], rng: Generator) -> list[int]:
        """Move a date, or a run of them, by less than the usual gap."""
        first = int(rng.integers(len(slots)))
        end = first + (1 if rng.random() < 0.5 else _stride(len(slots) - first, rng))
        move = _stride(self.grid.size // len(slots), rng) * (1 if rng.random() < 0.5 else -1)
        return [*slots[:first], *(slot + move for slot in slots[first:end]), *slots[end:]]

    def _add(self, slots: list[int], rng: Generator) -> list[int]:
        slot = int(rng.integers(self.grid.size - len(slots)))
        for taken in slots:
            slot += taken <= slot
        return [*slots, slot]

    def _remove(self, slots: list[int], rng: Generator) -> list[int]:
        first = int(rng.integers(len(slots)))
        return slots[:first] + slots[first + (1 if rng.random() < 0.7 else _stride(len(slots), rng)) :]

    def _repeat(self, slots: list[int], rng: Generator) -> list[int]:
        """Splice in the calendar's own dates from another time: what suits one cycle suits the next."""
        source, target = rng.choice(slots, size=2).tolist()
        return self._splice(slots, [slot + target - source for slot in slots], rng)


def tidy(number: float) -> float:
    """The number without the noise of binary arithmetic, and as an int if it is whole."""
    rounded = float(f"{number:.14g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def _stride(longest: int, rng: Generator) -> int:
    """A length from 1 to `longest`, each order of magnitude as likely as another; 0 if there is no room."""
    return min(int((longest + 1) ** rng.random()), longest)


def _sbx(parents: Sequence[Sequence[float]], low: float, high: float, rng: Generator) -> list[float]:
    """Simulated binary crossover (Deb and Agrawal, 1995): a child near one parent, nearer if the two are alike."""
    from pymoo.operators.crossover.sbx import cross_sbx

    ones = np.ones((len(parents[0]), 1))
    bounds = np.array([float(low)]), np.array([float(high)])
    columns = np.array(parents, dtype=float)[:, :, None]
    children = cross_sbx(columns, *bounds, _SBX_INDEX * ones, ones / 2, ones / 2, random_state=rng)
    return [float(child) for child in children[0, :, 0]]
