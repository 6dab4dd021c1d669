"""A measure in continuous time, from its values on finer and finer steps and grids.

On a step h a measure has the value v(h) = v(0) + c_1 h + c_2 h^2 + ... Richardson extrapolation evaluates it at
h, h/2, h/4, ..., fits as many terms as there are values, and keeps v(0). The ratio of two successive changes shows
whether that expansion holds: it is near 1/2 if so, near 0.71 if the error goes as the root of h (half powers are
then fitted), and near 2 for a total that counts slices, which has no limit.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Keys, Plain
from virmalab.description.edits import with_changes
from virmalab.errors import Location, ModelError
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.language.expr import ONE, STEP, Expr, op, parts, ref, substitute
from virmalab.language.numeric import Values, close, evaluate
from virmalab.model import Compiled
from virmalab.network.nodes import Network, Stay

EstimatesByStep = Mapping[str, Sequence[Estimate]]
"""By measure: its estimate on the model's step, then after each halving."""

_SEEDS_APART = 1_000_003
"""The samples at two steps must be independent, for their errors to add in quadrature."""
_GRID_BIAS_LEFT = 0.2
"""Under gamma growth the bias of a grid has a term in cell² log(cell), which no polynomial removes."""
_SIGNIFICANT_ERRORS = 3.0
_SLOW_RATIO = 0.62
_MOST_BRANCHES = 64

_DIVERGES = (
    "does not settle as the step shrinks; take the mean of a state and the total or the rate of an event, "
    "multiply a cost per unit of time by `step`, or start from a shorter step"
)
_SLOWLY = "settles slowly, as a Wiener level or a smeared flow does at a threshold"
_UNEVENLY = "settles unevenly; start from a shorter step, of which the periods and the limits are multiples"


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
            for text, estimate in zip(texts, query.run(), strict=True):
                estimates[text].insert(0, estimate)
        if variant is finest and (sampled := [text for text in measures if estimates[text][0].sampled]):
            sampling = replace(method, name="sample", runs=runs)
            groups = [([text for text in measures if text not in sampled], method), (sampled, sampling)]
    return estimates, runs


def continuous_values(model: Compiled, estimates: EstimatesByStep) -> dict[str, ContinuousValue]:
    """Extrapolate each measure. One more evaluation, with only the cells refined, gives the bias of the grids."""
    limits, may_be_slow = {}, bool(wiener_levels(model.network))
    for text, by_step in estimates.items():
        values, stderrs = np.array([(estimate.value, estimate.stderr or 0.0) for estimate in by_step]).T
        limits[text] = richardson(values, stderrs, may_be_slow=may_be_slow)
    exact = [text for text, by_step in estimates.items() if not by_step[-1].sampled]
    if exact and any(level.grid for level in model.network.levels.values()):
        halvings = len(estimates[exact[0]]) - 1
        on_fine_cells = prepare(refined(model, 0, halvings), exact, Method("exact")).run()
        for text, fine in zip(exact, on_fine_cells, strict=True):
            bias = estimates[text][0].value - fine.value
            uncertainty = limits[text].uncertainty + _GRID_BIAS_LEFT * abs(bias) / 2 ** (halvings - 2)
            limits[text] = limits[text]._replace(uncertainty=uncertainty, grid_bias=bias)
    return limits


def richardson(values: Floats, stderrs: Floats, *, may_be_slow: bool = False) -> ContinuousValue:
    """The limit of three values or more, at steps that halve. Its uncertainty is what the last term changes.

    If it `may_be_slow`, a part of the bias may go as the root of the step, unseen behind the rest or in noise.
    """
    limit = _apparent_limit(values, stderrs)
    if not (may_be_slow and math.isfinite(limit.value)):
        return limit
    # A third term would magnify the noise of samples tenfold.
    terms = 2 if stderrs.any() else len(values)
    doubt = abs(_intercept(values, stderrs, np.arange(terms) / 2)[0] - limit.value)
    return limit._replace(uncertainty=limit.uncertainty + doubt)


