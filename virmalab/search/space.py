"""What `vary` means, in a search, a sweep or a slider; and the space of policies that it spans."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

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
from virmalab.network.timeline import is_clock
from virmalab.search.domains import Choices, Domain, FreeCalendar, RealRange, Steps, Value, tidy

Vary = Mapping[str, object] | None
"""By name, a range or a list of choices: as in a model file, or in the shorthand of the command line."""
Policy = tuple[Value, ...]
"""A value for each variable."""

MAX_STEPS = 10**12
MAX_DATES = 100_000
_PLAIN_NUMBER = re.compile(r"(0|[1-9]\d{0,14})(\.\d{1,17})?", re.ASCII)
_MAX_PERIODIC = 5_000
_CROSSOVER_CHANCE, _LINE_CHANCE = 0.9, 0.5
_TRIES = 12


@dataclass(frozen=True)
class PolicySpace:
    """The product of the variables' domains, with the genetic operators on whole policies."""

    names: tuple[str, ...]
    domains: tuple[Domain, ...]

    def current(self, model: Compiled) -> Policy:
        """What the model holds today, which may lie outside the space."""
        policy = tuple(_current_value(model, name) for name in self.names)
        return self.find(policy) or policy

    @property
    def size(self) -> float:
        return math.prod(domain.size for domain in self.domains)

    @property
    def calendars(self) -> dict[int, FreeCalendar]:
        """The free calendars, by their place in a policy."""
        return {place: kind for place, kind in enumerate(self.domains) if isinstance(kind, FreeCalendar)}

    def policies(self) -> Iterator[Policy]:
        return itertools.product(*(domain.values() for domain in self.domains))

    def find(self, policy: Policy) -> Policy | None:
        matches = tuple(domain.find(value) for domain, value in zip(self.domains, policy, strict=True))
        return None if None in matches else matches

    def periodic(self, current: Policy, rng: Generator) -> list[Policy]:
        """The policies whose calendars are periodic.

        If they are too many, each periodic calendar in turn, with the rest of the policy as it is today.
        """
        calendars = {place: calendar.periodic() for place, calendar in self.calendars.items()}
        if not calendars:
            return []
        options = list(enumerate(self.domains))
        sizes = (len(calendars[place]) if place in calendars else domain.size for place, domain in options)
        if math.prod(sizes) <= _MAX_PERIODIC:
            values = (calendars.get(place) or domain.values() for place, domain in options)
            return list(itertools.product(*values))
        today = [domain.find(current[place]) for place, domain in options]
        base = [domain.draw(rng) if today[place] is None else today[place] for place, domain in options]
        return [
            (*base[:place], dates, *base[place + 1 :])
            for place, periodic in calendars.items()
            for dates in periodic[:_MAX_PERIODIC]
        ]

    def is_periodic(self, policy: Policy) -> bool:
        return all(
            isinstance(dates := policy[place], tuple) and calendar.is_periodic(dates)
            for place, calendar in self.calendars.items()
        )

    def draw(self, count: int, visited: Collection[Policy], rng: Generator) -> list[Policy]:
        """Up to `count` different policies that have not been visited."""
        if count > 0 and self.size <= 4 * (len(visited) + count):
            left = [policy for policy in self.policies() if policy not in visited]
            return [left[index] for index in rng.permutation(len(left))[:count]]
        drawn: dict[Policy, None] = {}
        for _ in range(_TRIES * count):
            if (policy := tuple(domain.draw(rng) for domain in self.domains)) not in visited:
                drawn[policy] = None
            if len(drawn) == count:
                break
        return list(drawn)

    def neighbour(self, policy: Policy, rng: Generator) -> Policy:
        """The policy with one value mutated, and now and then others."""
        free = [place for place, domain in enumerate(self.domains) if domain.size > 1] or [0]
        # A calendar holds many decisions, so it is changed more often than a single number.
        free += [place for place in self.calendars for _ in range(8)]
        changed = list(policy)
        for place in dict.fromkeys(rng.choice(free, size=rng.geometric(0.6)).tolist()):
            changed[place] = self.domains[place].mutate(policy[place], rng)
        return tuple(changed)

    def breed(
        self, mothers: list[Policy], fathers: list[Policy], visited: Collection[Policy], rng: Generator
    ) -> list[Policy]:
        """A child of each pair, none of them visited: an evaluation costs far more than a mutation."""
        sides = zip(self.domains, zip(*mothers, strict=True), zip(*fathers, strict=True), strict=True)
        crossed = zip(*(domain.cross(one, other, rng) for domain, one, other in sides), strict=True)
        children: dict[Policy, None] = {}
        for mother, father, mixed in zip(mothers, fathers, crossed, strict=True):
            origin = mixed if rng.random() < _CROSSOVER_CHANCE else mother
            if rng.random() < _LINE_CHANCE:
                origin = self._on_line(origin, mother, father, rng)
            tries = (self.neighbour(origin, rng) for _ in range(_TRIES))
            for child in itertools.chain([origin] if rng.random() < 0.5 else [], tries):
                if child not in visited and child not in children:
                    children[child] = None
                    break
        if missing := len(mothers) - len(children):
            return [*children, *self.draw(missing, {*visited, *children}, rng)]
        return list(children)

    def _on_line(self, child: Policy, mother: Any, father: Any, rng: Generator) -> Policy:
        """The child with its real numbers on the line through its parents, which can follow a limit."""
        reals = {place: domain for place, domain in enumerate(self.domains) if isinstance(domain, RealRange)}
        if len(reals) < 2:
            return child
        reach, moved = rng.standard_cauchy(), list(child)
        for place, domain in reals.items():
            moved[place] = domain.kept(mother[place] + reach * (father[place] - mother[place]))
        return tuple(moved)


