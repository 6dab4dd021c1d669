"""Expectation-maximisation, for unknowns that are entries of tables, free stays and the shares of hidden modes.

Each coordinate of such a space is a fraction s, and each number of the engine is a product of powers of s and
1 - s. The engine's backward pass gives how often each number is used; the fractions follow by counting.
"""

from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError
from virmalab.inference.exact import UNDERFLOW
from virmalab.inference.refusals import NotExactError
from virmalab.studies.fit.climbing import Landscape
from virmalab.studies.fit.space import Shares, logistic

_MOST_POWERS = 20_000_000


class Iterate(NamedTuple):
    x: Floats
    height: float


class Counting:
    """`powers` are those of s and of 1 - s, by coordinate and by number of the engine."""

    def __init__(self, landscape: Landscape, powers: Floats) -> None:
        self._landscape, self._powers = landscape, powers

    @classmethod
    def of(cls, landscape: Landscape) -> "Counting | None":
        """None if the likelihood does not have that form.

        The powers are solved from a move up and a move down of each coordinate, then checked at another point.
        """
        space = landscape.space
        if not all(isinstance(block, Shares) for block in space.blocks):
            return None
        try:
            centre = _log_numbers(landscape, np.zeros(space.size))
            if centre.size * space.size > _MOST_POWERS:
                return None
            up, down = (
                np.array([_log_numbers(landscape, side * own) - centre for own in np.eye(space.size)])
                for side in (1.0, -1.0)
            )
            elsewhere = np.random.default_rng(0).uniform(-2, 2, space.size)
            found = _log_numbers(landscape, elsewhere) - centre
        except ModelError:
            return None
        rise, fall = np.log(2 * logistic(np.array([1.0, -1.0])))
        powers = np.array([rise * up - fall * down, rise * down - fall * up]) / (rise**2 - fall**2)
        powers = np.round(powers)
        predicted = np.einsum("sc,scn->n", np.log(2 * logistic(np.array([elsewhere, -elsewhere]))), powers)
        return (
            cls(landscape, powers) if np.allclose(predicted, found, atol=1e-6) and powers.min() >= 0 else None
        )

    def iterates(self, x: Floats, most: int, tolerance: float) -> list[Iterate]:
        """From `x` on. It stops short where a step would go down, as it may with units first seen in mid-life."""
        path: list[Iterate] = []
        while len(path) <= most:
            height, uses = self._expected(x)
            gain = height - path[-1].height if path else np.inf
            if path and not gain > 0:
                break
            path.append(Iterate(x, height))
            if gain < tolerance or not np.isfinite(height):
                break
            taken, left = np.maximum(self._powers @ uses, 1e-300)
            x = self._landscape.space.within(np.where(taken + left > 1e-200, np.log(taken) - np.log(left), x))
        return path

    def _expected(self, x: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and the expected number of uses of each of the engine's numbers."""
        likelihood, space = self._landscape.likelihood, self._landscape.space
        self._landscape.advance(1)
        case, height, uses = likelihood.case.with_values(space.named_at(x)), 0.0, []
        for batch in likelihood.batches:
            network, timeline = batch.laid_out.network, batch.laid_out.timeline
            by_history = np.zeros(len(timeline))
            by_history[batch.laid_out.last_rows] = batch.counts
            try:
                with batch.solver.differentiable(
                    case.on(network), timeline, negligible=UNDERFLOW
                ) as solution:
                    logs = np.add.reduceat(solution.log_likelihoods, timeline.bounds[:-1])
                    if not np.isfinite(logs).all():
                        return -np.inf, np.zeros(0)
                    found = batch.solver.gradient(solution, d_log_likelihood=by_history)
            except NotExactError:
                return -np.inf, np.zeros(0)
            height += float(batch.counts @ logs)
            uses += [np.nan_to_num(own.evaluate(case.values) * by_slot) for own, by_slot in found]
        return height, np.concatenate(uses)


def _log_numbers(landscape: Landscape, x: Floats) -> Floats:
    """With 0 for the numbers that are 0 or not defined, which no history uses."""
    space, likelihood = landscape.space, landscape.likelihood
    values = likelihood.case.with_values(space.named_at(x)).values
    numbers = np.concatenate(
        [
            np.zeros(0),
            *(
                part
                for batch in likelihood.batches
                for part in batch.solver.coefficients(values, batch.laid_out.timeline)
            ),
        ]
    )
    return np.log(np.where(numbers > 0, numbers, 1.0))
