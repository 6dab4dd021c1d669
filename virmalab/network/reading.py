"""Compiling the reading stage: variables, inspections, actions and indicators."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast, get_args

from virmalab.description import schema
from virmalab.errors import quoted, suggestion
from virmalab.language.expr import ONE, STEP, ZERO, Expr, chance_within, const, equals, op, ref
from virmalab.network import lifetimes, resolver
from virmalab.network.distributions import Distribution, by_case, certainly, read_distribution, with_chances
from virmalab.network.namespace import Entry
from virmalab.network.nodes import (
    TIME,
    TRUTH,
    UNMEASURED,
    Better,
    Decision,
    Draw,
    Indicator,
    Measurement,
    Mentions,
    Node,
    Role,
)
from virmalab.network.policy import as_written, decided
from virmalab.network.resolver import Typed
from virmalab.network.scope import Findings, Scope

_FORMS = ("value", "probability", "rate", "probabilities", "table")
_NOT_TERMS = ("unit", "description", "better")


@dataclass
class Reading:
    """Defines the nodes of the reading stage, and collects the random choices that they make."""

    is_plant: bool
    """Whether each decision is left open, instead of being written into what reads it."""
    policy: dict[str, Decision] = field(default_factory=dict)
    draws: dict[str, Draw] = field(default_factory=dict)
    measurements: dict[str, Measurement] = field(default_factory=dict)

    def outcome(self, scope: Scope, name: str, distribution: Distribution) -> Expr:
        # Engines check requirements as they draw, so a certain value that has some is drawn all the same.
        if distribution.certain is not None and not (scope.stage == "reading" and scope.findings.on_states):
            return distribution.certain
        scope.need("reading", f"the random variable `{name}`")
        self.draws[name] = Draw(name, distribution.chances, scope.findings.on_states, distribution.certain)
        return ref("draw", name)

    def condition(self, scope: Scope, entry: Entry, holds: Expr) -> Node:
        value = self.outcome(scope, entry.name, Distribution((op("not", holds), holds), holds))
        return _node(scope, entry, TRUTH, holds if value is holds else equals(value, 1))

    def variable(self, scope: Scope, entry: Entry) -> Node:
        body: schema.Variable = entry.body
        states = None if body.states is None else scope.names.checked_states(body.states, entry.keys)
        if not body.first:
            defined = _definition(scope, body, states)
        else:
            scope.need("reading", f"`{entry.name}`, which has a `first`")
            at_first = op("le", TIME, STEP)
            first = schema.Definition(value=body.first) if isinstance(body.first, str) else body.first
            if first.states not in (None, body.states):
                scope.at("first", "states").fail("`first` must have the states of the variable")
            early = _definition(scope.at("first").when(at_first), first, states)
            late = _definition(scope.when(op("not", at_first)), body, states)
            if isinstance(early, Distribution) and isinstance(late, Distribution):
                defined = by_case("if", at_first, [early, late])
            elif isinstance(early, Expr) and isinstance(late, Expr):
                defined = op("if", at_first, early, late)
            else:
                scope.at("first").fail(
                    "one definition is a number and the other a condition; make them agree"
                )
        if isinstance(defined, Expr):
            return _node(scope, entry, None, defined)
        value = self.outcome(scope, entry.name, defined)
        if states is None and value is not defined.certain:
            value = equals(value, 1)
        return _node(scope, entry, states or TRUTH, value)

    def action(self, scope: Scope, entry: Entry) -> Node:
        node = self.condition(scope, entry, self._when(scope, entry))
        return replace(node, happens=node.value)

    def inspection(self, scope: Scope, entry: Entry) -> Node:
        body: schema.Inspection = entry.body
        made = self._when(scope, entry)
        truth = resolver.typed(scope.at("of"), scope.at("of").parse(body.of))
        if truth.is_list or UNMEASURED in (truth.states or ()):
            scope.at("of").fail("an inspection is of a component, a context, a variable or a level")
        if truth.states is None:
            return self._measurement(scope.when(made), entry, truth.expr, made)
        if body.noise is not None:
            scope.at("noise").fail("`noise` is for a reading that is a number; for states, use `readings`")
        readable = (
            truth.states if body.states is None else scope.names.checked_states(body.states, entry.keys)
        )
        states = (*readable, UNMEASURED)
        read = _readings(scope.at("readings").when(made), entry, truth, readable)
        read = replace(read, chances=(*read.chances, ZERO))
        skipped = certainly(const(len(readable)), len(states))
        return _node(
            scope, entry, states, self.outcome(scope, entry.name, by_case("if", made, [read, skipped])), made
        )

    def _when(self, scope: Scope, entry: Entry) -> Expr:
        """Add the node's `when` to the policy, and give what stands for it in the rest of the network."""
        findings = Findings(scope.findings.requirements)
        inner = replace(scope, decides=True, findings=findings).at("when")
        if self.is_plant:
            inner = inner.when(as_written(entry.name))
        condition = resolver.condition(inner, inner.parse(entry.body.when))
        mentions = Mentions(frozenset(findings.reads), frozenset(findings.reads_previous))
        self.policy[entry.name] = Decision(condition, mentions)
        if self.is_plant:
            return decided(entry.name)
        scope.findings.reads |= mentions.reads
        scope.findings.reads_previous |= mentions.reads_previous
        return condition

    def _measurement(self, scope: Scope, entry: Entry, truth: Expr, made: Expr) -> Node:
        body: schema.Inspection = entry.body
        if body.states is not None or body.readings:
            scope.at("of").fail(
                f"`{body.of}` is a number, so it is read with `noise`, not `states` or `readings`"
            )
        inner = scope.at("noise")
        bias, sigma = (ZERO, ZERO) if body.noise is None else lifetimes.noise(inner, inner.parse(body.noise))
        mean = op("add", truth, bias)
        self.measurements[entry.name] = Measurement(mean, sigma, scope.findings.on_states)
        read = op("add", mean, op("mul", sigma, ref("noise", entry.name)))
        return _node(scope, entry, None, op("if", made, read, const(math.nan)), made)


