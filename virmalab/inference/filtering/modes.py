"""The modes that one filter has met so far, and the edges of its steps, worked out on demand and kept."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers, ragged_indices, take_rows
from virmalab.core.memory import check_memory
from virmalab.inference.filtering.kernels import ABSENT, IDENTITY, TOO_SMALL, AxisMatrices, StepArrays
from virmalab.inference.filtering.rules import UNDRAWN, FilterRules, Rule, moved
from virmalab.language.expr import STEP, Expr, op, ref
from virmalab.language.increments import position
from virmalab.language.numeric import evaluate
from virmalab.network.levels import NEIGHBOURS

_BYTES_A_MODE, _BYTES_A_MOVE = 400, 200


class ModeEdges(NamedTuple):
    """The mass of a source is multiplied by `weights`, moved along the axis, and added to the target."""

    sources: Integers  # (edges,): positions among the modes that were asked about, in order
    targets: Integers  # (edges,)
    weights: Floats  # (edges, points)
    matrices: Integers  # (edges,): the number of the matrix that moves the axis, or `IDENTITY`


class _GrowingArray:
    """An array with room for more rows."""

    def __init__(self, *shape: int, dtype: type = np.float64) -> None:
        self.array: Any = np.zeros((8, *shape), dtype)
        self.count = 0

    def add(self, rows: Any) -> None:
        end = self.count + len(rows)
        if end > len(self.array):
            check_memory(2 * end, self.array[0].nbytes)
            longer = np.zeros((2 * end, *self.array.shape[1:]), self.array.dtype)
            longer[: self.count] = self.array[: self.count]
            self.array = longer
        self.array[self.count : end], self.count = rows, end


@dataclass
class _Branches:
    """Rows that start as modes, and multiply as draws are made. `weights` is (branches, points)."""

    sources: Integers
    columns: dict[Expr, Floats]
    weights: Floats

    def fork(self, chances: Floats) -> Integers:
        """Split by `chances`, (branches, points, outcomes). Returns the outcome of each new branch."""
        check_memory(self.weights.size * chances.shape[2], 16)
        before = self.weights[:, :, None]
        with np.errstate(all="ignore"):
            weights = np.where(before == 0, 0.0, before * chances)
        parents, outcomes = np.nonzero((weights > TOO_SMALL).any(axis=1))
        self.sources, self.weights = self.sources[parents], weights[parents, :, outcomes]
        self.columns = take_rows(self.columns, parents)
        return outcomes


class ModeSpace:
    """Numbers the modes as they are met, and applies rules to them. `width` is the number of points."""

    def __init__(self, rules: FilterRules) -> None:
        self.rules, self.values = rules, dict(rules.values)
        self._points = {source: np.array(points) for source, points in rules.points}
        self.axis = self._points[rules.axis] if rules.axis else np.zeros(1)
        self.width = len(self.axis)
        check_memory(max(map(len, self._points.values()), default=1) ** 2, _BYTES_A_MOVE)
        self._rows = _GrowingArray(len(rules.columns))
        self._numbers: dict[bytes, int] = {}
        self._entries = _GrowingArray(self.width, self.width)
        self._spans = _GrowingArray(self.width, 2, dtype=np.uint32)
        self._matrix_numbers: dict[tuple[Expr, bytes], int] = {}
        # Mode 0 stands before the initial states.
        self._numbers_of(np.full((1, len(rules.columns)), float(UNDRAWN)))

    def __len__(self) -> int:
        return self._rows.count

    @property
    def matrices(self) -> AxisMatrices:
        return AxisMatrices(self._entries.array, self._spans.array)

    @property
    def cuts(self) -> Integers:
        """Whether a threshold lies between each point of the axis and the next."""
        sides = evaluate(self.rules.thresholds, self.values, {self.rules.axis or STEP: self.axis})
        return np.asarray(sum((np.diff(side) != 0 for side in sides), np.zeros(self.width - 1, np.int64)))

    def start(self) -> tuple[Integers, Floats]:
        """The modes at t = 0, which may repeat, and their masses."""
        edges = self.edges(self.rules.start, np.zeros(1, np.int64))
        if self.rules.axis is None:
            return edges.targets, edges.weights
        return edges.targets, edges.weights[:, :1] * self._entries.array[edges.matrices, 0]

    def edges(self, rule: Rule, modes: Integers) -> ModeEdges:
        """Where the rule leads from these modes. Those that it meets for the first time are added."""
        branches = self._drawn(rule, modes)
        branches.fork(self._on_axis(branches, [rule.weight])[0][:, :, None])
        moves = dict(rule.levels)
        for level, points in self._points.items():
            if level is not self.rules.axis and level in moves:
                outcomes = branches.fork(self._spread(level, moves[level], branches.columns))
                branches.columns[moved(level)] = points[outcomes]
            elif level is not self.rules.axis:
                branches.columns[moved(level)] = branches.columns[level]
        for column, update in rule.updates:
            self._add_column(branches, ref("new", repr(column)), update)
        rows = np.empty((len(branches.sources), len(self.rules.columns)))
        for place, column in enumerate(self.rules.columns):
            rows[:, place] = branches.columns.get(ref("new", repr(column)), branches.columns[column])
        matrices = np.full(len(rows), IDENTITY)
        if self.rules.axis in moves:
            matrices = self._matrices_of(moves[self.rules.axis], branches)
        return ModeEdges(branches.sources, self._numbers_of(rows), branches.weights, matrices)

    def mean(self, rule: Rule, modes: Integers) -> Floats:
        """(modes, points): the mean of the rule's weight over its draws."""
        branches, means = self._drawn(rule, modes), np.zeros((len(modes), self.width))
        (values,) = self._on_axis(branches, [rule.weight])
        np.add.at(means, branches.sources, branches.weights * np.where(branches.weights == 0, 0.0, values))
        return means

    def read(self, exprs: Sequence[Expr], modes: Integers) -> list[Floats]:
        """(modes, points) for each expression, whose draws must have been made."""
        return self._on_axis(self._drawn(Rule(), modes), exprs)

    def _drawn(self, rule: Rule, modes: Integers) -> _Branches:
        columns = dict(zip(self.rules.columns, self._rows.array[modes].T, strict=True))
        branches = _Branches(np.arange(len(modes)), columns, np.ones((len(modes), self.width)))
        for source, exprs in rule.draws:
            chances = np.stack(self._on_axis(branches, exprs), axis=2)
            if source in columns:
                # An earlier step of the slice may have made the draw.
                made = branches.columns[source][:, None, None]
                chances = np.where(made == UNDRAWN, chances, made == np.arange(len(exprs)))
            outcomes = branches.fork(chances)
            branches.columns[source] = 1.0 * outcomes
        return branches

    def _on_axis(self, branches: _Branches, exprs: Sequence[Expr]) -> list[Floats]:
        columns = {source: column[:, None] for source, column in branches.columns.items()}
        if self.rules.axis:
            columns[self.rules.axis] = self.axis[None]
        return [np.broadcast_to(x, branches.weights.shape) for x in evaluate(exprs, self.values, columns)]

    def _add_column(self, branches: _Branches, column: Expr, expr: Expr) -> None:
        """Add a column, and split the branches in which it varies along the axis."""
        (values,) = self._on_axis(branches, [expr])
        if self.rules.axis not in expr.refs:
            branches.columns[column] = values[:, 0]
            return
        values = np.nan_to_num(values)
        distinct = np.unique(values)
        outcomes = branches.fork(1.0 * (values[:, :, None] == distinct))
        branches.columns[column] = distinct[outcomes]

    def _spread(self, level: Expr, move: Expr, columns: Mapping[Expr, Floats]) -> Floats:
        """(rows, points of the axis, points of the level): the probability that the level goes to each."""
        known = {source: column[:, None, None] for source, column in columns.items()}
        if self.rules.axis:
            known[self.rules.axis] = self.axis[None, :, None]
        points = self._points[level]
        if move.op == "set":
            (value,) = evaluate(move.args, self.values, known)
            place = position(value + np.zeros((1, 1, 1)), tuple(points))
            return np.asarray(np.maximum(1 - abs(place - np.arange(len(points))), 0.0))
        padded = np.concatenate([[-np.inf], points, [np.inf]])
        known |= {side: padded[k : k + len(points)] - known[level] for k, side in enumerate(NEIGHBOURS)}
        return np.asarray(evaluate([op("share", move, STEP, *NEIGHBOURS)], self.values, known)[0])

    def _matrices_of(self, move: Expr, branches: _Branches) -> Integers:
        """Modes that the move cannot tell apart share a matrix."""
        assert self.rules.axis is not None
        read = {source: column for source, column in branches.columns.items() if source in move.refs}
        numbers = np.empty(len(branches.sources), np.int64)
        for place, row in enumerate(np.column_stack([np.zeros(len(numbers)), *read.values()])):
            key = move, row.tobytes()
            if key not in self._matrix_numbers:
                one = {source: column[place : place + 1] for source, column in read.items()}
                self._matrix_numbers[key] = self._add_matrix(self._spread(self.rules.axis, move, one)[0])
            numbers[place] = self._matrix_numbers[key]
        return numbers

    def _add_matrix(self, matrix: Floats) -> int:
        matrix = np.broadcast_to(np.where(matrix < TOO_SMALL, 0.0, matrix), (self.width, self.width))
        filled = matrix != 0
        self._entries.add(matrix[None])
        firsts, ends = filled.argmax(axis=1), self.width - filled[:, ::-1].argmax(axis=1)
        self._spans.add(np.column_stack([firsts, ends])[None])
        return self._entries.count - 1

    def _numbers_of(self, rows: Floats) -> Integers:
        rows = rows + 0.0  # -0.0 becomes 0.0, so that equal rows have equal bytes.
        numbers = np.array(
            [self._numbers.setdefault(row.tobytes(), len(self._numbers)) for row in rows], np.int64
        )
        check_memory(len(self._numbers), _BYTES_A_MODE)
        distinct, firsts = np.unique(numbers, return_index=True)
        self._rows.add(rows[firsts[distinct >= len(self)]])
        return numbers


