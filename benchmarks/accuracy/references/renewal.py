"""Renewal equations, by quadrature."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gammainc, gammaincc

from benchmarks.accuracy.references import Truth
from benchmarks.accuracy.references.laws import Law

CELLS = 2**16


def _refined(solve: Callable[[int], float]) -> Truth:
    coarse, fine = solve(CELLS // 2), solve(CELLS)
    return Truth(fine, abs(fine - coarse))


def _lattice(law: Law, times: np.ndarray) -> np.ndarray:
    """The law on evenly spaced times from 0. Each duration is split between its neighbours, keeping its mean."""
    cell = times[1]
    survival = np.diff(law.limited_mean(np.append(times, times[-1] + cell))) / cell
    return -np.diff(survival, prepend=1.0)


def renewal_total(
    stays: Sequence[Law], first_cycle: Callable[[np.ndarray], np.ndarray], horizon: float
) -> Truth:
    """The expected reward up to the horizon, of cycles that are each the sum of independent `stays`.

    It solves R(t) = g(t) + ∫ R(t - u) dF(u), where F is the law of a cycle and g(t) = `first_cycle(t)`, which must be
    continuous, is the expected reward of the first cycle by t. On a lattice, the renewal measure U has the generating
    function 1 / (1 - F(z)), and R = U * g.
    """

    def solve(cells: int) -> float:
        times, size = np.linspace(0, horizon, cells + 1), 4 * cells
        # Damping leaves 1e-12 of what the circular transform wraps around.
        damping = 1e-3 ** (times / horizon)
        cycle = np.prod([np.fft.rfft(_lattice(stay, times) * damping, size) for stay in stays], axis=0)
        renewals = np.fft.irfft(1 / (1 - cycle), size)[: cells + 1] / damping
        return float(renewals @ first_cycle(times[::-1]))

    return _refined(solve)


def sum_cdf(first: Law, second: Law, time: float) -> Truth:
    """P(X + Y <= time) = ∫ G(time - u) dF(u), by the midpoint rule."""

    def solve(cells: int) -> float:
        edges = np.linspace(0, time, cells + 1)
        return float(np.diff(first.cdf(edges)) @ second.cdf(time - (edges[1:] + edges[:-1]) / 2))

    return _refined(solve)


def gamma_cycle(shape: float, limit: float, threshold: float, visits: int) -> tuple[np.ndarray, np.ndarray]:
    """For gamma wear of rate 1, which gains `shape` between visits and is renewed when a visit finds it past `limit`.

    Gives the probabilities that the first cycle ends at visit n = 1 ... `visits`, and that it ends there past
    `threshold`: P(X[n-1] < limit) - P(X[n] < limit), and ∫ P(X[1] >= threshold - x) dP(X[n-1] <= x) over x < limit.
    """
    shapes = shape * np.arange(1, visits + 1)
    ends = -np.diff(gammainc(shapes, limit), prepend=1.0)
    # The cells are finest near 0, where the density is infinite for a shape under 1.
    edges = limit * np.linspace(0, 1, CELLS // 4 + 1) ** 2
    jumps_over = gammaincc(shape, threshold - (edges[1:] + edges[:-1]) / 2)
    later = [np.diff(gammainc(earlier, edges)) @ jumps_over for earlier in shapes[:-1]]
    return ends, np.array([gammaincc(shape, threshold), *later])


def discrete_renewal_total(ends: np.ndarray, rewards: np.ndarray) -> float:
    """R[N] of R[n] = Σ (rewards[k] + ends[k] R[n - k]) over k = 1 ... n. Both arrays have N entries, from k = 1."""
    totals = np.zeros(len(ends) + 1)
    for count in range(1, len(totals)):
        totals[count] = rewards[:count].sum() + ends[:count] @ totals[count - 1 :: -1]
    return float(totals[-1])
