"""Compiling the ageing stage: how components leave their states, and how levels grow."""

from dataclasses import replace

from virmalab.description import schema
from virmalab.language import laws
from virmalab.language.expr import ONE, STEP, ZERO, Expr, chance_within, const, features, op, ref, substitute
from virmalab.network import resolver
from virmalab.network.distributions import Distribution, certainly, read_chances, read_distribution
from virmalab.network.nodes import TIME, Grid, Stay
from virmalab.network.scope import Scope, Usage

DYNAMICS = ("sojourn", "hazard", "transitions", "rates")


def initial_distribution(scope: Scope, body: schema.Component, *, at_start: bool = False) -> Distribution:
    states = tuple(body.states)
    key, written = ("start", body.start) if at_start and body.start is not None else ("initial", body.initial)
    if written is None:
        return certainly(ZERO, len(states))
    return read_distribution(replace(scope, stage="parameters", guard=ONE).at(key), written, states)


def start_ages(scope: Scope, body: schema.Component) -> tuple[tuple[Expr, Expr], ...]:
    scope = replace(scope, stage="parameters").at("initial_age")
    written = {body.initial_age: "1"} if isinstance(body.initial_age, str) else body.initial_age
    return tuple(
        (scope.require("nonnegative", resolver.number(scope, scope.parse(age)), "the initial age"), chance)
        for age, chance in read_chances(scope, written).items()
    )


def stays(scope: Scope, name: str, body: schema.Component) -> tuple[Stay, ...]:
    states = tuple(body.states)
    sections: dict[str, str] = {}
    for key in (*DYNAMICS, "next", "pace"):
        for state in getattr(body, key):
            inner = scope.at(key, state)
            inner.position(state, states)
            if key in DYNAMICS and sections.setdefault(state, key) != key:
                inner.fail(f"`{state}` is already under `{sections[state]}`; a state has one way to end")
            if key == "next" and sections.get(state) not in ("sojourn", "hazard"):
                inner.fail(f"`next` follows a law, and `{state}` has none under `sojourn` or `hazard`")
            if key == "pace" and state not in sections:
                inner.fail(f"`{state}` is absorbing, so a pace has no effect on it")
    return tuple(
        _stay(scope, name, body, state, sections[state]) if state in sections else Stay() for state in states
    )


def grid(scope: Scope, written: schema.Grid | None) -> Grid | None:
    if written is None:
        return None
    scope = replace(scope, stage="parameters").at("grid")
    low, high, cell = (
        resolver.number(scope.at(key), scope.at(key).parse(text))
        for key, text in (("from", written.from_), ("to", written.to), ("cell", written.cell))
    )
    scope.require("positive", high - low, "`to` minus `from`")
    return Grid(low, high, scope.at("cell").require("positive", cell, "the width of a cell"))


def _stay(outer: Scope, name: str, body: schema.Component, state: str, section: str) -> Stay:
    scope = replace(outer, usage=Usage(reads=outer.usage.reads))
    pace = None
    if state in body.pace:
        inner = replace(scope, stage="parameters").at("pace", state)
        pace = inner.require("positive", resolver.number(inner, inner.parse(body.pace[state])), "the pace")
        inner.require("probability", op("div", STEP, pace), "the step divided by the pace")
    width = pace or STEP
    if section == "transitions":
        stay = _by_transitions(scope.at(section, state), body.transitions[state], state, tuple(body.states))
    elif section == "rates":
        stay = _by_rates(scope.at(section, state), body.rates[state], tuple(body.states), width)
    else:
        stay = _by_law(scope, name, body, state, section, width)
    outer.usage.requirements += scope.usage.requirements
    due = op("every", TIME, STEP, pace, pace) if pace else ONE
    return replace(stay, pace=pace, due=due, requirements=scope.usage.on_states)


def _by_transitions(scope: Scope, written: dict[str, str], state: str, states: tuple[str, ...]) -> Stay:
    positions = {target: scope.at(target).position(target, states) for target in written}
    chances = read_chances(scope, written, complete=False)
    scope.names.remarks.per_step.append((scope.location, op("list", *chances.values()).params))
    if written.get(state) == "rest":
        del chances[state]
    elif state in written:
        scope.names.remarks.warnings.append(
            f"{scope.location}: going from `{state}` to `{state}` starts a new stay, at age 0; "
            "leave it out to stay and keep the age"
        )
    moves = {positions[target]: chance for target, chance in chances.items() if chance is not ZERO}
    takes_rest = any(written[target] == "rest" for target in chances)
    return Stay(ZERO if takes_rest else op("rest", *chances.values()), moves)


def _by_rates(scope: Scope, written: dict[str, str], states: tuple[str, ...], width: Expr) -> Stay:
    exposures = {}
    for target, text in written.items():
        inner = scope.at(target)
        position = inner.position(target, states)
        rate = inner.require("rate", resolver.number(inner, inner.parse(text)), f"the rate to `{target}`")
        exposures[position] = op("mul", rate, width)
    total = -op("add", *exposures.values())
    moves = {
        position: op("mul", exposure, op("exprel", total)) if len(exposures) > 1 else chance_within(exposure)
        for position, exposure in exposures.items()
        if exposure is not ZERO
    }
    return Stay(op("exp", total), moves)


def _by_law(outer: Scope, name: str, body: schema.Component, state: str, section: str, width: Expr) -> Stay:
    scope = outer.at(section, state)
    law = resolver.law(scope, scope.parse(getattr(body, section)[state]))
    if law is resolver.NEVER:
        return Stay()
    latches: dict[Expr, Expr] = {}
    if section == "sojourn":
        required = [expr for needed in scope.usage.on_states for expr in needed.exprs]
        conditions = features([law, *required], lambda refs: True)
        latched = {part: ref("latched", f"{name}:{state}:{index}") for index, part in enumerate(conditions)}
        latches = {source: part for part, source in latched.items()}
        law = substitute(law, latched)
        scope.usage.requirements[:] = [
            *(needed for needed in scope.usage.requirements if not needed.value.refs),
            *(needed.rewritten(lambda expr: substitute(expr, latched)) for needed in scope.usage.on_states),
        ]
    age = ZERO if laws.is_memoryless(law) else ref("law_age", name)
    before, after = (op("cumulative_hazard", law, end, width) for end in (age, op("add", age, width)))
    if age is not ZERO:
        scope.require("age", before, f"the age of `{name}` in `{state}`")
    destinations = _destinations(outer, body, state, section)
    leaves = op("leaves", before, after)
    moves = {position: op("mul", leaves, chance) for position, chance in destinations.items()}
    return Stay(op("stays", before, after), moves, law=law, destinations=destinations, latches=latches)


def _destinations(scope: Scope, body: schema.Component, state: str, section: str) -> dict[int, Expr]:
    states = tuple(body.states)
    if state in body.next:
        following = read_distribution(scope.at("next", state), body.next[state], states)
    elif state == states[-1]:
        scope.at(section, state).fail(
            f"`{state}` is the last state, so say where it goes: next: {{{state}: ...}}"
        )
    else:
        following = certainly(const(states.index(state) + 1), len(states))
    return {position: chance for position, chance in enumerate(following.chances) if chance is not ZERO}
