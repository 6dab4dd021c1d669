"""From the `vary` of a model file, or of a call, to its variables."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from virmalab.description.document import Document, Plain, as_plain, read_value
from virmalab.description.schema import Dates, Range, validate
from virmalab.errors import ModelError, suggestion
from virmalab.language.expr import parts
from virmalab.language.numeric import evaluate, floor
from virmalab.language.syntax import Number, parse
from virmalab.model import Compiled
from virmalab.network.compiler import read_parameter
from virmalab.network.nodes import Component
from virmalab.network.scope import Scope
from virmalab.studies.common.vary.calendars import Calendar
from virmalab.studies.common.vary.variables import Choices, Interval, Steps, Value, Variable, tidy

MAX_STEPS = 10**12
MAX_DATES = 100_000
_CLOCKS = ("time", "time_before", "age", "since")


def read_vary(model: Compiled, vary: Mapping[str, object]) -> dict[str, Variable]:
    """The variables of a call, whatever the model's `search` says."""
    return _variables(model, _typed_entries(vary), typed=vary)


def searched_variables(model: Compiled, vary: Mapping[str, object] | None) -> dict[str, Variable]:
    """What the file varies, with the entries of `vary` added or in their place."""
    return _variables(model, _entries(model, vary), typed=vary or {})


def current_value(model: Compiled, name: str) -> Value:
    """What the model holds today. For a context or a component, None unless that is one state."""
    if name in model.description.parameters:
        return _tidied(model.case.values[name])
    component = _component(model, name)
    context = model.description.contexts.get(name)
    if context is not None and context.start not in (None, context.initial):
        return None  # Naming a state would set both.
    chances = evaluate(component.start, model.case.values)
    return next((state for state, p in zip(component.states, chances, strict=True) if p == 1), None)


def time_parameters(model: Compiled, vary: Mapping[str, object] | None) -> frozenset[str]:
    """The parameters that are times: periods, dates, bounds on a clock, and those written with a unit."""
    found = set()
    for part in parts(node.happens or node.value for node in model.network.nodes.values()):
        on_clock = part.op in ("lt", "le", "eq") and any(
            side.op == "since" or (side.op == "ref" and side.kind in _CLOCKS) for side in part.args
        )
        if on_clock or part.op in ("every", "at"):
            operands = parts(part.args, lambda inner: inner.op not in ("list", "if"))
            found |= {operand.value for operand in operands if operand.op == "param"}
    for name, entry in _entries(model, vary).items():
        if isinstance(entry, Range) and entry.dates:
            found.add(name)
        elif name in model.description.parameters:
            written = (model.description.parameters[name], *_written_values(entry))
            texts = [text for text in written if isinstance(text, str)]
            if any(isinstance(syntax := parse(text), Number) and syntax.unit for text in texts):
                found.add(name)
    return frozenset(found)


def _entries(model: Compiled, vary: Mapping[str, object] | None) -> dict[str, Any]:
    return model.description.search.vary | _typed_entries(vary)


def _typed_entries(vary: Mapping[str, object] | None) -> dict[str, Any]:
    if not isinstance(vary, Mapping | None):
        raise ModelError('`vary` maps names to ranges, as in {"T_us": "1:12:1"}')
    given = {
        name: _shorthand(name, entry) if isinstance(entry, str) else entry
        for name, entry in dict(as_plain(vary or {})).items()  # type: ignore[arg-type]
    }
    return validate(Document({"search": {"vary": given}})).search.vary


def _shorthand(name: str, text: str) -> Plain:
    """`FROM:TO:STEP`, `FROM:TO`, `a,b,c`, `dates:STEP:AT_MOST`, or the YAML of a model file."""
    fields = [field.strip() for field in text.split(":")]
    if text.lstrip().startswith(("{", "[")):
        return read_value(text)
    if len(fields) > 3 or not all(fields):
        forms = "FROM:TO:STEP, FROM:TO, a list such as 1,2,6, or dates:STEP:AT_MOST"
        raise ModelError(f"`{name}` cannot vary over `{text}`; write {forms}")
    if fields[0] == "dates":
        return {"dates": dict(zip(("step", "at_most"), fields[1:], strict=False))}
    if len(fields) == 1:
        return [choice.strip() for choice in text.split(",")]
    return dict(zip(("from", "to", "step"), fields, strict=False))


def _variables(model: Compiled, entries: Mapping[str, Any], typed: Collection[str]) -> dict[str, Variable]:
    variables = {}
    for name, entry in entries.items():
        in_file = name not in typed
        scope = model.scope(("search", "vary", name) if in_file else ("vary", name), in_file=in_file)
        scope = replace(scope, stage="parameters")
        variables[name] = _variable(model, scope, name, entry)
        _refuse_moving_ends(model, scope, name, entry, entries)
    return variables


