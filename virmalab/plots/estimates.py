"""Fitted values: how well each is known, and how far it has moved."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from virmalab.plots.style import (
    COLOURS,
    GREY,
    INTERVAL,
    SIZE,
    axes,
    legend_beside,
    literal,
    short_number,
    styled,
)

_WIDEST = 10.0


def plot_estimates(table: pd.DataFrame, title: str, *, ax: Axes | None) -> Axes:
    """Rows have `estimate`, `low`, `high` and `before`. An interval that reaches the edge goes on beyond it."""
    ax = axes(ax, size=(SIZE[0], max(2.4, 1.2 + 0.35 * len(table))))
    ax = styled(ax, title=title, x="in proportion to the estimate")
    estimates, rows = table["estimate"].to_numpy(), np.arange(len(table))
    scales = np.where(np.isfinite(estimates) & (estimates != 0), estimates, np.nan)
    ratios = np.clip(table[["low", "high", "before"]].to_numpy().T / scales, 1 / _WIDEST, _WIDEST)
    reach = min(1.08 * float(np.exp(np.nanmax(np.abs(np.log(np.append(ratios, 1.1)))))), _WIDEST)
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle="-")
    ax.hlines(rows, ratios[0], ratios[1], color=COLOURS[0], linewidth=5, label=INTERVAL)
    ax.plot(ratios[2], rows, "D", color=COLOURS[1], label="before the fit", clip_on=False)
    shown = (
        "unknown" if np.isnan(own) else "unbounded" if np.isinf(own) else short_number(own)
        for own in estimates
    )
    ax.set_yticks(rows, [literal(f"{name}: {value}") for name, value in zip(table.index, shown, strict=True)])
    ax.set(xscale="log", xlim=(1 / reach, reach), ylim=(len(table) - 0.5, -0.5))
    ticks = (0.1, 0.2, 0.5, 1, 2, 5, 10) if reach > 2.5 else (0.5, 0.67, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2)
    ax.set_xticks([tick for tick in ticks if 1 / reach <= tick <= reach])
    ax.xaxis.set_major_formatter(FuncFormatter(lambda tick, _: f"×{tick:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend_beside(ax)
    return ax
