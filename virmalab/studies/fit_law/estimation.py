"""Maximum likelihood over a few parameters, with intervals, and a refusal when there is no maximum.

The search runs in coordinates that have no unit of time, so days and years give the same fit.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from virmalab.errors import VirmalabError
from virmalab.studies.fit_law.fits import FittedLaw, Floats, NoFit

Values = Mapping[str, Floats]
"""Each parameter as a column with a row for each point, so that many points are tried in one call."""

_Z = 1.959963984540054
_BATCH_CELLS = 200_000
_GRADIENT_STEP = 1e-6
_AT_LIMIT = 1e-6
_SCANNED, _HOPELESS = 200, 10
"""A start moves to the best of so many points on a line, if that gains so much log-likelihood for each event."""
_HOPS, _SMOOTH_SHAPE = 16, 3
"""An onset is tried at so many failures nearby, unless the shape is so high that they leave no kink."""
_ONSETS = ("onset", "location")
_LEAST_INFORMATION = 4e-3
"""Below this, a standard error is over 15 in the logarithm."""


@dataclass(frozen=True)
class Parameter:
    """A parameter, searched between `low` and `high` times `unit`."""

    name: str
    low: float
    high: float
    unit: float = 1.0
    logarithmic: bool = True
    closed: tuple[bool, bool] = (False, False)
    """Whether each limit is a value of the law's own. At any other limit, the search has run away."""

    def coordinate(self, value: float) -> float:
        ratio = min(max(value / self.unit, self.low), self.high)
        return math.log(ratio) if self.logarithmic else ratio

    def value(self, coordinate: Floats) -> Floats:
        return self.unit * (np.exp(coordinate) if self.logarithmic else coordinate)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.coordinate(self.low * self.unit), self.coordinate(self.high * self.unit)


@dataclass(frozen=True)
class Problem:
    parameters: Sequence[Parameter]
    starts: Sequence[Mapping[str, float]]
    log_likelihood: Callable[[Values], Floats]
    rows: int
    observations: float
    """The sample size in the BIC."""
    events: float
    """The failures or increments. The search climbs the likelihood per event, so a table doubled leads it alike."""
    finish: Callable[[Values], Values] = lambda values: values
    """From what is searched to what the law takes, where they differ."""
    rough: Callable[[Values], Floats] | None = None
    """A cheaper likelihood, on which the starts are compared."""
    kinks: Floats = field(default_factory=lambda: np.empty(0))
    """The ages of the failures that an onset may pass."""


def estimate(law: str, problem: Problem, held: Mapping[str, float]) -> FittedLaw:
    """The highest proper maximum that the starts lead to."""
    with np.errstate(all="ignore"):
        surface = _Surface(problem, held)
        if held.get("shape", 1) < 1 and surface.onset is not None:
            raise NoFit(
                "with a shape under 1, the likelihood grows without bound as wear starts at a failure"
            )
        starts = {
            tuple(parameter.coordinate(start[parameter.name]) for parameter in surface.free): None
            for start in problem.starts
        }
        if held:
            starts |= {tuple(surface.suited(np.array(start))): None for start in starts}
        peaks = [surface.climb(np.array(start), rough=True) for start in starts]
        refusals: dict[float, NoFit] = {}
        for height, point in sorted(peaks, key=lambda peak: -peak[0]):
            if math.isfinite(height) and round(height, 2) not in refusals:
                try:
                    return surface.best_near(law, point)
                except NoFit as refusal:
                    refusals[round(height, 2)] = refusal
                    # A likelihood that is flat at its top has no better maximum further down.
                    if isinstance(refusal, _Flat):
                        break
    raise next(iter(refusals.values()), NoFit("these records are impossible under it"))


class _Flat(NoFit):
    """The likelihood is level, or still rising, along some direction at its top."""


