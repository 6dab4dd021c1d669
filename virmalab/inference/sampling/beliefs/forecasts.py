"""From each mode and point, what follows if nothing more is done: the risk of failure, and the life left."""

from typing import TYPE_CHECKING

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import ModelError
from virmalab.inference.sampling.beliefs.kernels import STILL
from virmalab.inference.sampling.beliefs.rules import Rule
from virmalab.inference.sampling.beliefs.space import Edges, Space
from virmalab.inference.sampling.beliefs.tables import Context, LazyTable, as_edges
from virmalab.network.beliefs import Step

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIRST_DEPTH, _MOST_DEPTH = 64, 2**15
_UNEXPLORED = 1e-13
"""The chance of outliving the modes that were explored, under which a mean life is taken as known."""


class Forecast:
    def __init__(self, space: Space, ageing: LazyTable, step: Step) -> None:
        self._space, self._ageing, self._step = space, ageing, step
        failure = Rule(step.draws, weight=step.exprs[0])
        self._failing = LazyTable(space, 0, lambda _: Context(lambda own: as_edges(space.mean(failure, own))))
        self._lives: dict[int, Floats] = {}
        self._depth = _FIRST_DEPTH

    def risks(self, slices: int, modes: Integers) -> Floats:
        """That `failure` holds now, or in one of the next `slices`."""
        if slices > _MOST_DEPTH:
            problem = f"`risk` looks {slices:,} slices ahead, which is over the limit, {_MOST_DEPTH:,}"
            raise ModelError(f"{problem}; shorten `within` or lengthen the step", self._step.location)
        layers, size = [], 0
        for _ in range(slices):
            failing, edges = self._onwards(modes)
            check_memory(size := size + edges.weights.size + failing.size, 16)
            modes, places = np.unique(edges.targets, return_inverse=True)
            layers.append((failing, edges._replace(targets=places)))
        risks = self._failing.edges(modes).weights
        for failing, edges in reversed(layers):
            later = risks[edges.targets]
            for matrix in set(edges.matrices.tolist()) - {STILL}:
                own = edges.matrices == matrix
                later[own] = later[own] @ self._matrix(matrix).T
            risks = failing.copy()
            np.add.at(risks, edges.sources, edges.weights * later)
        return risks

    def lives(self, modes: Integers) -> Floats:
        """The mean time to the first slice in which `failure` holds."""
        while missing := [mode for mode in modes.tolist() if mode not in self._lives]:
            if self._depth > _MOST_DEPTH:
                problem = f"`residual_life` is out of reach, as a life may last over {_MOST_DEPTH:,} slices"
                raise ModelError(f"{problem}; use `risk`, or lengthen the step", self._step.location)
            self._solve(self._reached(np.array(missing)))
            if not self._lives.keys() >= set(missing):
                self._depth *= 2
        return np.array([self._lives[mode] for mode in modes.tolist()])

    def _matrix(self, number: int) -> Floats:
        if number == STILL:
            return np.eye(self._space.width)
        # A point that has no valid move is one that no belief holds, or the filter would have said so.
        return np.asarray(np.nan_to_num(self._space.matrices.entries[number]))

    def _onwards(self, modes: Integers) -> tuple[Floats, Edges]:
        """The chance of failure in each mode, and the edges of what is spared."""
        failing = self._failing.edges(modes).weights
        spared = np.flatnonzero((failing < 1).any(axis=1))
        edges = self._ageing.edges(modes[spared])
        sources = spared[edges.sources]
        weights = np.nan_to_num(edges.weights) * np.maximum(1 - failing[sources], 0.0)
        return failing, edges._replace(sources=sources, weights=weights)

    def _reached(self, modes: Integers) -> Integers:
        """The modes, and those that follow them within the present depth, in order of discovery."""
        reached = dict.fromkeys(modes.tolist())
        for _ in range(self._depth):
            targets = self._onwards(modes)[1].targets.tolist()
            if not (fresh := dict.fromkeys(mode for mode in targets if mode not in reached)):
                break
            reached |= fresh
            modes = np.array(list(fresh))
        return np.array(list(reached))

    def _solve(self, modes: Integers) -> None:
        """Keep the lives of those modes from which little gets past the others."""
        failing, edges = self._onwards(modes)
        places = np.full(len(self._space), -1)
        places[modes] = np.arange(len(modes))
        edges = edges._replace(targets=places[edges.targets])
        inside, escaping = edges.targets >= 0, np.zeros_like(failing)
        np.add.at(escaping, edges.sources[~inside], edges.weights[~inside])
        moves = self._joint(Edges._make(column[inside] for column in edges), len(modes))
        slices, escapes = (own.reshape(failing.shape) for own in _until_failure(moves, failing, escaping))
        for mode, own, escaped in zip(modes.tolist(), slices, escapes, strict=True):
            if escaped.max() < _UNEXPLORED:
                self._lives.setdefault(mode, own * self._space.values["step"])

    def _joint(self, edges: Edges, count: int) -> "csr_array":
        """The edges as one matrix over modes and points."""
        from scipy.sparse import coo_array

        width, size = self._space.width, 0
        blocks = [(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
        for number in np.unique(edges.matrices).tolist():
            own, matrix = np.flatnonzero(edges.matrices == number), self._matrix(number)
            rows, columns = np.nonzero(matrix)
            check_memory(size := size + len(own) * len(rows), 64)
            chances = edges.weights[own][:, rows] * matrix[rows, columns]
            edge, entry = np.nonzero(chances)
            sources, targets = edges.sources[own[edge]], edges.targets[own[edge]]
            blocks.append(
                (chances[edge, entry], sources * width + rows[entry], targets * width + columns[entry])
            )
        chances, sources, targets = map(np.concatenate, zip(*blocks, strict=True))
        return coo_array((chances, (sources, targets)), shape=(count * width, count * width)).tocsr()


def _until_failure(moves: "csr_array", failing: Floats, escaping: Floats) -> tuple[Floats, Floats]:
    """From each mode and point, the mean number of slices before failure, and the chance of escaping first."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    from virmalab.inference.exact.long_run.stationary import leading_to

    failing, escaping = failing.ravel(), escaping.ravel()
    ends = (failing + escaping > 0) | (np.diff(moves.indptr) == 0)
    endless = leading_to(moves, ~leading_to(moves, ends))
    slices, escapes = np.where(endless, np.inf, 0.0), np.zeros(len(failing))
    if len(solved := np.flatnonzero(~endless & (failing < 1))):
        system = (eye_array(len(solved)) - moves[solved][:, solved]).tocsc()
        # In order of discovery the system is almost triangular, which pivoting would spoil.
        factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0)
        slices[solved], escapes[solved] = factors.solve(np.column_stack([1 - failing, escaping])[solved]).T
    return slices, escapes
