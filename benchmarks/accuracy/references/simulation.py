"""Event simulations, which go from one event to the next with no step."""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from benchmarks.accuracy.references import Truth

BATCH = 20_000
RELATIVE_STDERR = 0.0005
MOST_HISTORIES = 8_000_000


def simulated_mean(simulate: Callable[[np.random.Generator, int], np.ndarray], seed: int) -> Truth:
    """The mean of `simulate(random, histories)`, to `RELATIVE_STDERR` unless that takes over `MOST_HISTORIES`."""
    random = np.random.default_rng(seed)
    histories, total, squares = 0, 0.0, 0.0
    while True:
        values = simulate(random, BATCH)
        histories, total, squares = histories + BATCH, total + values.sum(), squares + np.sum(values**2)
        mean = float(total / histories)
        stderr = math.sqrt(max(squares / histories - mean**2, 0) / (histories - 1))
        if stderr < RELATIVE_STDERR * mean or histories >= MOST_HISTORIES:
            return Truth(mean, stderr)


@njit
def delay_time_counts(
    random: np.random.Generator,
    histories: int,
    life: tuple[float, float],
    delay: tuple[float, float],
    detection: float,
    visit_period: float,
    intervals: np.ndarray,
) -> np.ndarray:
    """The numbers of failures and of defects found, of shape (histories, 2), in the delay-time model.

    A defect comes after `life` and becomes a failure after `delay`, both Weibull (shape, scale). Each visit finds
    it with probability `detection`. Either renews the unit, and so does the overhaul that ends each of the
    `intervals`; a visit of the same date comes before it. A defect counts its probability of ending in each way,
    which has less variance than the outcome that is drawn.
    """
    counts = np.zeros((histories, 2))
    for history in range(histories):
        end = 0.0
        for interval in intervals:
            now, end = end, end + interval
            while True:
                defect = now + life[1] * random.weibull(life[0])
                if defect >= end:
                    break
                failure = defect + delay[1] * random.weibull(delay[0])
                visits_before = math.floor(defect / visit_period)
                chances = math.floor(min(failure, end) / visit_period + 1e-9) - visits_before
                missed = (1 - detection) ** chances
                counts[history, 0] += missed * (failure < end)
                counts[history, 1] += 1 - missed
                needed = random.geometric(detection)
                now = (visits_before + needed) * visit_period if needed <= chances else failure
    return counts


@njit
def opportunistic_counts(
    random: np.random.Generator,
    histories: int,
    units: int,
    life: tuple[float, float],
    old: float,
    horizon: float,
) -> np.ndarray:
    """The numbers of failures and of units replaced, of shape (histories, 2).

    Lives are Weibull (shape, scale). At each failure, that unit and all those aged `old` or more are replaced.
    """
    counts = np.zeros((histories, 2))
    installed, failures = np.empty(units), np.empty(units)
    for history in range(histories):
        for unit in range(units):
            installed[unit], failures[unit] = 0.0, life[1] * random.weibull(life[0])
        while failures.min() <= horizon:
            now = failures.min()
            counts[history, 0] += 1
            for unit in range(units):
                if failures[unit] == now or now - installed[unit] >= old:
                    counts[history, 1] += 1
                    installed[unit], failures[unit] = now, now + life[1] * random.weibull(life[0])
    return counts
