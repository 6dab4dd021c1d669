"""From a validated description to its network."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, cast

import networkx as nx

from virmalab.description import schema
from virmalab.description.document import Document, Plain
from virmalab.errors import ModelError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref
from virmalab.language.syntax import Name, Operation, Syntax, walk
from virmalab.language.units import singular
from virmalab.network import ageing, lifetimes, reading, resolver
from virmalab.network.distributions import by_case, certainly, read_distribution, with_chances
from virmalab.network.namespace import Entry, Meaning, Namespace, Stage
from virmalab.network.nodes import (
    DISCOUNT,
    DISCOUNT_PARAMETER,
    Component,
    Indicator,
    Level,
    Mentions,
    Network,
    Node,
    Role,
)
from virmalab.network.requirements import Requirement, on_parameters, undefined_where_broken
from virmalab.network.scope import Findings, Scope

MAX_DEPTH = 200
_TOO_DEEP = f"with the variables that it reads, this is over the limit on nesting, {MAX_DEPTH} levels"
_LEVEL_WORDS = frozenset({Name("unchanged"), Name("initial")})
_WORD = re.compile(r"\w+")


def compile_network(document: Document, description: schema.Description) -> tuple[Network, Namespace]:
    """The network under the file's own policy, and the names in which further expressions can be read."""

    def compiled(*, is_plant: bool) -> tuple[Network, Namespace]:
        compiler = _Compiler(document, description, is_plant)
        try:
            return compiler.network(plant), compiler.names
        except RecursionError:
            raise ModelError(_TOO_DEEP, document.locate()) from None

    @cache
    def plant() -> Network:
        # Most studies never change the policy, so they do not pay for this.
        return compiled(is_plant=True)[0]

    return compiled(is_plant=False)


def read_parameter(scope: Scope, written: Plain) -> Expr:
    """The definition of a parameter: a number, a condition or a list."""
    if isinstance(written, dict) or not all(isinstance(member, str) for member in written):
        scope.fail("a parameter is a number, an expression or a list of those")
    if isinstance(written, list):
        return op("list", *(resolver.number(scope, scope.parse(str(member))) for member in written))
    return resolver.typed(scope, scope.parse(written)).expr


def _level_effect(scope: Scope, syntax: Syntax, start: Expr) -> tuple[Expr, Expr]:
    """Whether an effect sets the level, and to what."""
    match syntax:
        case Name("unchanged" | "initial" as word):
            return (ONE if word == "initial" else ZERO), start
        case Operation("if", (test, if_true, if_false)) if _LEVEL_WORDS.intersection(walk(syntax)):
            own = replace(scope.findings, requirements=[])
            holds = resolver.condition(replace(scope, findings=own), test)
            scope.findings.requirements += [needed for needed in own.requirements if not needed.value.refs]
            first_applies, first = _level_effect(scope.when(holds), if_true, start)
            second_applies, second = _level_effect(scope.when(op("not", holds)), if_false, start)
            # The value of a branch that sets nothing must not place a grid.
            first = second if first_applies is ZERO else first
            second = first if second_applies is ZERO else second
            # A test that cannot be made sets the level to what is not a number, which the engines refuse.
            broken = (needed.is_broken for needed in own.on_states)
            applies = op(
                "or", op("and", holds, first_applies), op("and", op("not", holds), second_applies), *broken
            )
            applies = ONE if first_applies is second_applies is ONE else applies
            return applies, undefined_where_broken(op("if", holds, first, second), own.on_states)
    return ONE, resolver.checked_number(scope, syntax)


