"""A component as a state variable: a semi-Markov chain, made Markov by adding its age to its state.

With H the cumulative hazard of the law of state i, and d the step, a component of age a moves in one step

    (i, a) -> (i, a + d)    with probability  exp(-(H(a + d) - H(a)))
    (i, a) -> (j, 0)        with probability  (1 - exp(-(H(a + d) - H(a)))) * next[i][j]

This is the graphical duration model of Donat, Leray, Bouillaut and Aknin (2010), with the time elapsed in place
of the time that remains. The compiler has already written both probabilities as expressions, in `Stay.remains`
and `Stay.moves`, so nothing here knows a law. This module lists the local states and their moves, and asks for
those expressions at every age.

A `hazard` law reads its conditions anew in each step. A `sojourn` law reads them once, as the stay begins: it
*latches* them. The new stay is *pending* until it has, and each set of values is a *variant* of the law. A state with
a *pace* moves only every so many steps, and counts its law's age in those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Integers, ragged_indices, take_rows
from virmalab.core.memory import check_memory
from virmalab.inference.exact.coefficients import SLOT_OF_ONE, CoefficientBlock
from virmalab.inference.exact.tables import Columns, Configurations, Partition, tabulate
from virmalab.inference.exact.variables import AgeSpan, Labels, StateVariable
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref, refs_of, substitute
from virmalab.language.laws import is_memoryless
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import Component, Network, Stay

# The kinds of move: the step skipped after an effect; `ages_when` is false; the state's pace is not due; the
# stay goes on; and LEAVE + j, a stay begins in state j.
_SKIP, _FROZEN, _WAIT, _REMAIN, _LEAVE = range(5)
_PENDING = -1
_BYTES_PER_LOCAL_STATE = 1500
_LAW_STEPS = ref("law_steps")


class _LocalState(NamedTuple):
    """A field that nothing reads stays at 0, which is what keeps local states few."""

    state: int
    variant: int
    """Which values the conditions of the law had on entry; `_PENDING` until they are read."""
    initial_age: int
    """Which of the component's initial ages is added to the two below; 0 for none."""
    law_age: int
    """The age at which the law is read, in steps or paces."""
    age: int
    """What `age(...)` reads, in steps, up to where nothing tells greater ones apart."""
    origin: int
    """The state that it last left."""
    skips: bool
    """Set by an effect, and about to skip a step."""
    resumes: "_LocalState | None"
    """Where the effect `resume` returns to."""


class _StayShape(NamedTuple):
    targets: tuple[int, ...]
    can_remain: bool
    has_pace: bool
    has_latches: bool
    oldest_law_age: tuple[int, ...]
    """For each variant; 0 for a law without memory."""
    oldest_age: int
    keeps_initial_age: bool
    can_resume: bool


class _ComponentShape(NamedTuple):
    """All that decides the local states. Components of one shape share them, whatever their numbers."""

    stays: tuple[_StayShape, ...]
    initial: tuple[tuple[int, int], ...]
    """Each (state, initial age) at t = 0."""
    can_freeze: bool
    skips_after_effect: bool
    keeps_origin: bool


class _Enumeration(NamedTuple):
    """The first six fields are those of `_LocalState`, as arrays. The next are as in `StateVariable`."""

    state: Integers
    variant: Integers
    initial_age: Integers
    law_age: Integers
    age: Integers
    origin: Integers
    initial: list[int]
    move_counts: Integers
    move_targets: Integers
    move_kinds: Integers
    after_effect: Integers
    """The effects are each state, then `unchanged`, then `resume`."""
    variants: dict[int, list[int]]
    """For each pending local state, what it becomes under each variant."""


