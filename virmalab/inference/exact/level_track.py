"""A level as a track: one cell for each point of its grid, and the probability of growing from one to another."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers, ragged_indices
from virmalab.core.cache import LRUCache
from virmalab.core.memory import check_memory
from virmalab.core.run import add_note
from virmalab.inference.exact.columns import Classes, Product, taken
from virmalab.inference.exact.level_grid import DROWNED, NEIGHBOURS, LevelReading
from virmalab.inference.exact.tracks import CERTAIN, MoveBlock, Track, Views
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, negative, op, ref
from virmalab.language.increments import position
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import Draw
from virmalab.network.requirements import Requirement

_MOST_OUTSIDE = 1e-6


class GridEnd(NamedTuple):
    """An end of a grid, and how much probability may pass it without showing in a result."""

    tolerated: float
    passing: str
    advice: str


def outside_grid(reading: LevelReading) -> list[Expr]:
    """The conditions that go with `LevelPlan.ends`."""
    level, grid = reading.level, reading.grid
    tops = [grid.high] if reading.farthest is None else [grid.high, reading.farthest]

    def past(value: Expr) -> list[Expr]:
        return [op("lt", value, grid.low), *(op("lt", top, value) for top in tops)]

    # What an effect sets outside may be back inside by the next reading.
    both = zip(past(reading.source), past(level.set_to), strict=True)
    return [op("or", now, op("and", level.is_set, once_set)) for now, once_set in both]


def warn_of_short_grids(ends: Sequence[GridEnd], outside: Floats) -> None:
    """`outside` holds the probability of being past each end, by row."""
    for end, peak in zip(ends, np.nan_to_num(outside).max(axis=0, initial=0.0), strict=True):
        if peak > end.tolerated:
            # Rounded, so that a search does not repeat it in a thousand forms.
            size = 10.0 ** math.floor(math.log10(peak) - 1e-6)
            add_note(
                f"{end.passing}, with a probability over {size:g}. It is held there, which biases the results; "
                f"{end.advice}"
            )


class LevelPlan:
    """Built in two goes, because the speed of a flow may read the views of other tracks."""

    def __init__(self, reading: LevelReading, values: Values, skips: bool) -> None:
        self._reading, self._level, self._values, self._skips = reading, reading.level, values, skips
        self._placed = reading.points(values)
        self._points = self._placed.values
        self._drowned = LRUCache(1)
        self.views = Views(len(self._points), {reading.source: self._points})
        self._falls = False
        self.draws: list[Draw] = []
        """The choice between two points, where an effect sets the level between them."""

    def track(self, ageing_seen: Sequence[Expr], others: Sequence[Classes]) -> Track:
        """`others` are the calendar and the other tracks, as the growth tells them apart."""
        count = len(self._points)
        check_memory(count * count, 24)
        own = self.views.classes(ageing_seen, self._values)
        sources, targets = np.nonzero(self._reach(own, others))
        self._falls = bool(np.any(targets < sources))
        slots, block = self._move_block(own, sources, targets)
        cells, fresh = np.arange(count), count * self._skips
        # With `next_step`, a second run of cells holds the values that an effect has just set.
        view_of, waiting = np.arange(count + fresh) % count, cells[:fresh]
        start = int(position(evaluate([self._level.start], self._values)[0], tuple(self._points)))
        return Track(
            views=self.views,
            view_of=view_of,
            starts=[(start + fresh, ONE)],
            move_counts=np.concatenate([np.bincount(sources, minlength=count), np.ones_like(waiting)]),
            move_cells=np.concatenate([targets, waiting]),
            move_slots=np.concatenate([slots, np.full_like(waiting, CERTAIN)]),
            effect=self._effect(),
            after_effect=np.vstack(
                [np.repeat(cells[:, None] + fresh, len(view_of), axis=1), np.arange(len(view_of))]
            ),
            move_blocks=[block],
        )

    @property
    def ends(self) -> list[GridEnd]:
        """Past the top, a level that only rises and is only compared with thresholds loses nothing."""
        reading = self._reading
        low, high = evaluate([reading.grid.low, reading.grid.high], self._values)

        def end(tolerated: float, what: str, advice: str) -> GridEnd:
            return GridEnd(tolerated, f"{reading.location}: `{self._level.name}` {what}", advice)

        top = _MOST_OUTSIDE if reading.reads_value or self._falls else math.inf
        top = 0.0 if self._placed.cuts_a_threshold else top
        ends = [
            end(_MOST_OUTSIDE, f"goes below its grid, which ends at {low:g}", "lower `from`"),
            end(top, f"goes above its grid, which ends at {high:g}", "raise `to`"),
        ]
        if reading.farthest is not None:
            advice = "raise `to`, unless nothing bounds it: its mean then has no long run"
            ends.append(end(_MOST_OUTSIDE, "goes thousands of times past its grid", advice))
        return ends

    def warn_if_blurred(self, values: Values) -> None:
        if not self._placed.has_thresholds:
            return
        growing = tuple(values[name] for name in sorted(self._level.growth.params))
        if self._placed.blur is not None:
            cause, advice = self._placed.blur
        elif self._drowned.get(growing, lambda: self._reading.is_drowned(values)):
            cause, advice = DROWNED
        else:
            return
        add_note(
            f"{self._reading.location}: `{self._level.name}` {cause}, so exact inference blurs when it reaches a "
            f"threshold; choose {advice}, or use --method sample"
        )

    def _reach(self, own: Classes, others: Sequence[Classes]) -> Integers:
        """Which points can lead to which."""
        count = len(self._points)
        reach = np.zeros((count, count), dtype=np.int64)
        for growth in self._reading.growths:
            if growth.op == "flow":
                sources, places = self._flowed(growth.args[0], own, others)
                reach[sources, np.floor(places).astype(np.int64)] = 1
                reach[sources, np.ceil(places).astype(np.int64)] = 1
            else:
                reach |= np.triu(np.ones_like(reach), -count if growth.op == "wiener_process" else 0)
        return reach

    def _flowed(self, speed: Expr, own: Classes, others: Sequence[Classes]) -> tuple[Integers, Floats]:
        """Each point, in each context, and the position to which a step takes it."""
        contexts = Product([other for other in others if any(f.refs & speed.refs for f in other.columns)])
        check_memory(contexts.size * len(self._points), 64)
        sources, context = ragged_indices(np.full(len(self._points), contexts.size))
        columns = taken(contexts.columns, context) | taken(own.columns, own.of_row[sources])
        (advance,) = evaluate([op("mul", speed, STEP)], self._values, columns)
        return sources, position(self._points[sources] + advance, tuple(self._points))

    def _move_block(self, own: Classes, sources: Integers, targets: Integers) -> tuple[Integers, MoveBlock]:
        """Moves over the same distances share a slot, so an even grid has about as many slots as points."""
        padded = np.concatenate([[-np.inf], self._points, [np.inf]])
        distances = {name: padded[targets + k] - self._points[sources] for k, name in enumerate(NEIGHBOURS)}
        unit = np.diff(self._points).min() * 1e-10
        columns = taken(own.columns, own.of_row[sources])
        rows = Classes(columns | {name: np.rint(own / unit) for name, own in distances.items()}, len(sources))
        block = MoveBlock(
            (op("share", self._level.growth, STEP, *NEIGHBOURS),),
            taken(columns | distances, rows.examples),
            1 + np.arange(len(rows))[None],
            self._level.requirements,
        )
        return 1 + rows.of_row, block

    def _effect(self) -> Expr:
        level, count = self._level, len(self._points)
        if level.is_set is ZERO:
            return const(count)
        place = op("position", level.set_to, op("list", *map(const, self._points.tolist())))
        if self._placed.holds_every_setting:
            return op("if", level.is_set, op("floor", place), const(count))
        lower = op("min", op("floor", place), const(count - 2))
        upwards = op("if", level.is_set, op("add", place, negative(lower)), ZERO)
        finite = Requirement(
            "finite", level.set_to, f"the new value of `{level.name}`", self._reading.location
        )
        chances = (op("add", ONE, negative(upwards)), upwards)
        self.draws = [Draw(f":{level.name}:split", chances, (replace(finite, guard=level.is_set),))]
        return op("if", level.is_set, op("add", lower, ref("draw", self.draws[0].name)), const(count))
