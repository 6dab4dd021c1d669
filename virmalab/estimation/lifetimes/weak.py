"""A weak subpopulation: a share p of the units follows a Weibull law G, and the rest never fail, so F = p G.

It is the limited failure population model of Meeker (1987).
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from virmalab.estimation.lifetimes.fits import NoFit, noted, written_call
from virmalab.estimation.lifetimes.mle import estimated
from virmalab.estimation.lifetimes.objective import Estimate, LawLikelihood, Objective, ParameterColumns
from virmalab.estimation.lifetimes.parametric import WEAK, Correction, check_enough, likelihood_of, pilot_of
from virmalab.files.lifetimes import Lifetimes
from virmalab.language.laws import Weibull
from virmalab.language.starts import FitPlan, SearchRange, shape_range, time_range

_LEAST_GAIN = 2.706
"""Of log-likelihood over one Weibull law, which gains as much by chance 1% of the time: p = 1 is at a limit."""
_FEWEST_FAILURES = 5


def is_indicated(data: Lifetimes, held: Mapping[str, float], correction: Correction | None) -> bool:
    """Whether the failures die out more than one Weibull law allows. A life without end needs that evidence."""
    if data.failed.all() or data.failures < _FEWEST_FAILURES or data.left.max() <= data.right.min():
        return False

    def highest(likelihood: LawLikelihood) -> float:
        objective = Objective(likelihood, held)
        points = [objective.maximize(start, rough=True)[1] for start in objective.starts()]
        return float(objective.scores(np.array(points)).max())

    plain = likelihood_of("weibull", data, Weibull.fit_plan(pilot_of(data)), correction)
    with np.errstate(all="ignore"):
        return highest(_likelihood(data, correction)) > highest(plain) + _LEAST_GAIN


def fit_weak(data: Lifetimes, held: Mapping[str, float], correction: Correction | None) -> Estimate:
    if data.failed.all():
        raise NoFit("every unit has failed")
    check_enough(data, 3 - len(held.keys() & {"shape", "scale"}), insist=True)
    try:
        fit, point, spread = estimated(WEAK, _likelihood(data, correction), held)
    except NoFit as refusal:
        if "`odds`" not in str(refusal):
            raise
        raise NoFit("the records do not show that the failures die out") from None
    weight, shape, scale = (fit.parameters[name] for name in ("weight", "shape", "scale"))
    weak = written_call("weibull", {"shape": shape, "scale": scale})
    fit = noted(
        replace(fit, line=f"mixture(({weight:.6g}, {weak}), (rest, never))"),
        f"{100 * weight:.3g}% of the units are weak, and the rest are taken never to fail. The records show that "
        f"only up to the age {data.oldest:.6g}: it does not rule out wear later.",
    )
    return Estimate(fit, point, spread)


def _likelihood(data: Lifetimes, correction: Correction | None) -> LawLikelihood:
    def with_weight(searched: ParameterColumns) -> ParameterColumns:
        odds = searched["odds"]
        return {"weight": odds / (1 + odds), "shape": searched["shape"], "scale": searched["scale"]}

    early, typical, late = data.failure_ages([0.1, 0.6, 0.9])
    # From 10% to 90% of a Weibull law, the log of the age grows by 3.1 / shape.
    shape = 3.1 / max(np.log(late / early), 0.2)
    odds = data.failures / (data.units - data.failures)
    starts = [{"odds": odds * more, "shape": shape, "scale": typical * more**0.5} for more in (1, 4)]
    ranges = [SearchRange("odds", 1e-13, 1e7), shape_range(), time_range("scale", float(typical))]
    return likelihood_of(WEAK, data, FitPlan(ranges, starts, with_weight), correction)
