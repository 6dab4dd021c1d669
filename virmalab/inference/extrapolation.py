"""A measure on the model's own step and grids, on a few halvings of them, and in continuous time.

This is the table that `extrapolate` shows. Its halvings are the user's, so they may be too few, or miss the
calendar. The limit is taken from them only if they resolve the model and have settled. Otherwise it is found as
for any other study, by `inference/continuous`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.description.document import Keys, Plain
from virmalab.description.edits import with_changes
from virmalab.errors import ModelError
from virmalab.inference.continuous import (
    REMOVING,
    Refiner,
    continuous_estimates,
    size_of,
    tie_to_step,
    written_per_step,
)
from virmalab.inference.continuous.reductions import refinement_for
from virmalab.inference.continuous.richardson import SLOW_RATIO, linear_limit, richardson, weights_at_zero
from virmalab.inference.continuous.time_scales import is_multiple
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import Query, prepare
from virmalab.language.expr import STEP, Expr, op, parts, ref, substitute
from virmalab.language.numeric import Values, evaluate
from virmalab.model import Compiled, as_model, compiled
from virmalab.network.evidence import Observation
from virmalab.network.measures import Measure
from virmalab.network.nodes import Network, Stay

EstimatesByStep = Mapping[str, Sequence[Estimate]]
"""By measure: its estimate on the model's step, then after each halving."""

_SEEDS_APART = 1_000_003
"""The samples at two steps must be independent, for their errors to add in quadrature."""
_GRID_BIAS_LEFT = 0.2
"""Under gamma growth the bias of a grid has a term in cell² log(cell), which no polynomial removes."""
_MOST_PLAIN_HALVINGS = 12
_MOST_BRANCHES = 64

_DIVERGES = (
    "does not settle as the step shrinks; take the mean of a state and the total or the rate of an event, "
    "multiply a cost per unit of time by `step`, or start from a shorter step"
)
_SLOWLY = "settles slowly, as a Wiener level or a smeared flow does at a threshold"
_GOES_FURTHER = "is not settled on these steps, so its continuous value is from finer ones"


class ContinuousValue(NamedTuple):
    value: float
    """NaN if there is no limit, and `note` then says why."""
    uncertainty: float
    """An estimate of the bias that the extrapolation has left."""
    stderr: float
    note: str = ""
    grid_bias: float = 0.0
    """The part of the bias of the modelled value that comes from the cells of the grids."""


def estimates_by_step(
    model: Compiled, measures: Sequence[str], method: Method, halvings: int
) -> tuple[EstimatesByStep, int]:
    """Halve the step, the paces and the cells together. Also gives the number of runs in each sample."""
    estimates: dict[str, list[Estimate]] = {text: [] for text in measures}
    finest = refined(model, halvings, halvings)
    groups, runs = [(list(measures), method)], method.runs_for(finest.case)
    # The finest comes first: sampling ignores the grids, so what is sampled there must be sampled at each step.
    # This loop is no `task`, which would hide the engines' progress during its longest turn.
    for count in reversed(range(halvings + 1)):
        variant = finest if count == halvings else refined(model, count, count)
        for texts, options in groups:
            query = prepare(variant, texts, replace(options, seed=method.seed + count * _SEEDS_APART))
            for text, estimate in zip(texts, query.run_as_modelled(), strict=True):
                estimates[text].insert(0, estimate)
        if variant is finest and (sampled := [text for text in measures if estimates[text][0].sampled]):
            sampling = replace(method, name="sample", runs=runs)
            groups = [([text for text in measures if text not in sampled], method), (sampled, sampling)]
    return estimates, runs


