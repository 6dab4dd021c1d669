"""Running a program in turns with its filters: each part of a slice, then the steps that it has supplied."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.core.memory import OverBudgetError
from virmalab.errors import TooLargeError, quoted
from virmalab.inference.sampling.assembly import Assembly
from virmalab.inference.sampling.beliefs.filters import AGEING, Filter, Places
from virmalab.inference.sampling.beliefs.kernels import ABSENT
from virmalab.inference.sampling.beliefs.rules import Rules, rules_of
from virmalab.inference.sampling.dynamics import Dynamics
from virmalab.inference.sampling.kernel import SOUND, Lanes, Program, advance, run
from virmalab.inference.sampling.variates import Key
from virmalab.network.beliefs import Step
from virmalab.network.case import Case

_ROWS_BETWEEN_LOOKS = 37
"""At the ends of the grids. It is a prime, so as not to keep in step with a calendar."""
_MOST_IDLE, _MOST_IDLE_BYTES = 64, 2**28
_idle: list[Filter] = []
"""Filters that nobody is using. A search changes thresholds, and so finds their tables already filled."""
_idle_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Believing:
    """Plain data, so that any process can run it."""

    rules: tuple[Rules, ...]
    """Of each filter."""
    places: tuple[tuple[Places, ...], ...]
    """By filter and step."""
    spans: tuple[tuple[int, int], ...]
    """The instructions of each part of a slice but the last."""
    turns: tuple[tuple[tuple[int, int], ...], ...]
    """The filter and the step of all that follows each part."""

    def run(
        self, program: Program, lanes: Lanes, key: Key, histories: Integers, notes: set[str]
    ) -> tuple[int, float]:
        """As `kernel.run`. What the user must be warned of is added to `notes`."""
        check, value = run(program._replace(slices=program.slices[:1]), lanes, key, histories)
        if check != SOUND:
            return check, value
        rows = len(program.slices)
        parts = [*(program._replace(spans=np.tile(span, (rows, 1))) for span in self.spans), program]
        with self._filters() as filters:
            for own, places in zip(filters, self.places, strict=True):
                own.begin(lanes.registers, places)
            for row in range(1, rows):
                for part, turns in zip(parts, self.turns, strict=True):
                    _, check, value = advance(part, lanes, row, row + 1, 0.0)
                    if check != SOUND:
                        return check, value
                    for group, step in turns:
                        filters[group].take(step)
                if (rows - 1 - row) % _ROWS_BETWEEN_LOOKS == 0:
                    notes.update(*(own.overflowing() for own in filters if own.rules.overflows))
        return SOUND, 0.0

    @contextmanager
    def _filters(self) -> Iterator[list[Filter]]:
        try:
            with ExitStack() as borrowed:
                yield [borrowed.enter_context(_borrowed(own)) for own in self.rules]
        except OverBudgetError as limit:
            names = max((own.names for own in self.rules), key=len)
            advice = "use wider cells or a longer step, or ask about fewer things at once"
            raise TooLargeError(f"a belief about {quoted(names)} is over {limit}; {advice}") from None


def believing(case: Case, dynamics: Dynamics, assembly: Assembly) -> Believing | None:
    plan = dynamics.plan
    if plan is None:
        return None
    registers = {source: number for number, source in enumerate(dynamics.start)}

    def places(step: Step) -> Places:
        known = np.array([registers[dynamics.shared[expr]] for expr in step.known], np.int64)
        return known, registers[dynamics.shared[step.number]] if step.number else ABSENT

    # The ageing and the first prelude follow one another in the code, and no step comes between them.
    ageing, supplying, *others = assembly.spans[-len(dynamics.preludes) :].tolist()
    ends = [*(prelude.steps for prelude in dynamics.preludes), len(plan.order)]
    turns = [plan.order[start:end] for start, end in pairwise(ends)]
    turns[0] = (*((group, AGEING) for group in range(len(plan.groups))), *turns[0])
    return Believing(
        rules=tuple(rules_of(case, group) for group in plan.groups),
        places=tuple(tuple(map(places, group.steps)) for group in plan.groups),
        spans=((ageing[0], supplying[1]), *map(tuple, others)),
        turns=tuple(turns),
    )


@contextmanager
def _borrowed(rules: Rules) -> Iterator[Filter]:
    """One that an error interrupts may be half filled, and is not kept."""
    with _idle_lock:
        found = next((own for own in _idle if own.rules == rules), None)
        if found is not None:
            _idle.remove(found)
    found = found or Filter(rules)
    yield found
    found.end()
    with _idle_lock:
        _idle.append(found)
        while len(_idle) > _MOST_IDLE or sum(own.bytes for own in _idle) > _MOST_IDLE_BYTES:
            del _idle[0]
