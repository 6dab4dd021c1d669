"""A sample of lifetimes: any law fitted to it, and the survival curves to compare."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from virmalab.studies.fit_law.families import fit_mixture, fit_parametric, hazards
from virmalab.studies.fit_law.fits import Curve, FittedLaw, Floats, NoFit, noted
from virmalab.studies.fit_law.lifetimes import Lifetimes
from virmalab.studies.fit_law.nonparametric import fit_table, observed_survival


@dataclass(frozen=True, eq=False)
class LifetimeSample:
    data: Lifetimes
    step: float
    insist: bool
    """Whether the user named the laws, which are then fitted even on few failures."""

    def summary(self) -> str:
        return self.data.summary()

    def fit(self, name: str, held: Mapping[str, float]) -> FittedLaw:
        data = self.data
        if not data.failures:
            bound = (
                f"; a constant rate is under {-math.log(0.05) / data.exposure:.3g} at 95%"
                if data.exposure
                else ""
            )
            raise NoFit(f"no unit has failed{bound}")
        if name == "table":
            return fit_table(data, self.step)
        if name == "mixture":
            fit = fit_mixture(data, insist=self.insist)
        else:
            fit = fit_parametric(name, data, held, insist=self.insist)
        fit = replace(fit, b10_life=self._age_at(fit, 0.1), median_life=self._age_at(fit, 0.5))
        if fit.median_life <= data.oldest:
            return fit
        return noted(
            fit, f"The records end at {data.oldest:.6g}, before the median life: the rest is extrapolated."
        )

    def _age_at(self, fit: FittedLaw, failed: float) -> float:
        from scipy.optimize import brentq

        def excess(log_age: float) -> float:
            return float(1 - failed - self._survival(fit, np.exp([log_age]))[0])

        low, high = math.log(self.data.oldest) + np.array([-60, 60])
        return math.exp(brentq(excess, low, high)) if excess(low) < 0 < excess(high) else math.nan

    def _survival(self, fit: FittedLaw, ages: Floats) -> Floats:
        if fit.law == "table":
            passed = np.append(0, np.cumsum(list(fit.parameters.values())))
            return np.asarray(1 - passed[np.minimum(ages / self.step + 1e-9, len(passed) - 1).astype(int)])
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(-hazards(fit.law, fit.parameters)[0](ages)))

    def curves(self, fits: Sequence[FittedLaw]) -> list[Curve]:
        observed = observed_survival(self.data)
        if fits:
            # The records say nothing of the ages before any unit was watched, so the best fit fills them.
            reached = self._survival(fits[0], self.data.entry.min(keepdims=True))
            observed = replace(observed, values=observed.values * reached)
        ages = np.linspace(0, 1.05 * self.data.oldest, 400)
        return [observed, *(Curve(fit.law, ages, self._survival(fit, ages), "fit") for fit in fits)]
