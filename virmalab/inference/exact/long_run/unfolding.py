"""A cluster under a periodic calendar as one homogeneous chain, whose nodes are a phase and a joint state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from virmalab.core.arrays import Floats, Indices, Integers, as_indices
from virmalab.core.memory import check_memory
from virmalab.inference.exact import exploring
from virmalab.inference.exact.chain import Chain
from virmalab.inference.exact.exploring import DONE, Graph, Rules
from virmalab.inference.exact.layout import Layout
from virmalab.inference.exact.long_run.ages import Mask
from virmalab.inference.exact.passes import Pass
from virmalab.inference.exact.reliability import FAILED_BEFORE
from virmalab.inference.exact.sweeps import Numbers, Steps
from virmalab.inference.jit import kernel

_FINISHED, _NEEDS_MOVES, _NEEDS_READS, _NEEDS_NODES, _NEEDS_EDGES, _MOVE_FAULT, _READ_FAULT = range(7)
_NEXT, _NODES, _STATE = range(3)
"""What `_Found.progress` holds: the node to expand, how many there are, and the state that stopped the loop."""
_BYTES_PER_NODE, _BYTES_PER_EDGE = 120, 48
"""With what solving takes."""
_NEGLIGIBLE = 1e-280


class Unfolded(NamedTuple):
    moves: csr_array
    """One slice, from after the effects to after the next ones. The nodes that it began with come first."""
    phases: Integers
    """How many rows of the period are behind each node."""
    states: Indices


class _Found(NamedTuple):
    progress: Integers
    keys: Integers
    """The phase of each node, shifted by 32 bits, and its state."""
    table: NDArray[np.int32]
    """An open-addressed hash table of the nodes, which it counts from 1."""
    bounds: Integers
    targets: NDArray[np.int32]
    chances: Floats


def unfold(
    done: Pass, rows: Integers, phases: Integers, states: Indices, past: Mask, ends: Mask, loop: int = 0
) -> Unfolded:
    """All that can be reached from some distinct nodes, where `rows` repeat for ever from `loop` on.

    A joint state is never entered if one of its cells is `past`, and never left if one of them `ends`.
    """
    steps, graph = steps_in(done.steps, rows), done.layout.graph
    found = _with_room(phases << 32 | states, len(states), max(2048, 2 * len(states)), 8192)
    while True:
        status = _explore(graph.arrays, graph.rules, done.numbers, steps, loop, past, ends, found)
        node, count, state = found.progress.tolist()
        if status == _FINISHED:
            break
        row, stopped = int(rows[found.keys[node] >> 32]), as_indices([state])
        if status in (_MOVE_FAULT, _READ_FAULT):
            raise done._fault(stopped, row, status == _READ_FAULT)
        if status in (_NEEDS_MOVES, _NEEDS_READS):
            (done.moves_from if status == _NEEDS_MOVES else done.reads_from)(stopped, row)
        else:
            found = _grown(found, status)
    edges, keys = found.bounds[count], found.keys[:count]
    parts = found.chances[:edges], found.targets[:edges], found.bounds[: count + 1].astype(np.int32)
    moves = csr_array(parts, shape=(count, count))
    moves.sum_duplicates()
    return Unfolded(moves, keys >> 32, as_indices(keys & 0xFFFFFFFF))


def failed_cells(chain: Chain, layout: Layout) -> Mask:
    """For a chain that watches a failure: the cell that remembers it."""
    failed = np.zeros(layout.first_cells[-1], dtype=bool)
    failed[layout.first_cells[chain.cluster.carried.index(FAILED_BEFORE)] + 1] = True
    return failed


def steps_in(steps: Steps, rows: Integers | slice) -> Steps:
    return Steps._make(column[rows] for column in steps)


def _with_room(keys: Integers, count: int, nodes: int, edges: int) -> _Found:
    nodes = 1 << (nodes - 1).bit_length()
    check_memory(0.75 * (nodes * _BYTES_PER_NODE + edges * _BYTES_PER_EDGE), 1)
    found = _Found(
        np.zeros(3, dtype=np.int64),
        np.empty(nodes, dtype=np.int64),
        np.zeros(2 * nodes, dtype=np.int32),
        np.zeros(nodes + 1, dtype=np.int64),
        np.empty(edges, dtype=np.int32),
        np.empty(edges),
    )
    _add_nodes(found, keys[:count])
    return found


def _grown(old: _Found, status: int) -> _Found:
    node, count, _ = old.progress.tolist()
    nodes, edges = len(old.keys), len(old.targets)
    sizes = (2 * nodes, edges) if status == _NEEDS_NODES else (nodes, 2 * edges)
    found = _with_room(old.keys, count, *sizes)
    found.progress[_NEXT], found.bounds[: node + 1] = node, old.bounds[: node + 1]
    found.targets[:edges], found.chances[:edges] = old.targets, old.chances
    return found


@kernel
def _add_nodes(found: _Found, keys: Integers) -> None:
    for key in keys:
        _node(found, key)


@kernel
def _node(found: _Found, key: int) -> int:
    code = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(found.table) - 1
    place = np.int64((code ^ code >> np.uint64(32)) & np.uint64(mask))
    while found.table[place] and found.keys[found.table[place] - 1] != key:
        place = (place + 1) & mask
    if not found.table[place]:
        found.keys[found.progress[_NODES]] = key
        found.progress[_NODES] += 1
        found.table[place] = found.progress[_NODES]
    return int(found.table[place] - 1)


@kernel
def _holds(marked: Mask, cells: Indices) -> bool:
    count = 0
    for cell in cells:
        count += marked[cell]
    return count > 0


@kernel
def _explore(
    graph: Graph,
    rules: Rules,
    numbers: Numbers,
    steps: Steps,
    loop: int,
    past: Mask,
    ends: Mask,
    found: _Found,
) -> int:
    """Go on from `found.progress`, until every node has its edges or something must grow."""
    while found.progress[_NEXT] < found.progress[_NODES]:
        node = found.progress[_NEXT]
        phase, state = found.keys[node] >> 32, found.keys[node] & 0xFFFFFFFF
        following = phase + 1 if phase + 1 < len(steps.ages) else loop
        found.bounds[node + 1], found.progress[_STATE] = found.bounds[node], state
        if not _holds(ends, graph.cells[state]):
            if exploring._expand_move(graph, rules, state, steps.move_form[phase]) != DONE:
                return _NEEDS_MOVES
            first = np.int64(graph.move_first[steps.move_form[phase], state])
            for edge in range(first, first + graph.move_count[state]):
                chance = 1.0
                for slot in graph.move_slots[edge]:
                    chance *= numbers.moves[steps.move_class[phase], slot]
                if not np.isfinite(chance):
                    found.progress[_STATE] = state
                    return _MOVE_FAULT
                aged = graph.move_target[edge]
                if chance > _NEGLIGIBLE and not _holds(past, graph.cells[aged]):
                    status = _read(graph, rules, numbers, steps, phase, following, aged, chance, found)
                    if status != _FINISHED:
                        return status
        found.progress[_NEXT] += 1
    return _FINISHED


@kernel
def _read(
    graph: Graph,
    rules: Rules,
    numbers: Numbers,
    steps: Steps,
    phase: int,
    following: int,
    state: int,
    chance: float,
    found: _Found,
) -> int:
    """Give the node at hand its edges through one state of the reading stage."""
    found.progress[_STATE], form = state, steps.read_form[phase]
    if exploring._expand_read(graph, rules, state, form) != DONE:
        return _NEEDS_READS
    start = steps.read_class[phase] * numbers.coarse_count + graph.coarse[state]
    first, end = np.int64(numbers.entry_bounds[start]), found.progress[_NEXT] + 1
    count = numbers.entry_bounds[start + 1] - first
    if found.progress[_NODES] + count > len(found.keys):
        return _NEEDS_NODES
    if found.bounds[end] + count > len(found.targets):
        return _NEEDS_EDGES
    for index in range(count):
        share = chance * numbers.entries[first + index]
        if not np.isfinite(share):
            return _READ_FAULT
        if share > _NEGLIGIBLE:
            target = graph.read_target[graph.read_first[form, state] + index]
            found.targets[found.bounds[end]] = _node(found, following << 32 | target)
            found.chances[found.bounds[end]] = share
            found.bounds[end] += 1
    return _FINISHED
