"""One cluster with its numbers filled in: filtering, smoothing, and derivatives by those numbers."""

from typing import Any

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers, ragged_indices
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.core.run import task
from virmalab.errors import ModelError
from virmalab.inference.exact import sweeps, tape
from virmalab.inference.exact.chain import Schedule
from virmalab.inference.exact.sweeps import (
    COUNT,
    LARGEST,
    STAGE,
    WORK,
    Belief,
    Derivatives,
    Numbers,
    Smoothing,
    Trace,
)
from virmalab.language.numeric import Values

_NOTHING, _NO_TABLE = np.zeros(0), np.zeros((0, 0))
_WORK_BETWEEN_REPORTS = 20_000_000


class Pass:
    """Use it inside `layout.graph.in_use()`. The backward methods need `forward` to have kept its beliefs."""

    def __init__(self, schedule: Schedule, values: Values, numbers: Floats) -> None:
        self.layout, self.steps = schedule
        self.values, self.slot_numbers = values, numbers
        layout, circuit = self.layout, self.layout.circuit
        starts = len(circuit.tape.row_bounds) - 1
        check_memory((starts + len(self.steps.ages)) * circuit.columns, 8)
        self.row_weights = np.empty(circuit.rows)
        tape.weigh(circuit.tape, numbers, 0, starts, self.row_weights)
        entries = self.row_weights[circuit.tape.entry_row]
        expected = np.zeros((starts, circuit.columns))
        ones = np.ones(len(entries)) if layout.has_evidence else _NOTHING
        tape.expect(circuit.tape, numbers, self.row_weights, ones, np.ones(circuit.rows), expected)
        self.numbers = Numbers(
            layout.graph.starts,
            numbers[layout.start_slots].prod(axis=1),
            numbers[self._move_slots].reshape(layout.move_shape),
            circuit.tape.entry_bounds,
            entries,
            expected,
            layout.coarse_count,
        )

    @property
    def largest_belief(self) -> int:
        return int(self._belief.progress[LARGEST])

    @property
    def work(self) -> int:
        """How many joint states were visited, over all stages."""
        return int(self._belief.progress[WORK])

    def forward(self, negligible: float, *, keep_beliefs: bool = False) -> Trace:
        rows, graph = len(self.steps.ages), self.layout.graph
        room = self.layout.usual_trace_size if keep_beliefs else 0
        self.trace = Trace(
            series=np.zeros((rows, self.layout.circuit.columns)),
            scales=np.zeros(rows),
            dropped=np.zeros(rows),
            bounds=np.zeros(2 * rows + 1 if keep_beliefs else 0, dtype=np.int64),
            states=np.empty(room, dtype=np.uint32),
            masses=np.empty(room),
        )
        self._belief = self._new_belief(np.zeros(4, dtype=np.int64), 0)
        with task("Slices", rows) as advance:
            while (stage := int(self._belief.progress[STAGE])) < 2 * rows:
                until = min(2 * rows, stage + 2 + _WORK_BETWEEN_REPORTS // graph.size)
                status = sweeps.forward(
                    graph.arrays,
                    self.numbers,
                    self.steps,
                    self._belief,
                    self.trace,
                    graph.masses,
                    negligible,
                    until,
                )
                self._mend(status, can_forget=not keep_beliefs)
                advance((self._belief.progress[STAGE] - stage) / 2)
        if keep_beliefs:
            self.layout.usual_trace_size = int(1.1 * self.trace.bounds[-1]) + 16
        return self.trace

    def belief_after(self, row: int) -> tuple[Indices, Floats]:
        """The joint states after a row's effects, and their probabilities."""
        kept = slice(*self.trace.bounds[2 * row + 1 : 2 * row + 3])
        return self.trace.states[kept], self.trace.masses[kept]

    def smoothed(self) -> Floats:
        series = np.zeros_like(self.trace.series)
        self._backward(_NO_TABLE, np.ones(len(series)), series, _NO_TABLE)
        return series

    def derivatives(self, by_series: Floats | None, by_history: Floats) -> Floats:
        """The derivatives of a quantity by each slot, from those by the series and by the log-likelihoods.

        The first holds only without evidence. The second is read at the last row of each history. A slot whose
        number is 0 gets 0, since what it leads to was never visited: lift it a little to see its effect.
        """
        numbers, layout = self.slot_numbers, self.layout
        by_slot = np.zeros(len(numbers))
        by_move = by_slot[self._move_slots].reshape(layout.move_shape)
        found = self._backward(_NO_TABLE if by_series is None else by_series, by_history, _NO_TABLE, by_move)
        np.add.at(by_slot, layout.start_slots, (found.by_start * self.numbers.start_masses)[:, None])
        np.divide(by_slot, numbers, out=by_slot, where=by_slot != 0)
        circuit = layout.circuit
        tape.differentiate_all(
            circuit.tape,
            numbers,
            self.row_weights,
            found.by_entry,
            found.by_expected,
            np.empty(circuit.rows),
            by_slot,
        )
        return by_slot

    def moves_from(self, states: Indices, row: int) -> tuple[Integers, Indices, Integers]:
        """The ageing edges of a row: the place of each source in `states`, its target, and its slots by track."""
        graph, form = self.layout.graph, self.steps.move_form[row]
        graph.expand(states, False, form)
        source, place = ragged_indices(graph.arrays.move_count[states].astype(np.int64))
        edges = graph.arrays.move_first[form, states][source] + place
        first_slot = self.layout.first_move_slot + self.steps.move_class[row] * self.layout.move_shape[1]
        return source, graph.arrays.move_target[edges], first_slot + graph.arrays.move_slots[edges]

    def reads_from(self, states: Indices, row: int) -> tuple[Integers, Indices, Integers]:
        """The reading edges of a row: the place of each source in `states`, its target, and its entry."""
        graph, form = self.layout.graph, self.steps.read_form[row]
        graph.expand(states, True, form)
        starts, bounds = self.starts_of(states, row), self.numbers.entry_bounds.astype(np.int64)
        source, place = ragged_indices(bounds[starts + 1] - bounds[starts])
        edges = graph.arrays.read_first[form, states][source] + place
        return source, graph.arrays.read_target[edges], bounds[starts][source] + place

    def starts_of(self, states: Indices, row: int) -> Integers:
        """Where these states enter the tape in a row."""
        coarse = self.layout.graph.arrays.coarse[states].astype(np.int64)
        return coarse + int(self.steps.read_class[row]) * self.layout.coarse_count

    @property
    def _move_slots(self) -> slice:
        classes, width = self.layout.move_shape
        return slice(self.layout.first_move_slot, self.layout.first_move_slot + classes * width)

    def _new_belief(self, counters: Integers, count: int) -> Belief:
        size, coarse = len(self.layout.graph.masses), self.layout.coarse_count
        states, arrivals = np.empty((2, size + 1), dtype=np.uint32)
        belief = Belief(
            counters,
            states,
            np.empty(max(size, coarse)),
            arrivals,
            np.zeros(coarse),
            np.zeros(coarse + 1, np.uint32),
        )
        if count:
            belief.states[:count], belief.masses[:count] = (
                self._belief.states[:count],
                self._belief.masses[:count],
            )
        return belief

    def _mend(self, status: int, can_forget: bool) -> None:
        """Supply what the forward loop stopped for."""
        stage, count = self._belief.progress[[STAGE, COUNT]].tolist()
        row, reading = divmod(stage, 2)
        states, graph = self._belief.states[:count], self.layout.graph
        if status == sweeps.NOT_A_NUMBER:
            raise self._fault(states, row, bool(reading))
        if status == sweeps.NEEDS_ROOM:
            room = max(2 * len(self.trace.states), int(self.trace.bounds[stage]) + graph.size)
            check_memory(room, 12)
            self.trace = self.trace._replace(
                states=_longer(self.trace.states, room), masses=_longer(self.trace.masses, room)
            )
        if status == sweeps.NEEDS_EDGES:
            form = (self.steps.read_form if reading else self.steps.move_form)[row]
            try:
                graph.expand(states, bool(reading), form)
            except OverBudgetError:
                # Starting afresh helps only if most of the graph is behind us.
                if not can_forget or graph.size < 8 * count:
                    raise
                states[:] = graph.restart(states)
                graph.expand(states, bool(reading), form)
            if len(self._belief.states) <= len(graph.masses):
                self._belief = self._new_belief(self._belief.progress, count)

    def _fault(self, states: Indices, row: int, reading: bool) -> ModelError:
        if reading:
            own = self.layout.circuit.tape
            starts = np.unique(self.starts_of(states, row)).tolist()
            slots = np.concatenate(
                [own.edge_slot[own.edge_bounds[start] : own.edge_bounds[start + 1]] for start in starts]
            )
        else:
            slots = self.moves_from(states, row)[2]
        return self.layout.coefficients.fault(self.values, slots.astype(np.int64))

    def _backward(
        self, by_series: Floats, by_history: Floats, smoothed: Floats, by_move: Floats
    ) -> Derivatives:
        numbers, circuit, graph = self.numbers, self.layout.circuit, self.layout.graph
        derivatives = Derivatives(
            by_series,
            by_history,
            np.zeros_like(numbers.start_masses),
            by_move,
            np.zeros_like(numbers.entries),
            np.zeros_like(numbers.expected),
        )
        smoothing = Smoothing(
            circuit.tape, self.slot_numbers, self.row_weights, np.empty(circuit.rows), smoothed
        )
        values = np.zeros((2, graph.size))
        sweeps.backward(
            graph.arrays, numbers, self.steps, self.trace, derivatives, smoothing, self._belief, values
        )
        return derivatives


def _longer(array: Any, size: int) -> Any:
    longer = np.empty(size, dtype=array.dtype)
    longer[: len(array)] = array
    return longer
