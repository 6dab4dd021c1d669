"""A free calendar: any set of dates on a grid, with operators that keep what makes a calendar good."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from numpy.random import Generator

from virmalab.studies.common.vary.variables import Steps, stride

Dates = tuple[float, ...]

_COUNTABLE = 10**15


@dataclass(frozen=True)
class Calendar:
    grid: Steps
    at_most: int

    @cached_property
    def size(self) -> float:
        total = 0
        for count in range(self.at_most + 1):
            if (total := total + math.comb(self.grid.size, count)) > _COUNTABLE:
                return math.inf
        return total

    def values(self) -> Iterator[Dates]:
        for count in range(self.at_most + 1):
            yield from itertools.combinations(self._dates, count)

    def periodic(self) -> list[Dates]:
        """Every calendar that `every(period)` gives within `at_most` dates, then the empty one."""
        periods = range(self.grid.size // (self.at_most + 1) + 1, self.grid.size + 1)
        return [*(self._dates[period - 1 :: period] for period in periods), ()]

    def is_periodic(self, dates: Dates) -> bool:
        period = self.grid.position(dates[0]) + 1 if dates else self.grid.size + 1
        return dates == self._dates[period - 1 :: period]

    def find(self, value: Dates) -> Dates | None:
        found = {self.grid.find(date) for date in value}
        on_grid = sorted(date for date in found if date is not None)
        return tuple(on_grid) if len(on_grid) == len(found) <= self.at_most else None

    def draw(self, rng: Generator) -> Dates:
        chosen = rng.choice(self.grid.size, rng.integers(self.at_most + 1), replace=False)
        return self._kept(chosen.tolist(), rng)

    def cross(self, mothers: Sequence[Dates], fathers: Sequence[Dates], rng: Generator) -> list[Dates]:
        pairs = zip(map(self._slots, mothers), map(self._slots, fathers), strict=True)
        return [self._kept(self._splice(mother, father, rng), rng) for mother, father in pairs]

    def mutate(self, value: Dates, rng: Generator) -> Dates:
        operators = [self._shift, self._shift, self._remove, self._repeat] if value else []
        if len(value) < self.at_most or not value:
            operators.append(self._add)
        return self._kept(operators[rng.integers(len(operators))](self._slots(value), rng), rng)

    @cached_property
    def _dates(self) -> Dates:
        return tuple(self.grid.values())

    def _slots(self, dates: Dates) -> list[int]:
        return [self.grid.position(date) for date in dates]

    def _kept(self, slots: Iterable[int], rng: Generator) -> Dates:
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
        end = first + (1 if rng.random() < 0.5 else stride(len(slots) - first, rng))
        move = stride(self.grid.size // len(slots), rng) * (1 if rng.random() < 0.5 else -1)
        return [*slots[:first], *(slot + move for slot in slots[first:end]), *slots[end:]]

    def _add(self, slots: list[int], rng: Generator) -> list[int]:
        slot = int(rng.integers(self.grid.size - len(slots)))
        for taken in slots:
            slot += taken <= slot
        return [*slots, slot]

    def _remove(self, slots: list[int], rng: Generator) -> list[int]:
        first = int(rng.integers(len(slots)))
        return slots[:first] + slots[first + (1 if rng.random() < 0.7 else stride(len(slots), rng)) :]

    def _repeat(self, slots: list[int], rng: Generator) -> list[int]:
        """Splice in the calendar's own dates from another time: what suits one cycle suits the next."""
        source, target = rng.choice(slots, size=2).tolist()
        return self._splice(slots, [slot + target - source for slot in slots], rng)
