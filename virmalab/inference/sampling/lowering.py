"""Rewriting the network's expressions with only what the kernel can run.

Whatever is the same in every history is left as it is, for numpy. A costly function of a few states and of
one age becomes a table, filled for each case. The kernel adds these operations to those of the language:

| `op` | `args`, after the first | Gives |
|---|---|---|
| `below` | a uniform number, a part, the whole | whether the number falls in that part of the whole |
| `outside` | a value, two bounds | whether it is not between them, with no tolerance |
| `left` | a sum, a rounding error | the `rest` of that sum |
| `pick` | a position, two options, a constant | the first option if the position is that constant |
| `lookup`, `listed` | a position; a number | that entry of a table; whether the number is in it |

Their first argument is a ref (a table, or else `LANE`), so that none is mistaken for a constant.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.language.expr import (
    INFINITY,
    ONE,
    STEP,
    ZERO,
    Expr,
    chance_within,
    const,
    op,
    parts,
    ref,
    substitute,
)
from virmalab.language.laws import LAWS, family_of
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import TIME, TIME_BEFORE

Fill = Callable[[Values, int], Floats]
"""Gives the entries, from the parameters and the number of slices."""

LANE = ref("lane")

_COSTLY = frozenset(
    {"pow", "exp", "expm1", "exprel", "log", "stays", "leaves", "cumulative_hazard", "hazard_rate"}
)
_COMMON_KINDS = frozenset({"time", "time_before", "input"})


def is_common(expr: Expr) -> bool:
    """Whether an expression has the same value in every history."""
    return all(source.kind in _COMMON_KINDS for source in expr.refs)


def native(operator: str, *args: Expr) -> Expr:
    """One of the operations that the kernel adds."""
    return rebuilt(operator, (LANE, *args))


def rebuilt(operator: str, args: Sequence[Expr]) -> Expr:
    """Like `op`, but it also folds a draw whose outcome is certain, which then needs no random number."""
    if operator == "below" and args[2] in (ZERO, args[3]):
        return ZERO if args[2] is ZERO else ONE
    if operator == "if" and tuple(args[1:]) == (ONE, ZERO) and args[0].is_condition:
        return args[0]
    return op(operator, *args)


def stream(name: str) -> Expr:
    """A uniform number, new in each slice. Two models that name a stream alike share its numbers."""
    return ref("uniform", name)


def chosen(number: Expr, chances: Sequence[Expr], outcomes: Sequence[Expr] | None = None) -> Expr:
    """One of the outcomes, by default a position, in proportion to the chances."""
    outcomes = outcomes or [const(position) for position in range(len(chances))]
    possible = [pair for pair in zip(chances, outcomes, strict=True) if pair[0] is not ZERO]
    if not possible:
        return outcomes[0]
    ends = list(accumulate((chance for chance, _ in possible)))
    choice = possible[-1][1]
    for end, (_, outcome) in zip(ends[-2::-1], possible[-2::-1], strict=True):
        choice = op("if", native("below", number, end, ends[-1]), outcome, choice)
    return choice


@dataclass(frozen=True)
class Clock:
    """An age as a position: the number of steps times the number of `starts`, plus the start's position."""

    position: Expr
    starts: tuple[Expr, ...]
    width: Expr

    def ages(self, values: Values, slices: int) -> Floats:
        width, *starts = evaluate([self.width, *self.starts], values)
        return np.ravel(np.add.outer(np.arange(slices + 1.0) * width, starts))


@dataclass
class Lookups:
    """The tables of one program."""

    room: int
    """The most entries that a table may have for each slice."""
    sizes: Mapping[Expr, int]
    """How many values some refs can take, from 0."""
    fills: list[Fill] = field(default_factory=list)
    _known: dict[object, Expr] = field(default_factory=dict)

    def named(self, key: object, fill: Fill) -> Expr:
        if key not in self._known:
            self._known[key] = ref("table", str(len(self.fills)))
            self.fills.append(fill)
        return self._known[key]


def size_of(expr: Expr, sizes: Mapping[Expr, int]) -> int:
    """How many whole values from 0 the expression can take; 0 if that is not known."""
    if expr.is_condition:
        return 2
    if expr.op == "add" and all(terms := [size_of(arg, sizes) for arg in expr.args]):
        return sum(terms) - len(terms) + 1
    return sizes.get(expr, 0)


