"""Measured wear as a gamma or a Wiener process, and the checks that the units do follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.fits import (
    MISFIT,
    FitCurve,
    FittedLaw,
    NoFit,
    counted,
    name_of,
    noted,
    written_call,
)
from virmalab.estimation.lifetimes.mle import maximize_likelihood
from virmalab.estimation.lifetimes.objective import LawLikelihood, ParameterColumns
from virmalab.files.lifetimes import WearReadings
from virmalab.language.laws import PROCESSES
from virmalab.language.starts import FitPlan, SearchRange

ARGUMENTS = {name: tuple(PROCESSES[f"{name}_process"].arguments) for name in ("gamma", "wiener")}

_SIGNIFICANT = 0.01
_OUTLIER_SCORE, _FEWEST_FOR_OUTLIERS = 10, 20


class WearSample:
    """The increments between readings: independent, and gamma or normal with parameters in proportion to their span."""

    def __init__(self, readings: WearReadings, threshold: float | None) -> None:
        self._readings, self._threshold = readings, threshold
        self._times, self._values = readings.times, readings.values
        self._first, self._last, self._later = readings.first, readings.last, readings.later
        self._spans, self._gains = (
            series[self._later] - series[self._later - 1] for series in (self._times, self._values)
        )

    def summary(self) -> str:
        lone = int(np.count_nonzero(self._first == self._last))
        return f"{counted(len(self._first), 'unit')}: {counted(len(self._gains), 'increment')}" + (
            f"; {lone:,} read only once, which gives none" if lone else ""
        )

    def fit(self, name: str, held: Mapping[str, float]) -> FittedLaw:
        spans, gains = self._spans, self._gains
        if not gains.any():
            raise NoFit("no unit has two readings that differ")
        if name == "gamma" and (gains <= 0).any():
            rows = self._readings.row_list(self._later[gains <= 0])
            raise NoFit(
                f"it only grows, and the value does not in {rows}; a Wiener process allows that. "
                "If the readings err, use `fit`, with `noise` on the model's inspection"
            )
        span, gain = float(spans.mean()), float(np.abs(gains).mean())
        drift = float(gains.sum() / spans.sum())
        variance = max(float(np.mean((gains - drift * spans) ** 2 / spans)), 1e-12 * gain**2 / span)
        if name == "gamma":
            parameters = [SearchRange("shape", 1e-6, 1e7, 1 / span), SearchRange("rate", 1e-6, 1e7, 1 / gain)]
            start = {"shape": drift**2 / variance, "rate": drift / variance}
        else:
            parameters = [
                SearchRange("drift", -1e9, 1e9, gain / span, logarithmic=False),
                SearchRange("sigma", 1e-6, 1e6, gain / span**0.5),
            ]
            start = {"drift": drift, "sigma": variance**0.5}
        count = len(gains)
        likelihood = LawLikelihood(
            FitPlan(parameters, [start]), partial(self._log_likelihood, name), count, count, count
        )
        fit = maximize_likelihood(f"{name}_process", likelihood, held)
        fit = replace(fit, process=name, line=written_call(fit.law, fit.parameters))
        fit = noted(fit, *self._spread_misfits(fit), *self._outlier_misfits(fit))
        return fit if self._threshold is None else self._against(self._threshold, fit)

    def _log_likelihood(self, process: str, values: ParameterColumns) -> Floats:
        from scipy.special import gammaln

        spans, gains = self._spans, self._gains
        if process == "gamma":
            shape, scaled = values["shape"] * spans, values["rate"] * gains
            return np.asarray((shape * np.log(scaled) - scaled - gammaln(shape) - np.log(gains)).sum(axis=1))
        variance = values["sigma"] ** 2 * spans
        squares = (gains - values["drift"] * spans) ** 2 / variance
        return np.asarray(-(squares + np.log(2 * np.pi * variance)).sum(axis=1) / 2)

    def _spread_misfits(self, fit: FittedLaw) -> tuple[str, ...]:
        """Under the process, each unit's whole gain is one more draw from it, and scores as a normal."""
        from scipy.special import chdtrc, gammainc, ndtri

        read = self._last > self._first
        spans, gains = (
            (series[self._last] - series[self._first])[read] for series in (self._times, self._values)
        )
        estimates = fit.parameters
        if fit.process == "gamma":
            scores = ndtri(
                gammainc(estimates["shape"] * spans, estimates["rate"] * gains).clip(1e-15, 1 - 1e-15)
            )
        else:
            scores = (gains - estimates["drift"] * spans) / (estimates["sigma"] * np.sqrt(spans))
        freedom, squares = len(scores) - 1, float(scores @ scores)
        if freedom < 1 or (chance := chdtrc(freedom, squares)) >= _SIGNIFICANT:
            return ()
        return (
            f"{MISFIT} the units differ {np.sqrt(squares / freedom):.1f} times as much as one process allows "
            f"(p = {chance:.1g}), so it understates the risk from those that wear fastest.",
        )

    def _outlier_misfits(self, fit: FittedLaw) -> tuple[str, ...]:
        """One mistyped reading gives a jump there and back, which leaves each unit's whole gain as it was."""
        if fit.process != "wiener" or len(self._gains) < _FEWEST_FOR_OUTLIERS:
            return ()
        sizes = np.abs(self._gains - fit.parameters["drift"] * self._spans) / np.sqrt(self._spans)
        usual = np.sqrt(np.mean(np.sort(sizes)[: -max(2, len(sizes) // 50)] ** 2))
        if not (outliers := sizes > _OUTLIER_SCORE * usual).any():
            return ()
        return (
            f"{MISFIT} the value jumps by over {_OUTLIER_SCORE} times the usual spread in "
            f"{self._readings.row_list(self._later[outliers])}; look there for a typing mistake or a renewal.",
        )

    def _against(self, threshold: float, fit: FittedLaw) -> FittedLaw:
        """Compare how many units reached the threshold with how many should have."""
        from scipy.stats import binom

        crossing = self._readings.crossings(threshold)
        tested = (crossing > self._first) & (self._last > self._first)
        if not tested.any():
            return noted(
                fit, f"It is not checked against {threshold:g}: no unit was followed from short of that."
            )
        first, last, crossing = self._first[tested], self._last[tested], crossing[tested]
        spans = self._times[last] - self._times[first]
        # A unit withdrawn on reaching it would have been watched as long as those that were not.
        withdrawn = crossing == last
        planned = np.append(np.sort(spans[~withdrawn]), spans.max())
        longer = np.searchsorted(planned, spans)
        spans = np.where(withdrawn, planned[(longer + len(planned) - 1) // 2], spans)
        share = float(self._passage(fit, np.abs(threshold - self._values[first]), spans).mean())
        reached, units = int(np.count_nonzero(crossing <= last)), len(first)
        chance = min(1, 2 * binom.sf(reached - 1, units, share), 2 * binom.cdf(reached, units, share))
        opening, link = (f"{MISFIT} it", "yet") if chance < _SIGNIFICANT else ("It", "and")
        return noted(
            fit,
            f"{opening} gives a unit a {100 * share:.3g}% chance of reaching {threshold:g} while watched, "
            f"{link} {reached} of {units} did (p = {chance:.1g}).",
        )

    def _passage(self, fit: FittedLaw, distances: Floats, spans: Floats) -> Floats:
        """The chance of covering each distance within each span."""
        from scipy.special import gammaincc, log_ndtr, ndtr

        estimates = fit.parameters
        if fit.process == "gamma":
            return np.asarray(
                gammaincc(estimates["shape"] * spans, estimates["rate"] * distances)
                * (self._readings.direction > 0)
            )
        drift, spread = self._readings.direction * estimates["drift"], estimates["sigma"] * np.sqrt(spans)
        mirrored = 2 * drift * distances / estimates["sigma"] ** 2 + log_ndtr(
            -(distances + drift * spans) / spread
        )
        return np.asarray(ndtr((drift * spans - distances) / spread) + np.exp(mirrored))

    def curves(self, fits: Sequence[FittedLaw]) -> list[FitCurve]:
        """Each unit's gain since its first reading, and the mean and the middle 90% of each fit."""
        from scipy.special import gammaincinv, ndtri

        origins = np.repeat(self._first, self._last - self._first + 1)
        spans, gains = (
            np.insert(series - series[origins], self._first[1:], np.nan)
            for series in (self._times, self._values)
        )
        curves = [FitCurve("units", spans, gains, "paths")]
        grid, levels = np.linspace(0, np.nanmax(spans), 200)[1:], np.array([[0.05], [0.95]])
        for fit in fits:
            estimates = fit.parameters
            if fit.process == "gamma":
                mean = estimates["shape"] * grid / estimates["rate"]
                low, high = gammaincinv(estimates["shape"] * grid, levels) / estimates["rate"]
            else:
                mean = estimates["drift"] * grid
                low, high = mean + ndtri(levels) * estimates["sigma"] * np.sqrt(grid)
            curves.append(FitCurve(name_of(fit), grid, mean, "fit"))
            curves.append(FitCurve(name_of(fit), np.r_[grid, np.nan, grid], np.r_[low, np.nan, high], "band"))
        return curves
