"""Measures against the step, on their way to continuous time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from virmalab.plots.style import ERRORS_IN_INTERVAL, GREY, legend_beside, literal, styled


def towards_limit(
    values: pd.DataFrame,
    errors: pd.DataFrame,
    limits: "pd.Series[float]",
    *,
    unit: str | None,
    ax: Axes | None,
) -> Axes:
    """A line for each row of `values`, relative to its limit so that all share one axis."""
    step = f"step ({unit})" if unit else "step"
    ax = styled(ax, title="Bias of the step and the grids", x=step, y="% from the value in continuous time")
    for name, limit in limits[limits.abs() > 0].items():
        scale = 100 / abs(limit)
        own, spread = (np.asarray(table.loc[str(name)], dtype=float) for table in (values, errors))
        gaps, margins = scale * (own - limit), ERRORS_IN_INTERVAL * scale * spread
        ax.errorbar(values.columns, gaps, margins, marker="o", label=literal(str(name)))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(0, 1.05 * float(values.columns.max()))
    if ax.containers:
        legend_beside(ax)
    return ax
