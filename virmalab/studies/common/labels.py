"""The labels of axes and columns, in the model's units."""

import re

from virmalab.language.syntax import Name, parse, walk
from virmalab.model import Compiled, Model, compiled
from virmalab.network.measures import LONG_RUN, OVER_SLICES, Measure
from virmalab.search.space import time_parameters


def heading(model: Model, measure: Measure) -> str:
    """A measure with its unit, as in `rate(cost) in EUR per month`. Only a reduction of one indicator has a unit."""
    expr = measure.expr.args[0] if measure.expr.op == LONG_RUN else measure.expr
    named = {part.text for part in walk(parse(measure.text)) if isinstance(part, Name)}
    indicators = compiled(model).network.indicators.items() if expr.op in OVER_SLICES else ()
    unit = next((each.unit for name, each in indicators if name in named and each.value is expr.args[0]), "")
    per = f"per {model.unit}" if expr.op == "rate" and model.unit else ""
    return " ".join(part for part in (measure.text, unit and f"in {unit}", per) if part)


def measure_label(model: Model, text: str) -> str:
    return heading(model, compiled(model).measure(text))


def parameter_label(model: Model, name: str) -> str:
    is_time = name in ("step", "horizon") or name in time_parameters(compiled(model), None)
    return f"{name} ({model.unit})" if is_time and model.unit else name


def is_state(model: Compiled, indicator: str) -> bool:
    """Whether an indicator is best shown as a mean: the total of a state is only a number of slices.

    If the search reduces it, that tells how the analyst reads it. Otherwise a condition on no event is a state.
    """
    network, search = model.network, model.description.search
    goals = " ".join([*search.minimize, *search.maximize, *search.subject_to])
    if reduced := re.search(rf"\b(mean|total|rate|discounted)\(\s*{indicator}\s*\)", goals):
        return reduced[1] == "mean"
    mentions = network.mentions["indicator", indicator]
    nodes = [network.nodes.get(name) for name in mentions.reads]
    is_event = mentions.reads_previous or any(
        node is None or node.happens is not None or node.reads_previous for node in nodes
    )
    return network.indicators[indicator].value.is_condition and not is_event
