"""Tabulating the reading stage: variable elimination over the outcomes that can occur, recorded on a tape."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Indices, Integers, as_indices, distinct_rows
from virmalab.core.memory import check_memory
from virmalab.inference.exact.coefficients import Coefficients
from virmalab.inference.exact.columns import Classes, Columns, tabulate, taken
from virmalab.inference.exact.elimination import BEFORE_DRAWS, Stages, addends, ordered
from virmalab.inference.exact.tape import Tape
from virmalab.language.expr import LARGE, Expr, features, op, parts, ref
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import Draw
from virmalab.network.requirements import Requirement

SUPPLIED = "supplied"
"""The kind of ref of a chance that is known only when the tape is run."""
_ONE_SLOT = 0
_BYTES_PER_EDGE = 160


class Questions(NamedTuple):
    """What a reading stage is asked."""

    draws: Sequence[Draw]
    expectations: Sequence[Expr]
    """One column each."""
    tallies: Sequence[tuple[Expr, ...]] = ()
    """One further column for each joint outcome of each."""
    weights: Sequence[Expr] = ()
    kept: Sequence[Expr] = ()
    """Their values make the entries."""

    @property
    def exprs(self) -> list[Expr]:
        asked = [*self.expectations, *(expr for tally in self.tallies for expr in tally)]
        return [*(expr for draw in self.draws for expr in draw.exprs), *asked, *self.weights, *self.kept]


@dataclass(frozen=True, eq=False)
class Tally:
    first_column: int
    outcomes: Columns
    count: int


@dataclass(frozen=True, eq=False)
class Circuit:
    tape: Tape
    columns: int
    tallies: list[Tally]
    kept: Columns
    """For each entry."""
    supplied: Mapping[Expr, int]
    """The slot of each supplied chance."""

    @property
    def rows(self) -> int:
        return int(self.tape.row_bounds[-1])


def build_circuit(
    questions: Questions, starts: Columns, count: int, values: Values, coefficients: Coefficients
) -> Circuit:
    """`starts` must cover everything but draws that the questions read."""
    draws = ordered(questions.draws, questions.kept)
    stages = Stages(draws)
    draws = [stages.chained_draw(draw) for draw in draws]
    rewards: dict[int, dict[int, list[Expr]]] = defaultdict(lambda: defaultdict(list))
    for column, expr in enumerate(questions.expectations):
        for part in addends(expr):
            rewards[stages.of(part)][column].append(stages.chained(part))
    weights = [stages.chained(weight) for weight in questions.weights]
    tallies = [tuple(map(stages.chained, tally)) for tally in questions.tallies]
    kept = [stages.chained(expr) for expr in questions.kept]

    # A value that only a draw reads is kept into that draw's stage, and dropped there.
    for stage, draw in enumerate(draws):
        stages.need(_inputs(draw.exprs), stage)
    for expr in (*weights, *(part for own in rewards.values() for listed in own.values() for part in listed)):
        stages.need(_inputs([expr]), stages.of(expr))
    tally_stages = [max(map(stages.of, tally)) for tally in tallies]
    for tally, stage in zip(tallies, tally_stages, strict=True):
        stages.need(tally, stage)
    stages.need(kept, len(draws))
    to_keep = stages.to_keep()

    frontier = _Frontier(starts, count, values, coefficients, len(questions.expectations))
    counted: dict[int, Tally] = {}
    for stage in range(BEFORE_DRAWS, len(draws)):
        if stage != BEFORE_DRAWS:
            frontier.draw(draws[stage])
        for weight in weights:
            if stages.of(weight) == stage:
                frontier.weigh(weight)
        frontier.reward({column: op("add", *own) for column, own in rewards[stage].items()})
        for index in (index for index, own in enumerate(tally_stages) if own == stage):
            counted[index] = frontier.tally(tallies[index], questions.tallies[index])
        still_needed = [expr for expr in frontier.carried if stages.needed_until.get(expr, stage) > stage]
        frontier.keep(list(dict.fromkeys([*still_needed, *to_keep.get(stage, ())])))
    effects = frontier.tabulate(kept)
    tape = frontier.tape()
    by_question = {asked: effects[expr] for asked, expr in zip(questions.kept, kept, strict=True)}
    return Circuit(
        tape, frontier.width, [counted[index] for index in sorted(counted)], by_question, frontier.supplied
    )


def _inputs(exprs: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(
        part for part in features(exprs, lambda refs: True) if part.op != "ref" or part.kind != SUPPLIED
    )


class _Frontier:
    """The combinations that are still told apart, in order of their start, and the tape that led to them."""

    def __init__(self, starts: Columns, count: int, values: Values, coefficients: Coefficients, width: int):
        self._starts, self._count, self._values, self._coefficients = starts, count, values, coefficients
        self.carried: Columns = {}
        self.width = width
        self.supplied: dict[Expr, int] = {}
        self._start = np.arange(count)
        self._rows = np.arange(count)
        self._row_starts = [self._start]
        self._row_count = count
        self._edges: list[tuple[Integers, Integers, Integers]] = []
        self._rewards: list[tuple[Integers, Integers, Integers]] = []
        self._rewarded = self._rows
        self._size = 0

    def tabulate(self, exprs: Sequence[Expr]) -> Columns:
        known = {}
        for part in parts(exprs, lambda part: part in self.carried or part in self._starts):
            if part in self.carried:
                known[part] = self.carried[part]
            elif part in self._starts:
                known[part] = self._starts[part][self._start]
        return tabulate(exprs, self._values, known, len(self._start))

    def draw(self, draw: Draw) -> None:
        if draw.chances[0].op == "ref" and draw.chances[0].kind == SUPPLIED:
            first = self._coefficients.reserve(len(draw.chances))
            self.supplied |= {chance: first + index for index, chance in enumerate(draw.chances)}
            self._afford(len(self._start) * len(draw.chances))
            source, outcome = np.divmod(np.arange(len(self._start) * len(draw.chances)), len(draw.chances))
            slots = first + outcome
        else:
            source, outcome, slots = self._terms(draw.chances, draw.requirements, at_least_one=True)
        self._follow(source, slots)
        self.carried[ref("draw", draw.name)] = 1.0 * outcome

    def weigh(self, weight: Expr) -> None:
        source, _, slots = self._terms([weight])
        self._follow(source, slots)

    def reward(self, by_column: Mapping[int, Expr]) -> None:
        alike: dict[frozenset[Expr], list[int]] = defaultdict(list)
        for column, expr in by_column.items():
            alike[expr.refs].append(column)
        for columns in alike.values():
            source, which, slots = self._terms([by_column[column] for column in columns])
            self._rewards.append((self._rows[source], np.array(columns)[which], slots))
            self._rewarded = self._rows

    def tally(self, exprs: tuple[Expr, ...], names: tuple[Expr, ...]) -> Tally:
        outcomes = Classes(self.tabulate(exprs), len(self._start))
        self._rewards.append((self._rows, self.width + outcomes.of_row, np.full_like(self._rows, _ONE_SLOT)))
        self._rewarded = self._rows
        self.width += len(outcomes)
        named = {name: outcomes.columns[expr] for name, expr in zip(names, exprs, strict=True)}
        return Tally(self.width - len(outcomes), named, len(outcomes))

    def keep(self, exprs: Sequence[Expr]) -> None:
        """Sum out everything else."""
        self.carried = self.tabulate(exprs)
        examples, merged = distinct_rows([self._start, *self.carried.values()], len(self._start))
        if len(examples) == len(self._start):
            return
        rows = self._rows
        if self._edges[-1][1] is rows and self._rewarded is not rows:
            # Nothing else refers to the rows just made, so their edges can lead straight to the merged ones.
            source, _, slots = self._edges.pop()
            self._row_count -= len(self._row_starts.pop())
        else:
            source, slots = rows, np.full_like(rows, _ONE_SLOT)
        self._new_rows(examples)
        self._edges.append((source, self._rows[merged], slots))

    def tape(self) -> Tape:
        start_of = np.concatenate(self._row_starts)
        order = np.argsort(start_of, kind="stable")
        renumbered = np.empty_like(order)
        renumbered[order] = np.arange(len(order))

        def bounds(starts: Integers) -> Indices:
            return as_indices(np.concatenate([[0], np.cumsum(np.bincount(starts, minlength=self._count))]))

        def by_start(layers: list[tuple[Integers, Integers, Integers]]) -> list[Any]:
            rows, second, slots = np.hstack([np.zeros((3, 0), np.int64), *map(np.array, layers)])
            place = np.argsort(start_of[rows], kind="stable")
            return [bounds(start_of[rows]), renumbered[rows[place]], second[place], slots[place]]

        edges, rewards = by_start(self._edges), by_start(self._rewards)
        edges[2] = renumbered[edges[2]]
        arrays = (bounds(start_of), *edges, *rewards, bounds(self._start), renumbered[self._rows])
        return Tape(*map(as_indices, arrays))

    def _terms(
        self, exprs: Sequence[Expr], requirements: tuple[Requirement, ...] = (), at_least_one: bool = False
    ) -> tuple[Integers, Integers, Integers]:
        """The row, the expression and the slot of each value that some parameter values make other than 0."""
        read = _inputs([*exprs, *(expr for needed in requirements for expr in needed.exprs)])
        classes = Classes(self.tabulate(read), len(self._start))
        slots = self._coefficients.add(exprs, classes.columns, len(classes), requirements)
        possible = np.zeros(slots.shape, dtype=bool)
        for own, expr in zip(possible, exprs, strict=True):
            own |= _may_be_nonzero(expr, self._values, classes.columns)
        if at_least_one:
            # Chances that are all 0 break a requirement, and need an edge to carry the NaN that says so.
            possible[0] |= ~possible.any(axis=0)
        self._afford(int(possible.sum(axis=0)[classes.of_row].sum()))
        source, which = np.nonzero(possible.T[classes.of_row])
        return source, which, slots[which, classes.of_row[source]]

    def _follow(self, source: Integers, slots: Integers) -> None:
        rows = self._rows[source]
        self._new_rows(source)
        self._edges.append((rows, self._rows, slots))

    def _new_rows(self, copied: Integers) -> None:
        self._start, self.carried = self._start[copied], taken(self.carried, copied)
        self._rows = self._row_count + np.arange(len(copied))
        self._row_count += len(copied)
        self._row_starts.append(self._start)

    def _afford(self, count: int) -> None:
        self._size += count
        check_memory(self._size + count * len(self.carried) / 10, _BYTES_PER_EDGE)


def _may_be_nonzero(expr: Expr, values: Values, columns: Columns) -> Any:
    def known(part: Expr) -> Any:
        return evaluate([part], values, columns)[0]

    if expr.whole or not expr.params:
        return known(expr) != 0
    if expr.op not in ("if", "select", "mul", "add") or expr.size == LARGE:
        return np.True_
    if expr.op in ("mul", "add"):
        combine = np.logical_and if expr.op == "mul" else np.logical_or
        return reduce(combine, (_may_be_nonzero(arg, values, columns) for arg in expr.args))
    chosen = known(expr.args[0]) if expr.op == "select" else 1 - known(expr.args[0])
    branches = (
        _may_be_nonzero(branch, values, columns) & (chosen == index)
        for index, branch in enumerate(expr.args[1:])
    )
    return reduce(np.logical_or, branches)
