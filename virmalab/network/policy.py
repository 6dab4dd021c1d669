"""A network is a plant and a policy.

A *decision* is whether an inspection is made, or an action fires, in a slice. The *plant*, `network.plant()`,
is the model with every decision left open: its draws, measurements, effects and indicators read
`decided(name)`, and no `when`. A *policy* gives each decision a condition. `join` substitutes the conditions
for the open decisions, which gives a network that an engine can read.

A condition may read the time, states, inputs, and the value of any node of the plant, which may itself read
other decisions. `plant.policy` holds the file's own conditions in that form. Joining them gives back the
network of the file. The compiler builds that one directly, since some of its checks and messages depend on
the form of a `when`, and compiles the plant once, when it is first asked for.

    idle = with_policy(network, {"renew": ZERO})
    on_alarm = with_policy(network, {"renew": equals(network.plant().nodes["visit"].value, 1)})
    case.on(on_alarm)  # the same parameter values, under the new policy
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from virmalab.errors import ModelError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, equals, op, ref, refs_of
from virmalab.network.nodes import TIME, Decision, Draw, Measurement, Network, Node
from virmalab.network.requirements import Requirement, on_parameters


def decided(name: str) -> Expr:
    """In a plant: the condition that this inspection is made, or that this action fires."""
    return equals(ref("decision", name), 1)


def as_written(name: str) -> Expr:
    """In a plant: the guard of what the file's own `when` requires, which holds only where it is in force."""
    return equals(ref("as_written", name), 1)


def with_policy(network: Network, conditions: Mapping[str, Expr]) -> Network:
    """The model with `conditions` for some decisions, and the file's own `when` for the others.

    It starts from the plant, so evidence or another policy that `network` carries is not kept.
    """
    plant = network.plant()
    policy = {**plant.policy, **{name: Decision(condition) for name, condition in conditions.items()}}
    return join(plant, policy, {name: ONE for name in plant.policy if name not in conditions})


def with_switch(network: Network, conditions: Mapping[str, Expr], switch: Expr, other: Network) -> Network:
    """`with_policy(network, conditions)`, except that the policy of `other` is followed where `switch` holds.

    A prognosis uses it to give a recorded past and an idle future one network, and so the same states.
    """
    first, before = with_policy(network, conditions), op("not", switch)
    policy = {
        name: Decision(op("or", op("and", before, first.when(name)), op("and", switch, other.when(name))))
        for name in first.policy
    }
    return join(network.plant(), policy, {name: before for name in policy if name not in conditions})


def join(plant: Network, policy: Mapping[str, Decision], in_force: Mapping[str, Expr]) -> Network:
    """The network in which each decision of the plant follows its condition in `policy`.

    `in_force` says, for each decision that still uses the file's own `when`, in which slices it does. What
    that `when` requires, such as no division by zero, is checked there.
    """
    replacements = {decided(name): policy[name].condition for name in plant.policy}
    replacements |= {as_written(name): in_force.get(name, ZERO) for name in plant.policy}
    while True:
        substitution = _Substitution(plant, replacements)
        # The time since a decision that follows the calendar needs no clock, which would couple all that reads
        # it. Once it has none, a decision that reads it may follow the calendar too.
        on_calendar = {
            ref("since", name): op("since", TIME, STEP, happens)
            for name in plant.policy
            if (happens := substitution.expr(plant.nodes[name].happens or ZERO)).refs <= {TIME}
        }
        if on_calendar.keys() <= replacements.keys():
            return substitution.network(policy)
        replacements |= on_calendar