class ComponentBuilder:
    """Gives `labels` first and `build`s later, because one component's laws may latch the labels of others.

    `features` are all that the cluster reads of its variables.
    """

    def __init__(
        self, network: Network, component: Component, features: Sequence[Expr], values: Values, span: AgeSpan
    ) -> None:
        self._network, self._component, self._values, self._span = network, component, values, span
        self._state, self._origin, self._age = (
            ref(kind, component.name) for kind in ("state", "origin", "age")
        )
        read = refs_of(features)
        self._keeps_origin, self._keeps_age = self._origin in read, self._age in read
        self._initial_ages = list(dict.fromkeys([ZERO, *(age for age, _ in component.start_ages)]))
        states = len(component.states)
        # The labels are in groups of one (state, origin, initial age), with the ages in order in each group.
        self._group_shape = (
            states,
            states if self._keeps_origin else 1,
            len(self._initial_ages) if self._keeps_age else 1,
        )
        self._oldest_ages = np.zeros(states, dtype=np.int64)
        if self._keeps_age:
            probes = len(span.probes)
            classes = self._labels(np.full(states, probes - 1)).partition(features, values).class_of
            self._oldest_ages[:] = [span.oldest(in_state) for in_state in classes.reshape(states, -1, probes)]
        self.labels = self._labels(self._oldest_ages)

    def build(self, ageing_features: Sequence[Expr], latch_parents: Configurations) -> StateVariable:
        component = self._component
        variants = [
            Partition(self._latch_columns(stay, latch_parents), latch_parents.size)
            for stay in component.stays
        ]
        initial = {
            (state, position, self._initial_ages.index(age)): op("mul", of_state, of_age)
            for state, of_state in enumerate(component.start)
            for position, (age, of_age) in enumerate(component.start_ages)
            if ZERO not in (of_state, of_age)
        }
        local = _enumerate(
            _ComponentShape(
                stays=tuple(map(self._stay_shape, range(len(variants)), variants)),
                initial=tuple((state, age) for state, _, age in initial),
                can_freeze=component.ages_when is not ONE,
                skips_after_effect=self._network.skips_after_effect,
                keeps_origin=self._keeps_origin,
            )
        )
        label_of = self._label_of(local)
        label_classes = self.labels.partition(ageing_features, self._values)
        move_factors, blocks = self._move_blocks(local, variants, label_classes, label_of)
        check_memory(latch_parents.size * len(local.variants), 16)
        latched = [
            np.array(choices)[variants[local.state[pending]].class_of]
            for pending, choices in local.variants.items()
        ]
        return StateVariable(
            labels=self.labels,
            label_of=label_of,
            initial=list(zip(local.initial, initial.values(), strict=True)),
            move_counts=local.move_counts,
            move_targets=local.move_targets,
            move_factors=move_factors,
            effect=component.effect,
            after_effect=local.after_effect,
            move_blocks=blocks,
            pending=np.array(list(local.variants), dtype=np.int64),
            latched=np.array(latched, dtype=np.int64).reshape(-1, latch_parents.size).T,
            law_ages=local.law_age,
            scales_previous=self._scales_previous(local),
        )

    def _scales_previous(self, local: _Enumeration) -> Booleans:
        """A stay that ends in one of several states has one hazard, and each of them has a share of it."""
        ages = {self._age, ref("law_age", self._component.name)}
        by_kind = np.zeros((len(self._component.stays), _LEAVE + len(self._component.stays)), dtype=bool)
        for state, stay in enumerate(self._component.stays):
            varying = [
                [factor for factor in (move.args if move.op == "mul" else [move]) if factor.refs & ages]
                for move in stay.moves.values()
            ]
            for target, factors, before in zip(list(stay.moves)[1:], varying[1:], varying, strict=False):
                by_kind[state, _LEAVE + target] = factors == before
        return by_kind[np.repeat(local.state, local.move_counts), local.move_kinds]

    def _group_sizes(self, oldest_ages: Integers) -> Integers:
        return np.repeat(oldest_ages + 1, self._group_shape[1] * self._group_shape[2])

    def _labels(self, oldest_ages: Integers) -> Labels:
        sizes = self._group_sizes(oldest_ages)
        check_memory(int(sizes.sum()), 128)
        groups, positions = ragged_indices(sizes)
        state, origin, initial_age = np.unravel_index(groups, self._group_shape)
        age = np.array(evaluate(self._initial_ages, self._values))[initial_age]
        age = age + self._span.probes[positions] * self._values["step"]
        return Labels(len(groups), {self._state: 1.0 * state, self._origin: 1.0 * origin, self._age: age})

    def _label_of(self, local: _Enumeration) -> Integers:
        sizes = self._group_sizes(self._oldest_ages)
        groups = np.ravel_multi_index(
            (local.state, local.origin, local.initial_age * self._keeps_age), self._group_shape
        )
        return (np.cumsum(sizes) - sizes)[groups] + local.age

    def _latch_columns(self, stay: Stay, parents: Configurations) -> Columns:
        conditions = tabulate(list(stay.latches.values()), self._values, parents.columns, parents.size)
        return {source: conditions[expr] for source, expr in stay.latches.items()}

    def _stay_shape(self, state: int, variants: Partition) -> _StayShape:
        stay = self._component.stays[state]
        has_memory = [
            stay.law is not None
            and self._has_memory(stay.law, take_rows(variants.columns, np.array([variant])))
            for variant in range(len(variants))
        ]
        pace = float(evaluate([stay.pace or STEP], self._values)[0])
        oldest_law_age = int(self._span.steps * self._values["step"] / pace) + 1
        return _StayShape(
            targets=tuple(stay.moves),
            can_remain=stay.remains is not ZERO,
            has_pace=stay.due is not ONE,
            has_latches=bool(stay.latches),
            oldest_law_age=tuple(oldest_law_age if ages else 0 for ages in has_memory),
            oldest_age=int(self._oldest_ages[state]),
            keeps_initial_age=self._keeps_age or any(has_memory),
            can_resume=self._component.can_resume and _may_resume(self._network, self._component, state),
        )

    def _has_memory(self, law: Expr, latched: Columns) -> bool:
        if law.op != "if":
            return not is_memoryless(law)
        test, *branches = law.args
        if test.refs <= latched.keys():
            branches = [branches[0 if np.all(evaluate([test], self._values, latched)[0]) else 1]]
        return any(self._has_memory(branch, latched) for branch in branches)

    def _move_blocks(
        self, local: _Enumeration, variants: list[Partition], label_classes: Partition, label_of: Integers
    ) -> tuple[Integers, list[CoefficientBlock]]:
        """The factor of each move, and the blocks that fill those: one for each state and initial age."""
        origins = ragged_indices(local.move_counts)[0]
        move_factors = np.full(len(origins), SLOT_OF_ONE)
        blocks, next_slot = [], 1
        group_of = (local.state * len(self._initial_ages) + local.initial_age)[origins]
        group_of[local.move_kinds == _SKIP] = -1
        for group in np.unique(group_of[group_of >= 0]).tolist():
            state, initial_age = divmod(group, len(self._initial_ages))
            moves = np.flatnonzero(group_of == group)
            stay, movers = self._component.stays[state], origins[moves]
            probabilities = self._move_probabilities(stay)
            if list(probabilities.values()) == [ONE]:
                continue
            columns = take_rows(label_classes.columns, label_classes.class_of[label_of[movers]])
            columns |= take_rows(variants[state].columns, local.variant[movers])
            rows = Partition(columns | {_LAW_STEPS: 1.0 * local.law_age[movers]}, len(movers))
            slots = next_slot + np.arange(len(probabilities) * len(rows)).reshape(len(probabilities), -1)
            kinds = np.searchsorted(list(probabilities), local.move_kinds[moves])
            move_factors[moves] = slots[kinds, rows.class_of]
            blocks.append(self._block(stay, initial_age, tuple(probabilities.values()), rows.columns, slots))
            next_slot += slots.size
        return move_factors, blocks

    def _move_probabilities(self, stay: Stay) -> dict[int, Expr]:
        """The probability of each kind of move that the state has, in order of kind."""
        ages = self._component.ages_when
        moving = op("and", ages, stay.due)
        probabilities = {}
        if ages is not ONE:
            probabilities[_FROZEN] = op("not", ages)
        if stay.due is not ONE:
            probabilities[_WAIT] = op("and", ages, op("not", stay.due))
        if stay.remains is not ZERO:
            probabilities[_REMAIN] = op("if", moving, stay.remains, ZERO)
        return probabilities | {
            _LEAVE + to: op("if", moving, stay.moves[to], ZERO) for to in sorted(stay.moves)
        }

    def _block(
        self, stay: Stay, initial_age: int, probabilities: tuple[Expr, ...], columns: Columns, slots: Integers
    ) -> CoefficientBlock:
        # Written out, the law's age lets a derivative reach the initial age.
        elapsed = op("mul", _LAW_STEPS, stay.pace or STEP)
        age = {ref("law_age", self._component.name): op("add", self._initial_ages[initial_age], elapsed)}
        moving = op("and", self._component.ages_when, stay.due)
        requirements = tuple(
            replace(needed, value=substitute(needed.value, age), guard=op("if", moving, needed.guard, ZERO))
            for needed in stay.requirements
        )
        exprs = tuple(substitute(probability, age) for probability in probabilities)
        return CoefficientBlock(exprs, columns, slots, requirements)


