"""The kinds of thing that a search may vary, each with its own ways to draw, cross and mutate values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

Value = float | str | tuple[float, ...] | None
"""A number, a state or a list. None leaves an initial distribution as the model has it."""

_SBX_SPREAD = 15.0
_FINEST_MOVE = 1e-4
_DIGITS = 6


class Variable(Protocol):
    @property
    def size(self) -> float:
        """How many values there are, which may be infinite."""

    def values(self) -> Iterator[Value]: ...

    def find(self, value: Any) -> Value:
        """Its own value that equals this one but for rounding, or None."""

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
        return [self.value(round(child)) for child in _blend(parents, 0, self.size - 1, rng)]

    def mutate(self, value: float, rng: Generator) -> float:
        position = self.position(value)
        upwards = position == 0 or (position < self.size - 1 and rng.random() < 0.5)
        room = self.size - 1 - position if upwards else position
        return self.value(position + (1 if upwards else -1) * stride(room, rng))


@dataclass(frozen=True)
class Interval:
    """A real number. It keeps six useful digits, so that the policy printed is the one evaluated."""

    low: float
    high: float

    @property
    def size(self) -> float:
        return math.inf

    def values(self) -> Iterator[float]:
        raise TypeError("real numbers cannot be listed")

    def find(self, value: float) -> float | None:
        return value if self.low <= value <= self.high else None

    def draw(self, rng: Generator) -> float:
        return self.kept(rng.uniform(self.low, self.high))

    def cross(self, mothers: Sequence[float], fathers: Sequence[float], rng: Generator) -> list[float]:
        return [self.kept(child) for child in _blend([mothers, fathers], self.low, self.high, rng)]

    def mutate(self, value: float, rng: Generator) -> float:
        return self.kept(value + rng.normal() * (self.high - self.low) * _FINEST_MOVE ** rng.random())

    def kept(self, number: float) -> float:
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


def tidy(number: float) -> float:
    """The number without the noise of binary arithmetic, and as an int if it is whole."""
    rounded = float(f"{number:.14g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def stride(longest: int, rng: Generator) -> int:
    """A length from 1 to `longest`, each order of magnitude as likely as another; 0 if there is no room."""
    return min(int((longest + 1) ** rng.random()), longest)


def _blend(parents: Sequence[Sequence[float]], low: float, high: float, rng: Generator) -> list[float]:
    """Simulated binary crossover: a child near one parent, the nearer the more alike the two are."""
    from pymoo.operators.crossover.sbx import cross_sbx

    ones = np.ones((len(parents[0]), 1))
    bounds = np.array([float(low)]), np.array([float(high)])
    columns = np.array(parents, dtype=float)[:, :, None]
    children = cross_sbx(columns, *bounds, _SBX_SPREAD * ones, ones / 2, ones / 2, random_state=rng)
    return [float(child) for child in children[0, :, 0]]
