"""The grid of a level: the points on which it is held when it is not sampled, and whether their ends can show.

A value between two points is split between them so as to keep its mean. A threshold lies halfway between two
points, on the edge of their cells, which makes the error of second order in the width of a cell.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.memory import check_memory
from virmalab.errors import ModelError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, op, parts, ref
from virmalab.language.increments import position
from virmalab.language.laws import LAWS, only_rises
from virmalab.language.numeric import TOLERANCE, Values, close, evaluate
from virmalab.network.nodes import Level, Network

_JUMPS = ("lt", "le", "floor")
_INNER_LAWS = {"per_step": slice(None), "if": slice(1, None), "mixture": slice(1, None, 2)}
_MOST_POSSIBLE_VALUES = 256
_BISECTIONS = 60
_FAR = 8.0 ** np.arange(-1, 6)
"""In lengths of the grid: a few points past its top keep the mean right, long after the last threshold."""
_FINEST = 1 / 16
"""Of a cell: how near to a threshold a starting value may pull its two points."""
_TRIED_CELLS = np.arange(-32, 33) / 4
_MOST_ADDED_VARIANCE = 0.5
NEIGHBOURS = tuple(ref("distance", name) for name in ("below", "point", "above"))


class Diffusion(NamedTuple):
    """Numerical diffusion: why a level passes a threshold at other times on its grid than off it, and the remedy."""

    cause: str
    advice: str = "a smaller `cell`"


TOO_LITTLE_VARIANCE = Diffusion("varies much less than a cell in one step")
_SPLIT_AMOUNTS = Diffusion("does not grow by whole cells", "a `cell` that divides what a step adds")
_SPLIT_SETTINGS = Diffusion("is set between two points of its grid")
_VARYING_AMOUNTS = Diffusion("grows by certain amounts that change with the time, an age or a level")
LANDS = Diffusion(
    "is not always random in its growth, and can land on or near a limit",
    "a limit that is a `cell` or more away from any sum of the certain amounts",
)


@dataclass(frozen=True, eq=False)
class GridPoints:
    values: Floats
    """Increasing. The first is below the grid and the last is above it: they gather what leaves it."""
    holds_every_setting: bool
    """Whether effects only ever set the level to one of them."""
    cuts_a_threshold: bool
    """Whether one lies above the grid."""
    has_thresholds: bool
    """Whether it is compared with any value within the grid."""
    diffusion: Diffusion | None
    """How values that are certain come to be split between points, if they do."""


class LevelGrid:
    """How a model and some expressions read one level, whatever the values of the parameters.

    That decides where its points go: `points` places them around the thresholds that it is compared with.
    """

    def __init__(
        self, network: Network, level: Level, averaged: Sequence[Expr], read: Sequence[Expr]
    ) -> None:
        """Of the expressions in `averaged`, only the expected value is wanted. Those in `read` are read in full."""
        assert level.grid is not None
        self.level, self.declared, self.source = level, level.grid, ref("level", level.name)
        self.location = network.nodes[level.name].location
        # The whole model places the points, so that they do not change with what is asked of it.
        others = [*read, *(expr for expr in averaged if expr is not self.source)]
        everything = list(parts([*_everything(network), *others], self._ignores))
        self._crossings = self._crossings_of(part for part in everything if part.op in _JUMPS)
        self._equalities = self._crossings_of(part for part in everything if part.op == "eq")
        self._memberships = [part for part in everything if part.op == "member"]
        self.growths = branches(level.growth)
        if self.source not in averaged and all(map(only_rises, self.growths)):
            # How fast it goes on rising past its grid then shows in nothing.
            others = list(Counter(others) - Counter(level.ageing_exprs))
        self.reads_value = self.source in parts(
            others, lambda part: self._ignores(part) or self._only_compares(part)
        )
        """Whether more than its mean is read of it, and more than which thresholds it has passed."""
        length = self.declared.high - self.declared.low
        far_end = op("add", self.declared.high, op("mul", length, const(_FAR[-1] / 2)))
        self.farthest = far_end if self.source in averaged and not self.reads_value else None
        """If its mean is read, and otherwise only thresholds: the value past which even far points hold it."""
        self._settings = possible_values(level.set_to)
        unrounded = parts(self._settings, lambda part: part.whole)
        copied = [
            network.levels[part.name] for part in unrounded if part.op == "ref" and part.kind == "level"
        ]
        self._copies_a_real = any(None in _amounts(other.growth) for other in copied)

    @property
    def structural_params(self) -> set[str]:
        """The parameters that place the points, or decide which of them lead to which."""
        certain = [part for part in parts(self.growths) if part.op in ("flow", "fixed")]
        placing = (
            self.declared.low,
            self.declared.high,
            self.declared.cell,
            self.level.start,
            self.level.set_to,
        )
        compared = (*self._crossings, *self._equalities, *self._memberships)
        return {name for expr in (*placing, *compared, *certain) for name in expr.params}

    def points(self, values: Values) -> GridPoints:
        grid = self.declared
        low, high, cell, start = map(
            float, evaluate([grid.low, grid.high, grid.cell, self.level.start], values)
        )
        if not low <= start <= high:
            problem = f"`{self.level.name}` starts at {start:g}, outside its grid, from {low:g} to {high:g}"
            raise ModelError(f"{problem}; change `from` or `to`", self.location)
        check_memory((high - low) / cell, 1000)
        settings = [float(value) for value in evaluate((s for s in self._settings if not s.refs), values)]
        inside = [value for value in settings if low <= value <= high]
        amounts = list(_amounts(self.level.growth))
        known = [amount for amount in amounts if amount is not None and not amount.refs]
        in_cells = np.array(evaluate(known, values)) / cell
        splits_amounts = not (np.isfinite(in_cells) & close(in_cells, np.rint(in_cells))).all()
        is_clock = len(known) == len(amounts) and not splits_amounts
        # One that only holds the values of a continuous level is as continuous as that.
        is_whole = is_clock and (in_cells.any() or not self._copies_a_real)
        equalities = [*self._equalities, *self._listed_equalities(values)]
        # Unless the points are the very values of the level, none may pass for a value that it is to equal.
        crossings = self._crossings if is_whole else [*self._crossings, *equalities]
        thresholds = self._thresholds(crossings, values, low, high, cell)
        within = thresholds[(thresholds >= low - TOLERANCE * cell) & (thresholds <= high + TOLERANCE * cell)]
        if is_whole:
            points = _lattices([start, *inside], low, high, cell)
        else:
            points = _around(within, np.array([start, *inside]), low, high, cell)
        if self.farthest is not None and len(within) == len(thresholds):
            points = np.concatenate([points, points[-1] + (high - low) * _FAR])
        diffusion = None
        if splits_amounts:
            diffusion = _SPLIT_AMOUNTS
        elif any(amount is not None and amount.refs for amount in amounts):
            diffusion = _VARYING_AMOUNTS
        elif is_whole and self._sets_between(points[(points >= low) & (points <= high)], values):
            diffusion = _SPLIT_SETTINGS
        elif not is_whole and _lands_near(within / cell, np.array([start, *inside]) / cell, in_cells):
            diffusion = LANDS
        return GridPoints(
            points,
            holds_every_setting=len(inside) == len(self._settings),
            cuts_a_threshold=len(within) < len(thresholds),
            has_thresholds=bool(len(within) or equalities),
            diffusion=diffusion,
        )

    def varies_too_little(self, values: Values) -> bool:
        return added_variance(self.level, values) > _MOST_ADDED_VARIANCE

    def _sets_between(self, points: Floats, values: Values) -> bool:
        of_itself = [setting for setting in self._settings if setting.refs == {self.source}]
        return any(
            (position(new_values, tuple(points)) % 1).any()
            for new_values in evaluate(of_itself, values, {self.source: points})
        )

    def _listed_equalities(self, values: Values) -> list[Expr]:
        """The crossings of `x in listed`, whose members only the parameters tell."""
        return self._crossings_of(
            op("eq", membership.args[0], const(float(member)))
            for membership in self._memberships
            for listed in possible_values(membership.args[1])
            if not listed.refs
            for member in evaluate([listed], values)[0]
        )

    def _ignores(self, part: Expr) -> bool:
        return self.source not in part.refs

    def _only_compares(self, part: Expr) -> bool:
        return part.op in _JUMPS and all(
            value.refs == {self.source} or self._ignores(value) for value in possible_values(_argument(part))
        )

    def _crossings_of(self, jumps: Iterable[Expr]) -> list[Expr]:
        """Expressions of the level alone, whose whole part changes where one of the `jumps` does."""
        crossings = (
            value if jump.op == "floor" else op("min", ZERO, op("max", -ONE, value))
            for jump in jumps
            for value in possible_values(_argument(jump))
            if value.refs == {self.source}
        )
        return list(dict.fromkeys(crossings))

    def _thresholds(
        self, crossings: Sequence[Expr], values: Values, low: float, high: float, cell: float
    ) -> Floats:
        far = (high - low) * 2.0 ** np.arange(-8, 30)
        probes = np.concatenate([low - far[::-1], np.arange(low, high, cell / 2), [high], high + far])
        changes = [at for crossing in crossings for at in self._changes(crossing, values, probes)]
        # Below the grid, only a level that falls can meet one, and its leaving is reported anyway.
        return _distinct([at for at in changes if at >= low - TOLERANCE * cell], cell)

    def _changes(self, crossing: Expr, values: Values, probes: Floats) -> Floats:
        """Where the whole part of an expression changes, by bisection between the probes."""

        def side(at: Floats) -> Floats:
            return np.asarray(np.floor(evaluate([crossing], values, {self.source: at})[0]))

        sides = side(probes)
        changes = np.flatnonzero(sides[1:] > sides[:-1]), np.flatnonzero(sides[1:] < sides[:-1])
        before = np.concatenate(changes)
        left, right = probes[before], probes[before + 1]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (left + right) / 2
            same = side(middle) == sides[before]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        return right


def branches(choice: Expr) -> list[Expr]:
    """The laws, or the growths, that some `if`s choose between."""
    return [law for branch in choice.args[1:] for law in branches(branch)] if choice.op == "if" else [choice]


def heavy_tail(exprs: Iterable[Expr], values: Values) -> str | None:
    """If a law in the expressions has an infinite variance, the words that say so. Conditions are taken both ways."""
    for law in (part for part in parts(exprs) if part.op in LAWS):
        if (power := LAWS[law.op](*law.args).tail_power()) is not None:
            least = min(evaluate([p for p in possible_values(power) if not p.refs], values), default=0.0)
            if least <= 2:
                moment, verb = "mean" if 0 < least <= 1 else "variance", "is" if least else "may be"
                return f"a `{law.op}` law whose {moment} {verb} infinite"
    return None


def added_variance(level: Level, values: Values) -> float:
    """The share that splitting a random growth between points adds to its variance. It is told on finer points."""
    assert level.grid is not None
    growths = [
        growth for growth in possible_values(level.growth) if not growth.refs and None in _amounts(growth)
    ]
    (cell,) = evaluate([level.grid.cell], values)
    padded = cell * np.concatenate([[-np.inf], _TRIED_CELLS, [np.inf]])
    distances = dict(zip(NEIGHBOURS, (padded[:-2], padded[1:-1], padded[2:]), strict=True))
    shares = evaluate([op("share", growth, STEP, *NEIGHBOURS) for growth in growths], values, distances)
    variance = sum(probs @ (_TRIED_CELLS - probs @ _TRIED_CELLS) ** 2 for probs in shares)
    added = sum(probs @ (_TRIED_CELLS % 1 * (1 - _TRIED_CELLS % 1)) for probs in shares)
    return float(added / variance) if variance > 0 else 0.0


def _amounts(growth: Expr) -> Iterator[Expr | None]:
    """What one step can add, or a multiple of which it adds; None for an amount that varies continuously."""
    if growth.op == "flow":
        yield from (op("mul", speed, STEP) for speed in possible_values(growth.args[0]))
    elif growth.op == "fixed":
        yield from possible_values(growth.args[0])
    elif growth.op == "table":
        yield STEP
    elif growth.op in _INNER_LAWS:
        for law in growth.args[_INNER_LAWS[growth.op]]:
            yield from _amounts(law)
    else:
        yield None


@lru_cache(maxsize=4096)
def possible_values(expr: Expr) -> tuple[Expr, ...]:
    """What a number can come to, with each condition taken both ways. With too many ways, itself."""
    if not expr.refs or expr.op in ("ref", "since"):
        return (expr,)
    if expr.is_condition:
        return ZERO, ONE
    if expr.op in ("if", "select", "min", "max"):
        options = expr.args[1:] if expr.op in ("if", "select") else expr.args
        return tuple(dict.fromkeys(value for branch in options for value in possible_values(branch)))
    if expr.op == "add" and len(expr.args) > 2:
        # Folded two at a time, a count of many conditions has few values.
        choices = [possible_values(op("add", *expr.args[:-1])), possible_values(expr.args[-1])]
    else:
        choices = [possible_values(arg) for arg in expr.args]
    if math.prod(map(len, choices)) > _MOST_POSSIBLE_VALUES:
        return (expr,)
    return tuple(dict.fromkeys(op(expr.op, *args) for args in itertools.product(*choices)))


def _lands_near(thresholds: Floats, starts: Floats, amounts: Floats) -> bool:
    """Whether a sum of some whole `amounts` may lead from a start to within 1 of a threshold. All are in cells."""
    stride = math.gcd(*(round(amount) for amount in amounts.tolist()))
    if not stride:
        return False
    distances = thresholds[:, None] - starts
    strides = np.clip(
        np.rint(distances / stride), -np.inf if amounts.min() < 0 else 1, np.inf if amounts.max() > 0 else -1
    )
    return bool((abs(distances - strides * stride) < 1 - 1e-6).any())


def _argument(jump: Expr) -> Expr:
    return jump.args[0] if jump.op == "floor" else jump.args[0] - jump.args[1]


def _everything(network: Network) -> list[Expr]:
    lasting = [ref("state", name) for name in network.components] + [ref("level", n) for n in network.levels]
    return [
        *(node.value for node in network.nodes.values()),
        *(expr for source in lasting for expr in network.definition(source)),
        *(expr for draw in network.draws.values() for expr in draw.exprs),
        *(indicator.value for indicator in network.indicators.values()),
        network.failure or ZERO,
    ]


def _distinct(points: Iterable[float], cell: float) -> Floats:
    ordered = np.sort(np.fromiter(points, dtype=np.float64))
    return ordered[np.diff(ordered, prepend=-np.inf) > 1e-6 * cell]


def _lattices(starts: Sequence[float], low: float, high: float, cell: float) -> Floats:
    """For a clock: every value that it can take, so that nothing is ever split."""
    points: list[float] = []
    for start in starts:
        first, last = math.ceil((low - start) / cell - 1e-6), math.floor((high - start) / cell + 1e-6)
        points += (start + cell * np.arange(first, last + 1)).tolist()
    inside = _distinct(points, cell)
    return np.concatenate([[inside[0] - cell], inside, [inside[-1] + cell]])


def _around(thresholds: Floats, starts: Floats, low: float, high: float, cell: float) -> Floats:
    """The centres of the cells, moved where need be to have each threshold halfway between two of them."""
    apart = np.diff(thresholds, prepend=-np.inf, append=np.inf) / 2
    from_starts = abs(thresholds[:, None] - starts).min(axis=1)
    halves = np.minimum.reduce([apart[:-1], apart[1:], np.clip(from_starts, _FINEST * cell, cell / 2)])
    points = _distinct([*starts, *(thresholds - halves), *(thresholds + halves)], cell)

    def added(candidates: Floats, room: Floats | float) -> Floats:
        """With those that have this much room, and do not come between a threshold and its two points."""
        between = (abs(candidates[:, None] - thresholds) < halves).any(axis=1)
        clear = abs(candidates[:, None] - points).min(axis=1) >= room * (1 - 1e-6)
        return _distinct([*points, *candidates[clear & ~between]], cell)

    # Cells widen by degrees away from two thresholds that are close together.
    for doubling in 2.0 ** np.arange(1, 20):
        if (narrow := halves * doubling < cell * (1 - 1e-6)).any():
            for side in (-1, 1):
                reach = halves[narrow] * (2 * doubling - 1)
                points = added(thresholds[narrow] + side * reach, reach / 3)
    points = added(np.array([low]), 1e-6 * cell)
    points = added(low + cell * (np.arange(math.ceil((high - low) / cell)) + 0.5), cell / 2)
    below = [low - cell / 2] if points[0] >= low else []
    above = [max(high + cell / 2, points[-1] + cell / 2)] if points[-1] <= high else []
    return np.concatenate([below, points, above])
