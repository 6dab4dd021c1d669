"""The most probable history of each unit given its records, and its likeliest state in each slice.

Clusters are independent, so the best path of the whole is the best path of each, and their probabilities multiply.
A path holds all that the engine carries: states, the ages that matter, levels on their grids, and the memories of
`prev` and `since`. Readings and actions that were not recorded are summed out, apart from what they leave there.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Indices, Integers
from virmalab.errors import DataError
from virmalab.inference import exact
from virmalab.language.expr import Expr, equals, ref
from virmalab.network.case import Case
from virmalab.network.records import History, Roles, SliceRecord, batches, encode_records

_ROWS_IN_A_BATCH = 20_000


@dataclass(eq=False)
class Decoded:
    """One unit. The arrays have a row for each of `slices`, and the dicts are by component, context or level."""

    slices: Integers
    paths: dict[str, Floats] = field(default_factory=dict)
    """(slices, 2): the state's position or the level, as found in the slice and as its actions leave it."""
    restarts: dict[str, Booleans] = field(default_factory=dict)
    """(slices,): whether a stay has begun since the slice before was read, even in the same state."""
    smoothed: dict[str, Floats] = field(default_factory=dict)
    """(slices, states): the probability of each state given all the records."""
    log_joint: float = 0.0
    """log P(path, records), given the first entry if the history is conditional on it."""
    log_given_records: float = 0.0
    has_memories: bool = False
    """Whether the path also fixes something that `paths` does not show."""


def decode(roles: Roles, histories: Sequence[History], case: Case) -> list[Decoded]:
    """For each history, from t = 0, or from its first entry if it is conditional on that."""
    distinct = list(dict.fromkeys(histories))
    found: dict[History, Decoded] = {}
    for batch in (distinct[run] for run in batches(distinct, _ROWS_IN_A_BATCH)):
        decoded = exact.dropping_least(partial(_decode, roles, [_with_start(each) for each in batch], case))
        found.update(zip(batch, decoded, strict=True))
    return [found[history] for history in histories]


def _with_start(history: History) -> History:
    """An empty entry gives the initial states a row of their own."""
    if history.opening != "new" or history.first == 0:
        return history
    entries = (SliceRecord(0, (), (), (), 0, 0.0), *history.entries)
    return replace(history, entries=entries)


def _decode(roles: Roles, histories: Sequence[History], case: Case, negligible: float) -> list[Decoded]:
    network, timeline, last_rows = encode_records(roles, histories)
    asked = [(name, state) for name, each in network.components.items() for state in range(len(each.states))]
    exprs: list[Expr] = [equals(ref("state", name), state) for name, state in asked]
    solver = exact.Solver.of(
        network, [*exprs, *(ref("level", name) for name, level in network.levels.items() if level.grid)]
    )
    firsts = [0 if history.opening == "new" else history.entries[0].slice for history in histories]
    results = [
        Decoded(np.arange(first, each.last + 1)) for first, each in zip(firsts, histories, strict=True)
    ]
    for model, indices in zip(solver.models, solver.model_outputs, strict=True):
        outputs = defaultdict(list)
        for output, index in enumerate(indices):
            if index < len(asked):
                outputs[asked[index][0]].append(output)
        with exact.markov_chain(model, case.values, timeline) as chain:
            variables = chain.variables
            for history, result, start, last in zip(
                histories, results, timeline.bounds, last_rows, strict=False
            ):
                filtered = chain.filter(rows=slice(start, last + 1), negligible=negligible, keep_beliefs=True)
                if not filtered.likelihoods.all():
                    raise DataError(f"the model forbids the records of unit {history.unit}")
                first_row = len(filtered.likelihoods) - len(result.slices)
                path, log = exact.most_probable_path(chain, filtered, first_row)
                logs = np.log(filtered.likelihoods[first_row:])
                result.log_joint += log - (0.0 if history.opening == "new" else float(logs[0]))
                result.log_given_records += min(log - float(logs.sum()), 0.0)
                smoothed = chain.smooth(filtered) if chain.structure.has_evidence else filtered.expectations
                result.smoothed |= {name: smoothed[first_row:, columns] for name, columns in outputs.items()}
                _label(result, variables, chain.local_states(path))
    return results


def _label(result: Decoded, variables: Sequence[exact.LocalStates], path: Indices) -> None:
    """`path` is (slices, 2, variables) of local states."""
    for index, (source, positions, labels, law_ages) in enumerate(variables):
        if source.kind not in ("state", "level"):
            result.has_memories = True
            continue
        local = path[:, :, index].astype(np.int64) - positions.start
        result.paths[source.name] = states = labels[source][local]
        if law_ages is not None:
            ages = law_ages[local] + labels[ref("age", source.name)][local]
            is_set = local[:-1, 0] != local[:-1, 1]
            has_moved = (states[1:, 0] != states[:-1, 1]) | (ages[1:, 0] < ages[:-1, 1])
            result.restarts[source.name] = np.append(True, is_set | has_moved)
