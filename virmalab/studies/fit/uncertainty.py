"""The uncertainty that a fit leaves in its model."""

import zlib

import numpy as np

from virmalab.core.run import collect_warnings
from virmalab.estimation.interval_draws import draws_from_intervals, summed_labels
from virmalab.estimation.optimizer import LikelihoodObjective, Point
from virmalab.estimation.uncertainty import KEPT_DRAWS, with_uncertainty
from virmalab.model import Compiled
from virmalab.studies.fit.bias import Estimates


def with_fit_uncertainty(
    model: Compiled, objective: LikelihoodObjective, maximum: Point, found: Estimates, seed: int
) -> Compiled:
    """From the posterior's draws, or else from the intervals. With neither, the model says that it is not known."""
    space = objective.space
    # Fits of different numbers, saved one over the other, must not share their random numbers.
    random = np.random.default_rng([seed, zlib.crc32(" ".join(space.labels).encode())])
    ends = np.column_stack(
        [np.broadcast_to(found.columns[end], len(found.values)) for end in ("low", "high")]
    )
    if found.draws is not None:
        rows = np.linspace(0, len(found.draws) - 1, KEPT_DRAWS).round().astype(int)
        draws = found.draws.to_numpy()[random.permutation(rows)]
    elif np.isnan(ends).any():
        draws = np.empty((0, len(found.values)))
    else:
        with collect_warnings():
            draws = draws_from_intervals(objective, maximum, found.values, ends, random)
    return with_uncertainty(model, dict(zip(space.labels, draws.T, strict=True)), summed_labels(space))
