"""Fitted curves over what the records show."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from virmalab.core.arrays import Floats
from virmalab.plots.style import COLOURS, GREY, legend_beside, literal, styled

_STYLES: dict[str, dict[str, Any]] = {
    "steps": {"drawstyle": "steps-post", "linestyle": "-", "linewidth": 1.1, "zorder": 3},
    "points": {"linestyle": "none", "marker": "o", "markersize": 3.5, "zorder": 3},
    "paths": {"linestyle": "-", "linewidth": 0.6, "alpha": 0.6},
    "fit": {"linestyle": "-", "linewidth": 1.8},
    "band": {"linestyle": "--", "linewidth": 1.1},
}
Curve = tuple[str, Floats, Floats, str, str | None]
"""Its label, its times and its values; its kind, a key of `_STYLES`; and its group."""


def plot_fitted_laws(curves: Sequence[Curve], title: str, x: str, y: str, *, ax: Axes | None) -> Axes:
    """A colour for each group, or else for each fit."""
    ax = styled(ax, title=title, x=x, y=y)
    colours: dict[str, str] = {}
    for name, times, values, kind, group in curves:
        if group is None and kind not in ("fit", "band"):
            colour = GREY if kind == "paths" else "black"
        else:
            colour = colours.setdefault(group or name, COLOURS[len(colours) % len(COLOURS)])
        label = name if group is None else f"{group}: {name}"
        shown = None if kind == "band" else literal(label)
        # Fits often overlap: the best comes first, and stays on top.
        style = {"zorder": 2 + 1 / (2 + len(ax.lines)) * (kind != "paths"), **_STYLES[kind]}
        ax.plot(times, values, color=colour, label=shown, **style)
    ax.set_xlim(left=0)
    legend_beside(ax)
    return ax
