"""What one slice does to all that is carried from slice to slice, written once, as expressions.

The sampler and the belief filter are both built from these expressions. The exact engine lists its own local
states, and `tests/network/test_transition.py` holds all three to this definition.

A component carries its state s, the origin o that it last left, its age a, the age l at which its law is read,
and its latches: the conditions of a `sojourn` law, as they were on entering the state. Two things move it:

    enter(j):  saved <- (a, l, latches);  o <- s;  s <- j;  a, l <- 0;  has_left <- 1;  latches are read anew
    resume:    (a, l, latches) <- saved;  s <-> o;  has_left <- 0                       (only if has_left)

The ageing stage takes the system from t - step to t. It reads the values of t - step throughout:

    runs   = not skips                    (`skips` is only ever set under `effects: next_step`)
    ages   = runs and ages_when
    due    = ages and due[s]              (a state with a pace moves once in each pace)
    a     <- a + ages * step
    l     <- l + due * (pace[s] or step)
    enter(j) with probability due * moves[s][j]
    level <- level + runs * growth
    skips <- 0

The decision stage makes the network's draws on the aged values, with since = t - last. Then:

    enter(effect) if the effect names a state, or resume if it asks for that
    level <- set_to if is_set
    skips <- whether an effect entered, resumed or set it
    prev  <- the node's value, which is that before the effects
    last  <- t if the inspection or the action happens

A row of evidence at t = 0 is no slice: `Network.remembers` is false there, and nothing changes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref, refs_of
from virmalab.network.nodes import TIME, Component, Network

Assignments = dict[Expr, Expr]
"""An expression for each of some refs."""

# `clock` is l as a whole number, for tables by age: the steps that were due, times the number of
# `starting_ages`, plus the position among those of the age at which the stay began.
_AGES = ("age", "law_age", "clock")


@dataclass(frozen=True)
class StageUpdate:
    """One stage, in the order of these fields. All read the values before it, except `afterwards`."""

    draws: Mapping[Expr, tuple[Expr, ...]]  # the probability of each outcome, in dependency order
    entered: Assignments  # for each `ref("entered", component)`, whether it starts a new stay
    levels: Assignments  # the law of each level's growth, or `set(its new value)`
    updates: Assignments  # the new values of the other carried refs
    afterwards: Assignments  # those that read the new values: latches, and `prev` at t = 0


class Transition:
    """The slice of some `sources` of a network, in the sense of `Network.sources`. Their order is kept."""

    def __init__(self, network: Network, sources: Sequence[Expr]) -> None:
        def names(kind: str) -> list[str]:
            return [source.name for source in sources if source.kind == kind]

        self._network, self._remembered = network, names("prev")
        self.components = [network.components[name] for name in names("state")]
        self.levels = {ref("level", name): network.levels[name] for name in names("level")}
        self._draws = {ref("draw", name): network.draws[name].chances for name in names("draw")}
        self.since = {ref("since", n): TIME - ref("last", n) for n in names("since")}

    def initial(self) -> StageUpdate:
        """The values at t = 0, from the draws `first state` and `first age` of each component."""
        skips, new = const(int(self._network.skips_after_effect)), Assignments()
        draws: dict[Expr, tuple[Expr, ...]] = {}
        for component in self.components:
            name, starts = component.name, starting_ages(component)
            state, age = ref("first state", name), ref("first age", name)
            draws |= {state: component.start, age: tuple(chance for _, chance in component.start_ages)}
            clock = op("select", age, *(const(starts.index(start)) for start, _ in component.start_ages))
            new |= {ref("state", name): state, ref("origin", name): state, ref("clock", name): clock}
            new |= {ref(kind, name): op("select", clock, *starts) for kind in ("age", "law_age")}
            new |= {ref("skips", name): skips, ref("has_left", name): ZERO}
            new |= dict.fromkeys(_saved(component).values(), ZERO)
        new |= {ref("skips", level.name): skips for level in self.levels}
        afterwards = self._latches() | {ref("prev", n): self._network.first_prev(n) for n in self._remembered}
        new |= dict.fromkeys([*afterwards, *(ref("last", since.name) for since in self.since)], ZERO)
        entered = {ref("entered", component.name): ONE for component in self.components}
        levels = {source: op("set", level.start) for source, level in self.levels.items()}
        return StageUpdate(draws, entered, levels, new, afterwards)

    def runs(self, name: str) -> Expr:
        """Whether time passes for a component or a level in this step."""
        skips = ref("skips", name) if self._network.skips_after_effect else ZERO
        return op("and", self._network.remembers, op("not", skips))

    def ages(self, component: Component) -> Expr:
        return op("and", self.runs(component.name), component.ages_when)

    def ageing(self) -> StageUpdate:
        """Each component has one draw, `move`: the state that it enters, or `Component.unchanged`."""
        draws, entered, new = {}, {}, {}
        for component in self.components:
            name, stays, ages = component.name, component.stays, self.ages(component)
            move, due = ref("move", name), op("and", ages, by_state(component, (stay.due for stay in stays)))
            moves = [by_state(component, (s.moves.get(to, ZERO) for s in stays)) for to in range(len(stays))]
            remains = by_state(component, (stay.remains for stay in stays))
            draws[move] = (*(op("if", due, chance, ZERO) for chance in moves), op("if", due, remains, ONE))
            entered[ref("entered", name)] = op("lt", move, const(component.unchanged))
            for kind, counts, amount in (
                ("age", ages, STEP),
                ("law_age", due, by_state(component, (stay.pace or STEP for stay in stays))),
                ("clock", due, const(len(starting_ages(component)))),
            ):
                new[ref(kind, name)] = op("add", ref(kind, name), op("mul", counts, amount))
            _enter(component, move, new)
        for name in [*(c.name for c in self.components), *(level.name for level in self.levels)]:
            new[ref("skips", name)] = op("if", self._network.remembers, ZERO, ref("skips", name))
        levels = {
            source: op("if", self.runs(level.name), level.growth, op("flow", ZERO))
            for source, level in self.levels.items()
        }
        return StageUpdate(draws, entered, levels, new, self._latches())

    def decision(self, read: Callable[[Expr], Expr] = lambda expr: expr) -> StageUpdate:
        """The decision stage. `read` may rewrite the network's effects and values."""
        nodes, remembers = self._network.nodes, self._network.remembers
        entered, levels, touched, new = {}, {}, {}, Assignments()
        for component in self.components:
            effect, enters = read(component.effect), ref("entered", component.name)
            asks_to_resume = equals(effect, component.resume)
            entered[enters] = op("not", op("or", equals(effect, component.unchanged), asks_to_resume))
            touched[component.name] = op("or", enters, _resume(component, asks_to_resume, new))
            _enter(component, effect, new)
        for source, level in self.levels.items():
            touched[level.name] = read(level.is_set)
            levels[source] = op("set", op("if", touched[level.name], read(level.set_to), source))
        for name, is_touched in touched.items():
            skips = ref("skips", name)
            new[skips] = op("if", remembers, op("or", skips, is_touched), skips)
        for name in self._remembered:
            new[ref("prev", name)] = op("if", remembers, read(nodes[name].value), ref("prev", name))
        for since in self.since:
            happens = op("and", remembers, read(nodes[since.name].happens or ZERO))
            new[ref("last", since.name)] = op("if", happens, TIME, ref("last", since.name))
        return StageUpdate(self._draws, entered, levels, new, self._latches())

    def _latches(self) -> Assignments:
        return {
            latch: op("if", ref("entered", component.name), condition, latch)
            for component in self.components
            for latch, condition in latches_of(component).items()
        }


