"""Figures of an evaluation: running totals, states and reliability against time."""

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
    short_number,
    styled,
    time_label,
)

_MOST_POINTS = 2_000
_END_ROOM = 1.015
"""What happens in the last slice would hide behind the edge."""
_RARE = 0.02
"""A state that never passes this share of the likeliest one would lie flat along a linear axis."""


def running_total(
    terms: pd.DataFrame, *, error: float, name: str, amount_unit: str, unit: str | None, ax: Axes | None
) -> Axes:
    """`error` is the standard error of the last total."""
    amount = f"{name} ({amount_unit})" if amount_unit else name
    if len(terms) == 1:
        row = terms.iloc[0]
        parts = [(str(term), value, 0.0) for term, value in row.items() if len(row) > 1]
        whole = "all terms" if parts else name, row.sum(), error
        return _bars([*parts, whole], styled(ax, title=f"Expected {name}", x=amount))
    ax = styled(ax, title=f"Running total of {name}", x=time_label(unit), y=amount)
    totals = terms.cumsum().iloc[_thinned(len(terms))]
    labels = [literal(term) for term in totals.columns]
    if len(labels) == 1:
        ax.plot(totals.index, totals)
    elif (totals >= 0).all(axis=None) and len(labels) <= len(COLOURS):
        ax.stackplot(totals.index, totals.T, labels=labels, colors=COLOURS, linewidth=0)
    else:
        ax.plot(totals.index, totals, label=labels)
        ax.plot(totals.index, totals.sum(axis=1), color="black", linewidth=2.5, label="all terms")
    if error:
        end = totals.index[-1], totals.iloc[-1].sum()
        ax.errorbar(*end, ERRORS_IN_INTERVAL * error, color="black", capsize=4, clip_on=False, label=INTERVAL)
    if len(labels) > 1 or error:
        legend_beside(ax)
    ax.set_xlim(0, _END_ROOM * totals.index[-1])
    return ax


def states(
    marginal: pd.DataFrame, errors: pd.DataFrame, *, name: str, unit: str | None, ax: Axes | None
) -> Axes:
    is_number = list(marginal.columns) == ["mean"]
    if len(marginal) == 1:
        bars = list(zip(marginal.columns, marginal.iloc[0], errors.iloc[0], strict=True))
        return _bars(bars, styled(ax, title=name, x=name if is_number else "probability"))
    title, y = (f"Mean of {name}", name) if is_number else (f"States of {name}", "probability")
    ax = _lines(marginal, errors, styled(ax, title=title, x=time_label(unit), y=y))
    peaks = marginal.max()[lambda peak: peak > 0]
    if not is_number and peaks.min() < _RARE * peaks.max():
        ax.set(yscale="log", ylim=(peaks.min() / 100, 1.5), ylabel="probability (log scale)")
    return ax


def reliability(curves: pd.DataFrame, errors: pd.DataFrame, *, unit: str | None, ax: Axes | None) -> Axes:
    return _lines(
        curves, errors, styled(ax, title="Reliability and availability", x=time_label(unit), y="probability")
    )


def _lines(table: pd.DataFrame, errors: pd.DataFrame, ax: Axes) -> Axes:
    """Each column that has standard errors lies in a band."""
    rows = _thinned(len(table))
    for label, column in table.items():
        (line,) = ax.plot(
            table.index, column, label=literal(str(label)), marker="o" if len(table) == 1 else ""
        )
        if errors[label].any():
            middle, margin = column.iloc[rows], ERRORS_IN_INTERVAL * errors[label].iloc[rows]
            bounds = (0, 1) if label != "mean" else (None, None)
            band = middle.index, (middle - margin).clip(*bounds), (middle + margin).clip(*bounds)
            ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
    if is_sampled := errors[table.columns].any(axis=None):
        ax.fill_between([], [], color=GREY, alpha=0.3, linewidth=0, label=INTERVAL)
    if len(table.columns) > 1 or is_sampled:
        legend_beside(ax)
    ax.set_xlim(0, table.index[-1] * (_END_ROOM if len(table) > 1 else 2))
    return ax


def _thinned(count: int) -> list[int]:
    """The rows to draw of an area, which keeps every point that it is given."""
    return sorted({round(row) for row in np.linspace(0, count - 1, _MOST_POINTS)})


def _bars(bars: list[tuple[str, float, float]], ax: Axes) -> Axes:
    """For a model of one slice. Each bar has a label, a value and a standard error."""
    labels, values, errors = zip(*bars, strict=True)
    axes(ax, size=(SIZE[0], 1.3 + 0.4 * len(bars)))
    margins = ERRORS_IN_INTERVAL * np.array(errors) if any(errors) else None
    drawn = ax.barh(range(len(bars)), values, xerr=margins, color=COLOURS[0], height=0.6)
    ax.bar_label(drawn, list(map(short_number, values)), padding=3, fontsize=9)
    ax.set_yticks(range(len(bars)), list(map(literal, labels)))
    if margins is not None:
        ax.set_xlabel(f"{ax.get_xlabel()}, with its {INTERVAL}")
    ax.grid(visible=False, axis="y")
    ax.margins(x=0.12)
    ax.invert_yaxis()
    return ax
