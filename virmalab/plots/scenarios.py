"""Scenarios side by side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from virmalab.plots.style import (
    COLOURS,
    ERRORS_IN_INTERVAL,
    GREY,
    SIZE,
    axes,
    legend_beside,
    literal,
    short_number,
    styled,
)


def against_baseline(totals: pd.DataFrame, errors: pd.DataFrame, *, baseline: str, ax: Axes | None) -> Axes:
    """A group of bars for each row of `totals`, scaled so that rows in different units share one axis."""
    lengths = totals.where(np.isfinite(totals), 0.0)  # What is not finite has a label, and no bar.
    reference = lengths[baseline].abs()
    scale = "" if reference.all() else " (of the largest, where that is 0 or infinite)"
    reference = reference.where(reference > 0, lengths.abs().max(axis=1)).replace(0, 1)
    ax = axes(ax, size=(SIZE[0], max(2.6, 1.1 + len(totals) * (0.12 + 0.17 * len(totals.columns)))))
    is_sampled = errors.any(axis=None)
    title = "Scenarios side by side" + (", with 95% intervals" if is_sampled else "")
    ax = styled(ax, title=title, x=f"% of {baseline}{scale}")
    height = 0.8 / len(totals.columns)
    for index, (scenario, column) in enumerate(totals.items()):
        bars = ax.barh(
            np.arange(len(totals)) - 0.4 + (index + 0.5) * height,
            100 * lengths[scenario] / reference,
            height,
            xerr=100 * ERRORS_IN_INTERVAL * errors[scenario] / reference if is_sampled else None,
            error_kw={"linewidth": 0.8},
            color=COLOURS[index % len(COLOURS)],
            hatch="//" * (index // len(COLOURS)),
            label=literal(str(scenario)),
        )
        ax.bar_label(bars, [short_number(value) for value in column], padding=3, fontsize=8)
    ax.axvline(100, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(totals)), [literal(name) for name in totals.index])
    ax.grid(visible=False, axis="y")
    ax.margins(x=0.12)
    ax.invert_yaxis()
    legend_beside(ax)
    return ax
