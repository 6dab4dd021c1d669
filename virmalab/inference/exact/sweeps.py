"""The hot loops: the interface algorithm forwards over a graph of joint states, and the same steps backwards.

Each row of a timeline is two stages, ageing and then reading. Beliefs are scaled to sum to 1 after each row,
so no length of evidence underflows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.inference.exact.exploring import NONE, Graph
from virmalab.inference.exact.tape import Tape, collect, look_ahead
from virmalab.inference.jit import kernel

FINISHED, NEEDS_EDGES, NEEDS_ROOM, NOT_A_NUMBER = range(4)
STAGE, COUNT, LARGEST, WORK = range(4)
"""What `Belief.progress` holds: the next stage, the states now, the most so far, and their sum over stages."""


class Steps(NamedTuple):
    """What happens in each row."""

    restarts: NDArray[np.bool_]
    ages: NDArray[np.bool_]
    move_class: Integers
    move_form: Integers
    read_class: Integers
    read_form: Integers


class Numbers(NamedTuple):
    start_states: Indices
    start_masses: Floats
    moves: Floats
    """By calendar class and by slot."""
    entry_bounds: Indices
    entries: Floats
    """The probability of each effect of each start, times the likelihood of the evidence."""
    expected: Floats
    """By start and by column, times that likelihood too."""
    coarse_count: int


class Belief(NamedTuple):
    progress: Integers
    states: Indices
    masses: Floats
    arrivals: Indices
    """Room for the states that a stage leads to."""
    coarse_masses: Floats
    coarse_seen: Indices


class Trace(NamedTuple):
    series: Floats
    """By row and by column: expectations given the evidence so far."""
    scales: Floats
    """The likelihood of each row's evidence, given that before it."""
    dropped: Floats
    bounds: Integers
    """Where the belief after each stage lies in `states` and `masses`. Empty if beliefs are not kept."""
    states: Indices
    masses: Floats


class Derivatives(NamedTuple):
    by_series: Floats
    """Given: of the quantity, by row and by column. Empty for a likelihood."""
    by_history: Floats
    """Given, at the last row of each history: of the quantity, by the history's log-likelihood."""
    by_start: Floats
    by_move: Floats
    """Empty if only smoothing is asked."""
    by_entry: Floats
    by_expected: Floats


@kernel
def forward(
    graph: Graph,
    numbers: Numbers,
    steps: Steps,
    belief: Belief,
    trace: Trace,
    sums: Floats,
    negligible: float,
    until: int,
) -> int:
    """Go on from `belief.progress` to stage `until`, or as far as the graph and the trace allow."""
    progress = belief.progress
    while progress[STAGE] < until:
        stage = progress[STAGE]
        row = stage // 2
        if stage % 2 == 0 and steps.restarts[row]:
            _restart(numbers, belief, sums)
        if stage % 2 == 1:
            arrived = _read(graph, numbers, steps.read_class[row], steps.read_form[row], belief, sums)
        elif steps.ages[row]:
            arrived = _move(graph, numbers.moves[steps.move_class[row]], steps.move_form[row], belief, sums)
        else:
            arrived = _hold(belief, sums)
        lacks_room = len(trace.bounds) > 0 and trace.bounds[stage] + arrived > len(trace.states)
        if arrived < 0 or lacks_room:
            _undo(belief, sums, arrived if arrived >= 0 else -1 - arrived)
            return NEEDS_ROOM if arrived >= 0 else NEEDS_EDGES
        total = _total(belief.arrivals, arrived, sums)
        if not np.isfinite(total):
            return NOT_A_NUMBER
        if stage % 2 == 1:
            trace.scales[row] = total
            _expect(numbers, steps.read_class[row], belief, total, trace.series[row])
        trace.dropped[row] += _gather(belief, arrived, sums, total if stage % 2 else 1.0, negligible)
        if len(trace.bounds):
            _record(belief, trace, stage)
        progress[STAGE] += 1
        progress[LARGEST] = max(progress[LARGEST], progress[COUNT])
        progress[WORK] += progress[COUNT]
    return FINISHED


@kernel
def _restart(numbers: Numbers, belief: Belief, sums: Floats) -> None:
    arrived = 0
    for index, state in enumerate(numbers.start_states):
        belief.arrivals[arrived] = state
        arrived += (sums[state] == 0.0) & (numbers.start_masses[index] != 0.0)
        sums[state] += numbers.start_masses[index]
    _gather(belief, arrived, sums, 1.0, 0.0)


@kernel
def _hold(belief: Belief, sums: Floats) -> int:
    for index in range(belief.progress[COUNT]):
        belief.arrivals[index] = belief.states[index]
        sums[belief.states[index]] = belief.masses[index]
    return int(belief.progress[COUNT])


