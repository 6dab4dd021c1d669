"""The compiled loops that take every history's belief through one step.

A belief lists its modes in the order of their first arrival, so no sum depends on how modes are numbered.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans, Floats, Indices, Integers
from virmalab.inference.jit import kernel

FINISHED, NEW_CONTEXT, NEW_MODE, NEEDS_ROOM, IMPOSSIBLE = range(5)
"""Why a loop stops. It returns this and the lane, from which it can go on once the cause is removed."""
IDENTITY = ABSENT = -1  # in place of a matrix; and of a context, an edge, a slot or a register
TOO_SMALL = 1e-100  # products of smaller probabilities would be subnormal numbers, which are slow
_NEGLIGIBLE = 1e-24  # a mode with a smaller share of a belief is dropped
_LEAST_NOISE = 1e-12


class BeliefArrays(NamedTuple):
    """One belief for each history, or lane. The last four are scratch, for the belief that is being made."""

    counts: Integers  # (lanes,): how many slots are in use
    modes: Integers  # (lanes, slots)
    masses: Floats  # (lanes, slots, points)
    slots: Integers  # (modes,): the slot of each mode among the arrivals
    arrivals: Integers  # (slots,): the modes
    arrived: Floats  # (slots, points): their masses
    work: Floats  # (2, points)


class AxisMatrices(NamedTuple):
    entries: Floats  # (matrices, points, points)
    spans: Indices  # (matrices, points, 2): where the entries of each row that are not 0 start and end


class StepArrays(NamedTuple):
    """One step, for the contexts and the modes met so far. A context is a value of all its `known` refs."""

    known: Integers  # their registers
    number: int  # the register of the number that is read, or of the expectation
    is_expectation: bool
    contexts: Floats  # (contexts, known)
    is_idle: Booleans  # (contexts,)
    reads_number: Booleans  # (contexts,)
    spans: NDArray[np.int32]  # (contexts, modes, 2): where the edges start and end
    targets: Integers  # (edges,)
    weights: Floats  # (edges, points). For an expectation of f: one edge for each mode, weighted by f
    matrices: Integers  # (edges,)
    readings: Floats  # (edges, 2, points): the mean and the standard deviation of the number that is read
    axis: Floats  # (points,)
    cuts: Integers  # (points - 1,): not 0 where a threshold lies between a point and the next


@kernel
def _is_context(table: StepArrays, context: int, registers: Floats, lane: int) -> bool:
    if not 0 <= context < len(table.contexts):
        return False
    for place in range(len(table.known)):
        stored, value = table.contexts[context, place], registers[table.known[place], lane]
        if stored != value and not (math.isnan(stored) and math.isnan(value)):
            return False
    return True


@kernel
def _context(table: StepArrays, registers: Floats, lane: int, near: int) -> int:
    """The lane's context, looked for outwards from another's: where a step reads `t`, there are many."""
    for distance in range(len(table.contexts)):
        if _is_context(table, near - distance, registers, lane):
            return near - distance
        if _is_context(table, near + distance + 1, registers, lane):
            return near + distance + 1
    return ABSENT


@kernel
def _has_edges(table: StepArrays, context: int, beliefs: BeliefArrays, lane: int) -> bool:
    for slot in range(beliefs.counts[lane]):
        mode = beliefs.modes[lane, slot]
        if mode >= table.spans.shape[1] or table.spans[context, mode, 0] == ABSENT:
            return False
    return True


@kernel
def take_step(
    table: StepArrays, beliefs: BeliefArrays, matrices: AxisMatrices, registers: Floats, first: int
) -> Any:
    """From the lane `first` on: write the expectation, or else apply the edges to the belief and normalise it."""
    context = len(table.contexts) - 1
    for lane in range(first, len(beliefs.counts)):
        context = _context(table, registers, lane, context)
        if context == ABSENT:
            return NEW_CONTEXT, lane
        if table.is_idle[context]:
            continue
        if not _has_edges(table, context, beliefs, lane):
            return NEW_MODE, lane
        if table.is_expectation:
            registers[table.number, lane] = _expectation(table, context, beliefs, lane)
            continue
        reading, nearest = registers[max(table.number, 0), lane], 0.0
        while True:
            count = _propagate(table, context, beliefs, matrices, lane, reading, nearest)
            if count > len(beliefs.arrivals):
                return NEEDS_ROOM, lane
            if _normalise(beliefs, lane, count):
                break
            if nearest or not table.reads_number[context]:
                return IMPOSSIBLE, lane
            # The number is so far from every point that all their densities underflow.
            nearest = max(_nearest(table, context, beliefs, lane, reading), TOO_SMALL)
    return FINISHED, 0


@kernel
def _expectation(table: StepArrays, context: int, beliefs: BeliefArrays, lane: int) -> float:
    total = 0.0
    for slot in range(beliefs.counts[lane]):
        edge = table.spans[context, beliefs.modes[lane, slot], 0]
        masses, values = beliefs.masses[lane, slot], table.weights[edge]
        for point in range(len(masses)):
            total += masses[point] * values[point] if masses[point] > 0 else 0.0
    return total


@kernel
def _propagate(
    table: StepArrays,
    context: int,
    beliefs: BeliefArrays,
    matrices: AxisMatrices,
    lane: int,
    reading: float,
    nearest: float,
) -> int:
    """Fill the arrivals, and return how many there are or would be. `nearest` scales the densities up."""
    count, room, width = 0, len(beliefs.arrivals), beliefs.masses.shape[2]
    weighted, arrived, entries = beliefs.work[0], beliefs.arrived, matrices.entries
    for slot in range(beliefs.counts[lane]):
        mode, masses = beliefs.modes[lane, slot], beliefs.masses[lane, slot]
        for edge in range(table.spans[context, mode, 0], table.spans[context, mode, 1]):
            for point in range(width):
                weighted[point] = masses[point] * table.weights[edge, point] if masses[point] > 0 else 0.0
            if table.reads_number[context]:
                _weigh(weighted, beliefs.work[1], table, edge, reading, nearest)
            target, matrix = table.targets[edge], table.matrices[edge]
            if beliefs.slots[target] == ABSENT:
                count += 1
                if count > room:
                    break
                beliefs.slots[target], beliefs.arrivals[count - 1] = count - 1, target
                arrived[count - 1, :] = 0.0
            to = np.uint64(beliefs.slots[target])
            if matrix == IDENTITY:
                for point in range(width):
                    arrived[to, point] += weighted[point]
                continue
            unsigned = np.uint64(matrix)
            for row in range(np.uint64(width)):
                mass = weighted[row]
                if mass != 0:
                    for other in range(matrices.spans[unsigned, row, 0], matrices.spans[unsigned, row, 1]):
                        arrived[to, other] += mass * entries[unsigned, row, other]
    for slot in range(min(count, room)):
        beliefs.slots[beliefs.arrivals[slot]] = ABSENT
    return count


@kernel
def _normalise(beliefs: BeliefArrays, lane: int, count: int) -> bool:
    """Make the arrivals the lane's belief. Returns False if they have no mass."""
    arrived, total, kept = beliefs.arrived, 0.0, 0
    for slot in range(count):
        for point in range(arrived.shape[1]):
            total += arrived[slot, point]
    if not 1e-250 < total < math.inf:
        return False
    for slot in range(count):
        largest, scale = 0.0, 1 / total
        for point in range(arrived.shape[1]):
            mass = arrived[slot, point] * scale
            beliefs.masses[lane, kept, point] = mass if mass > TOO_SMALL else 0.0
            largest = max(largest, mass)
        beliefs.modes[lane, kept] = beliefs.arrivals[slot]
        kept += largest > _NEGLIGIBLE
    beliefs.counts[lane] = kept
    return True


