"""What each look adds to the log-likelihood, given all that came before, as each coordinate moves alone.

The engine's forward pass gives the probability of each slice given the earlier ones, so one pass over the whole
table serves every date, and uses nothing later than that date.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError, ModelError
from virmalab.inference.exact import log_likelihoods
from virmalab.network.records import EncodedRecords, History, batches
from virmalab.studies.fit.space import Space
from virmalab.studies.monitor.arrivals import Arrivals

# In standard errors of one window. A drift beyond the last knot is over any threshold already.
_KNOTS = np.array([-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0])
_BETWEEN = CubicSpline(_KNOTS, np.eye(len(_KNOTS)))(np.linspace(-5, 5, 401)).T
_WIDEST, _NUDGE, _NARROWINGS = 0.4, 1e-5, 8
_ENTANGLED = 0.25


class _Batch(NamedTuple):
    laid_out: EncodedRecords
    rows: Integers
    """Each row of the timeline, once for each history that shares it."""
    looks: Integers


class Curves:
    """Spans of looks run from `first` to `last`, both included.

    A curve is kept as its gains at a few knots around the estimate, and read between them by a spline.
    """

    def __init__(self, arrivals: Arrivals, space: Space, x: Floats) -> None:
        self._arrivals, self._space, self._size = arrivals, space, len(arrivals.times)
        self._batches = _laid_out(arrivals)
        self._looks = np.concatenate([batch.looks for batch in self._batches])
        self._widths = np.zeros(space.size)
        self._gains = np.zeros((space.size, self._size, len(_KNOTS)))
        self._sums = np.zeros((space.size, self._size + 1, len(_KNOTS)))
        here = self._logs(x)
        slopes = np.array([self._logs(x + nudge) - here for nudge in _NUDGE * np.eye(space.size)]) / _NUDGE
        slopes[~np.isfinite(slopes) | (np.abs(slopes) < 1e-7)] = 0
        self._products = np.array([[self._by_look(one * other) for one in slopes] for other in slopes])

    def information(self, first: int, last: int) -> Floats:
        """Fisher's, from the products of the slopes of each slice."""
        return np.asarray(self._products[:, :, first : last + 1].sum(axis=2))

    def entangled(self, chosen: Collection[int], last: int) -> list[int]:
        """These coordinates, and those that the records so far confuse with them."""
        information = self.information(0, last)
        scale = np.sqrt(np.diag(information))
        is_linked = np.abs(information) > _ENTANGLED * np.outer(scale, scale)
        is_in = np.isin(np.arange(len(scale)), list(chosen))
        for _ in scale:
            is_in |= is_linked[is_in].any(axis=0)
        return np.flatnonzero(is_in).tolist()

    def centre(self, x: Floats, moved: Collection[int], first: int, window: tuple[int, int]) -> None:
        """Work the curves out again from look `first` on, around `x`. Those that `moved` get knots to suit `window`."""
        here = self._by_look(self._logs(x))
        deviations = np.maximum(np.diag(self.information(*window)), _WIDEST**-2) ** -0.5
        for index in range(len(x)):
            if index in moved:
                self._widths[index] = deviations[index]
            elif np.allclose(self._gain(x, index, _KNOTS[-1], here)[first:], self._gains[index, first:, -1]):
                continue
            self._draw(x, index, here, first)
        self._sums[:, 1:] = np.cumsum(self._gains, axis=1)

    def against_centre(self, index: int, first: int, last: int) -> float:
        """The root of the likelihood-ratio statistic of these looks against the value in force."""
        return float(np.sqrt(2 * max(self._best(index, first, last), 0.0)))

    def across(self, index: int, first: int, split: int, last: int) -> float:
        """The same for one value before look `split` and another from it on, against one value throughout."""
        apart = self._best(index, first, split - 1) + self._best(index, split, last)
        return float(np.sqrt(2 * max(apart - self._best(index, first, last), 0.0)))

    def _best(self, index: int, first: int, last: int) -> float:
        return float(((self._sums[index, last + 1] - self._sums[index, first]) @ _BETWEEN).max())

    def _draw(self, x: Floats, index: int, here: Floats, first: int) -> None:
        for _ in range(_NARROWINGS):
            gains = np.array([self._gain(x, index, knot, here) for knot in _KNOTS]).T
            if np.isfinite(gains).all():
                self._gains[index, first:] = gains[first:]
                return
            # Some records are impossible so far out. The earlier looks must follow onto the nearer knots.
            self._widths[index], first = self._widths[index] / 2, 0
        raise DataError(
            f"some rows of {self._arrivals.records.name} are impossible at values next to the estimates, so no "
            "drift can be measured; leave out of --free any parameter that sets the earliest time of a move, or "
            "that takes a probability such as `base * factor` to 1"
        )

    def _gain(self, x: Floats, index: int, knot: float, here: Floats) -> Floats:
        moved = x + knot * self._widths[index] * (np.arange(len(x)) == index)
        return self._by_look(self._logs(moved)) - here if knot else np.zeros(self._size)

    def _by_look(self, by_row: Floats) -> Floats:
        return np.asarray(np.bincount(self._looks, by_row, self._size), dtype=np.float64)

    def _logs(self, x: Floats) -> Floats:
        logs = []
        try:
            case = self._arrivals.records.roles.model.case.with_values(self._space.named_at(x))
            for laid_out, rows, _ in self._batches:
                network = laid_out.network
                logs.append(log_likelihoods(case.on(network), laid_out.timeline)[rows])
        except ModelError:
            return np.full(len(self._looks), -np.inf)
        return np.concatenate(logs)


def _laid_out(arrivals: Arrivals) -> list[_Batch]:
    places: dict[History, list[int]] = {}
    for place, history in enumerate(arrivals.records.histories):
        places.setdefault(history, []).append(place)
    distinct, found = list(places), []
    for run in batches(distinct):
        laid_out = arrivals.records.laid_out(distinct[run])
        rows, looks = [], []
        for history, last_row in zip(distinct[run], laid_out.last_rows.tolist(), strict=True):
            # A history first seen in mid-life is conditional on that first entry.
            first = history.first if history.opening == "new" else history.entries[0].slice + 1
            slices = np.arange(first, history.last + 1)
            rows += [last_row - history.last + slices] * len(places[history])
            looks += [arrivals.looks_of(place, slices) for place in places[history]]
        found.append(_Batch(laid_out, np.concatenate(rows), np.concatenate(looks)))
    return found