@kernel
def _move(graph: Graph, chances: Floats, form: int, belief: Belief, sums: Floats) -> int:
    """How many states the ageing stage leads to; or if a state has no edges yet, -1 minus how many so far."""
    firsts, targets, slots, arrivals = (
        graph.move_first[form],
        graph.move_target,
        graph.move_slots,
        belief.arrivals,
    )
    tracks = slots.shape[1]
    arrived = np.uint64(0)
    for index in range(np.uint64(belief.progress[COUNT])):
        state, mass = belief.states[index], belief.masses[index]
        first = np.uint64(firsts[state])
        if first == NONE:
            return -1 - int(np.int64(arrived))
        for edge in range(first, first + np.uint64(graph.move_count[state])):
            # Written out for the usual sizes, where a loop over the tracks would cost more than the products.
            if tracks == 1:
                share = mass * chances[slots[edge, 0]]
            elif tracks == 2:
                share = mass * chances[slots[edge, 0]] * chances[slots[edge, 1]]
            elif tracks == 3:
                share = mass * chances[slots[edge, 0]] * (chances[slots[edge, 1]] * chances[slots[edge, 2]])
            else:
                share = mass
                for track in range(tracks):
                    share *= chances[slots[edge, track]]
            target = targets[edge]
            before = sums[target]
            if before == 0.0 and share != 0.0:
                arrivals[arrived] = target
                arrived += np.uint64(1)
            sums[target] = before + share
    return int(np.int64(arrived))


@kernel
def _read(graph: Graph, numbers: Numbers, calendar: int, form: int, belief: Belief, sums: Floats) -> int:
    """As `_move`, for the reading stage and its effects. It also sums the belief by coarse combination."""
    firsts, targets, arrivals = graph.read_first[form], graph.read_target, belief.arrivals
    bounds, entries = numbers.entry_bounds[calendar * numbers.coarse_count :], numbers.entries
    arrived, seen = np.uint64(0), np.uint64(1)
    for index in range(np.uint64(belief.progress[COUNT])):
        state, mass = belief.states[index], belief.masses[index]
        edge, coarse = np.uint64(firsts[state]), np.uint64(graph.coarse[state])
        if edge == NONE:
            belief.coarse_seen[0] = seen
            return -1 - int(np.int64(arrived))
        if belief.coarse_masses[coarse] == 0.0:
            belief.coarse_seen[seen] = coarse
            seen += np.uint64(1)
        belief.coarse_masses[coarse] += mass
        for entry in range(np.uint64(bounds[coarse]), np.uint64(bounds[coarse + np.uint64(1)])):
            target, share = targets[edge], mass * entries[entry]
            before = sums[target]
            if before == 0.0 and share != 0.0:
                arrivals[arrived] = target
                arrived += np.uint64(1)
            sums[target] = before + share
            edge += np.uint64(1)
    belief.coarse_seen[0] = seen
    return int(np.int64(arrived))


@kernel
def _undo(belief: Belief, sums: Floats, arrived: int) -> None:
    for index in range(arrived):
        sums[belief.arrivals[index]] = 0.0
    for index in range(1, belief.coarse_seen[0]):
        belief.coarse_masses[belief.coarse_seen[index]] = 0.0


@kernel
def _total(arrivals: Indices, arrived: int, sums: Floats) -> float:
    total = 0.0
    for index in range(arrived):
        total += sums[arrivals[index]]
    return total


@kernel
def _expect(numbers: Numbers, calendar: int, belief: Belief, total: float, series: Floats) -> None:
    for index in range(1, belief.coarse_seen[0]):
        coarse = belief.coarse_seen[index]
        share = belief.coarse_masses[coarse] / total if total else 0.0
        belief.coarse_masses[coarse] = 0.0
        expected = numbers.expected[calendar * numbers.coarse_count + coarse]
        for column in range(len(series)):
            series[column] += share * expected[column]


@kernel
def _gather(belief: Belief, arrived: int, sums: Floats, total: float, negligible: float) -> float:
    """Make the arrivals the belief, scaled by `total`. Returns the share that was dropped."""
    count, dropped, scale = np.uint64(0), 0.0, 1 / total
    for index in range(np.uint64(arrived)):
        state = belief.arrivals[index]
        mass = sums[state] * scale
        sums[state] = 0.0
        if mass <= negligible:
            dropped += mass
        else:
            belief.states[count], belief.masses[count] = state, mass
            count += np.uint64(1)
    belief.progress[COUNT] = count
    return dropped


@kernel
def _record(belief: Belief, trace: Trace, stage: int) -> None:
    first = trace.bounds[stage]
    for index in range(belief.progress[COUNT]):
        trace.states[first + index], trace.masses[first + index] = belief.states[index], belief.masses[index]
    trace.bounds[stage + 1] = first + belief.progress[COUNT]


class Smoothing(NamedTuple):
    tape: Tape
    numbers: Floats
    weights: Floats
    ahead: Floats
    series: Floats
    """Expectations given all the evidence. Empty if they are not asked."""


