"""Survival with no law: Turnbull's estimate, which is Kaplan and Meier's when failure ages are known."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.estimation.lifetimes.fits import MISFIT, FitCurve, FittedLaw, NoFit, written_shares
from virmalab.files.lifetimes import Lifetimes

_MOST_STEPS = 10_000
_WORK = 2e7
"""Cells and rows times iterations, after which EM stops."""
_ALMOST_SURE = 1 - 1e-12


class TurnbullEstimator:
    """EM for the hazard in each cell of age. A cell ends at one of the `edges`, which hold every age of the records.

    The E step spreads each failure over the cells in which it may lie, in proportion to their probabilities. The
    M step divides each cell's expected failures by its expected number at risk (Turnbull, 1976).
    """

    def __init__(self, data: Lifetimes, edges: Floats) -> None:
        self.edges, self.size = edges, len(edges)
        # A unit is watched from the cell `start`, reaches `first`, and if it failed, did so by `last`.
        last = np.searchsorted(edges, data.right)
        first = np.where(data.exact, last, np.searchsorted(edges, data.left, side="right"))
        start = np.minimum(np.searchsorted(edges, data.entry, side="right"), first)
        wide = data.failed & (last > first)
        self._first, self._end, self._count = first[wide], last[wide] + 1, data.count[wide]
        known = data.failed & ~wide
        self._deaths = self._sums(first[known], data.count[known])
        leaving = self._sums(first[~data.failed], data.count[~data.failed])
        self._watched = np.cumsum(self._sums(start, data.count) - leaving)
        self._survived = np.cumsum(self._sums(start, data.count) - self._sums(first, data.count))

    def _sums(self, cells: Integers, weights: Floats) -> Floats:
        return np.bincount(cells, weights, self.size + 1)[: self.size].astype(float)

    def iterations(self) -> Iterator[Floats]:
        """The chance of failing in each cell for a unit that reaches it, after each step of EM."""
        hazard = 1 / np.arange(self.size + 1, 1, -1)
        while True:
            survival = survival_of(hazard)
            pull = self._count / np.maximum(survival[self._first] - survival[self._end], 1e-300)
            spread = np.cumsum(self._sums(self._first, pull) - self._sums(self._end, pull))
            deaths = self._deaths + survival[:-1] * hazard * np.maximum(spread, 0)
            at_risk = self._watched - (np.cumsum(deaths) - deaths)
            hazard = np.where(at_risk > 1e-9, np.minimum(deaths / np.maximum(at_risk, 1e-9), _ALMOST_SURE), 0)
            yield hazard

    def solve(self, tolerance: float) -> tuple[Floats, bool]:
        """The hazards, and whether EM settled."""
        before: Floats = np.zeros(self.size + 1)
        most = int(np.clip(_WORK / (self.size + len(self._count)), 50, 20_000))
        for hazard in islice(self.iterations(), most):
            survival = survival_of(hazard)
            if np.abs(survival - before).max() < tolerance:
                return hazard, True
            before = survival
        return hazard, False

    def log_likelihood(self, hazard: Floats) -> float:
        from scipy.special import xlog1py, xlogy

        survival = survival_of(hazard)
        within = 1 - survival[self._end] / survival[self._first]
        single = xlogy(self._deaths, hazard) + xlog1py(np.maximum(self._survived, 0), -hazard)
        return float(single.sum() + self._count @ np.log(within))


def survival_of(hazard: Floats) -> Floats:
    """The chance of reaching each cell, and of passing the last."""
    return np.concatenate([[1.0], np.cumprod(1 - hazard)])


def observed_survival(data: Lifetimes) -> FitCurve:
    """Survival at each age in the records, among the units that reach the youngest age watched."""
    ages = data.ages
    survival = survival_of(TurnbullEstimator(data, ages).solve(1e-7)[0])[1:]
    if data.between.any():
        # Nothing is known of the curve between two visits.
        return FitCurve("Turnbull", ages, survival, "points")
    return FitCurve("Kaplan-Meier", ages, survival, "steps")


def stay_cells(data: Lifetimes, step: float) -> TurnbullEstimator:
    """Cells measured in steps, up to the longest stay that the records require.

    A step is cut at each age that falls inside it. Rounding those ages would count the failures of a whole step
    against units that were watched for part of it.
    """
    if data.oldest / step > _MOST_STEPS:
        raise NoFit(f"it would have over {_MOST_STEPS:,} entries; give a longer --step")
    entry, left, right = (_in_steps(ages, step) for ages in (data.entry, data.left, data.right))
    data = Lifetimes(entry, left, right, data.count)
    longest = np.where(data.failed, np.ceil(right), np.floor(left) + 1).max()
    return TurnbullEstimator(data, np.union1d(data.ages[data.ages > 0], np.arange(1, longest + 1)))


def _in_steps(ages: Floats, step: float) -> Floats:
    """0.3 is three steps of 0.1, and not a hair less."""
    steps = ages / step
    return np.where(np.isclose(steps, steps.round(), rtol=1e-9, atol=0), steps.round(), steps)


def fit_table(data: Lifetimes, step: float) -> FittedLaw:
    """A probability for each stay of 1, 2, ... steps, rounded up as a model rounds them."""
    cells = stay_cells(data, step)
    hazard, settled = cells.solve(1e-11)
    survival = survival_of(hazard)[np.append(True, cells.edges % 1 == 0)]
    probabilities = np.append(-np.diff(survival)[:-1], survival[-2]).clip(0) + 0.0
    notes = [
        *(f"{MISFIT} {text}" for text in _table_misfits(data, step, survival)),
        f"Its entries are for a step of {step:.6g}, which the model must have too.",
    ]
    if not settled:
        notes.append("EM was stopped while still creeping, so the last digits of its entries mean little.")
    # It has no AIC or BIC: its probabilities cannot be weighed against the densities of the other laws.
    return FittedLaw(
        "table",
        {f"p{stay}": round(float(p), 11) for stay, p in enumerate(probabilities, start=1)},
        {},
        cells.log_likelihood(hazard),
        line=f"table([{', '.join(written_shares(probabilities.tolist(), 8))}])",
        notes=tuple(notes),
    )


def _table_misfits(data: Lifetimes, step: float, survival: Floats) -> Iterator[str]:
    """`survival` is at 0, 1, 2, ... steps."""
    oldest_survivor, last_failure = data.left[~data.failed].max(initial=0), data.right[data.failed].max()
    if survival[-1] > 1e-6 and oldest_survivor >= last_failure - step:
        yield (
            f"{survival[-1]:.1%} of units outlive the records, and the table makes them all fail at "
            f"{(len(survival) - 1) * step:.6g}; a parametric law goes further."
        )
    if data.entry.min() > 0:
        yield f"no unit was watched before {data.entry.min():.6g}; the table lets none fail earlier."
    if (extinct := survival[:-1] < 1e-11).any() and data.left.max() >= np.argmax(extinct) * step:
        yield "at one age every unit under watch failed, so the table ignores the older ones."