class _Surface:
    """The log-likelihood as a function of the coordinates of the parameters that are not held."""

    def __init__(self, problem: Problem, held: Mapping[str, float]) -> None:
        self._problem = problem
        self._held = {p.name: _checked(p, held[p.name]) for p in problem.parameters if p.name in held}
        self.free = [parameter for parameter in problem.parameters if parameter.name not in held]
        self.onset = next((k for k, own in enumerate(self.free) if own.name in _ONSETS), None)
        self._low, self._high = np.array([parameter.bounds for parameter in self.free]).reshape(-1, 2).T

    def _values(self, points: Floats) -> Values:
        held = {name: np.full((len(points), 1), value) for name, value in self._held.items()}
        free = {parameter.name: parameter.value(points[:, [k]]) for k, parameter in enumerate(self.free)}
        values = {parameter.name: (free | held)[parameter.name] for parameter in self._problem.parameters}
        return {**self._problem.finish(values), **held}

    def _heights(self, points: Floats, rough: bool = False) -> Floats:
        problem = self._problem
        if rough and problem.rough:
            heights = problem.rough(self._values(points))
        else:
            batch = max(1, _BATCH_CELLS // problem.rows)
            batches = (points[first : first + batch] for first in range(0, len(points), batch))
            heights = np.concatenate([problem.log_likelihood(self._values(some)) for some in batches])
        return np.where(np.isfinite(heights), heights, -np.inf)

    def suited(self, start: Floats) -> Floats:
        """A start is made for the law with nothing held, and may be impossible beside a held value."""
        for k in reversed(range(len(start))):  # an onset or a scale before the shape
            if self.free[k].logarithmic or k == self.onset:
                line = np.tile(start, (_SCANNED + 1, 1))
                line[1:, k] = np.linspace(self._low[k], self._high[k], _SCANNED + 2)[1:-1]
                heights = self._heights(line, rough=True)
                if heights.max() > heights[0] + _HOPELESS * self._problem.events:
                    start = line[np.argmax(heights)]
        return start

    def climb(self, point: Floats, *, rough: bool) -> tuple[float, Floats]:
        height, point = self._ascend(point, rough)
        # An onset that catches on the kink at a failure stops the others short of their best.
        return (height, point) if self.onset is None else self._ascend_pinned(point, self.onset, rough)

    def _hop(self, point: Floats, k: int) -> Floats:
        """The best place for the onset just before a failure nearby: each can have a maximum of its own."""
        kinks = np.unique(self._problem.kinks) / self.free[k].unit * (1 - 2 * _AT_LIMIT)
        kinks = kinks[kinks < self._high[k]]
        trials = np.tile(point, (min(_HOPS, len(kinks)) + 1, 1))
        trials[1:, k] = kinks[np.argsort(np.abs(kinks - point[k]))[:_HOPS]]
        return max((self._ascend_pinned(trial, k, True) for trial in trials), key=lambda peak: peak[0])[1]

    def _ascend_pinned(self, point: Floats, k: int, rough: bool) -> tuple[float, Floats]:
        pinned = {self.free[k].name: float(self.free[k].value(point[k]))}
        height, others = _Surface(self._problem, self._held | pinned)._ascend(np.delete(point, k), rough)
        return height, np.insert(others, k, point[k])

    def _ascend(self, point: Floats, rough: bool) -> tuple[float, Floats]:
        from scipy.optimize import minimize

        height = float(self._heights(point[None], rough)[0])
        if not (self.free and math.isfinite(height)):
            return height, point
        for _ in range(1 if rough else 4):
            found = minimize(
                self._loss,
                point,
                args=(height, rough),
                jac=True,
                method="L-BFGS-B",
                bounds=list(zip(self._low, self._high, strict=True)),
                options={"ftol": 1e-9 if rough else 1e-12, "gtol": 1e-7, "maxiter": 300, "maxcor": 20},
            )
            gain = float(self._heights(found.x[None], rough)[0]) - height
            if gain > 0:
                height, point = height + gain, found.x
            if gain < 1e-7:
                break
        return height, point

    def _loss(self, point: Floats, base: float, rough: bool) -> tuple[float, Floats]:
        steps = _GRADIENT_STEP * np.eye(len(point))
        above, below = np.minimum(point + steps, self._high), np.maximum(point - steps, self._low)
        losses = base - self._heights(np.vstack([point, above, below]), rough)
        losses /= self._problem.events
        # A wild trial step can lose 1e200; compressed, the line search still finds its way back.
        losses = np.where(losses > 0, np.minimum(np.log1p(losses), 800), losses)
        up, down = np.split(losses[1:], 2)
        return losses[0], (up - down) / np.diag(above - below)

    def best_near(self, law: str, point: Floats) -> FittedLaw:
        fit = self._describe(law, point)
        if self.onset is None or not len(self._problem.kinks) or fit.parameters["shape"] > _SMOOTH_SHAPE:
            return fit
        try:
            other = self._describe(law, self._hop(point, self.onset))
        except NoFit:
            return fit
        return max(fit, other, key=lambda found: found.log_likelihood)

    def _describe(self, law: str, point: Floats) -> FittedLaw:
        self._refuse_runaway(point)
        height, point = self.climb(point, rough=False)
        self._refuse_runaway(point)
        if not math.isfinite(height):
            raise NoFit("these records are impossible under it")
        values = {name: float(value[0, 0]) for name, value in self._values(point[None]).items()}
        notes = {name: f"`{name}` is held at {value:.6g}." for name, value in self._held.items()}
        for parameter, room in zip(self.free, self._room(point), strict=True):
            name = parameter.name
            if room < _AT_LIMIT:
                notes[name] = f"`{name}` is at its limit, and the other intervals take it as known."
            elif name in _ONSETS and values["shape"] < 2:
                # The likelihood then has a kink at every failure, and its curvature says nothing.
                notes[name] = (
                    f"With a shape under 2, `{name}` has no interval; the others take it as known, "
                    "and may be much too narrow."
                )
        regular = [k for k, parameter in enumerate(self.free) if parameter.name not in notes]
        intervals = self._intervals(point, regular) if regular else {}
        return FittedLaw(
            law,
            values,
            {name: interval for name, interval in intervals.items() if name not in notes},
            height,
            aic=2 * len(self.free) - 2 * height,
            bic=len(self.free) * math.log(self._problem.observations) - 2 * height,
            notes=tuple(notes.values()),
        )

    def _room(self, point: Floats) -> Floats:
        room: Floats = np.minimum(point - self._low, self._high - point)
        return room

    def _refuse_runaway(self, point: Floats) -> None:
        for parameter, coordinate in zip(self.free, point, strict=True):
            for side, limit in enumerate(parameter.bounds):
                if abs(coordinate - limit) < _AT_LIMIT and not parameter.closed[side]:
                    way = ("falls", "grows")[side]
                    # Ever more harmful repairs are a rival account of the records, not a spike on one failure.
                    refusal = _Flat if (parameter.name, way) == ("efficiency", "falls") else NoFit
                    raise refusal(f"`{parameter.name}` is unbounded: the likelihood keeps rising as it {way}")

    def _intervals(self, point: Floats, regular: list[int]) -> dict[str, tuple[float, float]]:
        """Wald intervals, on the scale where each parameter is free to take any value."""
        from scipy.special import expit, logit

        axes = np.eye(len(point))[regular]
        information = self._information(point, axes)
        if not np.isfinite(information).all():
            raise NoFit("the likelihood has no smooth maximum")
        strengths, directions = np.linalg.eigh(information)
        if strengths[0] < max(_LEAST_INFORMATION, 1e-10 * strengths[-1]):
            loose = np.abs(directions[:, 0]) > 0.3
            names = " and ".join(f"`{self.free[k].name}`" for k in np.array(regular)[loose])
            raise _Flat(f"the records cannot tell {names}: very different values fit as well")
        covariance = np.linalg.inv(information)
        searched = {parameter.name: parameter for parameter in self._problem.parameters}
        intervals = {}
        for name, values in self._values(np.vstack([point, point + 1e-7 * axes])).items():
            parameter = searched.get(name)
            if parameter is None:  # the weight of a mixture's part
                link, back = logit, expit
            else:
                link, back = (np.log, np.exp) if parameter.logarithmic else (np.positive, np.positive)
            linked = link(values[:, 0])
            slopes = (linked[1:] - linked[0]) / 1e-7
            low, high = back(linked[0] + _Z * np.sqrt(slopes @ covariance @ slopes) * np.array([-1, 1]))
            if parameter:
                low = max(low, parameter.low * parameter.unit) if parameter.closed[0] else low
                high = min(high, parameter.high * parameter.unit) if parameter.closed[1] else high
            intervals[name] = float(low), float(high)
        return intervals

    def _information(self, point: Floats, axes: Floats) -> Floats:
        """Minus the Hessian along `axes`."""
        first = self._curvature(point, axes)
        if not np.isfinite(first).all():
            return first
        # Along a narrow ridge the curvature is lost in the rounding of that across it, unless measured apart.
        turn = np.linalg.eigh(first)[1]
        return np.asarray(turn @ self._curvature(point, turn.T @ axes) @ turn.T)

    def _curvature(self, point: Floats, axes: Floats) -> Floats:
        """By differences of about a tenth of the uncertainty along each axis."""
        top = self._heights(point[None])[0]

        def drops(steps: Floats) -> Floats:
            return np.asarray(2 * top - self._heights(point + steps) - self._heights(point - steps))

        def differences(sizes: Floats) -> Floats:
            steps = sizes[:, None] * axes
            found = np.diag(own := drops(steps))
            for i, j in combinations(range(len(axes)), 2):
                found[i, j] = found[j, i] = (drops(steps[[i]] + steps[[j]])[0] - own[i] - own[j]) / 2
            return np.asarray(found / np.outer(sizes, sizes))

        room = np.nanmin(self._room(point) / np.abs(axes), axis=1) / 2
        trial = np.minimum(1e-4, room)
        sizes = np.fmin(0.1 * trial / np.sqrt(drops(trial[:, None] * axes)), np.minimum(3e-3, room))
        # Richardson's extrapolation: without it, a level ridge that bends would pass for a peak.
        return (4 * differences(sizes / 2) - differences(sizes)) / 3


def _checked(parameter: Parameter, value: float) -> float:
    if parameter.name == "efficiency":
        valid, domain = value <= 1, "at most 1"
    elif parameter.logarithmic:
        valid, domain = value > 0, "positive"
    else:
        valid, domain = value >= 0 or parameter.low < 0, "0 or more"
    if not valid:
        raise VirmalabError(f"`{parameter.name}` cannot be held at {value:g}: it must be {domain}")
    return value


def shape_parameter(name: str = "shape", *, most: float = 1e4) -> Parameter:
    return Parameter(name, 1e-2, most)


def time_parameter(name: str, typical: float) -> Parameter:
    return Parameter(name, 1e-12, 1e15, typical)


def rate_parameter(name: str, typical: float) -> Parameter:
    """A rate that may be zero."""
    return Parameter(name, 0, 1e4, typical, logarithmic=False, closed=(True, False))


def late_wear_parameters(onset: str, typical: float, latest: float, *, closed: bool) -> list[Parameter]:
    """A Weibull law that starts late. Under shape 1, a failure at the onset is infinitely likely."""
    return [
        Parameter("shape", 1, 100, closed=(True, False)),
        time_parameter("scale", typical),
        Parameter(onset, 0, latest / typical * (1 - 1e-9), typical, logarithmic=False, closed=(True, closed)),
    ]