@kernel
def backward(
    graph: Graph,
    numbers: Numbers,
    steps: Steps,
    trace: Trace,
    derivatives: Derivatives,
    smoothing: Smoothing,
    belief: Belief,
    values: Floats,
) -> None:
    """`values` is two rows of zeros: what each state is worth before a stage, and after it."""
    later, earlier = values[0], values[1]
    for row in range(len(trace.scales) - 1, -1, -1):
        if trace.scales[row] == 0.0:
            continue
        if row + 1 == len(trace.scales) or steps.restarts[row + 1]:
            _fill(trace, 2 * row + 1, later, derivatives.by_history[row])
        _read_back(graph, numbers, steps, trace, derivatives, belief, row, later, earlier)
        for index in range(1, belief.coarse_seen[0]):
            coarse = belief.coarse_seen[index]
            start = steps.read_class[row] * numbers.coarse_count + coarse
            _close_start(numbers, derivatives, smoothing, row, start, belief.coarse_masses[coarse])
            belief.coarse_masses[coarse] = 0.0
        _fill(trace, 2 * row + 1, later, 0.0)
        if steps.restarts[row]:
            for index, state in enumerate(numbers.start_states):
                mass = numbers.start_masses[index]
                if mass != 0.0:
                    derivatives.by_start[index] += _move_back(
                        graph, numbers, steps, derivatives, row, state, mass, earlier
                    )
        else:
            for index in range(trace.bounds[2 * row - 1], trace.bounds[2 * row]):
                state, mass = trace.states[index], trace.masses[index]
                later[state] = _move_back(graph, numbers, steps, derivatives, row, state, mass, earlier)
        _fill(trace, 2 * row, earlier, 0.0)


@kernel
def _fill(trace: Trace, stage: int, values: Floats, value: float) -> None:
    for index in range(trace.bounds[stage], trace.bounds[stage + 1]):
        values[trace.states[index]] = value


@kernel
def _read_back(
    graph: Graph,
    numbers: Numbers,
    steps: Steps,
    trace: Trace,
    derivatives: Derivatives,
    belief: Belief,
    row: int,
    later: Floats,
    earlier: Floats,
) -> None:
    firsts, scale = graph.read_first[steps.read_form[row]], 1 / trace.scales[row]
    # The belief is spent, so its masses can hold the reward of each coarse combination in this row.
    rewards, seen = belief.masses, 1
    for index in range(trace.bounds[2 * row], trace.bounds[2 * row + 1]):
        state, mass = trace.states[index], trace.masses[index]
        coarse = graph.coarse[state]
        start = steps.read_class[row] * numbers.coarse_count + coarse
        if belief.coarse_masses[coarse] == 0.0:
            belief.coarse_seen[seen], rewards[coarse] = coarse, 0.0
            seen += 1
            for column in range(derivatives.by_series.shape[1]):
                rewards[coarse] += derivatives.by_series[row, column] * numbers.expected[start, column]
        belief.coarse_masses[coarse] += mass
        worth, edge = rewards[coarse], np.uint64(firsts[state])
        for entry in range(
            np.uint64(numbers.entry_bounds[start]), np.uint64(numbers.entry_bounds[start + 1])
        ):
            ahead = later[graph.read_target[edge]] * scale
            worth += numbers.entries[entry] * ahead
            derivatives.by_entry[entry] += mass * ahead
            edge += np.uint64(1)
        earlier[state] = worth
    belief.coarse_seen[0] = seen


@kernel
def _close_start(
    numbers: Numbers, derivatives: Derivatives, smoothing: Smoothing, row: int, start: int, mass: float
) -> None:
    for column in range(derivatives.by_series.shape[1]):
        derivatives.by_expected[start, column] += mass * derivatives.by_series[row, column]
    if len(smoothing.series):
        look_ahead(smoothing.tape, smoothing.numbers, start, derivatives.by_entry, smoothing.ahead)
        collect(
            smoothing.tape,
            smoothing.numbers,
            start,
            smoothing.weights,
            smoothing.ahead,
            smoothing.series[row],
        )
        for entry in range(numbers.entry_bounds[start], numbers.entry_bounds[start + 1]):
            derivatives.by_entry[entry] = 0.0


@kernel
def _move_back(
    graph: Graph,
    numbers: Numbers,
    steps: Steps,
    derivatives: Derivatives,
    row: int,
    state: int,
    mass: float,
    ahead: Floats,
) -> float:
    """What a state is worth before the ageing stage."""
    if not steps.ages[row]:
        return float(ahead[state])
    calendar, slots = steps.move_class[row], graph.move_slots
    first = np.uint64(graph.move_first[steps.move_form[row], state])
    worth = 0.0
    for edge in range(first, first + np.uint64(graph.move_count[state])):
        share = ahead[graph.move_target[edge]]
        for track in range(slots.shape[1]):
            share *= numbers.moves[calendar, slots[edge, track]]
        worth += share
        if len(derivatives.by_move):
            # Summed as number times derivative, which spares a product for each track; the caller divides.
            for track in range(slots.shape[1]):
                derivatives.by_move[calendar, slots[edge, track]] += mass * share
    return worth
