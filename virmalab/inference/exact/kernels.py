"""The compiled loops of `MarkovChain.filter`, `smooth` and `gradient`. Read `chain.py` first: it has the equations.

A belief is sparse here: a list of states with their probabilities. To multiply it by a matrix, each state adds
to its targets in a dense `accumulator`, which is zero between stages, and notes each target that it is the
first to reach. Row t of a timeline is stage 2t, ageing, and stage 2t + 1, the decision stage.

The loops allocate nothing. When one lacks something it says what, and can be called again to go on.
"""

from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Indices, Integers
from virmalab.inference.exact.state_space import NONE, StateGraph
from virmalab.inference.exact.tape import Tape, add_rewards, propagate_back
from virmalab.inference.jit import inlined, kernel, signed, subroutine

FINISHED, NEEDS_EDGES, NEEDS_ROOM, NOT_A_NUMBER = range(4)
"""What `forward` returns."""
STAGE, SIZE, LARGEST, WORK = range(4)
"""What `counters` hold: the next stage, the belief's size, its greatest size so far, and the sum of its sizes."""


class SliceTypes(NamedTuple):
    """Which matrices each row of a timeline uses. Every field is (rows,).

    Rows of one *type* have the same matrix. Rows of one *pattern* have the same edges, and so share them.
    """

    restarts: Booleans
    """Whether a history begins, from the initial belief."""
    has_ageing: Booleans
    """If not, the ageing matrix is the identity."""
    ageing_type: Integers
    ageing_pattern: Integers
    decision_type: Integers
    decision_pattern: Integers

    @property
    def row_count(self) -> int:
        return len(self.restarts)

    def take(self, rows: Integers | slice) -> "SliceTypes":
        return SliceTypes._make(column[rows] for column in self)


class Probabilities(NamedTuple):
    """The numbers on the edges of a `StateGraph`."""

    initial_states: Indices
    initial: Floats
    ageing: Floats
    """(ageing types, factors): the probability of an ageing edge is a product of these."""
    outcome_bounds: Indices
    """(roots + 1,)"""
    outcomes: Floats
    """(outcomes,): the probability of each joint effect, times the likelihood of the evidence."""
    expected: Floats
    """(roots, outputs): the expectation of each output, times that likelihood too."""
    configuration_count: int


class Workspace(NamedTuple):
    counters: Integers
    states: Indices
    """With `probs`, the current belief: the first counters[SIZE] of each."""
    probs: Floats
    arrivals: Indices
    """The states that the current stage has reached."""
    accumulator: Floats
    configuration_probs: Floats
    """(configurations,): the belief summed by configuration. It is zero between stages."""
    configurations: Indices
    """The configurations that the belief holds, in configurations[1:configurations[0]]."""


class Trace(NamedTuple):
    """What `forward` writes."""

    expectations: Floats
    """(rows, outputs)"""
    likelihoods: Floats
    """(rows,)"""
    dropped: Floats
    """(rows,)"""
    bounds: Integers
    """(stages + 1,): the belief after stage k is at bounds[k]:bounds[k + 1] below. Empty if none is kept."""
    states: Indices
    probs: Floats

    @staticmethod
    def empty(rows: int, outputs: int, room: int = 0) -> "Trace":
        """With `room` for some states, it keeps the beliefs."""
        bounds = np.zeros(2 * rows + 1 if room else 0, dtype=np.int64)
        by_row = np.zeros((rows, outputs)), np.zeros(rows), np.zeros(rows)
        return Trace(*by_row, bounds, np.empty(room, dtype=np.uint32), np.empty(room))


