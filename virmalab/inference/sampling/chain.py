"""One Markov chain over the histories that agree with some evidence. It holds arrays alone."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.sampling.kernel import (
    DARING,
    FOLLOWED,
    HELD,
    HELD_IN_FIRST,
    SOUND,
    Lanes,
    Program,
    new_lanes,
    run,
)
from virmalab.inference.sampling.particles import Ways, move, nudge, sweep
from virmalab.inference.sampling.variates import Key, named_key

PARTICLES = (32, 256, 1024)
"""A move uses the fewest with which it changes the history often enough."""
FUTURES = 16
"""How many times each sweep simulates what the evidence does not bear on."""

_PROBES = 12
_OFTEN_ENOUGH = 0.35
_SEARCH_PATIENCE = 24
_MISS_WEIGHT = 1e-30
_FEW_MOVES = 6


@dataclass(frozen=True, eq=False)
class Part:
    """A program that weighs a history by some of the evidence, and the moves that bear on that alone."""

    program: Program
    streams: Integers
    """The number that each of its streams has in the first part."""
    moves: Ways
    """By move and stream."""


@dataclass(frozen=True, eq=False)
class Plan:
    parts: list[Part]
    """They run up to the last observation. The first has all the evidence, and its first move frees all."""
    whole: Program
    """Gives the outputs, up to the horizon."""
    shared: Integers
    """For the streams that both have: their numbers in the first part, then in `whole`."""
    series: int
    tallies: int
    sweeps: int
    """In each batch."""


@dataclass(frozen=True, eq=False)
class Batch:
    tallies: Floats
    """By sweep and tally."""
    sums: Floats
    """As in `Lanes`, over all the sweeps."""


class CheckFailed(Exception):
    """Holds the number of the part (or that of the parts, for `whole`), the check, and its value."""


class NoHistory(Exception):
    """Holds the first row whose evidence the search could not meet."""


class Chain:
    """It runs a batch at a time, and returns itself so that another process may run the next."""

    def __init__(self, plan: Plan, name: tuple[int, int]) -> None:
        """`name` is the seed and the chain's number."""
        self._plan, self._name, self._keys_used = plan, name, 0
        self._held = np.zeros((len(plan.parts[0].program.slices), len(plan.parts[0].streams)))
        self._lanes: dict[tuple[int, int], Lanes] = {}
        self._moves = [(number, ways) for number, part in enumerate(plan.parts) for ways in part.moves]
        self._groups: dict[tuple[int, int], Ways] = {}

    def warmed(self) -> "Chain":
        """After a batch that does not count."""
        if not self._groups:
            self._find_a_history()
            self._groups = self._grouped_moves()
        for _ in range(self._plan.sweeps):
            self._sweep()
        self._lanes.clear()
        return self

    def batch(self) -> tuple["Chain", Batch]:
        plan, tallies = self._plan, []
        own, in_whole = plan.shared
        shape = len(self._held), len(plan.whole.streams)
        outputs = new_lanes(
            plan.whole, FUTURES, np.zeros((len(plan.whole.slices), plan.series, 2)), plan.tallies
        )
        outputs = outputs._replace(holding=np.zeros(shape, np.int8), held=np.zeros(shape))
        outputs.holding[:, in_whole] = HELD
        for _ in range(plan.sweeps):
            self._sweep()
            outputs.held[:, in_whole], outputs.tallies[:] = self._held[:, own], 0
            _check(len(plan.parts), *run(plan.whole, outputs, self._key(), np.arange(FUTURES)))
            tallies.append(outputs.tallies.mean(axis=1))
        self._lanes.clear()
        return self, Batch(np.array(tallies), outputs.sums)

    def _key(self) -> Key:
        self._keys_used += 1
        return named_key(self._name, self._keys_used - 1)

    def _apply(self, number: int, particles: int, step: Callable[..., Any], *arguments: object) -> Any:
        """Run `move`, `sweep` or `nudge` on one part of the history."""
        part = self._plan.parts[number]
        if (number, particles) not in self._lanes:
            shape = len(self._held), len(part.streams)
            follows = particles == PARTICLES[0] and FOLLOWED in part.moves
            self._lanes[number, particles] = new_lanes(part.program, particles, np.zeros((0, 0, 2)))._replace(
                holding=np.zeros(shape, np.int8),
                held=np.zeros(shape),
                intervals=np.zeros((*shape, particles * follows, 2)),
            )
        lanes = self._lanes[number, particles]
        lanes.held[:] = self._held[:, part.streams]
        *outcome, check, value = step(part.program, lanes, self._key(), *arguments)
        _check(number, check, value)
        self._held[:, part.streams] = lanes.held
        return outcome

    def _move(self, number: int, particles: int, ways: Ways, least: float = 0.0) -> float:
        return float(self._apply(number, particles, move, ways, 0, len(self._held), least)[0])

    def _misses(self) -> Integers:
        """By row, how many observations the history contradicts."""
        self._move(0, 1, np.full(self._held.shape[1], HELD, np.int8), _MISS_WEIGHT)
        return self._lanes[0, 1].misses

    def _find_a_history(self) -> None:
        """Start anywhere, and mend one block after another, with a mere penalty for each contradiction."""
        fewest, fruitless = np.inf, 0
        while fewest:
            for number, ways in self._moves:
                if FOLLOWED not in ways:
                    bold = np.where(ways == HELD_IN_FIRST, np.int8(DARING), ways)
                    self._move(number, PARTICLES[1], bold if fruitless % 2 else ways, _MISS_WEIGHT)
            misses = self._misses()
            fewest, fruitless = (misses.sum(), 0) if misses.sum() < fewest else (fewest, fruitless + 1)
            if fruitless > _SEARCH_PATIENCE:
                raise NoHistory(int(np.flatnonzero(misses)[0]))

    def _particles_for(self, number: int, ways: Ways) -> int:
        if FOLLOWED in ways:
            return PARTICLES[0]
        # With many blocks, the move of them all is a bonus that is not worth more particles.
        if number == 0 and HELD not in ways and len(self._moves) > _FEW_MOVES:
            return PARTICLES[0]
        for particles in PARTICLES[:-1]:
            if np.mean([self._move(number, particles, ways) for _ in range(_PROBES)]) >= _OFTEN_ENOUGH:
                return particles
        return PARTICLES[-1]

    def _grouped_moves(self) -> dict[tuple[int, int], Ways]:
        """The moves by part and by number of particles. They are chosen before the chain starts to count."""
        groups = defaultdict(list)
        for number, ways in self._moves:
            groups[number, self._particles_for(number, ways)].append(ways)
        self._lanes.clear()
        return {key: np.array(moves) for key, moves in groups.items()}

    def _sweep(self) -> None:
        for (number, particles), moves in self._groups.items():
            self._apply(number, particles, sweep, moves)
            if particles > PARTICLES[0]:
                self._apply(number, 1, nudge, (moves == HELD_IN_FIRST).any(axis=0))


def _check(part: int, check: int, value: float) -> None:
    if check != SOUND:
        raise CheckFailed(part, check, value)
