"""The interpreter. A register holds one value for each history, or lane, and an instruction loops over them.

An instruction is six numbers: an `Op`, where its result goes, and four operands. It never writes to a
register that it reads, which lets the processor run its loop on several lanes at a time.
"""

import math
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.jit import compiled_with, kernel
from virmalab.inference.sampling import variates
from virmalab.inference.sampling.variates import Key, subkey, uniform
from virmalab.language.numeric import TOLERANCE

Keys = NDArray[np.uint64]

FRESH, HEAVY_TAILED, HELD_IN_FIRST, HELD, SHARED_OUTCOMES = range(5)
"""How a stream gives its numbers in a row.

`HELD` takes `Lanes.held` in every lane, and `HELD_IN_FIRST` in the first only. `HEAVY_TAILED` is the same, once
a number is held, with `variates.heavy_tailed` numbers in the other lanes. With `SHARED_OUTCOMES`, every lane
makes the choices of the first, and is weighted by their probability.
"""
NO_STREAM = 2**32 - 1
ALL_PASS = -1
"""Returned in place of the number of a failed check, when none has failed."""


class Op(IntEnum):
    """The instructions: the operators of `language/operations.py`, those of `lowering.py`, and the outputs."""

    COPY = auto()
    ADD = auto()
    MUL = auto()
    DIV = auto()
    MIN = auto()
    MAX = auto()
    NOT = auto()
    ABS = auto()
    EQ = auto()
    LT = auto()
    LE = auto()
    IF = auto()
    PICK = auto()
    BELOW = auto()
    OUTSIDE = auto()
    LEFT = auto()
    SQRT = auto()
    FLOOR = auto()
    LOAD = auto()
    LOOKUP = auto()
    LISTED = auto()
    UNIFORM = auto()
    CHECK = auto()
    SUM = auto()
    PATH_SUM = auto()
    RECORD = auto()
    WEIGH = auto()
    POW = auto()
    EXP = auto()
    EXPM1 = auto()
    EXPREL = auto()
    LOG = auto()
    LOG1P = auto()
    LAMBERT = auto()
    NORMAL_HAZARD = auto()
    NORMAL_RATE = auto()
    INVERSE_NORMAL_HAZARD = auto()
    GAMMA_HAZARD = auto()
    GAMMA_RATE = auto()
    ANOTHER = auto()
    NORMAL_VARIATE = auto()
    GAMMA_VARIATE = auto()


class Program(NamedTuple):
    """Instructions with the numbers of one case: arrays alone, so that any process can run them."""

    code: NDArray[np.uint32]
    spans: Integers
    """For each row, where its instructions start and end. Row 0 draws the initial states."""
    slices: Integers
    columns: Floats
    """By row, what is the same in every history."""
    tables: Floats
    table_bounds: Integers
    streams: Keys
    registers: Floats
    """The first value of each register: what is carried from row to row, the constants, then scratch."""
    carried: int


class Lanes(NamedTuple):
    """The histories under way, and what is gathered from them."""

    registers: Floats
    keys: Keys
    sums: Floats
    """By row and series: the sum over the lanes, and that of the squares."""
    path_sums: Floats
    """By path sum and lane."""
    records: Floats
    """By row, column and lane."""
    log_weights: Floats
    misses: Integers
    """By row: how many weights of the first lane were zero."""
    holding: NDArray[np.int8]
    """By row and stream. Rows beyond its end are `FRESH`."""
    held: Floats
    intervals: Floats
    """By row, `SHARED_OUTCOMES` stream and lane: the two ends of the numbers that give the first lane's choices."""


@kernel
def _close(left: float, right: float) -> bool:
    return (left == right) | (abs(left - right) <= TOLERANCE * min(abs(left), abs(right)))


@kernel
def _costly(op: int, x: float, y: float) -> float:
    if op == Op.POW:
        return float(np.power(x, y))
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.EXPM1:
        return math.expm1(x)
    if op == Op.EXPREL:
        return 1.0 if x == 0 else math.expm1(x) / x
    if op == Op.LOG:
        return math.log(x)
    if op == Op.LOG1P:
        return math.log1p(x)
    if op == Op.LAMBERT:
        return variates.lambert(x)
    if op == Op.NORMAL_HAZARD:
        return variates.normal_hazard(x)
    if op == Op.NORMAL_RATE:
        return variates.normal_rate(x)
    if op == Op.INVERSE_NORMAL_HAZARD:
        return variates.inverse_normal_hazard(x)
    if op == Op.GAMMA_HAZARD:
        return variates.gamma_hazard(x, y)
    if op == Op.GAMMA_RATE:
        return variates.gamma_rate(x, y)
    if op == Op.ANOTHER:
        return variates.another(x)
    if op == Op.NORMAL_VARIATE:
        return variates.normal_variate(x)
    if op == Op.GAMMA_VARIATE:
        return variates.gamma_variate(x, y)
    raise NotImplementedError("the kernel has no code for this instruction")


