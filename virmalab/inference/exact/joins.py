"""Expectations that read several independent clusters, taken slice by slice from what each one tallies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.cache import LRUCache
from virmalab.inference.exact import tape
from virmalab.inference.exact.chain import LAYOUTS_KEPT, row_columns, row_features, shaping_params
from virmalab.inference.exact.circuit import SUPPLIED, Circuit, Questions, Tally, build_circuit
from virmalab.inference.exact.coefficients import Coefficients
from virmalab.inference.exact.columns import Classes
from virmalab.language.expr import Expr, const, equals, op, ref, substitute
from virmalab.language.numeric import Values
from virmalab.network.nodes import Draw
from virmalab.network.timeline import Timeline


class Joined(NamedTuple):
    """A join laid out for a timeline. Its `supplied` probabilities are the tallies' columns, side by side."""

    circuit: Circuit
    coefficients: Coefficients
    starts: Integers
    """For each row."""
    supplied_slots: Integers

    def series(self, numbers: Floats, supplied: Floats) -> Floats:
        circuit = self.circuit
        series = np.zeros((len(self.starts), circuit.columns))
        weights, ones = np.ones((2, circuit.rows))
        tape.replay(
            circuit.tape, numbers.copy(), self.starts, self.supplied_slots, supplied, weights, ones, series
        )
        return series

    def derivatives(self, numbers: Floats, supplied: Floats, by_series: Floats) -> tuple[Floats, Floats]:
        """By each slot, and by each supplied probability in each row."""
        by_slot, by_supplied = np.zeros_like(numbers), np.zeros_like(supplied)
        scratch = np.zeros((3, self.circuit.rows))
        tape.differentiate_replay(
            self.circuit.tape,
            numbers.copy(),
            self.starts,
            self.supplied_slots,
            supplied,
            by_series,
            scratch,
            by_slot,
            by_supplied,
        )
        return by_slot, by_supplied


class Join:
    def __init__(self, questions: Questions, tallied: Sequence[tuple[int, int]]) -> None:
        self.questions = questions
        self.tallied = tallied
        """The chain, and the tally within it, of each cluster that is read."""
        self.row_features: tuple[Expr, ...] = row_features(questions.exprs)
        self.shaping_params = sorted({"step", *shaping_params(questions.exprs, set(self.row_features))})
        self._built = LRUCache(LAYOUTS_KEPT)

    def laid_out(self, values: Values, timeline: Timeline, tallies: Sequence[Tally]) -> Joined:
        calendar = Classes(row_columns(self.row_features, values, timeline), len(timeline))
        outcomes = tuple(column.tobytes() for tally in tallies for column in tally.outcomes.values())
        key = (tuple(values[name] for name in self.shaping_params), calendar.key, outcomes)
        circuit, coefficients = self._built.get(key, lambda: self._build(values, calendar, tallies))
        slots = [
            circuit.supplied[chance]
            for index, tally in enumerate(tallies)
            for chance in _chances(index, tally)
        ]
        return Joined(circuit, coefficients, calendar.of_row, np.array(slots, dtype=np.int64))

    def _build(
        self, values: Values, calendar: Classes, tallies: Sequence[Tally]
    ) -> tuple[Circuit, Coefficients]:
        # Each cluster becomes one draw among the outcomes of its tally.
        stand_ins: dict[Expr, Expr] = {}
        draws = [Draw(f":{index}", _chances(index, tally), ()) for index, tally in enumerate(tallies)]
        for draw, tally in zip(draws, tallies, strict=True):
            for summary, column in tally.outcomes.items():
                chosen = op("select", ref("draw", draw.name), *map(const, column.tolist()))
                stand_ins[summary] = equals(chosen, 1) if summary.is_condition else chosen
        for draw in self.questions.draws:
            requirements = tuple(
                replace(
                    needed,
                    value=substitute(needed.value, stand_ins),
                    guard=substitute(needed.guard, stand_ins),
                )
                for needed in draw.requirements
            )
            draws.append(
                Draw(draw.name, tuple(substitute(chance, stand_ins) for chance in draw.chances), requirements)
            )
        questions = Questions(draws, [substitute(expr, stand_ins) for expr in self.questions.expectations])
        coefficients = Coefficients()
        return build_circuit(questions, calendar.columns, len(calendar), values, coefficients), coefficients


def _chances(index: int, tally: Tally) -> tuple[Expr, ...]:
    return tuple(ref(SUPPLIED, f"{index}:{outcome}") for outcome in range(tally.count))
