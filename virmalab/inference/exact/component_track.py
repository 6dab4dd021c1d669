"""A component as a track: its cells, and the expression of the probability of each move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from virmalab.core.arrays import Integers, ragged_indices
from virmalab.core.memory import check_memory
from virmalab.inference.exact import cells as kinds
from virmalab.inference.exact.cells import Cells, Shape, StateShape, enumerate_cells
from virmalab.inference.exact.columns import Classes, Columns, Product, tabulate, taken
from virmalab.inference.exact.tracks import CERTAIN, MoveBlock, Span, Track, Views
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref, refs_of, substitute
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import Component, Network, Stay

_TICKS = ref("ticks")


class ComponentPlan:
    """Built in two goes, because the conditions of one component's laws read the views of the others."""

    def __init__(
        self, network: Network, component: Component, seen: Sequence[Expr], values: Values, span: Span
    ):
        self._network, self._component, self._values, self._span = network, component, values, span
        self._state, self._origin, self._age = (
            ref(kind, component.name) for kind in ("state", "origin", "age")
        )
        read = refs_of(seen)
        self._keeps_origin, self._keeps_age = self._origin in read, self._age in read
        self._offsets = list(dict.fromkeys([ZERO, *(age for age, _ in component.start_ages)]))
        states = len(component.states)
        self._sizes = (
            states,
            states if self._keeps_origin else 1,
            len(self._offsets) if self._keeps_age else 1,
        )
        self._most_ages = np.zeros(states, dtype=np.int64)
        if self._keeps_age:
            count = len(span.tried)
            classes = self._views(np.full(states, count - 1)).classes(seen, values).of_row
            self._most_ages[:] = [span.oldest(own) for own in classes.reshape(states, -1, count)]
        self.views = self._views(self._most_ages)

    def track(self, ageing_seen: Sequence[Expr], latch_contexts: Product) -> Track:
        component = self._component
        variants = [
            Classes(self._latch_columns(stay, latch_contexts), latch_contexts.size)
            for stay in component.stays
        ]
        starts = [
            ((state, self._offsets.index(age)), op("mul", chance, share))
            for state, chance in enumerate(component.start)
            for age, share in component.start_ages
            if ZERO not in (chance, share)
        ]
        shape = Shape(
            states=tuple(self._state_shape(state, own) for state, own in enumerate(variants)),
            starts=tuple(start for start, _ in starts),
            can_freeze=component.ages_when is not ONE,
            skips=self._network.skips_after_effect,
            keeps_origin=self._keeps_origin,
        )
        cells = enumerate_cells(shape)
        view_of = self._view_of(cells)
        slots, blocks = self._move_blocks(
            cells, variants, self.views.classes(ageing_seen, self._values), view_of
        )
        check_memory(latch_contexts.size * len(cells.variants), 16)
        latched = [np.array(own)[variants[cells.state[cell]].of_row] for cell, own in cells.variants.items()]
        return Track(
            views=self.views,
            view_of=view_of,
            starts=[(cell, chance) for cell, (_, chance) in zip(cells.starts, starts, strict=True)],
            move_counts=cells.move_counts,
            move_cells=cells.move_cells,
            move_slots=slots,
            effect=component.effect,
            after_effect=cells.after_effect,
            move_blocks=blocks,
            pending=np.array(list(cells.variants), dtype=np.int64),
            latched=np.array(latched, dtype=np.int64).reshape(-1, latch_contexts.size).T,
            ticks=cells.ticks,
        )

    def _views(self, most_ages: Integers) -> Views:
        counts = np.repeat(most_ages + 1, self._sizes[1] * self._sizes[2])
        check_memory(int(counts.sum()), 128)
        runs, places = ragged_indices(counts)
        steps = self._span.tried[places]
        state, origin, offset = np.unravel_index(runs, self._sizes)
        age = np.array(evaluate(self._offsets, self._values))[offset] + steps * self._values["step"]
        return Views(len(runs), {self._state: 1.0 * state, self._origin: 1.0 * origin, self._age: age})

    def _view_of(self, cells: Cells) -> Integers:
        counts = np.repeat(self._most_ages + 1, self._sizes[1] * self._sizes[2])
        runs = np.ravel_multi_index((cells.state, cells.origin, cells.offset * self._keeps_age), self._sizes)
        return (np.cumsum(counts) - counts)[runs] + cells.age

    def _latch_columns(self, stay: Stay, contexts: Product) -> Columns:
        read = tabulate(list(stay.latches.values()), self._values, contexts.columns, contexts.size)
        return {source: read[expr] for source, expr in stay.latches.items()}

    def _state_shape(self, state: int, variants: Classes) -> StateShape:
        stay = self._component.stays[state]
        ageing = [
            stay.law is not None and self._has_memory(stay.law, taken(variants.columns, np.array([variant])))
            for variant in range(len(variants))
        ]
        pace = float(evaluate([stay.pace or STEP], self._values)[0])
        most_ticks = int(self._span.steps * self._values["step"] / pace) + 1
        return StateShape(
            targets=tuple(stay.moves),
            can_remain=stay.remains is not ZERO,
            paced=stay.due is not ONE,
            latches=bool(stay.latches),
            most_ticks=tuple(most_ticks if ages else 0 for ages in ageing),
            most_age=int(self._most_ages[state]),
            keeps_offset=self._keeps_age or any(ageing),
            can_resume=self._component.can_resume and _may_resume(self._network, self._component, state),
        )

    def _has_memory(self, law: Expr, latched: Columns) -> bool:
        if law.op != "if":
            return law.op not in ("exponential", "never")
        test, *branches = law.args
        if test.refs <= latched.keys():
            branches = [branches[0 if np.all(evaluate([test], self._values, latched)[0]) else 1]]
        return any(self._has_memory(branch, latched) for branch in branches)

    def _move_blocks(
        self, cells: Cells, variants: list[Classes], own: Classes, view_of: Integers
    ) -> tuple[Integers, list[MoveBlock]]:
        """The slot of each move, and a block for each state and initial age."""
        mover = ragged_indices(cells.move_counts)[0]
        slots = np.full(len(mover), CERTAIN)
        blocks, width = [], 1
        groups = np.where(
            cells.move_kinds == kinds.SKIP, -1, (cells.state * len(self._offsets) + cells.offset)[mover]
        )
        for group in np.unique(groups[groups >= 0]).tolist():
            state, offset = divmod(group, len(self._offsets))
            moves = np.flatnonzero(groups == group)
            stay, members = self._component.stays[state], mover[moves]
            chances = self._chances(stay)
            if list(chances.values()) == [ONE]:
                continue
            columns = taken(own.columns, own.of_row[view_of[members]])
            columns |= taken(variants[state].columns, cells.variant[members])
            rows = Classes(columns | {_TICKS: 1.0 * cells.ticks[members]}, len(members))
            block_slots = width + np.arange(len(chances) * len(rows)).reshape(len(chances), len(rows))
            slots[moves] = block_slots[np.searchsorted(list(chances), cells.move_kinds[moves]), rows.of_row]
            blocks.append(self._block(stay, offset, tuple(chances.values()), rows.columns, block_slots))
            width += block_slots.size
        return slots, blocks

    def _chances(self, stay: Stay) -> dict[int, Expr]:
        """The probability of each kind of move that the state has, in order of kind."""
        ages = self._component.ages_when
        moving = op("and", ages, stay.due)
        chances = {}
        if ages is not ONE:
            chances[kinds.FROZEN] = op("not", ages)
        if stay.due is not ONE:
            chances[kinds.WAIT] = op("and", ages, op("not", stay.due))
        if stay.remains is not ZERO:
            chances[kinds.REMAIN] = op("if", moving, stay.remains, ZERO)
        return chances | {
            kinds.LEAVE + to: op("if", moving, stay.moves[to], ZERO) for to in sorted(stay.moves)
        }

    def _block(
        self, stay: Stay, offset: int, chances: tuple[Expr, ...], columns: Columns, slots: Integers
    ) -> MoveBlock:
        # Written out, the law's age lets a derivative reach the initial age.
        age = {
            ref("law_age", self._component.name): op(
                "add", self._offsets[offset], op("mul", _TICKS, stay.pace or STEP)
            )
        }
        moving = op("and", self._component.ages_when, stay.due)
        requirements = tuple(
            replace(needed, value=substitute(needed.value, age), guard=op("if", moving, needed.guard, ZERO))
            for needed in stay.requirements
        )
        return MoveBlock(tuple(substitute(chance, age) for chance in chances), columns, slots, requirements)


def _may_resume(network: Network, component: Component, state: int) -> bool:
    """Whether `resume` can come in this state. Where it cannot, the stay before it need not be remembered."""
    known = {ref("state", component.name): const(state)}
    possible: dict[Expr, list[int]] = {}
    for name, draw in network.draws.items():
        drawn = ref("draw", name)
        possible[drawn] = [
            k for k, chance in enumerate(draw.chances) if substitute(chance, known) is not ZERO
        ]
        known |= {equals(drawn, k): ZERO for k in range(len(draw.chances)) if k not in possible[drawn]}

    def gives_resume(effect: Expr) -> bool:
        if effect.op in ("if", "select"):
            return any(map(gives_resume, effect.args[1:]))
        if effect.op == "const":
            return bool(effect.value == component.resume)
        return component.resume in possible.get(effect, [component.resume])

    return gives_resume(substitute(component.effect, known))
