"""Fitted curves over what the records show."""

from collections.abc import Sequence
from typing import Any, Protocol

from matplotlib.axes import Axes

from virmalab.plots.style import COLOURS, GREY, legend_beside, literal, styled

_STYLES: dict[str, dict[str, Any]] = {
    "steps": {"drawstyle": "steps-post", "linestyle": "-", "linewidth": 1.1, "zorder": 3},
    "points": {"linestyle": "none", "marker": "o", "markersize": 3.5, "zorder": 3},
    "paths": {"linestyle": "-", "linewidth": 0.6, "alpha": 0.6},
    "fit": {"linestyle": "-", "linewidth": 1.8},
    "band": {"linestyle": "--", "linewidth": 1.1},
}


class DrawnCurve(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def times(self) -> Any: ...
    @property
    def values(self) -> Any: ...
    @property
    def kind(self) -> str: ...
    @property
    def group(self) -> str | None: ...


def plot_fitted_laws(curves: Sequence[DrawnCurve], title: str, x: str, y: str, *, ax: Axes | None) -> Axes:
    """A colour for each group, or else for each fit."""
    ax = styled(ax, title=title, x=x, y=y)
    colours: dict[str, str] = {}
    for curve in curves:
        if curve.group is None and curve.kind not in ("fit", "band"):
            colour = GREY if curve.kind == "paths" else "black"
        else:
            colour = colours.setdefault(curve.group or curve.label, COLOURS[len(colours) % len(COLOURS)])
        label = curve.label if curve.group is None else f"{curve.group}: {curve.label}"
        shown = None if curve.kind == "band" else literal(label)
        # Fits often overlap: the best comes first, and stays on top.
        style = {"zorder": 2 + 1 / (2 + len(ax.lines)) * (curve.kind != "paths"), **_STYLES[curve.kind]}
        ax.plot(curve.times, curve.values, color=colour, label=shown, **style)
    ax.set_xlim(left=0)
    legend_beside(ax)
    return ax
