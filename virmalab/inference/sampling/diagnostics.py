"""Rank-normalised split R-hat and effective sample size (Vehtari and others, 2021).

`draws` is (chains, sweeps). R-hat = sqrt(pooled / within variance), and the size is N / (1 + 2 sum_k rho_k).
"""

from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats

_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100


@dataclass(frozen=True)
class Mixing:
    """The worst of the diagnostics, over the figures asked for and the states behind the evidence."""

    chains: int
    r_hat: float
    effective_size: float

    @property
    def has_mixed(self) -> bool:
        return self.r_hat <= _MOST_R_HAT and self.effective_size >= _LEAST_EFFECTIVE_SIZE

    @property
    def verdict(self) -> str:
        figures = f"R-hat {self.r_hat:.3f}, effective sample size {self.effective_size:,.0f}"
        if self.has_mixed:
            return f"The {self.chains} chains agree: {figures}."
        wanted = f"at most {_MOST_R_HAT} and at least {_LEAST_EFFECTIVE_SIZE} are wanted"
        advice = "do not rely on these figures; raise --runs"
        return f"The chains have not mixed ({figures}; {wanted}), so {advice}."


def r_hat(draws: Floats) -> float:
    """1 when the chains agree, in their centres and in their spreads."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return max(float(scale_reduction(*_variances(_normal_scores(chains)))) for chains in (halves, folded))


def scale_reduction(within: Floats | float, pooled: Floats | float) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(pooled > 0, np.sqrt(np.divide(pooled, within)), 1.0)


def effective_size(draws: Floats, *, ranked: bool = True) -> float:
    """How many independent draws they are worth: for their bulk if `ranked`, or else for their mean."""
    chains = _normal_scores(_split(draws)) if ranked else _split(draws)
    length, (within, pooled) = chains.shape[1], _variances(chains)
    if np.ptp(chains) == 0:
        return float(chains.size)
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    correlations = np.concatenate([[1.0], 1 - (within - covariances[1:]) / pooled])
    # Geyer's rule: sums of neighbours are positive and decreasing, until noise takes over.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(chains: Floats) -> Floats:
    from scipy.special import ndtri

    _, kinds, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[kinds].reshape(chains.shape)
    return np.asarray(ndtri((ranks - 3 / 8) / (chains.size + 1 / 4)))


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within the chains, and that of all the draws as they would have it if they mixed."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)
