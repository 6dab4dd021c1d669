"""What the model itself says of an event that a sample did not show: whether it can occur, and for how long."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.inference.sampling.events import Literals, named_state
from virmalab.inference.sampling.long_run import stay_lengths
from virmalab.inference.sampling.ranges import Range, Ranges, remembered
from virmalab.language.expr import ONE, ZERO, Expr, const, equals, op, ref, substitute
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.levels import possible_values
from virmalab.network.nodes import Component, Level, Network
from virmalab.network.timeline import on_calendar

_LARGEST_STUDIED = 2000  # the size of an expression that is rewritten for each state that it reads
_MOST_CAUSES = 40  # components that are studied for one event
_MOST_NESTED = 4  # components whose states are worked out for the sake of one another


class Occurrence(NamedTuple):
    """Generous estimates for one event in one history."""

    slices: float  # in which it holds, once it has occurred
    expected_slices: float  # in which it holds, by the model's probabilities; 0 if it is impossible


class _Cause(NamedTuple):
    """A state of a component, or a level, on which an event rests."""

    name: str
    state: int | None
    ending: Expr  # the probability that an effect ends it in a slice


class _Analysis(NamedTuple):
    """What does not depend on the values of the parameters."""

    chances: tuple[Expr, ...]  # of each literal, given the others
    causes: tuple[_Cause, ...]  # the states that differ from the initial ones, and the levels
    required: tuple[_Cause | None, ...]  # for each literal that names a state


class Occurrences(Ranges):
    """Ranges that also know which states can be reached, and what a hazard can be within the horizon.

    `Ranges` itself stays wider, since standard errors rest on it.
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._entries: dict[str, Floats] = {}
        self._under_way: set[str] = set()
        self._slices: dict[Literals, float] = {}
        self._stays: dict[tuple[str, int], float] = {}

    def slices(self, literals: Literals) -> float:
        """How long the longest of its causes lasts; 0 if its literals contradict one another."""
        if literals not in self._slices:
            analysis = _analysis(self._case.network, literals)
            self._slices[literals] = 0.0 if ZERO in analysis.chances else self._longest(analysis.causes)
        return self._slices[literals]

    def of(self, literals: Literals) -> Occurrence:
        """A literal that begins with probability p in a slice, and lasts d slices, holds in at most d (1 + p n)
        of the n slices that follow its beginning. The event holds in no more than any of its literals."""
        analysis, horizon = _analysis(self._case.network, literals), self._case.slices
        if not np.any(self(op("and", *analysis.chances))[1] > 0):
            return Occurrence(0.0, 0.0)
        slices = longest = self.slices(literals)
        expected = float(horizon)
        for chance, cause in zip(analysis.chances, analysis.required, strict=True):
            if cause is None or cause.state is None:
                at_start, begins, lasts = 0.0, float(np.mean(np.fmin(self(chance)[1], 1))), 1.0
            else:
                at_start = self._most(self._case.network.components[cause.name].start[cause.state])
                begins, lasts = self._entries_of(cause.name)[cause.state], self._longest((cause,))
            slices = min(slices, lasts * (1 + begins * longest))
            expected = min(expected, lasts * (at_start + begins * horizon))
        return Occurrence(slices, expected)

    def _longest(self, causes: tuple[_Cause, ...]) -> float:
        """In slices. A component may pass through each of its states in turn."""
        lengths: dict[str, float] = {}
        for name, state, ending in causes:
            ends = 1.0 if ending is ONE else float(np.mean(np.fmax(self(ending)[0], 0)))
            ends += 0 if state is None or ends >= 1 else 1 / self._stay(name, state)
            lengths[name] = lengths.get(name, 0) + (1 / min(ends, 1) if ends else math.inf)
        return min(max(lengths.values(), default=1.0), self._case.slices)

    def _stay(self, name: str, state: int) -> float:
        if (name, state) not in self._stays:
            component = self._case.network.components[name]
            lengths = stay_lengths(self._case, component.stays[state]) if component.ages_when is ONE else ()
            self._stays[name, state] = 1 + max(lengths, default=math.inf) / self._case.step
        return self._stays[name, state]

    def _most(self, chance: Expr) -> float:
        return 0.0 if chance is ZERO else float(np.max(np.fmin(self(chance)[1], 1)))

    def _entries_of(self, name: str) -> Floats:
        """For each state, at least the probability of entering it in one slice. 0 if that cannot happen."""
        component = self._case.network.components[name]
        if name not in self._entries:
            if name in self._under_way or len(self._under_way) >= _MOST_NESTED:
                return np.ones(len(component.states))
            self._under_way.add(name)
            self._entries[name] = self._explored(component)
            self._under_way.remove(name)
        return self._entries[name]

    def _explored(self, component: Component) -> Floats:
        """A search over the states. One that an effect always ends at once leads nowhere by ageing."""
        moves, effects = _changes_of(self._case.network, component)
        ageing = [state for state, chance in enumerate(component.start) if self._most(chance) > 0]
        entries, read = np.zeros(len(component.states)), set[int]()
        for state in ageing:  # It grows as states are found.
            chances = {to: self._most(move) for to, move in moves[state].items()}
            for to, chance in chances.items():
                entries[to] = max(entries[to], chance)
            for aged in {state, *(to for to in chances if chances[to] > 0)} - read:
                read.add(aged)
                *sets, keeps, resumes = map(self._most, effects[aged])
                entered = np.where(resumes > 0, 1.0, sets)
                entries = np.maximum(entries, entered)
                found = [*np.flatnonzero(entered).tolist(), *([aged] if keeps else [])]
                ageing += [other for other in dict.fromkeys(found) if other not in ageing]
        return entries

    def _states(self, name: str) -> list[int]:
        pairs = zip(self._case.network.components[name].start, self._entries_of(name), strict=True)
        return [state for state, (start, entry) in enumerate(pairs) if entry > 0 or self._most(start) > 0]

    def _computed(self, expr: Expr) -> Range:
        if on_calendar(expr.refs):
            return super()._computed(expr)
        first = expr.args[0] if expr.args else expr
        if named := named_state(expr):
            states = self._states(named[0])
            return 1.0 * (states == [named[1]]), 1.0 * (named[1] in states)
        if expr.op == "select" and first.op == "ref" and first.kind == "state":
            return _hull([self(expr.args[1 + state]) for state in self._states(first.name)])
        if expr.op in ("lt", "le"):
            (left_low, left_high), (right_low, right_high) = map(self, expr.args)
            # Nothing is as long as `never`. Where the ends touch, the comparison is left open.
            is_false = (left_low > right_high + 1e-9 * abs(right_high)) | (left_low == math.inf)
            is_true = (left_high < right_low - 1e-9 * abs(left_high)) | (right_low == math.inf)
            return 1.0 * is_true, 1.0 - is_false
        if expr.op == "rest":
            return self(ONE - op("add", *expr.args))
        if expr.op == "ref" and expr.kind == "level":
            self._known[expr] = -math.inf, math.inf  # for a level whose growth or effects read it
            return self._of_level(self._case.network.levels[expr.name])
        if len(expr.refs) == 1 and (age := next(iter(expr.refs))).kind == "law_age":
            return self._by_age(expr, age)
        low, high = super()._computed(expr)
        is_unknown = np.all(low == -math.inf) and expr.size < _LARGEST_STUDIED
        if is_unknown and expr not in (values := possible_values(expr)):
            return _hull([self(value) for value in values])
        return low, high

    def _by_age(self, expr: Expr, age: Expr) -> Range:
        case, component = self._case, self._case.network.components[age.name]
        ahead = [start for start, _ in component.start_ages], [s.pace or ZERO for s in component.stays]
        older = sum(max(evaluate(exprs, case.values)) for exprs in ahead)
        ages = np.linspace(0, case.times[-1] - case.step + older, case.slices)
        (values,) = evaluate([expr], case.values, {age: ages})
        return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)

    def _of_level(self, level: Level) -> Range:
        def speeds(growth: Expr) -> Range:
            if growth.op == "if":
                return _hull([speeds(branch) for branch in growth.args[1:]])
            if growth.op == "flow":
                return self(growth.args[0])
            return -math.inf if growth.op == "wiener_process" else 0.0, math.inf

        (low, high), (slowest, fastest) = _hull([self(level.start), self(level.set_to)]), speeds(level.growth)
        time = self._case.times[-1]
        return np.min(low) + time * min(np.min(slowest), 0), np.max(high) + time * max(np.max(fastest), 0)