def _enter(component: Component, target: Expr, new: Assignments) -> None:
    name, state = component.name, ref("state", component.name)
    changes = {saved: new.get(source, source) for source, saved in _saved(component).items()}
    changes |= {ref("has_left", name): ONE, ref("origin", name): new.get(state, state), state: target}
    _change_where(ref("entered", name), changes | {ref(kind, name): ZERO for kind in _AGES}, new)


def _resume(component: Component, is_asked: Expr, new: Assignments) -> Expr:
    """Returns the condition that the component does resume."""
    state, origin, has_left = (ref(kind, component.name) for kind in ("state", "origin", "has_left"))
    resumes = op("and", is_asked, has_left) if component.can_resume else ZERO
    _change_where(resumes, _saved(component) | {state: origin, origin: state, has_left: ZERO}, new)
    return resumes


def _change_where(condition: Expr, changes: Assignments, new: Assignments) -> None:
    new |= {source: op("if", condition, value, new.get(source, source)) for source, value in changes.items()}


def _saved(component: Component) -> Assignments:
    """Each ref that `resume` brings back, and the ref that keeps it until then."""
    kept = [*(ref(kind, component.name) for kind in _AGES), *latches_of(component)]
    return {source: ref("saved", repr(source)) for source in kept}


def by_state(component: Component, options: Iterable[Expr]) -> Expr:
    return op("select", ref("state", component.name), *options)


def latches_of(component: Component) -> Assignments:
    return {latch: condition for stay in component.stays for latch, condition in stay.latches.items()}


def starting_ages(component: Component) -> tuple[Expr, ...]:
    """The ages from which a stay can start: 0, then the initial ages."""
    return tuple(dict.fromkeys([ZERO, *(age for age, _ in component.start_ages)]))


def needed_by(exprs: Iterable[Expr], stages: Sequence[Assignments]) -> set[Expr]:
    """The refs that the expressions read, and those that the stages read in turn to update them."""
    needed = set(refs_of(exprs))
    while added := refs_of(new[source] for new in stages for source in needed if source in new) - needed:
        needed |= added
    return needed