def read_space(model: Compiled, vary: Vary) -> PolicySpace:
    if not (variables := searched_variables(model, vary)):
        advice = "add `search: {vary: {NAME: {from: 1, to: 12, step: 1}}}`, or give --vary NAME=FROM:TO:STEP"
        raise ModelError(f"there is nothing to vary; {advice}", model.document.locate("search"))
    return PolicySpace(tuple(variables), tuple(variables.values()))


def read_vary(model: Compiled, vary: Mapping[str, object]) -> dict[str, Domain]:
    """The variables of a call, whatever the model's `search` says."""
    return _domains(model, _typed_entries(vary), typed=vary)


def searched_variables(model: Compiled, vary: Vary) -> dict[str, Domain]:
    """What the file varies, with the entries of `vary` added or in their place."""
    return _domains(model, model.description.search.vary | _typed_entries(vary), typed=vary or {})


def _current_value(model: Compiled, name: str) -> Value:
    """What the model holds today. For a context or a component, None unless that is one state."""
    if name in model.description.parameters:
        return _tidied(model.case.values[name])
    component = _component(model, name)
    context = model.description.contexts.get(name)
    if context is not None and context.start not in (None, context.initial):
        return None  # Naming a state would set both.
    chances = evaluate(component.start, model.case.values)
    return next((state for state, p in zip(component.states, chances, strict=True) if p == 1), None)


def time_parameters(model: Compiled, vary: Vary) -> frozenset[str]:
    """The parameters that are times: periods, dates, bounds on a clock, and those written with a unit."""
    times = set()
    for part in parts(node.happens or node.value for node in model.network.nodes.values()):
        if part.op in ("every", "at") or (part.op in ("lt", "le", "eq") and any(map(is_clock, part.args))):
            operands = parts(part.args, lambda operand: operand.op not in ("list", "if"))
            times |= {operand.value for operand in operands if operand.op == "param"}
    for name, entry in (model.description.search.vary | _typed_entries(vary)).items():
        if isinstance(entry, Range) and entry.dates:
            times.add(name)
        elif name in model.description.parameters:
            written = (model.description.parameters[name], *_written_values(entry))
            texts = [text for text in written if isinstance(text, str)]
            if any(isinstance(syntax := parse(text), Number) and syntax.unit for text in texts):
                times.add(name)
    return frozenset(times)


