"""Independent histories that jump over the slices in which nothing happens, so that a fine step costs little.

They have the law of those of `forward.py`, on any step. `event_dynamics.py` says how one jump is made.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import check_cancelled, spend, task
from virmalab.inference.refusals import refuse_too_many_figures
from virmalab.inference.sampling.dynamics import Outputs
from virmalab.inference.sampling.event_dynamics import (
    SLICES,
    CannotSkipError,
    event_dynamics_of,
    path_sum_register,
    tail_weights_name,
)
from virmalab.inference.sampling.forward import LANES, Chunk, PathSum, Sampler
from virmalab.inference.sampling.kernel import ALL_PASS, Op, Program, advance, new_lanes, run
from virmalab.inference.sampling.segments import SLICE
from virmalab.inference.sampling.simulator import Assembly, Simulator
from virmalab.inference.sampling.variates import Key, named_key
from virmalab.language.expr import Expr
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.nodes import Network

_JUMPS_A_CALL = 8
# Work is counted in units of about a nanosecond.
_CALL_WORK, _INSTRUCTION_WORK = 20_000, 10  # however many lanes there are
_LANE_WORK, _GAMMA_LANE_WORK = 0.4, 20  # of an instruction, in each lane
_SERIES_JUMP_WORK, _SERIES_SLICE_WORK = 20, 40
_WORK_A_CHUNK, _MOST_BLOCKS_A_CHUNK = 5e7, 256
_MOST_PENDING, _PENDING_BYTES = 64, 2**29
_NUMBERS_BUFFERED = 2**22
_EXACT_BITS = 35  # Whole numbers of this size add up exactly over the histories of a chunk.


def can_skip_slices(network: Network, exprs: Sequence[Expr]) -> bool:
    """Whether a `NextEventSampler` can give these expressions of a slice. `SURVIVED` stands for `failure`."""

    def is_supported() -> bool:
        try:
            event_dynamics_of(network, Outputs(tuple(exprs)), ())
        except CannotSkipError:
            return False
        return True

    return network.cached(("can skip", tuple(exprs)), is_supported)


@dataclass(frozen=True)
class NextEventSampler(Sampler):
    """A `Sampler` whose work goes with the number of events, and hardly with that of the slices."""

    def chunks(
        self,
        case: Case,
        histories: range | Integers,
        *,
        series: Sequence[Expr] = (),
        path_sums: Sequence[PathSum] = (),
        records: Sequence[Expr] = (),
    ) -> Iterator[Chunk]:
        """As `Sampler.chunks`, without `records`.

        The first block runs in this thread and reports its work as it goes, so that a budget can stop a model that
        is busy in every slice. That work is a count, the same on any machine, and sets the size of the other chunks.
        """
        if records:
            raise CannotSkipError("records")
        refuse_too_many_figures(len(series), case.slices)
        simulator, jumper = _prepared(case, series, path_sums, named_key(self.seed))
        if not len(histories):
            return
        with task("Sampling histories", len(histories)) as report:
            first, work = jumper.chunk(histories[:LANES], _spend_or_stop)
            dense_work = _SERIES_SLICE_WORK * case.slices * len(series)
            size = LANES * int(np.clip(max(_WORK_A_CHUNK, 4 * dense_work) // work, 1, _MOST_BLOCKS_A_CHUNK))
            jobs = [histories[start : start + size] for start in range(LANES, len(histories), size)]
            ahead = int(np.clip(_PENDING_BYTES // (first.sums.nbytes + 1), 2, _MOST_PENDING))
            for chunk, work in chain([(first, 0.0)], self.map(jumper.chunk, jobs, ahead)):
                simulator.check(*chunk.failed)
                spend(work + dense_work)
                report(chunk.path_sums.shape[1])
                yield chunk


def _spend_or_stop(work: float) -> None:
    spend(work)
    check_cancelled()


@dataclass(frozen=True, eq=False)
class _Jumper:
    """Runs histories to their end. Plain data, so any process can. Row 0 of the program starts, and the others jump."""

    program: Program
    key: Key
    slices: int
    series: int
    slice_register: int
    path_sum_registers: list[int]
    scales: Floats  # (path_sums,): the unit of the weights of each

    def chunk(
        self, histories: range | Integers, report: Callable[[float], None] = lambda work: None
    ) -> tuple[Chunk, float]:
        """What the histories give, and the work of their jumps, which is also reported as it is done."""
        program, numbers = self.program, np.asarray(histories, dtype=np.int64)
        sums, path_sums = _SeriesSums(self.slices, self.series), np.zeros((len(self.scales), len(numbers)))
        start = program._replace(slices=program.slices[:1])
        check, value, work = ALL_PASS, 0.0, 0.0
        for first in range(0, len(numbers), LANES):
            block = numbers[first : first + LANES]
            lanes = new_lanes(program, len(block), np.zeros((0, 0, 2)), 0, self.series and 2 + self.series)
            run(start, lanes, self.key, block)
            call_work = self._work_of_a_call(len(block))
            while check == ALL_PASS and lanes.registers[self.slice_register].min() <= self.slices + 1:
                _, check, value = advance(program, lanes, 1, 1 + _JUMPS_A_CALL, 0.0)
                if self.series and check == ALL_PASS:
                    sums.add(lanes.records[1:])
                work += call_work
                report(call_work)
            path_sums[:, first : first + LANES] = lanes.registers[self.path_sum_registers]
        records = np.zeros((self.slices, 0, len(numbers)))
        return Chunk(
            sums.total(), path_sums * self.scales[:, None], records, (check, value), frozenset()
        ), work

    def _work_of_a_call(self, lanes: int) -> float:
        operations = self.program.code[slice(*self.program.spans[1]), 0]
        in_a_lane = np.where(operations == Op.GAMMA_HAZARD, _GAMMA_LANE_WORK, _LANE_WORK).sum()
        in_a_lane += self.series * _SERIES_JUMP_WORK
        return float(_CALL_WORK + _JUMPS_A_CALL * (len(operations) * _INSTRUCTION_WORK + lanes * in_a_lane))


def _prepared(
    case: Case, series: Sequence[Expr], path_sums: Sequence[PathSum], key: Key
) -> tuple[Simulator, _Jumper]:
    network, outputs = case.network, Outputs(tuple(series), tuple(expr for expr, _ in path_sums))
    weightings, scales, tails = _tail_weights([weights for _, weights in path_sums])
    events = network.cached(
        ("event dynamics", outputs, weightings), lambda: event_dynamics_of(network, outputs, weightings)
    )
    dynamics = events.dynamics
    assembly = network.cached(("event assembly", events), lambda: Assembly(dynamics, (), ()))
    values = {**case.values, **events.segments.tables(case), **tails}
    tables = [fill(values, case.slices) for fill in dynamics.tables]
    carried, registers = list(dynamics.start), np.zeros(assembly.registers)
    registers[len(carried) :][: len(assembly.constants)] = evaluate(assembly.constants, case.values)
    registers[carried.index(SLICES)] = case.slices
    rows = np.minimum(np.arange(1 + _JUMPS_A_CALL), 1)
    program = Program(
        code=assembly.code,
        spans=assembly.spans[rows],
        slices=rows,
        columns=np.zeros((len(rows), 0)),
        tables=np.concatenate(tables),
        table_bounds=np.cumsum([0, *map(len, tables)]),
        streams=np.array([named_key(source.name) for source in dynamics.streams], dtype=np.uint64),
        registers=registers,
        carried=len(carried),
    )
    totals = [carried.index(path_sum_register(number)) for number in range(len(path_sums))]
    jumper = _Jumper(program, key, case.slices, len(series), carried.index(SLICE), totals, scales)
    return Simulator(case, dynamics, program, None), jumper


def _tail_weights(weights: Sequence[Floats]) -> tuple[tuple[int, ...], Floats, dict[str, Floats]]:
    """For each path sum, the number of its table and the unit of that table; then the tables, by name.

    The unit is the largest weight, so that equal weights add up exactly. Sums from the end keep the digits of
    weights that are discounted.
    """
    weightings: list[int] = []
    scales, tails = np.ones(len(weights)), dict[str, Floats]()
    for number, own in enumerate(weights):
        same = (other for other in dict.fromkeys(weightings) if np.array_equal(weights[other], own))
        weightings.append(next(same, number))
        if weightings[-1] == number:
            scales[number] = max(own.max(), -own.min()) or 1.0
            tail = tails[tail_weights_name(number)] = np.zeros(len(own) + 2)
            np.cumsum(own[::-1] / scales[number], out=tail[-2:0:-1])
    return tuple(weightings), scales[weightings], tails


class _SeriesSums:
    """The sum of each series over some histories, and that of its squares, from their jumps."""

    def __init__(self, slices: int, series: int) -> None:
        self._sums, self._jumps = np.zeros((slices, series, 2)), list[Floats]()

    def add(self, records: Floats) -> None:
        """`records` is (jumps, 2 + series, lanes), as `EventDynamics` gives them."""
        self._jumps.append(records.transpose(1, 0, 2)[:, records[:, 0] <= len(self._sums)])
        if len(self._jumps) * records.size > max(_NUMBERS_BUFFERED, 2 * self._sums.size):
            self.total()

    def total(self) -> Floats:
        """(slices, series, 2)."""
        if self._jumps:
            jumps, self._jumps = np.hstack(self._jumps), []
            bounds = jumps[:2].astype(np.int64) - 1
            with np.errstate(all="ignore"):
                for number, values in enumerate(jumps[2:]):
                    counted = np.flatnonzero(values)
                    for power in (1, 2):
                        _add_runs(
                            self._sums[:, number, power - 1], bounds[:, counted], values[counted] ** power
                        )
        return self._sums


def _add_runs(sums: Floats, bounds: Integers, values: Floats) -> None:
    """Add each value to `sums[first:end]`, where `bounds` is (2, values), by the running sum of a difference array.

    A value must leave no rounding error behind when its run ends: a figure that is 0 in every history has to be
    exactly 0, to be given its bound. So the values are added in groups of binary digits, whose sums are exact.
    """

    def spread(amounts: Floats) -> Floats:
        opening, closing = (np.bincount(ends, amounts, len(sums) + 1) for ends in bounds)
        return np.cumsum((opening - closing)[:-1], dtype=np.float64)

    if not (is_finite := np.isfinite(values)).all():
        for special, is_it in ((np.nan, np.isnan), (np.inf, np.isposinf), (-np.inf, np.isneginf)):
            sums[spread(1.0 * is_it(values)) > 0] += special
        values = np.where(is_finite, values, 0.0)
    while values.any():
        exponent = int(np.frexp(abs(values).max())[1]) - _EXACT_BITS
        digits = np.trunc(np.ldexp(values, -exponent))
        sums += np.ldexp(spread(digits), exponent)
        values = values - np.ldexp(digits, exponent)
