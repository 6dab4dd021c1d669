"""A faster filter, in which the ages of one component are a dense vector.

It computes the same forward recursion as `kernels.forward`, and only holds the belief in another way. A *block* is a
joint state with a whole run of ages (`age_runs.py`) in the place of one component's local state. It holds a vector
p, with one probability for each age. With c the coefficients of a move at those ages, and w the product of the
other variables' factors:

    SHIFT   target[k + 1] += w * c[k] * p[k]
    KEEP    target[k]     += w * c[k] * p[k]
    JUMP    target[0]     += w * dot(c, p)

An effect either leaves the vector as it is, or sends its sum to the first age of a run. So the graph is of
blocks, which are far fewer than states, and the inner loops are on the processor's vector lanes.

Negligible probabilities are dropped from the two ends of a vector only, so less is dropped than by the other
filter. Where the vectors turn out short or mostly zero, this one gives up, and that one is used.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import OverBudgetError, check_memory, memory_budget
from virmalab.core.run import WorkMeter, task
from virmalab.inference.exact.age_runs import JUMP, JUMP_ALIKE, LAST, SHIFT, Runs
from virmalab.inference.exact.kernels import (
    FINISHED,
    LARGEST,
    NEEDS_EDGES,
    NEEDS_ROOM,
    SIZE,
    STAGE,
    WORK,
    Probabilities,
    SliceTypes,
    Trace,
    add_expectations,
)
from virmalab.inference.exact.state_space import NONE, StateGraph, StateSpace
from virmalab.inference.exact.variables import StateVariable
from virmalab.inference.jit import inlined, kernel, signed, subroutine, unsigned, vectorised

_GIVES_UP = 4
"""What `_forward` may also return."""
_FREE, _ARRIVED, _BLOCK_COST, _STATE_COST = range(4, 8)
"""More counters: where the next vector goes, how many blocks the stage has reached, and what the beliefs that
were examined cost as blocks and would cost as states."""
_EXAMINED_EVERY = 32
_COST_OF_A_BLOCK, _COST_OF_A_STATE, _NOTICEABLE_COST = 24, 10, 1e6
"""As measured, with one age of a vector as the unit. The last is about two milliseconds."""
_SAFE_DIVISOR = 1e-100
_MOST_KEPT = 16_384
"""Arrays up to this size are kept for the next run, which would spend much of its time on making them."""
_WORK_BETWEEN_REPORTS = 100_000_000
_ROOM_TO_GROW, _MARGIN_OF_MEMORY = 4, 16
"""A graph of states has room for up to the first times its states, which are about the second times a belief's."""


class NearTheBudgetError(Exception):
    """The beliefs are so large that a graph of their states might not fit in memory."""


class _Blocks(NamedTuple):
    """A belief. Age k of block i is at vectors[starts[i] + k]. Only lows[i] <= k < highs[i] is ever read."""

    states: Indices
    starts: Indices
    lows: Indices
    highs: Indices
    sums: Floats

    def with_room(self, capacity: int) -> "_Blocks":
        listed, sums = np.empty((4, capacity), dtype=np.uint32), np.empty(capacity)
        listed[:, : len(self.sums)], sums[: len(self.sums)] = self[:4], self.sums
        return _Blocks(listed[0], listed[1], listed[2], listed[3], sums)


class _Storage(NamedTuple):
    counters: Integers
    vectors: Floats
    """Its two halves take turns: ageing reads one and writes the other, where the decision stage works too."""
    position: Indices
    """(states,): where each block that a stage has reached is listed, plus 1. It is zero between stages."""
    configuration_probs: Floats
    configurations: Indices
    """These two are as in `Workspace`."""