@kernel
def forward(
    graph: StateGraph,
    numbers: Probabilities,
    types: SliceTypes,
    work: Workspace,
    trace: Trace,
    negligible: float,
    until: int,
) -> int:
    """Filter from stage `counters[STAGE]` to stage `until`, or as far as the graph and the trace allow."""
    counters = work.counters
    while counters[STAGE] < until:
        stage = counters[STAGE]
        row, is_decision = stage // 2, stage % 2 == 1
        if is_decision:
            arrived = _decide(graph, numbers, types.decision_type[row], types.decision_pattern[row], work)
        else:
            if types.restarts[row]:
                _restart(numbers.initial_states, numbers.initial, work)
            if types.has_ageing[row]:
                arrived = _age(graph, numbers.ageing[types.ageing_type[row]], types.ageing_pattern[row], work)
            else:
                arrived = _hold(work)
        lacks_room = len(trace.bounds) > 0 and trace.bounds[stage] + arrived > len(trace.states)
        if arrived < 0 or lacks_room:
            _undo(work, arrived if arrived >= 0 else -1 - arrived)
            return NEEDS_ROOM if arrived >= 0 else NEEDS_EDGES
        total = 0.0
        for index in range(arrived):
            total += work.accumulator[work.arrivals[index]]
        if not np.isfinite(total):
            return NOT_A_NUMBER
        if is_decision:
            trace.likelihoods[row] = total
            expected = numbers.expected[types.decision_type[row] * numbers.configuration_count :]
            add_expectations(
                expected, work.configurations, work.configuration_probs, total, trace.expectations[row]
            )
        trace.dropped[row] += _normalise(work, arrived, total if is_decision else 1.0, negligible)
        if len(trace.bounds):
            first = trace.bounds[stage]
            for index in range(counters[SIZE]):
                trace.states[first + index], trace.probs[first + index] = (
                    work.states[index],
                    work.probs[index],
                )
            trace.bounds[stage + 1] = first + counters[SIZE]
        counters[STAGE] += 1
        counters[LARGEST] = max(counters[LARGEST], counters[SIZE])
        counters[WORK] += counters[SIZE]
    return FINISHED


@subroutine
def _age(graph: StateGraph, factors: Floats, pattern: int, work: Workspace) -> int:
    """accumulator = belief @ A. Returns how many states it reached; or if one has no edges yet, -1 minus that."""
    firsts, targets, indices = graph.ageing_first[pattern], graph.ageing_target, graph.ageing_factors
    arrivals, accumulator, variables = work.arrivals, work.accumulator, indices.shape[1]
    arrived = np.uint64(0)
    for index in range(np.uint64(work.counters[SIZE])):
        state, prob = work.states[index], work.probs[index]
        first = np.uint64(firsts[state])
        if first == NONE:
            return -1 - signed(arrived)
        for edge in range(first, first + np.uint64(graph.ageing_count[state])):
            # Written out for the usual sizes, where a loop over the variables would cost more than the products.
            if variables == 1:
                flow = prob * factors[indices[edge, 0]]
            elif variables == 2:
                flow = prob * factors[indices[edge, 0]] * factors[indices[edge, 1]]
            elif variables == 3:
                flow = (
                    prob * factors[indices[edge, 0]] * (factors[indices[edge, 1]] * factors[indices[edge, 2]])
                )
            else:
                flow = prob
                for variable in range(variables):
                    flow *= factors[indices[edge, variable]]
            target = targets[edge]
            before = accumulator[target]
            if before == 0.0 and flow != 0.0:
                arrivals[arrived] = target
                arrived += np.uint64(1)
            accumulator[target] = before + flow
    return signed(arrived)


@subroutine
def _decide(
    graph: StateGraph, numbers: Probabilities, decision_type: int, pattern: int, work: Workspace
) -> int:
    """accumulator = belief @ D, with the same return as `_age`. It also sums the belief by configuration."""
    firsts, targets = graph.decision_first[pattern], graph.decision_target
    bounds, outcomes = numbers.outcome_bounds[decision_type * numbers.configuration_count :], numbers.outcomes
    arrivals, accumulator = work.arrivals, work.accumulator
    arrived, listed = np.uint64(0), np.uint64(1)
    for index in range(np.uint64(work.counters[SIZE])):
        state, prob = work.states[index], work.probs[index]
        edge, configuration = np.uint64(firsts[state]), np.uint64(graph.configuration[state])
        if edge == NONE:
            work.configurations[0] = listed
            return -1 - signed(arrived)
        if work.configuration_probs[configuration] == 0.0:
            work.configurations[listed] = configuration
            listed += np.uint64(1)
        work.configuration_probs[configuration] += prob
        for outcome in range(
            np.uint64(bounds[configuration]), np.uint64(bounds[configuration + np.uint64(1)])
        ):
            target, flow = targets[edge], prob * outcomes[outcome]
            before = accumulator[target]
            if before == 0.0 and flow != 0.0:
                arrivals[arrived] = target
                arrived += np.uint64(1)
            accumulator[target] = before + flow
            edge += np.uint64(1)
    work.configurations[0] = listed
    return signed(arrived)


