"""What is valid in a model and yet often a mistake."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from virmalab.description.document import Keys
from virmalab.errors import ModelError, quoted
from virmalab.language.expr import ONE, STEP, ZERO, Expr, op, parts, ref, substitute
from virmalab.language.numeric import Values, evaluate
from virmalab.language.syntax import Call, Name, Operation, Syntax, parse, walk
from virmalab.language.units import format_time
from virmalab.model import Compiled
from virmalab.network.nodes import UNMEASURED, Component, Stay
from virmalab.studies.fit.priors import read_priors

_FEWEST_STEPS = 3
_MOST_BRANCHES = 64


def unmeasured_traps(model: Compiled) -> Iterator[str]:
    """`D != ok` is true in every slice where the inspection is not made."""
    nodes = model.network.nodes.values()
    intermittent = {
        node.location.keys[1] for node in nodes if node.role == "inspection" and node.happens is not ONE
    }
    for section in ("variables", "inspections", "actions", "indicators", "failure"):
        for keys, syntax in _expressions(model.document.data.get(section, ""), (section,)):
            everything = list(walk(syntax))
            for name in sorted(intermittent & {name for part in everything for name in _negated_names(part)}):
                if Name(UNMEASURED) not in everything and Call("done", (Name(name),)) not in everything:
                    yield (
                        f"{model.document.locate(*keys)}: this is also true when `{name}` is not made, since it "
                        f"then reads `unmeasured`; list the states that you mean, or add `done({name}) and`"
                    )


def unreached_states(model: Compiled) -> Iterator[str]:
    """A forgotten law cuts off the states after it, and a failure among them then has no risk at all."""
    for name, component in model.network.components.items():
        keys = model.names.entries[name].keys
        # The states of a context are often choices, of which a scenario takes one.
        if keys[0] == "components" and (unreached := _unreached(model, component)):
            yield (
                f"{model.document.locate(*keys)}: nothing leads to {quoted(unreached)}; give the state before "
                "it a law, or name it in `next` or in an effect"
            )


def _unreached(model: Compiled, component: Component) -> list[str]:
    reached = {place for place, chance in enumerate(component.start) if chance is not ZERO}
    reached.update(*(stay.moves.keys() | stay.destinations.keys() for stay in component.stays))
    names = {component.name, model.names.entries[component.name].keys[1]}
    for action in model.description.actions.values():
        for effect in (action.effect[name] for name in names & action.effect.keys()):
            if effect == "initial":
                effect = model.names.entries[component.name].body.initial or component.states[0]
            words = {effect} if isinstance(effect, str) else set(effect)
            if not words <= {*component.states, "unchanged", "resume"}:
                return []  # An expression, which may give any state.
            reached |= {place for place, state in enumerate(component.states) if state in words}
    return [state for place, state in enumerate(component.states) if place not in reached]


def short_stays(model: Compiled) -> Iterator[str]:
    values, unit = model.case.values, model.network.unit
    for name, component in model.network.components.items():
        for state, stay in zip(component.states, component.stays, strict=True):
            (width,) = evaluate([stay.pace or STEP], values)
            written = model.names.entries[name]
            if stay.law is None and state not in written.body.rates:
                continue
            mean = min(_mean_stays(stay, width, values), default=np.inf)
            if mean < _FEWEST_STEPS * width * (1 - 1e-3):
                shown = format_time(float(f"{mean:.3g}"), unit)
                yield (
                    f"the mean stay of `{written.keys[1]}` in `{state}` is {shown}, under "
                    f"{_FEWEST_STEPS} {'paces' if stay.pace else 'steps'}, and stays are rounded up to whole ones"
                )


def short_periods(model: Compiled) -> Iterator[str]:
    """A period under one step is often in another unit, and is not kept."""
    step, unit = model.case.step, model.network.unit
    for node in model.network.nodes.values():
        written = parts([node.value if node.happens is None else node.happens])
        for period in (part.args[2] for part in written if part.op == "every" and not part.args[2].refs):
            if (length := float(evaluate([period], model.case.values)[0])) < step * (1 - 1e-9):
                yield (
                    f"`{node.location.keys[1]}` has a period of {format_time(length, unit)}, under the step of "
                    f"{format_time(step, unit)}, so it comes only once a step; check its unit, or shorten the step"
                )


def wide_priors(model: Compiled) -> Iterator[str]:
    """An opinion that reaches where the model makes no sense, as a probability in per cent does."""
    for name, prior in read_priors(model).items():
        for end in prior.arguments if prior.law == "between" else ():
            try:
                model.with_settings({name: float(end)})
            except ModelError as error:
                yield f"{model.document.locate('priors', name)}: this reaches {end:g}, where {error.problem}"
                break


def _expressions(written: Any, keys: Keys) -> Iterator[tuple[Keys, Syntax]]:
    if isinstance(written, dict):
        for key, member in written.items():
            yield from _expressions(member, (*keys, key))
    elif isinstance(written, str) and keys[-1] != "description":
        try:
            yield keys, parse(written)
        except ModelError:
            return  # A state's name, or a unit.


def _negated_names(syntax: Syntax) -> list[str]:
    match syntax:
        case Operation("!=", operands) | Operation("not", (Operation("in", operands),)):
            return [operand.text for operand in operands if isinstance(operand, Name)]
    return []


def _mean_stays(stay: Stay, width: float, values: Values) -> Iterator[float]:
    """The mean of each branch that reads only parameters."""
    ages = width * np.concatenate([np.linspace(0, 10, 10_001), np.geomspace(10.01, 1e6, 1000)])
    for branch in _branches(substitute(stay.law or stay.remains, stay.latches)):
        with np.errstate(divide="ignore"):
            if stay.law is None:
                yield float(width / np.abs(np.log(evaluate([branch], values)[0])))
            else:
                hazard = op("cumulative_hazard", branch, ref("law_age"), stay.pace or STEP)
                yield float(
                    np.trapezoid(np.exp(-evaluate([hazard], values, {ref("law_age"): ages})[0]), ages)
                )


def _branches(expr: Expr) -> Iterator[Expr]:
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
