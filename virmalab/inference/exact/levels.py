"""A level as a state variable: one local state for each point of its grid, which `network/levels.py` places.

What grows to a value between two points is split between them so as to keep its mean. So from the point x_i,

    P(x_i -> x_j) = E[ hat_j(x_i + growth in one step) ]

where hat_j is 1 at x_j, 0 at its two neighbours, and linear between. The operation `share` is that expectation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers, distinct_rows, ragged_indices, take_rows
from virmalab.core.cache import LRUCache
from virmalab.core.memory import check_memory
from virmalab.core.run import add_note
from virmalab.inference.exact.coefficients import SLOT_OF_ONE, CoefficientBlock
from virmalab.inference.exact.tables import Configurations, Partition
from virmalab.inference.exact.variables import Labels, StateVariable
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, op, ref
from virmalab.language.increments import position
from virmalab.language.numeric import Values, evaluate
from virmalab.network.levels import LANDS, NEIGHBOURS, TOO_LITTLE_VARIANCE, LevelGrid, heavy_tail
from virmalab.network.nodes import Draw
from virmalab.network.requirements import Requirement

_MOST_OUTSIDE = 1e-6


class CoarseGridNote(str):
    """A note on a bias that finer cells remove, and that shows in how the figures change with them."""


class ShortGridNote(str):
    """A note on a bias that a longer grid removes, and that shows in how the figures change with it."""


class CutThresholdNote(ShortGridNote):
    """The same where a threshold lies past the end. The figures may not change until the grid gets there."""


class GridEnd(NamedTuple):
    """An end of a grid, how much probability may pass it without showing in a result, and what to say if more."""

    tolerated: float
    problem: str
    advice: str


def outside_grid(grid: LevelGrid) -> list[Expr]:
    """The condition of being past each of `LevelBuilder.ends`."""
    level, low, high = grid.level, grid.declared.low, grid.declared.high
    tops = [high] if grid.farthest is None else [high, grid.farthest]

    def past(value: Expr) -> list[Expr]:
        return [op("lt", value, low), *(op("lt", top, value) for top in tops)]

    # What an effect sets outside may be back inside by the next decision stage.
    both = zip(past(grid.source), past(level.set_to), strict=True)
    return [op("or", now, op("and", level.is_set, once_set)) for now, once_set in both]


def note_short_grids(ends: Sequence[GridEnd], outside: Floats) -> None:
    """`outside` is the probability of being past each end: (rows, ends)."""
    for end, peak in zip(ends, np.nan_to_num(outside).max(axis=0, initial=0.0), strict=True):
        if peak > end.tolerated:
            # Rounded, so that a search does not repeat it in a thousand forms.
            size = 10.0 ** math.floor(math.log10(peak) - 1e-6)
            note = f"{end.problem}, with a probability over {size:g}. It is held there, which biases the results; "
            add_note((ShortGridNote if end.tolerated else CutThresholdNote)(note + end.advice))


class LevelBuilder:
    """Gives `labels` first and `build`s later, because the speed of a flow may read the labels of others."""

    def __init__(self, grid: LevelGrid, values: Values, skips_after_effect: bool) -> None:
        self._grid, self._level, self._values, self._skips = grid, grid.level, values, skips_after_effect
        self._placed = grid.points(values)
        self._points = self._placed.values
        self._varies_too_little = LRUCache(1)
        self.labels = Labels(len(self._points), {grid.source: self._points})
        self._can_fall = False
        self.draws: list[Draw] = []
        """Once built: the choice between two points, where an effect sets the level between them."""

    def build(self, ageing_features: Sequence[Expr], others: Sequence[Partition]) -> StateVariable:
        """`others` are the calendar and the other variables, as the growth tells them apart."""
        count = len(self._points)
        check_memory(count * count, 24)
        point_classes = self.labels.partition(ageing_features, self._values)
        sources, targets = np.nonzero(self._reachable(point_classes, others))
        self._can_fall = bool(np.any(targets < sources))
        slots, block = self._move_block(point_classes, sources, targets)
        # With `next_step`, a second copy of the points holds the values that an effect has just set.
        points, just_set = np.arange(count), count * self._skips
        label_of, skipping = np.arange(count + just_set) % count, points[:just_set]
        start = int(position(evaluate([self._level.start], self._values)[0], tuple(self._points)))
        return StateVariable(
            labels=self.labels,
            label_of=label_of,
            initial=[(start + just_set, ONE)],
            move_counts=np.concatenate([np.bincount(sources, minlength=count), np.ones_like(skipping)]),
            move_targets=np.concatenate([targets, skipping]),
            move_factors=np.concatenate([slots, np.full_like(skipping, SLOT_OF_ONE)]),
            effect=self._effect(),
            # One effect for each point that it can be set to, then one that leaves it as it is.
            after_effect=np.vstack(
                [np.repeat(points[:, None] + just_set, len(label_of), axis=1), np.arange(len(label_of))]
            ),
            move_blocks=[block],
        )

    @property
    def ends(self) -> list[GridEnd]:
        """Past the top, a level that only rises and is only compared with thresholds loses nothing."""
        grid = self._grid
        low, high = evaluate([grid.declared.low, grid.declared.high], self._values)

        def end(tolerated: float, what: str, advice: str) -> GridEnd:
            return GridEnd(tolerated, f"{grid.location}: `{self._level.name}` {what}", advice)

        top = _MOST_OUTSIDE if grid.reads_value or self._can_fall else math.inf
        top = 0.0 if self._placed.cuts_a_threshold else top
        ends = [
            end(_MOST_OUTSIDE, f"goes below its grid, which ends at {low:g}", "lower `from`"),
            end(top, f"goes above its grid, which ends at {high:g}", "raise `to`"),
        ]
        if grid.farthest is not None:
            advice = "raise `to`, unless nothing bounds it: its mean then has no long run"
            ends.append(end(_MOST_OUTSIDE, "goes thousands of times past its grid", advice))
        return ends

    def note_biases(self, values: Values) -> None:
        """Say so if the grid cuts off a heavy tail, or spreads the time at which the level reaches a threshold."""
        is_averaged = self._grid.reads_value or self._grid.farthest is not None
        if is_averaged and (law := heavy_tail([self._level.growth], values)):
            add_note(
                f"{self._grid.location}: `{self._level.name}` grows by {law}. Its grid cuts that tail off, so its mean "
                "may be far too low; ask for the chance of passing a threshold"
            )
        if not self._placed.has_thresholds:
            return
        growth_values = tuple(values[name] for name in sorted(self._level.growth.params))
        if self._placed.diffusion is not None:
            cause, advice = self._placed.diffusion
        elif self._varies_too_little.get(growth_values, lambda: self._grid.varies_too_little(values)):
            cause, advice = TOO_LITTLE_VARIANCE
        else:
            return
        note = (
            f"{self._grid.location}: `{self._level.name}` {cause}, so exact inference blurs when it reaches a "
            f"threshold; choose {advice}, or use --method sample"
        )
        add_note(note if cause == LANDS.cause else CoarseGridNote(note))

    def _reachable(self, point_classes: Partition, others: Sequence[Partition]) -> Integers:
        """(points, points): 1 where one step can lead from the first to the second."""
        count = len(self._points)
        reachable = np.zeros((count, count), dtype=np.int64)
        for growth in self._grid.growths:
            if growth.op == "flow":
                sources, positions = self._flowed(growth.args[0], point_classes, others)
                reachable[sources, np.floor(positions).astype(np.int64)] = 1
                reachable[sources, np.ceil(positions).astype(np.int64)] = 1
            else:
                reachable |= np.triu(np.ones_like(reachable), -count if growth.op == "wiener_process" else 0)
        return reachable

    def _flowed(
        self, speed: Expr, point_classes: Partition, others: Sequence[Partition]
    ) -> tuple[Integers, Floats]:
        """Each point, in each configuration of what the speed reads, and the position to which a step takes it."""
        parents = Configurations(
            [other for other in others if any(feature.refs & speed.refs for feature in other.columns)]
        )
        check_memory(parents.size * len(self._points), 64)
        sources, configurations = ragged_indices(np.full(len(self._points), parents.size))
        columns = take_rows(parents.columns, configurations)
        columns |= take_rows(point_classes.columns, point_classes.class_of[sources])
        (advance,) = evaluate([op("mul", speed, STEP)], self._values, columns)
        return sources, position(self._points[sources] + advance, tuple(self._points))

    def _move_block(
        self, point_classes: Partition, sources: Integers, targets: Integers
    ) -> tuple[Integers, CoefficientBlock]:
        """Moves over the same distances share a slot, so an even grid has about as many slots as points."""
        padded = np.concatenate([[-np.inf], self._points, [np.inf]])
        unit = np.diff(self._points).min() * 1e-10
        # The three distances follow from that to the target and the gaps around it, which take few values.
        gaps = np.unique(np.rint(np.diff(padded) / unit), return_inverse=True)[1]
        to_target = np.rint((self._points[targets] - self._points[sources]) / unit)
        columns = (point_classes.class_of[sources], gaps[targets], gaps[targets + 1])
        examples, class_of = distinct_rows(
            [*columns, np.searchsorted(np.unique(to_target), to_target)], len(sources)
        )
        sources, targets = sources[examples], targets[examples]
        distances = {name: padded[targets + k] - self._points[sources] for k, name in enumerate(NEIGHBOURS)}
        block = CoefficientBlock(
            (op("share", self._level.growth, STEP, *NEIGHBOURS),),
            take_rows(point_classes.columns, point_classes.class_of[sources]) | distances,
            1 + np.arange(len(examples))[None],
            self._level.requirements,
        )
        return 1 + class_of, block

    def _effect(self) -> Expr:
        level, count = self._level, len(self._points)
        if level.is_set is ZERO:
            return const(count)
        place = op("position", level.set_to, op("list", *map(const, self._points.tolist())))
        if self._placed.holds_every_setting:
            return op("if", level.is_set, op("floor", place), const(count))
        lower = op("min", op("floor", place), const(count - 2))
        upwards = op("if", level.is_set, place - lower, ZERO)
        finite = Requirement("finite", level.set_to, f"the new value of `{level.name}`", self._grid.location)
        chances = (ONE - upwards, upwards)
        self.draws = [Draw(f":{level.name}:split", chances, (replace(finite, guard=level.is_set),))]
        return op("if", level.is_set, op("add", lower, ref("draw", self.draws[0].name)), const(count))