def continuous_values(
    model: Compiled, estimates: EstimatesByStep, method: Method
) -> dict[str, ContinuousValue]:
    """Extrapolate each measure. One more evaluation, with only the cells refined, gives the bias of the grids."""
    query = prepare(model, estimates, replace(method, continuous=True))
    halvings = len(estimates[query.texts[0]]) - 1
    limits = {
        text: _limit(by_step, bool(wiener_levels(model.network))) for text, by_step in estimates.items()
    }
    exact = [text for text, by_step in estimates.items() if not by_step[-1].sampled]
    if exact and any(level.grid for level in model.network.levels.values()):
        on_fine_cells = prepare(refined(model, 0, halvings), exact, Method("exact")).run_as_modelled()
        for text, fine in zip(exact, on_fine_cells, strict=True):
            bias = estimates[text][0].value - fine.value
            uncertainty = limits[text].uncertainty + _GRID_BIAS_LEFT * abs(bias) / 2 ** (halvings - 2)
            limits[text] = limits[text]._replace(uncertainty=uncertainty, grid_bias=bias)
    if tie_to_step(model):
        return limits
    refiner = query.refiner(REMOVING)
    doubtful = [
        measure
        for measure in query.measures
        if not _resolves(refiner, measure, halvings)
        or limits[measure.text].uncertainty > method.tolerance * abs(limits[measure.text].value)
    ]
    for measure, found in zip(doubtful, continuous_estimates(refiner, doubtful), strict=True):
        before, estimate = limits[measure.text], found.estimate
        if estimate is None or not found.is_known or found.counts_slices:
            note = _DIVERGES if found.counts_slices else f"has no continuous value: {found.obstacle}"
            limits[measure.text] = ContinuousValue(math.nan, math.nan, math.nan, note, before.grid_bias)
        else:
            note = _GOES_FURTHER + f"; it misses the tolerance: {found.obstacle}" * bool(found.obstacle)
            figures = estimate.value, estimate.uncertainty, estimate.stderr or 0.0
            limits[measure.text] = ContinuousValue(*figures, note, before.grid_bias)
    return limits


def _resolves(refiner: Refiner, measure: Measure, halvings: int) -> bool:
    """Whether the model's own step, and its paces, are short enough to extrapolate from, and keep every timing."""
    case, scales = refiner.modelled, refinement_for(refiner, measure.reductions).scales
    paces = (stay.pace or STEP for component in case.network.components.values() for stay in component.stays)
    longest = max(evaluate([STEP, *paces], case.values))
    is_short = (
        longest <= scales.shortest_stay and longest * scales.moves <= 2**halvings * scales.shortest_timing
    )
    return is_short and all(is_multiple(timing.time, longest) for timing in scales.timings)


def _limit(by_step: Sequence[Estimate], may_be_slow: bool) -> ContinuousValue:
    """It is infinitely uncertain if the values have not settled."""
    values, stderrs = np.array(
        [[[estimate.value], [estimate.stderr or 0.0]] for estimate in by_step]
    ).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        (earlier,), (later,) = np.diff(values[-3:], axis=0)
        ratio = (
            later / earlier
            if abs(later) > 15 * np.linalg.norm(stderrs[-3:]) + 1e-9 * abs(values[-1, 0])
            else 0
        )
    # However small it still is, a part that counts slices doubles at each halving.
    if 1.6 < ratio < 2.4:
        return ContinuousValue(math.nan, math.nan, math.nan, _DIVERGES)
    if not stderrs.any():
        (value,), (uncertainty,) = richardson(values, may_be_slow=may_be_slow)
        return ContinuousValue(value, uncertainty, 0.0, _SLOWLY if SLOW_RATIO < ratio < 0.9 else "")

    def stderr_of(weights: Floats) -> Floats:
        return np.asarray(np.linalg.norm(weights[:, None] * stderrs[-3:], axis=0))

    (value,), (uncertainty,) = linear_limit(values[-3:], stderr_of, may_be_slow=may_be_slow)
    return ContinuousValue(value, uncertainty, float(stderr_of(weights_at_zero((0, 1), 3))[0]))