def indicator(scope: Scope, entry: Entry) -> Indicator:
    lone = isinstance(entry.body, str)
    written: dict[str, str] = {"value": entry.body} if lone else entry.body
    terms = {}
    for term, text in written.items():
        if term not in _NOT_TERMS:
            inner = scope if lone else scope.at(term)
            terms[term] = resolver.checked_number(inner, inner.parse(text))
            if not terms[term].refs:
                inner.require("finite", terms[term], f"`{entry.name}`")
    if not terms:
        scope.fail(f"`{entry.name}` has no term; add `value: ...`")
    better = written.get("better", "lower")
    if better not in get_args(Better):
        scope.at("better").fail(f"unknown value `{better}`; {suggestion(better, get_args(Better))}")
    unit, description = written.get("unit", ""), written.get("description", "")
    value = op("add", *terms.values())
    return Indicator(entry.name, terms, value, unit, description, cast(Better, better), scope.location)


def _node(
    scope: Scope, entry: Entry, states: tuple[str, ...] | None, value: Expr, happens: Expr | None = None
) -> Node:
    reads, reads_previous = frozenset(scope.findings.reads), frozenset(scope.findings.reads_previous)
    inspects = scope.names.members(entry.body.of.strip(), entry.copy) if entry.kind == "inspection" else ()
    role = cast(Role, entry.kind)
    return Node(entry.name, role, states, value, scope.location, happens, reads, reads_previous, inspects)


def _definition(scope: Scope, body: schema.Definition, states: tuple[str, ...] | None) -> Distribution | Expr:
    """A variable's distribution, or its value if it is a number."""
    forms = [form for form in _FORMS if getattr(body, form) is not None]
    if len(forms) != 1:
        scope.fail(
            f"a variable takes exactly one of {quoted(_FORMS)}" + (f", not {quoted(forms)}" if forms else "")
        )
    form, written = forms[0], getattr(body, forms[0])
    if (form == "table") != (body.given is not None):
        scope.fail("`given` and `table` go together")
    if (states is None) != (form in ("probability", "rate")) and form != "value":
        scope.fail(
            f"`{form}` needs `states`" if states is None else f"`{form}` gives a condition; remove `states`"
        )
    inner = scope.at(form) if (*scope.keys, form) in scope.names.document.spans or form != "value" else scope
    if states is not None and form == "table":
        parents = [_parent(scope.at("given"), text) for text in body.given or ()]
        return _table(inner, written, parents, states)
    if states is not None:
        return read_distribution(inner, written, states)
    if form == "value":
        return _condition_or_number(inner, written)
    return _chance_event(inner, form, resolver.number(inner, inner.parse(written)))


def _condition_or_number(scope: Scope, text: str) -> Distribution | Expr:
    value = resolver.typed(scope, scope.parse(text))
    if value.has_names or value.is_list:
        scope.fail(
            "this gives neither a condition nor a number; for a state, write {states: [...], value: ...}"
        )
    return Distribution((op("not", value.expr), value.expr), value.expr) if value.states else value.expr


def _chance_event(scope: Scope, form: str, value: Expr) -> Distribution:
    if form == "rate":
        exposure = op("mul", scope.require("nonnegative", value, "the rate"), STEP)
        return Distribution((op("exp", op("mul", const(-1), exposure)), chance_within(exposure)))
    if "step" not in value.params:
        scope.names.remarks.tied_to_step.append(scope.location)
    return with_chances([op("rest", scope.require("probability", value, "the probability")), value])


def _parent(scope: Scope, text: str) -> tuple[str, Typed]:
    parent = resolver.typed(scope, scope.parse(text))
    if parent.states is None:
        scope.fail(f"`{text}` has no states, so a table cannot be given it")
    return text, parent


def _table(
    scope: Scope, written: Any, parents: list[tuple[str, Typed]], states: tuple[str, ...]
) -> Distribution:
    if not parents:
        return read_distribution(scope, written, states)
    (name, parent), *others = parents
    rows = parent.states or ()
    if not isinstance(written, dict):
        scope.fail(f"expected a row for each state of `{name}` here: {quoted(rows)}")
    for row in written:
        scope.at(row).position(row, rows)
    if missing := [row for row in rows if row not in written]:
        scope.fail(f"the table has no row for `{name}` = {quoted(missing)}; add it")
    cases = [
        _table(scope.at(row).when(equals(parent.expr, position)), written[row], others, states)
        for position, row in enumerate(rows)
    ]
    return by_case("select", parent.expr, cases)


def _readings(scope: Scope, entry: Entry, truth: Typed, readable: tuple[str, ...]) -> Distribution:
    written: dict[str, Any] = entry.body.readings
    true_states = truth.states or ()
    for state in written:
        scope.at(state).position(state, true_states)
    cases = []
    for position, state in enumerate(true_states):
        if state not in written and state not in readable:
            scope.fail(f"the true state `{state}` has no reading, and none has its name; add `{state}: ...`")
        inner = scope.at(state).when(equals(truth.expr, position))
        cases.append(read_distribution(inner, written.get(state, state), readable))
    scope.names.remarks.exact_readings[entry.keys[1]] = [
        state
        for state, case in zip(true_states, cases, strict=True)
        if state in readable and case.chances[readable.index(state)] is ONE
    ]
    return by_case("select", truth.expr, cases)