def _apparent_limit(values: Floats, stderrs: Floats) -> ContinuousValue:
    """With the order of convergence that the last three values show."""
    if np.all(values == values[0]) and not stderrs.any():
        return ContinuousValue(float(values[0]), 0.0, 0.0)
    if not np.isfinite(values).all():
        return ContinuousValue(math.nan, math.nan, math.nan, "is not finite at every step")
    earlier, later = map(float, np.diff(values)[-2:])
    noise = _SIGNIFICANT_ERRORS * float(np.linalg.norm(stderrs[-3:])) + 1e-9 * abs(values[-1])
    ratio = later / earlier if earlier else math.inf
    if max(abs(earlier), abs(later)) <= 5 * noise:
        ratio = 0.5  # Noise hides both changes, so take the usual order.
    runs_away = abs(later) >= 0.9 * abs(earlier) and abs(later) > 0.15 * abs(values[-1]) + noise
    # However small it still is, a part that counts slices doubles at each halving.
    if runs_away or 1.6 < ratio < 2.4:
        return ContinuousValue(math.nan, math.nan, math.nan, _DIVERGES)

    is_slow = _SLOW_RATIO < ratio < 0.9
    powers = np.arange(len(values)) * (0.5 if is_slow else 1.0)
    value, stderr = _intercept(values, stderrs, powers)
    simpler, simpler_stderr = _intercept(values, stderrs, powers[:-1])
    uncertainty = abs(value - simpler)
    added_noise = math.sqrt(max(stderr**2 - simpler_stderr**2, 0))
    if stderrs.any() and uncertainty <= _SIGNIFICANT_ERRORS * added_noise:
        # A curve that the samples cannot tell from a simpler one would only magnify their noise.
        return ContinuousValue(simpler, uncertainty, simpler_stderr)
    if 0.1 < ratio < 0.9:
        return ContinuousValue(value, uncertainty, stderr, _SLOWLY if is_slow else "")
    return ContinuousValue(value, max(uncertainty, 2 * abs(later), abs(earlier)), stderr, _UNEVENLY)


def _intercept(values: Floats, stderrs: Floats, powers: Floats) -> tuple[float, float]:
    """v(0) in the least-squares fit of these powers of the step, and its standard error."""
    steps = 0.5 ** np.arange(len(values))
    weights = np.linalg.pinv(steps[:, None] ** powers)[0]
    return float(values[-1] + weights @ (values - values[-1])), float(np.linalg.norm(weights * stderrs))


def refined(model: Compiled, step_halvings: int, cell_halvings: int) -> Compiled:
    """The model on a shorter step and finer cells. Paces are halved with the step, and the horizon stays."""
    if not (step_halvings or cell_halvings):
        return model

    def halved(width: Expr, times: int) -> str:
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
    for location, problem in _tied_to_step(model):
        raise ModelError(f"the step is part of this model, which has no continuous time: {problem}", location)
    if not close(covered := case.slices * case.step, case.values["horizon"]):
        problem = "the horizon is no multiple of the step, so finer steps would cover more time"
        raise ModelError(f"{problem}; set it to {covered:.10g}", case.network.parameter_locations["horizon"])


def _tied_to_step(model: Compiled) -> Iterator[tuple[Location, str]]:
    network = model.network
    for location in model.names.remarks.tied_to_step:
        yield location, "this is given per step; write it as a rate, or in terms of `step`"
    for name, component in network.components.items():
        if any(part.op == "table" for part in parts(stay.law for stay in component.stays if stay.law)):
            yield network.nodes[name].location, "a `table` counts steps; use a law of continuous time"
    for name, node in network.nodes.items():
        can_err = name in network.draws or any(source.kind == "noise" for source in node.value.refs)
        if node.role == "inspection" and node.happens is ONE and can_err:
            yield node.location, "this can err anew in every slice; say `when` it is made"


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
