"""How much of a level's fitted spread is that of its grid."""

from collections.abc import Iterator

import numpy as np

from virmalab.language.expr import STEP, Expr, parts
from virmalab.language.numeric import Values, evaluate
from virmalab.network.timeline import Floats
from virmalab.studies.fit.problem import Problem

_MOST_BLUR = 0.05
_SHARES = (np.arange(2000) + 0.5) / 2000


def on_coarse_grids(problem: Problem, estimates: Floats) -> Iterator[str]:
    """The grid spreads each step's growth, so the fitted process needs less spread of its own than the truth."""
    case = problem.freed.model.case.with_values(problem.space.named(estimates))
    for name, level in case.network.levels.items():
        if level.grid is None or not any(own.name == name for own in problem.records.roles.bearing):
            continue
        processes = [
            part
            for part in parts([level.growth])
            if part.op in ("gamma_process", "wiener_process") and not part.refs
        ]
        blur = max((_blur(own, level.grid.cell, case.values) for own in processes), default=0.0)
        if blur > _MOST_BLUR:
            yield (
                f"The grid of `{name}` adds about {blur:.0%} to the variance of its growth. A spread that is "
                "fitted on it is too narrow, and understates risks; fit again with a smaller `cell`."
            )


def _blur(process: Expr, cell: Expr, values: Values) -> float:
    """The variance that comes of splitting one step's growth between two points, as a share of its own."""
    from scipy.special import gammaincinv, ndtri

    first, second, step, width = map(float, evaluate([*process.args[:2], STEP, cell], values))
    if process.op == "gamma_process":
        growths, variance = gammaincinv(first * step, _SHARES) / second, first * step / second**2
    else:
        growths, variance = first * step + second * step**0.5 * ndtri(_SHARES), second**2 * step
    between = growths / width % 1
    return float(np.mean(between * (1 - between))) * width**2 / variance if variance > 0 else 0.0