@compiled_with(_nrt=False, fastmath={"reassoc"})
def _moments(registers: Floats, source: int) -> tuple[float, float]:
    total = squares = 0.0
    for lane in range(registers.shape[1]):
        total += registers[source, lane]
        squares += registers[source, lane] ** 2
    return total, squares


@kernel
def _share_outcome(
    outcomes: Floats, parts: Floats, wholes: Floats, intervals: Floats, log_weights: Floats
) -> bool:
    """Give every lane the outcome of the first. Returns whether it is as likely in all of them."""
    outcomes[:] = is_below = outcomes[0]
    last, log_share, alike = 1.0, 0.0, True
    for lane in range(len(outcomes)):
        low, high = intervals[lane, 0], intervals[lane, 1]
        cut = min(max(parts[lane] / wholes[lane], low), high)
        intervals[lane, 1 if is_below else 0] = cut
        share = (cut - low if is_below else high - cut) / (high - low)
        if share != last:
            last, log_share, alike = share, math.log(share) if share > 0 else -math.inf, lane == 0
        log_weights[lane] += log_share
    return alike


@kernel
def advance(program: Program, lanes: Lanes, first: int, end: int, least_weight: float) -> Any:
    """Run the rows from `first` up to `end`, or to the first one that weighs the lanes.

    A weight of zero counts as `least_weight`. Returns the next row, then the check that failed (or `ALL_PASS`)
    and the value that failed it. It is one long function because a call would cost as much as a loop.
    """
    r, code, tables, keys = lanes.registers, program.code, program.tables, lanes.keys
    path_sums, log_weights, holding = lanes.path_sums, lanes.log_weights, lanes.holding
    count = r.shape[1]
    for row in range(first, end):
        weighed = False
        for line in range(np.uint64(program.spans[row, 0]), np.uint64(program.spans[row, 1])):
            op, to = code[line, 0], code[line, 1]
            a, b, c, d = code[line, 2], code[line, 3], code[line, 4], code[line, 5]
            if op == Op.COPY:
                for i in range(count):
                    r[to, i] = r[a, i]
            elif op == Op.ADD:
                for i in range(count):
                    r[to, i] = r[a, i] + r[b, i]
            elif op == Op.MUL:
                for i in range(count):
                    r[to, i] = r[a, i] * r[b, i]
            elif op == Op.DIV:
                for i in range(count):
                    r[to, i] = r[a, i] / r[b, i]
            elif op == Op.MIN:
                for i in range(count):
                    x, y = r[a, i], r[b, i]
                    r[to, i] = x if (x < y) | (x != x) else y
            elif op == Op.MAX:
                for i in range(count):
                    x, y = r[a, i], r[b, i]
                    r[to, i] = x if (x > y) | (x != x) else y
            elif op == Op.NOT:
                for i in range(count):
                    r[to, i] = 1.0 - r[a, i]
            elif op == Op.ABS:
                for i in range(count):
                    r[to, i] = abs(r[a, i])
            elif op == Op.EQ:
                for i in range(count):
                    r[to, i] = _close(r[a, i], r[b, i])
            elif op == Op.LT:
                for i in range(count):
                    r[to, i] = (r[a, i] < r[b, i]) & (not _close(r[a, i], r[b, i]))
            elif op == Op.LE:
                for i in range(count):
                    r[to, i] = (r[a, i] < r[b, i]) | _close(r[a, i], r[b, i])
            elif op == Op.IF:
                for i in range(count):
                    x, y = r[b, i], r[c, i]
                    r[to, i] = x if r[a, i] != 0 else y
            elif op == Op.PICK:
                for i in range(count):
                    x, y = r[b, i], r[c, i]
                    r[to, i] = x if r[a, i] == d else y
            elif op == Op.BELOW:
                for i in range(count):
                    r[to, i] = r[a, i] * r[c, i] < r[b, i]
                if row < len(holding) and d != NO_STREAM and holding[row, d] == SHARED_OUTCOMES:
                    weighed |= not _share_outcome(r[to], r[b], r[c], lanes.intervals[row, d], log_weights)
            elif op == Op.OUTSIDE:
                for i in range(count):
                    r[to, i] = not ((r[b, i] <= r[a, i]) & (r[a, i] <= r[c, i]))
            elif op == Op.LEFT:
                for i in range(count):
                    x = 1.0 - r[a, i]
                    r[to, i] = 0.0 if (x > -TOLERANCE) & (x < r[b, i]) else x
            elif op == Op.SQRT:
                for i in range(count):
                    r[to, i] = math.sqrt(r[a, i])
            elif op == Op.FLOOR:
                for i in range(count):
                    x = np.rint(r[a, i])
                    r[to, i] = x - (x - r[a, i] > TOLERANCE * abs(x))
            elif op == Op.LOAD:
                x = program.columns[row, a]
                for i in range(count):
                    r[to, i] = x
            elif op == Op.LOOKUP:
                low = program.table_bounds[a]
                last = float(program.table_bounds[a + 1] - low - 1)
                for i in range(count):
                    x = r[b, i] if r[b, i] > 0 else 0.0
                    r[to, i] = tables[np.uint64(low + np.int64(x if x < last else last))]
            elif op == Op.LISTED:
                for i in range(count):
                    r[to, i] = 0.0
                for entry in range(program.table_bounds[a], program.table_bounds[a + 1]):
                    for i in range(count):
                        r[to, i] = (r[to, i] != 0) | _close(r[b, i], tables[entry])
            elif op == Op.UNIFORM:
                mode = holding[row, a] if row < len(holding) else FRESH
                if mode >= HELD:
                    x = lanes.held[row, a]
                    for i in range(count):
                        r[to, i] = x
                    continue
                key = subkey(program.streams[a], program.slices[row])
                for i in range(count):
                    r[to, i] = uniform(keys[i], key)
                if mode == HEAVY_TAILED:
                    for i in range(count):
                        r[to, i] = variates.heavy_tailed(r[to, i])
                if mode == HELD_IN_FIRST or (mode == HEAVY_TAILED and lanes.held[row, a] > 0):
                    r[to, 0] = lanes.held[row, a]
            elif op == Op.CHECK:
                if _moments(r, a)[0] != 0:
                    for i in range(count):
                        if r[a, i] != 0 and log_weights[i] > -math.inf:
                            return row, np.int64(to), r[b, i]
            elif op == Op.SUM:
                x, y = _moments(r, a)
                lanes.sums[row, to, 0] += x
                lanes.sums[row, to, 1] += y
            elif op == Op.PATH_SUM:
                x = program.columns[row, b]
                for i in range(count if x != 0 else 0):
                    path_sums[to, i] += x * r[a, i]
            elif op == Op.RECORD:
                for i in range(count):
                    lanes.records[row, to, i] = r[a, i]
            elif op == Op.WEIGH:
                lanes.misses[row] += not r[a, 0] > 0
                x, y = 1.0, 0.0
                for i in range(count):
                    if r[a, i] != x:
                        x, weighed = r[a, i], True
                        y = math.log(x if x > 0 else least_weight)
                    log_weights[i] += y
            else:
                # Lanes often hold the same number, most of all those of a Markov chain.
                x, y, result = math.nan, math.nan, math.nan
                for i in range(count):
                    if r[a, i] != x or r[b, i] != y:
                        x, y = r[a, i], r[b, i]
                        result = _costly(op, x, y)
                    r[to, i] = result
        if weighed:
            return row + 1, ALL_PASS, 0.0
    return end, ALL_PASS, 0.0


