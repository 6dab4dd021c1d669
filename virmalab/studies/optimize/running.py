"""The course of a search: its first population, its generations, and when it stops."""

from itertools import islice
from typing import Literal

import numpy as np

from virmalab.studies.optimize.algorithms import Algorithm, Budget
from virmalab.studies.optimize.ledger import Ledger
from virmalab.studies.optimize.space import Policy

Stop = Literal["exhausted", "converged", "generations", "interrupted"]

_SHARE_OF_EXTENT = 1e-3
_SHARE_OF_VALUE = 1e-6


def run(ledger: Ledger, algorithm: Algorithm, budget: Budget, seed: int) -> Stop:
    """Search until there is a reason to stop, and give that reason."""
    space, rng = ledger.problem.space, np.random.default_rng(seed)
    if algorithm.generations is None:
        ledger.score(list(space.policies()))
        return "exhausted"
    today = space.find(ledger.problem.current)
    seeded = dict.fromkeys([*([today] if today else []), *space.periodic(ledger.problem.current, rng)])
    first = [*seeded, *space.draw(budget.population - len(seeded), seeded, rng)]
    ledger.score(first)
    generations, watch = algorithm.generations(ledger, first, budget, rng), _Watch(ledger)
    for _ in range(1, budget.generations):
        if space.size - len(ledger.seen) <= budget.population:
            ledger.score(list(space.policies()))
            break
        if budget.patience and watch.idle_generations() >= budget.patience:
            return "converged"
        next(generations)
    return "exhausted" if len(ledger.seen) >= space.size else "generations"


class _Watch:
    """Counts the generations since the front last moved by a noticeable amount."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._front: list[Policy] = []
        self._marked: list[Policy] = []
        self._read = self._idle = 0

    def idle_generations(self) -> int:
        policies = [*self._front, *islice(self._ledger.seen, self._read, None)]
        self._read = len(self._ledger.seen)
        self._front = [policies[row] for row in self._ledger.scores(policies).best_or_nearest()]
        self._idle += 1
        if not self._marked or self._has_moved():
            self._marked, self._idle = self._front, 0
        return self._idle

    def _has_moved(self) -> bool:
        before, now = self._ledger.scores(self._marked), self._ledger.scores(self._front)
        if before.violations[0]:
            return bool(now.violations[0] < before.violations[0] * (1 - _SHARE_OF_VALUE))
        sizes = self._ledger.problem.goals.sizes(now.costs).max(axis=0)
        tolerance = np.maximum(_SHARE_OF_EXTENT * np.ptp(now.costs, axis=0), _SHARE_OF_VALUE * sizes)
        return not all((before.costs <= row + tolerance).all(axis=1).any() for row in now.costs)
