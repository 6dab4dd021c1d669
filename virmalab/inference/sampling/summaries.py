"""What a sampler reports of its histories: means, and what their errors need."""

from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.inference.sampling.diagnostics import Mixing

GROUPS = 256
"""A history's group is its number modulo this. Two samples of one seed are paired group by group."""


@dataclass(frozen=True, eq=False)
class Summary:
    histories: float
    """How many independent histories it is worth."""
    series: Floats
    """The means, by slice and series."""
    series_errors: Floats
    tallies: Floats
    """The mean of each."""
    covariance: Floats
    """Of those means."""
    shares: Floats
    """By tally and group: what the group adds to the error."""
    notes: tuple[str, ...] = ()
    """The warnings that were given about these figures."""
    mixing: Mixing | None = None
    """If they come from Markov chains."""


@dataclass(frozen=True, eq=False)
class Moments:
    """What some independent histories come to. Adding two gives the moments of all their histories."""

    runs: int
    sums: Floats
    """By slice and series: the sum, and the sum of squares."""
    means: Floats
    """Of the tallies."""
    scatter: Floats
    """The sum of the products of the tallies' deviations from their means."""
    groups: Floats
    """By tally and group: the sum over the group's histories."""

    @classmethod
    def of(cls, tallies: Floats, sums: Floats) -> "Moments":
        """From the value of each tally in each of some consecutive histories, which start in group 0."""
        count, runs = tallies.shape
        with np.errstate(all="ignore"):
            # Measured from the first history, a tally that never varies has a scatter of exactly 0.
            shifted = tallies - tallies[:, :1]
            deviations = shifted - shifted.mean(axis=1, keepdims=True)
            scatter = np.einsum("ih,jh->ij", deviations, deviations)
            padded = np.pad(tallies, ((0, 0), (0, -runs % GROUPS)))
            groups = padded.reshape(count, padded.shape[1] // GROUPS, GROUPS).sum(axis=1)
            return cls(runs, sums, tallies[:, 0] + shifted.mean(axis=1), scatter, groups)

    def __add__(self, other: "Moments") -> "Moments":
        with np.errstate(all="ignore"):
            runs, gap = self.runs + other.runs, other.means - self.means
            scatter = self.scatter + other.scatter + np.outer(gap, gap) * (self.runs * other.runs / runs)
            means = self.means + gap * (other.runs / runs)
            return Moments(runs, self.sums + other.sums, means, scatter, self.groups + other.groups)

    @property
    def summary(self) -> Summary:
        runs = self.runs
        sizes = (runs + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
        with np.errstate(all="ignore"):
            return Summary(
                histories=runs,
                series=self.sums[..., 0] / runs,
                series_errors=np.sqrt(variance_of(self.sums, runs) / (runs - 1)),
                tallies=self.means,
                covariance=self.scatter / (runs * (runs - 1)),
                shares=(self.groups - np.outer(self.means, sizes)) / runs,
            )


def variance_of(sums: Floats, count: float) -> Floats:
    """From sums and sums of squares, along the last axis. What rounding leaves of no variance is 0."""
    with np.errstate(all="ignore"):
        squares = sums[..., 1] / count
        variance = squares - (sums[..., 0] / count) ** 2
        return np.where(variance < 1e-13 * squares, 0.0, variance)
