"""Lifetimes that are censored on either side or watched from mid-life, and their likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from virmalab.studies.fit_law.fits import Floats, counted

Hazard = Callable[[Floats], Floats]

_ROUGH_ROWS = 600


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """`count` units, watched from the age `entry`, failed after `left` and by `right`.

    `right` equals `left` for a failure at a known age, and is infinite for a unit still working.
    """

    entry: Floats
    left: Floats
    right: Floats
    count: Floats

    def merged(self) -> "Lifetimes":
        """The same, with equal rows counted together, in an order that does not depend on the table's."""
        rows, places = np.unique(
            np.column_stack([self.left, self.right, self.entry]), axis=0, return_inverse=True
        )
        count = np.bincount(places.ravel(), self.count)
        left, right, entry = rows[count > 0].T
        return Lifetimes(entry, left, right, count[count > 0].astype(float))

    def select(self, rows: NDArray[np.intp]) -> "Lifetimes":
        return Lifetimes(self.entry[rows], self.left[rows], self.right[rows], self.count[rows])

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        return np.isfinite(self.right)

    @cached_property
    def exact(self) -> NDArray[np.bool_]:
        return np.equal(self.left, self.right)

    @cached_property
    def between(self) -> NDArray[np.bool_]:
        return self.failed & ~self.exact

    @cached_property
    def middle(self) -> Floats:
        """One age for each row, good enough to start a search from."""
        return np.where(self.failed, (self.left + self.right) / 2, self.left)

    @cached_property
    def ages(self) -> Floats:
        """Every age that the records name, in order."""
        return np.unique(np.concatenate([self.entry, self.left, self.right[self.failed]]))

    @property
    def units(self) -> float:
        return float(self.count.sum())

    @property
    def failures(self) -> float:
        return float(self.count[self.failed].sum())

    @property
    def exposure(self) -> float:
        return float(self.count @ (self.middle - self.entry))

    @property
    def oldest(self) -> float:
        return float(np.where(self.failed, self.right, self.left).max())

    def failure_ages(self, shares: Floats) -> Floats:
        """Quantiles of the ages of the failures that were seen."""
        ages, weights = self.middle[self.failed], self.count[self.failed]
        return np.asarray(np.quantile(ages, shares, weights=weights, method="inverted_cdf"))

    def summary(self) -> str:
        kinds = {
            "failed at a known age": self.exact,
            "failed between two ages": self.between,
            "still working": ~self.failed,
        }
        listed = ", ".join(
            f"{self.count[rows].sum():,.10g} {kind}" for kind, rows in kinds.items() if rows.any()
        )
        late = self.count[self.entry > 0].sum()
        return f"{counted(self.units, 'unit')}: {listed}" + (
            f"; {late:,.10g} watched from mid-life" if late else ""
        )

    def log_likelihood(self, cumulative_hazard: Hazard, hazard_rate: Hazard) -> Floats:
        """One value for each row of what the two functions return."""
        count, exact, between = self.count, self.exact, self.between
        hazard = cumulative_hazard(self.left)
        total = np.log(hazard_rate(self.left[exact])) @ count[exact] if exact.any() else 0.0
        if between.any():
            within = cumulative_hazard(self.right[between]) - hazard[:, between]
            total = total + np.log(-np.expm1(-within)) @ count[between]
        if (late := self.entry > 0).any():
            hazard[:, late] -= cumulative_hazard(self.entry[late])
        return np.asarray(total - hazard @ count)

    def thinned(self) -> "Lifetimes | None":
        """An even selection that stands for a large table, failures and survivors apart."""
        if len(self.count) <= 3 * _ROUGH_ROWS:
            return None
        count = np.zeros_like(self.count)
        for rows in filter(len, (np.flatnonzero(self.failed), np.flatnonzero(~self.failed))):
            passed = np.cumsum(self.count[rows])
            each = passed[-1] / _ROUGH_ROWS
            np.add.at(count, rows[np.searchsorted(passed, (np.arange(_ROUGH_ROWS) + 0.5) * each)], each)
        return Lifetimes(self.entry, self.left, self.right, count).merged()
