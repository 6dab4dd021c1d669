"""Sequential detection of a change in the parameters, and their estimates as the records come in.

Write l_A(u) for the log-likelihood that the looks A add, given all before them, as one coordinate u moves alone.
At each look, a window W of the latest looks is tested against the earlier ones E by the likelihood ratio:

    z = sqrt(2 * (max l_E + max l_W - max (l_E + l_W)))

or by z = sqrt(2 * (max l_W - l_W(u_0))) if u_0 is taken as true. With no change, z is about the size of a standard
normal. Over its threshold it is an alarm: the change is dated, and the estimates are made on what came since.
"""

import math
from collections import Counter, deque
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import task
from virmalab.errors import DataError, ModelError
from virmalab.estimation.arrivals import Arrivals
from virmalab.estimation.likelihood import Likelihood
from virmalab.estimation.maximum_likelihood import FitProblem
from virmalab.estimation.optimizer import LikelihoodObjective, Point, covariance_at, maximize
from virmalab.estimation.parameters import ParameterSpace
from virmalab.language.special import normal_density

# In standard errors of one window. A drift beyond the last knot is over any threshold already.
_KNOTS = np.array([-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0])
_SPLINE_BASIS = CubicSpline(_KNOTS, np.eye(len(_KNOTS)))(np.linspace(-5, 5, 401)).T
_WIDEST_DEVIATION, _DIFFERENCE_STEP, _NARROWINGS = 0.4, 1e-5, 8
_CONFOUNDED_CORRELATION = 0.25
_LOWEST_THRESHOLD, _HIGHEST_THRESHOLD, _LOOKS_AVERAGED = 1.0, 12.0, 16
_RATE_SPENT = 0.8
"""On simulated normal noise, the true rate of false alarms is up to a quarter over the approximation."""
_KOLMOGOROV_ROUGHNESS = 1.3
"""About how much faster than a normal statistic the widest gap between two distributions crosses its threshold."""
_PRIOR_DEVIATION = 2.0
"""Of a weak prior around the former coordinates. Without it, a window with no event would put a rate at 0."""
_OUT_OF_DATE = 2.5
"""The standard errors by which later records must contradict an estimate for it to be made again early."""


