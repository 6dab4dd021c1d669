"""The fits of one table, as they are printed."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from virmalab.estimation.lifetimes.competing import AllModes
from virmalab.estimation.lifetimes.fits import FittedLaw, misfits, name_of
from virmalab.studies.common.result import Section, format_number
from virmalab.studies.fit_law.ranking import Ranking

HEADINGS = {
    "log_likelihood": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "b10_life": "B10 life",
    "median_life": "median life",
}
"""The scores of a fit, and their printed headings."""
_LIVES = {"b10_life": "B10 life", "median_life": "median life", "mean_life": "mean life"}
_ENDS = {"low": "95% from", "high": "to"}


def prefix_of(group: str | None, mode: str | None = None) -> str:
    return ("" if group is None else f"Group {group}. ") + ("" if mode is None else f"Mode {mode}. ")


def refusals(ranking: Ranking) -> tuple[str, ...]:
    by_reason: dict[str, list[str]] = {}
    for law, reason in ranking.unfitted.items():
        by_reason.setdefault(reason, []).append(law)
    return tuple(f"No fit for {', '.join(laws)}: {reason}." for reason, laws in by_reason.items())


def ranking_sections(ranking: Ranking, prefix: str) -> list[Section]:
    summary = prefix + ranking.summary
    if not ranking.fits:
        return [Section(summary, notes=refusals(ranking))]
    best, *others = ranking.fits
    if best.is_bound:
        return [_bound_section(best, prefix), Section(summary, notes=refusals(ranking))]
    scores = pd.DataFrame(
        {"process" if fit.process else "law": name_of(fit)}
        | {heading: getattr(fit, score) for score, heading in HEADINGS.items()}
        for fit in ranking.fits
    )
    sections = [
        Section(
            f"{prefix}{'Best fit' if others else 'Fit'}: {name_of(best)}",
            pd.DataFrame(estimates(best)).rename(columns=_ENDS).dropna(axis="columns", how="all"),
            ("", f"To paste: {best.line}", *_on_effects(best), *best.notes),
        )
    ]
    if best.bounds:
        sections.append(Section(f"{prefix}Life under {best.law}", _life_table(best)))
    sections.append(
        Section(summary, _with_never(scores.dropna(axis="columns", how="all")), refusals(ranking))
    )
    if others:
        lines = tuple(line for fit in others for line in _briefly(fit))
        sections.append(Section(f"{prefix}The other fits", notes=lines))
    return sections


def all_modes_sections(together: AllModes) -> list[Section]:
    prefix = prefix_of(together.group)
    shares = pd.DataFrame(
        {"mode": mode, "law": law, "failures seen": together.failures[mode], **together.shares[mode]}
        for mode, law in together.laws.items()
    )
    paste = ("", f"To paste: {together.line}") if together.line else ("",)
    return [
        Section(f"{prefix}Life under all modes together", _life_table(together), (*paste, *together.notes)),
        Section(
            f"{prefix}Share of each mode, if every unit runs to failure",
            shares.rename(columns={"estimate": "share", **_ENDS}),
        ),
    ]


def estimates(fit: FittedLaw) -> list[dict[str, Any]]:
    rows = []
    for name, value in fit.parameters.items():
        low, high = fit.intervals.get(name, (math.nan, math.nan))
        rows.append({"parameter": name, "estimate": value, "low": low, "high": high})
    for name, value in fit.effects.items():
        low, high = fit.effect_intervals[name]
        rows.append({"parameter": f"effect of {name}", "estimate": value, "low": low, "high": high})
    return rows


def lives(fit: FittedLaw | AllModes) -> list[dict[str, Any]]:
    """A row for each life and each reliability. A fit that is only a bound has no estimate."""
    is_bound = isinstance(fit, FittedLaw) and fit.is_bound
    rows = [
        {
            "figure": _LIVES[name],
            "estimate": math.nan if is_bound else getattr(fit, name),
            "low": low,
            "high": high,
        }
        for name, (low, high) in fit.bounds.items()
    ]
    return rows + [_reliability_row(at) for at in fit.reliability]


def _reliability_row(at: Mapping[str, float]) -> dict[str, Any]:
    return {"figure": f"reliability at {format_number(at['age'])}"} | {
        key: at[key] for key in ("estimate", *_ENDS)
    }


def _life_table(fit: FittedLaw | AllModes) -> pd.DataFrame:
    return _with_never(pd.DataFrame(lives(fit)).rename(columns=_ENDS))


def _with_never(table: pd.DataFrame) -> pd.DataFrame:
    """With an infinite life written as a model file writes it."""
    table = table.copy()
    for heading in table.columns[(table == math.inf).any()]:
        cells = ["never" if value == math.inf else format_number(value) for value in table[heading]]
        table[heading] = [cell.rjust(max(map(len, [heading, *cells]))) for cell in cells]
    return table


def _bound_section(fit: FittedLaw, prefix: str) -> Section:
    rows = [{"figure": "scale", "low": fit.parameters["scale"]}, *lives(fit)]
    return Section(
        f"{prefix}Lower bounds, not estimates: weibull with no failure",
        pd.DataFrame(rows, columns=["figure", "low"]).rename(columns={"low": "at 95%, over"}),
        ("", f"To paste, as the worst case: {fit.line}", *fit.notes),
    )


def _on_effects(fit: FittedLaw) -> list[str]:
    if not fit.effects:
        return []
    factors = (
        f"{format_number(math.exp(effect), digits=3)} "
        + (f"with {name}" if "=" in name else f"for each 1 of {name}")
        if abs(effect) < 100
        else f"exp({effect:.3g}) for each 1 of {name}"
        for name, effect in fit.effects.items()
    )
    return [f"An effect is on the log of the life, which is multiplied by {', and by '.join(factors)}."]


def _briefly(fit: FittedLaw) -> list[str]:
    line = f"{fit.process}: {fit.line}" if fit.process else fit.line
    if "efficiency" in fit.parameters:
        line += f", efficiency {fit.parameters['efficiency']:.6g}"
    return [line, *(f"  {text}" for text in misfits(fit))]