class VectorFilter:
    """The filter on a graph of blocks, as `lump_ages` gives it."""

    def __init__(
        self, space: StateSpace, runs: Runs, variables: Sequence[StateVariable], branching: float
    ) -> None:
        self._space, self._runs = space, runs
        self._room = 8 * int(runs.lengths.max()) + len(space.initial_local_states)
        """In each half of the vectors. It grows as needed."""
        self._kept: tuple[list[_Blocks], _Storage] | None = None
        self._bytes_per_state = space.bytes_for(1, branching, 2)
        self._branching = branching
        self._possible_states = math.prod(variable.size for variable in variables)

    def filter(
        self, numbers: Probabilities, types: SliceTypes, negligible: float, *, only_if_small: bool
    ) -> tuple[Trace, Integers] | None:
        """The trace and the counters for one history that ages in every row; or None if it gives up.

        No coefficient may be NaN: that is an error only where the system gets to it, which a vector cannot tell.
        """
        states_that_fit = memory_budget() // self._bytes_per_state
        may_not_fit = only_if_small and _ROOM_TO_GROW * self._possible_states > states_that_fit
        most_ages = states_that_fit // _MARGIN_OF_MEMORY if may_not_fit else 2**62
        meter = WorkMeter()
        with suppress(OverBudgetError), self._space.in_use():
            while True:
                trace = Trace.empty(len(types.restarts), numbers.expected.shape[1])
                status, counters = self._run(numbers, types, trace, negligible, most_ages, meter)
                if counters[LARGEST] > most_ages:
                    raise NearTheBudgetError
                if status != NEEDS_ROOM:
                    return (trace, counters.copy()) if status == FINISHED else None
                check_memory(4 * self._room, 16)
                self._room *= 4
        return None

    def _run(
        self,
        numbers: Probabilities,
        types: SliceTypes,
        trace: Trace,
        negligible: float,
        most_ages: int,
        meter: WorkMeter,
    ) -> tuple[int, Integers]:
        space, rows, count = self._space, len(types.restarts), len(numbers.initial)
        # Unless the run finishes, it may leave them unclean.
        kept, self._kept = self._kept, None
        blocks, storage = kept or self._allocate(numbers.configuration_count)
        counters = storage.counters
        counters[:] = 0
        counters[SIZE], belief = count, blocks[0]
        storage.vectors[:count] = belief.sums[:count] = numbers.initial
        belief.states[:count], belief.starts[:count] = space.initial_states, range(count)
        belief.lows[:count], belief.highs[:count] = 0, 1
        with task("Slices", rows) as advance:
            while (stage := int(counters[STAGE])) < 2 * rows:
                if len(storage.position) < space.capacity:
                    blocks = [belief.with_room(space.capacity) for belief in blocks]
                    storage = storage._replace(position=np.zeros(space.capacity, np.uint32))
                until = min(2 * rows, stage + 2 + _WORK_BETWEEN_REPORTS // self._room)
                status = _forward(
                    space.graph,
                    self._runs,
                    numbers,
                    types,
                    blocks[0],
                    blocks[1],
                    storage,
                    trace,
                    negligible,
                    most_ages,
                    until,
                )
                if status == NEEDS_EDGES:
                    row, is_decision = divmod(int(counters[STAGE]), 2)
                    pattern = (types.decision_pattern if is_decision else types.ageing_pattern)[row]
                    space.expand(blocks[is_decision].states[: counters[SIZE]], bool(is_decision), pattern)
                elif status != FINISHED:
                    return status, counters
                meter.reach(self._branching * (0.5 * counters[WORK] + 30 * counters[STAGE]))
                advance((int(counters[STAGE]) - stage) / 2)
        if max(self._room, space.capacity) <= _MOST_KEPT:
            self._kept = blocks, storage
        return FINISHED, counters

    def _allocate(self, configurations: int) -> tuple[list[_Blocks], _Storage]:
        capacity, empty = self._space.capacity, _Blocks._make(np.zeros((5, 0)))
        return [empty.with_room(capacity), empty.with_room(capacity)], _Storage(
            counters=np.zeros(8, dtype=np.int64),
            vectors=np.empty(2 * self._room),
            position=np.zeros(capacity, np.uint32),
            configuration_probs=np.zeros(configurations),
            configurations=np.zeros(configurations + 1, np.uint32),
        )


@kernel
def _forward(
    graph: StateGraph,
    runs: Runs,
    numbers: Probabilities,
    types: SliceTypes,
    belief: _Blocks,
    predicted: _Blocks,
    storage: _Storage,
    trace: Trace,
    negligible: float,
    most_ages: int,
    until: int,
) -> int:
    """As `kernels.forward`. The belief is not divided by the likelihood until it next ages."""
    counters, half = storage.counters, len(storage.vectors) // 2
    while counters[STAGE] < until:
        row, is_decision = counters[STAGE] // 2, counters[STAGE] % 2 == 1
        source, target = (predicted, belief) if is_decision else (belief, predicted)
        if is_decision:
            firsts = graph.decision_first[types.decision_pattern[row]]
        else:
            firsts = graph.ageing_first[types.ageing_pattern[row]]
        for block in range(counters[SIZE]):
            if firsts[source.states[block]] == NONE:
                return NEEDS_EDGES
        end, counters[_ARRIVED] = half * (2 - row % 2), 0
        if is_decision:
            first_root = types.decision_type[row] * numbers.configuration_count
            total = trace.likelihoods[row] = _decide(
                graph,
                runs,
                firsts,
                numbers.outcome_bounds[first_root:],
                numbers.outcomes,
                source,
                target,
                storage,
                end,
            )
            expected, outputs = numbers.expected[first_root:], trace.expectations[row]
            add_expectations(expected, storage.configurations, storage.configuration_probs, total, outputs)
        else:
            total = 1.0
            counters[_FREE], scale = end - half, 1 / trace.likelihoods[row - 1] if row else 1.0
            _age(
                graph,
                runs,
                firsts,
                numbers.ageing[types.ageing_type[row]],
                scale,
                source,
                target,
                storage,
                end,
            )
        if counters[_FREE] > end:
            return NEEDS_ROOM
        dropped = _trim(target, storage, negligible * total)
        trace.dropped[row] += dropped / total if total else 0.0
        is_examined = is_decision and row % _EXAMINED_EVERY == _EXAMINED_EVERY - 1
        if counters[LARGEST] > most_ages or (
            is_examined and _is_slower(belief, storage, (row + 1) / len(types.restarts))
        ):
            return _GIVES_UP
        counters[STAGE] += 1
    return FINISHED


@inlined
def _age(
    graph: StateGraph,
    runs: Runs,
    firsts: Indices,
    factors: Floats,
    scale: float,
    source: _Blocks,
    target: _Blocks,
    storage: _Storage,
    end: int,
) -> None:
    """target = scale * source @ A"""
    vectors, indices = storage.vectors, graph.ageing_factors
    last = indices.shape[1] - 1
    for block in range(storage.counters[SIZE]):
        state, start = source.states[block], signed(source.starts[block])
        low, high = signed(source.lows[block]), signed(source.highs[block])
        run = graph.local_states[state, last]
        length, first_move = signed(runs.lengths[run]), signed(runs.move_bounds[run])
        moves = runs.move_bounds[run + 1] - first_move
        # Each move of the run has one edge for each combination of the other variables' moves.
        edges_per_move = graph.ageing_count[state] // np.uint32(moves)
        leaving = last_c = 0.0
        for move in range(moves):
            kind, first_edge = runs.move_kinds[first_move + move], firsts[state] + move * edges_per_move
            first_factor, shift = signed(indices[first_edge, last]), signed(kind == SHIFT)
            begin, stop = length - 1 if kind == LAST else low, min(high, length - shift)
            if begin >= stop:
                continue
            # The ways out of a stay share one hazard, so the previous dot product need only be scaled.
            previous_c, last_c = last_c, factors[first_factor + stop - 1]
            if kind == JUMP_ALIKE and previous_c > _SAFE_DIVISOR:
                leaving *= last_c / previous_c
            else:
                leaving = (
                    _dot(vectors, start + begin, factors, first_factor + begin, stop - begin)
                    if kind >= JUMP
                    else 1.0
                )
            new_low, new_high = (0, 1) if kind >= JUMP else (begin + shift, stop + shift)
            for edge in range(first_edge, first_edge + edges_per_move):
                weight = scale * leaving
                for variable in range(last):
                    weight *= factors[indices[edge, variable]]
                if weight == 0.0:
                    continue
                index, is_new = _reach(
                    graph, runs, graph.ageing_target[edge], new_low, new_high, target, storage, end
                )
                into = target.starts[index] + new_low
                if kind < JUMP:
                    weight = _add_products(
                        vectors,
                        into,
                        is_new,
                        weight,
                        start + begin,
                        factors,
                        first_factor + begin,
                        stop - begin,
                    )
                else:
                    vectors[into] = weight if is_new else vectors[into] + weight
                target.sums[index] += weight


@inlined
def _decide(
    graph: StateGraph,
    runs: Runs,
    firsts: Indices,
    outcome_bounds: Indices,
    outcomes: Floats,
    source: _Blocks,
    target: _Blocks,
    storage: _Storage,
    end: int,
) -> float:
    """target = source @ D. Returns its sum, and sums the source by configuration."""
    vectors, counters, total, listed = storage.vectors, storage.counters, 0.0, 1
    for block in range(counters[SIZE]):
        state, start, prob = source.states[block], signed(source.starts[block]), source.sums[block]
        low, high = signed(source.lows[block]), signed(source.highs[block])
        configuration, run = graph.configuration[state], graph.local_states[state, -1]
        if storage.configuration_probs[configuration] == 0.0:
            storage.configurations[listed] = configuration
            listed += 1
        storage.configuration_probs[configuration] += prob
        first, stop = signed(outcome_bounds[configuration]), signed(outcome_bounds[configuration + 1])
        for outcome in range(first, stop):
            weight, reached = outcomes[outcome], graph.decision_target[firsts[state] + outcome - first]
            if weight == 0.0:
                continue
            keeps = runs.effect_keeps[runs.effect_base[outcome] + run]
            if keeps and weight == 1.0 and outcome + 1 == stop and storage.position[reached] == 0:
                # The usual case, when nothing is done: the vector stays where it is.
                index = _list(reached, start, low, high, target, storage)
            else:
                index, is_new = _reach(
                    graph, runs, reached, low * keeps, high if keeps else 1, target, storage, end
                )
                into, probs = vectors[target.starts[index] + low * keeps :], vectors[start + low :]
                if keeps:
                    for age in range(high - low):
                        into[age] = weight * probs[age] + (0.0 if is_new else into[age])
                else:
                    into[0] = weight * prob + (0.0 if is_new else into[0])
            target.sums[index] += weight * prob
            total += weight * prob
    storage.configurations[0] = listed
    return total


@inlined
def _reach(
    graph: StateGraph,
    runs: Runs,
    state: int,
    low: int,
    high: int,
    blocks: _Blocks,
    storage: _Storage,
    end: int,
) -> tuple[int, bool]:
    """Make room in a block for what arrives at the ages from `low` to `high`.

    Returns where the block is listed, and whether those ages are all new: they must then be written, not added to.
    """
    index: int = storage.position[state] - 1
    if index < 0:
        length = runs.lengths[graph.local_states[state, -1]]
        # Without room the stage is lost, and need only stay within the array until it can say so.
        index = _list(state, min(storage.counters[_FREE], end - length), low, low, blocks, storage)
        storage.counters[_FREE] += length
    start, old_low, old_high = (
        blocks.starts[index],
        signed(blocks.lows[index]),
        signed(blocks.highs[index]),
    )
    is_new = bool(low >= old_high)
    for age in range(low, old_low):
        storage.vectors[unsigned(start + age)] = 0.0
    for age in range(old_high, low if is_new else high):
        storage.vectors[unsigned(start + age)] = 0.0
    blocks.lows[index], blocks.highs[index] = min(low, old_low), max(high, old_high)
    return index, is_new


@inlined
def _list(state: int, start: int, low: int, high: int, blocks: _Blocks, storage: _Storage) -> int:
    index: int = storage.counters[_ARRIVED]
    storage.counters[_ARRIVED] = storage.position[state] = index + 1
    blocks.states[index], blocks.starts[index], blocks.sums[index] = state, start, 0.0
    blocks.lows[index], blocks.highs[index] = low, high
    return index


@inlined
def _trim(blocks: _Blocks, storage: _Storage, negligible: float) -> float:
    """Make the blocks that were reached the belief, without their negligible ends. Returns what those held."""
    vectors, counters = storage.vectors, storage.counters
    size, ages, dropped = 0, 0, 0.0
    for block in range(counters[_ARRIVED]):
        state, start, prob = blocks.states[block], blocks.starts[block], blocks.sums[block]
        low, high, cut = signed(blocks.lows[block]), signed(blocks.highs[block]), 0.0
        storage.position[state] = 0
        if prob <= negligible:
            dropped += prob
            continue
        while low < high and vectors[start + high - 1] <= negligible:
            high -= 1
            cut += vectors[start + high]
        while low < high and vectors[start + low] <= negligible:
            cut += vectors[start + low]
            low += 1
        dropped += cut
        if low < high:
            blocks.states[size], blocks.starts[size], blocks.sums[size] = state, start, prob - cut
            blocks.lows[size], blocks.highs[size] = low, high
            size, ages = size + 1, ages + high - low
    counters[SIZE], counters[LARGEST] = size, max(counters[LARGEST], ages)
    counters[WORK] += ages
    return dropped


@subroutine
def _is_slower(blocks: _Blocks, storage: _Storage, share_of_rows: float) -> bool:
    """Whether a filter on states would be quicker, by enough to notice. Some `share_of_rows` is behind."""
    counters = storage.counters
    for block in range(counters[SIZE]):
        counters[_BLOCK_COST] += _COST_OF_A_BLOCK + blocks.highs[block] - blocks.lows[block]
        for age in range(blocks.lows[block], blocks.highs[block]):
            counters[_STATE_COST] += _COST_OF_A_STATE * (storage.vectors[blocks.starts[block] + age] > 0.0)
    excess = counters[_BLOCK_COST] - counters[_STATE_COST]
    return bool(excess * _EXAMINED_EVERY / share_of_rows > _NOTICEABLE_COST)


@vectorised
def _dot(vectors: Floats, start: int, factors: Floats, first_factor: int, count: int) -> float:
    """dot(p, c), where p is `count` ages from `start`, and c as many factors from `first_factor`."""
    total = 0.0
    for age in range(count):
        total += vectors[unsigned(start + age)] * factors[unsigned(first_factor + age)]
    return total


@vectorised
def _add_products(
    vectors: Floats,
    into: int,
    is_new: bool,
    weight: float,
    start: int,
    factors: Floats,
    first_factor: int,
    count: int,
) -> float:
    """Add weight * p * c from `into` on, with p and c as in `_dot`. Returns the sum of what was added."""
    total = 0.0
    for age in range(count):
        flow = weight * vectors[unsigned(start + age)] * factors[unsigned(first_factor + age)]
        vectors[unsigned(into + age)] = flow if is_new else vectors[unsigned(into + age)] + flow
        total += flow
    return total