def _refuse_moving_ends(
    model: Compiled, scope: Scope, name: str, entry: Range | list[Any], varied: Collection[str]
) -> None:
    """The values are worked out once, so they would not follow another parameter that is varied."""
    for written in _written_values(entry) if name in model.description.parameters else ():
        if others := model.case.in_terms_of(read_parameter(scope, written), varied).params - {name}:
            advice = "write numbers, and tie the two by a limit or by a parameter for their ratio"
            scope.fail(f"these values depend on `{min(others)}`, which is varied too; {advice}")


def _written_values(entry: Range | list[Any]) -> list[Plain]:
    if isinstance(entry, list):
        return entry
    dates = (entry.dates.step, entry.dates.at_most) if entry.dates else ()
    return [text for text in (entry.from_, entry.to, entry.step, *dates) if text is not None]


def _variable(model: Compiled, scope: Scope, name: str, entry: Range | list[Any]) -> Variable:
    description = model.description
    known = [*description.parameters, *description.contexts, *description.components]
    if name not in known:
        scope.fail(f"the model has no parameter or context `{name}`; {suggestion(name, known)}")
    if isinstance(entry, list):
        if not entry:
            scope.fail("list at least one choice")
        return Choices(tuple(dict.fromkeys(_choice(model, scope, name, choice) for choice in entry)))
    if name not in description.parameters:
        scope.fail(f"`{name}` takes states; list them, as in [{', '.join(_component(model, name).states)}]")
    if entry.dates is not None and (entry.from_, entry.to, entry.step) != (None, None, None):
        scope.fail("`dates` goes with no `from`, `to` or `step` beside it")
    if isinstance(model.case.values[name], tuple) != (entry.dates is not None):
        scope.fail(
            f"`{name}` is one number; for a free calendar, make it a list and write `at({name})`"
            if entry.dates
            else f"`{name}` is a list; vary it with `dates`, or among lists"
        )
    return _calendar(model, scope.at("dates"), entry.dates) if entry.dates else _range(model, scope, entry)


def _range(model: Compiled, scope: Scope, entry: Range) -> Variable:
    if entry.from_ is None or entry.to is None:
        scope.fail("a range needs `from` and `to`")
    low, high = _number(model, scope.at("from"), entry.from_), _number(model, scope.at("to"), entry.to)
    if low > high:
        scope.fail(f"`from`, {low:g}, is above `to`, {high:g}; swap them")
    if entry.step is None:
        return Interval(low, high) if low < high else Choices((low,))
    step = _number(model, scope.at("step"), entry.step)
    if step <= 0:
        scope.at("step").fail(f"the step must be positive, not {step:g}")
    if (high - low) / step > MAX_STEPS:
        scope.at("step").fail(f"this makes over {MAX_STEPS:,} values; leave `step` out for a real number")
    return Steps(low, step, int(floor((high - low) / step)) + 1)


def _calendar(model: Compiled, scope: Scope, dates: Dates) -> Calendar:
    step, end = _number(model, scope.at("step"), dates.step), model.case.slices * model.case.step
    if not model.case.step * (1 - 1e-9) <= step <= end * (1 + 1e-9):
        bounds = f"the model's step, {model.case.step:g}, and its horizon, {end:g}"
        scope.at("step").fail(f"the step of the dates, {step:g}, must lie between {bounds}")
    if (slots := int(floor(end / step))) > MAX_DATES:
        scope.at("step").fail(f"{slots:,} possible dates is over the limit, {MAX_DATES:,}; lengthen the step")
    at_most = slots if dates.at_most is None else _number(model, scope.at("at_most"), dates.at_most)
    if not isinstance(at_most, int) or at_most < 1:
        scope.at("at_most").fail(f"`at_most` is a number of dates, 1 or more, not {at_most:g}")
    return Calendar(Steps(step, step, slots), min(at_most, slots))


def _choice(model: Compiled, scope: Scope, name: str, written: Plain) -> Value:
    if name not in model.description.parameters:
        states = _component(model, name).states
        return states[scope.position(str(written), states)]
    value = _value(model, scope, written)
    if isinstance(value, tuple) != isinstance(model.case.values[name], tuple):
        kind = "one number" if isinstance(value, tuple) else "a list"
        scope.fail(f"`{name}` is {kind}, and so must be each of its choices")
    return value


def _number(model: Compiled, scope: Scope, written: str) -> float:
    value = _value(model, scope, written)
    if isinstance(value, tuple) or not math.isfinite(value):
        scope.fail(f"`{written}` is not one finite number")
    return value


def _value(model: Compiled, scope: Scope, written: Plain) -> float | tuple[float, ...]:
    return _tidied(evaluate([read_parameter(scope, written)], model.case.values)[0])


def _tidied(value: Any) -> float | tuple[float, ...]:
    return tuple(tidy(float(member)) for member in value) if isinstance(value, tuple) else tidy(float(value))


def _component(model: Compiled, name: str) -> Component:
    return model.network.components[model.names.families.get(name, (name,))[0]]
