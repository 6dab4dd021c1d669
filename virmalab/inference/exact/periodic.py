"""A chain under a calendar that repeats, as one homogeneous chain on pairs of a phase and a joint state.

    P[(phase, s), (phase + 1, s')] = (A_phase @ D_phase)[s, s']

The phase after the last is `loop`. Stationary laws and times to failure are then linear algebra on P.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans, Floats, Indices, Integers, as_indices
from virmalab.core.memory import check_memory
from virmalab.core.run import spend
from virmalab.inference.exact.chain import MarkovChain
from virmalab.inference.exact.kernels import Probabilities, SliceTypes
from virmalab.inference.exact.state_space import (
    ENOUGH_ROOM,
    LocalTables,
    StateGraph,
    find_edges,
)
from virmalab.inference.jit import kernel, signed, subroutine

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FINISHED, _NEEDS_AGEING, _NEEDS_DECISION, _NEEDS_NODES, _NEEDS_EDGES, _AGEING_NAN, _DECISION_NAN = range(7)
_NEXT, _NODES, _STATE = range(3)
"""What `counters` hold: the node to expand, how many there are, and the state that stopped the loop."""
_BYTES_PER_NODE, _BYTES_PER_EDGE = 120, 48
"""They include the memory that solving on the matrix takes."""
_WORK_PER_EDGE = 300
"""It too includes solving."""
_NEGLIGIBLE = 1e-280


class HomogeneousChain(NamedTuple):
    """Its nodes are the pairs that can be reached. Those that it was started from come first."""

    transitions: "csr_array"
    """(nodes, nodes): one slice, from after the effects to after the next ones."""
    phases: Integers
    """(nodes,): how many rows of the calendar are behind each."""
    states: Indices
    """(nodes,)"""


class _Frontier(NamedTuple):
    """A breadth-first search in progress. The last three fields are P in compressed sparse rows."""

    counters: Integers
    keys: Integers
    """(nodes,): the phase, shifted by 32 bits, and the state."""
    hash_table: NDArray[np.int32]
    """From a key to its node plus 1, by open addressing."""
    bounds: Integers
    targets: NDArray[np.int32]
    probs: Floats


def homogeneous_chain(
    chain: MarkovChain,
    rows: Integers,
    phases: Integers,
    states: Indices,
    *,
    never_entered: Booleans,
    never_left: Booleans,
    loop: int = 0,
) -> HomogeneousChain:
    """All that can be reached from some distinct pairs of `phases` and `states`.

    `rows` gives the row of the chain's timeline for each phase. `never_entered` and `never_left` are
    (local states,), and apply to each joint state that holds a marked one.
    """
    from scipy.sparse import csr_array

    types, space = chain.types.take(rows), chain.structure.space
    search = _new_search(phases << 32 | states, max(2048, 2 * len(states)), 8192)
    while True:
        status = _explore(
            space.graph, space.tables, chain.probabilities, types, loop, never_entered, never_left, search
        )
        node, count, state = search.counters.tolist()
        if status == _FINISHED:
            break
        row, stopped = int(rows[search.keys[node] >> 32]), as_indices([state])
        if status in (_AGEING_NAN, _DECISION_NAN):
            raise chain.explain_nan(stopped, row, status == _DECISION_NAN)
        if status == _NEEDS_AGEING:
            space.expand(stopped, False, chain.types.ageing_pattern[row])
        elif status == _NEEDS_DECISION:
            space.expand(stopped, True, chain.types.decision_pattern[row])
        else:
            search = _grown(search, status)
    edges, keys = search.bounds[count], search.keys[:count]
    spend(_WORK_PER_EDGE * float(edges))
    parts = search.probs[:edges], search.targets[:edges], search.bounds[: count + 1].astype(np.int32)
    transitions = csr_array(parts, shape=(count, count))
    transitions.sum_duplicates()
    return HomogeneousChain(transitions, keys >> 32, as_indices(keys & 0xFFFFFFFF))


def _new_search(keys: Integers, nodes: int, edges: int) -> _Frontier:
    nodes = 1 << (nodes - 1).bit_length()
    check_memory(0.75 * (nodes * _BYTES_PER_NODE + edges * _BYTES_PER_EDGE), 1)
    search = _Frontier(
        counters=np.zeros(3, dtype=np.int64),
        keys=np.empty(nodes, dtype=np.int64),
        hash_table=np.zeros(2 * nodes, dtype=np.int32),
        bounds=np.zeros(nodes + 1, dtype=np.int64),
        targets=np.empty(edges, dtype=np.int32),
        probs=np.empty(edges),
    )
    _add_nodes(search, keys)
    return search


def _grown(old: _Frontier, status: int) -> _Frontier:
    node, count, _ = old.counters.tolist()
    nodes, edges = len(old.keys), len(old.targets)
    sizes = (2 * nodes, edges) if status == _NEEDS_NODES else (nodes, 2 * edges)
    search = _new_search(old.keys[:count], *sizes)
    search.counters[_NEXT], search.bounds[: node + 1] = node, old.bounds[: node + 1]
    search.targets[:edges], search.probs[:edges] = old.targets, old.probs
    return search


@kernel
def _add_nodes(search: _Frontier, keys: Integers) -> None:
    for key in keys:
        _node_of(search, key)


@subroutine
def _node_of(search: _Frontier, key: int) -> int:
    """The node with this key, which is added if it is new."""
    code = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(search.hash_table) - 1
    position = signed((code ^ code >> np.uint64(32)) & np.uint64(mask))
    while search.hash_table[position] and search.keys[search.hash_table[position] - 1] != key:
        position = (position + 1) & mask
    if not search.hash_table[position]:
        search.keys[search.counters[_NODES]] = key
        search.counters[_NODES] += 1
        search.hash_table[position] = search.counters[_NODES]
    return int(search.hash_table[position] - 1)


@subroutine
def _holds_any(marked: Booleans, local_states: Indices) -> bool:
    count = 0
    for local in local_states:
        count += marked[local]
    return count > 0


@kernel
def _explore(
    graph: StateGraph,
    tables: LocalTables,
    numbers: Probabilities,
    types: SliceTypes,
    loop: int,
    never_entered: Booleans,
    never_left: Booleans,
    search: _Frontier,
) -> int:
    """Go on with the search, until every node has its edges or something must grow."""
    while search.counters[_NEXT] < search.counters[_NODES]:
        node = search.counters[_NEXT]
        phase, state = search.keys[node] >> 32, search.keys[node] & 0xFFFFFFFF
        following = phase + 1 if phase + 1 < len(types.restarts) else loop
        search.bounds[node + 1], search.counters[_STATE] = search.bounds[node], state
        if not _holds_any(never_left, graph.local_states[state]):
            if find_edges(graph, tables, state, False, types.ageing_pattern[phase]) != ENOUGH_ROOM:
                return _NEEDS_AGEING
            first = signed(graph.ageing_first[types.ageing_pattern[phase], state])
            for edge in range(first, first + graph.ageing_count[state]):
                prob = 1.0
                for slot in graph.ageing_factors[edge]:
                    prob *= numbers.ageing[types.ageing_type[phase], slot]
                if not np.isfinite(prob):
                    search.counters[_STATE] = state
                    return _AGEING_NAN
                aged = signed(graph.ageing_target[edge])
                if prob > _NEGLIGIBLE and not _holds_any(never_entered, graph.local_states[aged]):
                    status = _add_decisions(
                        graph, tables, numbers, types, phase, following, aged, prob, search
                    )
                    if status != _FINISHED:
                        return status
        search.counters[_NEXT] += 1
    return _FINISHED


@subroutine
def _add_decisions(
    graph: StateGraph,
    tables: LocalTables,
    numbers: Probabilities,
    types: SliceTypes,
    phase: int,
    following: int,
    aged: int,
    prob: float,
    search: _Frontier,
) -> int:
    """Give the node at hand its edges through the state `aged`, which it reaches with the probability `prob`."""
    search.counters[_STATE], pattern = aged, types.decision_pattern[phase]
    if find_edges(graph, tables, aged, True, pattern) != ENOUGH_ROOM:
        return _NEEDS_DECISION
    root = types.decision_type[phase] * numbers.configuration_count + graph.configuration[aged]
    first, end = signed(numbers.outcome_bounds[root]), search.counters[_NEXT] + 1
    count = numbers.outcome_bounds[root + 1] - first
    if search.counters[_NODES] + count > len(search.keys):
        return _NEEDS_NODES
    if search.bounds[end] + count > len(search.targets):
        return _NEEDS_EDGES
    for index in range(count):
        flow = prob * numbers.outcomes[first + index]
        if not np.isfinite(flow):
            return _DECISION_NAN
        if flow > _NEGLIGIBLE:
            target = graph.decision_target[graph.decision_first[pattern, aged] + index]
            search.targets[search.bounds[end]] = _node_of(search, following << 32 | target)
            search.probs[search.bounds[end]] = flow
            search.bounds[end] += 1
    return _FINISHED
