"""How a unit's prognosis narrows as its records come in."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from virmalab.plots.style import COLOURS, GREY, legend_beside, styled


def plot_narrowing(
    times: NDArray[np.float64], quantiles: NDArray[np.float64], name: str, unit: str | None, ax: Axes | None
) -> Axes:
    """`quantiles` holds the 5%, 50% and 95% of the time left, as seen from each time."""
    in_unit = f" ({unit})" if unit else ""
    ax = styled(
        ax,
        title=f"When unit {name} is expected to fail",
        x=f"seen from{in_unit}",
        y=f"time of failure{in_unit}",
    )
    dates = times[:, None] + quantiles
    is_known = np.isfinite(dates)
    top = 1.1 * max(dates.max(initial=0, where=is_known), times.max()) or 1.0
    # An interval with no upper end runs off the top.
    low, _, high = np.where(is_known, dates, top).T
    ax.fill_between(times, low, high, step="post", color=COLOURS[0], alpha=0.15, linewidth=0)
    ax.vlines(times, low, high, color=COLOURS[0], alpha=0.6, label="5% to 95%")
    has_failed = quantiles[:, 2] == 0
    medians = np.where(is_known[:, 1] & ~has_failed, dates[:, 1], np.nan)
    ax.plot(times, medians, "o", color=COLOURS[0], markersize=4, label="median")
    if has_failed.any():
        ax.plot(times[has_failed], times[has_failed], "x", color=COLOURS[3], label="failed by then")
    ax.plot(times, times, color=GREY, linestyle=":", label="the present")
    ax.set_ylim(0.9 * times.min(), top)
    legend_beside(ax)
    return ax
