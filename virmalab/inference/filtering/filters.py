"""The beliefs of many histories about one group of hidden things, and the forecasts made from them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.inference.filtering import kernels
from virmalab.inference.filtering.kernels import ABSENT, IDENTITY, BeliefArrays
from virmalab.inference.filtering.modes import ModeEdges, ModeSpace, StepContext, StepTable, expectation_of
from virmalab.inference.filtering.rules import FilterRules, Rule, moved
from virmalab.language.expr import ONE, ZERO, Expr, const, substitute
from virmalab.network.beliefs import FilterStep, known_ref

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Registers = tuple[Integers, int]
"""Where a step finds what is known, and where it reads its number or writes its expectation."""

AGEING = -1  # the position of the ageing among the steps of a filter
_MOST_OUTSIDE = 1e-3  # of the mean belief, past an end of a grid, before the user is warned
_FIRST_DEPTH, _MOST_DEPTH = 64, 2**15  # how many slices a forecast looks ahead
_UNEXPLORED = 1e-13  # a mean life is known once the chance of outliving the modes explored is under this
_MOST_IDLE, _MOST_IDLE_BYTES = 64, 2**28

_idle: list["BeliefFilter"] = []
"""Filters that nobody is using. A search changes thresholds, and so finds their tables already filled."""
_idle_lock = threading.Lock()


class BeliefFilter:
    """Predicts, updates and takes expectations for one group. Its tables serve one batch of histories after another."""

    def __init__(self, rules: FilterRules) -> None:
        self.rules, self._space = rules, ModeSpace(rules)
        ageing = StepContext(partial(self._space.edges, rules.ageing))
        self._ageing = StepTable(self._space, 0, lambda _: ageing)
        steps = (StepTable(self._space, len(step.known), self._contexts(step)) for step in rules.steps)
        self._tables = [*steps, self._ageing]

    @property
    def bytes(self) -> int:
        return sum(table.bytes for table in self._tables) + self._space.matrices.entries.nbytes

    def begin(self, registers: Floats, places: Sequence[Registers]) -> None:
        """Give every history of a batch the belief at t = 0."""
        of_steps = (
            (*place, step.is_expectation) for place, step in zip(places, self.rules.steps, strict=True)
        )
        self._registers, self._places = registers, [*of_steps, (np.zeros(0, np.int64), ABSENT, False)]
        modes, masses = self._space.start()
        self._beliefs = self._new_beliefs(len(modes))
        self._beliefs.counts[:], self._beliefs.modes[:], self._beliefs.masses[:] = len(modes), modes, masses
        self._refresh()

    def end(self) -> None:
        del self._registers, self._beliefs

    def overflow_warnings(self) -> list[str]:
        """The warnings for the ends of grids that beliefs are now past."""
        beliefs, overflows = self._beliefs, self.rules.overflows
        in_use = np.arange(beliefs.modes.shape[1]) < beliefs.counts[:, None]
        modes, places = np.unique(beliefs.modes[in_use], return_inverse=True)
        past = self._space.read([condition for condition, _ in overflows], modes)
        shares = (np.vdot(is_past[places], beliefs.masses[in_use]) / len(in_use) for is_past in past)
        return [text for (_, text), share in zip(overflows, shares, strict=True) if share > _MOST_OUTSIDE]

    def take(self, position: int) -> None:
        """Take one step in every history. The kernel pauses wherever a table must be filled or widened."""
        lane = 0
        while True:
            table = self._arrays[position]
            stop, lane = kernels.take_step(table, self._beliefs, self._matrices, self._registers, lane)
            if stop == kernels.FINISHED:
                return
            if stop == kernels.IMPOSSIBLE:
                raise self._impossible(position)
            if stop == kernels.NEEDS_ROOM:
                self._widen()
            else:
                self._fill(position, lane)

    def _fill(self, position: int, lane: int) -> None:
        """Work out a step in the context of one lane, for the modes of all the lanes."""
        table, beliefs = self._tables[position], self._beliefs
        context = table.context(self._registers[self._places[position][0], lane])
        modes = beliefs.modes[np.arange(beliefs.modes.shape[1]) < beliefs.counts[:, None]]
        if position != AGEING and self.rules.steps[position].kind == "risk":
            # Looking ahead has found the modes that histories will meet next, and one recursion serves them all.
            modes = np.concatenate([modes, np.arange(1, len(self._space))])
        table.fill(context, np.flatnonzero(np.bincount(modes)))
        self._refresh()

    def _refresh(self) -> None:
        self._arrays = [table.arrays(*at) for table, at in zip(self._tables, self._places, strict=True)]
        self._matrices = self._space.matrices
        if len(self._beliefs.slots) < len(self._space):
            self._beliefs = self._beliefs._replace(slots=np.full(2 * len(self._space), ABSENT))

    def _new_beliefs(self, room: int) -> BeliefArrays:
        lanes, width = self._registers.shape[1], self._space.width
        check_memory(lanes * room * (width + 1), 8)
        return BeliefArrays(
            counts=np.zeros(lanes, np.int64),
            modes=np.zeros((lanes, room), np.int64),
            masses=np.zeros((lanes, room, width)),
            slots=np.full(len(self._space), ABSENT),
            arrivals=np.zeros(room, np.int64),
            arrived=np.zeros((room, width)),
            work=np.zeros((2, width)),
        )

    def _widen(self) -> None:
        old, room = self._beliefs, len(self._beliefs.arrivals)
        self._beliefs = new = self._new_beliefs(2 * room)
        new.counts[:], new.modes[:, :room], new.masses[:, :room] = old.counts, old.modes, old.masses

    def _contexts(self, step: FilterStep) -> Callable[[Floats], StepContext]:
        if step.kind in ("risk", "residual_life"):
            forecast = _Forecast(self._space, self._ageing, step)
            if step.kind == "risk":
                return lambda known: expectation_of(partial(forecast.risks, known[0]))
            return lambda _: expectation_of(forecast.lives)
        return lambda known: self._context(step, {known_ref(k): const(x) for k, x in enumerate(known)})

    def _context(self, step: FilterStep, known: dict[Expr, Expr]) -> StepContext:
        if step.kind == "affect":
            rule = self.rules.effects.given(known)
            is_idle = not rule.levels and all(new is moved(column) for column, new in rule.updates)
            return StepContext(None if is_idle else partial(self._space.edges, rule))
        rule = Rule(step.draws, weight=step.exprs[0]).given(known)
        if step.kind == "expected":
            return expectation_of(partial(self._space.mean, rule))
        is_read, *mean_and_noise = [substitute(expr, known) for expr in step.exprs[1:]] or [ZERO]
        reading = mean_and_noise if is_read is ONE else []
        return StepContext(partial(self._space.edges, rule) if rule.weight.refs or reading else None, reading)

    def _impossible(self, position: int) -> ModelError:
        step = self.rules.steps[position]
        if position == AGEING or step.kind == "affect":
            problem = "a belief holds a state or a level from which ageing or an effect has no valid outcome"
            advice = "look for a probability over 1, or the log or root of a negative, anywhere on the grid"
        else:
            problem = f"what `{step.name}` showed in one history is impossible under the belief"
            advice = "the grid is too coarse or too short for it: use finer cells"
        return ModelError(f"{problem}; {advice}", step.location)


@contextmanager
def borrowed_filters(
    all_rules: Sequence[FilterRules], registers: Floats, places: Sequence[Sequence[Registers]]
) -> Iterator[list[BeliefFilter]]:
    """A filter for each group, at t = 0 in every lane. After an error they may be half filled, and are dropped."""
    filters = []
    try:
        for rules, step_places in zip(all_rules, places, strict=True):
            with _idle_lock:
                position = next((k for k, idle in enumerate(_idle) if idle.rules == rules), None)
                reused = None if position is None else _idle.pop(position)
            filters.append(reused or BeliefFilter(rules))
            filters[-1].begin(registers, step_places)
        yield filters
    except OverBudgetError as limit:
        names = max((rules.names for rules in all_rules), key=len)
        advice = "use wider cells or a longer step, or ask about fewer things at once"
        raise TooLargeError(f"a belief about {quoted(names)} is over {limit}; {advice}") from None
    with _idle_lock:
        for used in filters:
            used.end()
            _idle.append(used)
        while len(_idle) > _MOST_IDLE or sum(idle.bytes for idle in _idle) > _MOST_IDLE_BYTES:
            del _idle[0]


class _Forecast:
    """What follows from each mode and point if nothing more is done.

    With f the probability that `failure` holds there, and A the ageing, let Q = diag(1 - f) A. Then

        risk within k slices:    r_0 = f,  r_k = f + Q r_{k-1}
        mean slices to failure:  (I - Q) m = 1 - f
    """

    def __init__(self, space: ModeSpace, ageing: StepTable, step: FilterStep) -> None:
        self._space, self._ageing, self._step = space, ageing, step
        failure = Rule(step.draws, weight=step.exprs[0])
        self._failing = StepTable(space, 0, lambda _: expectation_of(partial(space.mean, failure)))
        self._lives: dict[int, Floats] = {}
        self._depth = _FIRST_DEPTH

    def risks(self, within: float, modes: Integers) -> Floats:
        """(modes, points): the probability that `failure` holds now, or in one of the next `within` slices."""
        # A time that is not valid is reported by the check on `within`, or else is not used.
        slices = int(within) if 0 <= within < np.inf else 0
        if slices > _MOST_DEPTH:
            problem = f"`risk` looks {slices:,} slices ahead, which is over the limit, {_MOST_DEPTH:,}"
            raise ModelError(f"{problem}; shorten `within` or lengthen the step", self._step.location)
        layers, size = [], 0
        for _ in range(slices):
            failing, edges = self._surviving(modes)
            check_memory(size := size + edges.weights.size + failing.size, 16)
            modes, places = np.unique(edges.targets, return_inverse=True)
            layers.append((failing, edges._replace(targets=places)))
        risks = self._failing.edges(modes).weights
        for failing, edges in reversed(layers):
            later = risks[edges.targets]
            for matrix in set(edges.matrices.tolist()) - {IDENTITY}:
                chosen = edges.matrices == matrix
                later[chosen] = later[chosen] @ self._matrix(matrix).T
            risks = failing.copy()
            np.add.at(risks, edges.sources, edges.weights * later)
        return risks

    def lives(self, modes: Integers) -> Floats:
        """(modes, points): the mean time to the first slice in which `failure` holds."""
        while missing := [mode for mode in modes.tolist() if mode not in self._lives]:
            if self._depth > _MOST_DEPTH:
                problem = f"`residual_life` is out of reach, as a life may last over {_MOST_DEPTH:,} slices"
                raise ModelError(f"{problem}; use `risk`, or lengthen the step", self._step.location)
            self._solve(self._reached(np.array(missing)))
            if not self._lives.keys() >= set(missing):
                self._depth *= 2
        return np.array([self._lives[mode] for mode in modes.tolist()])

    def _matrix(self, number: int) -> Floats:
        if number == IDENTITY:
            return np.eye(self._space.width)
        # A point that has no valid move is one that no belief holds, or the filter would have said so.
        return np.asarray(np.nan_to_num(self._space.matrices.entries[number]))

    def _surviving(self, modes: Integers) -> tuple[Floats, ModeEdges]:
        """f in these modes, and the edges of Q from them."""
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
            targets = self._surviving(modes)[1].targets.tolist()
            if not (fresh := dict.fromkeys(mode for mode in targets if mode not in reached)):
                break
            reached |= fresh
            modes = np.array(list(fresh))
        return np.array(list(reached))

    def _solve(self, modes: Integers) -> None:
        """Solve on these modes alone, and keep the lives of those from which almost nothing escapes them."""
        from virmalab.inference.markov.algebra import mean_passage_times

        failing, edges = self._surviving(modes)
        places = np.full(len(self._space), -1)
        places[modes] = np.arange(len(modes))
        edges = edges._replace(targets=places[edges.targets])
        inside, escaping = edges.targets >= 0, np.zeros_like(failing)
        np.add.at(escaping, edges.sources[~inside], edges.weights[~inside])
        moves = self._joint(ModeEdges._make(column[inside] for column in edges), len(modes))
        solved = mean_passage_times(moves, failing.ravel(), escaping.ravel())
        slices, escapes = (column.reshape(failing.shape) for column in solved)
        for mode, life, escaped in zip(modes.tolist(), slices, escapes, strict=True):
            if escaped.max() < _UNEXPLORED:
                self._lives.setdefault(mode, life * self._space.values["step"])

    def _joint(self, edges: ModeEdges, count: int) -> "csr_array":
        """The edges as one matrix over modes and points."""
        from scipy.sparse import coo_array

        width, size = self._space.width, 0
        blocks = [(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
        for number in np.unique(edges.matrices).tolist():
            chosen, matrix = np.flatnonzero(edges.matrices == number), self._matrix(number)
            rows, columns = np.nonzero(matrix)
            check_memory(size := size + len(chosen) * len(rows), 64)
            chances = edges.weights[chosen][:, rows] * matrix[rows, columns]
            edge, entry = np.nonzero(chances)
            sources, targets = edges.sources[chosen[edge]] * width, edges.targets[chosen[edge]] * width
            blocks.append((chances[edge, entry], sources + rows[entry], targets + columns[entry]))
        chances, sources, targets = map(np.concatenate, zip(*blocks, strict=True))
        return coo_array((chances, (sources, targets)), shape=(count * width, count * width)).tocsr()
