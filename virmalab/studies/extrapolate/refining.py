"""The same model with a shorter step and finer cells, where that has a meaning."""

from collections.abc import Iterator

from virmalab.description.document import Keys, Plain
from virmalab.description.editing import with_changes
from virmalab.errors import Location, ModelError
from virmalab.language.expr import ONE, STEP, Expr, parts
from virmalab.language.numeric import close, evaluate
from virmalab.model import Compiled


def refined(model: Compiled, step_halvings: int, cell_halvings: int) -> Compiled:
    """Paces are halved with the step, and the horizon stays as it is."""
    if not (step_halvings or cell_halvings):
        return model

    def halved(width: Expr, times: int) -> str:
        return repr(float(evaluate([width], model.case.values)[0]) / 2**times)

    entries = model.names.entries
    changes: dict[Keys, Plain] = {
        ("time", "step"): halved(STEP, step_halvings),
        ("time", "horizon"): repr(float(model.case.values["horizon"])),
    }
    for name, level in model.network.levels.items():
        if level.grid is not None:
            changes[(*entries[name].keys, "grid", "cell")] = halved(level.grid.cell, cell_halvings)
    for name, component in model.network.components.items():
        for state, stay in zip(component.states, component.stays, strict=True):
            if stay.pace is not None:
                changes[(*entries[name].keys, "pace", state)] = halved(stay.pace, step_halvings)
    return Compiled.of(with_changes(model.document, changes))


def refuse_what_has_no_limit(model: Compiled) -> None:
    case = model.case
    if case.definitions["horizon"] is STEP:
        raise ModelError("a static model has no step to refine; give it a `horizon`", model.document.locate())
    for location, problem in _tied_to_step(model):
        raise ModelError(f"the step is part of this model, which has no continuous time: {problem}", location)
    if not close(covered := case.slices * case.step, case.values["horizon"]):
        raise ModelError(
            f"the horizon is no multiple of the step, so finer steps would cover more time; set it to {covered:.10g}",
            case.network.parameter_locations["horizon"],
        )


def _tied_to_step(model: Compiled) -> Iterator[tuple[Location, str]]:
    network = model.network
    for location in model.names.remarks.tied_to_step:
        yield location, "this is given per step; write it as a rate, or in terms of `step`"
    for name, component in network.components.items():
        if any(part.op == "table" for part in parts(stay.law for stay in component.stays if stay.law)):
            yield network.nodes[name].location, "a `table` counts steps; use a law of continuous time"
    for name, node in network.nodes.items():
        errs = name in network.draws or any(source.kind == "noise" for source in node.value.refs)
        if node.role == "inspection" and node.happens is ONE and errs:
            yield node.location, "this can err anew in every slice; say `when` it is made"
