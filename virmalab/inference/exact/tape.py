"""The decision stage as an arithmetic circuit in plain arrays, and the compiled loops that run it both ways.

The circuit has one *root* for each combination of what the stage reads: a type of slice, and a configuration of
the state variables. Below each root hangs a small acyclic graph, in which a node is a combination of the draws
made so far, and an edge carries the slot of a probability:

    weight[root] = 1,        weight[target] += weight[source] * coefficients[slot]

The last nodes of a root are its *outcomes*: the distinct joint effects that the actions can have. The weight of
an outcome is its probability, times the likelihood of any evidence. A *reward* on a node adds

    weight[node] * beta[node] * coefficients[slot]

to the expectation of one output, where beta[node] is the likelihood of the evidence that is weighed after that
node, and 1 without evidence. Running the edges in reverse gives beta, and gives derivatives in the same way
(Darwiche, "A differential approach to inference in Bayesian networks", 2003).
"""

from typing import NamedTuple

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.inference.jit import kernel, signed, subroutine


class Tape(NamedTuple):
    """Nodes, edges, rewards and outcomes are each sorted by root: those of root r are bounds[r]:bounds[r + 1].

    A root's first node is the root itself, and its edges are in topological order. The bounds are (roots + 1,), and
    each other field has one entry for each of the things that its name begins with.
    """

    node_bounds: Indices
    edge_bounds: Indices
    edge_source: Indices
    edge_target: Indices
    edge_slot: Indices
    reward_bounds: Indices
    reward_node: Indices
    reward_output: Indices
    reward_slot: Indices
    outcome_bounds: Indices
    outcome_node: Indices


@kernel
def evaluate_roots(
    tape: Tape, coefficients: Floats, outcome_beta: Floats, weights: Floats, beta: Floats, expected: Floats
) -> None:
    """Fill `weights`, (nodes,), and add to `expected`, (roots, outputs).

    `beta` is (nodes,) of ones. `outcome_beta` is (outcomes,) of ones if the tape weighs any evidence. If not it
    is empty, which spares the way back.
    """
    for root in range(len(expected)):
        _weigh(tape, coefficients, root, weights)
        if len(outcome_beta):
            propagate_back(tape, coefficients, root, outcome_beta, beta)
        add_rewards(tape, coefficients, root, weights, beta, expected[root])


@kernel
def differentiate_roots(
    tape: Tape,
    coefficients: Floats,
    weights: Floats,
    d_outcomes: Floats,
    d_expected: Floats,
    d_nodes: Floats,
    d_coefficients: Floats,
) -> None:
    """The adjoint of `evaluate_roots`. Each `d_x` is the derivative of one quantity by x; `d_nodes` is scratch."""
    for root in range(len(d_expected)):
        _differentiate(
            tape, coefficients, root, weights, d_outcomes, d_expected[root], d_nodes, d_coefficients
        )


@kernel
def evaluate_rows(
    tape: Tape,
    coefficients: Floats,
    roots: Integers,
    supplied_slots: Integers,
    supplied: Floats,
    weights: Floats,
    ones: Floats,
    expectations: Floats,
) -> None:
    """Run one root for each row of a timeline, with the coefficients in `supplied_slots` given anew each time.

    `supplied` is (rows, supplied slots), and `expectations` is (rows, outputs).
    """
    for row in range(len(roots)):
        for column, slot in enumerate(supplied_slots):
            coefficients[slot] = supplied[row, column]
        _weigh(tape, coefficients, roots[row], weights)
        add_rewards(tape, coefficients, roots[row], weights, ones, expectations[row])