class _Substitution:
    """Rebuilds the parts of a plant that read a decision. The ageing stage reads none."""

    def __init__(self, plant: Network, replacements: Mapping[Expr, Expr]) -> None:
        self._plant, self._replacements = plant, replacements
        # A draw that is certain is there only to be checked, and goes when the policy leaves nothing to check.
        self._certain = {ref("draw", name): draw for name, draw in plant.draws.items() if draw.certain}
        self._affected = refs_of(replacements).union(self._certain)
        self._rebuilt: dict[Expr, Expr] = {}
        self._under_way: set[Expr] = set()
        self._on_parameters = list(plant.requirements)

    def network(self, policy: Mapping[str, Decision]) -> Network:
        plant, expr = self._plant, self.expr
        draws = [self._draw(draw) for draw in plant.draws.values()]
        draws = [draw for draw in draws if not self._is_dropped(ref("draw", draw.name))]
        measurements = {
            name: Measurement(expr(reading.mean), expr(reading.sigma), self._on_states(reading.requirements))
            for name, reading in plant.measurements.items()
        }
        return replace(
            plant,
            nodes={name: self._node(node, policy.get(name)) for name, node in plant.nodes.items()},
            components={
                name: replace(component, effect=expr(component.effect))
                for name, component in plant.components.items()
            },
            levels={
                name: level.with_effects((expr(applies), expr(value)) for applies, value in level.effects)
                for name, level in plant.levels.items()
            },
            draws=_in_dependency_order(draws, plant),
            measurements=measurements,
            indicators={
                name: replace(
                    indicator,
                    terms={term: expr(value) for term, value in indicator.terms.items()},
                    value=expr(indicator.value),
                )
                for name, indicator in plant.indicators.items()
            },
            failure=plant.failure and expr(plant.failure),
            requirements=tuple(dict.fromkeys(map(on_parameters, self._in_use(self._on_parameters)))),
            policy={name: replace(policy[name], condition=expr(decided(name))) for name in plant.policy},
        )

    def expr(self, part: Expr) -> Expr:
        if part.refs.isdisjoint(self._affected):
            return part
        if part not in self._rebuilt:
            if part in self._under_way:
                raise _circular(min(source.name for source in part.refs & self._affected), self._plant)
            self._under_way.add(part)
            self._rebuilt[part] = self._rebuild(part)
        return self._rebuilt[part]

    def _rebuild(self, part: Expr) -> Expr:
        if part in self._replacements:
            return self.expr(self._replacements[part])
        if part.op == "ref":
            return self.expr(self._certain[part].certain or part) if self._is_dropped(part) else part
        if part.op == "eq" and self._is_dropped(drawn := part.args[0]):
            # A drawn condition is read as `draw == 1`, and one that is not drawn is read as it is.
            node = self._plant.nodes.get(drawn.name)
            if node is not None and node.is_condition and node.value is part:
                return self.expr(drawn)
        return op(part.op, *map(self.expr, part.args))

    def _is_dropped(self, drawn: Expr) -> bool:
        return drawn in self._certain and not any(
            needed.value.refs for needed in self._in_use(self._certain[drawn].requirements)
        )

    def _node(self, node: Node, decision: Decision | None) -> Node:
        node = replace(node, value=self.expr(node.value))
        if decision is None or node.happens is None:
            return node
        return replace(
            node,
            happens=self.expr(node.happens),
            reads=node.reads | decision.mentions.reads,
            reads_previous=node.reads_previous | decision.mentions.reads_previous,
        )

    def _draw(self, draw: Draw) -> Draw:
        chances, certain = tuple(map(self.expr, draw.chances)), draw.certain and self.expr(draw.certain)
        return Draw(draw.name, chances, self._on_states(draw.requirements), certain)

    def _in_use(self, requirements: Iterable[Requirement]) -> list[Requirement]:
        """The requirements under this policy, without those that it switches off."""
        return [
            replace(needed, value=self.expr(needed.value), guard=guard)
            for needed in requirements
            if (guard := self.expr(needed.guard)) is not ZERO or needed.guard is ZERO
        ]

    def _on_states(self, requirements: Iterable[Requirement]) -> tuple[Requirement, ...]:
        """Those that are left for the engines. One that now reads only parameters is checked with them."""
        in_use = self._in_use(requirements)
        self._on_parameters += [needed for needed in in_use if not needed.value.refs]
        return tuple(needed for needed in in_use if needed.value.refs)


def _in_dependency_order(draws: list[Draw], plant: Network) -> dict[str, Draw]:
    """A new condition may read a draw that came later in the plant. Otherwise the order is kept."""
    ordered: dict[str, Draw] = {}
    while draws:
        waiting = []
        for draw in draws:
            if all(source.name in ordered for source in refs_of(draw.exprs) if source.kind == "draw"):
                ordered[draw.name] = draw
            else:
                waiting.append(draw)
        if len(waiting) == len(draws):
            raise _circular(waiting[0].name, plant)
        draws = waiting
    return ordered


def _circular(name: str, plant: Network) -> ModelError:
    problem = f"under this policy, `{name}` needs its own value within one slice; read it through `prev(...)`"
    return ModelError(problem, plant.nodes[name].location if name in plant.nodes else None)