@dataclass(frozen=True)
class StepContext:
    """What a step does for one value of all that is known."""

    edges: Callable[[Integers], ModeEdges] | None  # from some modes; None if the step changes no belief
    reading: Sequence[Expr] = ()  # the mean and the standard deviation of a number that is read


def expectation_of(function: Callable[[Integers], Floats]) -> StepContext:
    """A step with one edge for each mode, whose weights are the `function` there: (modes, points)."""

    def edges(modes: Integers) -> ModeEdges:
        places = np.arange(len(modes))
        return ModeEdges(places, places, function(modes), np.full(len(modes), IDENTITY))

    return StepContext(edges)


class StepTable:
    """The edges of one step, by context and mode. A context is a row of `known` numbers."""

    def __init__(self, space: ModeSpace, known: int, context: Callable[[Floats], StepContext]) -> None:
        self._space, self._context_of, self._cuts = space, context, space.cuts
        self._contexts: list[StepContext] = []
        self._rows = _GrowingArray(known)
        self._numbers: dict[bytes, int] = {}
        self._is_idle, self._reads_number = _GrowingArray(dtype=np.bool_), _GrowingArray(dtype=np.bool_)
        self._spans = np.full((1, 8, 2), ABSENT, np.int32)
        self._targets, self._matrices = _GrowingArray(dtype=np.int64), _GrowingArray(dtype=np.int64)
        self._edges = self._targets, _GrowingArray(space.width), self._matrices  # as in `ModeEdges`
        self._readings = _GrowingArray(2, space.width)

    @property
    def bytes(self) -> int:
        return self._spans.nbytes + sum(field.array.nbytes for field in (*self._edges, self._readings))

    def arrays(self, known: Integers, number: int, is_expectation: bool) -> StepArrays:
        """For the kernels, with these registers. It is out of date once a context or a mode has been added."""
        targets, weights, matrices = (field.array for field in self._edges)
        return StepArrays(
            known=known,
            number=number,
            is_expectation=is_expectation,
            contexts=self._rows.array[: self._rows.count],
            is_idle=self._is_idle.array,
            reads_number=self._reads_number.array,
            spans=self._spans,
            targets=targets,
            weights=weights,
            matrices=matrices,
            readings=self._readings.array,
            axis=self._space.axis,
            cuts=self._cuts,
        )

    def context(self, known: Floats) -> int:
        """The number of a context, which is added if it is new."""
        key = np.where(np.isnan(known), np.nan, known + 0.0).tobytes()
        if key not in self._numbers:
            self._numbers[key], context = len(self._contexts), self._context_of(known)
            self._contexts.append(context)
            self._rows.add(known[None])
            self._is_idle.add([context.edges is None])
            self._reads_number.add([bool(context.reading)])
            self._make_room()
        return self._numbers[key]

    def fill(self, number: int, modes: Integers) -> None:
        """Work out those of these distinct modes that the context does not have yet."""
        self._make_room()
        context, modes = self._contexts[number], modes[self._spans[number, modes, 0] == ABSENT]
        if not len(modes) or context.edges is None:
            return
        edges, first = context.edges(modes), self._targets.count
        bounds = first + np.searchsorted(edges.sources, np.arange(len(modes) + 1))
        for field, new in zip(self._edges, edges[1:], strict=True):
            field.add(new)
        if context.reading:
            self._readings.add(np.zeros((first - self._readings.count, 1, 1)))
            self._readings.add(np.stack(self._space.read(context.reading, edges.targets), axis=1))
        self._spans[number, modes] = np.stack([bounds[:-1], bounds[1:]], axis=1)

    def edges(self, modes: Integers) -> ModeEdges:
        """The edges from these modes, for a step that reads nothing known."""
        self.fill(self.context(np.zeros(0)), modes)
        first, end = self._spans[0, modes].astype(np.int64).T
        sources, places = ragged_indices(end - first)
        return ModeEdges(sources, *(field.array[first[sources] + places] for field in self._edges))

    def _make_room(self) -> None:
        contexts, modes, _ = self._spans.shape
        sizes = (len(self._contexts), contexts), (len(self._space), modes)
        more = [2 * needed - room if needed > room else 0 for needed, room in sizes]
        if any(more):
            check_memory((contexts + more[0]) * (modes + more[1]), 8)
            self._spans = np.pad(self._spans, [(0, more[0]), (0, more[1]), (0, 0)], constant_values=ABSENT)