@kernel
def differentiate_rows(
    tape: Tape,
    coefficients: Floats,
    roots: Integers,
    supplied_slots: Integers,
    supplied: Floats,
    d_expectations: Floats,
    scratch: Floats,
    d_coefficients: Floats,
    d_supplied: Floats,
) -> None:
    """The adjoint of `evaluate_rows`. `scratch` is (3, nodes) of zeros."""
    weights, d_nodes, zeros = scratch[0], scratch[1], scratch[2]
    for row in range(len(roots)):
        for column, slot in enumerate(supplied_slots):
            coefficients[slot] = supplied[row, column]
        _weigh(tape, coefficients, roots[row], weights)
        _differentiate(
            tape, coefficients, roots[row], weights, zeros, d_expectations[row], d_nodes, d_coefficients
        )
        for column, slot in enumerate(supplied_slots):
            d_supplied[row, column] = d_coefficients[slot]
            d_coefficients[slot] = 0.0


@subroutine
def propagate_back(tape: Tape, coefficients: Floats, root: int, outcome_values: Floats, beta: Floats) -> None:
    """beta[node] = the sum over the paths to each outcome, of their probability times that outcome's value."""
    _seed(tape, root, outcome_values, beta)
    for edge in range(signed(tape.edge_bounds[root + 1]) - 1, signed(tape.edge_bounds[root]) - 1, -1):
        coefficient = coefficients[tape.edge_slot[edge]]
        if coefficient != 0.0:
            beta[tape.edge_source[edge]] += coefficient * beta[tape.edge_target[edge]]


@subroutine
def add_rewards(
    tape: Tape, coefficients: Floats, root: int, weights: Floats, beta: Floats, outputs: Floats
) -> None:
    for reward in range(tape.reward_bounds[root], tape.reward_bounds[root + 1]):
        node = tape.reward_node[reward]
        if weights[node] != 0.0 and beta[node] != 0.0:
            outputs[tape.reward_output[reward]] += (
                weights[node] * beta[node] * coefficients[tape.reward_slot[reward]]
            )


@subroutine
def _weigh(tape: Tape, coefficients: Floats, root: int, weights: Floats) -> None:
    for node in range(tape.node_bounds[root], tape.node_bounds[root + 1]):
        weights[node] = 0.0
    weights[tape.node_bounds[root]] = 1.0
    for edge in range(tape.edge_bounds[root], tape.edge_bounds[root + 1]):
        weight = weights[tape.edge_source[edge]]
        # What cannot be reached may have any coefficient, even NaN.
        if weight != 0.0:
            weights[tape.edge_target[edge]] += weight * coefficients[tape.edge_slot[edge]]


@subroutine
def _differentiate(
    tape: Tape,
    coefficients: Floats,
    root: int,
    weights: Floats,
    d_outcomes: Floats,
    d_outputs: Floats,
    d_nodes: Floats,
    d_coefficients: Floats,
) -> None:
    _seed(tape, root, d_outcomes, d_nodes)
    for reward in range(tape.reward_bounds[root], tape.reward_bounds[root + 1]):
        node, slot = tape.reward_node[reward], tape.reward_slot[reward]
        derivative = d_outputs[tape.reward_output[reward]]
        if derivative != 0.0 and weights[node] != 0.0:
            d_nodes[node] += derivative * coefficients[slot]
            d_coefficients[slot] += derivative * weights[node]
    for edge in range(signed(tape.edge_bounds[root + 1]) - 1, signed(tape.edge_bounds[root]) - 1, -1):
        source, slot = tape.edge_source[edge], tape.edge_slot[edge]
        derivative = d_nodes[tape.edge_target[edge]]
        if derivative != 0.0 and weights[source] != 0.0:
            d_nodes[source] += derivative * coefficients[slot]
            d_coefficients[slot] += derivative * weights[source]


@subroutine
def _seed(tape: Tape, root: int, outcome_values: Floats, by_node: Floats) -> None:
    for node in range(tape.node_bounds[root], tape.node_bounds[root + 1]):
        by_node[node] = 0.0
    for outcome in range(tape.outcome_bounds[root], tape.outcome_bounds[root + 1]):
        by_node[tape.outcome_node[outcome]] = outcome_values[outcome]
