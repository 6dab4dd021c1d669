"""What happens to a group of hidden things in a slice, as expressions of the columns of a mode."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from virmalab.errors import ModelError
from virmalab.inference.sampling.stays import Carried, enter, kept_with, latches_of, needed_by, resume, saved
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, parts, ref, refs_of, substitute
from virmalab.language.numeric import close, evaluate
from virmalab.network.ageing import is_memoryless
from virmalab.network.beliefs import Group, Step
from virmalab.network.case import Case
from virmalab.network.levels import LevelGrid
from virmalab.network.nodes import TIME, TIME_BEFORE, Component, Stay
from virmalab.network.timeline import on_calendar

TICK = ref("tick")
"""The number of the slice, where ageing or `failure` reads the calendar. It wraps if that is periodic."""
UNDRAWN = -1

_NOW = op("mul", TICK, STEP)
_NEXT = op("mul", op("add", TICK, ONE), STEP)

Pairs = tuple[tuple[Expr, Expr], ...]


@dataclass(frozen=True)
class Rule:
    """The draws are made, the levels are moved, and then all the updates read the same values."""

    draws: tuple[tuple[Expr, tuple[Expr, ...]], ...] = ()
    levels: Pairs = ()
    """Each level's growth, or `set` and its new value. Updates read the outcome as `moved(level)`."""
    updates: Pairs = ()
    weight: Expr = ONE

    @property
    def exprs(self) -> list[Expr]:
        """All but the updates."""
        chances = (chance for _, own in self.draws for chance in own)
        return [self.weight, *chances, *(move for _, move in self.levels)]

    def given(self, known: Mapping[Expr, Expr]) -> "Rule":
        def own(expr: Expr) -> Expr:
            return substitute(expr, known)

        return Rule(
            tuple((source, tuple(map(own, chances))) for source, chances in self.draws),
            tuple((level, new) for level, move in self.levels if (new := own(move)) is not op("set", level)),
            tuple((column, new) for column, value in self.updates if (new := own(value)) is not column),
            own(self.weight),
        )


@dataclass(frozen=True)
class Rules:
    """A group in one case. Two that are equal have the same filter, whatever the thresholds of the policy."""

    columns: tuple[Expr, ...]
    """The refs whose values make a mode."""
    axis: Expr | None
    points: tuple[tuple[Expr, tuple[float, ...]], ...]
    """The grid of each level."""
    cuts: tuple[Expr, ...]
    """The comparisons of the axis with a threshold."""
    overflows: tuple[tuple[Expr, str], ...]
    """Where a level is past an end of its grid that matters, and the warning."""
    start: Rule
    ageing: Rule
    effects: Rule
    steps: tuple[Step, ...]
    values: tuple[tuple[str, float | tuple[float, ...]], ...]

    @property
    def names(self) -> list[str]:
        followed = [*self.columns, *([self.axis] if self.axis else [])]
        return [source.name for source in followed if source.kind in ("state", "level")]


def moved(level: Expr) -> Expr:
    return ref("moved", level.name)


def rules_of(case: Case, group: Group) -> Rules:
    return _Writer(case, group).rules()


