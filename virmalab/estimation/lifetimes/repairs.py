"""Repeated failures of units that are repaired and serviced, under a hazard read at a virtual age.

Between two events the virtual age v grows with the real one. The log-likelihood is the sum of log h(v) over the
failures, minus the integral of h(v) over the time watched. `ara1` and `ara_inf` are the arithmetic reductions of age
of Doyen and Gaudoin (2004), which are Kijima's types I and II.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.fits import FitCurve, FittedLaw, NoFit, counted, name_of, written_call
from virmalab.estimation.lifetimes.mle import maximize_likelihood
from virmalab.estimation.lifetimes.objective import LawLikelihood, ParameterColumns
from virmalab.files.lifetimes import END, FAILURE, SERVICE, RepairEvents
from virmalab.language.starts import (
    FitPlan,
    SearchRange,
    late_wear_ranges,
    rate_range,
    shape_range,
    time_range,
)

ARGUMENTS: Mapping[str, tuple[str, ...]] = {
    "minimal": ("shape", "scale"),
    "ara1": ("shape", "scale", "efficiency"),
    "ara_inf": ("shape", "scale", "efficiency"),
    "service_weibull": ("shape", "scale", "efficiency"),
    "service_bertholon": ("rate", "shape", "scale", "onset", "efficiency"),
}

_MEANINGS = {
    "minimal": "A repair leaves the age as it was",
    "ara1": "A repair takes back {:.1%} of the age gained since the last one",
    "ara_inf": "A repair takes back {:.1%} of the virtual age",
    "service_weibull": "A service takes back {:.1%} of the age gained since the last one",
    "service_bertholon": "A service takes back {:.1%} of the age past the onset gained since the last one",
}


class RepairSample:
    """Histories from age 0, as stretches that each end in an event, in order of unit, age and event."""

    def __init__(self, records: RepairEvents) -> None:
        units, ages, events = records
        opens = np.append(True, units[1:] != units[:-1])
        closes = np.roll(opens, -1)
        self._start, self._end = np.where(opens, 0.0, np.roll(ages, 1)), ages
        self._failed = events == FAILURE
        self._watched_to = np.sort(ages[closes])
        self._unended = int(np.count_nonzero(events[closes] != END))
        self._services = int(np.count_nonzero(events == SERVICE))
        places = np.arange(len(ages))
        fresh = np.maximum.accumulate(np.where(opens | (np.roll(events, 1) == SERVICE), places, 0))
        self._serviced = self._start[fresh]
        """For each stretch, the age at the last service, or 0."""
        repairs = places - fresh
        order = np.argsort(repairs, kind="stable")
        self._by_repairs = np.split(order, np.cumsum(np.bincount(repairs))[:-1])[1:]
        """The stretches that follow one repair since the last service, then two, and so on."""

    def summary(self) -> str:
        events = [
            counted(self._failed.sum(), "failure"),
            *[counted(self._services, "service")] * bool(self._services),
        ]
        unended = (
            f"; {self._unended:,} with no `end` row, watched up to their last event" if self._unended else ""
        )
        return f"{counted(len(self._watched_to), 'unit')}: {', '.join(events)}{unended}"

    def _virtual_start(self, process: str, values: ParameterColumns) -> Floats:
        """The virtual age at which each stretch starts. Before an onset it is negative."""
        start, serviced, efficiency = self._start, self._serviced, values.get("efficiency", 0.0)
        if process.startswith("service"):
            onset = values.get("onset", 0.0)
            return np.asarray(start - onset - efficiency * np.maximum(serviced - onset, 0))
        if process != "ara_inf":
            return np.asarray((1 - efficiency) * (start - serviced))
        virtual = np.zeros((len(values["shape"]), len(start)))
        for rows in self._by_repairs:
            virtual[:, rows] = (1 - efficiency) * (virtual[:, rows - 1] + start[rows] - start[rows - 1])
        return virtual

    @staticmethod
    def _expected(values: ParameterColumns, virtual: Floats, lengths: Floats) -> Floats:
        before, after = (np.maximum(age, 0) / values["scale"] for age in (virtual, virtual + lengths))
        with np.errstate(all="ignore"):
            # Harmful repairs raise the virtual age until a stretch is lost in its rounding, so no subtraction.
            gained = np.expm1(values["shape"] * np.log1p(lengths / virtual)) * before ** values["shape"]
        wear = np.where(virtual > lengths, gained, after ** values["shape"] - before ** values["shape"])
        return np.asarray(values.get("rate", 0.0) * lengths + wear)

    def _log_likelihood(self, process: str, values: ParameterColumns) -> Floats:
        virtual, lengths = self._virtual_start(process, values), self._end - self._start
        shape, scale = values["shape"], values["scale"]
        worn = (virtual + lengths)[..., self._failed] / scale
        rates = values.get("rate", 0.0) + np.where(worn > 0, shape / scale * np.abs(worn) ** (shape - 1), 0)
        return np.asarray(np.log(rates).sum(axis=1) - self._expected(values, virtual, lengths).sum(axis=1))

    def fit(self, name: str, held: Mapping[str, float]) -> FittedLaw:
        failures = int(self._failed.sum())
        if not failures:
            raise NoFit("no unit has failed")
        if name.startswith("service") and not self._services:
            raise NoFit("the table has no service")
        likelihood = LawLikelihood(
            self._plan(name),
            partial(self._log_likelihood, name),
            len(self._end),
            max(failures, 2),
            failures,
            kinks=self._end[self._failed],
        )
        law = "bertholon" if name == "service_bertholon" else "weibull"
        fit = maximize_likelihood(law, likelihood, held)
        arguments = dict(fit.parameters)
        meaning = _MEANINGS[name].format(arguments.pop("efficiency", 0))
        if name.startswith("service"):
            meaning += ", and a repair leaves the age as it was"
        elif self._services:
            meaning += ", and a service makes the unit as good as new"
        return replace(
            fit, process=name, line=written_call(law, arguments), notes=(f"{meaning}.", *fit.notes)
        )

    def _plan(self, process: str) -> FitPlan:
        ages = self._end[self._failed]
        typical, mean = float(np.median(ages)), float(self._watched_to.sum() / len(ages))
        parameters = [shape_range(most=100), time_range("scale", typical)]
        onsets = [0.0]
        if process == "service_bertholon":
            wear = late_wear_ranges("onset", typical, float(ages.max()), closed=False)
            parameters = [rate_range("rate", 1 / mean), *wear]
            onsets = [0, *np.quantile(ages, [0.05, 0.2, 0.5])]
        if process != "minimal":
            # After a perfect repair, a second failure at the same moment would be at age 0.
            tied = process.startswith("ara") and bool((self._failed & (self._end == self._start)).any())
            most = 0.999 if tied else 1
            searched = SearchRange("efficiency", -5, most, logarithmic=False, closed=(False, not tied))
            parameters.append(searched)
        guesses = [
            (1.2, mean, 0.1),
            (2, mean, 0.9),
            (3, max(mean, typical), 0.5),
            (0.8, mean, -2),
            (1.5, mean, -2),
        ]
        starts = [
            {"rate": 0.3 / mean, "shape": shape, "scale": scale, "onset": onset, "efficiency": efficiency}
            for shape, scale, efficiency in guesses
            for onset in onsets
        ]
        return FitPlan(parameters, starts)

    def curves(self, fits: Sequence[FittedLaw]) -> list[FitCurve]:
        """Nelson's mean cumulative count, and what each fit expects of the same units with the same past."""
        ages, failures = np.unique(self._end[self._failed], return_counts=True)
        watched = len(self._watched_to) - np.searchsorted(self._watched_to, ages)
        counts = np.cumsum(np.append(0, failures / watched))
        oldest = self._watched_to[-1]
        observed = FitCurve(
            "mean cumulative count", np.r_[0, ages, oldest], np.r_[counts, counts[-1]], "steps"
        )
        grid = np.linspace(0, oldest, 200)
        return [observed, *(FitCurve(name_of(fit), grid, self._mean_count(fit, grid), "fit") for fit in fits)]

    def _mean_count(self, fit: FittedLaw, grid: Floats) -> Floats:
        values = {name: np.array([[value]]) for name, value in fit.parameters.items()}
        virtual = self._virtual_start(name_of(fit), values)
        lengths = (np.clip(age, self._start, self._end) - self._start for age in grid)
        expected, exposure = np.array(
            [(self._expected(values, virtual, part).sum(), part.sum()) for part in lengths]
        ).T
        return np.append(0, np.cumsum(np.diff(expected) / np.diff(exposure) * np.diff(grid)))
