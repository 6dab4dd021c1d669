"""The maximum-likelihood estimate: starting points, EM where it applies, and searches until two agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_warnings
from virmalab.errors import DataError, ModelError, quoted
from virmalab.estimation.likelihood import Likelihood, Misfit
from virmalab.estimation.optimizer import LikelihoodObjective, Maximum, Point, maximize
from virmalab.estimation.parameters import (
    FreeParameters,
    LogTransform,
    ParameterSpace,
    SpaceBuilder,
    StickBreaking,
    logistic,
)
from virmalab.files.records import Records
from virmalab.model import Compiled

_GRADIENT_TOLERANCE, _SAME_LOG_LIKELIHOOD = 1e-5, 5e-3
_OFF_THE_EDGE = 7.0
_SLOWER = {"time": 1.0, "log time": 1.0, "rate": -1.0, "per step": -1.0, "delay": -1.0}
"""The direction in which each kind of unknown moves when stays get longer and less sharp."""
_EM_BEFORE_GRADIENTS, _MOST_EM_ITERATIONS, _MOST_EXPONENTS = 25, 2_000, 20_000_000
_DIGITS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class FitProblem(LikelihoodObjective):
    """The log-likelihood of checked records over the coordinates of a model's free parameters."""

    free: FreeParameters
    starts: Sequence[Floats]
    """Points at which the records are possible: the model's values if they are one, then the best guesses."""

    @classmethod
    def of(
        cls, free: FreeParameters, records: Records, *, split: bool, guess: bool, random: np.random.Generator
    ) -> "FitProblem":
        """What the model forbids is judged at the most lenient start, since its own values may be far off."""
        likelihood = _likelihood(records)
        case = likelihood.case
        if stepped := [label for name, label in free.labels.items() if name in likelihood.stepped]:
            raise ModelError(
                f"{quoted(stepped)} cannot be fitted: a period, a threshold or a fixed duration acts in jumps. "
                "Fit the rest for each value that it may have, with --set, and compare the log-likelihoods"
            )
        with collect_warnings():
            space = SpaceBuilder(free.labels, likelihood).build()

        def judged(points: Sequence[Floats]) -> list[tuple[Misfit, Floats]]:
            with collect_warnings():
                return [(likelihood.misfit(space.named_at(x)), x) for x in points]

        starts = judged([_written_start(space)])
        if guess or starts[0][0].impossible:
            starts += judged(_guesses(space, likelihood.usual_span / case.step, random))
        _, most_lenient = min(starts, key=lambda start: start[0])
        checked = records.checked(case.with_values(space.named_at(most_lenient)), split=split)
        if checked.histories != records.histories:
            likelihood = _likelihood(checked)
            starts = judged([x for _, x in starts])
        starts[1:] = sorted(starts[1:], key=lambda start: start[0])
        if not (possible := [x for misfit, x in starts if not misfit.impossible]):
            problem = f"no values were found at which {records.name} is possible"
            raise DataError(f"{problem}; give likelier ones with --set")
        return cls(likelihood, space, free=free, starts=possible)

    @property
    def records(self) -> Records:
        return self.likelihood.records

    @property
    def has_hidden_states(self) -> bool:
        """If so, the likelihood often has several local maxima."""
        seen, sources = self.records.roles.revealed.values(), self.records.roles.dependencies
        return any(ref.kind == "draw" or (ref.kind == "state" and ref.name not in seen) for ref in sources)

    def log_likelihood(self, values: Floats) -> float:
        return self.likelihood.value(self.space.named(values))

    def model_with(self, values: Floats) -> Compiled:
        """The user's model, with the values that changed rounded so that probabilities keep their sums."""
        moved = values != self.space.written
        rounded = np.where(moved, [float(f"{value:.{_DIGITS}g}") for value in values], values)
        for transform, members, _ in self.space.parts():
            if isinstance(transform, StickBreaking):
                excess = rounded[members].sum() - transform.total
                if (excess > 0 or not transform.has_rest) and moved[members].any():
                    rounded[members[int(np.argmax(rounded[members]))]] -= excess
        if not self.log_likelihood(rounded) > self.log_likelihood(values) - 1e-3:
            rounded = values
        changed = {self.space.unknowns[index].parameter for index in np.flatnonzero(moved)}
        named = self.space.named(rounded)
        return self.free.written_in({name: value for name, value in named.items() if name in changed})


def _likelihood(records: Records) -> Likelihood:
    likelihood = Likelihood(records)
    if not likelihood.last_rows:
        raise DataError(f"{records.name} has nothing to learn from: no history goes beyond its first row")
    return likelihood


def _written_start(space: ParameterSpace) -> Floats:
    """The model's values, moved off any limit, where the gradient vanishes."""
    x = space.coordinates(np.nan_to_num(space.written, posinf=1e300))
    is_at_limit = (x <= space.limits[0]) | (x >= space.limits[1])
    return np.where(is_at_limit, np.clip(x, -_OFF_THE_EDGE, _OFF_THE_EDGE), x)


