"""Figures in continuous time and on continuous levels: their limits as the step and the cells shrink.

    refiner = Refiner(RefinedNetworks(model), model.case, method, REMOVING)
    (cost,) = continuous_estimates(refiner, [model.measure("rate(cost)")])

Checking a figure and removing its bias are the same work, under a small `Effort` and a large one. Read in this order:

| Module | Holds |
|---|---|
| `time_scales`, `clocks` | what a step must resolve |
| `own_step`, `repeated_draws` | the models of which the step is a part |
| `refinement` | the first step, and the case at each halving |
| `richardson` | the limit of a sequence, and its uncertainty |
| `figures`, `convergence` | better and better limits, exact and then sampled, within a budget of work |
| `refiner` | what the figures of one question share. Any figures can be asked through its `convergence` |
| `terms` | events and states, whose sums have different limits |
| `reductions`, `sums`, `measures` | the limits of measures |
| `series` | those of series and of reliability |
"""

from virmalab.inference.continuous.convergence import (
    CHECKING,
    FOR_SERIES,
    REMOVING,
    UNSETTLED,
    Effort,
    converged,
)
from virmalab.inference.continuous.figures import ContinuousFigures, Figures, Noise, Question
from virmalab.inference.continuous.measures import (
    AIM,
    ContinuousEstimate,
    continuous_estimates,
    in_each_real_history,
    size_of,
)
from virmalab.inference.continuous.own_step import rounded_timings, tie_to_step, written_per_step
from virmalab.inference.continuous.reductions import read_by
from virmalab.inference.continuous.refinement import RefinedNetworks, Refinement
from virmalab.inference.continuous.refiner import Refiner
from virmalab.inference.continuous.series import SeriesLimit, continuous_series, continuous_survival
from virmalab.inference.continuous.terms import are_states

__all__ = [
    "AIM",
    "CHECKING",
    "FOR_SERIES",
    "REMOVING",
    "UNSETTLED",
    "ContinuousEstimate",
    "ContinuousFigures",
    "Effort",
    "Figures",
    "Noise",
    "Question",
    "RefinedNetworks",
    "Refinement",
    "Refiner",
    "SeriesLimit",
    "are_states",
    "continuous_estimates",
    "continuous_series",
    "continuous_survival",
    "converged",
    "in_each_real_history",
    "read_by",
    "rounded_timings",
    "size_of",
    "tie_to_step",
    "written_per_step",
]