@lru_cache(maxsize=32)
def _enumerate(shape: _ComponentShape) -> _Enumeration:
    """Every local state that moves and effects can reach from the initial ones, breadth first."""
    listed: list[_LocalState] = []
    indices: dict[_LocalState, int] = {}

    def index_of(local: _LocalState) -> int:
        if local not in indices:
            if len(listed) % 4096 == 0:
                check_memory(len(listed), _BYTES_PER_LOCAL_STATE)
            indices[local] = len(listed)
            listed.append(local)
        return indices[local]

    initial = [
        index_of(_new_stay(shape, state, state, None, shape.skips_after_effect, initial_age))
        for state, initial_age in shape.initial
    ]
    moves, after_effects, variants = [], [], {}
    for index, local in enumerate(listed):
        if local.variant == _PENDING:
            count = len(shape.stays[local.state].oldest_law_age)
            variants[index] = [index_of(local._replace(variant=variant)) for variant in range(count)]
            moves.append([(_SKIP, index)])
            after_effects.append([index] * (len(shape.stays) + 2))
        else:
            moves.append([(kind, index_of(target)) for kind, target in _moves(shape, local)])
            after_effects.append([index_of(target) for target in _after_effects(shape, local)])
    state, variant, initial_age, law_age, age, origin = np.array([local[:6] for local in listed]).T
    kinds, targets = np.array([move for of_state in moves for move in of_state]).T
    return _Enumeration(
        state=state,
        variant=variant,
        initial_age=initial_age,
        law_age=law_age,
        age=age,
        origin=origin,
        initial=initial,
        move_counts=np.array([len(of_state) for of_state in moves]),
        move_targets=targets,
        move_kinds=kinds,
        after_effect=np.array(after_effects).T,
        variants=variants,
    )