class Stage:
    """Lowers expressions as they read at one moment of a slice."""

    def __init__(
        self,
        tables: Lookups,
        known: Mapping[Expr, Expr],
        clocks: Mapping[Expr, Clock] | None = None,
        *,
        after_effects: bool = False,
    ) -> None:
        self._tables, self._clocks, self._after_effects = tables, clocks or {}, after_effects
        self._known = dict(known)
        self._readings: dict[Expr, tuple[Expr, Expr]] = {}
        self._beliefs: dict[Expr, Expr] = {}

    def believe(self, beliefs: Mapping[Expr, Expr]) -> None:
        """Each belief is read as the expression beside it."""
        self._beliefs |= beliefs

    def define(self, source: Expr, lowered: Expr) -> None:
        self._known[source] = lowered

    def observe(self, noise: Expr, is_seen: Expr, value: Expr) -> None:
        """Where a reading is known, its noise is `value` and no longer random."""
        self._readings[noise] = is_seen, value

    def __call__(self, expr: Expr) -> Expr:
        if expr not in self._known:
            self._known[expr] = self._lowered(expr)
        return self._known[expr]

    def variate(self, law: Expr, number: Expr) -> Expr:
        """A value from a law, or one step of a growth process."""
        match law.op:
            case "if":
                return op("if", self(law.args[0]), *(self.variate(part, number) for part in law.args[1:]))
            case "per_step":
                return self.variate(law.args[0], number)
            case "mixture":
                values = [self.variate(part, op("another", number)) for part in law.args[1::2]]
                return chosen(number, [self(weight) for weight in law.args[::2]], values)
            case "table":
                return op("mul", STEP, self._over_list(law.args[0], partial(self._table_length, number)))
            case "never":
                return INFINITY
            case "fixed":
                return self(law.args[0])
        return family_of(law.op)(*map(self, law.args)).variate(number)

    def _lowered(self, expr: Expr) -> Expr:
        if is_common(expr):
            return substitute(expr, {TIME_BEFORE: TIME}) if self._after_effects else expr
        if expr in self._beliefs:
            return self(self._beliefs[expr])
        if expr.op in _COSTLY and (looked_up := self._tabulated(expr)) is not None:
            return looked_up
        match expr.op:
            case "ref" if expr.kind == "noise":
                is_seen, value = map(self, self._readings.get(expr, (ZERO, ZERO)))
                return op("if", is_seen, value, op("normal_variate", stream(f"noise {expr.name}")))
            case "ref":
                return expr
            case "cumulative_hazard":
                return self._hazard(expr.args[0], self(expr.args[1]), expr.args[2])
            case "hazard_rate":
                return self._rate(expr.args[0], self(expr.args[1]))
            case "member":
                return self._over_list(expr.args[1], partial(self._member, self(expr.args[0])))
            case "list_sum":
                return self._over_list(expr.args[0], self._list_sum)
        return _in_primitives(expr.op, list(map(self, expr.args)))

    def _tabulated(self, expr: Expr) -> Expr | None:
        """A look-up in its place, if it reads only parts of few values and at most one clock."""

        def size(part: Expr) -> int:
            return size_of(part, self._tables.sizes)

        leaves = [part for part in parts([expr], lambda part: not part.refs or size(part) > 0) if part.refs]
        axes = {part: size(part) for part in leaves if size(part)}
        ages = [part for part in leaves if part.op in ("ref", "since") and part not in axes]
        clocks = {self._clocks.get(age) for age in ages}
        if None in clocks or len(clocks) > 1:
            return None
        clock = next(iter(clocks), None)
        if math.prod(axes.values()) * (len(clock.starts) if clock else 1) > self._tables.room:
            return None
        position = clock.position if clock else ZERO
        for axis, length in axes.items():
            position = op("add", op("mul", const(length), position), self(axis))
        key = (expr, clock and clock.width)
        return op("lookup", self._tables.named(key, partial(_entries, expr, axes, ages, clock)), position)

    def _hazard(self, law: Expr, age: Expr, width: Expr) -> Expr:
        match law.op:
            case "if":
                return op("if", self(law.args[0]), *(self._hazard(part, age, width) for part in law.args[1:]))
            case "mixture":
                hazards = [self._hazard(part, age, width) for part in law.args[1::2]]
                return _mixed_hazard([self(weight) for weight in law.args[::2]], hazards)
            case "table":
                steps = op("floor", op("div", age, width))
                return self._over_list(law.args[0], partial(self._table_hazard, steps))
            case "fixed":
                return op("if", op("lt", age, self(law.args[0])), ZERO, INFINITY)
        return self._parametric("cumulative_hazard", law, age)

    def _parametric(self, function: str, law: Expr, age: Expr) -> Expr:
        if law.op == "never":
            return ZERO
        member = LAWS[law.op](*map(self, law.args))
        if (start := member.start()) is not None and start is not ZERO:
            age = op("if", op("eq", age, start), start, age)
        return member.at(function, age)

    def _rate(self, law: Expr, age: Expr) -> Expr:
        if law.op == "if":
            return op("if", self(law.args[0]), *(self._rate(part, age) for part in law.args[1:]))
        if law.op != "mixture":
            return self._parametric("hazard_rate", law, age)
        weights, laws = [self(weight) for weight in law.args[::2]], law.args[1::2]
        hazards = [self._hazard(part, age, STEP) for part in laws]
        return _mixed_rate(weights, hazards, [self._rate(part, age) for part in laws])

    def _over_list(self, listed: Expr, read: Callable[[Expr], Expr]) -> Expr:
        """`read` is given a list of parameters alone, or else one that is written out."""
        if listed.op == "if" and listed.refs:
            return op("if", self(listed.args[0]), *(self._over_list(part, read) for part in listed.args[1:]))
        return read(listed)

    def _member(self, number: Expr, listed: Expr) -> Expr:
        if listed.op == "list":
            return op("or", *(op("eq", number, self(member)) for member in listed.args))
        return op("listed", self._tables.named(listed, partial(_members, listed)), number)

    def _list_sum(self, listed: Expr) -> Expr:
        return op("add", *map(self, listed.args)) if listed.refs else op("list_sum", listed)

    def _table_hazard(self, steps: Expr, listed: Expr) -> Expr:
        if not listed.refs:
            return op("lookup", self._tables.named(("hazards", listed), partial(_hazards, listed)), steps)
        chances = [(self(chance), op("lt", steps, const(k))) for k, chance in enumerate(listed.args, 1)]
        over = op("add", *(op("if", ahead, ZERO, chance) for chance, ahead in chances))
        left = op("add", *(op("if", ahead, chance, ZERO) for chance, ahead in chances))
        return _hazard_from_tails(over, op("log", left))

    def _table_length(self, number: Expr, listed: Expr) -> Expr:
        if listed.op == "list":
            return op("add", ONE, chosen(number, list(map(self, listed.args))))
        # The length of the list is not known yet, so its cumulative hazard is searched by halves.
        exposure, steps = op("log", op("div", ONE, number)), ZERO
        for power in range(15, -1, -1):
            further = op("add", steps, const(2**power))
            steps = op("if", op("lt", self._table_hazard(further, listed), exposure), further, steps)
        return op("add", ONE, steps)