def fine_enough(query: Query, observations_on: Callable[[Compiled], tuple[Observation, ...]]) -> Compiled:
    """The model on a step and cells on which its one measure is within the tolerance with no extrapolation."""
    model, (measure,), refiner = compiled(query.model), query.measures, query.refiner(REMOVING)
    (found,) = continuous_estimates(refiner, [measure])
    problem = "it counts slices; multiply a state by `step`" if found.counts_slices else found.obstacle
    if found.estimate is not None and not problem:
        allowed = query.method.tolerance * size_of(found.estimate.value, found.is_probability)
        refinement, problem = refinement_for(refiner, measure.reductions), "no step is fine enough"
        for halvings in range(min(refinement.most_halvings, _MOST_PLAIN_HALVINGS)):
            finer = refined(model, math.log2(model.case.step / refinement.step(halvings)), halvings)
            plain = replace(query, model=as_model(finer), measures=(finer.measure(measure.text),))
            with collect_warnings(), collect_notes():
                (estimate,) = replace(plain, observations=observations_on(finer)).run_as_modelled()
            if abs(estimate.value - found.estimate.value) <= allowed - found.estimate.uncertainty:
                return finer
    raise ModelError(f"`{measure.text}` has no formula in continuous time: {problem}")


def refined(model: Compiled, step_halvings: float, cell_halvings: int) -> Compiled:
    """The model on a shorter step and finer cells. Paces are halved with the step, and the horizon stays."""
    if not (step_halvings or cell_halvings):
        return model

    def halved(width: Expr, times: float) -> str:
        return repr(float(evaluate([width], model.case.values)[0]) / 2**times)

    entries = model.names.entries
    changes: dict[Keys, Plain] = {("time", "step"): halved(STEP, step_halvings)}
    changes["time", "horizon"] = repr(float(model.case.values["horizon"]))
    for name, level in model.network.levels.items():
        if level.grid is not None:
            changes[(*entries[name].keys, "grid", "cell")] = halved(level.grid.cell, cell_halvings)
    for name, component in model.network.components.items():
        for state, stay in zip(component.states, component.stays, strict=True):
            if stay.pace is not None:
                changes[(*entries[name].keys, "pace", state)] = halved(stay.pace, step_halvings)
    return Compiled.of(with_changes(model.document, changes))


def refuse_what_has_no_limit(model: Compiled) -> None:
    """Raise a `ModelError` if a shorter step would be another model, and not a closer view of this one."""
    case = model.case
    if case.definitions["horizon"] is STEP:
        raise ModelError("a static model has no step to refine; give it a `horizon`", model.document.locate())
    for location, problem in written_per_step(model):
        raise ModelError(f"the step is part of this model, which has no continuous time: {problem}", location)


def wiener_levels(network: Network) -> list[str]:
    """These can cross a threshold and come back within a step, a bias that falls as the root of the step."""
    growths = {name: parts([level.growth]) for name, level in network.levels.items()}
    return [name for name, growth in growths.items() if any(part.op == "wiener_process" for part in growth)]


def shortest_mean_stay(stay: Stay, values: Values) -> float:
    """The least integral of the survival function, over the branches of the law that read only parameters."""
    (width,) = evaluate([stay.pace or STEP], values)
    ages = width * np.concatenate([np.linspace(0, 10, 10_001), np.geomspace(10.01, 1e6, 1000)])

    def mean(branch: Expr) -> float:
        if stay.law is None:
            return float(width / np.abs(np.log(evaluate([branch], values)[0])))
        hazard = op("cumulative_hazard", branch, ref("law_age"), stay.pace or STEP)
        return float(np.trapezoid(np.exp(-evaluate([hazard], values, {ref("law_age"): ages})[0]), ages))

    with np.errstate(divide="ignore"):
        return min(map(mean, _branches(substitute(stay.law or stay.remains, stay.latches))), default=math.inf)


def _branches(expr: Expr) -> Iterator[Expr]:
    """The expression under each outcome of its conditions on states, where it then reads only parameters."""
    pending = [expr]
    for _ in range(_MOST_BRANCHES):
        if not pending:
            return
        current = pending.pop()
        choice = next((part for part in parts([current]) if part.op == "if" and part.args[0].refs), None)
        if choice is not None:
            pending += [substitute(current, {choice: branch}) for branch in choice.args[1:]]
        elif not current.refs:
            yield current
