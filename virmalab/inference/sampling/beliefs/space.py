"""The modes of one filter that have been met so far, and where a rule leads from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers, take_rows
from virmalab.core.memory import check_memory
from virmalab.inference.sampling.beliefs.kernels import STILL, TOO_SMALL, Matrices
from virmalab.inference.sampling.beliefs.rules import UNDRAWN, Rule, Rules, moved
from virmalab.language.expr import STEP, Expr, op, ref
from virmalab.language.increments import position
from virmalab.language.numeric import evaluate

_NEIGHBOURS = tuple(ref("distance", name) for name in ("below", "point", "above"))
_BYTES_A_MODE, _BYTES_A_MOVE = 400, 200


class Edges(NamedTuple):
    """The mass of a source is multiplied by `weights`, moved along the axis, and added to the target."""

    sources: Integers
    """Positions among the modes that were asked about, in order."""
    targets: Integers
    weights: Floats
    matrices: Integers


class Growing:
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
    """Rows that start as modes, and multiply as draws are made. Each has a weight on every point."""

    sources: Integers
    columns: dict[Expr, Floats]
    weights: Floats

    def fork(self, chances: Floats) -> Integers:
        """From chances by branch, point and outcome, a branch for each possible outcome, which is returned."""
        check_memory(self.weights.size * chances.shape[2], 16)
        held = self.weights[:, :, None]
        with np.errstate(all="ignore"):
            weights = np.where(held == 0, 0.0, held * chances)
        parents, outcomes = np.nonzero((weights > TOO_SMALL).any(axis=1))
        self.sources, self.weights = self.sources[parents], weights[parents, :, outcomes]
        self.columns = take_rows(self.columns, parents)
        return outcomes


class Space:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.values = rules, dict(rules.values)
        self._points = {source: np.array(points) for source, points in rules.points}
        self.axis = self._points[rules.axis] if rules.axis else np.zeros(1)
        self.width = len(self.axis)
        check_memory(max(map(len, self._points.values()), default=1) ** 2, _BYTES_A_MOVE)
        self._rows = Growing(len(rules.columns))
        self._numbers: dict[bytes, int] = {}
        self._entries, self._spans = Growing(self.width, self.width), Growing(self.width, 2, dtype=np.uint32)
        self._matrix_numbers: dict[tuple[Expr, bytes], int] = {}
        # Mode 0 stands before the initial states.
        self._numbered(np.full((1, len(rules.columns)), float(UNDRAWN)))

    def __len__(self) -> int:
        return self._rows.count

    @property
    def matrices(self) -> Matrices:
        return Matrices(self._entries.array, self._spans.array)

    @property
    def cuts(self) -> Integers:
        """Whether a threshold lies between each point of the axis and the next."""
        sides = evaluate(self.rules.cuts, self.values, {self.rules.axis or STEP: self.axis})
        return np.asarray(sum((np.diff(side) != 0 for side in sides), np.zeros(self.width - 1, np.int64)))

    def start(self) -> tuple[Integers, Floats]:
        """The modes at t = 0, which may repeat, and their masses."""
        edges = self.edges(self.rules.start, np.zeros(1, np.int64))
        if self.rules.axis is None:
            return edges.targets, edges.weights
        return edges.targets, edges.weights[:, :1] * self._entries.array[edges.matrices, 0]

    def edges(self, rule: Rule, modes: Integers) -> Edges:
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
            self._fix(branches, ref("new", repr(column)), update)
        rows = np.empty((len(branches.sources), len(self.rules.columns)))
        for place, column in enumerate(self.rules.columns):
            rows[:, place] = branches.columns.get(ref("new", repr(column)), branches.columns[column])
        matrices = np.full(len(rows), STILL)
        if self.rules.axis in moves:
            matrices = self._matrices_of(moves[self.rules.axis], branches)
        return Edges(branches.sources, self._numbered(rows), branches.weights, matrices)

    def mean(self, rule: Rule, modes: Integers) -> Floats:
        """Of the rule's weight over its draws, by mode and point."""
        branches, means = self._drawn(rule, modes), np.zeros((len(modes), self.width))
        (values,) = self._on_axis(branches, [rule.weight])
        np.add.at(means, branches.sources, branches.weights * np.where(branches.weights == 0, 0.0, values))
        return means

    def read(self, exprs: Sequence[Expr], modes: Integers) -> list[Floats]:
        """By mode and point, expressions whose draws have been made."""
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
        return [np.broadcast_to(own, branches.weights.shape) for own in evaluate(exprs, self.values, columns)]

    def _fix(self, branches: _Branches, column: Expr, expr: Expr) -> None:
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
        """By row of the columns and point of the axis, the chance that a level goes to each of its points."""
        known = {source: column[:, None, None] for source, column in columns.items()}
        if self.rules.axis:
            known[self.rules.axis] = self.axis[None, :, None]
        points = self._points[level]
        if move.op == "set":
            (value,) = evaluate(move.args, self.values, known)
            place = position(value + np.zeros((1, 1, 1)), tuple(points))
            return np.asarray(np.maximum(1 - abs(place - np.arange(len(points))), 0.0))
        padded = np.concatenate([[-np.inf], points, [np.inf]])
        known |= {own: padded[k : k + len(points)] - known[level] for k, own in enumerate(_NEIGHBOURS)}
        return np.asarray(evaluate([op("share", move, STEP, *_NEIGHBOURS)], self.values, known)[0])

    def _matrices_of(self, move: Expr, branches: _Branches) -> Integers:
        """Modes that the move cannot tell apart share a matrix."""
        assert self.rules.axis is not None
        read = {source: column for source, column in branches.columns.items() if source in move.refs}
        numbers = np.empty(len(branches.sources), np.int64)
        for place, row in enumerate(np.column_stack([np.zeros(len(numbers)), *read.values()])):
            key = move, row.tobytes()
            if key not in self._matrix_numbers:
                own = {source: column[place : place + 1] for source, column in read.items()}
                self._matrix_numbers[key] = self._added(self._spread(self.rules.axis, move, own)[0])
            numbers[place] = self._matrix_numbers[key]
        return numbers

    def _added(self, matrix: Floats) -> int:
        matrix = np.broadcast_to(np.where(matrix < TOO_SMALL, 0.0, matrix), (self.width, self.width))
        filled = matrix != 0
        self._entries.add(matrix[None])
        firsts, ends = filled.argmax(axis=1), self.width - filled[:, ::-1].argmax(axis=1)
        self._spans.add(np.column_stack([firsts, ends])[None])
        return self._entries.count - 1

    def _numbered(self, rows: Floats) -> Integers:
        rows = rows + 0.0  # There is one zero.
        numbers = np.array(
            [self._numbers.setdefault(row.tobytes(), len(self._numbers)) for row in rows], np.int64
        )
        check_memory(len(self._numbers), _BYTES_A_MODE)
        distinct, firsts = np.unique(numbers, return_index=True)
        self._rows.add(rows[firsts[distinct >= len(self)]])
        return numbers
