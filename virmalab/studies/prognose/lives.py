"""The distribution of each unit's remaining life, reduced as it comes so that no length of life fills the memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import task
from virmalab.language.expr import Expr
from virmalab.studies.prognose.backwards import MOST_LOST, Backwards
from virmalab.studies.prognose.forwards import Forwards
from virmalab.studies.prognose.structure import Gate, has_failed

QUANTILES = (0.05, 0.5, 0.95)
_ROUNDING = 1e-14
_LEFT_OVER = 1e-11
"""Of what has failed: a life is over when no more than this can still fail."""
_NUMBERS_IN_A_BLOCK = 1_000_000
_MOST_SLICES, _MOST_WORK = 20_000_000, 1e10
_MORE_WORK_FOR_THE_RISK = 10

Causes = Mapping[Expr, Backwards | Forwards]


class TooShortError(Exception):
    """The future of these causes was not laid out far enough."""

    def __init__(self, causes: list[Expr]) -> None:
        super().__init__(causes)
        self.causes = causes


@dataclass(eq=False)
class Lives:
    """By unit, in slices. What lies too far to be followed is NaN."""

    mean: Floats
    quantiles: Floats
    failed: Floats
    """The probability of having failed already."""
    risk: Floats
    followed: Floats
    """How far the life was followed: infinite if to its end."""

    @classmethod
    def joined(cls, batches: Sequence["Lives"], places: Sequence[int]) -> "Lives":
        """The units at these places, among those of all the batches."""
        by_field = ([getattr(own, field.name) for own in batches] for field in fields(cls))
        return cls(*(np.concatenate(own)[places] for own in by_field))

    def note(self, units: Integers, failed: Floats, first: int, within: int) -> None:
        """`failed` is by unit and by slice, from the `first`."""
        self.mean[units] += (1 - failed).sum(axis=1)
        if first == 0:
            self.failed[units] = failed[:, 0]
        if first <= within < first + failed.shape[1]:
            self.risk[units] = failed[:, within - first]
        for column, share in enumerate(np.array(QUANTILES) - 1e-12):
            crossing = np.isnan(self.quantiles[units, column]) & (failed[:, -1] >= share)
            self.quantiles[units[crossing], column] = first + (failed[crossing] >= share).argmax(axis=1)

    def close(self, units: Integers, ever: Floats) -> None:
        """Nothing more will fail, so what is not reached yet never is."""
        self.quantiles[units] = np.where(np.isnan(self.quantiles[units]), np.inf, self.quantiles[units])
        self.risk[units] = np.where(np.isnan(self.risk[units]), ever, self.risk[units])


def lives_of(
    tree: Gate | Expr, causes: Causes, count: int, within: int, keep_curve: bool
) -> tuple[Lives, Floats]:
    """The lives of `count` units and, if it is kept, the first one's probability of having failed by each slice."""
    unknown = np.full(count, np.nan)
    quantiles = np.full((count, len(QUANTILES)), np.nan)
    lives = Lives(np.zeros(count), quantiles, unknown.copy(), unknown.copy(), np.full(count, np.inf))
    units, first, work, curve = np.arange(count), 0, 0, [np.zeros(0)]
    with task("Slices ahead") as advance:
        while len(units) and _may_go_on(first, work, within):
            widest = max(len(units) * len(causes), *(own.width for own in causes.values()))
            length = max(1, min(16 + first // 4, _NUMBERS_IN_A_BLOCK // widest))
            failed, is_over, cost = _block(tree, causes, units, length)
            lives.note(units, failed, first, within)
            lives.close(units[is_over], failed[is_over, -1])
            if keep_curve:
                curve.append(failed[0])
            units, first, work = units[~is_over], first + length, work + cost
            advance(length)
    lives.followed[units], lives.mean[units] = first - 1, np.nan
    if not isinstance(tree, Gate) and isinstance(only := causes[tree], Backwards):
        lives.mean[units] = only.solved_means(units, _MOST_WORK)
    is_certain = has_failed(tree, {cause: own.is_certain for cause, own in causes.items()}) > 0.5
    lives.mean[~is_certain] = np.inf
    return lives, np.concatenate(curve)


def _may_go_on(slices: int, work: int, within: int) -> bool:
    """The risk was asked for by name, so more is spent on it, unless it is out of reach anyway."""
    is_near = slices <= within and work * within <= _MORE_WORK_FOR_THE_RISK * _MOST_WORK * slices
    return slices < _MOST_SLICES and (work < _MOST_WORK or is_near)


def _block(tree: Gate | Expr, causes: Causes, units: Integers, length: int) -> tuple[Floats, np.ndarray, int]:
    """By unit: the probability of having failed by each of the next slices, and whether no more can. And the work."""
    by_cause, work = {}, 0
    for cause, own in causes.items():
        by_cause[cause], cost = own.advance(length, units)
        work += cost
    if short := [cause for cause, own in causes.items() if own.lost()[units].max() > MOST_LOST]:
        raise TooShortError(short)
    failed = has_failed(tree, by_cause)
    failed[failed > 1 - _ROUNDING] = 1.0
    utmost = {cause: by_cause[cause][:, -1] + own.pending(units) for cause, own in causes.items()}
    to_come = has_failed(tree, utmost) - failed[:, -1]
    return failed, to_come <= _LEFT_OVER * failed[:, -1] + 1e-40, work