@kernel
def _noise(sigma: float, reading: float) -> float:
    return max(sigma, _LEAST_NOISE * max(abs(reading), 1e-30))


@kernel
def _nearest(table: StepArrays, context: int, beliefs: BeliefArrays, lane: int, reading: float) -> float:
    """The least squared score of the reading, among the points that are possible."""
    least = math.inf
    for slot in range(beliefs.counts[lane]):
        mode = beliefs.modes[lane, slot]
        for edge in range(table.spans[context, mode, 0], table.spans[context, mode, 1]):
            for point in range(len(table.axis)):
                mean, sigma = table.readings[edge, 0, point], _noise(table.readings[edge, 1, point], reading)
                square = ((reading - mean) / sigma) ** 2
                if beliefs.masses[lane, slot, point] * table.weights[edge, point] > 0 and square < least:
                    least = square
    return least


@kernel
def _weigh(
    weighted: Floats, densities: Floats, table: StepArrays, edge: int, reading: float, nearest: float
) -> None:
    """Multiply `weighted` by the normal density of the reading, up to a constant.

    Where the noise is narrower than a cell, that is averaged over the values that each point stands for. An exact
    reading is so split between its two neighbours, unless a threshold parts them.
    """
    means, sigmas = table.readings[edge, 0], table.readings[edge, 1]
    axis, last = table.axis, len(weighted) - 1
    for point in range(last + 1):
        # A reading with no value is explained only by a point at which the mean has none.
        densities[point] = 1.0 * (not math.isfinite(means[point]) and not math.isfinite(reading))
        if weighted[point] > 0 and math.isfinite(means[point] - reading):
            sigma = _noise(sigmas[point], reading)
            densities[point] = math.exp((nearest - ((reading - means[point]) / sigma) ** 2) / 2) / sigma
    for point in range(last + 1):
        if weighted[point] > 0 and not nearest and last and math.isfinite(reading):
            total = span = 0.0
            # Each neighbour: one at an end of the axis, two elsewhere.
            for other in range(abs(point - 1), min(point + 2, last + 1), 2):
                sigma, rise = _noise(sigmas[point], reading), means[other] - means[point]
                density, length = densities[point], abs(axis[other] - axis[point])
                if sigma < abs(rise) < math.inf:
                    place, is_cut = (reading - means[point]) / rise, table.cuts[min(point, other)] != 0
                    density = _cell_average(place, sigma / abs(rise), is_cut) / abs(rise)
                total, span = total + density * length, span + length
            densities[point] = total / span
        weighted[point] *= densities[point]


@kernel
def _cell_average(place: float, sigma: float, is_cut: bool) -> float:
    """The integral of exp(-((u - place) / sigma)^2 / 2) / sigma times 2 (1 - u) on [0, 1]; if cut, 2 on [0, 1/2]."""
    low, high = -place / sigma, ((0.5 if is_cut else 1.0) - place) / sigma
    if min(abs(low), abs(high)) > 38 and low * high > 0:
        return 0.0
    side = 1.0 if low > 0 else -1.0
    inside = side * (math.erfc(side * low / math.sqrt(2)) - math.erfc(side * high / math.sqrt(2)))
    inside *= math.sqrt(2 * math.pi)
    if is_cut:
        return inside
    return max((1 - place) * inside - 2 * sigma * (math.exp(-(low**2) / 2) - math.exp(-(high**2) / 2)), 0.0)