def _guesses(space: ParameterSpace, steps: float, random: np.random.Generator) -> list[Floats]:
    """Neutral values, the same with longer and shorter stays, and random ones. A unit is watched for `steps`."""
    centre, slower, deviations = np.zeros(space.size), np.zeros(space.size), np.ones(space.size)
    for transform, members, axes in space.parts():
        kind = space.unknowns[members[0]].kind
        slower[axes] = _SLOWER.get(kind or "", 0.0)
        if kind == "shape":
            centre[axes], deviations[axes] = 0.5, 0.5
        elif isinstance(transform, StickBreaking):
            centre[axes] = -np.log(steps if kind == "per step" else np.arange(transform.size, 0, -1))
        elif isinstance(transform, LogTransform) and kind is None:
            deviations[axes] = 3.0
    along = [centre + shift * slower for shift in ((0, -2, -1, 1, 3) if slower.any() else (0,))]
    around = centre + deviations * random.normal(size=(8 + 2 * space.size, space.size))
    return [space.clip(x) for x in (*along, *around)]


@dataclass(frozen=True, eq=False)
class ExpectationMaximization:
    """EM (Dempster, Laird and Rubin, 1977), for entries of tables, free stays and the shares of hidden modes.

    Each coordinate i is then the logit of a fraction s_i, and each coefficient k of the engine is

        c_k = constant * prod_i  s_i ** a_ik * (1 - s_i) ** b_ik

    The E step gives n_k, the expected number of uses of c_k. The M step maximises sum_k n_k log c_k:

        s_i / (1 - s_i) = sum_k a_ik n_k / sum_k b_ik n_k
    """

    objective: LikelihoodObjective
    exponents: Floats
    """(2, coordinates, coefficients): a, then b."""

    @classmethod
    def of(cls, objective: LikelihoodObjective) -> "ExpectationMaximization | None":
        """None if the coefficients do not have that form.

        The exponents are solved from a move up and a move down of each coordinate, then checked at another point.
        """
        space = objective.space
        if not all(isinstance(transform, StickBreaking) for transform in space.transforms):
            return None

        def logs_at(x: Floats) -> Floats:
            coefficients = objective.likelihood.coefficients(space.named_at(x))
            return np.log(np.where(coefficients > 0, coefficients, 1.0))  # No history uses a 0 or a NaN.

        try:
            centre, moves = logs_at(np.zeros(space.size)), np.eye(space.size)
            if centre.size * space.size > _MOST_EXPONENTS:
                return None
            up, down = (np.array([logs_at(side * move) - centre for move in moves]) for side in (1.0, -1.0))
            elsewhere = np.random.default_rng(0).uniform(-2, 2, space.size)
            actual = logs_at(elsewhere) - centre
        except ModelError:
            return None
        rise, fall = np.log(2 * logistic(np.array([1.0, -1.0])))
        exponents = np.round(
            np.array([rise * up - fall * down, rise * down - fall * up]) / (rise**2 - fall**2)
        )
        predicted = np.einsum("sc,scn->n", np.log(2 * logistic(np.array([elsewhere, -elsewhere]))), exponents)
        has_that_form = np.allclose(predicted, actual, atol=1e-6) and (exponents >= 0).all()
        return cls(objective, exponents) if has_that_form else None

    def e_step(self, x: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and the expected counts n."""
        self.objective.advance(1)
        return self.objective.likelihood.with_expected_counts(self.objective.space.named_at(x))

    def m_step(self, x: Floats, counts: Floats) -> Floats:
        """The next coordinates. One that no count bears on stays."""
        taken, left = np.maximum(self.exponents @ counts, 1e-300)
        return self.objective.space.clip(np.where(taken + left > 1e-200, np.log(taken) - np.log(left), x))

    def iterates(self, x: Floats, most: int, tolerance: float) -> list[Point]:
        """From `x` on. It stops short where a step would go down, as it may with units first seen in mid-life."""
        path: list[Point] = []
        while len(path) <= most:
            log_likelihood, counts = self.e_step(x)
            gain = log_likelihood - path[-1].value if path else np.inf
            if path and not gain > 0:
                break
            path.append(Point(x, log_likelihood))
            if gain < tolerance or not np.isfinite(log_likelihood):
                break
            x = self.m_step(x, counts)
        return path


def maximum_likelihood(
    objective: LikelihoodObjective,
    starts: Sequence[Floats],
    *,
    least: int = 1,
    em: ExpectationMaximization | None = None,
    em_to_the_end: bool = False,
) -> Maximum:
    """Search from `least` starts, and from more until two agree. Of equal maxima the first wins.

    Each search begins with some iterations of `em`, if it is given, and ends with gradients.
    """
    most, gain = (_MOST_EM_ITERATIONS, 1e-10) if em_to_the_end else (_EM_BEFORE_GRADIENTS, 1e-2)
    em_paths, maxima = [], list[Maximum]()
    for start in starts:
        *em_path, last = em.iterates(start, most, gain) if em else [Point(start, np.nan)]
        known = [maximum.point for maximum in maxima]
        em_paths.append(em_path)
        maxima.append(
            maximize(objective, objective(last.x), objective.space.limits, _GRADIENT_TOLERANCE, known=known)
        )
        values = np.array([maximum.point.value for maximum in maxima])
        is_best = values >= values.max() - _SAME_LOG_LIKELIHOOD
        if len(maxima) >= least and is_best.sum() >= 2:
            break
    best = int(np.argmax(is_best))
    return maxima[best]._replace(
        path=[*em_paths[best], *maxima[best].path],
        is_confirmed=len(maxima) == 1 or bool(is_best.sum() >= 2),
        rivals=[point for maximum in maxima for point in (maximum.path[0], maximum.point)],
    )
