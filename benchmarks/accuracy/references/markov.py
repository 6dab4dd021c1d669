"""Markov chains in continuous time, by matrix exponentials between the dates of a calendar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm


@dataclass(frozen=True)
class Task:
    """Work that takes no time. In state i it earns `rewards[i]`, then leads to j with probability `moves[i, j]`."""

    moves: np.ndarray
    rewards: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Chain:
    """Starts in state 0, jumps from i to j at `rates[i, j]`, and earns `reward_rates[i]` per unit of time.

    An event that earns c and comes at rate r counts as a reward rate of c r.
    """

    rates: np.ndarray
    reward_rates: np.ndarray

    @property
    def generator(self) -> np.ndarray:
        return self.rates - np.diag(self.rates.sum(axis=1))

    def _over(self, time: float, discount: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """exp(A time) and ∫ exp(A u) r du, for A = Q - discount I: the top blocks of exp([[A, r], [0, 0]] time)."""
        size = len(self.rates)
        blocks = np.zeros((size + 1, size + 1))
        blocks[:size, :size] = self.generator - discount * np.eye(size)
        blocks[:size, size] = self.reward_rates
        exponential = expm(blocks * time)
        return exponential[:size, :size], exponential[:size, size]

    def total(
        self, horizon: float, calendar: Sequence[tuple[Sequence[float], Task]] = (), discount: float = 0.0
    ) -> float:
        """The expected reward up to the horizon. Tasks of the same date are done in the order of `calendar`."""
        size = len(self.rates)
        agenda = sorted(((date, task) for dates, task in calendar for date in dates), key=lambda due: due[0])
        weights, now, total = np.eye(size)[0], 0.0, 0.0
        for date, task in [*agenda, (horizon, Task(np.eye(size)))]:
            moves, rewards = self._over(date - now, discount)
            total += weights @ rewards + np.sum(weights @ moves * task.rewards)
            weights, now = weights @ moves @ task.moves, date
        return float(total)

    def long_run_rate(self, period: float, task: Task) -> float:
        """The reward per unit of time in the stationary regime of a periodic task."""
        moves, rewards = self._over(period)
        size = len(moves)
        # p P = p and Σ p = 1 together give p (I - P + 1) = 1.
        weights = np.linalg.solve((np.eye(size) - moves @ task.moves + 1).T, np.ones(size))
        return float(weights @ rewards + np.sum(weights @ moves * task.rewards)) / period


def birth_death(births: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """The rates of a count that goes from i to i + 1 at `births[i]`, and back at `deaths[i]`."""
    return np.diag(births, 1) + np.diag(deaths, -1)


def first_passage(rates: np.ndarray, state: int) -> Chain:
    """The chain stopped in `state`, which earns 1 on getting there: its total is the probability of that."""
    stopped = rates.copy()
    stopped[state] = 0
    return Chain(stopped, stopped[:, state].copy())


def mean_passage_time(births: np.ndarray, deaths: np.ndarray, count: int) -> float:
    """From 0 to `count`: the sum of the times from i to i + 1, T[i] = (1 + deaths[i - 1] T[i - 1]) / births[i]."""
    times = [1 / births[0]]
    for state in range(1, count):
        times.append((1 + deaths[state - 1] * times[-1]) / births[state])
    return math.fsum(times)
