"""The replay: test at each look, and refit after an alarm or once the estimates are out of date."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.studies.fit.problem import Problem
from virmalab.studies.monitor.arrivals import Arrivals
from virmalab.studies.monitor.curves import Curves
from virmalab.studies.monitor.refitting import TETHER, refit
from virmalab.studies.monitor.stays import ROUGHNESS, Stays
from virmalab.studies.monitor.thresholds import Threshold, contrast

_OUT_OF_DATE = 2.5
"""The standard errors by which later records must contradict an estimate for it to be made again early."""


@dataclass(frozen=True)
class Schedule:
    """Times are in the model's unit."""

    reference_end: float | None
    """None if the model's values are taken as true."""
    window: float
    rate: float
    """Of false alarms, in a unit of time."""


class Alarm(NamedTuple):
    test: str
    statistic: float
    threshold: float


class Update(NamedTuple):
    cause: Literal["reference", "drift", "refit"]
    look: int
    since: int
    """The first look that the estimates rest on."""
    moved: list[int]
    """The coordinates that were estimated again."""
    x: Floats
    spread: Floats
    """The covariance of `x`."""
    doubt: Floats
    """The same, with room for what has drifted before to be drifting again, by too little to show yet."""
    alarms: tuple[Alarm, ...] = ()


class Watch:
    """There is a test for each coordinate, or one for all if there are `stays`."""

    def __init__(self, arrivals: Arrivals, problem: Problem, schedule: Schedule, stays: Stays | None) -> None:
        space = problem.space
        self._arrivals, self._space, self._schedule, self._stays = arrivals, space, schedule, stays
        self._x, self._spread = problem.starts[0].copy(), np.zeros((space.size, space.size))
        self.names = [stays.name] if stays else problem.coordinate_labels
        self._statistics, self._thresholds = np.full((2, len(arrivals.times), len(self.names)), np.nan)
        self._levels = [self._new_level() for _ in self.names]
        self._seen = np.concatenate([[0], np.cumsum(arrivals.counts)])
        # By coordinate: the first look after its last alarm, and how many entries its estimate rests on.
        self._epochs, self._used = np.zeros((2, space.size), dtype=np.int64)
        self._has_drifted = np.zeros(space.size, dtype=bool)
        self._is_known = np.full(space.size, schedule.reference_end is None)

        everything, end = list(range(space.size)), schedule.reference_end
        last = 0 if end is None else arrivals.after(end) - 1
        if end is not None:
            self._estimate(everything, 0, last, None)
        self.curves = Curves(arrivals, space, self._x)
        sized_on = arrivals.after(arrivals.times[0] + schedule.window) - 1 if end is None else last
        self.curves.centre(self._x, everything, 0, (self._window_start(sized_on), sized_on))
        spread = self._spread.copy()
        self.reference = Update("reference", last, 0, everything, self._x.copy(), spread, spread)

    def replay(self) -> list[Update]:
        """The reference, then each time that the estimates change."""
        updates, looks = [self.reference], range(self.reference.look + 1, len(self._arrivals.times))
        with task("Dates replayed", len(looks)) as advance:
            for look in looks:
                alarms = self._alarms(look)
                if update := self._after_alarm(look, alarms) if alarms else self._refreshed(look):
                    updates.append(update)
                advance(1)
        return updates

    def tests(self) -> pd.DataFrame:
        """Those of the replay. They are blank just after an alarm, since they start afresh."""
        tested = slice(self.reference.look + 1, None)
        dates = self._arrivals.dates[tested]
        columns = {
            "test": self.names * len(dates),
            "statistic": self._statistics[tested].ravel(),
            "threshold": self._thresholds[tested].ravel(),
        }
        return pd.DataFrame(columns, dates.repeat(len(self.names)))

    def _alarms(self, look: int) -> list[int]:
        times, tests = self._arrivals.times, len(self.names)
        chance = self._schedule.rate * (times[look] - times[look - 1]) / tests
        for index in range(tests):
            first = None if self._is_known[index] else int(self._epochs[index])
            if look == first:
                continue
            split = self._window_start(look) if first is None else self._split(first, look)
            weights = contrast(self._arrivals.counts, first, split, look)
            self._thresholds[look, index] = self._levels[index].at_next(weights, chance)
            self._statistics[look, index] = (
                self._stays.across(first or 0, split, look)
                if self._stays
                else self._ratio(index, split, look)
            )
        return np.flatnonzero(self._statistics[look] > self._thresholds[look]).tolist()

    def _new_level(self) -> Threshold:
        return Threshold(ROUGHNESS) if self._stays else Threshold()

    def _window_start(self, look: int) -> int:
        return min(self._arrivals.after(self._arrivals.times[look] - self._schedule.window), look)

    def _split(self, first: int, look: int) -> int:
        """Where the window starts. It is shorter while it would hold most of the records since `first`."""
        half = np.searchsorted(self._seen, (self._seen[first] + self._seen[look + 1]) / 2)
        return min(max(self._window_start(look), int(half)), look)

    def _ratio(self, index: int, split: int, look: int) -> float:
        if self._is_known[index]:
            return self.curves.against_centre(index, split, look)
        return self.curves.across(index, int(self._epochs[index]), split, look)

    def _after_alarm(self, look: int, alarms: list[int]) -> Update:
        suspects = list(range(self._space.size)) if self._stays else alarms
        times, window = self._arrivals.times, self._schedule.window
        earliest = self._arrivals.after(times[look] - 2 * window)
        # Half a window is always kept: a few odd rows make an alarm, but no estimate.
        latest = min(self._arrivals.after(times[look] - window / 2), look)

        def splits(index: int) -> range:
            first = 0 if self._is_known[index] else int(self._epochs[index]) + 1
            return range(max(first, earliest), max(first, latest) + 1)

        onset = max(
            (self._ratio(index, split, look), split) for index in suspects for split in splits(index)
        )[1]
        chosen = self.curves.entangled(suspects, look)
        self._has_drifted[chosen] = True
        update = self._refitted("drift", chosen, onset, look)
        # The records that raised the alarm were picked for being extreme, so later tests leave them out.
        self._epochs[update.moved], self._is_known[update.moved] = look + 1, False
        for index in alarms if self._stays else update.moved:
            self._levels[index] = self._new_level()
        raised = (Alarm(self.names[k], self._statistics[look, k], self._thresholds[look, k]) for k in alarms)
        return update._replace(alarms=tuple(raised))

    def _refreshed(self, look: int) -> Update | None:
        """Estimates are made again on twice as many entries, or on as many if those contradict them."""
        for index in np.flatnonzero(~self._is_known).tolist():
            first, used = int(self._epochs[index]), self._used[index]
            count = self._seen[look + 1] - self._seen[first]
            is_contradicted = count >= used and self.curves.against_centre(index, first, look) > _OUT_OF_DATE
            if count >= 2 * used or is_contradicted:
                chosen = np.flatnonzero((self._epochs == first) & ~self._is_known).tolist()
                return self._refitted("refit", chosen, first, look)
        return None

    def _refitted(self, cause: Literal["drift", "refit"], chosen: list[int], first: int, look: int) -> Update:
        self._estimate(chosen, first, look, self.curves.information(first, look)[np.ix_(chosen, chosen)])
        window = self._window_start(look), look
        self.curves.centre(self._x, chosen, first, window)
        doubt, drifted = self._spread.copy(), np.ix_(self._has_drifted, self._has_drifted)
        doubt[drifted] += np.linalg.inv(
            (self.curves.information(*window) + np.eye(len(doubt)) / TETHER**2)[drifted]
        )
        return Update(cause, look, first, chosen, self._x.copy(), self._spread.copy(), doubt)

    def _estimate(self, chosen: list[int], first: int, look: int, information: Floats | None) -> None:
        self._x[chosen], spread = refit(
            self._arrivals, self._space, self._x, chosen, (first, look), information
        )
        self._spread[chosen, :] = self._spread[:, chosen] = 0
        self._spread[np.ix_(chosen, chosen)] = spread
        self._used[chosen] = self._seen[look + 1] - self._seen[first]