@kernel
def run(program: Program, lanes: Lanes, key: Key, histories: Integers) -> Any:
    """Run every row, for the histories with these numbers. Returns a failed check and its value."""
    for lane in range(len(lanes.keys)):
        lanes.keys[lane] = subkey(key, histories[lane])
    row: Any = np.int64(0)  # A plain 0 would make numba compile `advance` once more, for that constant.
    check, value = ALL_PASS, 0.0
    while row < len(program.slices) and check == ALL_PASS:
        row, check, value = advance(program, lanes, row, len(program.slices), 0.0)
    return check, value


def new_lanes(program: Program, count: int, sums: Floats, path_sums: int = 0, records: int = 0) -> Lanes:
    """Independent histories. A Markov chain replaces `holding`, `held` and `intervals`."""
    rows = len(program.slices)
    return Lanes(
        registers=_aligned(program.registers, count),
        keys=np.zeros(count, np.uint64),
        sums=sums,
        path_sums=np.zeros((path_sums, count)),
        records=np.zeros((rows, records, count)),
        log_weights=np.zeros(count),
        misses=np.zeros(rows, np.int64),
        holding=np.zeros((0, 0), np.int8),
        held=np.zeros((0, 0)),
        intervals=np.zeros((0, 0, 0, 2)),
    )


def _aligned(first_values: Floats, count: int) -> Floats:
    """Registers that start on a cache line."""
    memory = np.empty(len(first_values) * count + 8)
    skipped = -memory.ctypes.data // 8 % 8
    registers = memory[skipped : skipped + len(first_values) * count].reshape(len(first_values), count)
    registers[:] = first_values[:, None]
    return registers
