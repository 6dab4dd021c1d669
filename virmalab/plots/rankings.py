"""Parameters and components, ranked by how much they matter."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from virmalab.plots.style import (
    COLOURS,
    ERRORS_IN_INTERVAL,
    GREY,
    INTERVAL,
    SIZE,
    axes,
    legend_beside,
    literal,
    styled,
)

_MOST_BARS = 20


def tornado(
    swings: pd.DataFrame,
    *,
    centre: float,
    title: str,
    x: str,
    errors: pd.DataFrame | None = None,
    ax: Axes | None,
) -> Axes:
    """Each row holds the measure at the parameter's lower value, then at its higher one. The widest is on top.

    `errors` holds the standard error of each bar's length, in the same places.
    """
    ends = swings.assign(centre=centre)
    widths = ends.max(axis=1) - ends.min(axis=1)
    order = np.argsort(-widths.to_numpy(), kind="stable")
    ranked = swings.iloc[order]
    ax = _with_rows(ranked.index, title, x, ax)
    changes = (ranked.iloc[:_MOST_BARS] - centre).to_numpy()
    for side, label in enumerate(swings.columns):
        # Where both ends move the measure one way, the shorter bar is drawn thinner, in front.
        is_inside = (changes.prod(axis=1) > 0) & (np.abs(changes[:, side]) <= np.abs(changes[:, 1 - side]))
        heights = np.where(is_inside, 0.35, 0.7)
        bars = ax.barh(
            range(len(changes)), changes[:, side], heights, left=centre, color=COLOURS[side], label=label
        )
        for bar, inside in zip(bars, is_inside, strict=True):
            bar.set_zorder(2 + inside)
            bar.sticky_edges.x.clear()
    if errors is not None and errors.any(axis=None):
        margins = ERRORS_IN_INTERVAL * errors.to_numpy()[order[:_MOST_BARS]]
        rows = np.arange(len(changes))[:, None] + [-0.12, 0.12]
        tips = (centre + changes).ravel()
        style: dict[str, Any] = {"fmt": "none", "color": "black", "linewidth": 0.8, "zorder": 5}
        ax.errorbar(tips, rows.ravel(), xerr=margins.ravel(), label=INTERVAL, **style)
    ax.axvline(centre, color=GREY, linewidth=0.8, zorder=4)
    legend_beside(ax)
    return ax


def ranked_bars(
    table: pd.DataFrame, *, title: str, x: str, errors: pd.DataFrame | None = None, ax: Axes | None
) -> Axes:
    """A group of bars for each row, in the table's order."""
    ax = _with_rows(table.index, title, x, ax)
    shown, height = table.iloc[:_MOST_BARS], 0.8 / len(table.columns)
    for index, (label, column) in enumerate(shown.items()):
        spread = None if errors is None else errors.iloc[:_MOST_BARS, index]
        places = np.arange(len(shown)) - 0.4 + (index + 0.5) * height
        ax.barh(places, column, height, xerr=spread, color=COLOURS[index], label=str(label))
    legend_beside(ax)
    return ax


def _with_rows(names: "pd.Index[str]", title: str, x: str, ax: Axes | None) -> Axes:
    cut = f" (the first {_MOST_BARS} of {len(names)})" if len(names) > _MOST_BARS else ""
    ax = axes(ax, size=(SIZE[0], max(2.6, 1.2 + 0.24 * min(len(names), _MOST_BARS))))
    ax = styled(ax, title=title + cut, x=x)
    ax.set_yticks(range(min(len(names), _MOST_BARS)), [literal(name) for name in names[:_MOST_BARS]])
    ax.grid(visible=False, axis="y")
    ax.invert_yaxis()
    return ax
