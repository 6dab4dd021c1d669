"""The belief that each history leaves in one part of a system."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from virmalab.core.arrays import Floats, Indices, Integers, ragged_indices
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.inference.exact import UNDERFLOW, ClusterModel, Filtered, MarkovChain
from virmalab.studies.prognose.future import Course

_STATES_KEPT = 2_000_000
_NEGLIGIBLE = 1e-30
_MOST_OFF_THE_GRID = 1e-3


class ForbiddenError(Exception):
    """The model forbids the history at this place among those given."""

    def __init__(self, place: int) -> None:
        super().__init__(place)
        self.place = place


def beliefs_after(done: MarkovChain, course: Course) -> csr_array:
    """By history and by joint state, after the effects of the history's last slice."""
    try:
        return _filtered(done, course, UNDERFLOW)
    except OverBudgetError:
        return _filtered(done, course, _NEGLIGIBLE)


def _filtered(done: MarkovChain, course: Course, negligible: float) -> csr_array:
    """A run of histories at a time, since a pass keeps the belief of every row that it goes through."""
    bounds, count = course.timeline.bounds, len(course.last_rows)
    found, first, rows = [], 0, 1
    while first < count:
        last = int(np.clip(np.searchsorted(bounds, bounds[first] + rows), first + 1, count))
        trace = done.filter(rows=slice(bounds[first], bounds[last]), negligible=negligible, keep_beliefs=True)
        if not trace.likelihoods.all():
            row = bounds[first] + trace.likelihoods.argmin()
            raise ForbiddenError(int(np.searchsorted(bounds, row, side="right")) - 1)
        last_rows = course.last_rows[first:last] - bounds[first]
        done.check_grids(trace.expectations[last_rows])
        masses, owners, states = _after(trace, last_rows)
        found.append((masses, first + owners, states))
        check_memory(sum(len(own[0]) for own in found), 80)
        made = len(trace.likelihoods)
        first, rows = last, min(8 * made, _STATES_KEPT * made // trace.work)
    masses, owners, states = map(np.concatenate, zip(*found, strict=True))
    return csr_array((masses, (owners, states)), shape=(count, done.state_count))


def _after(trace: Filtered, rows: Integers) -> tuple[Floats, Integers, Indices]:
    """The beliefs after the effects of some rows: each probability, the place of its row, and its state."""
    stages, (bounds, beliefs) = 2 * rows + 1, trace.kept_beliefs()
    owners, places = ragged_indices(bounds[stages + 1] - bounds[stages])
    places += bounds[stages][owners]
    kept = beliefs.probs[places] > _NEGLIGIBLE
    return beliefs.probs[places[kept]], owners[kept], beliefs.states[places[kept]]


def marginals(done: MarkovChain, chain: ClusterModel, beliefs: csr_array) -> Iterator[tuple[str, Floats]]:
    """By history: for a component the probability of each state, for a level its mean and its deviation."""
    # Joint state 0 stands for none, and has no probability.
    labels = done.labels(np.maximum(np.arange(beliefs.shape[1]), 1))
    for source, _, possible, _ in done.variables:
        if source.kind not in ("state", "level"):
            continue
        values = labels[source]
        if source.kind == "state":
            states = np.arange(len(chain.network.components[source.name].states))
            yield source.name, beliefs @ (1.0 * (values[:, None] == states))
        else:
            yield (
                source.name,
                _moments(beliefs, values, np.isin(values, (possible[source].min(), possible[source].max()))),
            )


def _moments(beliefs: csr_array, values: Floats, is_off_the_grid: np.ndarray) -> Floats:
    """NaN where the level may have left its grid, which holds it back."""
    mean = beliefs @ values
    moments = np.column_stack([mean, np.sqrt(np.maximum(beliefs @ values**2 - mean**2, 0))])
    moments[beliefs @ (1.0 * is_off_the_grid) > _MOST_OFF_THE_GRID] = np.nan
    return moments
