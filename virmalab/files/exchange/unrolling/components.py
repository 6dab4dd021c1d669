"""A component in the unrolled network: its state, and all that it remembers, from stage to stage."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from virmalab.files.exchange.unrolling.tabulating import Namer, Tabulator, number_name
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref, refs_of
from virmalab.network.nodes import TRUTH, Component

Reader = Callable[[Expr], Expr]
"""Rewrites an expression of the model in terms of the nodes that hold its refs at one moment."""
Naming = Callable[[str], str]
"""The name of a node at one moment, from the word for what it holds; no word for the state itself."""

_NONE = const(-1)


def _truth_name(value: float) -> str:
    return TRUTH[int(value)]


def outcomes_of(component: Component) -> tuple[str, ...]:
    return (*component.states, "unchanged", "(resume)" if "resume" in component.states else "resume")


class Life:
    """`held` maps each of the component's refs to the node, or the constant, that holds it now."""

    def __init__(self, component: Component, read_anywhere: frozenset[Expr], skips: bool, nodes: Tabulator):
        self.held: dict[Expr, Expr] = {}
        self._component, self._nodes, self._skips = component, nodes, skips
        self._state, self._age, self._law_age, self._origin, self._fresh = (
            ref(kind, component.name) for kind in ("state", "age", "law_age", "origin", "fresh")
        )
        self._latches = {
            source: (position, condition)
            for position, stay in enumerate(component.stays)
            for source, condition in stay.latches.items()
        }
        self._ages = [source for source in (self._age, self._law_age) if source in read_anywhere]
        self._has_origin = self._origin in read_anywhere
        resumed = [self._state, *self._ages, *self._latches] if component.can_resume else []
        self._saved = {source: ref(f"saved_{source.kind}", source.name) for source in resumed}
        self._entered = ONE
        """Whether the last stage started a new stay."""

    def start(self, naming: Naming, ages: list[float]) -> None:
        component = self._component
        state = self._nodes.random(naming(""), component.name, component.states, component.start)
        age = const(ages[0])
        if self._ages and len(set(ages)) > 1:
            chances: dict[float, Expr] = {}
            for value, (_, chance) in zip(ages, component.start_ages, strict=True):
                chances[value] = op("add", chances.get(value, ZERO), chance)
            states = [number_name(value) for value in chances]
            age = self._nodes.random(
                naming("initial_age"), component.name, states, [*chances.values()], values=[*chances]
            )
        self.held = {self._state: state, self._fresh: ONE if self._skips else ZERO}
        self.held |= dict.fromkeys(self._ages, age) | dict.fromkeys(self._latches, ZERO)
        self.held |= {
            saved: _NONE if source is self._state else ZERO for source, saved in self._saved.items()
        }
        if self._has_origin:
            self.held[self._origin] = state

    def move(self, naming: Naming, read: Reader) -> None:
        """The ageing stage, but for the latched conditions, which wait for the others' moves."""
        component, before = self._component, self.held
        old = before[self._state]
        running = op("and", read(component.ages_when), op("not", before[self._fresh]))
        due = [op("and", running, read(stay.due)) for stay in component.stays]
        state, moved = self._next_state(naming, read, due)
        gains = {
            self._age: op("mul", running, STEP),
            self._law_age: op(
                "select",
                old,
                *(op("mul", now, stay.pace or STEP) for now, stay in zip(due, component.stays, strict=True)),
            ),
        }
        stayed = {**before, **{age: op("add", before[age], gains[age]) for age in self._ages}}
        changes = {age: op("if", moved, ZERO, stayed[age]) for age in self._ages}
        changes |= {
            saved: op("if", moved, stayed[source], before[saved]) for source, saved in self._saved.items()
        }
        if self._has_origin:
            changes[self._origin] = op("if", moved, old, before[self._origin])
        self.held = {**before, self._state: state, self._fresh: ZERO}
        self._entered = moved
        self._update(naming, changes)

    def apply_effect(self, naming: Naming, read: Reader) -> None:
        """The effects stage, again but for the conditions latched by a new stay."""
        component, before = self._component, self.held
        outcomes = outcomes_of(component)
        effect = self._nodes.derived(
            naming("effect"), component.name, read(component.effect), lambda value: outcomes[int(value)]
        )
        self._entered = ZERO
        if effect is const(component.unchanged):
            return
        is_set, resumes = op("lt", effect, const(component.unchanged)), ZERO
        if self._saved:
            has_left = op("not", op("eq", before[self._saved[self._state]], _NONE))
            resumes = op("and", equals(effect, component.resume), has_left)
        changes = {}
        for source in (self._state, *self._ages, *self._latches):
            kept = before[source]
            if saved := self._saved.get(source):
                forgotten = op("if", resumes, _NONE if source is self._state else ZERO, before[saved])
                changes[saved] = op("if", is_set, kept, forgotten)
                kept = op("if", resumes, before[saved], kept)
            anew = effect if source is self._state else ZERO
            changes[source] = kept if source in self._latches else op("if", is_set, anew, kept)
        if self._has_origin:
            changes[self._origin] = op(
                "if", op("or", is_set, resumes), before[self._state], before[self._origin]
            )
        if self._skips:
            changes[self._fresh] = op("or", is_set, resumes)
        self.held = {**before, **{source: changes.pop(source) for source in self._latches}}
        self._entered = is_set
        self._update(naming, {self._state: changes.pop(self._state)})
        self._update(naming, changes)

    def latch(self, naming: Naming, read: Reader) -> None:
        """Read the conditions of a `sojourn` law, if the stay has just begun."""
        changes = {}
        for source, (position, condition) in self._latches.items():
            kept = op("if", self._entered, read(condition), self.held[source])
            is_there = equals(self.held[self._state], position)
            if self._entered is not ZERO or kept.args:
                changes[source] = op("if", is_there, kept, ZERO)
        self._update(naming, changes)

    def _next_state(self, naming: Naming, read: Reader, due: list[Expr]) -> tuple[Expr, Expr]:
        """The new state, and whether a new stay has begun, which the state alone does not always tell."""
        component, old = self._component, self.held[self._state]
        rows, restarts, requirements = [], [], []
        for position, (now, stay) in enumerate(zip(due, component.stays, strict=True)):
            row = [op("if", now, read(stay.moves.get(target, ZERO)), ZERO) for target in range(len(due))]
            again, remains = row[position], op("if", now, read(stay.remains), ONE)
            row[position] = same = op("add", again, remains)
            rows.append(row)
            restarts.append(
                [ONE, ZERO] if again is ZERO else [op("div", remains, same), op("div", again, same)]
            )
            requirements += [
                replace(
                    needed,
                    value=read(needed.value),
                    guard=op("and", equals(old, position), now, read(needed.guard)),
                )
                for needed in stay.requirements
            ]
        chances = [op("select", old, *column) for column in zip(*rows, strict=True)]
        state = self._nodes.random(
            naming(""), component.name, component.states, chances, requirements=requirements
        )
        changed = op("not", op("eq", state, old))
        remembers = self._ages or self._latches or self._saved or self._has_origin
        if not remembers or all(again is ZERO for _, again in restarts):
            return state, changed
        stays, begins = (op("select", old, *column) for column in zip(*restarts, strict=True))
        chances = [op("if", changed, ZERO, stays), op("if", changed, ONE, begins)]
        return state, self._nodes.random(naming("new_stay"), component.name, TRUTH, chances)

    def _update(self, naming: Naming, changes: Mapping[Expr, Expr]) -> None:
        for source, value in changes.items():
            if source is self._law_age:
                value = self._where_read(value)
            word = "" if source is self._state else source.kind
            if word.endswith("latched"):
                word += str(1 + list(self._latches).index(ref("latched", source.name)))
            self.held[source] = self._nodes.derived(
                naming(word), self._component.name, value, self._namer(source)
            )

    def _where_read(self, law_age: Expr) -> Expr:
        """0 in the states that have no use for it, which would only multiply its values."""
        reading = (self._law_age in refs_of(stay.exprs) for stay in self._component.stays)
        return op("select", self.held[self._state], *(law_age if reads else ZERO for reads in reading))

    def _namer(self, source: Expr) -> Namer:
        if source.kind in ("state", "origin", "saved_state"):
            names = (*self._component.states, "(none)")
            return lambda value: names[int(value)]
        return _truth_name if source is self._fresh else number_name
