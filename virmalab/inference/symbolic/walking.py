"""The sweeps of the exact engine over a ring. Nothing is divided: masses are carried unnormalised."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Indices, Integers
from virmalab.core.run import task
from virmalab.inference.exact import MarkovChain
from virmalab.inference.exact.tape import Tape
from virmalab.inference.symbolic.vectors import Edges, Vector, Vectors

_FEW_STATES = 64
TOTAL = -1
"""The column of the likelihood, which divides the others."""


class Arithmetic(NamedTuple):
    zero: Any
    one: Any
    times: Callable[[Any, Any], Any]
    vectors: Vectors


def run_tape(
    tape: Tape, start: int, number: Callable[[int], Any], arithmetic: Arithmetic, *, to_the_end: bool
) -> list[dict[int, Any]]:
    """For each entry of a start: its weight under `TOTAL`, and under each column the reward that comes with it.

    Where all that follows a reward sums to 1, it need not be carried `to_the_end`, and goes to the first entry.
    """
    rewards: dict[int, list[tuple[int, int]]] = {}
    own = slice(*tape.reward_bounds[start : start + 2])
    for row, column, slot in _rows(own, tape.reward_node, tape.reward_output, tape.reward_slot):
        rewards.setdefault(row, []).append((column, slot))
    carried: dict[int, dict[int, Any]] = {int(tape.node_bounds[start]): {TOTAL: arithmetic.one}}
    early: dict[int, Any] = {}

    def add(sums: dict[int, Any], column: int, left: Any, right: Any) -> None:
        if right:
            sums[column] = sums.get(column, arithmetic.zero) + arithmetic.times(left, right)

    def settled(row: int) -> dict[int, Any]:
        sums = carried.get(row, {})
        for column, slot in rewards.pop(row, ()) if sums else ():
            add(sums if to_the_end else early, column, sums[TOTAL], number(slot))
        return sums

    own = slice(*tape.edge_bounds[start : start + 2])
    for source, target, slot in _rows(own, tape.edge_source, tape.edge_target, tape.edge_slot):
        for column, value in settled(source).items():
            add(carried.setdefault(target, {}), column, value, number(slot))
    entries = [
        settled(row) for row in tape.outcome_node[slice(*tape.outcome_bounds[start : start + 2])].tolist()
    ]
    for row in list(rewards):
        settled(row)
    return [entries[0] | early, *entries[1:]] if entries else []


def _rows(part: slice, *columns: Indices) -> Iterator[tuple[int, ...]]:
    return zip(*(column[part].tolist() for column in columns), strict=True)


class _Table:
    """Elements by number, filled in as they are met."""

    def __init__(self, size: int, arithmetic: Arithmetic) -> None:
        self._vectors = arithmetic.vectors
        self.vector = np.repeat(self._vectors.packed([arithmetic.zero]), size, axis=0)
        self.is_nonzero = np.zeros(size, dtype=bool)

    def fill(self, elements: Mapping[int, Any]) -> None:
        if nonzero := {place: element for place, element in elements.items() if element}:
            self.vector[list(nonzero)] = self._vectors.packed(list(nonzero.values()))
            self.is_nonzero[list(nonzero)] = True


class _Belief(NamedTuple):
    states: Indices
    masses: Vector


class Walk:
    """One cluster through one history. Use it inside `markov_chain`."""

    def __init__(
        self, structure: MarkovChain, number: Callable[[int], Any], arithmetic: Arithmetic, *, smooth: bool
    ) -> None:
        self._structure, self._number, self._arithmetic = structure, number, arithmetic
        self._vectors, layout = arithmetic.vectors, structure.structure
        self._has_evidence, self._tape = layout.has_evidence, layout.circuit.tape
        self._smooth = smooth and layout.has_evidence
        self._columns = [*range(layout.circuit.output_count), *([TOTAL] if layout.has_evidence else [])]
        starts, entries = len(self._tape.node_bounds) - 1, len(self._tape.outcome_node)
        self._slots, self._entries = _Table(layout.table.size, arithmetic), _Table(entries, arithmetic)
        self._rewards = _Table((entries if self._smooth else starts) * len(self._columns), arithmetic)
        self._slot_is_known = np.zeros(layout.table.size, bool)
        self._start_is_known = np.zeros(starts, bool)

    def series(self) -> list[list[Any]]:
        """By row and by column. With evidence, a last column holds what the others are to be divided by."""
        with task("Slices", len(self._structure.types.ages)) as advance:
            return self._smoothed(advance) if self._smooth else self._filtered(advance)

    def _filtered(self, advance: Callable[[float], None]) -> list[list[Any]]:
        steps = self._structure.types
        calendar = np.column_stack(steps[1:])
        belief, series = self._start(), list[list[Any]]()
        seen: dict[Hashable, int] = {}
        while (row := len(series)) < len(calendar):
            key = self._vectors.key(belief.masses) if len(belief.states) <= _FEW_STATES else None
            if key is not None:
                # After a full renewal, the same calendar gives the same answers again.
                earlier = seen.get(key := (belief.states.tobytes(), key), row)
                seen[key], period = row, min(row - earlier, len(calendar) - row)
                if period and np.array_equal(
                    calendar[earlier : earlier + period], calendar[row : row + period]
                ):
                    series += series[earlier : earlier + period]
                    advance(period)
                    continue
            belief = self._pushed(belief, *self._moves(belief.states, row))[0]
            reads = self._reads(belief.states, row)
            starts = self._structure.roots(belief.states, row)
            series.append(self._expected(belief.masses, starts))
            belief = self._pushed(belief, *reads)[0]
            advance(1)
        return series

    def _smoothed(self, advance: Callable[[float], None]) -> list[list[Any]]:
        belief, stages = self._start(), []
        for row in range(len(self._structure.types.ages)):
            for edges_from in (self._moves, self._reads):
                sources, targets, factors, table = edges_from(belief.states, row)
                following, edges = self._pushed(belief, sources, targets, factors, table)
                stages.append((belief.masses, edges, table))
                belief = following
            advance(0.5)
        vectors, series = self._vectors, []
        ahead = vectors.packed([self._arithmetic.one] * len(belief.states))
        for stage, (masses, edges, table) in reversed(list(enumerate(stages))):
            if stage % 2:
                entries, place = np.unique(edges.factors[:, 0], return_inverse=True)
                through = Edges(edges.source, place, edges.target[:, None], len(entries))
                series.append(self._rewarded(vectors.flow(masses, through, ahead), entries))
                advance(0.5)
            ahead = vectors.flow(
                ahead, Edges(edges.target, edges.source, edges.factors, len(masses)), table.vector
            )
            vectors.kept(ahead, True)
        return series[::-1]

    def _start(self) -> _Belief:
        layout = self._structure.structure
        self._learn_slots(layout.initial_slots)
        origin = _Belief(layout.space.initial_states[:1], self._vectors.packed([self._arithmetic.one]))
        sources = np.zeros(len(layout.initial_slots), dtype=np.int64)
        return self._pushed(origin, sources, layout.space.initial_states, layout.initial_slots, self._slots)[
            0
        ]

    def _moves(self, states: Indices, row: int) -> tuple[Integers, Indices, Integers, _Table]:
        sources, targets, slots = self._structure.ageing_edges(states, row)
        self._learn_slots(slots)
        return sources, targets, slots, self._slots

    def _reads(self, states: Indices, row: int) -> tuple[Integers, Indices, Integers, _Table]:
        for start in _unknown(self._structure.roots(states, row), self._start_is_known):
            self._learn_start(start)
        sources, targets, entries = self._structure.decision_edges(states, row)
        return sources, targets, entries[:, None], self._entries

    def _learn_slots(self, slots: Integers) -> None:
        self._slots.fill({slot: self._number(slot) for slot in _unknown(slots, self._slot_is_known)})

    def _learn_start(self, start: int) -> None:
        entries = run_tape(self._tape, start, self._number, self._arithmetic, to_the_end=self._has_evidence)
        zero, rewards = self._arithmetic.zero, dict[int, Any]()
        numbered = list(enumerate(entries, int(self._tape.outcome_bounds[start])))
        self._entries.fill({entry: sums.get(TOTAL, zero) for entry, sums in numbered})
        for entry, sums in numbered:
            for place, column in enumerate(
                self._columns, (entry if self._smooth else start) * len(self._columns)
            ):
                rewards[place] = rewards.get(place, zero) + sums.get(column, zero)
        self._rewards.fill(rewards)

    def _pushed(
        self, belief: _Belief, sources: Integers, targets: Indices, factors: Integers, table: _Table
    ) -> tuple[_Belief, Edges]:
        """The belief after a stage, and the edges between its states and those before, by their places."""
        live = np.ones(len(sources), dtype=bool)
        for column in factors.T:
            live &= table.is_nonzero[column]
        if not live.all():
            sources, targets, factors = sources[live], targets[live], factors[live]
        reached = np.zeros(self._structure.structure.space.size, dtype=bool)
        reached[targets] = True
        states = np.flatnonzero(reached).astype(np.uint32)
        edges = Edges(
            sources, (np.cumsum(reached) - 1)[targets], factors.astype(np.int64, copy=False), len(states)
        )
        masses = self._vectors.flow(belief.masses, edges, table.vector)
        kept = self._vectors.kept(masses, self._has_evidence)
        return _Belief(states, masses) if self._smooth else _Belief(states[kept], masses[kept]), edges

    def _expected(self, masses: Vector, starts: Integers) -> list[Any]:
        """States are summed by where they enter the tape, if it rewards them, before anything is multiplied."""
        is_rewarded = self._rewards.is_nonzero.reshape(len(self._start_is_known), -1)[starts].any(axis=1)
        sources = np.flatnonzero(is_rewarded)
        distinct, place = np.unique(starts[sources], return_inverse=True)
        edges = Edges(sources, place, np.zeros((len(sources), 0), dtype=np.int64), len(distinct))
        return self._rewarded(self._vectors.flow(masses, edges, self._slots.vector), distinct)

    def _rewarded(self, masses: Vector, owners: Integers) -> list[Any]:
        width = len(self._columns)
        places = owners[:, None] * width + np.arange(width)
        sources, columns = np.nonzero(self._rewards.is_nonzero[places])
        edges = Edges(sources, columns, places[sources, columns][:, None], width)
        return self._vectors.unpacked(self._vectors.flow(masses, edges, self._rewards.vector))


def _unknown(places: Integers, is_known: Any) -> list[int]:
    fresh = np.unique(places[~is_known[places]])
    is_known[fresh] = True
    return list(fresh.tolist())
