"""The highest proper maximum of the likelihood of a mixture of Weibull laws, among the many that it has.

The likelihood grows without bound as a part closes in on one failure, and has a spurious maximum wherever a few
failures happen to be close (McLachlan and Peel, Finite Mixture Models, section 3.10). Both are set aside as spikes.
The coordinates are the log-odds of each later part against the first, then the log shape and log scale of each part.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.estimation.lifetimes.condensed import condensed
from virmalab.estimation.lifetimes.fits import NoFit, noted, written_call, written_shares
from virmalab.estimation.lifetimes.mle import HIGHER, REGULAR_DROP, profiled
from virmalab.estimation.lifetimes.newton import local_maxima
from virmalab.estimation.lifetimes.objective import Estimate, LawLikelihood, Objective, ParameterColumns
from virmalab.files.lifetimes import Lifetimes
from virmalab.language.starts import FitPlan, Pilot, SearchRange, shape_range, time_range

_STEEPEST_PART = 60
_SPIKE_SHAPE, _SPIKE_FAILURES = 20, 5
"""A part is a spike if it is steeper than this and accounts for fewer failures than that."""
_CUTS = ((1, 2, False), (1, 1, True), (3, 2, True), (0.4, 2, False), (2, 4, False), (1, 4, True))
"""For each start: how unevenly the failures are cut, how much steeper each part is than the whole, and whether
the survivors go to the last part."""
_WINDOWS = ((2, 3), (4, 5), (8, 5), (16, 5), (32, 4))
"""A new part is put on each run of a half of the failures, a quarter, and so on, and so many of each are followed."""
_CLOSE_RIVAL = 1.0


class MixtureSearch:
    """The maxima for one number of parts. `simpler` is the search with one part fewer, if that is two or more."""

    def __init__(
        self,
        data: Lifetimes,
        pilot: Pilot,
        likelihood: Callable[[Lifetimes, FitPlan], LawLikelihood],
        simpler: "MixtureSearch | None" = None,
    ) -> None:
        self._data, self._pilot = data, pilot
        self._count: int = simpler._count + 1 if simpler else 2
        self._drop = REGULAR_DROP + 6 / math.sqrt(data.failures / self._count)
        """How far the log-likelihood falls at the ends of a 95% interval, as calibrated by `benchmarks/fit_law.py`."""
        self._objective = Objective(likelihood(condensed(data), self._plan(closed=False)), {})
        self._exact, self._capped = (
            Objective(likelihood(data, self._plan(closed=closed)), {}) for closed in (False, True)
        )
        """On the whole table, for the estimate. In the second, a part may stay at the steepest shape."""
        whole = np.array([[0], [math.log(pilot.shape)], [math.log(pilot.scale / pilot.typical)]])
        base = _parts(simpler.estimate.point[None])[0] if simpler else whole
        with np.errstate(all="ignore"):
            starts = [*self._cut_starts(), *self._split_starts(base), *self._window_starts(base)]
            scores, points = local_maxima(
                self._objective.surface(rough=True), np.vstack([*starts, self._outlier_starts(base)])
            )
            order = np.argsort(-scores)[: np.isfinite(scores).sum()]
            self._scores, self._points = scores[order], _in_order_of_scale(points[order])
            self._is_new = np.diff(self._scores, prepend=np.inf) < -HIGHER / 5
            self._is_candidate = self._is_new & ~self._is_spike(self._points)
            self.estimate: Estimate = self._highest_proper()

    def fit(self) -> Estimate:
        """With its intervals, and what the search leaves in doubt."""
        with np.errstate(all="ignore"):
            maxima = self._points[self._is_candidate]
            fit, point, spread = profiled(
                self._objective, self.estimate, maxima, self._drop, _in_order_of_scale
            )
            fit = noted(fit, *self._doubts())
        parts, estimates = range(1, self._count + 1), fit.parameters
        names = [f"{name}_{k}" for k in parts for name in ("weight", "shape", "scale")]
        weights = written_shares([estimates[f"weight_{k}"] for k in parts], 7)
        laws = [
            written_call("weibull", {"shape": estimates[f"shape_{k}"], "scale": estimates[f"scale_{k}"]})
            for k in parts
        ]
        fit = replace(
            fit,
            parameters={name: estimates[name] for name in names},
            intervals={name: fit.intervals[name] for name in names},
            line=f"mixture({', '.join(f'({weight}, {law})' for weight, law in zip(weights, laws, strict=True))})",
        )
        return Estimate(fit, point, spread)

    def _plan(self, *, closed: bool) -> FitPlan:
        parts = range(1, self._count + 1)
        ranges = [SearchRange(f"share_{k}", 1e-7, 1e7) for k in parts[1:]]
        for k in parts:
            ranges.append(replace(shape_range(f"shape_{k}", most=_STEEPEST_PART), closed=(False, closed)))
            ranges.append(time_range(f"scale_{k}", self._pilot.typical))

        def with_weights(searched: ParameterColumns) -> ParameterColumns:
            odds = {k: searched.get(f"share_{k}", np.ones_like(searched["shape_1"])) for k in parts}
            whole = sum(odds.values())
            weights = {f"weight_{k}": odds[k] / whole for k in parts}
            return weights | {name: value for name, value in searched.items() if not name.startswith("share")}

        return FitPlan(ranges, [], with_weights)

    def _cut_starts(self) -> Iterator[Floats]:
        """The failures cut into consecutive parts in several ways."""
        data, pilot = self._data, self._pilot
        seen = data.failures / data.units
        for power, steep, stretched in _CUTS:
            edges = np.linspace(0, 1, self._count + 1) ** power
            scales, weights = data.failure_ages((edges[1:] + edges[:-1]) / 2), np.diff(edges)
            if stretched:
                scales[-1], weights = max(1.2 * pilot.scale, scales[-1]), weights * seen
                weights[-1] += 1 - seen
            shapes = np.full(self._count, min(steep * pilot.shape, 15))
            yield _coordinates(np.log([[weights, shapes, scales / pilot.typical]]))

    def _split_starts(self, base: Floats) -> Iterator[Floats]:
        """Each part of the simpler fit shares its weight with a wider one, or with a later one."""
        for k, (_, log_shape, _) in enumerate(base.T):
            for new, old in (([-1.5, -1, 0], [0, 0.3, 0]), ([0, 0.5, 0.7], [0, 0.5, -0.7])):
                units = np.array([1, 1, math.exp(-log_shape)])
                parts = np.column_stack([base, base[:, k] + new * units])
                parts[:, k] += old * units
                yield _coordinates(parts[None])

    def _window_starts(self, base: Floats) -> Iterator[Floats]:
        """The simpler fit and a new part on a run of consecutive failures, for the runs where that is most likely."""
        data = self._data
        for runs, followed in _WINDOWS:
            if runs > 4 and data.failures < 2 * runs:
                return
            firsts = np.linspace(0, 1 - 1 / runs, 3 * runs - 2)
            early, middle, late = (
                np.log(data.failure_ages(firsts + share / runs) / self._pilot.typical)
                for share in (0.1, 0.6, 0.9)
            )
            # From 10% to 90% of a Weibull law, the log of the age grows by 3.1 / shape.
            shapes = np.clip(3.1 / (late - early), 0.3, 0.7 * _STEEPEST_PART)
            weights = np.full(len(firsts), 0.6 / runs * data.failures / data.units)
            starts = _with_part(base, weights, shapes, middle)
            scores = np.r_[-np.inf, self._objective.scores(starts, rough=True), -np.inf]
            is_peak = (scores[1:-1] >= scores[:-2]) & (scores[1:-1] > scores[2:])
            yield starts[np.lexsort([-scores[1:-1], ~is_peak])[:followed]]

    def _outlier_starts(self, base: Floats) -> Floats:
        """The simpler fit and a new part on the first few failures, or on the last few."""
        data, few = self._data, np.array([1, 2, 4])
        shares = np.minimum((few - 0.5) / data.failures, 1)
        scales = np.log(data.failure_ages(np.r_[shares, 1 - shares[:2]]) / self._pilot.typical)
        return _with_part(base, np.r_[few, few[:2]] / (data.units + 1), np.full(len(scales), 4), scales)

    def _is_spike(self, points: Floats) -> Booleans:
        data, parts = self._data, _parts(points)[..., None]
        left, right, count = (column[data.failed] for column in (data.left, data.right, data.count))
        shapes, scales = np.exp(parts[:, 1]), np.exp(parts[:, 2]) * self._pilot.typical
        before, after = (np.exp(-((ages / scales) ** shapes)) for ages in (left, right * (1 + 1e-4)))
        chances = np.exp(parts[:, 0]) * (before - after)
        shares = np.nan_to_num(chances / chances.sum(axis=1, keepdims=True))
        # At the steepest shape, failures of one age count once: rounded ages make a spike of any number.
        failures = np.where(_is_capped(points), shares.sum(axis=2), shares @ count)
        return np.asarray(((shapes[..., 0] > _SPIKE_SHAPE) & (failures < _SPIKE_FAILURES)).any(axis=1))

    def _highest_proper(self) -> Estimate:
        """A part at the steepest shape, or a refusal, gives way to a proper maximum within its confidence region."""
        scores, points = self._scores[self._is_candidate], self._points[self._is_candidate]
        refusals = []
        for point in points[scores >= scores.max(initial=-np.inf) - self._drop]:
            try:
                estimate = self._exact.best_near("mixture", point)
                if not self._is_spike(estimate.point[None])[0]:
                    return estimate
            except NoFit as refusal:
                refusals.append(refusal)
        if not refusals:
            raise NoFit("at every maximum, a part closes in on a few failures")
        if not _is_capped(points[:1]).any():
            raise refusals[0]
        return self._capped.best_near("mixture", points[0])

    def _doubts(self) -> Iterator[str]:
        point = self.estimate.point[None]
        if _is_capped(point).any():
            yield "So steep a part may be a chance cluster of failures: use it only if it has a known cause."
        gaps = self._scores - self._objective.scores(point, rough=True)[0]
        is_reached = np.abs(gaps) < HIGHER
        if (gaps > HIGHER).any():
            highest = self._exact.scores(self._points[:1])[0]
            yield (
                f"This maximum may not be the highest. The log-likelihood reaches {highest:.6g} where a part closes "
                "in on a few failures or has no bound, which is set aside."
            )
        elif (gaps[~is_reached] > -_CLOSE_RIVAL).any() or is_reached.sum() < 2:
            yield "This maximum may not be the highest: the likelihood has several, and a search can miss one."


def _with_part(base: Floats, weights: Floats, shapes: Floats, log_scales: Floats) -> Floats:
    """A point for each of several parts that might be added to `base`."""
    new = np.array([np.log(weights / (1 - weights)), np.log(shapes), log_scales]).T
    return _coordinates(np.dstack([np.tile(base, (len(new), 1, 1)), new]))


def _is_capped(points: Floats) -> Booleans:
    """(points, parts): whether the part has the steepest shape."""
    return np.asarray(_parts(points)[:, 1] > math.log(_STEEPEST_PART) - 1e-3)


def _parts(points: Floats) -> Floats:
    """(points, 3, parts): the logarithms of the weight, the shape and the scale."""
    count = (points.shape[1] + 1) // 3
    odds = np.insert(points[:, : count - 1], 0, 0, axis=1)
    weights = odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)
    return np.stack([weights, points[:, count - 1 :: 2], points[:, count::2]], axis=1)


def _coordinates(parts: Floats) -> Floats:
    laws = parts[:, 1:].transpose(0, 2, 1).reshape(len(parts), -1)
    return np.hstack([parts[:, 0, 1:] - parts[:, 0, :1], laws])


def _in_order_of_scale(points: Floats) -> Floats:
    parts = _parts(points)
    return _coordinates(np.take_along_axis(parts, np.argsort(parts[:, 2:], axis=2), axis=2))
