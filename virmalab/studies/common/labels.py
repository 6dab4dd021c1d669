"""The labels of axes and columns, in the model's units."""

from virmalab.language.syntax import Name, parse, walk
from virmalab.model import Compiled, Model, compiled
from virmalab.network.measures import LONG_RUN, OVER_SLICES, Measure
from virmalab.network.nodes import Indicator
from virmalab.studies.common.vary.entries import time_parameters


def indicators_in(model: Compiled, measure: Measure) -> list[Indicator]:
    named = {part.text for part in walk(parse(measure.text)) if isinstance(part, Name)}
    return [indicator for name, indicator in model.network.indicators.items() if name in named]


def heading(model: Model, measure: Measure) -> str:
    """A measure with its unit, as in `rate(cost) in EUR per month`. Only a reduction of one indicator has a unit."""
    expr = measure.expr.args[0] if measure.expr.op == LONG_RUN else measure.expr
    indicators = indicators_in(compiled(model), measure)
    is_bare = expr.op in OVER_SLICES
    unit = next(
        (indicator.unit for indicator in indicators if is_bare and indicator.value is expr.args[0]), ""
    )
    per = f"per {model.unit}" if expr.op == "rate" and model.unit else ""
    return " ".join(part for part in (measure.text, unit and f"in {unit}", per) if part)


def measure_label(model: Model, text: str) -> str:
    return heading(model, compiled(model).measure(text))


def parameter_label(model: Model, name: str) -> str:
    is_time = name in ("step", "horizon") or name in time_parameters(compiled(model), None)
    return f"{name} ({model.unit})" if is_time and model.unit else name
