"""The highest point of the likelihood, from the model's values and from guesses that need none."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.studies.fit.climbing import Ascent, Landscape, Point, climb, is_smooth_top
from virmalab.studies.fit.domains import Kind
from virmalab.studies.fit.em import Counting, Iterate
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.space import Positive, Shares, Space

_SLOPE = 1e-5
"""At which a search has ended."""
_SAME_HEIGHT = 5e-3
_OFF_THE_EDGE = 7.0
_SLOWER = {"time": 1.0, "log time": 1.0, "rate": -1.0, "per step": -1.0, "delay": -1.0}
"""The way in which each kind of unknown moves when stays get longer and less sharp."""
_EM_BEFORE_GRADIENTS, _MOST_EM = 25, 2_000


class Summit(NamedTuple):
    path: list[Iterate]
    converged: bool
    is_confirmed: bool
    """False if several searches were made, and only one came this high."""
    is_smooth: bool
    """False at a kink, or against an edge beyond which the model makes no sense."""
    others: list[Point]
    """Where each search began to climb, and where it ended."""

    @property
    def x(self) -> Floats:
        return self.path[-1].x


def written_start(space: Space, likelihood: Likelihood) -> Floats:
    """The model's values, moved off any edge, where slopes vanish."""
    x = space.coordinates(np.nan_to_num(space.flat(likelihood.case.values), posinf=1e300))
    return np.where(
        (x <= space.limits[0]) | (x >= space.limits[1]), np.clip(x, -_OFF_THE_EDGE, _OFF_THE_EDGE), x
    )


def guesses(
    space: Space, kinds: Mapping[str, Kind], steps: float, random: np.random.Generator
) -> list[Floats]:
    """Neutral values, the same with longer and shorter stays, and random ones. A unit is watched for `steps`."""
    centre, slower, spread = np.zeros(space.size), np.zeros(space.size), np.ones(space.size)
    for block, members, own in space.parts():
        kind = kinds.get(space.unknowns[members[0]].parameter)
        slower[own] = _SLOWER.get(kind or "", 0.0)
        if kind == "shape":
            centre[own], spread[own] = 0.5, 0.5
        elif isinstance(block, Shares):
            centre[own] = -np.log(steps if kind == "per step" else np.arange(block.size, 0, -1))
        elif isinstance(block, Positive) and kind is None:
            spread[own] = 3.0
    along = [centre + shift * slower for shift in ((0, -2, -1, 1, 3) if slower.any() else (0,))]
    around = centre + spread * random.normal(size=(8 + 2 * space.size, space.size))
    return [space.within(x) for x in (*along, *around)]


def highest(
    landscape: Landscape,
    starts: Sequence[Floats],
    *,
    least: int = 1,
    counting: Counting | None = None,
    only_em: bool = False,
) -> Summit:
    """Search from `least` starts, and from more until two agree. Of equal heights the first wins."""
    most, gain = (_MOST_EM, 1e-10) if only_em else (_EM_BEFORE_GRADIENTS, 1e-2)
    limits, searches = landscape.space.limits, list[tuple[list[Iterate], Ascent]]()
    for start in starts:
        counted = counting.iterates(start, most, gain) if counting else [Iterate(start, np.nan)]
        known = [ascent.top for _, ascent in searches]
        searches.append(
            (counted[:-1], climb(landscape, landscape(counted[-1].x), limits, _SLOPE, known=known))
        )
        heights = np.array([ascent.top.height for _, ascent in searches])
        is_best = heights >= heights.max() - _SAME_HEIGHT
        if len(searches) >= least and is_best.sum() >= 2:
            break
    counted, ascent = searches[int(np.argmax(is_best))]
    return Summit(
        path=[*counted, *(Iterate(point.x, point.height) for point in ascent.path)],
        converged=ascent.converged,
        is_confirmed=len(searches) == 1 or bool(is_best.sum() >= 2),
        is_smooth=is_smooth_top(ascent.top, limits),
        others=[point for _, own in searches for point in (own.path[0], own.top)],
    )