def _new_stay(
    shape: _ComponentShape,
    state: int,
    origin: int,
    left: _LocalState | None,
    skips: bool,
    initial_age: int = 0,
) -> _LocalState:
    stay = shape.stays[state]
    return _LocalState(
        state=state,
        variant=_PENDING if stay.has_latches else 0,
        initial_age=initial_age if stay.keeps_initial_age else 0,
        law_age=0,
        age=0,
        origin=origin if shape.keeps_origin else 0,
        skips=skips,
        resumes=left._replace(origin=0, skips=False, resumes=None) if left and stay.can_resume else None,
    )


def _moves(shape: _ComponentShape, local: _LocalState) -> Iterator[tuple[int, _LocalState]]:
    """The kind and the target of each move of the ageing stage."""
    state, variant, initial_age, law_age, age, origin, skips, resumes = local
    if skips:
        yield _SKIP, local._replace(skips=False)
        return
    stay = shape.stays[state]
    age, law_age = min(age + 1, stay.oldest_age), min(law_age + 1, stay.oldest_law_age[variant])
    older = _LocalState(state, variant, initial_age, law_age, age, origin, False, resumes)
    if shape.can_freeze:
        yield _FROZEN, local
    if stay.has_pace:
        yield _WAIT, local._replace(age=age)
    if stay.can_remain:
        yield _REMAIN, older
    for target in stay.targets:
        yield _LEAVE + target, _new_stay(shape, target, state, older, False)


def _after_effects(shape: _ComponentShape, local: _LocalState) -> Iterator[_LocalState]:
    """Where each effect leads: a new stay in each state, `unchanged`, and `resume`."""
    for target in range(len(shape.stays)):
        yield _new_stay(shape, target, local.state, local, shape.skips_after_effect)
    yield local
    origin = local.state if shape.keeps_origin else 0
    yield local.resumes._replace(origin=origin, skips=shape.skips_after_effect) if local.resumes else local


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