def _hazard_from_tails(failed: Expr, log_survival: Expr) -> Expr:
    """A cumulative hazard, from whichever of its two tails is known more accurately."""
    return -op("if", op("lt", failed, const(0.5)), op("log1p", -failed), log_survival)


def _mixed_hazard(weights: Sequence[Expr], hazards: Sequence[Expr]) -> Expr:
    pairs = list(zip(weights, hazards, strict=True))
    failed = -op("add", *(weight * op("expm1", -hazard) for weight, hazard in pairs))
    logs = [op("log", weight) - hazard for weight, hazard in pairs]
    largest = op("max", const(-1e300), *logs)
    return _hazard_from_tails(
        failed, largest + op("log", op("add", *(op("exp", log - largest) for log in logs)))
    )


def _mixed_rate(weights: Sequence[Expr], hazards: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    logs = [op("log", weight) - hazard for weight, hazard in zip(weights, hazards, strict=True)]
    shares = [op("exp", log - op("max", *logs)) for log in logs]
    terms = (
        op("if", op("lt", ZERO, share), share * rate, ZERO) for share, rate in zip(shares, rates, strict=True)
    )
    return op("add", *terms) / op("add", *shares)


def _in_primitives(operator: str, args: list[Expr]) -> Expr:
    """An operation of the language, in those that have an instruction."""
    match operator:
        case "rest":
            return native("left", op("add", *args), const(2e-16 * (len(args) - 1)))
        case "mod":
            periods = op("floor", op("div", *args))
            # With a period of `never`, 0 periods would otherwise be 0 times infinity.
            whole = op("if", op("eq", periods, ZERO), ZERO, op("mul", periods, args[1]))
            return op("if", op("eq", args[0], whole), ZERO, args[0] - whole)
        case "leaves":
            return chance_within(op("max", args[1] - args[0], ZERO))
        case "stays":
            return op("exp", op("min", args[0] - args[1], ZERO))
        case "pow" if args[1] is const(2):
            return op("mul", args[0], args[0])
    return rebuilt(operator, args)


def _entries(
    expr: Expr, axes: Mapping[Expr, int], ages: list[Expr], clock: Clock | None, values: Values, slices: int
) -> Floats:
    lines = [
        clock.ages(values, slices) if clock else np.zeros(1),
        *(np.arange(1.0 * n) for n in axes.values()),
    ]
    age, *others = np.meshgrid(*lines, indexing="ij", sparse=True)
    (entries,) = evaluate([expr], values, dict.fromkeys(ages, age) | dict(zip(axes, others, strict=True)))
    return np.broadcast_to(entries, [len(line) for line in lines]).ravel()


def _members(listed: Expr, values: Values, slices: int) -> Floats:
    return np.array(evaluate([listed], values)[0], dtype=np.float64)


def _hazards(listed: Expr, values: Values, slices: int) -> Floats:
    steps = np.arange(len(_members(listed, values, slices)) + 1.0)
    hazard = op("cumulative_hazard", op("table", listed), TIME, ONE)
    return np.asarray(evaluate([hazard], values, {TIME: steps})[0])
