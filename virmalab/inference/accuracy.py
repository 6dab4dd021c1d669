"""A figure as it is modelled, beside what it is in continuous time and on continuous levels."""

import math
from typing import NamedTuple

from virmalab.inference.continuous import ContinuousEstimate, size_of
from virmalab.inference.engines import Estimate

ERRORS_OF_DOUBT = 2
"""A difference counts only if it is over this many standard errors, or this many uncertainties."""


class Accuracy(NamedTuple):
    """How far the step and the grids bias one figure."""

    modelled: Estimate
    found: ContinuousEstimate
    tolerance: float
    """The share of the figure from which a bias matters."""

    @classmethod
    def unbiased(cls, estimate: Estimate, tolerance: float) -> "Accuracy":
        """For a figure that reads no grid, in a model of which the step is a part."""
        return cls(estimate, ContinuousEstimate(estimate), tolerance)

    def minus(self, other: "Accuracy") -> "Accuracy":
        """Of the difference between two figures. If they are sampled, that is with one seed."""
        modelled = _difference(self.modelled, other.modelled)
        if self.is_unbiased and other.is_unbiased:
            return Accuracy.unbiased(modelled, self.tolerance)
        if self.found.estimate is None or other.found.estimate is None:
            found = ContinuousEstimate(None, self.found.obstacle or other.found.obstacle)
        else:
            found = ContinuousEstimate(_difference(self.found.estimate, other.found.estimate))
        return Accuracy(modelled, found, self.tolerance)

    @property
    def is_known(self) -> bool:
        """Not if the values did not settle, nor if an amount with no bound was never seen."""
        estimate = self.found.estimate
        return self.is_unbiased or (estimate is not None and math.isfinite(estimate.error))

    @property
    def is_unbiased(self) -> bool:
        return self.found.estimate is self.modelled

    @property
    def continuous(self) -> float:
        """NaN if no estimate could be made."""
        return self.found.estimate.value if self.found.estimate and self.is_known else math.nan

    @property
    def uncertainty(self) -> float:
        """Of `continuous`: the bias that may be left in it, plus its sampling error."""
        if self.found.estimate is None or not self.is_known:
            return math.nan
        return 0.0 if self.is_unbiased else self.found.estimate.error

    @property
    def size(self) -> float:
        return size_of(self.continuous, self.found.is_probability)

    @property
    def bias(self) -> float:
        return 0.0 if self.modelled.value == self.continuous else self.modelled.value - self.continuous

    @property
    def noise(self) -> float:
        """How far apart the two values may be with no bias at all."""
        return (
            0.0
            if self.is_unbiased
            else ERRORS_OF_DOUBT * math.hypot(self.uncertainty, self.modelled.stderr or 0.0)
        )

    @property
    def is_biased(self) -> bool:
        """Whether the bias is shown to be there, and is over the tolerance."""
        return math.isinf(self.bias) or abs(self.bias) > max(self.tolerance * self.size, self.noise)

    @property
    def most_bias(self) -> float:
        """As a share of the figure, the greatest bias that the check leaves possible."""
        reach = abs(self.bias) + (ERRORS_OF_DOUBT * self.uncertainty)
        return 0.0 if reach == 0 else reach / self.size if self.size else math.inf


def _difference(first: Estimate, second: Estimate) -> Estimate:
    stderr = None if first.stderr is None and second.stderr is None else first.error_of_difference(second)
    return Estimate(first.value - second.value, stderr, uncertainty=first.uncertainty + second.uncertainty)