class _Compiler:
    def __init__(self, document: Document, description: schema.Description, is_plant: bool) -> None:
        self.names = Namespace(document, description, self._define)
        self._description = description
        self._reading = reading.Reading(is_plant)
        self._requirements: list[Requirement] = []
        self._effects: dict[str, list[tuple[Entry, str]]] = defaultdict(list)
        self._targets: dict[str, list[str]] = defaultdict(list)
        self._nodes: dict[str, Node] = {}
        self._mentions: dict[tuple[str, ...], Mentions] = defaultdict(Mentions)

    def network(self, plant: Callable[[], Network]) -> Network:
        entries = self.names.entries
        self._find_effects()
        for name in self._likely_order():
            self.names.meaning(name)
        subjects = {name: self.names.meaning(name).subject for name in entries}
        self._nodes = {name: subject for name, subject in subjects.items() if isinstance(subject, Node)}
        parameters = {name: subject for name, subject in subjects.items() if isinstance(subject, Expr)}
        locations = {name: self.names.document.locate(*entries[name].keys) for name in parameters}
        for key, name in (("step", "step"), ("horizon", "horizon"), (DISCOUNT, DISCOUNT_PARAMETER)):
            scope = Scope(self.names, "parameters", ("time", key))
            written = getattr(self._description.time, key)
            parameters[name] = STEP if written is None else resolver.number(scope, scope.parse(written))
            locations[name] = scope.location
            self._keep(scope)
        lasting = [entry for entry in entries.values() if entry.kind in ("context", "component")]
        components = {entry.name: self._component(entry) for entry in lasting}
        levels = {entry.name: self._level(entry) for entry in entries.values() if entry.kind == "level"}
        failure = self._failure()
        unit = self._description.time.unit
        # A plant keeps the whole guards, since what is left of them depends on the policy.
        requirements = (
            self._requirements if self._reading.is_plant else map(on_parameters, self._requirements)
        )
        return Network(
            unit=singular(unit) if unit else None,
            skips_after_effect=self._description.time.effects == "next_step",
            parameters=parameters,
            parameter_locations=locations,
            nodes=self._nodes,
            components=components,
            levels=levels,
            draws=self._reading.draws,
            measurements=self._reading.measurements,
            targets={action: tuple(targets) for action, targets in self._targets.items()},
            mentions=dict(self._mentions),
            indicators={
                name: subject for name, subject in subjects.items() if isinstance(subject, Indicator)
            },
            failure=failure,
            requirements=tuple(dict.fromkeys(requirements)),
            policy=self._reading.policy,
            plant=plant,
        )

    def _likely_order(self) -> Iterator[str]:
        """Names after those that their text mentions, so that a long chain needs no deep recursion."""
        mentions: nx.DiGraph[str] = nx.DiGraph()
        mentions.add_nodes_from(self.names.entries)
        for name, entry in self.names.entries.items():
            if entry.kind not in ("context", "component", "level"):
                words = dict.fromkeys(_WORD.findall(str(entry.body)))
                known = (member for word in words for member in self.names.members(word, entry.copy))
                mentions.add_edges_from((name, member) for member in known if member in self.names.entries)
        return iter(nx.dfs_postorder_nodes(mentions))

    def _scope(self, entry: Entry, stage: Stage) -> Scope:
        return Scope(self.names, stage, entry.keys, copy=entry.copy)

    def _keep(self, scope: Scope, *exprs: Expr) -> None:
        """Take note of what a definition requires of the parameters."""
        if any(expr.depth > MAX_DEPTH for expr in exprs):
            scope.fail(_TOO_DEEP)
        self._requirements += [needed for needed in scope.findings.requirements if not needed.value.refs]

    def _note(self, scope: Scope, *owner: str) -> None:
        found = scope.findings
        self._mentions[owner] |= Mentions(frozenset(found.reads), frozenset(found.reads_previous))

    def _define(self, entry: Entry, stage: Stage) -> Meaning:
        scope = self._scope(entry, stage)
        subject: Node | Indicator | Expr
        match entry.kind:
            case "parameter":
                subject = read_parameter(scope, entry.body)
            case "indicator":
                subject = reading.indicator(scope, entry)
                self._note(scope, "indicator", entry.name)
            case "variable":
                subject = self._reading.variable(scope, entry)
            case "inspection":
                subject = self._reading.inspection(scope, entry)
            case "action":
                subject = self._reading.action(scope, entry)
            case _:
                subject = self._lasting_node(scope, entry)
        self._keep(scope, subject if isinstance(subject, Expr) else subject.value)
        return Meaning(subject, () if entry.name in self._reading.draws else scope.findings.on_states)

    def _lasting_node(self, scope: Scope, entry: Entry) -> Node:
        if entry.kind == "level":
            return Node(entry.name, "level", None, ref("level", entry.name), scope.location)
        states = self.names.checked_states(entry.body.states, entry.keys)
        value = ref("state", entry.name)
        if not (self._effects[entry.name] or any(getattr(entry.body, key) for key in ageing.DYNAMICS)):
            # What never changes is a constant, and does not couple the components that read it.
            start = ageing.initial_distribution(scope, entry.body, at_start=True).certain
            value = start if start is not None and start.op == "const" else value
        return Node(entry.name, cast(Role, entry.kind), states, value, scope.location)

    def _find_effects(self) -> None:
        for action in self.names.entries.values():
            for written in action.body.effect if action.kind == "action" else ():
                scope = self._scope(action, "reading").at("effect", written)
                for target in map(scope.entry, self.names.members(written, action.copy)):
                    if target.kind not in ("context", "component", "level"):
                        scope.fail(
                            f"an effect sets a component, a context or a level, not the {target.kind} `{written}`"
                        )
                    if target.name in self._targets[action.name]:
                        scope.fail(f"this effect names `{target.name}` twice")
                    self._effects[target.name].append((action, written))
                    self._targets[action.name].append(target.name)

    def _effects_on(self, target: Entry) -> Iterator[tuple[Scope, Node, Any]]:
        """For each action that names the target, in file order: where its effect stands, and its text."""
        for action, written in self._effects[target.name]:
            node = self.names.node(action.name)
            copy = action.copy or target.copy
            scope = Scope(
                self.names, "reading", (*action.keys, "effect", written), Findings(), copy, node.value
            )
            yield scope, node, action.body.effect[written]
            self._keep(scope)
            self._note(scope, "effects", target.name)

    def _component(self, entry: Entry) -> Component:
        body: schema.Component = entry.body
        scope = self._scope(entry, "ageing")
        ages_when = resolver.condition(scope.at("ages_when"), scope.at("ages_when").parse(body.ages_when))
        checks = scope.findings.on_states
        effect, can_resume = self._effect(scope, entry)
        stays = ageing.stays(scope, entry.name, body)
        component = Component(
            name=entry.name,
            states=tuple(body.states),
            start=ageing.initial_distribution(scope, body, at_start=True).chances,
            start_ages=ageing.start_ages(scope, body),
            stays=tuple(replace(stay, requirements=(*checks, *stay.requirements)) for stay in stays),
            # A stay's requirements are checked only as it ages.
            ages_when=op("or", ages_when, *(needed.is_broken for needed in checks)),
            effect=effect,
            can_resume=can_resume,
        )
        self._keep(scope, effect, *component.ageing_exprs)
        self._nodes[entry.name] = replace(self._nodes[entry.name], reads=frozenset(scope.findings.reads))
        return component

    def _effect(self, owner: Scope, target: Entry) -> tuple[Expr, bool]:
        states = tuple(target.body.states)
        unchanged = len(states)
        # A state called `resume` is found first, and then hides the effect of that name.
        outcomes = (*states, "unchanged", "resume", "initial")
        initial = (*ageing.initial_distribution(owner, target.body).chances, ZERO, ZERO)
        effect, can_resume = const(unchanged), False
        for scope, action, written in self._effects_on(target):
            done = read_distribution(scope, written, outcomes)
            *chances, redrawn = done.chances
            if redrawn is ZERO:
                done = replace(done, chances=tuple(chances))
            else:
                pairs = zip(chances, initial, strict=True)
                done = with_chances([op("add", own, op("mul", redrawn, again)) for own, again in pairs])
            can_resume |= done.chances[-1] is not ZERO
            nothing = certainly(const(unchanged), len(done.chances))
            if done.certain is not None and done.chances[unchanged] is ZERO and not scope.findings.on_states:
                effect = op("if", action.value, done.certain, effect)
                continue
            name = f"{action.name}:{target.name}"
            outcome = self._reading.outcome(scope, name, by_case("if", action.value, [done, nothing]))
            effect = op("if", equals(outcome, unchanged), effect, outcome)
        return effect, can_resume

    def _level(self, entry: Entry) -> Level:
        body: schema.Level = entry.body
        scope = self._scope(entry, "ageing")
        first = replace(scope, stage="parameters").at("initial")
        start = first.require(
            "finite", resolver.number(first, first.parse(body.initial)), "the initial level"
        )
        growth = lifetimes.growth(scope.at("growth"), scope.at("growth").parse(body.growth))
        effects = []
        for inner, action, written in self._effects_on(entry):
            if not isinstance(written, str):
                inner.fail("an effect sets a level to an expression, `initial` or `unchanged`")
            applies, value = _level_effect(inner, inner.parse(written), start)
            effects.append((op("and", action.value, applies), value))
        grid = ageing.grid(scope, body.grid)
        level = Level(entry.name, start, growth, scope.findings.on_states, grid, ZERO, start)
        level = level.with_effects(effects)
        self._keep(scope, growth, level.set_to)
        self._nodes[entry.name] = replace(self._nodes[entry.name], reads=frozenset(scope.findings.reads))
        return level

    def _failure(self) -> Expr | None:
        scope = Scope(self.names, "reading", ("failure",))
        if self._description.failure is None:
            return None
        failure = resolver.condition(scope, scope.parse(self._description.failure))
        self._keep(scope, failure)
        if scope.findings.on_states:
            # It needs a variable of its own, for engines to check it.
            entry = self.names.add_variable("failure", self._description.failure)
            node = self._nodes[entry.name] = self._reading.condition(scope, entry, failure)
            self.names.settle(node)
            failure = node.value
        self._note(scope, "failure")
        return failure