class LikelihoodCurves:
    """l_A(u) for each coordinate and any span of looks, as its gains at a few knots and a spline between them.

    The filter gives the probability of each slice given the earlier ones, so one pass over the whole table
    serves every look, and uses nothing later than that look.
    """

    def __init__(self, arrivals: Arrivals, space: ParameterSpace, x: Floats) -> None:
        self._space, self._size, histories = space, len(arrivals.times), arrivals.records.histories
        self._likelihood = Likelihood(arrivals.records, Counter(histories))
        last_rows, rows, looks = self._likelihood.last_rows, [], []
        for index, history in sorted(enumerate(histories), key=lambda pair: last_rows[pair[1]]):
            # A history first seen in mid-life is conditional on that first entry.
            first = history.first if history.opening == "new" else history.entries[0].slice + 1
            slices = np.arange(first, history.last + 1)
            rows.append(last_rows[history] - history.last + slices)
            looks.append(arrivals.looks_of(index, slices))
        self._rows, self._looks = np.concatenate(rows), np.concatenate(looks)
        self._widths = np.zeros(space.size)
        self._gains = np.zeros((space.size, self._size, len(_KNOTS)))
        self._cumulative = np.zeros((space.size, self._size + 1, len(_KNOTS)))
        here, steps = self._by_slice(x), _DIFFERENCE_STEP * np.eye(space.size)
        scores = np.array([self._by_slice(x + step) - here for step in steps]) / _DIFFERENCE_STEP
        scores[~np.isfinite(scores) | (np.abs(scores) < 1e-7)] = 0
        self._products = np.array([[self._by_look(one * other) for one in scores] for other in scores])

    def information(self, first: int, last: int) -> Floats:
        """(coordinates, coordinates): Fisher's, as the sum of the outer products of each slice's score."""
        return np.asarray(self._products[:, :, first : last + 1].sum(axis=2))

    def confounded(self, chosen: Collection[int], last: int) -> list[int]:
        """These coordinates, and those that the records so far confuse with them."""
        information = self.information(0, last)
        scale = np.sqrt(np.diag(information))
        is_linked = np.abs(information) > _CONFOUNDED_CORRELATION * np.outer(scale, scale)
        is_in = np.isin(np.arange(len(scale)), list(chosen))
        for _ in scale:
            is_in |= is_linked[is_in].any(axis=0)
        return np.flatnonzero(is_in).tolist()

    def centre(self, x: Floats, moved: Collection[int], first: int, window: tuple[int, int]) -> None:
        """Compute the curves from look `first` on, around `x`. Those that `moved` get knots to suit `window`."""
        here = self._by_look(self._by_slice(x))
        deviations = np.maximum(np.diag(self.information(*window)), _WIDEST_DEVIATION**-2) ** -0.5
        for index in range(len(x)):
            if index in moved:
                self._widths[index] = deviations[index]
            elif np.allclose(self._gain(x, index, _KNOTS[-1], here)[first:], self._gains[index, first:, -1]):
                continue
            self._compute(x, index, here, first)
        self._cumulative[:, 1:] = np.cumsum(self._gains, axis=1)

    def one_sample(self, index: int, first: int, last: int) -> float:
        """z for these looks, against the value at the centre."""
        return math.sqrt(2 * max(self._highest(index, first, last), 0.0))

    def two_sample(self, index: int, first: int, split: int, last: int) -> float:
        """z for one value before look `split` and another from it on, against one value throughout."""
        apart = self._highest(index, first, split - 1) + self._highest(index, split, last)
        return math.sqrt(2 * max(apart - self._highest(index, first, last), 0.0))

    def _highest(self, index: int, first: int, last: int) -> float:
        cumulative = self._cumulative[index]
        return float(((cumulative[last + 1] - cumulative[first]) @ _SPLINE_BASIS).max())

    def _compute(self, x: Floats, index: int, here: Floats, first: int) -> None:
        for _ in range(_NARROWINGS):
            gains = np.array([self._gain(x, index, knot, here) for knot in _KNOTS]).T
            if np.isfinite(gains).all():
                self._gains[index, first:] = gains[first:]
                return
            # Some records are impossible so far out. The earlier looks must follow onto the nearer knots.
            self._widths[index], first = self._widths[index] / 2, 0
        raise DataError(
            f"some rows of {self._likelihood.records.name} are impossible at values next to the estimates, so no "
            "drift can be measured; leave out of --free any parameter that sets the earliest time of a move, or "
            "that takes a probability such as `base * factor` to 1"
        )

    def _gain(self, x: Floats, index: int, knot: float, here: Floats) -> Floats:
        moved = x + knot * self._widths[index] * (np.arange(len(x)) == index)
        return self._by_look(self._by_slice(moved)) - here if knot else np.zeros(self._size)

    def _by_look(self, by_slice: Floats) -> Floats:
        return np.asarray(np.bincount(self._looks, by_slice, self._size), dtype=np.float64)

    def _by_slice(self, x: Floats) -> Floats:
        try:
            return self._likelihood.by_slice(self._space.named_at(x))[self._rows]
        except ModelError:
            return np.full(len(self._rows), -np.inf)


class AlarmThreshold:
    """The level b that keeps the false alarms of one statistic to their rate, from look to look.

    Overlapping windows cross a level in clumps, and only the first crossing is an alarm. With d = 1 - the
    correlation of z with the z before, a look starts a clump with the probability (Siegmund's approximation)

        2 * b * phi(b) * d * nu(b * sqrt(2 d)),     nu(2 h) = (Phi(h) - 1/2) / (h * (h * Phi(h) + phi(h)))

    That supposes a steady level, so b is set for the latest looks together.
    """

    def __init__(self, roughness: float = 1.0) -> None:
        self._roughness = roughness
        self._contrast: Floats | None = None
        self._latest: deque[tuple[float, float]] = deque(maxlen=_LOOKS_AVERAGED)

    def at_next(self, contrast: Floats, chance: float) -> float:
        """`chance` is this look's share of the false alarms."""
        correlation = 0.0 if self._contrast is None else float(contrast @ self._contrast)
        self._contrast = contrast
        self._latest.append((self._roughness * max(1 - correlation, 1e-12), chance))
        decorrelations, chances = np.array(self._latest).T

        def excess(level: float) -> float:
            half = level * np.sqrt(2 * decorrelations) / 2
            nu = (ndtr(half) - 0.5) / half / (half * ndtr(half) + normal_density(half))
            clumps = 2 * normal_density(level) * level * decorrelations * nu
            return float(np.minimum(clumps, 2 * ndtr(-level)).sum() - _RATE_SPENT * chances.sum())

        low, high = _LOWEST_THRESHOLD, _HIGHEST_THRESHOLD
        if excess(low) <= 0:
            return low
        return high if excess(high) >= 0 else float(brentq(excess, low, high, xtol=1e-4))


