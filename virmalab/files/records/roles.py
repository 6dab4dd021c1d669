"""What each column of a table of records means for a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from virmalab.inference.exact.refusals import dependencies
from virmalab.language.expr import ONE, ZERO, Expr, op, parts, ref, refs_of
from virmalab.language.numeric import evaluate
from virmalab.model import Compiled
from virmalab.network.ageing import is_memoryless
from virmalab.network.nodes import BELIEF, TIME, TIME_BEFORE, Network
from virmalab.network.policy import with_switch

FUTURE_INPUT = ref("input", "in the future")
_MEMORIES = frozenset({"age", "origin", "law_age", "latched", "level", "prev", "since"})


def done_input(name: str) -> Expr:
    """The condition that the table has this inspection made, or this action done."""
    return ref("input", f"{name} done")


@dataclass(frozen=True, eq=False)
class Roles:
    model: Compiled
    columns: tuple[str, ...]
    """The nodes that have a column."""
    whole_unit: bool = False
    """Whether every state of a unit is asked for, as in a prognosis, and not only how likely its records are."""
    future: Network | None = None
    """For a prognosis: a network of the same model, whose policy is followed in the rows of the future."""

    @cached_property
    def events(self) -> tuple[str, ...]:
        """The inspections and the actions among them."""
        return tuple(name for name in self.columns if self.model.network.nodes[name].happens is not None)

    @cached_property
    def readings(self) -> tuple[str, ...]:
        """All but the actions."""
        return tuple(name for name in self.columns if self.model.network.nodes[name].role != "action")

    @cached_property
    def overridden(self) -> tuple[str, ...]:
        """The events that happen as the table says, whatever their `when`. The others are evidence."""
        return tuple(name for name in self.events if not self._when_is_hidden(name, frozenset()))

    @cached_property
    def untraceable(self) -> tuple[str, ...]:
        """Those of them that are decided on a belief or a noisy number, which exact inference cannot follow."""
        when = self.model.network.when
        return tuple(
            name
            for name in self.overridden
            if any(own.kind in ("belief", "noise") for own in when(name).refs)
        )

    @cached_property
    def network(self) -> Network:
        """The model with the table in place of the `when` of those events."""
        return self.following({name: is_set(done_input(name)) for name in self.overridden})

    def following(self, conditions: Mapping[str, Expr]) -> Network:
        if self.future is None:
            return self.model.with_conditions(conditions).network
        return with_switch(self.model.network, conditions, is_set(FUTURE_INPUT), self.future)

    @cached_property
    def read(self) -> dict[str, tuple[str, ...]]:
        """For each column, the components and levels whose present state it depends on."""
        return {name: self._read_now([self.network.nodes[name].value]) for name in self.columns}

    @cached_property
    def pins(self) -> dict[str, str]:
        """The readings of which one state tells the state of a component for certain, and that component."""
        return {name: self.read[name][0] for name in self.readings if self._tells_apart(name)}

    @cached_property
    def bearing(self) -> frozenset[Expr]:
        """Every ref that bears on the probability of the records, or on what else is asked for."""
        network = self.network
        asked = [network.nodes[name].value for name in self.columns]
        if self.whole_unit:
            asked += [network.nodes[name].value for name in (*network.components, *network.levels)]
            asked += [network.failure or ZERO]
        return dependencies(network, asked)

    @property
    def reads_calendar(self) -> bool:
        return not self.bearing.isdisjoint({TIME, TIME_BEFORE})

    @cached_property
    def markov_components(self) -> frozenset[str] | None:
        """The components whose states are all that has a bearing, or None if there is more."""
        names = frozenset(source.name for source in self.bearing if source.kind == "state")
        stays = [stay for name in names for stay in self.network.components[name].stays]
        remembers = any(source.kind in _MEMORIES for source in self.bearing) or any(
            stay.law is not None and not is_memoryless(stay.law) for stay in stays
        )
        resumes = any(self.network.components[name].can_resume for name in names)
        return None if remembers or resumes or self.network.skips_after_effect else names

    def tells_all(self, seen: Iterable[tuple[str, object]]) -> bool:
        """Whether, after these readings, the past has no bearing any more."""
        known = {
            self.pins[name]
            for name, states in seen
            if name in self.pins and isinstance(states, tuple) and len(states) == 1
        }
        return self.markov_components is not None and self.markov_components <= known

    def timed_by(self, name: str) -> str | None:
        """The component whose age is 0 when this reading enters a state, if it is of one component."""
        of = self.network.nodes[name].inspects or [name]
        return next((own for own in of if own in self.network.components), None)

    def is_constant(self, name: str) -> bool:
        """Whether this is a component or a context that keeps its initial state."""
        component = self.model.network.components.get(name)
        return (
            component is not None
            and component.effect.op == "const"
            and not any(stay.moves for stay in component.stays)
        )

    def _read_now(self, exprs: list[Expr]) -> tuple[str, ...]:
        network, found, pending = self.network, set(), self.network.sources(exprs)
        while pending:
            found.add(source := pending.pop())
            if source.kind == "draw":
                pending |= network.sources(network.definition(source)) - found
        return tuple(sorted(source.name for source in found if source.kind in ("state", "level")))

    def _tells_apart(self, name: str) -> bool:
        value, components = self.network.nodes[name].value, self.network.components
        if len(self.read[name]) != 1 or self.read[name][0] not in components or value.params:
            return False
        component = components[self.read[name][0]]
        columns = {ref("state", component.name): np.arange(len(component.states), dtype=np.float64)}
        if not value.refs <= {*columns, done_input(name)}:
            return False
        (shown,) = evaluate([value], {}, {**columns, done_input(name): 1.0})
        return len(np.unique(shown)) == len(component.states)

    def _when_is_hidden(self, name: str, visiting: frozenset[str]) -> bool:
        network = self.model.network
        # A belief is worked out from the records, whatever hidden state it is about.
        plain = parts([network.when(name)], lambda part: BELIEF in part.args)
        if not network.sources(part for part in plain if part.op == "ref"):
            return False
        mentions = network.policy[name].mentions
        read = mentions.reads | mentions.reads_previous
        return any(self._is_hidden(other, visiting | {name}) for other in read)

    def _is_hidden(self, name: str, visiting: frozenset[str]) -> bool:
        network = self.model.network
        node = network.nodes.get(name)
        if node is None or name in self.events or name in visiting or not refs_of([node.value]):
            return False
        if node.role == "action":
            return self._when_is_hidden(name, visiting)
        if node.role != "variable" or name in network.draws:
            return not (name in self.columns and self.is_constant(name))
        return any(self._is_hidden(other, visiting | {name}) for other in node.reads | node.reads_previous)


def is_set(flag: Expr) -> Expr:
    return op("eq", flag, ONE)
