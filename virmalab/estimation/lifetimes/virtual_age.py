"""The likelihood of repeated failures, under a hazard that is read at a virtual age.

A unit of exposure w fails with the intensity w h(v). Between two events that act on it, the virtual age v grows with
the real one. The log-likelihood is the sum of log(w h(v)) over the failures, minus the integral of w h(v) over the time
watched. `ara1` and `ara_inf` are the arithmetic reductions of age of Doyen and Gaudoin (2004), which are Kijima's
types I and II.
"""

from functools import cached_property

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.objective import ParameterColumns
from virmalab.files.lifetimes import SERVICE, RepairEvents
from virmalab.files.lifetimes.repairs import latest

_BLOCK = 16_384
"""Long sums are taken in blocks, which stay in the processor's cache."""


class VirtualAges:
    """Histories cut into spans, along each of which the virtual age grows unbroken.

    Parameters are (points, 1), and what is computed for each span is (points, spans).
    """

    def __init__(self, records: RepairEvents, process: str) -> None:
        self._process = process
        is_ara = process.startswith("ara")
        records = _one_failure_a_row(records) if is_ara else records
        failed, opens = records.failures > 0, records.opens
        fresh = opens | np.roll(records.events == SERVICE, 1)
        first = fresh | records.follows_gap | (np.roll(failed, 1) & is_ara)
        self._starts, self._exposures = records.since[first], records.exposures[first]
        self._lengths = records.ages[np.roll(first, -1)] - self._starts
        self._serviced = np.where(opens, 0.0, np.roll(records.ages, 1))[latest(fresh)][first]
        """For each span, the age at the last service, or 0."""
        self._follows_repair = ~fresh[first]
        self.ages, self._counts = records.ages[failed], records.failures[failed]
        """The ages of the failures, and how many there are at each."""
        self._failed_in = (np.cumsum(first) - 1)[failed]
        self._failed_after = self.ages - self._starts[self._failed_in]
        """The span of each failure, and how far into it the failure comes."""
        self._log_exposures = float((self._counts * np.log(records.exposures[failed])).sum())
        self.failures, self.rows = float(self._counts.sum()), max(len(self._starts), len(self.ages))
        self.time_at_risk = float((self._exposures * self._lengths).sum())

    @property
    def ties(self) -> int:
        """How many failures come at the very start of their span, as at the moment of the repair before."""
        return int(np.count_nonzero(self._failed_after == 0))

    def _virtual_starts(self, values: ParameterColumns) -> Floats:
        """The virtual age at which each span starts. Before an onset it is negative."""
        efficiency = values.get("efficiency", np.zeros((1, 1)))
        if self._process.startswith("service"):
            onset = values.get("onset", 0.0)
            return np.asarray(self._starts - onset - efficiency * np.maximum(self._serviced - onset, 0))
        if self._process != "ara_inf":
            return np.asarray((1 - efficiency) * (self._starts - self._serviced))
        distinct, places = np.unique(efficiency.ravel(), return_inverse=True)
        return np.array([self._reduced_at_each_repair(1 - each) for each in distinct])[places]

    def _reduced_at_each_repair(self, kept: float) -> Floats:
        """v[i] = kept (v[i - 1] + length[i - 1]) after a repair, and otherwise 0: a bidiagonal system."""
        from scipy.linalg.blas import dtbsv

        factors = kept * self._follows_repair
        band = np.zeros((2, len(factors)), order="F")
        band[1, :-1] = -factors[1:]
        factors[1:] *= self._lengths[:-1]
        return np.asarray(dtbsv(1, band, factors, lower=1, diag=1, overwrite_x=1))

    def log_likelihood(self, values: ParameterColumns) -> Floats:
        virtual = self._virtual_starts(values)
        expected = sum(
            (_expected(values, virtual[:, spans], self._lengths[spans]) * self._exposures[spans]).sum(axis=1)
            for spans in _blocks(len(self._starts))
        )
        return np.asarray(self._log_exposures + self._log_hazards(values, virtual) - expected)

    def _log_hazards(self, values: ParameterColumns, virtual: Floats) -> Floats:
        """The sum of log h(v) over the failures."""
        shape, scale = values["shape"], values["scale"]
        if "rate" not in values:
            log_ages = self._log_ages_if_minimal if self._process == "minimal" else self._log_ages(virtual)
            worn = log_ages[:, None] - self.failures * np.log(scale)
            return np.asarray(self.failures * np.log(shape / scale) + (shape - 1) * worn).ravel()
        total = np.zeros(len(shape))
        for some in _blocks(len(self.ages)):
            worn = self._at_failures(virtual, some) / scale
            rates = values["rate"] + shape / scale * np.abs(worn) ** (shape - 1) * (worn > 0)
            total += (np.log(rates) * self._counts[some]).sum(axis=1)
        return total

    def _at_failures(self, virtual: Floats, some: slice) -> Floats:
        return np.asarray(virtual.take(self._failed_in[some], axis=1) + self._failed_after[some])

    def _log_ages(self, virtual: Floats) -> Floats:
        return np.asarray(
            sum(
                (np.log(self._at_failures(virtual, some)) * self._counts[some]).sum(axis=1)
                for some in _blocks(len(self.ages))
            )
        )

    @cached_property
    def _log_ages_if_minimal(self) -> Floats:
        return self._log_ages(self._virtual_starts({}))

    def mean_rates(self, parameters: ParameterColumns, grid: Floats) -> Floats:
        """Between each two ages of the grid, the failures expected of these units over their time at risk."""
        order = np.argsort(self._starts)
        virtual, starts = self._virtual_starts(parameters)[0, order], self._starts[order]
        ends, exposures = starts + self._lengths[order], self._exposures[order]
        arrivals = np.split(np.arange(len(order)), np.searchsorted(starts, grid[1:]))
        spans, rates = order[:0], np.zeros(len(grid) - 1)
        for cell in range(len(rates)):
            low, high = grid[cell : cell + 2]
            spans = np.append(spans[ends[spans] > low], arrivals[cell])
            skipped, weights = np.maximum(low - starts[spans], 0), exposures[spans]
            lengths = np.minimum(ends[spans], high) - starts[spans] - skipped
            if (at_risk := (lengths * weights).sum()) > 0:
                rates[cell] = (
                    _expected(parameters, virtual[spans] + skipped, lengths) * weights
                ).sum() / at_risk
        return rates


def _blocks(size: int) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, size, _BLOCK)]


def _expected(values: ParameterColumns, virtual: Floats, lengths: Floats) -> Floats:
    """The integral of the hazard from each virtual age over each length."""
    shape, chance, ageing = values["shape"], np.zeros(1), lengths
    if "rate" in values:
        chance = values["rate"] * lengths
        virtual, ageing = np.maximum(virtual, 0), np.maximum(lengths + np.minimum(virtual, 0), 0)
    with np.errstate(all="ignore"):
        # Harmful repairs raise the virtual age until a span is lost in its rounding, so no subtraction.
        share = -np.expm1(-shape * np.log1p(np.fmax(ageing / virtual, 0)))
        return np.asarray(chance + ((virtual + ageing) / values["scale"]) ** shape * share)


def _one_failure_a_row(records: RepairEvents) -> RepairEvents:
    """Each failure has its own repair, also when a row counts several."""
    if records.failures.max() <= 1:
        return records
    rows = np.repeat(np.arange(len(records.ages)), np.maximum(records.failures, 1).astype(np.intp))
    each = records.take(rows)
    since = np.where(np.diff(rows, prepend=-1) == 0, each.ages, each.since)
    return each._replace(since=since, failures=np.minimum(each.failures, 1))
