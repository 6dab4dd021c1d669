"""What the model assumes, as tables of its own words."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from virmalab.description.parameters import listed_parameters
from virmalab.language.units import format_time
from virmalab.model import Model, compiled
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.studies.common.sections import Section, format_number

_TITLES = {
    "contexts": "Contexts",
    "components": "Components",
    "levels": "Levels",
    "variables": "Variables",
    "inspections": "Inspections",
    "actions": "Actions",
    "indicators": "What is counted",
}
_ON_ONE_LINE = ("initial", "start", "initial_age", "probabilities", "grid", "effect")
_LONGEST_TEXT = 300


def assumptions(model: Model) -> list[Section]:
    inner = compiled(model)
    data = inner.document.data
    sections = [Section("Time", notes=_time(model))]
    if rows := listed_parameters(inner.document, model.parameters):
        unit = (f"Times are in the model's unit, {model.unit}.",) if model.unit else ()
        sections.append(Section("Parameters", pd.DataFrame(rows), unit))
    sections += [Section(title, _declarations(data[key])) for key, title in _TITLES.items() if data.get(key)]
    if inner.description.failure:
        sections.append(
            Section("Failure", notes=(f"The system has failed when `{inner.description.failure}`.",))
        )
    return sections


def _time(model: Model) -> tuple[str, ...]:
    case = compiled(model).case
    if case.slices == 1:
        return ("The model is of one moment in time.",)
    step, end = (format_time(time, model.unit) for time in (model.step, case.times[-1]))
    notes = [f"The system is followed to {end}, in {case.slices:,} slices of {step}."]
    if case.network.skips_after_effect:
        notes.append("A component that an action has just set does not age in the next step.")
    if discount := case.values[DISCOUNT_PARAMETER]:
        notes.append(f"The discount rate is {format_number(discount)} per {model.unit or 'unit of time'}.")
    return (" ".join(notes),)


def _declarations(declared: Mapping[str, Any]) -> pd.DataFrame:
    rows = [(name, key, text) for name, body in declared.items() for key, text in _lines(body)]
    return pd.DataFrame(rows, columns=["name", "key", "as written"]).set_index(["name", "key"])


def _lines(body: Any) -> Iterator[tuple[str, str]]:
    """A line for each key, and for each state under a key that gives one definition a state."""
    for key, value in body.items() if isinstance(body, dict) else [("value", body)]:
        if isinstance(value, dict) and key not in _ON_ONE_LINE:
            yield from ((f"{key}: {state}", _shortened(own)) for state, own in value.items())
        else:
            yield key, _shortened(value)


def _shortened(value: Any) -> str:
    text = _inline(value, outermost=True)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}... (see the file)"


def _inline(value: Any, *, outermost: bool = False) -> str:
    if isinstance(value, list):
        return ", ".join(map(_inline, value))
    if isinstance(value, dict):
        text = ", ".join(f"{key}: {_inline(member)}" for key, member in value.items())
        return text if outermost else f"{{{text}}}"
    return str(value)
