"""The compiled loops that find the joint states of a cluster, and the edges between them, as they are needed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Indices, Integers
from virmalab.inference.jit import kernel

NONE = 0
"""No state and no edge has this number, so that freshly zeroed arrays mean "not found yet"."""
STATES, MOVES, READS = range(3)
"""What `Graph.used` counts. A kernel that runs out of one of them returns it."""
DONE = -1


class Rules(NamedTuple):
    """The tracks of a cluster, with their cells numbered together. A *context* is a combination of what one
    track reads of the others: each of their cells adds its share to the context's number."""

    move_bounds: Indices
    move_cell: Indices
    move_slot: Indices
    move_context: Indices
    """By track and by cell, already multiplied by the track's number of slots."""
    latch_place: NDArray[np.int64]
    """For a pending cell, where its column of `latched` begins; -1 for the others."""
    latch_context: Indices
    latched: Indices
    """By calendar class of the latches, then by place and context."""
    coarse: Indices
    """Each cell's share of the number of the combination that the reading stage sees."""
    coarse_count: int
    after_effect: Indices
    effect_place: NDArray[np.int64]
    """By entry and by track: add a cell to find its new cell in `after_effect`."""
    entry_bounds: Indices
    read_example: Indices
    """Calendar classes with the same effects share their edges. This is one class for each such *form*."""
    read_latch: Indices
    """The calendar class of the latches, for each form."""


class Graph(NamedTuple):
    used: Integers
    cells: Indices
    """By state and by track."""
    table: Indices
    """An open-addressed hash table of the states, twice as long as `cells`."""
    coarse: Indices
    move_first: Indices
    """By calendar class of the latches, and by state."""
    move_count: Indices
    move_target: Indices
    move_slots: Indices
    """By edge and by track. The probability of the edge is the product of these numbers."""
    read_first: Indices
    """By form and by state. The edges are in the order of the entries of the state's start."""
    read_target: Indices
    scratch: Indices


@kernel
def expand(graph: Graph, rules: Rules, states: Indices, reading: bool, form: int) -> int:
    """Give these states their edges for one stage."""
    for state in states:
        short = (
            _expand_read(graph, rules, state, form) if reading else _expand_move(graph, rules, state, form)
        )
        if short != DONE:
            return short
    return DONE


@kernel
def explore(graph: Graph, rules: Rules, most_edges: int) -> int:
    """Give every state all its edges, nearest the start first, until there are too many."""
    state = 1
    while state < graph.used[STATES] and graph.used[MOVES] + graph.used[READS] < most_edges:
        for form in range(len(graph.move_first)):
            short = _expand_move(graph, rules, state, form)
            if short != DONE:
                return short
        for form in range(len(graph.read_first)):
            short = _expand_read(graph, rules, state, form)
            if short != DONE:
                return short
        state += 1
    return DONE


@kernel
def add_states(graph: Graph, rules: Rules, cells: Indices, latch_class: int, states: Indices) -> None:
    for index in range(len(cells)):
        for track in range(cells.shape[1]):
            graph.scratch[0, track] = cells[index, track]
        states[index] = _settle(graph, rules, latch_class)


@kernel
def rehash(graph: Graph) -> None:
    for state in range(1, graph.used[STATES]):
        graph.table[_place(graph.table, graph.cells, graph.cells[state])] = state


@kernel
def _expand_move(graph: Graph, rules: Rules, state: int, form: int) -> int:
    if graph.move_first[form, state] != NONE:
        return DONE
    cells, target, choice, context = graph.cells[state], graph.scratch[0], graph.scratch[2], graph.scratch[3]
    count = 1.0
    for track, cell in enumerate(cells):
        count *= rules.move_bounds[cell + 1] - rules.move_bounds[cell]
        choice[track] = rules.move_bounds[cell]
        context[track] = _context(rules.move_context[track], cells)
    first = graph.used[MOVES]
    if first + count > len(graph.move_target):
        return MOVES
    if graph.used[STATES] + count > len(graph.coarse):
        return STATES
    for edge in range(first, first + int(count)):
        for track in range(len(cells)):
            target[track] = rules.move_cell[choice[track]]
            graph.move_slots[edge, track] = rules.move_slot[choice[track]] + context[track]
        graph.move_target[edge] = _settle(graph, rules, form)
        # The next combination of one move for each track, as on an odometer.
        for track, cell in enumerate(cells):
            choice[track] += 1
            if choice[track] < rules.move_bounds[cell + 1]:
                break
            choice[track] = rules.move_bounds[cell]
    graph.move_first[form, state], graph.move_count[state] = first, int(count)
    graph.used[MOVES] += int(count)
    return DONE


@kernel
def _expand_read(graph: Graph, rules: Rules, state: int, form: int) -> int:
    if graph.read_first[form, state] != NONE:
        return DONE
    start = rules.read_example[form] * rules.coarse_count + graph.coarse[state]
    first_entry = np.int64(rules.entry_bounds[start])
    count, first = rules.entry_bounds[start + 1] - first_entry, graph.used[READS]
    if first + count > len(graph.read_target):
        return READS
    if graph.used[STATES] + count > len(graph.coarse):
        return STATES
    for index in range(count):
        changed = False
        for track, cell in enumerate(graph.cells[state]):
            graph.scratch[0, track] = rules.after_effect[
                rules.effect_place[first_entry + index, track] + cell
            ]
            changed |= graph.scratch[0, track] != cell
        graph.read_target[first + index] = _settle(graph, rules, rules.read_latch[form]) if changed else state
    graph.read_first[form, state] = first
    graph.used[READS] += count
    return DONE


@kernel
def _settle(graph: Graph, rules: Rules, latch_class: int) -> int:
    """The state whose cells are in the first row of `scratch`, once new stays have read their conditions."""
    arrived, cells = graph.scratch[0], graph.scratch[1]
    for track, cell in enumerate(arrived):
        place = rules.latch_place[cell]
        if place < 0:
            cells[track] = cell
        else:
            cells[track] = rules.latched[latch_class, place + _context(rules.latch_context[track], arrived)]
    position = _place(graph.table, graph.cells, cells)
    if graph.table[position] == NONE:
        state = graph.table[position] = graph.used[STATES]
        graph.used[STATES] += 1
        for track, cell in enumerate(cells):
            graph.cells[state, track] = cell
        graph.coarse[state] = _context(rules.coarse, cells)
    return int(graph.table[position])


@kernel
def _context(shares: Indices, cells: Indices) -> int:
    number = 0
    for cell in cells:
        number += shares[cell]
    return number


@kernel
def _place(table: Indices, known: Indices, cells: Indices) -> int:
    """Where these cells are in the hash table, or where they would go."""
    code = np.uint64(0)
    for cell in cells:
        code = (code + np.uint64(cell)) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    mask = len(table) - 1
    position = np.int64(code & np.uint64(mask))
    while table[position] != NONE:
        same = True
        for track, cell in enumerate(cells):
            same &= known[table[position], track] == cell
        if same:
            break
        position = (position + 1) & mask
    return int(position)
