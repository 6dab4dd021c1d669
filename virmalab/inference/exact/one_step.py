"""What a row was expected to show, given the rows before it.

In the terms of `chain.py`, that is predicted_t @ G_u. The row u is a *probe*: a copy of row t with less of its
evidence, or none. Probes lie past the histories of the timeline, and the filter never runs through them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.exact.chain import MarkovChain

_STATES_KEPT, _FIRST_ROWS = 1_000_000, 500


class Mixtures(NamedTuple):
    """For some probes, a term for each configuration that the predicted belief holds."""

    probes: Integers
    """(terms,): the position of the probe, among those that were asked for."""
    outputs: Floats
    """(terms, outputs): P(configuration | earlier rows) * E[output; evidence of the probe | configuration]."""


def one_step_ahead(
    chain: MarkovChain, bounds: Integers, rows: Integers, probes: Integers, negligible: float
) -> Iterator[tuple[Floats, Mixtures]]:
    """For one run of histories after another: the likelihood of each of their rows, and their predictions.

    Parameters
    ----------
    bounds
        The first row of each history, and then the end of the last.
    rows, probes
        The rows to predict, and the row of the timeline that is the probe of each.
    """
    from scipy.sparse import csr_array

    first, run_rows, configurations = 0, _FIRST_ROWS, chain.structure.configuration_count
    while first < len(bounds) - 1:
        last = int(np.clip(np.searchsorted(bounds, bounds[first] + run_rows), first + 1, len(bounds) - 1))
        start, stop = int(bounds[first]), int(bounds[last])
        filtered = chain.filter(rows=slice(start, stop), negligible=negligible, keep_beliefs=True)
        (stages, kept), count = filtered.kept_beliefs(), chain.state_count
        beliefs = csr_array((kept.probs, kept.states, stages), shape=(len(stages) - 1, count))
        configuration_of = chain.structure.space.graph.configuration[:count]
        lumping = csr_array((np.ones(count), configuration_of, np.arange(count + 1)), (count, configurations))
        asked = np.flatnonzero((start <= rows) & (rows < stop))
        distinct, places = np.unique(rows[asked], return_inverse=True)
        terms = (beliefs[2 * (distinct - start)] @ lumping)[places].tocoo()
        roots = chain.types.decision_type[probes[asked]][terms.row] * configurations + terms.col
        outputs = terms.data[:, None] * chain.probabilities.expected[roots]
        yield filtered.likelihoods, Mixtures(asked[terms.row], outputs)
        first, run_rows = last, _STATES_KEPT * (stop - start) // max(filtered.work, 1)
