"""A tabulated reading stage as plain arrays, and the compiled loops that run it in both directions.

For each *start* (a combination of what the stage reads) the tape holds a small weighted graph. Its first row
has weight 1, each edge adds `weight[source] * numbers[slot]` to its target, each *reward* adds to the
expectation of one column, and its last rows, the *entries*, are the distinct effects that the stage can have.
"""

from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.inference.jit import kernel


class Tape(NamedTuple):
    row_bounds: Indices
    """The first row of each start, then the number of rows. The other bounds are alike."""
    edge_bounds: Indices
    edge_source: Indices
    edge_target: Indices
    edge_slot: Indices
    reward_bounds: Indices
    reward_row: Indices
    reward_column: Indices
    reward_slot: Indices
    entry_bounds: Indices
    entry_row: Indices


@kernel
def weigh(tape: Tape, numbers: Floats, first: int, last: int, weights: Floats) -> None:
    """The weight of every row of the starts from `first` up to `last`."""
    for row in range(tape.row_bounds[first], tape.row_bounds[last]):
        weights[row] = 0.0
    for start in range(first, last):
        weights[tape.row_bounds[start]] = 1.0
    for edge in range(tape.edge_bounds[first], tape.edge_bounds[last]):
        weight = weights[tape.edge_source[edge]]
        # What cannot be reached may have any number, even NaN.
        if weight != 0.0:
            weights[tape.edge_target[edge]] += weight * numbers[tape.edge_slot[edge]]


@kernel
def look_ahead(tape: Tape, numbers: Floats, start: int, entry_values: Floats, ahead: Floats) -> None:
    """What each row of a start leads to, given the value of each entry."""
    _seed(tape, start, entry_values, ahead)
    for edge in range(np.int64(tape.edge_bounds[start + 1]) - 1, np.int64(tape.edge_bounds[start]) - 1, -1):
        number = numbers[tape.edge_slot[edge]]
        if number != 0.0:
            ahead[tape.edge_source[edge]] += number * ahead[tape.edge_target[edge]]


@kernel
def collect(tape: Tape, numbers: Floats, start: int, weights: Floats, ahead: Floats, totals: Floats) -> None:
    """Add the rewards of a start to the total of each column."""
    for reward in range(tape.reward_bounds[start], tape.reward_bounds[start + 1]):
        row = tape.reward_row[reward]
        if weights[row] != 0.0 and ahead[row] != 0.0:
            totals[tape.reward_column[reward]] += (
                weights[row] * ahead[row] * numbers[tape.reward_slot[reward]]
            )


@kernel
def expect(
    tape: Tape, numbers: Floats, weights: Floats, ones: Floats, ahead: Floats, expected: Floats
) -> None:
    """The expectation of each column from each start. With no `ones`, the tape carries no evidence."""
    for start in range(len(expected)):
        if len(ones):
            look_ahead(tape, numbers, start, ones, ahead)
        collect(tape, numbers, start, weights, ahead, expected[start])


@kernel
def differentiate(
    tape: Tape,
    numbers: Floats,
    start: int,
    weights: Floats,
    by_entry: Floats,
    by_column: Floats,
    ahead: Floats,
    by_slot: Floats,
) -> None:
    """From the derivatives of a quantity by a start's entries and expectations, add those by the slots."""
    _seed(tape, start, by_entry, ahead)
    for reward in range(tape.reward_bounds[start], tape.reward_bounds[start + 1]):
        row, slot = tape.reward_row[reward], tape.reward_slot[reward]
        derivative = by_column[tape.reward_column[reward]]
        if derivative != 0.0 and weights[row] != 0.0:
            ahead[row] += derivative * numbers[slot]
            by_slot[slot] += derivative * weights[row]
    for edge in range(np.int64(tape.edge_bounds[start + 1]) - 1, np.int64(tape.edge_bounds[start]) - 1, -1):
        source, slot = tape.edge_source[edge], tape.edge_slot[edge]
        derivative = ahead[tape.edge_target[edge]]
        if derivative != 0.0 and weights[source] != 0.0:
            ahead[source] += derivative * numbers[slot]
            by_slot[slot] += derivative * weights[source]


@kernel
def differentiate_all(
    tape: Tape,
    numbers: Floats,
    weights: Floats,
    by_entry: Floats,
    by_expected: Floats,
    ahead: Floats,
    by_slot: Floats,
) -> None:
    for start in range(len(by_expected)):
        differentiate(tape, numbers, start, weights, by_entry, by_expected[start], ahead, by_slot)


@kernel
def replay(
    tape: Tape,
    numbers: Floats,
    starts: Integers,
    supplied_slots: Integers,
    supplied: Floats,
    weights: Floats,
    ones: Floats,
    series: Floats,
) -> None:
    """Run one start for each slice, with some numbers supplied anew each time."""
    for index in range(len(starts)):
        _supply(numbers, supplied_slots, supplied[index])
        weigh(tape, numbers, starts[index], starts[index] + 1, weights)
        collect(tape, numbers, starts[index], weights, ones, series[index])


@kernel
def differentiate_replay(
    tape: Tape,
    numbers: Floats,
    starts: Integers,
    supplied_slots: Integers,
    supplied: Floats,
    by_series: Floats,
    scratch: Floats,
    by_slot: Floats,
    by_supplied: Floats,
) -> None:
    """`scratch` is three rows of zeros, each as long as the tape has rows."""
    weights, ahead, zeros = scratch[0], scratch[1], scratch[2]
    for index in range(len(starts)):
        _supply(numbers, supplied_slots, supplied[index])
        weigh(tape, numbers, starts[index], starts[index] + 1, weights)
        differentiate(tape, numbers, starts[index], weights, zeros, by_series[index], ahead, by_slot)
        for column, slot in enumerate(supplied_slots):
            by_supplied[index, column] = by_slot[slot]
            by_slot[slot] = 0.0


@kernel
def _supply(numbers: Floats, slots: Integers, supplied: Floats) -> None:
    for column, slot in enumerate(slots):
        numbers[slot] = supplied[column]


@kernel
def _seed(tape: Tape, start: int, entry_values: Floats, ahead: Floats) -> None:
    for row in range(tape.row_bounds[start], tape.row_bounds[start + 1]):
        ahead[row] = 0.0
    for entry in range(tape.entry_bounds[start], tape.entry_bounds[start + 1]):
        ahead[tape.entry_row[entry]] = entry_values[entry]