def _typed_entries(vary: Vary) -> dict[str, Any]:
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


def _domains(model: Compiled, entries: Mapping[str, Any], typed: Collection[str]) -> dict[str, Domain]:
    """`typed` names the entries that come from a call, whose errors have no line in the file."""
    variables = {}
    for name, entry in entries.items():
        in_file = name not in typed
        scope = model.scope(
            ("search", "vary", name) if in_file else ("vary", name), "parameters", in_file=in_file
        )
        variables[name] = _domain(model, scope, name, entry)
        # The values are worked out once, so they would not follow another parameter that is varied.
        for written in (
            _written_values(entry) if name in model.description.parameters and len(entries) > 1 else ()
        ):
            if others := model.case.in_terms_of(read_parameter(scope, written), entries).params - {name}:
                advice = "write numbers, and tie the two by a limit or by a parameter for their ratio"
                scope.fail(f"these values depend on `{min(others)}`, which is varied too; {advice}")
    return variables


def _written_values(entry: Range | list[Any]) -> list[Plain]:
    if isinstance(entry, list):
        return entry
    dates = (entry.dates.step, entry.dates.at_most) if entry.dates else ()
    return [text for text in (entry.from_, entry.to, entry.step, *dates) if text is not None]


def _domain(model: Compiled, scope: Scope, name: str, entry: Range | list[Any]) -> Domain:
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


def _range(model: Compiled, scope: Scope, entry: Range) -> Domain:
    if entry.from_ is None or entry.to is None:
        scope.fail("a range needs `from` and `to`")
    low, high = _number(model, scope.at("from"), entry.from_), _number(model, scope.at("to"), entry.to)
    if low > high:
        scope.fail(f"`from`, {low:g}, is above `to`, {high:g}; swap them")
    if entry.step is None:
        return RealRange(low, high) if low < high else Choices((low,))
    step = _number(model, scope.at("step"), entry.step)
    if step <= 0:
        scope.at("step").fail(f"the step must be positive, not {step:g}")
    if (high - low) / step > MAX_STEPS:
        scope.at("step").fail(f"this makes over {MAX_STEPS:,} values; leave `step` out for a real number")
    return Steps(low, step, int(floor((high - low) / step)) + 1)


def _calendar(model: Compiled, scope: Scope, dates: Dates) -> FreeCalendar:
    step, end = _number(model, scope.at("step"), dates.step), model.case.slices * model.case.step
    if not model.case.step * (1 - 1e-9) <= step <= end * (1 + 1e-9):
        bounds = f"the model's step, {model.case.step:g}, and its horizon, {end:g}"
        scope.at("step").fail(f"the step of the dates, {step:g}, must lie between {bounds}")
    if (slots := int(floor(end / step))) > MAX_DATES:
        scope.at("step").fail(f"{slots:,} possible dates is over the limit, {MAX_DATES:,}; lengthen the step")
    at_most = slots if dates.at_most is None else _number(model, scope.at("at_most"), dates.at_most)
    if not isinstance(at_most, int) or at_most < 1:
        scope.at("at_most").fail(f"`at_most` is a number of dates, 1 or more, not {at_most:g}")
    return FreeCalendar(Steps(step, step, slots), min(at_most, slots))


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
    if isinstance(written, str) and _PLAIN_NUMBER.fullmatch(written):
        return tidy(float(written))  # Parsing it would take a tenth of the time of a small model's point.
    return _tidied(evaluate([read_parameter(scope, written)], model.case.values)[0])


def _tidied(value: Any) -> float | tuple[float, ...]:
    return tuple(tidy(float(member)) for member in value) if isinstance(value, tuple) else tidy(float(value))


def _component(model: Compiled, name: str) -> Component:
    return model.network.components[model.names.families.get(name, (name,))[0]]
