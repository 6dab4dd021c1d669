"""A model written out slice by slice as an ordinary Bayesian network: ageing, decisions, indicators, effects.

It follows the definition of the model file and shares nothing with the engines, so each checks the other.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import TopologicalSorter
from numbers import Integral

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.errors import ModelError, TooLargeError, VirmalabError
from virmalab.files.exchange.export import MAX_NODES, ProbabilityTable
from virmalab.files.exchange.tabulator import Namer, Tabulator, number_name
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, parts, ref, refs_of, substitute
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.nodes import BELIEF, TRUTH, Component, Draw, Network, Node
from virmalab.network.timeline import calendar, on_calendar

_Rewriter = Callable[[Expr], Expr]
"""Rewrites an expression of the model in terms of the nodes that hold its refs at one moment."""
_Naming = Callable[[str], str]
"""The name of a node at one moment, from the word for what it holds; no word for the state itself."""

_NONE = const(-1)


def _outcomes_of(component: Component) -> tuple[str, ...]:
    return (*component.states, "unchanged", "(resume)" if "resume" in component.states else "resume")


class _UnrolledComponent:
    """A component's state, and all that it remembers, from stage to stage.

    `held` maps each of its refs to the node, or the constant, that holds it now.
    """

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

    def start(self, naming: _Naming, ages: list[float]) -> None:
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

    def move(self, naming: _Naming, rewrite: _Rewriter) -> None:
        """The ageing stage, but for the latched conditions, which wait for the others' moves."""
        component, before = self._component, self.held
        old = before[self._state]
        running = op("and", rewrite(component.ages_when), op("not", before[self._fresh]))
        due = [op("and", running, rewrite(stay.due)) for stay in component.stays]
        state, moved = self._next_state(naming, rewrite, due)
        paces = [op("mul", now, stay.pace or STEP) for now, stay in zip(due, component.stays, strict=True)]
        gains = {self._age: op("mul", running, STEP), self._law_age: op("select", old, *paces)}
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

    def apply_effect(self, naming: _Naming, rewrite: _Rewriter) -> None:
        """The effects stage, again but for the conditions latched by a new stay."""
        component, before = self._component, self.held
        outcomes = _outcomes_of(component)
        effect = self._nodes.derived(
            naming("effect"), component.name, rewrite(component.effect), lambda value: outcomes[int(value)]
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

    def latch(self, naming: _Naming, rewrite: _Rewriter) -> None:
        """Read the conditions of a `sojourn` law, if the stay has just begun."""
        changes = {}
        for source, (position, condition) in self._latches.items():
            kept = op("if", self._entered, rewrite(condition), self.held[source])
            is_there = equals(self.held[self._state], position)
            if self._entered is not ZERO or kept.args:
                changes[source] = op("if", is_there, kept, ZERO)
        self._update(naming, changes)

    def _next_state(self, naming: _Naming, rewrite: _Rewriter, due: list[Expr]) -> tuple[Expr, Expr]:
        """The new state, and whether a new stay has begun, which the state alone does not always tell."""
        component, old = self._component, self.held[self._state]
        rows, restarts, requirements = [], [], []
        for position, (now, stay) in enumerate(zip(due, component.stays, strict=True)):
            row = [op("if", now, rewrite(stay.moves.get(target, ZERO)), ZERO) for target in range(len(due))]
            again, remains = row[position], op("if", now, rewrite(stay.remains), ONE)
            row[position] = same = op("add", again, remains)
            rows.append(row)
            restarts.append(
                [ONE, ZERO] if again is ZERO else [op("div", remains, same), op("div", again, same)]
            )
            for needed in stay.requirements:
                guard = op("and", equals(old, position), now, rewrite(needed.guard))
                requirements.append(replace(needed, value=rewrite(needed.value), guard=guard))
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

    def _update(self, naming: _Naming, changes: Mapping[Expr, Expr]) -> None:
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
        return (lambda value: TRUTH[int(value)]) if source is self._fresh else number_name


def unroll(case: Case, slices: int | None = None) -> list[ProbabilityTable]:
    """The tables of the first `slices` slices, parents first."""
    if slices is None:
        slices = case.slices
    if isinstance(slices, bool) or not isinstance(slices, Integral) or slices < 1:
        raise VirmalabError(f"`slices` must be a whole number, 1 or more, not {slices!r}")
    _refuse_the_continuous(case.network)
    if slices * max(len(case.network.nodes), 1) > MAX_NODES:
        raise TooLargeError(
            f"{slices:,} slices would be over the limit of {MAX_NODES:,} nodes; unroll fewer slices"
        )
    return _Unroller(case, slices).tables()


def _refuse_the_continuous(network: Network) -> None:
    for name, node in network.nodes.items():
        if name in network.levels:
            problem = f"the level `{name}` is continuous"
        elif name in network.measurements:
            problem = f"the inspection `{name}` reads a number"
        elif BELIEF in network.when(name).refs:
            problem = f"the {node.role} `{name}` depends on a belief"
        else:
            continue
        raise ModelError(f"{problem}, which a table of probabilities cannot hold", node.location)


def _every_expr(network: Network) -> Iterator[Expr]:
    for node in network.nodes.values():
        yield from (node.value, node.happens or ONE)
    for component in network.components.values():
        yield from (*component.ageing_exprs, *component.latch_exprs, component.effect)
    for draw in network.draws.values():
        yield from draw.exprs
    yield from (indicator.value for indicator in network.indicators.values())
    yield network.failure or ONE


def _decision_order(network: Network) -> list[Node]:
    """The variables, inspections and actions, each after those that it reads."""
    needs = {}
    for name, node in network.nodes.items():
        if name not in network.components:
            exprs = network.draws[name].exprs if name in network.draws else (node.value,)
            needs[name] = node.reads | {source.name for source in refs_of(exprs) if source.kind == "draw"}
    order = TopologicalSorter({name: sorted(read & needs.keys()) for name, read in needs.items()})
    return [network.nodes[name] for name in order.static_order()]


class _Unroller:
    def __init__(self, case: Case, slices: int) -> None:
        self._network = network = case.network
        self._values, self._slices = case.values, slices
        self._is_static = slices == 1 and case.definitions["horizon"] is STEP
        self._nodes = Tabulator(case.values)
        self._order = _decision_order(network)
        self._read_anywhere = refs_of(_every_expr(network))
        self._components = {
            name: _UnrolledComponent(component, self._read_anywhere, network.skips_after_effect, self._nodes)
            for name, component in network.components.items()
        }
        dated = [
            part
            for part in parts(_every_expr(network))
            if part.refs and on_calendar(part.refs) and (part.is_condition or part.op in ("ref", "since"))
        ]
        self._calendars: list[dict[Expr, Floats]] = [
            dict(zip(dated, calendar(dated, case.values, slices, lag=lag), strict=True)) for lag in (0, 1)
        ]
        self._slice = 0
        self._taken = {
            self._named(name, number)
            for name in (*network.nodes, *network.indicators)
            for number in range(1, slices + 1)
        }
        self._carried: dict[Expr, Expr] = {}
        """What each `prev` and `since` reads."""

    def tables(self) -> list[ProbabilityTable]:
        self._start()
        with task("Slices unrolled", self._slices) as advance:
            while self._slice < self._slices:
                self._slice += 1
                self._age()
                known, read = self._read()
                self._count(self._rewriter(known | self._written_out(self._network.nodes, read)))
                if self._slice < self._slices:
                    self._apply_effects(known, read)
                advance(1)
        return self._nodes.tables

    def _start(self) -> None:
        for name, component in self._components.items():
            ages = evaluate((age for age, _ in self._network.components[name].start_ages), self._values)
            component.start(self._naming(name), [float(age) for age in ages])
        self._latch("", lag=0)
        for source in self._read_anywhere:
            if source.kind == "prev":
                self._carried[source] = substitute(self._network.first_prev(source.name), self._known(0))
            elif source.kind == "since":
                self._carried[source] = STEP

    def _age(self) -> None:
        known = self._known(lag=1)
        self._nodes.carry_only(known.values())
        for name, component in self._components.items():
            component.move(self._naming(name), self._rewriter(known))
        self._latch("", lag=1)

    def _read(self) -> tuple[dict[Expr, Expr], dict[str, Expr]]:
        """The decision stage: what holds each ref after it, and what holds each node that has states."""
        known, read = self._known(lag=0), {}
        for name in self._components:
            read[name] = known[ref("state", name)]
        for node in self._order:
            if node.states is None:
                continue
            rewrite = self._rewriter(known | self._written_out(self._parents_of(node), read))
            name = self._named(node.name, self._slice)
            if draw := self._network.draws.get(node.name):
                drawn = self._drawn(name, draw, node.states, rewrite)
                known[ref("draw", node.name)] = read[node.name] = drawn
            else:
                read[node.name] = self._certain(name, node.name, node.states, rewrite(node.value))
        return known, read

    def _count(self, rewrite: _Rewriter) -> None:
        if (failure := self._network.failure) is not None:
            self._certain(self._naming("failure")(""), "failure", TRUTH, rewrite(failure))
        for name, indicator in self._network.indicators.items():
            for term, value in indicator.terms.items():
                node = (
                    self._named(name, self._slice) if len(indicator.terms) == 1 else self._naming(name)(term)
                )
                self._nodes.derived(node, name, rewrite(value), number_name, always=True)

    def _apply_effects(self, known: dict[Expr, Expr], read: dict[str, Expr]) -> None:
        # An action that follows the calendar is read as a constant, so most slices need no effect node.
        known = self._written_out(self._network.nodes, read) | known
        for draw in self._network.draws.values():
            if draw.name not in self._network.nodes:
                action, _, target = draw.name.partition(":")
                outcomes = _outcomes_of(self._network.components[target])
                name = self._naming(action)(f"on_{target}")
                known[ref("draw", draw.name)] = self._drawn(name, draw, outcomes, self._rewriter(known))
        rewrite = self._rewriter(known)
        for source in sorted(self._carried, key=repr):
            if source.kind == "prev":
                self._carried[source] = read[source.name]
            else:
                happens = rewrite(self._network.nodes[source.name].happens or ONE)
                elapsed = op("if", happens, STEP, op("add", self._carried[source], STEP))
                name = self._free(f"since_{source.name}", self._slice + 1)
                self._carried[source] = self._nodes.derived(name, source.name, elapsed, number_name)
        for name, component in self._components.items():
            component.apply_effect(self._naming(name, "after"), rewrite)
        self._latch("after", lag=0)

    def _latch(self, stage: str, lag: int) -> None:
        rewrite = self._rewriter(self._known(lag))
        for name, component in self._components.items():
            component.latch(self._naming(name, stage), rewrite)

    def _known(self, lag: int) -> dict[Expr, Expr]:
        """What holds each ref now, when `time_before` is `lag` steps behind."""
        known = {part: const(float(column[self._slice])) for part, column in self._calendars[lag].items()}
        for component in self._components.values():
            known |= component.held
        return known | self._carried

    @staticmethod
    def _rewriter(known: Mapping[Expr, Expr]) -> _Rewriter:
        return lambda expr: substitute(expr, known)

    def _parents_of(self, node: Node) -> list[str]:
        """The nodes that its definition names, or that the numbers which it names do."""
        parents = dict.fromkeys(sorted(node.reads & self._network.nodes.keys()))
        for name in list(parents):
            if self._network.nodes[name].states is None:
                parents = dict.fromkeys(self._parents_of(self._network.nodes[name])) | parents
        return list(parents)

    def _written_out(self, names: Iterable[str], read: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """The definitions of these nodes, which the compiler wrote out, each with the node that holds it."""
        held = {}
        for name in names:
            node = self._network.nodes[name]
            if name in read and node.value.refs:
                held[node.value] = read[name]
                if node.role == "inspection" and node.happens and not on_calendar(node.happens.refs):
                    held.setdefault(node.happens, op("not", equals(read[name], len(node.states or ()) - 1)))
        return held

    def _drawn(self, name: str, draw: Draw, states: tuple[str, ...], rewrite: _Rewriter) -> Expr:
        requirements = [needed.rewritten(rewrite) for needed in draw.requirements]
        chances = [rewrite(chance) for chance in draw.chances]
        return self._nodes.random(name, draw.name, states, chances, requirements=requirements)

    def _certain(self, name: str, owner: str, states: tuple[str, ...], value: Expr) -> Expr:
        return self._nodes.random(name, owner, states, [equals(value, each) for each in range(len(states))])

    def _naming(self, owner: str, stage: str = "") -> _Naming:
        def name(word: str) -> str:
            if owner in self._components and self._slice and not (word or stage):
                return self._named(owner, self._slice)
            return self._free("_".join(filter(None, (owner, word, stage))), self._slice)

        return name

    def _named(self, stem: str, number: int) -> str:
        return stem if self._is_static and number == 1 else f"{stem}_{number}"

    def _free(self, stem: str, number: int) -> str:
        """A name that no node of the user's has, in any slice."""
        while (name := self._named(stem, number)) in self._taken:
            stem += "_"
        self._taken.add(name)
        return name