def _hull(ranges: list[Range]) -> Range:
    lows, highs = zip(*ranges, strict=True)
    return reduce(np.fmin, lows), reduce(np.fmax, highs)


def _changes_of(network: Network, component: Component) -> tuple[list[dict[int, Expr]], list[list[Expr]]]:
    """From each state: the probability of each move, and that of each outcome of the effects."""

    def changes() -> tuple[list[dict[int, Expr]], list[list[Expr]]]:
        moves = [{to: substitute(move, s.latches) for to, move in s.moves.items()} for s in component.stays]
        outcomes = [equals(component.effect, outcome) for outcome in range(component.resume + 1)]
        states = ({ref("state", component.name): const(at)} for at in range(len(component.states)))
        return moves, [[_chance(network, outcome, there) for outcome in outcomes] for there in states]

    return remembered(network, (_changes_of, component.name), changes)


def _analysis(network: Network, literals: Literals) -> _Analysis:
    return remembered(network, (_Analysis, literals), lambda: _analysed(network, literals))


def _analysed(network: Network, literals: Literals) -> _Analysis:
    given = _assuming(literals)

    def cause(name: str, state: int | None) -> _Cause:
        if state is None:
            ends, there = network.levels[name].is_set, {}
        else:
            component, there = network.components[name], {ref("state", name): const(state)}
            stays = (equals(component.effect, outcome) for outcome in (state, component.unchanged))
            ends = op("not", op("or", *stays))
        if ends.size >= _LARGEST_STUDIED:
            return _Cause(name, state, ZERO)
        # It may also end in a slice where the rest of the event does not hold.
        return _Cause(
            name, state, op("or", *(_chance(network, ends, known | there) for known in (given, {})))
        )

    chances = tuple(
        _chance(network, literal, _assuming(literals[:at] + literals[at + 1 :]))
        for at, literal in enumerate(literals)
    )
    event = op("and", *chances)
    causes = [cause(source.name, None) for source in event.refs if source.kind == "level"]
    names = sorted(source.name for source in network.sources([event]) if source.kind == "state")
    reads_past = any(source.kind in ("prev", "since", "survived") for source in event.refs)
    if reads_past or len(names) > _MOST_CAUSES or event.size >= _LARGEST_STUDIED:
        names, causes = [], [_Cause("", None, ZERO)]  # It is taken to last for good.
    for name in names:
        component, state = network.components[name], ref("state", name)
        by_state = [substitute(event, {state: const(at)}) for at in range(len(component.states))]
        reads_age = any(source.name == name and source is not state for source in event.refs)
        usual = by_state[component.start.index(ONE)] if ONE in component.start and not reads_age else ZERO
        causes += [cause(name, at) for at, there in enumerate(by_state) if there not in (ZERO, usual)]
    required = tuple(cause(*named) if (named := named_state(literal)) else None for literal in literals)
    return _Analysis(chances, tuple(causes), required)