class _Writer:
    def __init__(self, case: Case, group: Group) -> None:
        self._case, self._network, self._carried = case, case.network, group.carried
        network = case.network
        self._components = [network.components[own.name] for own in group.carried if own.kind == "state"]
        self._levels = {own: network.levels[own.name] for own in group.carried if own.kind == "level"}
        self._ageing_exprs = [
            *(expr for own in self._components for expr in (*own.ageing_exprs, *own.latch_exprs)),
            *(level.growth for level in self._levels.values()),
        ]
        self._read = [expr for step in group.steps for expr in step.everything]
        self._steps = tuple(_dated(step) for step in group.steps)
        self._axis = self._chosen_axis()
        self._draws = list(dict.fromkeys(source for step in group.steps for source, _ in step.draws))

    def rules(self) -> Rules:
        start = self._start()
        unchanged = {column: column for column, _ in start.updates}
        rules = start, self._ageing(dict(unchanged)), self._effects(dict(unchanged))
        read = [expr for step in self._steps for expr in step.everything]
        read += [expr for rule in rules for expr in rule.exprs]
        live = needed_by([*read, *self._draws, *self._levels], [dict(rule.updates) for rule in rules])
        start, ageing, effects = (
            replace(rule, updates=tuple(pair for pair in rule.updates if pair[0] in live)) for rule in rules
        )
        read += [new for rule in (start, ageing, effects) for _, new in rule.updates]
        ends = [end for own in self._levels.values() if own.grid for end in (own.grid.low, own.grid.high)]
        params = sorted({"step"}.union(*(expr.params for expr in (*read, *ends))))
        return Rules(
            columns=tuple(column for column, _ in start.updates),
            axis=self._axis,
            points=tuple((source, self._points(source)) for source in self._levels),
            cuts=_comparisons(self._axis, read),
            overflows=tuple(own for source in self._levels for own in self._overflows(source, read)),
            start=start,
            ageing=ageing,
            effects=effects,
            steps=self._steps,
            values=tuple((name, self._case.values[name]) for name in params),
        )

    def _chosen_axis(self) -> Expr | None:
        """Weights are applied before the axis moves, so no condition of a `sojourn` law may read it."""
        latched = refs_of(expr for component in self._components for expr in component.latch_exprs)
        measured = refs_of(expr for step in self._steps if step.kind == "observe" for expr in step.exprs[2:])

        def merit(source: Expr) -> tuple[bool, bool]:
            return source in measured, self._levels[source].growth.op != "flow"

        return max((source for source in self._levels if source not in latched), key=merit, default=None)

    def _points(self, source: Expr) -> tuple[float, ...]:
        reading = LevelGrid(self._network, self._levels[source], [source], [])
        points = reading.points(self._case.values)
        if points.cuts_a_threshold:
            problem = f"`{source.name}` is compared with a value past its grid, where no belief can follow it"
            raise ModelError(f"{problem}; raise `to`", reading.location)
        return tuple(points.values.tolist())

    def _overflows(self, source: Expr, read: Sequence[Expr]) -> Iterator[tuple[Expr, str]]:
        """The top is harmless if the level is only compared, or if it is a limit, such as the size that fails."""
        plain = [expr for step in self._steps for expr in step.everything]
        reading = LevelGrid(self._network, self._levels[source], [], [*self._ageing_exprs, *plain])
        grid, values = reading.declared, self._case.values
        high, cell = evaluate([grid.high, grid.cell], values)
        sides = evaluate(_comparisons(source, read), values, {source: high + cell * np.array([-1e-3, 1e-3])})
        problem = f"{reading.location}: beliefs are rough, because `{source.name}` often goes"
        yield op("lt", source, grid.low), f"{problem} below its grid; lower `from`"
        if reading.reads_value and all(side[0] == side[1] for side in sides):
            yield op("lt", grid.high, source), f"{problem} above its grid; raise `to`"

    def _start(self) -> Rule:
        skips = const(int(self._network.skips_after_effect))
        now: Carried = {TICK: ZERO} | dict.fromkeys(self._draws, const(UNDRAWN))
        draws = []
        for component in self._components:
            name = component.name
            state, age = ref("first state", name), ref("first age", name)
            ages, chances = zip(*component.start_ages, strict=True)
            draws += [(state, component.start), (age, chances)]
            now |= {ref("state", name): state, ref("origin", name): state}
            now |= {ref(kind, name): op("select", age, *ages) for kind in ("age", "law_age")}
            now |= {ref("clock", name): ZERO, ref("has_left", name): ZERO, ref("skips", name): skips}
            now |= dict.fromkeys((*latches_of(component), *map(saved, kept_with(component))), ZERO)
        now |= {ref("skips", source.name): skips for source in self._levels}
        for source in self._carried:
            if source.kind == "prev":
                now[source] = substitute(self._network.first_prev(source.name), now)
        levels = tuple((source, op("set", level.start)) for source, level in self._levels.items())
        entered = {component.name: ONE for component in self._components}
        return Rule(tuple(draws), levels, self._settled(now, entered, {TIME: ZERO, TIME_BEFORE: ZERO}))

    def _moving(self, name: str) -> Expr:
        return op("not", ref("skips", name)) if self._network.skips_after_effect else ONE

    def _ageing(self, now: Carried) -> Rule:
        times = {TIME: _NEXT, TIME_BEFORE: _NOW}
        draws, entered = [], {}
        for component in self._components:
            name, outcome = component.name, ref("move", component.name)
            ageing = substitute(op("and", self._moving(name), component.ages_when), times)
            due = op("and", ageing, _by_state(component, (stay.due for stay in component.stays)))
            draws.append((outcome, tuple(substitute(chance, times) for chance in _outcomes(component, due))))
            width = _by_state(component, (stay.pace or STEP for stay in component.stays))
            for kind, gained in (("age", op("mul", ageing, STEP)), ("law_age", op("mul", due, width))):
                now[ref(kind, name)] = op("add", ref(kind, name), substitute(gained, times))
            entered[name] = op("lt", outcome, const(component.unchanged))
            enter(component, now, entered[name], outcome)
            self._forget(component, now)
        levels = tuple(
            (source, substitute(op("if", self._moving(source.name), level.growth, op("flow", ZERO)), times))
            for source, level in self._levels.items()
        )
        now |= {column: ZERO for column in now if column.kind == "skips"}
        now |= dict.fromkeys(self._draws, const(UNDRAWN)) | {TICK: self._next_tick()}
        return Rule(tuple(draws), levels, self._settled(now, entered, times))

    def _effects(self, now: Carried) -> Rule:
        step = self._steps[-1]
        effects, entered, levels = iter(step.exprs), {}, []
        for source in self._carried:
            effect = touched = next(effects)
            if source.kind == "prev":
                now[source] = effect
                continue
            if source.kind == "level":
                levels.append((source, op("set", op("if", effect, next(effects), source))))
            else:
                component = self._network.components[source.name]
                kept = op("or", equals(effect, component.unchanged), equals(effect, component.resume))
                entered[source.name] = is_set = op("not", kept)
                touched = op("or", is_set, resume(component, now, equals(effect, component.resume)))
                enter(component, now, is_set, effect)
            now[ref("skips", source.name)] = op("or", ref("skips", source.name), touched)
        return Rule(step.draws, tuple(levels), self._settled(now, entered, {TIME: _NOW, TIME_BEFORE: _NOW}))

    def _settled(self, now: Carried, entered: Mapping[str, Expr], times: Carried) -> Pairs:
        """The levels take their new values, and new stays read their conditions."""
        now |= {source: moved(source) for source in self._levels if source is not self._axis}
        for component in self._components:
            for latch, read in latches_of(component).items():
                options = (read if latch in stay.latches else ZERO for stay in component.stays)
                taken = substitute(_by_state(component, options), now | times)
                now[latch] = op("if", entered[component.name], taken, now[latch])
        return tuple(now.items())

    def _forget(self, component: Component, now: Carried) -> None:
        """An age that a state has no use for is 0, so that modes merge."""
        for column in (ref("age", component.name), ref("law_age", component.name)):
            used = (self._is_used(column, component, *own) for own in enumerate(component.stays))
            options = (now[column] if own else ZERO for own in used)
            now[column] = op("select", now[ref("state", component.name)], *options)

    def _is_used(self, column: Expr, component: Component, state: int, stay: Stay) -> bool:
        if column.kind == "law_age":
            return column in refs_of(stay.exprs) and not (stay.law and is_memoryless(stay.law))
        # The component's other stays do not count, unless something else reads the same expression.
        elsewhere = {expr for own in component.stays for expr in own.exprs} - set(stay.exprs)
        exprs = [expr for expr in self._ageing_exprs if expr not in elsewhere]
        exprs += [expr for own in self._components if own is not component for expr in own.ageing_exprs]
        exprs += [*component.latch_exprs, *(level.growth for level in self._levels.values()), *self._read]
        there = {ref("state", component.name): const(state)}
        return any(column in expr.refs and column in substitute(expr, there).refs for expr in exprs)

    def _next_tick(self) -> Expr:
        """It runs through a first period, which may hold a late first date, and then repeats the second."""
        following = op("add", TICK, ONE)
        period = self._period([*self._ageing_exprs, *self._read])
        if period is None:
            return following
        return op("if", op("lt", TICK, const(2 * period)), following, const(period + 1))

    def _period(self, exprs: Sequence[Expr]) -> int | None:
        """In slices, if the expressions read the calendar only through `every`, in whole steps."""
        periods, latest = [1], 0.0
        for part in parts(exprs, lambda part: part.op == "every"):
            if part.op == "every":
                period, first = (own / self._case.step for own in evaluate(part.args[2:], self._case.values))
                if not (math.isfinite(period) and close(period, round(period))):
                    return None
                periods, latest = [*periods, round(period)], max(latest, first)
            elif part.op == "ref" and on_calendar(part.refs):
                return None
        common = math.lcm(*periods)
        return common * max(1, math.ceil(latest / common)) if math.isfinite(latest) else None


def _comparisons(level: Expr | None, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    return tuple(part for part in parts(exprs) if part.op in ("lt", "le") and part.refs == {level})


def _by_state(component: Component, options: Iterable[Expr]) -> Expr:
    return op("select", ref("state", component.name), *options)


def _outcomes(component: Component, due: Expr) -> list[Expr]:
    """The chance of entering each state in a step, then that of staying."""
    stays = component.stays
    moves = (_by_state(component, (stay.moves.get(to, ZERO) for stay in stays)) for to in range(len(stays)))
    remains = _by_state(component, (stay.remains for stay in stays))
    return [*(op("if", due, move, ZERO) for move in moves), op("if", due, remains, ONE)]


def _dated(step: Step) -> Step:
    """The step with `t` read from the mode."""

    def dated(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(substitute(expr, {TIME: _NOW}) for expr in exprs)

    draws = tuple((source, dated(chances)) for source, chances in step.draws)
    return replace(step, exprs=dated(step.exprs), draws=draws)
