"""The compiled loops that take every history's belief through one step.

A belief lists its modes in the order of their first arrival, so no sum depends on how modes are numbered.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.jit import kernel

DONE, NEW_CONTEXT, NEW_MODE, NEEDS_ROOM, LOST = range(5)
"""Why a loop stops. It returns this, and the lane."""
STILL = ABSENT = -1
"""In place of a matrix that moves nothing; and of a context, an edge, a slot or a register."""
TOO_SMALL = 1e-100
"""Products of smaller probabilities would be subnormal numbers, which are slow."""

_NEGLIGIBLE = 1e-24
"""A mode with a smaller share of a belief is dropped."""
_LEAST_NOISE = 1e-12


class Beliefs(NamedTuple):
    counts: Integers
    modes: Integers
    """By lane and slot."""
    masses: Floats
    """By lane, slot and point."""
    slots: Integers
    """By mode, its slot among the arrivals. This and the following are scratch."""
    arrivals: Integers
    arrived: Floats
    work: Floats


class Matrices(NamedTuple):
    entries: Floats
    spans: NDArray[np.uint32]
    """Where the entries of each row start and end."""


class Table(NamedTuple):
    """One step, for the contexts and the modes met so far. A context is a value of all its `known` refs."""

    known: Integers
    """Their registers."""
    number: int
    """The register of the number that is read, or of the answer."""
    contexts: Floats
    is_idle: NDArray[np.bool_]
    reads_number: NDArray[np.bool_]
    spans: NDArray[np.int32]
    """By context and mode, where the edges start and end. A question has one, whose weights are the answer."""
    targets: Integers
    weights: Floats
    matrices: Integers
    readings: Floats
    """By edge, the mean and the standard deviation of the number at each point."""
    axis: Floats
    cuts: Integers


@kernel
def _holds(table: Table, context: int, registers: Floats, lane: int) -> bool:
    if not 0 <= context < len(table.contexts):
        return False
    for place in range(len(table.known)):
        held, own = table.contexts[context, place], registers[table.known[place], lane]
        if held != own and not (math.isnan(held) and math.isnan(own)):
            return False
    return True


@kernel
def _context(table: Table, registers: Floats, lane: int, near: int) -> int:
    """The lane's context, looked for outwards from another's: where a step reads `t`, there are many."""
    for distance in range(len(table.contexts)):
        if _holds(table, near - distance, registers, lane):
            return near - distance
        if _holds(table, near + distance + 1, registers, lane):
            return near + distance + 1
    return ABSENT


@kernel
def _has_edges(table: Table, context: int, beliefs: Beliefs, lane: int) -> bool:
    for slot in range(beliefs.counts[lane]):
        mode = beliefs.modes[lane, slot]
        if mode >= table.spans.shape[1] or table.spans[context, mode, 0] == ABSENT:
            return False
    return True


@kernel
def answer(table: Table, beliefs: Beliefs, matrices: Matrices, registers: Floats, first: int) -> Any:
    """Write the mean of a question under each belief to its register, from the lane `first` on."""
    context = len(table.contexts) - 1
    for lane in range(first, len(beliefs.counts)):
        context = _context(table, registers, lane, context)
        if context == ABSENT:
            return NEW_CONTEXT, lane
        if not _has_edges(table, context, beliefs, lane):
            return NEW_MODE, lane
        total = 0.0
        for slot in range(beliefs.counts[lane]):
            edge = table.spans[context, beliefs.modes[lane, slot], 0]
            masses, values = beliefs.masses[lane, slot], table.weights[edge]
            for point in range(len(masses)):
                total += masses[point] * values[point] if masses[point] > 0 else 0.0
        registers[table.number, lane] = total
    return DONE, 0


@kernel
def update(table: Table, beliefs: Beliefs, matrices: Matrices, registers: Floats, first: int) -> Any:
    """Move and weigh each belief, from the lane `first` on."""
    context = len(table.contexts) - 1
    for lane in range(first, len(beliefs.counts)):
        context = _context(table, registers, lane, context)
        if context == ABSENT:
            return NEW_CONTEXT, lane
        if table.is_idle[context]:
            continue
        if not _has_edges(table, context, beliefs, lane):
            return NEW_MODE, lane
        reading, nearest = registers[max(table.number, 0), lane], 0.0
        while True:
            count = _move(table, context, beliefs, matrices, lane, reading, nearest)
            if count > len(beliefs.arrivals):
                return NEEDS_ROOM, lane
            if _gather(beliefs, lane, count):
                break
            if nearest or not table.reads_number[context]:
                return LOST, lane
            # The number is so far from every point that all their densities underflow.
            nearest = max(_nearest(table, context, beliefs, lane, reading), TOO_SMALL)
    return DONE, 0


@kernel
def _move(
    table: Table,
    context: int,
    beliefs: Beliefs,
    matrices: Matrices,
    lane: int,
    reading: float,
    nearest: float,
) -> int:
    """Fill the arrivals, and return how many there are or would be. `nearest` scales the densities up."""
    count, room, width = 0, len(beliefs.arrivals), beliefs.masses.shape[2]
    held, arrived, entries = beliefs.work[0], beliefs.arrived, matrices.entries
    for slot in range(beliefs.counts[lane]):
        mode, masses = beliefs.modes[lane, slot], beliefs.masses[lane, slot]
        for edge in range(table.spans[context, mode, 0], table.spans[context, mode, 1]):
            for point in range(width):
                held[point] = masses[point] * table.weights[edge, point] if masses[point] > 0 else 0.0
            if table.reads_number[context]:
                _weigh(held, beliefs.work[1], table, edge, reading, nearest)
            target, matrix = table.targets[edge], table.matrices[edge]
            if beliefs.slots[target] == ABSENT:
                count += 1
                if count > room:
                    break
                beliefs.slots[target], beliefs.arrivals[count - 1] = count - 1, target
                arrived[count - 1, :] = 0.0
            to = np.uint64(beliefs.slots[target])
            if matrix == STILL:
                for point in range(width):
                    arrived[to, point] += held[point]
                continue
            own = np.uint64(matrix)
            for row in range(np.uint64(width)):
                mass = held[row]
                if mass != 0:
                    for other in range(matrices.spans[own, row, 0], matrices.spans[own, row, 1]):
                        arrived[to, other] += mass * entries[own, row, other]
    for slot in range(min(count, room)):
        beliefs.slots[beliefs.arrivals[slot]] = ABSENT
    return count


@kernel
def _gather(beliefs: Beliefs, lane: int, count: int) -> bool:
    """Make the arrivals the belief, if they have any mass."""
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
def _nearest(table: Table, context: int, beliefs: Beliefs, lane: int, reading: float) -> float:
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
def _weigh(held: Floats, gained: Floats, table: Table, edge: int, reading: float, nearest: float) -> None:
    """Multiply by the density of the reading, up to a constant.

    Where the noise is narrower than a cell, that is averaged over the values that each point stands for. An exact
    reading is so split between its two neighbours, unless a threshold parts them.
    """
    means, sigmas, axis, last = table.readings[edge, 0], table.readings[edge, 1], table.axis, len(held) - 1
    for point in range(last + 1):
        # A reading with no value is explained only by a point at which the mean has none.
        gained[point] = 1.0 * (not math.isfinite(means[point]) and not math.isfinite(reading))
        if held[point] > 0 and math.isfinite(means[point] - reading):
            sigma = _noise(sigmas[point], reading)
            gained[point] = math.exp((nearest - ((reading - means[point]) / sigma) ** 2) / 2) / sigma
    for point in range(last + 1):
        if held[point] > 0 and not nearest and last and math.isfinite(reading):
            total = span = 0.0
            # Each neighbour: one at an end of the axis, two elsewhere.
            for other in range(abs(point - 1), min(point + 2, last + 1), 2):
                sigma, rise = _noise(sigmas[point], reading), means[other] - means[point]
                density, length = gained[point], abs(axis[other] - axis[point])
                if sigma < abs(rise) < math.inf:
                    place, is_cut = (reading - means[point]) / rise, table.cuts[min(point, other)] != 0
                    density = _averaged(place, sigma / abs(rise), is_cut) / abs(rise)
                total, span = total + density * length, span + length
            gained[point] = total / span
        held[point] *= gained[point]


@kernel
def _averaged(place: float, sigma: float, is_cut: bool) -> float:
    """A bell of width `sigma` about `place`, under the weight 2 (1 - u) on [0, 1], or else 2 on [0, 1/2]."""
    low, high = -place / sigma, ((0.5 if is_cut else 1.0) - place) / sigma
    if min(abs(low), abs(high)) > 38 and low * high > 0:
        return 0.0
    side = 1.0 if low > 0 else -1.0
    inside = side * (math.erfc(side * low / math.sqrt(2)) - math.erfc(side * high / math.sqrt(2)))
    inside *= math.sqrt(2 * math.pi)
    if is_cut:
        return inside
    return max((1 - place) * inside - 2 * sigma * (math.exp(-(low**2) / 2) - math.exp(-(high**2) / 2)), 0.0)