@inlined
def add_expectations(
    expected: Floats, configurations: Indices, configuration_probs: Floats, likelihood: float, outputs: Floats
) -> None:
    """outputs += belief @ G / likelihood, from the belief summed by configuration, which is set back to zero."""
    for index in range(1, configurations[0]):
        configuration = configurations[index]
        prob = configuration_probs[configuration] / likelihood if likelihood else 0.0
        configuration_probs[configuration] = 0.0
        for output in range(len(outputs)):
            outputs[output] += prob * expected[configuration, output]


@subroutine
def _normalise(work: Workspace, arrived: int, total: float, negligible: float) -> float:
    """belief = accumulator / total, without the negligible states. Returns the probability that they held."""
    size, dropped, scale = np.uint64(0), 0.0, 1 / total
    for index in range(np.uint64(arrived)):
        state = work.arrivals[index]
        prob = work.accumulator[state] * scale
        work.accumulator[state] = 0.0
        if prob <= negligible:
            dropped += prob
        else:
            work.states[size], work.probs[size] = state, prob
            size += np.uint64(1)
    work.counters[SIZE] = size
    return dropped


@subroutine
def _restart(states: Indices, probs: Floats, work: Workspace) -> None:
    """Make the initial belief the current one. It may list a state twice."""
    arrived = 0
    for index, state in enumerate(states):
        work.arrivals[arrived] = state
        arrived += (work.accumulator[state] == 0.0) & (probs[index] != 0.0)
        work.accumulator[state] += probs[index]
    _normalise(work, arrived, 1.0, 0.0)


@subroutine
def _hold(work: Workspace) -> int:
    """accumulator = belief"""
    for index in range(work.counters[SIZE]):
        work.arrivals[index] = work.states[index]
        work.accumulator[work.states[index]] = work.probs[index]
    return signed(work.counters[SIZE])


@subroutine
def _undo(work: Workspace, arrived: int) -> None:
    """Clear what an unfinished stage has summed."""
    for index in range(arrived):
        work.accumulator[work.arrivals[index]] = 0.0
    for index in range(1, work.configurations[0]):
        work.configuration_probs[work.configurations[index]] = 0.0


class Adjoints(NamedTuple):
    """The derivatives of one quantity by each field. `backward` is given the first two, and adds to the others."""

    expectations: Floats
    """(rows, outputs), or (0, 0) if the quantity does not read them."""
    log_likelihood: Floats
    """(rows,): at the last row of each history, by that history's log-likelihood."""
    initial: Floats
    log_ageing: Floats
    """By the logarithm of each factor, which spares a product for each variable. Empty when smoothing."""
    outcomes: Floats
    expected: Floats


class Smoothing(NamedTuple):
    """The decision stage's circuit, through which `backward` gives expectations given all the evidence."""

    tape: Tape
    coefficients: Floats
    node_weights: Floats
    node_beta: Floats
    expectations: Floats
    """(rows, outputs), or (0, 0) if they are not wanted."""


@kernel
def backward(
    graph: StateGraph,
    numbers: Probabilities,
    types: SliceTypes,
    trace: Trace,
    adjoints: Adjoints,
    smoothing: Smoothing,
    work: Workspace,
    betas: Floats,
) -> None:
    """The backward recursion, on the states that `forward` kept. `betas` is (2, states) of zeros."""
    after_decision, before_decision = betas[0], betas[1]
    for row in range(len(trace.likelihoods) - 1, -1, -1):
        if trace.likelihoods[row] == 0.0:
            continue
        if row + 1 == len(trace.likelihoods) or types.restarts[row + 1]:
            _fill(trace, 2 * row + 1, after_decision, adjoints.log_likelihood[row])
        _decide_back(graph, numbers, types, trace, adjoints, work, row, after_decision, before_decision)
        for index in range(1, work.configurations[0]):
            configuration = work.configurations[index]
            root = types.decision_type[row] * numbers.configuration_count + configuration
            _finish_root(numbers, adjoints, smoothing, row, root, work.configuration_probs[configuration])
            work.configuration_probs[configuration] = 0.0
        _fill(trace, 2 * row + 1, after_decision, 0.0)
        if types.restarts[row]:
            for index, state in enumerate(numbers.initial_states):
                prob = numbers.initial[index]
                if prob != 0.0:
                    adjoints.initial[index] += _age_back(
                        graph, numbers, types, adjoints, row, state, prob, before_decision
                    )
        else:
            for index in range(trace.bounds[2 * row - 1], trace.bounds[2 * row]):
                state, prob = trace.states[index], trace.probs[index]
                after_decision[state] = _age_back(
                    graph, numbers, types, adjoints, row, state, prob, before_decision
                )
        _fill(trace, 2 * row, before_decision, 0.0)


