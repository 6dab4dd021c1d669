"""The cost per unit of time against the age of replacement."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from virmalab.core.arrays import Floats
from virmalab.plots.style import COLOURS, GREY, INTERVAL, legend_beside, literal, short_number, styled


class CostCurve(NamedTuple):
    """One group. The last age is infinite, for running to failure."""

    label: str
    ages: Floats
    costs: Floats
    band: tuple[Floats, Floats]
    """Ages, and the interval of the cost at each, (2, ages)."""
    best: tuple[float, float]
    demonstrated: tuple[float, float]
    """Each an age and its cost."""
    oldest: float
    """Where the records end."""


def plot_costs(curves: Sequence[CostCurve], unit: str | None, *, ax: Axes | None = None) -> Axes:
    x, y = f"age of replacement{f' ({unit})' if unit else ''}", f"cost per {unit or 'unit of time'}"
    ax = styled(ax, title="Cost against the age of replacement", x=x, y=y)
    end = max(map(_last_age, curves))
    ages, top = np.linspace(0, end, 601)[1:], 0.0
    for index, curve in enumerate(curves):
        colour, (age, cost) = COLOURS[index % len(COLOURS)], curve.best
        costs = np.interp(ages, curve.ages[:-1], curve.costs[:-1])
        low, high = (np.interp(ages, curve.band[0][:-1], side[:-1]) for side in curve.band[1])
        answer = f"best at {short_number(age)}" if math.isfinite(age) else "never"
        label = literal(f"{curve.label}, {answer}")
        ax.plot(ages, np.where(ages <= curve.oldest, costs, np.nan), "-", color=colour, label=label)
        ax.plot(ages, np.where(ages > curve.oldest, costs, np.nan), ":", color=colour)
        ax.fill_between(ages, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.axhline(curve.costs[-1], color=colour, linestyle="--", linewidth=1)
        ax.plot(age, cost, "o", color=colour)
        ax.plot(*curve.demonstrated, "s", color=colour, markerfacecolor="white")
        top = max(top, 0 if cost else costs[len(ages) // 8])
        top = max(top, 1.5 * curve.costs[-1], 2 * costs.min(), 1.3 * cost, 1.3 * curve.demonstrated[1])
    ax.plot([], [], "--", color=GREY, linewidth=1, label="run to failure")
    if any(curve.oldest < end for curve in curves):
        ax.plot([], [], ":", color=GREY, label="beyond the records")
    if any(math.isfinite(curve.demonstrated[0]) for curve in curves):
        ax.plot([], [], "s", color=GREY, markerfacecolor="white", label="limit demonstrated")
    ax.fill_between([], [], [], color=GREY, alpha=0.2, linewidth=0, label=INTERVAL)
    ax.set(xlim=(0, end), ylim=(0, top))
    legend_beside(ax)
    return ax


def _last_age(curve: CostCurve) -> float:
    """Well past the best; or for never, where the cost has nearly levelled off."""
    if math.isfinite(curve.best[0]):
        return 3 * curve.best[0]
    return min(1.5 * curve.oldest, 2 * float(curve.ages[np.argmax(curve.costs <= 1.1 * curve.costs[-1])]))
