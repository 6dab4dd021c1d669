"""The distribution of a count in each period: for one system, and for a fleet of independent ones."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import task
from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.inference.engines import Method
from virmalab.inference.exact import count_distributions, is_no_count
from virmalab.language.expr import STEP, Expr, const, op
from virmalab.network.case import Case
from virmalab.network.nodes import TIME
from virmalab.network.timeline import calendar

_LARGEST_COUNT = 100_000
_WIDEST_IN_ALL = 20_000_000
_MOST_WEIGHTS = 50_000_000
"""Sampling weighs every slice for every period."""


class Periods(NamedTuple):
    closes: Expr
    """The condition that a period ends in a slice."""
    ends: Integers
    """The positions of those slices, and of the last one."""

    @classmethod
    def of(cls, case: Case, length: float) -> "Periods":
        closes = op("every", TIME, STEP, const(length), const(length))
        (is_closing,) = calendar([closes], case.values, case.slices)
        return cls(closes, np.union1d(np.flatnonzero(is_closing[1:]), [case.slices - 1]))


class Demand(NamedTuple):
    """The distribution of what is used in one period."""

    least: int
    probabilities: Floats
    """Of `least`, and of each number after it."""
    mean: float
    variance: float

    @classmethod
    def of(cls, probabilities: Floats) -> "Demand":
        """From the probabilities of 0, 1, 2, ..."""
        counts, probabilities = np.arange(len(probabilities)), probabilities / probabilities.sum()
        mean = float(counts @ probabilities)
        return cls(0, probabilities, mean, float((counts - mean) ** 2 @ probabilities))

    @property
    def numbers(self) -> range:
        return range(self.least, self.least + len(self.probabilities))

    def stock(self, confidence: float) -> tuple[int, float]:
        """The fewest spares that are enough with this probability, and the risk that they are not."""
        beyond = np.append(np.cumsum(self.probabilities[::-1])[::-1][1:], 0.0)
        first = int(np.argmax(beyond <= (1 - confidence) * (1 + 1e-9)))
        return self.least + first, float(beyond[first])


def system_demands(
    case: Case, counts: Mapping[str, Expr], periods: Periods, method: Method, runs: int
) -> tuple[dict[str, list[Demand]], list[str]]:
    """What one system uses of each count in each period; and the counts that were sampled, from `runs` histories."""
    tables = {}
    with task("Counts", len(counts)) as advance:
        for text, count in counts.items() if method.may_be_exact else ():
            try:
                tables[text] = count_distributions(case, count, *periods) or _refuse_as_count(text)
            except TooLargeError as refusal:
                method.fall_back(refusal, quoted([text]))
            advance(1)
    sampled = [text for text in counts if text not in tables]
    tables |= {text: _sampled(case, text, counts[text], periods.ends, method, runs) for text in sampled}
    return {text: list(map(Demand.of, table)) for text, table in tables.items()}, sampled


def _refuse_as_count(text: str) -> NoReturn:
    raise ModelError(f"`{text}` is not a count: it must be a whole number, 0 or more, in every slice")


def _sampled(case: Case, text: str, count: Expr, ends: Integers, method: Method, runs: int) -> list[Floats]:
    """What `count_distributions` gives, from sampled histories."""
    if len(ends) * case.slices > _MOST_WEIGHTS:
        problem = f"{len(ends):,} periods in {case.slices:,} slices are too many to sample"
        raise TooLargeError(f"{problem}; lengthen the period or the step")
    period_of = np.searchsorted(ends, np.arange(case.slices))
    path_sums = [(count, 1.0 * (period_of == period)) for period in range(len(ends))]
    path_sums.append((is_no_count(count), np.ones(case.slices)))
    histograms: list[Floats] = [np.zeros(1) for _ in ends]
    for chunk in method.sampler.chunks(case, range(runs), path_sums=path_sums):
        totals, faults = chunk.path_sums[:-1], chunk.path_sums[-1]
        if faults.any():
            _refuse_as_count(text)
        if not totals.max() <= _LARGEST_COUNT:
            raise TooLargeError(f"`{text}` goes over {_LARGEST_COUNT:,} in one period, the limit on a count")
        for period, used in enumerate(np.rint(totals).astype(np.int64)):
            before = histograms[period]
            histograms[period] = 1.0 * np.bincount(used, minlength=len(before))
            histograms[period][: len(before)] += before
    return [histogram / runs for histogram in histograms]


def fleet_demands(of_one: Sequence[Demand], fleet: int, text: str) -> Sequence[Demand]:
    """In each period, the sum of `fleet` independent copies of one system's demand for the count `text`."""
    if fleet == 1:
        return of_one
    if sum(2 * _reach(demand, fleet) for demand in of_one) > _WIDEST_IN_ALL:
        problem = f"the fleet's demands for `{text}` span over {_WIDEST_IN_ALL:,} values in all"
        raise TooLargeError(f"{problem}; count in larger lots, or ask for fewer periods")
    return [_convolution_power(demand, fleet) for demand in of_one]


def _reach(one: Demand, fleet: int) -> int:
    """The fleet's demand is never this far from its mean, even if it is a sum of a few rare, large ones."""
    return int(12 * math.sqrt(fleet * one.variance)) + 20 * len(one.probabilities)


def _convolution_power(one: Demand, fleet: int) -> Demand:
    """ifft(fft(p) ** fleet). That gives the sum modulo the width of a window, which holds every likely demand."""
    reach = _reach(one, fleet)
    least = max(int(fleet * one.mean) - reach, 0)
    wrapped = np.fft.irfft(np.fft.rfft(one.probabilities, 2 * reach) ** fleet, 2 * reach)
    window = np.maximum(np.roll(wrapped, -least), 0.0)
    rounding = 1e-15 * fleet * window.max()
    first, last = np.flatnonzero(window > rounding)[[0, -1]]
    return Demand(least + int(first), window[first : last + 1].copy(), fleet * one.mean, fleet * one.variance)
