"""One move of a Markov chain over histories, by conditional sequential Monte Carlo (particle Gibbs).

A history is the table of uniform numbers that produced it, `Lanes.held`. A move draws some streams again in
every lane but the first, which replays the history. It keeps the other streams, either as numbers (`HELD`)
or as the choices that they led to (`FOLLOWED`). No deterministic link can then block it: whatever follows
from the new numbers is simulated.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.jit import compiled_with
from virmalab.inference.sampling.kernel import DARING, FOLLOWED, HELD, SOUND, Lanes, Program, advance
from virmalab.inference.sampling.variates import Key, daring, subkey, uniform

Ways = NDArray[np.int8]
"""How each stream gives its numbers: see `kernel.FRESH`."""

_ALWAYS_FOLLOWING = 3
_NUDGES, _TINY = 48, 0.005

_allocating = compiled_with()
"""Like `jit.kernel`, for a function that makes arrays."""


@_allocating
def _drawn_lanes(weights: Floats, count: int, key: Key) -> Integers:
    ends = np.cumsum(weights)
    numbers = np.empty(count)
    for index in range(count):
        numbers[index] = uniform(subkey(key, index), key) * ends[-1]
    return np.minimum(np.searchsorted(ends, numbers, side="right"), len(ends) - 1)


@_allocating
def _resample(lanes: Lanes, carried: int, parents: Integers) -> None:
    values = np.empty(len(parents))
    for register in range(carried):
        for lane in range(len(parents)):
            values[lane] = lanes.registers[register, parents[lane]]
        for lane in range(len(parents)):
            lanes.registers[register, lane] = values[lane]
    lanes.log_weights[:] = 0.0


@_allocating
def _adopt(program: Program, lanes: Lanes, row: int, lane: int) -> None:
    """Make the numbers that a lane had in a row those of the history."""
    for stream in range(len(program.streams)):
        way = lanes.holding[row, stream]
        if way == HELD or (way != FOLLOWED and lane == 0 and lanes.held[row, stream] > 0):
            continue
        number = uniform(lanes.keys[lane], subkey(program.streams[stream], program.slices[row]))
        if way == FOLLOWED:
            low, high = lanes.intervals[row, stream, lane]
            number = low + number * (high - low)
        lanes.held[row, stream] = daring(number) if way == DARING else number


@_allocating
def move(program: Program, lanes: Lanes, key: Key, ways: Ways, first: int, end: int, least: float) -> Any:
    """Draw again the streams that `ways` frees, in the rows from `first` up to `end`.

    `least` stands for a weight of zero. Returns the share of those rows in which another lane was adopted,
    then a check that failed and its value.
    """
    rows, count = len(program.slices), len(lanes.keys)
    for stream, way in enumerate(ways):
        lanes.holding[:, stream] = HELD if way < HELD else way
        lanes.holding[first:end, stream] = way
        if way == FOLLOWED:
            lanes.intervals[:, stream, :, 0], lanes.intervals[:, stream, :, 1] = 0.0, 1.0
    for lane in range(count):
        lanes.keys[lane] = subkey(key, lane)
    lanes.log_weights[:], lanes.misses[:] = 0.0, 0
    row: Any = np.int64(0)
    resampled = [(row, np.arange(count))]
    while True:
        row, check, value = advance(program, lanes, row, rows, least)
        if check != SOUND or not lanes.log_weights.max() > -math.inf:
            return 0.0, check, value
        weights = np.exp(lanes.log_weights - lanes.log_weights.max())
        if row == rows:
            break
        if weights.sum() ** 2 < count / 2 * (weights * weights).sum():
            parents = _drawn_lanes(weights, count, subkey(key, count + row))
            parents[0] = 0
            _resample(lanes, program.carried, parents)
            resampled.append((row, parents))
    lane, changed = _drawn_lanes(weights, 1, subkey(key, count + rows))[0], 0
    for row in range(rows - 1, -1, -1):
        _adopt(program, lanes, row, lane)
        changed += lane != 0 and first <= row < end
        if row == resampled[-1][0]:
            lane = resampled.pop()[1][lane]
    return changed / (end - first), SOUND, 0.0


@_allocating
def sweep(program: Program, lanes: Lanes, key: Key, moves: Ways) -> Any:
    """Make each move, half of them on a stretch of rows only. Returns a check that failed and its value."""
    rows = len(program.slices)
    following = 0
    for index in range(len(moves)):
        own = subkey(key, index)
        # The moves that follow are costly, so all but the first, which are those of contexts, take turns.
        if FOLLOWED in moves[index]:
            following += 1
            if uniform(subkey(own, -5), key) * following > _ALWAYS_FOLLOWING:
                continue
        first: Any = np.int64(0)
        end = rows
        if uniform(subkey(own, -2), key) < 0.5:
            length = int(rows ** uniform(subkey(own, -3), key)) + 1
            first = int(uniform(subkey(own, -4), key) * (rows + length - 1)) - length + 1
            first, end = max(first, 0), min(first + length, rows)
        _, check, value = move(program, lanes, own, moves[index], first, end, 0.0)
        if check != SOUND:
            return check, value
    return SOUND, 0.0


@_allocating
def _log_weight(program: Program, lanes: Lanes) -> Any:
    """Of the history, in the one lane. Then a check that failed and its value."""
    lanes.log_weights[:] = 0.0
    row: Any = np.int64(0)
    check, value = SOUND, 0.0
    while row < len(program.slices) and check == SOUND and lanes.log_weights[0] > -math.inf:
        row, check, value = advance(program, lanes, row, len(program.slices), 0.0)
    return lanes.log_weights[0], check, value


@_allocating
def nudge(program: Program, lanes: Lanes, key: Key, streams: NDArray[np.bool_]) -> Any:
    """Metropolis-Hastings steps for rare events, which new particles would seldom repeat.

    A rare event is a tiny number in one of the `streams`. Each step swaps one with the number of a row
    nearby, and rescales it. The count of such numbers stays the same, so the proposal is symmetric but for
    the scale. Returns a check that failed and its value.
    """
    held, rows = lanes.held, len(program.slices)
    lanes.holding[:] = HELD
    current, check, value = _log_weight(program, lanes)
    for attempt in range(_NUDGES):
        own = subkey(key, attempt)
        tiny_rows, tiny_streams = np.nonzero((held < _TINY) & streams)
        if check != SOUND or not len(tiny_rows):
            break
        picked = np.int64(uniform(subkey(own, 0), key) * len(tiny_rows))
        row, stream = tiny_rows[picked], tiny_streams[picked]
        distance = np.int64(rows ** uniform(subkey(own, 1), key))
        other = row + distance * (np.int64(3 * uniform(subkey(own, 2), key)) - 1)
        number, scale = held[row, stream], math.exp(3 * uniform(subkey(own, 3), key) - 1.5)
        if not (0 <= other < rows and number * scale < _TINY):
            continue
        displaced = held[other, stream]
        held[row, stream], held[other, stream] = displaced, number * scale
        proposed, check, value = _log_weight(program, lanes)
        if math.log(uniform(subkey(own, 4), key) / scale) < proposed - current:
            current = proposed
        else:
            held[other, stream], held[row, stream] = displaced, number
    return check, value
