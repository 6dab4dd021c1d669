"""The parameters that a user picks for a study."""

import math
from collections.abc import Iterable

from virmalab.errors import VirmalabError, suggestion
from virmalab.language.syntax import Name, parse, walk
from virmalab.model import Compiled
from virmalab.network.measures import Measure
from virmalab.network.nodes import Indicator
from virmalab.studies.common.arguments import listed, listed_names


def single_numbers(model: Compiled) -> list[str]:
    """The parameters that are one finite number: no list, and no `never`."""
    values = model.case.values
    return [
        name
        for name in model.description.parameters
        if isinstance(values[name], float) and math.isfinite(values[name])
    ]


def chosen_parameters(model: Compiled, chosen: str | Iterable[str]) -> list[str]:
    """Distinct names of parameters that are single numbers, from `"a,b"` or from several names."""
    names, usable = listed_names(chosen), single_numbers(model)
    if not names:
        raise VirmalabError(f"name at least one parameter; {suggestion('', usable)}")
    for name in (name for name in names if name not in usable):
        if name in model.description.parameters:
            is_never = isinstance(model.case.values[name], float)
            advice = "give it a value with --set" if is_never else "for a list, make its members parameters"
            raise VirmalabError(f"`{name}` is not one finite number; {advice}")
        if name in ("step", "horizon"):
            raise VirmalabError(
                f"`{name}` shapes the calendar, so it cannot vary smoothly; set it with --set"
            )
        raise VirmalabError(f"the model has no parameter `{name}`; {suggestion(name, usable)}")
    return names


def indicators_in(model: Compiled, measure: Measure) -> list[Indicator]:
    named = {part.text for part in walk(parse(measure.text)) if isinstance(part, Name)}
    return [indicator for name, indicator in model.network.indicators.items() if name in named]


def asked_measures(model: Compiled, measures: str | Iterable[str]) -> list[str]:
    """By default the total of each indicator; or with none, the chance of a failure."""
    texts = listed(measures) or [f"total({name})" for name in model.network.indicators]
    if not (texts or model.network.failure):
        raise VirmalabError(
            "there is nothing to measure: add `indicators` to the model, or ask for a measure"
        )
    return texts or ["unreliability()"]
