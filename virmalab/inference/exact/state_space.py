"""The joint states of a cluster, and the edges between them: the sparsity pattern of its two matrices.

A joint state is one local state for each variable. Their product is far too large to list, so states are
numbered as they are first reached, and get their edges when a belief first holds them. The graph holds slots and
no numbers, so it is kept from one evaluation to the next. No result depends on what it already holds, because
a belief lists its states in their order of arrival and not by number.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import check_memory, memory_budget
from virmalab.inference.jit import kernel, subroutine

NONE = 0
"""No state and no edge has this number, so that freshly zeroed arrays mean "not found yet"."""
STATES, AGEING_EDGES, DECISION_EDGES = range(3)
"""What `StateGraph.counts` counts. A kernel that has no room for more of one returns it."""
ENOUGH_ROOM = -1

_FIRST_CAPACITY = 2048
_EDGES_FOUND_AHEAD = 100_000
"""Before they are asked for: all those of a small cluster, whose filter then never waits for Python."""
_SHARE_KEPT = 0.3
"""Of the memory budget, for all the graphs that are not in use."""


class LocalTables(NamedTuple):
    """The tables of all the variables of a cluster, from which the edges of any joint state follow.

    Local states are numbered across the cluster, one variable after another. Where a table depends on other
    variables, it is indexed like a conditional probability table: each of their local states has an *offset*,
    and the sum of the offsets over a joint state is the index of its parents' configuration.
    """

    move_bounds: Indices
    """(local states + 1,): the moves of local state x are move_bounds[x]:move_bounds[x + 1]."""
    move_target: Indices
    """(moves,)"""
    move_slot: Indices
    """(moves,): under the first configuration of the variable's parents."""
    move_offset: Indices
    """(variables, local states): what each local state adds to the slots of that variable's moves."""
    latch_column: Integers
    """(local states,): for a pending one, its first column in `latched`; -1 for the others."""
    latch_offset: Indices
    """(variables, local states): what each local state adds to that column."""
    latched: Indices
    """(latch types, columns): the local state that a pending one becomes."""
    configuration_offset: Indices
    """(local states,): for the configuration that the decision stage reads."""
    configuration_count: int
    outcome_bounds: Indices
    """(roots + 1,), as on the tape. A root is decision type * configuration_count + configuration."""
    effect_row: Integers
    """(outcomes, variables): after_effect[effect_row[outcome, variable] + x] is what local state x becomes."""
    after_effect: Indices
    pattern_type: Indices
    """(decision patterns,): one of the decision types that have this sparsity pattern."""
    pattern_latch: Indices
    """(decision patterns,): its latch type."""


class StateGraph(NamedTuple):
    """The states found so far and their edges. The arrays are longer than `counts`, to leave room for more."""

    counts: Integers
    local_states: Indices
    """(states, variables)"""
    hash_table: Indices
    """(2 * states,): from local states to the number of the state, by open addressing."""
    configuration: Indices
    """(states,): all that the decision stage can tell of each."""
    ageing_first: Indices
    """(ageing patterns, states): the first of its ageing edges, or NONE if they have not been found yet."""
    ageing_count: Indices
    """(states,)"""
    ageing_target: Indices
    """(ageing edges,)"""
    ageing_slots: Indices
    """(ageing edges, variables): the probability of an edge is the product of these coefficients."""
    decision_first: Indices
    """(decision patterns, states): the first of its decision edges, one for each outcome of its root."""
    decision_target: Indices
    """(decision edges,)"""
    scratch: Indices
    """(4, variables)"""


