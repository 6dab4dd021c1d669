"""The slice of `network/transition.py` for one group of hidden things, as expressions of the columns of a mode.

Two things are added to the definition. A mode holds its own date, so that a rule is the same in every slice.
And what a state has no use for is set to 0, so that modes with the same future are one mode.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from virmalab.errors import ModelError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, op, parts, ref, refs_of, substitute
from virmalab.language.laws import is_memoryless
from virmalab.language.numeric import close, evaluate
from virmalab.network.beliefs import Draws, FilterStep, HiddenGroup, known_ref, substitute_draws
from virmalab.network.case import Case
from virmalab.network.levels import LevelGrid
from virmalab.network.nodes import TIME, TIME_BEFORE, Component
from virmalab.network.timeline import on_calendar
from virmalab.network.transition import Assignments, StageUpdate, Transition, by_state, latches_of, needed_by

UNDRAWN = -1
"""In the column of a draw that no step of this slice has made yet."""

_TICK = ref("tick")  # the number of the slice, which wraps round if the calendar is periodic
_NOW, _NEXT = op("mul", _TICK, STEP), op("mul", op("add", _TICK, ONE), STEP)


@dataclass(frozen=True)
class Rule:
    """One step. The draws are made, the levels are moved, and then all the updates read the same values."""

    draws: Draws = ()
    levels: tuple[tuple[Expr, Expr], ...] = ()  # as in `StageUpdate`; the outcome is read as `moved(level)`
    updates: tuple[tuple[Expr, Expr], ...] = ()
    weight: Expr = ONE  # a likelihood, or the function whose mean is asked for

    @property
    def exprs(self) -> list[Expr]:
        """All but the updates."""
        chances = (chance for _, chances in self.draws for chance in chances)
        return [self.weight, *chances, *(move for _, move in self.levels)]

    def given(self, known: Assignments) -> "Rule":
        """With some refs replaced, and without the moves and updates that then change nothing."""
        put = partial(substitute, replacements=known)
        return Rule(
            substitute_draws(self.draws, known),
            tuple((level, new) for level, move in self.levels if (new := put(move)) is not op("set", level)),
            tuple((column, new) for column, value in self.updates if (new := put(value)) is not column),
            put(self.weight),
        )


@dataclass(frozen=True)
class FilterRules:
    """A group in one case. Two that are equal have the same filter, whatever the thresholds of the policy."""

    columns: tuple[Expr, ...]  # the refs whose values make a mode
    axis: Expr | None
    points: tuple[tuple[Expr, tuple[float, ...]], ...]  # the grid of each level
    thresholds: tuple[Expr, ...]  # the comparisons that read the axis alone
    overflows: tuple[tuple[Expr, str], ...]  # where a level is past an end of its grid, and the warning
    start: Rule
    ageing: Rule
    effects: Rule
    steps: tuple[FilterStep, ...]
    values: tuple[tuple[str, float | tuple[float, ...]], ...]  # of the parameters that the rules read

    @property
    def names(self) -> list[str]:
        followed = [*self.columns, *([self.axis] if self.axis else [])]
        return [source.name for source in followed if source.kind in ("state", "level")]


def moved(level: Expr) -> Expr:
    return ref("moved", level.name)


def rules_of(case: Case, group: HiddenGroup) -> FilterRules:
    return _RuleBuilder(case, group).rules()


class _RuleBuilder:
    def __init__(self, case: Case, group: HiddenGroup) -> None:
        self._case, self._transition = case, Transition(case.network, group.carried)
        self._components, self._levels = self._transition.components, self._transition.levels
        self._growths = [level.growth for level in self._levels.values()]
        self._ageing_exprs = [e for c in self._components for e in (*c.ageing_exprs, *c.latch_exprs)]
        self._ageing_exprs += self._growths
        self._read = [expr for step in group.steps for expr in step.all_exprs]
        self._steps = tuple(step.substituted({TIME: _NOW}) for step in group.steps)
        self._axis = self._chosen_axis()
        self._undrawn = {draw: const(UNDRAWN) for step in group.steps for draw, _ in step.draws}

    def rules(self) -> FilterRules:
        transition, affect = self._transition, self._steps[-1]
        known = {part: known_ref(position) for position, part in enumerate(affect.known)}
        decision = transition.decision(lambda expr: substitute(expr, known))
        rules = (
            self._rule(transition.initial(), ZERO, ZERO, {_TICK: ZERO} | self._undrawn),
            self._rule(transition.ageing(), _NOW, _NEXT, {_TICK: self._next_tick()} | self._undrawn),
            replace(self._rule(decision, _NOW, _NOW, {}), draws=affect.draws),
        )
        read = [expr for step in self._steps for expr in step.all_exprs]
        read += [expr for rule in rules for expr in rule.exprs]
        updates = [dict(rule.updates) for rule in rules]
        live = needed_by([*read, *self._undrawn, *self._levels], updates)
        columns = tuple(column for column in updates[0] if column in live)
        start, ageing, effects = (
            replace(rule, updates=tuple((column, new[column]) for column in columns if column in new))
            for rule, new in zip(rules, updates, strict=True)
        )
        read += [new for rule in (start, ageing, effects) for _, new in rule.updates]
        grids = [level.grid for level in self._levels.values() if level.grid]
        ends = [end for grid in grids for end in (grid.low, grid.high)]
        params = sorted({"step"}.union(*(expr.params for expr in (*read, *ends))))
        return FilterRules(
            columns=columns,
            axis=self._axis,
            points=tuple((level, self._points(level)) for level in self._levels),
            thresholds=_comparisons(self._axis, read),
            overflows=tuple(pair for level in self._levels for pair in self._overflows(level, read)),
            start=start,
            ageing=ageing,
            effects=effects,
            steps=self._steps,
            values=tuple((name, self._case.values[name]) for name in params),
        )

    def _rule(self, stage: StageUpdate, begins: Expr, ends: Expr, extras: Assignments) -> Rule:
        """A stage between two dates as one simultaneous update, with the `extras` that only a mode has."""
        given = stage.entered | {TIME_BEFORE: begins, TIME: ends}
        new = extras | {column: substitute(value, given) for column, value in stage.updates.items()}
        new |= {level: moved(level) for level in self._levels if level is not self._axis}
        afterwards = dict(stage.afterwards)
        for component in self._components:
            state, entered = ref("state", component.name), ref("entered", component.name)
            # Only ageing makes an age grow, and an effect that changes nothing must be seen to be idle.
            for age in (ref(kind, component.name) for kind in ("age", "law_age") if begins is not ends):
                used = (self._is_used(age, component, position) for position in range(len(component.stays)))
                new[age] = op("select", new[state], *(new[age] if is_used else ZERO for is_used in used))
            for latch in latches_of(component):
                options = (afterwards[latch] if latch in stay.latches else ZERO for stay in component.stays)
                afterwards[latch] = op("if", entered, by_state(component, options), latch)
        new |= {column: substitute(value, new | given) for column, value in afterwards.items()}
        levels = tuple((level, substitute(move, given)) for level, move in stage.levels.items())
        return Rule(substitute_draws(stage.draws.items(), given), levels, tuple(new.items()))

    def _is_used(self, age: Expr, component: Component, state: int) -> bool:
        """Whether anything reads the component's `age` or `law_age` while it is in this state."""
        stay = component.stays[state]
        if age.kind == "law_age":
            return age in refs_of(stay.exprs) and not (stay.law and is_memoryless(stay.law))
        # The component's other stays do not count, unless something else reads the same expression.
        elsewhere = {expr for other in component.stays for expr in other.exprs} - set(stay.exprs)
        exprs = [expr for expr in self._ageing_exprs if expr not in elsewhere]
        exprs += [expr for other in self._components if other is not component for expr in other.ageing_exprs]
        exprs += [*component.latch_exprs, *self._growths, *self._read]
        there = {ref("state", component.name): const(state)}
        return any(age in expr.refs and age in substitute(expr, there).refs for expr in exprs)

    def _chosen_axis(self) -> Expr | None:
        """Weights are applied before the axis moves, so no condition of a `sojourn` law may read it."""
        latched = refs_of(expr for component in self._components for expr in component.latch_exprs)
        measured = refs_of(expr for step in self._steps if step.kind == "observe" for expr in step.exprs[2:])

        def merit(level: Expr) -> tuple[bool, bool]:
            return level in measured, self._levels[level].growth.op != "flow"

        return max((level for level in self._levels if level not in latched), key=merit, default=None)

    def _points(self, level: Expr) -> tuple[float, ...]:
        reading = LevelGrid(self._case.network, self._levels[level], [level], [])
        points = reading.points(self._case.values)
        if points.cuts_a_threshold:
            problem = f"`{level.name}` is compared with a value past its grid, where no belief can follow it"
            raise ModelError(f"{problem}; raise `to`", reading.location)
        return tuple(points.values.tolist())

    def _overflows(self, level: Expr, read: Sequence[Expr]) -> Iterator[tuple[Expr, str]]:
        """The top is harmless if the level is only compared, or if it is a limit, such as the size that fails."""
        plain = [expr for step in self._steps for expr in step.all_exprs]
        reading = LevelGrid(self._case.network, self._levels[level], [], [*self._ageing_exprs, *plain])
        grid, values = reading.declared, self._case.values
        high, cell = evaluate([grid.high, grid.cell], values)
        sides = evaluate(_comparisons(level, read), values, {level: high + cell * np.array([-1e-3, 1e-3])})
        problem = f"{reading.location}: beliefs are rough, because `{level.name}` often goes"
        yield op("lt", level, grid.low), f"{problem} below its grid; lower `from`"
        if reading.reads_value and all(side[0] == side[1] for side in sides):
            yield op("lt", grid.high, level), f"{problem} above its grid; raise `to`"

    def _next_tick(self) -> Expr:
        """The tick runs through a first period, which may hold a late first date, and then repeats the second."""
        following, period = op("add", _TICK, ONE), self._period([*self._ageing_exprs, *self._read])
        if period is None:
            return following
        return op("if", op("lt", _TICK, const(2 * period)), following, const(period + 1))

    def _period(self, exprs: Sequence[Expr]) -> int | None:
        """In slices, if the expressions read the calendar only through `every`, in whole steps."""
        periods, latest = [1], 0.0
        for part in parts(exprs, lambda part: part.op == "every"):
            if part.op == "every":
                period, first = np.divide(evaluate(part.args[2:], self._case.values), self._case.step)
                if not (math.isfinite(period) and close(period, round(period))):
                    return None
                periods, latest = [*periods, round(period)], max(latest, first)
            elif part.op == "ref" and on_calendar(part.refs):
                return None
        common = math.lcm(*periods)
        return common * max(1, math.ceil(latest / common)) if math.isfinite(latest) else None


def _comparisons(level: Expr | None, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    return tuple(part for part in parts(exprs) if part.op in ("lt", "le") and part.refs == {level})
