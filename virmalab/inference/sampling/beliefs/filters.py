"""The beliefs of many histories about one group of hidden things."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import ModelError
from virmalab.inference.sampling.beliefs import kernels
from virmalab.inference.sampling.beliefs.forecasts import Forecast
from virmalab.inference.sampling.beliefs.kernels import ABSENT, Beliefs
from virmalab.inference.sampling.beliefs.rules import Rule, Rules, moved
from virmalab.inference.sampling.beliefs.space import Space
from virmalab.inference.sampling.beliefs.tables import Context, LazyTable, as_edges
from virmalab.language.expr import ONE, ZERO, Expr, const, substitute
from virmalab.network.beliefs import Step, known_ref

Places = tuple[Integers, int]
"""The registers of a step: those of what is known, and that of its number."""

AGEING = -1
"""The position of the ageing among the steps of a filter."""
_MOST_OUTSIDE = 1e-3


class Filter:
    """Its tables serve one batch of histories after another."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self._space = rules, Space(rules)
        self._ageing = LazyTable(self._space, 0, lambda _: Context(partial(self._space.edges, rules.ageing)))
        steps = (LazyTable(self._space, len(step.known), self._contexts(step)) for step in rules.steps)
        self._lazy = [*steps, self._ageing]

    @property
    def bytes(self) -> int:
        return sum(table.bytes for table in self._lazy) + self._space.matrices.entries.nbytes

    def begin(self, registers: Floats, places: Sequence[Places]) -> None:
        """Give every history of a batch the belief at t = 0."""
        self._registers, self._places = registers, [*places, (np.zeros(0, np.int64), ABSENT)]
        modes, masses = self._space.start()
        self._beliefs = self._new_beliefs(len(modes))
        self._beliefs.counts[:], self._beliefs.modes[:], self._beliefs.masses[:] = len(modes), modes, masses
        self._refresh()

    def end(self) -> None:
        del self._registers, self._beliefs

    def overflowing(self) -> list[str]:
        """The warnings for the ends of grids that beliefs are now past."""
        beliefs, overflows = self._beliefs, self.rules.overflows
        held = np.arange(beliefs.modes.shape[1]) < beliefs.counts[:, None]
        modes, places = np.unique(beliefs.modes[held], return_inverse=True)
        past = self._space.read([condition for condition, _ in overflows], modes)
        shares = (np.vdot(own[places], beliefs.masses[held]) / len(held) for own in past)
        return [text for (_, text), share in zip(overflows, shares, strict=True) if share > _MOST_OUTSIDE]

    def take(self, position: int) -> None:
        """Take one step in every history."""
        is_question = position != AGEING and self.rules.steps[position].is_question
        loop, lane = kernels.answer if is_question else kernels.update, 0
        while True:
            stop, lane = loop(self._tables[position], self._beliefs, self._matrices, self._registers, lane)
            if stop == kernels.DONE:
                return
            if stop == kernels.LOST:
                raise self._lost(position)
            if stop == kernels.NEEDS_ROOM:
                self._widen()
            else:
                self._fill(position, lane)

    def _fill(self, position: int, lane: int) -> None:
        """Work out a step in the context of one lane, for the modes of all the lanes."""
        table, beliefs = self._lazy[position], self._beliefs
        context = table.context(self._registers[self._places[position][0], lane])
        modes = beliefs.modes[np.arange(beliefs.modes.shape[1]) < beliefs.counts[:, None]]
        if position != AGEING and self.rules.steps[position].kind == "risk":
            # Looking ahead has found the modes that histories will meet next, and one recursion serves them all.
            modes = np.concatenate([modes, np.arange(1, len(self._space))])
        table.fill(context, np.flatnonzero(np.bincount(modes)))
        self._refresh()

    def _refresh(self) -> None:
        self._tables = [table.table(*own) for table, own in zip(self._lazy, self._places, strict=True)]
        self._matrices = self._space.matrices
        if len(self._beliefs.slots) < len(self._space):
            self._beliefs = self._beliefs._replace(slots=np.full(2 * len(self._space), ABSENT))

    def _new_beliefs(self, room: int) -> Beliefs:
        lanes, width = self._registers.shape[1], self._space.width
        check_memory(lanes * room * (width + 1), 8)
        return Beliefs(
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

    def _contexts(self, step: Step) -> Callable[[Floats], Context]:
        if step.kind in ("risk", "residual_life"):
            forecast = Forecast(self._space, self._ageing, step)
            if step.kind == "risk":
                return lambda known: _answering(partial(forecast.risks, _slices(known[0])))
            return lambda _: _answering(forecast.lives)
        return lambda known: self._context(step, {known_ref(k): const(own) for k, own in enumerate(known)})

    def _context(self, step: Step, known: dict[Expr, Expr]) -> Context:
        if step.kind == "affect":
            rule = self.rules.effects.given(known)
            is_idle = not rule.levels and all(new is moved(column) for column, new in rule.updates)
            return Context(None if is_idle else partial(self._space.edges, rule))
        rule = Rule(step.draws, weight=step.exprs[0]).given(known)
        if step.kind == "expected":
            return _answering(partial(self._space.mean, rule))
        is_read, *mean_and_noise = [substitute(expr, known) for expr in step.exprs[1:]] or [ZERO]
        reading = mean_and_noise if is_read is ONE else []
        return Context(partial(self._space.edges, rule) if rule.weight.refs or reading else None, reading)

    def _lost(self, position: int) -> ModelError:
        step = self.rules.steps[position]
        if position == AGEING or step.kind == "affect":
            problem = "a belief holds a state or a level from which ageing or an effect has no valid outcome"
            advice = "look for a probability over 1, or the log or root of a negative, anywhere on the grid"
        else:
            problem = f"what `{step.name}` showed in one history is impossible under the belief"
            advice = "the grid is too coarse or too short for it: use finer cells"
        return ModelError(f"{problem}; {advice}", step.location)


def _answering(answers: Callable[[Integers], Floats]) -> Context:
    return Context(lambda modes: as_edges(answers(modes)))


def _slices(known: float) -> int:
    """What is no valid time is reported by the check on `within`, or else is not used."""
    return int(known) if 0 <= known < np.inf else 0