def contrast(counts: Integers, first: int | None, split: int, last: int) -> Floats:
    """(looks,): a test statistic's unit vector of weights on the looks; the product of two is their correlation.

    It is the mean from look `split` to `last`, less the mean from `first` to before `split` unless that is known.
    """
    weights = np.zeros(len(counts))
    weights[split : last + 1] = 1 / counts[split : last + 1].sum()
    if first is not None:
        weights[first:split] = -1 / counts[first:split].sum()
    weights *= np.sqrt(counts)
    return weights / np.linalg.norm(weights)


def kolmogorov_smirnov(earlier: Floats, later: Floats) -> float:
    """The two-sample test, as the z that has the same p-value."""
    from scipy.stats import ks_2samp

    method = "exact" if min(len(earlier), len(later)) < 50 and len(earlier) < 1000 else "asymp"
    return float(abs(ndtri(max(ks_2samp(earlier, later, method=method).pvalue, 1e-300) / 2)))


class Update(NamedTuple):
    """At `look`, the coordinates `moved` were estimated again, on the records from look `since` on."""

    cause: Literal["reference", "drift", "refit"]
    look: int
    since: int
    moved: list[int]
    x: Floats
    covariance: Floats
    cautious_covariance: Floats
    """With room for what has drifted before to be drifting again, by too little to show yet."""
    alarms: Collection[int] = ()
    """The tests that were over their threshold."""