class StateSpace:
    """Owns a `StateGraph`: makes it grow within the memory budget, and frees it when memory is short."""

    def __init__(self, tables: LocalTables, initial_local_states: Indices, initial_latch_type: int) -> None:
        self.tables = tables
        self._initial_local_states, self._initial_latch_type = initial_local_states, initial_latch_type
        self._lock = threading.RLock()
        self._is_ready = False
        self._allocate(1, 1, 1)

    @property
    def size(self) -> int:
        """One more than the greatest number of a state."""
        return int(self.graph.counts[STATES])

    @property
    def bytes(self) -> int:
        return self.bytes_for(*self._capacities())

    def bytes_for(self, states: float, ageing_edges: float, decision_edges: float) -> int:
        variables = self._initial_local_states.shape[1]
        patterns = len(self.tables.latched) + len(self.tables.pattern_type)
        # The hash table and the arrays that the filter works in count with the states.
        return int(
            4 * (states * (variables + patterns + 10) + ageing_edges * (variables + 1) + decision_edges)
        )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The numbers of states hold only inside this. Outside, the graph may be freed."""
        with self._lock:
            _idle_spaces.remove(self)
            if not self._is_ready:
                self.restart()
                most_edges = min(_EDGES_FOUND_AHEAD, memory_budget() // 2000)
                self._with_room(lambda: _explore(self.graph, self.tables, most_edges))
            try:
                yield
            except BaseException:
                self.free()
                raise
        _idle_spaces.add(self)

    def expand(self, states: Indices, is_decision: bool, pattern: int) -> None:
        """Find the edges of these states in one stage, with the states that they lead to."""
        self._with_room(lambda: _expand(self.graph, self.tables, states, is_decision, pattern))

    def restart(self, states: Indices | None = None) -> Indices:
        """Forget everything but the initial states and `states`, whose new numbers are returned."""
        kept = self.graph.local_states[:0] if states is None else self.graph.local_states[states]
        listed, initial = np.vstack([self._initial_local_states, kept]), len(self._initial_local_states)
        capacity = max(_FIRST_CAPACITY, 1 << (len(listed) + 1).bit_length())
        self._allocate(capacity, _FIRST_CAPACITY, _FIRST_CAPACITY)
        numbers = np.zeros(len(listed), dtype=np.uint32)
        _add_states(self.graph, self.tables, listed, self._initial_latch_type, numbers)
        self.initial_states = numbers[:initial]
        self._is_ready = True
        return numbers[initial:]

    def free(self) -> None:
        """Free the graph, unless another thread is using it."""
        if self._lock.acquire(blocking=False):
            self._is_ready = False
            self._allocate(1, 1, 1)
            self._lock.release()

    def _capacities(self) -> list[int]:
        return [len(self.graph.configuration), len(self.graph.ageing_target), len(self.graph.decision_target)]

    def _allocate(self, states: int, ageing_edges: int, decision_edges: int) -> None:
        check_memory(self.bytes_for(states, ageing_edges, decision_edges), 1)
        variables = self._initial_local_states.shape[1]
        self.graph = StateGraph(
            counts=np.ones(3, dtype=np.int64),
            local_states=_zeros(states, variables),
            hash_table=_zeros(2 * states),
            configuration=_zeros(states),
            ageing_first=_zeros(len(self.tables.latched), states),
            ageing_count=_zeros(states),
            ageing_target=_zeros(ageing_edges),
            ageing_slots=_zeros(ageing_edges, variables),
            decision_first=_zeros(len(self.tables.pattern_type), states),
            decision_target=_zeros(decision_edges),
            scratch=_zeros(4, variables),
        )
        self.accumulator: Floats = np.zeros(states)
        """(states,): where the filter sums what arrives in each state. It is zero between stages."""

    def _with_room(self, work: Callable[[], int]) -> None:
        """Run a kernel, doubling whatever it lacks room in until it finishes."""
        while (lacking := work()) != ENOUGH_ROOM:
            capacities = self._capacities()
            capacities[lacking] *= 2
            check_memory(self.bytes_for(*capacities), 1)
            longer: dict[str, Any] = {
                name: _doubled(getattr(self.graph, name), axis)
                for name, axis in _ARRAYS_BY_COUNT[lacking].items()
            }
            self.graph = self.graph._replace(**longer)
            if lacking == STATES:
                self.graph = self.graph._replace(hash_table=_zeros(2 * capacities[STATES]))
                self.accumulator = np.zeros(capacities[STATES])
                _rehash(self.graph.hash_table, self.graph.local_states, self.size)


_ARRAYS_BY_COUNT = {
    STATES: {
        "local_states": 0,
        "configuration": 0,
        "ageing_count": 0,
        "ageing_first": 1,
        "decision_first": 1,
    },
    AGEING_EDGES: {"ageing_target": 0, "ageing_slots": 0},
    DECISION_EDGES: {"decision_target": 0},
}
"""The arrays that grow with each count, and along which axis."""


def _zeros(*shape: int) -> Indices:
    return np.zeros(shape, dtype=np.uint32)


def _doubled(array: Indices, axis: int) -> Indices:
    longer = _zeros(*(size * 2 if index == axis else size for index, size in enumerate(array.shape)))
    longer[tuple(map(slice, array.shape))] = array
    return longer


class _IdleSpaces:
    """Frees the graphs that were used longest ago, when together they hold too much."""

    def __init__(self) -> None:
        self._sizes: OrderedDict[weakref.ref[StateSpace], int] = OrderedDict()
        self._total = 0
        self._lock = threading.Lock()

    def remove(self, space: StateSpace) -> None:
        with self._lock:
            self._total -= self._sizes.pop(weakref.ref(space), 0)

    def add(self, space: StateSpace) -> None:
        with self._lock:
            key, size = weakref.ref(space), space.bytes
            self._total += size - self._sizes.get(key, 0)
            self._sizes[key] = size
            while self._total > _SHARE_KEPT * memory_budget():
                key, size = self._sizes.popitem(last=False)
                self._total -= size
                if (oldest := key()) is not None:
                    oldest.free()


_idle_spaces = _IdleSpaces()


@kernel
def _expand(graph: StateGraph, tables: LocalTables, states: Indices, is_decision: bool, pattern: int) -> int:
    for state in states:
        if is_decision:
            lacking = find_decision_edges(graph, tables, state, pattern)
        else:
            lacking = find_ageing_edges(graph, tables, state, pattern)
        if lacking != ENOUGH_ROOM:
            return lacking
    return ENOUGH_ROOM


@kernel
def _explore(graph: StateGraph, tables: LocalTables, most_edges: int) -> int:
    """Give every state all its edges, breadth first, until there are too many."""
    state = 1
    while (
        state < graph.counts[STATES]
        and graph.counts[AGEING_EDGES] + graph.counts[DECISION_EDGES] < most_edges
    ):
        for pattern in range(len(graph.ageing_first)):
            lacking = find_ageing_edges(graph, tables, state, pattern)
            if lacking != ENOUGH_ROOM:
                return lacking
        for pattern in range(len(graph.decision_first)):
            lacking = find_decision_edges(graph, tables, state, pattern)
            if lacking != ENOUGH_ROOM:
                return lacking
        state += 1
    return ENOUGH_ROOM


@kernel
def _add_states(
    graph: StateGraph, tables: LocalTables, listed: Indices, latch_type: int, states: Indices
) -> None:
    for index in range(len(listed)):
        for variable in range(listed.shape[1]):
            graph.scratch[0, variable] = listed[index, variable]
        states[index] = _number_of_arrival(graph, tables, latch_type)


@kernel
def _rehash(hash_table: Indices, local_states: Indices, size: int) -> None:
    for state in range(1, size):
        hash_table[_hash_position(hash_table, local_states, local_states[state])] = state


@subroutine
def find_ageing_edges(graph: StateGraph, tables: LocalTables, state: int, pattern: int) -> int:
    """Variables age independently given the state, so there is an edge for each combination of their moves."""
    if graph.ageing_first[pattern, state] != NONE:
        return ENOUGH_ROOM
    origin, arrival, moves, offsets = (
        graph.local_states[state],
        graph.scratch[0],
        graph.scratch[2],
        graph.scratch[3],
    )
    # A float, since the product may be too large for an integer.
    count = 1.0
    for variable, local in enumerate(origin):
        count *= tables.move_bounds[local + 1] - tables.move_bounds[local]
        moves[variable] = tables.move_bounds[local]
        offsets[variable] = _sum_of_offsets(tables.move_offset[variable], origin)
    first = graph.counts[AGEING_EDGES]
    if first + count > len(graph.ageing_target):
        return AGEING_EDGES
    if graph.counts[STATES] + count > len(graph.configuration):
        return STATES
    for edge in range(first, first + int(count)):
        for variable in range(len(origin)):
            arrival[variable] = tables.move_target[moves[variable]]
            graph.ageing_slots[edge, variable] = tables.move_slot[moves[variable]] + offsets[variable]
        graph.ageing_target[edge] = _number_of_arrival(graph, tables, pattern)
        # The next combination of moves, as on an odometer: the first variable turns fastest.
        for variable, local in enumerate(origin):
            moves[variable] += 1
            if moves[variable] < tables.move_bounds[local + 1]:
                break
            moves[variable] = tables.move_bounds[local]
    graph.ageing_first[pattern, state], graph.ageing_count[state] = first, int(count)
    graph.counts[AGEING_EDGES] += int(count)
    return ENOUGH_ROOM


@subroutine
def find_decision_edges(graph: StateGraph, tables: LocalTables, state: int, pattern: int) -> int:
    """One edge for each outcome of the state's root, to the state with that outcome's effects applied."""
    if graph.decision_first[pattern, state] != NONE:
        return ENOUGH_ROOM
    root = tables.pattern_type[pattern] * tables.configuration_count + graph.configuration[state]
    first_outcome = np.int64(tables.outcome_bounds[root])
    count, first = tables.outcome_bounds[root + 1] - first_outcome, graph.counts[DECISION_EDGES]
    if first + count > len(graph.decision_target):
        return DECISION_EDGES
    if graph.counts[STATES] + count > len(graph.configuration):
        return STATES
    arrival, latch_type = graph.scratch[0], int(np.int64(tables.pattern_latch[pattern]))
    for index in range(count):
        changed = False
        for variable, local in enumerate(graph.local_states[state]):
            arrival[variable] = tables.after_effect[
                tables.effect_row[first_outcome + index, variable] + local
            ]
            changed |= arrival[variable] != local
        graph.decision_target[first + index] = (
            _number_of_arrival(graph, tables, latch_type) if changed else state
        )
    graph.decision_first[pattern, state] = first
    graph.counts[DECISION_EDGES] += count
    return ENOUGH_ROOM


@subroutine
def _number_of_arrival(graph: StateGraph, tables: LocalTables, latch_type: int) -> int:
    """The state whose local states are in `scratch[0]`, once new stays have latched. It is added if it is new."""
    arrival, settled = graph.scratch[0], graph.scratch[1]
    for variable, local in enumerate(arrival):
        column = tables.latch_column[local]
        if column < 0:
            settled[variable] = local
        else:
            offset = _sum_of_offsets(tables.latch_offset[variable], arrival)
            settled[variable] = tables.latched[latch_type, column + offset]
    position = _hash_position(graph.hash_table, graph.local_states, settled)
    if graph.hash_table[position] == NONE:
        state = graph.hash_table[position] = graph.counts[STATES]
        graph.counts[STATES] += 1
        for variable, local in enumerate(settled):
            graph.local_states[state, variable] = local
        graph.configuration[state] = _sum_of_offsets(tables.configuration_offset, settled)
    return int(graph.hash_table[position])


@subroutine
def _sum_of_offsets(offsets: Indices, local_states: Indices) -> int:
    total = 0
    for local in local_states:
        total += offsets[local]
    return total


@subroutine
def _hash_position(hash_table: Indices, known: Indices, local_states: Indices) -> int:
    """Where these local states are in the hash table, or where they would go."""
    code = np.uint64(0)
    for local in local_states:
        code = (code + np.uint64(local)) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    mask = len(hash_table) - 1
    position = np.int64(code & np.uint64(mask))
    while hash_table[position] != NONE:
        same = True
        for variable, local in enumerate(local_states):
            same &= known[hash_table[position], variable] == local
        if same:
            break
        position = (position + 1) & mask
    return int(position)
