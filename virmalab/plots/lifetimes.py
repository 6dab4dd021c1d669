"""Fitted laws with their 95% bounds, against the records: on Weibull probability paper, or as survival."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from virmalab.core.arrays import Floats
from virmalab.plots.style import COLOURS, legend_beside, literal, short_number, styled

_SHARES = (*(10.0**power for power in range(-9, -1)), 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999)
"""The shares failed at which the paper is ruled."""
_LEAST_FALL = 1e-9


class Series(NamedTuple):
    label: str
    ages: Floats
    survival: Floats
    """(3, ages): the fit and its bounds, with NaN for what it lacks."""
    observed_ages: Floats
    observed: Floats
    is_stepped: bool
    """Whether the failures are at known ages."""


def plot_survival(series: Sequence[Series], x: str, *, ax: Axes | None) -> Axes:
    ax = styled(ax, title="Survival, with 95% bounds", x=x, y="survival")
    for each, colour in _coloured(series):
        _draw_fit(ax, each, colour, np.asarray)
        if each.is_stepped:
            ax.step(
                each.observed_ages, each.observed, where="post", color=colour, linestyle="-", linewidth=0.8
            )
        else:
            _draw_points(ax, each.observed_ages, each.observed, colour)
    ax.set_xlim(left=0)
    legend_beside(ax)
    return ax


def plot_probability(series: Sequence[Series], x: str, *, ax: Axes | None) -> Axes:
    """A Weibull law is a straight line. A failure is drawn half way up its step of the Kaplan-Meier estimate."""
    ax = styled(ax, title="Weibull probability plot, with 95% bounds", x=x, y="share failed")
    ax.set_xscale("log")
    heights = []
    for each, colour in _coloured(series):
        _draw_fit(ax, each, colour, _on_paper)
        before = np.append(each.observed[:1], each.observed[:-1])
        falls = (before - each.observed > _LEAST_FALL) & (each.observed_ages > 0)
        points = _on_paper((before + each.observed) / 2 if each.is_stepped else each.observed)[falls]
        _draw_points(ax, each.observed_ages[falls], points, colour)
        heights += [*points, *_on_paper(each.survival[:2, -1])]
        if not falls.any():
            heights += list(_on_paper(each.survival[:2, 0]))
    finite = [height for height in heights if np.isfinite(height)] or [0]
    low, high = min(finite) - 0.7, min(max(finite), 2) + 0.3
    shares = np.array(_SHARES)
    ax.set_yticks(_on_paper(1 - shares), [f"{100 * share:.3g}%" for share in shares])
    ax.set_ylim(min(low, high - 2), high)
    first, last = min(each.ages[0] for each in series), max(each.ages[-1] for each in series)
    ax.set_xlim(first, last)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 1e3 * first else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda age, _: short_number(age)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend_beside(ax)
    return ax


def _on_paper(survival: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.log(-np.log(np.where(survival > _LEAST_FALL, survival, np.nan))))


def _coloured(series: Sequence[Series]) -> list[tuple[Series, str]]:
    return [(each, COLOURS[place % len(COLOURS)]) for place, each in enumerate(series)]


def _draw_fit(ax: Axes, series: Series, colour: str, scale: Callable[[Floats], Floats]) -> None:
    fitted = scale(series.survival[0])
    low, high = scale(np.clip(series.survival[1:], 2 * _LEAST_FALL, 1 - 1e-15))
    if np.isnan(series.survival[0]).all():
        ax.plot(series.ages, low, color=colour, linestyle="--", label=literal(f"{series.label}, worst case"))
    else:
        ax.plot(series.ages, fitted, color=colour, linestyle="-", linewidth=1.8, label=literal(series.label))
    ax.fill_between(series.ages, low, high, color=colour, alpha=0.15, linewidth=0)


def _draw_points(ax: Axes, ages: Floats, values: Floats, colour: str) -> None:
    ax.plot(ages, values, color=colour, linestyle="none", marker="o", markersize=3.5, zorder=3)
