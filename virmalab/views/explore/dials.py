"""The values that each slider offers: those of `search`, or else what suits the parameter's use."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from virmalab.description.parameters import comment_on
from virmalab.errors import VirmalabError, suggestion
from virmalab.language.expr import param
from virmalab.language.units import format_time, length_of
from virmalab.model import Compiled, Model, compiled
from virmalab.studies.common.arguments import listed_names
from virmalab.studies.common.vary.entries import searched_variables, time_parameters
from virmalab.studies.common.vary.variables import Choices, Interval, Steps, Variable, tidy

_MOST_POSITIONS = 101
_SPREAD = 4
"""With nothing else to go by, a slider goes from a quarter of the value to four times it."""
_SMALL_PROBABILITY = 0.05


class Dial(NamedTuple):
    name: str
    options: Sequence[tuple[str, object]]
    """Each value with its label. With none, the value is typed."""
    start: object
    """What leaves the model as it is."""
    note: str
    is_ordered: bool = False
    is_computed: bool = False
    """Whether the model computes it from other parameters."""
    is_main: bool = True

    def setting(self, shown: Any) -> object:
        """What `with_parameters` takes for the value of its control."""
        return shown if self.options else f"[{shown.strip().strip('[]')}]"


def dials_of(model: Model, vary: str | Iterable[str] | Mapping[str, object] | None) -> list[Dial]:
    inner = compiled(model)
    ranges = vary if isinstance(vary, Mapping) else None
    searched = searched_variables(inner, ranges)
    if vary is None:
        free = [name for name in model.parameters if not inner.case.definitions[name].params]
        names = list(dict.fromkeys([*searched, *free, *inner.description.contexts]))
    else:
        names = listed_names(vary)
    if not names:
        raise VirmalabError("there is nothing to move: name some of the model's values under `parameters`")
    times = time_parameters(inner, ranges)
    main = searched if searched and vary is None else names
    dials = (_dial(inner, name, searched.get(name), is_time=name in times) for name in names)
    return [dial._replace(is_main=dial.name in main) for dial in dials]


def _dial(model: Compiled, name: str, searched: Variable | None, *, is_time: bool) -> Dial:
    lasting = model.description.contexts | model.description.components
    if name in lasting:
        states = [("as in the model", ""), *((state, state) for state in lasting[name].states)]
        return Dial(name, states, "", lasting[name].description)
    if name not in model.description.parameters:
        known = [*model.description.parameters, *lasting]
        raise VirmalabError(f"the model has no parameter or context `{name}`; {suggestion(name, known)}")
    value, note = model.case.values[name], comment_on(model.document, name)
    is_computed = bool(model.case.definitions[name].params)
    if isinstance(value, tuple):
        return Dial(name, (), ", ".join(str(tidy(own)) for own in value), note, is_computed=is_computed)
    offered = _searched_values(searched) if searched else _likely_values(model, name, value, is_time)
    values = sorted({value, *(float(own) for own in offered if not math.isclose(own, value))})
    unit = model.network.unit if is_time else None
    labels = ["never" if own == math.inf else format_time(own, unit) for own in values]
    return Dial(name, list(zip(labels, values, strict=True)), value, note, True, is_computed)


def _searched_values(variable: Variable) -> Iterable[float]:
    if isinstance(variable, Interval):
        return map(variable.kept, np.linspace(variable.low, variable.high, _MOST_POSITIONS))
    if isinstance(variable, Steps):
        positions = np.linspace(0, variable.size - 1, min(variable.size, _MOST_POSITIONS))
        return (variable.value(round(position)) for position in positions)
    assert isinstance(variable, Choices)
    return (option for option in variable.options if isinstance(option, int | float))


def _likely_values(model: Compiled, name: str, value: float, is_time: bool) -> Iterable[float]:
    case, network = model.case, model.network
    rules = {needed.rule for needed in network.requirements if needed.value is param(name)}
    if "truth" in rules or model.description.parameters[name] in ("true", "false"):
        return (0, 1)
    if value == math.inf or "period" in rules:
        middle = case.values["horizon"] / _SPREAD if value == math.inf else value
        # A period of 180 days moves by days, even in a model that counts hours.
        day = float(length_of("day", network.unit) or 0)
        grain = day if case.step < day <= middle / _SPREAD else case.step
        return (tidy(grain * max(round(own), 1)) for own in _around(middle / grain))
    if _is_probability(model, name, value):
        if 0 < value < _SMALL_PROBABILITY:
            return [0, *(own for own in _around(value, _SPREAD**2) if own <= 1)]
        return (hundredths / 100 for hundredths in range(101))
    if value == 0:
        reach = case.values["horizon"] if is_time else 1
        return (tidy(reach * twentieths / 20) for twentieths in range(21))
    # A whole number that makes the model jump is a count or a threshold.
    if value.is_integer() and any(name in node.value.stepped for node in network.nodes.values()):
        return map(round, _around(value))
    return (own for own in _around(value) if _is_valid(model, name, own))


def _is_valid(model: Compiled, name: str, value: float) -> bool:
    try:
        model.case.with_values({name: value})
    except VirmalabError:
        return False
    return True


def _is_probability(model: Compiled, name: str, value: float) -> bool:
    network = model.network
    required = [*network.requirements, *(own for draw in network.draws.values() for own in draw.requirements)]
    return 0 <= value <= 1 and any(own.rule == "probability" and name in own.value.params for own in required)


def _around(value: float, spread: float = _SPREAD) -> list[float]:
    """Numbers of two digits in equal ratios, with `value` in the middle."""
    return [float(f"{value * ratio:.2g}") for ratio in np.geomspace(1 / spread, spread, 41)]
