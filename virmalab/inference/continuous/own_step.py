"""A model's own step: whether it is a part of the model, and which of its timings it moves or drops."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

from virmalab.errors import Location
from virmalab.inference.continuous.repeated_draws import repeated_draw
from virmalab.inference.continuous.time_scales import TimeScaleReader, Timing, is_multiple
from virmalab.language.expr import ONE, Expr, parts
from virmalab.language.laws import LAWS
from virmalab.language.numeric import TOLERANCE, floor
from virmalab.language.units import format_step
from virmalab.model import Compiled
from virmalab.network.dependencies import behaviour
from virmalab.network.levels import branches

_WORTH_TELLING = 0.01
"""The rounding of a timing, as a share of it."""


def tie_to_step(model: Compiled) -> tuple[Location, str] | None:
    """If a shorter step would be another model, and not a closer view of this one: where, and why."""
    if model.description.time.continuous == "false":
        return model.document.locate("time", "continuous"), "its file says so"
    if model.description.time.horizon is None:
        return model.document.locate("time"), "it is static"
    reasons = chain(written_per_step(model), _draws_once(model), _draws_in_every_slice(model))
    return model.network.cached((tie_to_step, model.case.following_the_step), lambda: next(reasons, None))


def written_per_step(model: Compiled) -> Iterator[tuple[Location, str]]:
    """What is written for one length of step, and takes no account of `step`."""
    network = model.network
    for location in model.given_per_step:
        yield location, "this is given per step; write it as a rate, or in terms of `step`"
    for name, component in network.components.items():
        if any(part.op == "table" for part in parts(stay.law for stay in component.stays if stay.law)):
            yield network.nodes[name].location, "a `table` counts steps; use a law of continuous time"
    for name, node in network.nodes.items():
        can_err = name in network.draws or any(source.kind == "noise" for source in node.value.refs)
        if node.role == "inspection" and node.happens is ONE and can_err:
            yield node.location, "this can err anew in every slice; say `when` it is made"


def _draws_once(model: Compiled) -> Iterator[tuple[Location, str]]:
    """A random growth that `step` only scales would lose its spread on a short step, as many draws average out."""
    for name, level in model.network.levels.items():
        for law in (growth.args[0] for growth in branches(level.growth) if growth.op == "per_step"):
            random = [part for part in parts([law]) if part.op in (*LAWS, "mixture", "table")]
            shaping = [arg for part in random for arg in _shaping_arguments(part)]
            if random and all(model.case.following_the_step.isdisjoint(arg.params) for arg in shaping):
                yield model.network.nodes[name].location, "this draws once in each step; use a process"


def _draws_in_every_slice(model: Compiled) -> Iterator[tuple[Location, str]]:
    if name := repeated_draw(model.case):
        problem = (
            "this is drawn anew in every slice, with chances that ignore `step`; use a rate or a calendar"
        )
        yield model.network.nodes[name.partition(":")[0]].location, problem


def _shaping_arguments(law: Expr) -> Sequence[Expr]:
    if law.op not in LAWS:
        return law.args[::2] if law.op == "mixture" else ()
    declared = LAWS[law.op].arguments.values()
    return [arg for arg, argument in zip(law.args, declared, strict=True) if argument.dimension == "shape"]


def rounded_timings(model: Compiled, *, with_short_periods: bool = True) -> list[str]:
    """A clause for each period, date or fixed duration that the step moves or drops."""
    case, network = model.case, model.network
    exprs = [*behaviour(network), *(indicator.value for indicator in network.indicators.values())]
    timings = sorted(TimeScaleReader(case).of(exprs).timings, key=lambda timing: timing[:3])
    timings = [x for x in timings if with_short_periods or x.kind != "period" or x.time >= case.step]
    paces = {stay.due for component in network.components.values() for stay in component.stays}
    changes = ((timing, _change(model, timing)) for timing in timings if timing.source not in paces)
    return list(
        dict.fromkeys(f"{_described(model, timing)} {change}" for timing, change in changes if change)
    )


def _change(model: Compiled, timing: Timing) -> str:
    (kind, time, scale, source), case = timing, model.case
    step, horizon = case.step, case.values["horizon"] * (1 + TOLERANCE)

    def shown(time: float) -> str:
        return format_step(float(time), model.network.unit)

    later, last_slice = float(-floor(-time / step)) * step, case.slices * step * (1 + TOLERANCE)
    last_date = math.floor(horizon / time) * time if kind == "period" and time >= step else time
    if source.op in ("every", "at") and last_slice < last_date <= horizon:
        return f"is dropped at {shown(last_date)}, which is after the last slice"
    if is_multiple(time, step) or time > horizon or source.op not in ("every", "at", "fixed"):
        return ""
    if kind == "period":
        if time < step:
            return "comes only once a step"
        return f"varies from {shown(later - step)} to {shown(later)}" if step > _WORTH_TELLING * time else ""
    verb = "lasts" if kind == "duration" else "is moved to"
    return f"{verb} {shown(later)}" if later - time > _WORTH_TELLING * scale else ""


def _described(model: Compiled, timing: Timing) -> str:
    network, time = model.network, format_step(timing.time, model.network.unit)
    if timing.kind == "duration":
        for name, component in network.components.items():
            for state, stay in zip(component.states, component.stays, strict=True):
                if stay.law is not None and timing.source in parts([stay.law]):
                    return f"the stay of {time} of `{network.nodes[name].location.keys[1]}` in `{state}`"
    # Of the nodes that hold it, the others read the one with the smallest expression.
    holders = {node.location.keys[1]: node.happens or node.value for node in network.nodes.values()}
    names = [name for name, expr in holders.items() if timing.source in parts([expr])]
    owner = f" of `{min(names, key=lambda name: holders[name].size)}`" if names else ""
    return (
        f"the {timing.kind} {time}{owner}" if timing.kind == "date" else f"the {timing.kind} of {time}{owner}"
    )