class DriftDetector:
    """Fits the records up to `reference_end`, or with None takes the model as true; then `replay` tests the rest.

    There is a test for each coordinate. If the records are complete stays in a state named `stay`, there is one
    of Kolmogorov and Smirnov instead. `statistics` and `thresholds` are (looks, tests), NaN where none was made.
    """

    def __init__(
        self,
        problem: FitProblem,
        arrivals: Arrivals,
        reference_end: float | None,
        window: float,
        stay: str | None,
    ) -> None:
        space, histories = problem.space, arrivals.records.histories
        self._arrivals, self._space, self._window = arrivals, space, window
        self._x, self._covariance = problem.starts[0].copy(), np.zeros((space.size, space.size))
        self.tests = [stay] if stay else space.coordinate_labels
        self.statistics, self.thresholds = np.full((2, len(arrivals.times), len(self.tests)), np.nan)
        self._roughness = _KOLMOGOROV_ROUGHNESS if stay else 1.0
        self._levels = [AlarmThreshold(self._roughness) for _ in self.tests]
        self._stay_lengths = np.array([history.entries[-1].time for history in histories if stay])
        self._stay_looks = np.array(
            [arrivals.looks_of(k, np.array(0)) for k in range(len(self._stay_lengths))]
        )
        self._entries_before = np.concatenate([[0], np.cumsum(arrivals.counts)])
        # By coordinate: the first look after its last alarm, and how many entries its estimate rests on.
        self._first_looks, self._entries_used = np.zeros((2, space.size), dtype=np.int64)
        self._has_drifted = np.zeros(space.size, dtype=bool)
        self._is_known = np.full(space.size, reference_end is None)

        everything, last = list(range(space.size)), 0
        if reference_end is None:
            sized_on = arrivals.after(arrivals.times[0] + window) - 1
        else:
            sized_on = last = arrivals.after(reference_end) - 1
            self._estimate(everything, 0, last, None)
        self.curves = LikelihoodCurves(arrivals, space, self._x)
        self.curves.centre(self._x, everything, 0, (self._window_start(sized_on), sized_on))
        covariance = self._covariance.copy()
        self.reference = Update("reference", last, 0, everything, self._x.copy(), covariance, covariance)

    def replay(self, false_alarm_rate: float) -> list[Update]:
        """The reference, then each change of the estimates. The rate is for a unit of time and all the tests."""
        updates, times = [self.reference], self._arrivals.times
        looks = range(self.reference.look + 1, len(times))
        with task("Dates replayed", len(looks)) as advance:
            for look in looks:
                alarms = self._test(
                    look, false_alarm_rate * (times[look] - times[look - 1]) / len(self.tests)
                )
                if update := self._after_alarm(look, alarms) if alarms else self._refresh(look):
                    updates.append(update)
                advance(1)
        return updates

    def _test(self, look: int, chance: float) -> list[int]:
        for index in range(len(self.tests)):
            first = None if self._is_known[index] else int(self._first_looks[index])
            if look == first:
                continue
            split = self._window_start(look)
            # The window is shorter while it would hold most of the records since `first`.
            if first is not None:
                half = self._entries_before[[first, look + 1]].mean()
                split = min(max(split, int(np.searchsorted(self._entries_before, half))), look)
            weights = contrast(self._arrivals.counts, first, split, look)
            self.thresholds[look, index] = self._levels[index].at_next(weights, chance)
            if self._arrivals.whole:
                lengths, looks = self._stay_lengths, self._stay_looks
                earlier, later = (looks >= (first or 0)) & (looks < split), (looks >= split) & (looks <= look)
                self.statistics[look, index] = kolmogorov_smirnov(lengths[earlier], lengths[later])
            else:
                self.statistics[look, index] = self._likelihood_ratio(index, split, look)
        return np.flatnonzero(self.statistics[look] > self.thresholds[look]).tolist()

    def _window_start(self, look: int) -> int:
        return min(self._arrivals.after(self._arrivals.times[look] - self._window), look)

    def _likelihood_ratio(self, index: int, split: int, look: int) -> float:
        if self._is_known[index]:
            return self.curves.one_sample(index, split, look)
        return self.curves.two_sample(index, int(self._first_looks[index]), split, look)

    def _after_alarm(self, look: int, alarms: list[int]) -> Update:
        """The change is dated by the likeliest split in the last two windows."""
        arrivals = self._arrivals
        suspects = list(range(self._space.size)) if arrivals.whole else alarms
        earliest = arrivals.after(arrivals.times[look] - 2 * self._window)
        # Half a window is always kept: a few odd rows make an alarm, but no estimate.
        latest = min(arrivals.after(arrivals.times[look] - self._window / 2), look)
        firsts = np.where(self._is_known, 0, self._first_looks + 1).tolist()
        _, onset = max(
            (self._likelihood_ratio(index, split, look), split)
            for index in suspects
            for split in range(max(firsts[index], earliest), max(firsts[index], latest) + 1)
        )
        chosen = self.curves.confounded(suspects, look)
        self._has_drifted[chosen] = True
        update = self._refit(chosen, onset, look)
        # The records that raised the alarm were picked for being extreme, so later tests leave them out.
        self._first_looks[chosen], self._is_known[chosen] = look + 1, False
        for index in alarms if arrivals.whole else chosen:
            self._levels[index] = AlarmThreshold(self._roughness)
        return update._replace(cause="drift", alarms=alarms)

    def _refresh(self, look: int) -> Update | None:
        """Estimates are made again on twice as many entries, or on as many if those contradict them."""
        for index in np.flatnonzero(~self._is_known).tolist():
            first, used = int(self._first_looks[index]), self._entries_used[index]
            count = self._entries_before[look + 1] - self._entries_before[first]
            if count >= 2 * used or (
                count >= used and self.curves.one_sample(index, first, look) > _OUT_OF_DATE
            ):
                chosen = np.flatnonzero((self._first_looks == first) & ~self._is_known).tolist()
                return self._refit(chosen, first, look)
        return None

    def _refit(self, chosen: list[int], first: int, look: int) -> Update:
        prior, window = np.eye(self._space.size) / _PRIOR_DEVIATION**2, (self._window_start(look), look)
        information = (self.curves.information(first, look) + prior)[np.ix_(chosen, chosen)]
        self._estimate(chosen, first, look, np.linalg.inv(information))
        self.curves.centre(self._x, chosen, first, window)
        cautious, drifted = self._covariance.copy(), np.ix_(self._has_drifted, self._has_drifted)
        cautious[drifted] += np.linalg.inv((self.curves.information(*window) + prior)[drifted])
        return Update("refit", look, first, chosen, self._x.copy(), self._covariance.copy(), cautious)

    def _estimate(self, chosen: list[int], first: int, last: int, rough_covariance: Floats | None) -> None:
        """Maximise log L(records up to `last`) - log L(records before `first`) + the weak log-prior."""
        space, former, variance = self._space, self._x[chosen], _PRIOR_DEVIATION**2
        before, after = (
            LikelihoodObjective(Likelihood(r), space) for r in self._arrivals.around(first, last)
        )

        def objective(part: Floats) -> Point:
            x, move = self._x.copy(), part - former
            x[chosen] = part
            earlier, later = before(x), after(x)
            if not np.isfinite(later.value + earlier.value):
                return Point(part, -np.inf, np.zeros(len(part)))
            value = later.value - earlier.value - float(move @ move) / (2 * variance)
            return Point(part, value, (later.gradient - earlier.gradient)[chosen] - move / variance)

        best = maximize(objective, objective(former), space.limits[:, chosen], 0.02, rough_covariance).point
        self._covariance[chosen, :] = self._covariance[:, chosen] = 0
        self._covariance[np.ix_(chosen, chosen)] = covariance_at(objective, best, _PRIOR_DEVIATION)
        self._x[chosen] = best.x
        self._entries_used[chosen] = self._entries_before[last + 1] - self._entries_before[first]
