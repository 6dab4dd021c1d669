"""One network for the recorded past and for a future in which no action fires, so that both share their states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.language.expr import ONE, ZERO, Expr, op, ref
from virmalab.model import Compiled
from virmalab.network.case import Case
from virmalab.network.nodes import Network
from virmalab.network.records import History, Roles, encode_records, is_set
from virmalab.network.timeline import Timeline

_FLAG = ref("input", "in the future")
IN_FUTURE = is_set(_FLAG)


class Course(NamedTuple):
    """Some histories, then the rows of the future, one for each slice from 1."""

    network: Network
    timeline: Timeline
    last_rows: Integers
    first_future_row: int


@dataclass(frozen=True, eq=False)
class _Stopping(Compiled):
    """A model whose actions stop in the future, where its inspections go back to their own calendar."""

    def with_conditions(self, conditions: Mapping[str, Expr]) -> Case:
        past, idle = super().with_conditions(conditions).network, idle_network(self)
        switched = {
            name: op(
                "or",
                op("and", op("not", IN_FUTURE), node.happens),
                op("and", IN_FUTURE, idle.nodes[name].happens or ZERO),
            )
            for name, node in past.nodes.items()
            if node.happens is not None
        }
        return super().with_conditions(switched)


def idle_network(model: Compiled) -> Network:
    """The model with no action, and with only the inspections that bear on `failure`."""

    def without(names: Sequence[str]) -> Network:
        return Compiled.with_conditions(model, dict.fromkeys(names, ZERO)).network

    def build() -> Network:
        nodes = model.network.nodes
        actions = [name for name, node in nodes.items() if node.role == "action"]
        inspections = [name for name, node in nodes.items() if node.role == "inspection"]
        idle, blind = without(actions), without([*actions, *inspections])
        return blind if set(bearing_on_failure(idle)) == set(bearing_on_failure(blind)) else idle

    return model.network.cached(idle_network, build)


def bearing_on_failure(network: Network) -> list[Expr]:
    """`failure`, and every expression that decides it in any slice."""
    asked = [network.failure or ZERO]
    return [*asked, *(expr for source in network.ancestors(asked) for expr in network.definition(source))]


def stopping_roles(model: Compiled, columns: tuple[str, ...]) -> Roles:
    def build() -> Roles:
        return Roles(_Stopping(model.document, model.description, model.names, model.case), columns)

    return model.network.cached((stopping_roles, columns), build)


def course(roles: Roles, histories: Sequence[History], future_slices: int) -> Course:
    laid_out = encode_records(roles, [*histories, History((), "new", future_slices, "")])
    past, timeline = laid_out.network, laid_out.timeline
    first = int(timeline.bounds[-2])
    network = past.cached(
        course, lambda: replace(past, weights=tuple(op("if", IN_FUTURE, ONE, own) for own in past.weights))
    )
    inputs = {**timeline.inputs, _FLAG: 1.0 * (np.arange(len(timeline)) >= first)}
    return Course(network, replace(timeline, inputs=inputs), laid_out.last_rows[:-1], first)
