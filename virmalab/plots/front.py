"""The policies of a search, in the space of its objectives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogFormatter, MaxNLocator
from numpy.typing import NDArray

from virmalab.core.arrays import Floats
from virmalab.plots.style import COLOURS, GREY, legend_beside, styled

_MOST_NUMBERED = 12
_WIDE_RATIO = 30


class SearchPoints(NamedTuple):
    """The objectives of the policies that a search evaluated, and of the current one."""

    title: str
    labels: Sequence[str]
    evaluated: Floats
    """A row for each policy, in the order of the search, and a column for each label."""
    verdicts: NDArray[np.str_]
    """On the limits of each: `met`, `broken` or `not demonstrated`."""
    current: Floats


def plot_front(
    search: SearchPoints, front: Floats, errors: Floats, *, knee: int | None, ax: Axes | None
) -> Axes:
    """The front among all the policies, in two objectives. `front` and its `errors` have shape (policies, 2)."""
    ax = styled(ax, title=search.title, x=search.labels[0], y=search.labels[1])
    _scatter(ax, search.evaluated, search.verdicts)
    if len(front):
        xerr, yerr = errors.T if errors.any() else (None, None)
        x, y = front[:, 0], front[:, 1]
        ax.errorbar(x, y, xerr=xerr, yerr=yerr, fmt="o", color=COLOURS[0], markersize=5, label="front")
    for row in range(len(front)) if len(front) <= _MOST_NUMBERED else ():
        ax.annotate(str(row + 1), front[row], (-7, -9), textcoords="offset points", ha="right", fontsize=9)
    if knee is not None:
        x, y = front[knee]
        ax.scatter(x, y, s=170, facecolors="none", edgecolors=COLOURS[2], linewidths=1.8, label="knee")
    x, y = search.current
    ax.scatter(x, y, s=130, marker="D", facecolors="none", edgecolors=COLOURS[3], label="current")
    for axis, values in zip(
        (ax.xaxis, ax.yaxis), np.vstack([search.evaluated, front, search.current]).T, strict=True
    ):
        _choose_scale(ax, axis, values)
    legend_beside(ax)
    return ax


def plot_progress(search: SearchPoints, *, minimised: bool, ax: Axes | None) -> Axes:
    """With one objective: each policy in the order of the search, and the best so far."""
    ax = styled(ax, title=search.title, x="policies evaluated", y=search.labels[0])
    values, order = search.evaluated[:, 0], np.arange(1, len(search.evaluated) + 1)
    _scatter(ax, np.column_stack([order, values]), search.verdicts)
    is_met = search.verdicts == "met"
    best = (np.fmin if minimised else np.fmax).accumulate(np.where(is_met, values, np.nan))
    ax.step(order, best, where="post", color=COLOURS[0], linewidth=2, label="best so far")
    ax.axhline(search.current[0], color=COLOURS[3], linestyle="--", linewidth=1, label="current")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    shown = np.append(values[is_met] if is_met.any() else values, search.current)
    _choose_scale(ax, ax.yaxis, shown)
    if ax.get_yscale() == "linear" and (room := 0.1 * np.ptp(shown)):
        ax.set_ylim(shown.min() - room, shown.max() + room)
    legend_beside(ax)
    return ax


def _scatter(ax: Axes, points: Floats, verdicts: NDArray[np.str_]) -> None:
    many = len(points) > 1000
    for chosen, marker, colour, label in (
        (verdicts == "broken", "x", "#C8C8C8", "breaks a limit"),
        (verdicts == "not demonstrated", "+", COLOURS[1], "not demonstrated"),
        (verdicts == "met", ".", GREY, "feasible"),
    ):
        if chosen.any():
            (x, y), size = points[chosen].T, 6 if many else 22
            ax.scatter(x, y, s=size, marker=marker, color=colour, label=label, rasterized=many)


def _choose_scale(ax: Axes, axis: Axis, values: Floats) -> None:
    """Take a log scale where poor policies are so much worse that they would press the front against the edge."""
    if values.min() > 0 and values.max() > _WIDE_RATIO * values.min():
        (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
        # An error bar that reaches 0 would stretch the axis over many powers of ten.
        set_limits = ax.set_xlim if axis is ax.xaxis else ax.set_ylim
        set_limits(values.min() / 2, values.max() * 2)
        axis.set_label_text(f"{axis.get_label_text()} (log scale)")
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