@subroutine
def _fill(trace: Trace, stage: int, beta: Floats, value: float) -> None:
    """Set beta on the states of the belief after a stage."""
    for index in range(trace.bounds[stage], trace.bounds[stage + 1]):
        beta[trace.states[index]] = value


@subroutine
def _decide_back(
    graph: StateGraph,
    numbers: Probabilities,
    types: SliceTypes,
    trace: Trace,
    adjoints: Adjoints,
    work: Workspace,
    row: int,
    after: Floats,
    before: Floats,
) -> None:
    """before = G @ adjoints.expectations[row] + D @ after / likelihood"""
    firsts, scale = graph.decision_first[types.decision_pattern[row]], 1 / trace.likelihoods[row]
    # No belief is held on the way back, so its array has room for the first term, by configuration.
    rewards, listed = work.probs, 1
    for index in range(trace.bounds[2 * row], trace.bounds[2 * row + 1]):
        state, prob = trace.states[index], trace.probs[index]
        configuration = graph.configuration[state]
        root = types.decision_type[row] * numbers.configuration_count + configuration
        if work.configuration_probs[configuration] == 0.0:
            work.configurations[listed], rewards[configuration] = configuration, 0.0
            listed += 1
            for output in range(adjoints.expectations.shape[1]):
                rewards[configuration] += adjoints.expectations[row, output] * numbers.expected[root, output]
        work.configuration_probs[configuration] += prob
        beta, edge = rewards[configuration], np.uint64(firsts[state])
        for outcome in range(
            np.uint64(numbers.outcome_bounds[root]), np.uint64(numbers.outcome_bounds[root + 1])
        ):
            later = after[graph.decision_target[edge]] * scale
            beta += numbers.outcomes[outcome] * later
            adjoints.outcomes[outcome] += prob * later
            edge += np.uint64(1)
        before[state] = beta
    work.configurations[0] = listed


@subroutine
def _finish_root(
    numbers: Probabilities, adjoints: Adjoints, smoothing: Smoothing, row: int, root: int, prob: float
) -> None:
    """Use what a row has summed over the states of one root, which together have the probability `prob`."""
    for output in range(adjoints.expectations.shape[1]):
        adjoints.expected[root, output] += prob * adjoints.expectations[row, output]
    if len(smoothing.expectations):
        # The adjoint of an outcome is what the evidence before and after the row says of it.
        tape, coefficients, beta = smoothing.tape, smoothing.coefficients, smoothing.node_beta
        propagate_back(tape, coefficients, root, adjoints.outcomes, beta)
        add_rewards(tape, coefficients, root, smoothing.node_weights, beta, smoothing.expectations[row])
        for outcome in range(numbers.outcome_bounds[root], numbers.outcome_bounds[root + 1]):
            adjoints.outcomes[outcome] = 0.0


@subroutine
def _age_back(
    graph: StateGraph,
    numbers: Probabilities,
    types: SliceTypes,
    adjoints: Adjoints,
    row: int,
    state: int,
    prob: float,
    after: Floats,
) -> float:
    """(A @ after)[state], for a state that had the probability `prob`."""
    if not types.has_ageing[row]:
        return float(after[state])
    ageing_type, indices = types.ageing_type[row], graph.ageing_factors
    first = np.uint64(graph.ageing_first[types.ageing_pattern[row], state])
    beta = 0.0
    for edge in range(first, first + np.uint64(graph.ageing_count[state])):
        term = after[graph.ageing_target[edge]]
        for variable in range(indices.shape[1]):
            term *= numbers.ageing[ageing_type, indices[edge, variable]]
        beta += term
        if len(adjoints.log_ageing):
            for variable in range(indices.shape[1]):
                adjoints.log_ageing[ageing_type, indices[edge, variable]] += prob * term
    return beta