def _assuming(literals: Literals) -> dict[Expr, Expr]:
    given: dict[Expr, Expr] = {}
    for literal in literals:
        given |= {literal.args[0]: ZERO} if literal.op == "not" else {literal: ONE}
        if literal.op == "eq" and literal.args[1].op == "const" and literal.args[0].whole:
            given[literal.args[0]] = literal.args[1]
    return given


def _chance(network: Network, condition: Expr, given: Mapping[Expr, Expr]) -> Expr:
    """Roughly its probability, given the states: each draw gives way to its chances, `and` takes the least
    and `or` the greatest. Where it is 0 or 1, so is the probability."""
    known: dict[Expr, Expr] = {}

    def chance(part: Expr) -> Expr:
        if part not in known:
            known[part] = rewritten(part)
        return known[part]

    def rewritten(part: Expr) -> Expr:
        if part.op in ("and", "or"):
            return op(part.op, *map(chance, part.args))
        if part.op == "not":
            return ONE - chance(part.args[0])
        if part.op == "eq" and part.args[1].op == "const":
            subject, outcome = part.args
            if subject.op == "ref" and subject.kind == "draw":
                chances = dict(enumerate(network.draws[subject.name].chances))
                return chance(substitute(chances.get(int(outcome.value), ZERO), given))
            if subject.op == "if":
                return chance(
                    op("if", subject.args[0], *(op("eq", arg, outcome) for arg in subject.args[1:]))
                )
        if part.op == "if" and (part.whole or any(arg.kind == "draw" for arg in part.args[0].refs)):
            holds, true, false = map(chance, part.args)
            return op("or", op("and", holds, true), op("and", ONE - holds, false), op("and", true, false))
        return part

    return chance(substitute(condition, given))
