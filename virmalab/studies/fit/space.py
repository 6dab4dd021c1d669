"""The free numbers as coordinates without constraints: logarithms, and logits of what is left of a total."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.language.numeric import Values

_TINY = 1e-300
# Nearer to 1 than this, what a probability leaves to `rest` is lost in rounding.
_LOGITS = (-28.0, 19.0)


class Unknown(NamedTuple):
    parameter: str
    place: int | None
    """In a list."""


@dataclass(frozen=True)
class Block(ABC):
    """Some unknowns and their coordinates. Coordinates of 0 stand for a neutral guess."""

    members: tuple[int, ...]

    @property
    def size(self) -> int:
        return 1

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """How far a search goes."""

    @property
    @abstractmethod
    def ends(self) -> tuple[float, float]:
        """The values that the limits stand for."""

    @abstractmethod
    def values(self, x: Floats) -> Floats: ...

    @abstractmethod
    def coordinates(self, values: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, x: Floats) -> Floats:
        """By member and by coordinate."""


@dataclass(frozen=True)
class Positive(Block):
    """The coordinate is the logarithm of the value over `centre`."""

    centre: float
    reach: float = 25.0

    @property
    def limits(self) -> tuple[float, float]:
        return -self.reach, self.reach

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, np.inf

    def values(self, x: Floats) -> Floats:
        return np.asarray(self.centre * np.exp(x))

    def coordinates(self, values: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(values / self.centre, _TINY)))

    def jacobian(self, x: Floats) -> Floats:
        return self.values(x)[None]


@dataclass(frozen=True)
class Real(Block):
    """The coordinate counts widths from `centre`."""

    centre: float
    width: float
    reach: float

    @property
    def limits(self) -> tuple[float, float]:
        return -self.reach, self.reach

    @property
    def ends(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def values(self, x: Floats) -> Floats:
        return self.centre + self.width * x

    def coordinates(self, values: Floats) -> Floats:
        return (values - self.centre) / self.width

    def jacobian(self, x: Floats) -> Floats:
        return np.full((1, 1), self.width)


@dataclass(frozen=True)
class Shares(Block):
    """Each member takes a fraction of what those before it left of `total`."""

    total: float
    has_rest: bool
    """Whether the members may leave some of it."""

    @property
    def size(self) -> int:
        return len(self.members) - (not self.has_rest)

    @property
    def limits(self) -> tuple[float, float]:
        return _LOGITS

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, self.total

    def values(self, x: Floats) -> Floats:
        left = np.cumprod(np.append(self.total, logistic(-x)))
        return np.asarray(left * np.append(logistic(x), 1.0))[: len(self.members)]

    def coordinates(self, values: Floats) -> Floats:
        shares = np.maximum(np.append(values, self.total - values.sum()) if self.has_rest else values, _TINY)
        return np.asarray(np.log(shares[:-1]) - np.log(np.cumsum(shares[::-1])[::-1][1:]))

    def jacobian(self, x: Floats) -> Floats:
        shape = len(self.members), self.size
        by_log = np.eye(*shape) * logistic(-x) - np.tri(*shape, k=-1) * logistic(x)
        return np.asarray(self.values(x)[:, None] * by_log)


def logistic(x: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-x)))


@dataclass(frozen=True, eq=False)
class Space:
    unknowns: tuple[Unknown, ...]
    blocks: tuple[Block, ...]

    @cached_property
    def limits(self) -> Floats:
        """The lowest coordinates, then the highest."""
        return np.array([block.limits for block in self.blocks for _ in range(block.size)]).T

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def parts(self) -> Iterator[tuple[Block, list[int], slice]]:
        """Each block, with its places among the values and among the coordinates."""
        first = 0
        for block in self.blocks:
            yield block, list(block.members), slice(first, first + block.size)
            first += block.size

    def values(self, x: Floats) -> Floats:
        values = np.empty(len(self.unknowns))
        for block, members, own in self.parts():
            values[members] = block.values(x[own])
        return values

    def coordinates(self, values: Floats) -> Floats:
        return self.within(np.concatenate([block.coordinates(values[own]) for block, own, _ in self.parts()]))

    def within(self, x: Floats) -> Floats:
        return np.asarray(np.clip(x, *self.limits))

    def jacobian(self, x: Floats) -> Floats:
        jacobian = np.zeros((len(self.unknowns), self.size))
        for block, members, own in self.parts():
            jacobian[members, own] = block.jacobian(x[own])
        return jacobian

    def block_of(self, unknown: int) -> Block:
        return next(block for block in self.blocks if unknown in block.members)

    def led_by(self, unknown: int) -> "Space":
        """The same space, in which the first coordinate alone decides this unknown."""
        own = self.block_of(unknown)
        members = (unknown, *(member for member in own.members if member != unknown))
        others = (block for block in self.blocks if block is not own)
        return Space(self.unknowns, (replace(own, members=members), *others))

    def named(self, values: Floats) -> Values:
        named: dict[str, Any] = {}
        for (name, place), value in zip(self.unknowns, values.tolist(), strict=True):
            named[name] = value if place is None else (*named.get(name, ()), value)
        return named

    def named_at(self, x: Floats) -> Values:
        return self.named(self.values(x))

    def flat(self, named: Mapping[str, Any]) -> Floats:
        return np.array(
            [named[name] if place is None else named[name][place] for name, place in self.unknowns]
        )
