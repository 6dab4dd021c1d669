"""How much each component bears on `failure`, found by holding it in each of its states."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.inference.exact import exact_series
from virmalab.language.expr import Expr, const, ref, refs_of, substitute
from virmalab.network.case import Case
from virmalab.network.nodes import Draw, Network, Node


class _Importance(NamedTuple):
    component: str
    worst_state: str | None = None
    birnbaum: float = math.nan
    criticality: float = math.nan


def importance(case: Case, failure: Expr) -> pd.DataFrame:
    """Means over the slices, the most critical first."""
    failing, members, rows = _mean_chances(case, [failure])[0], _members(case.network), []
    with task("Components", len(members)) as advance:
        for node in members:
            rows.append(_importance_of(node, case, failure, failing))
            advance(1)
    table = pd.DataFrame(rows, columns=_Importance._fields).set_index("component")
    return table.sort_values(["criticality", "birnbaum"], ascending=False, kind="stable")


def _importance_of(node: Node, case: Case, failure: Expr, failing: float) -> _Importance:
    if node.value.op == "const":
        # The state of one that never changes is written into `failure`, where it cannot be held at another.
        return _Importance(node.name)
    held, failures = _holding(case.network, failure, node)
    chances = _mean_chances(case.on(held), failures)
    best, worst = chances.min(), chances.max()
    if worst == best:
        return _Importance(node.name, None, 0.0, 0.0 if failing else math.nan)
    worst_state = (node.states or ())[np.flatnonzero(chances == worst)[-1]]
    criticality = max(1 - best / failing, 0.0) if failing else math.nan
    return _Importance(node.name, worst_state, worst - best, criticality)


def _members(network: Network) -> list[Node]:
    """In a network of variables alone, the random ones stand for components."""
    components = [node for node in network.nodes.values() if node.role == "component"]
    random = (
        node for node in network.nodes.values() if node.role == "variable" and node.name in network.draws
    )
    return components or [node for node in random if node.states]


def _mean_chances(case: Case, conditions: list[Expr]) -> Floats:
    distinct = list(dict.fromkeys(conditions))
    means = exact_series(case, distinct).values.mean(axis=1)
    return np.array([means[distinct.index(condition)] for condition in conditions])


def _holding(network: Network, failure: Expr, node: Node) -> tuple[Network, list[Expr]]:
    """`failure` as it would be read in a slice with the node in each state, the past being as it was.

    The draws between the two are made a second time, on the side, so that nothing acts on them.
    """
    source = ref("state" if node.name in network.components else "draw", node.name)
    between, pending = set[Expr](), [failure]
    while fresh := {own for own in refs_of(pending) if own.kind == "draw" and own is not source} - between:
        between |= fresh
        pending = [expr for own in fresh for expr in network.definition(own)]
    draws, failures = dict(network.draws), []
    for state in range(len(node.states or ())):
        held = {source: const(state)}
        for name, draw in network.draws.items():
            if ref("draw", name) in between and not refs_of(draw.exprs).isdisjoint(held):
                copy = _redrawn(draw, f"{name} with {node.name} held at {state}", held)
                draws[copy.name], held[ref("draw", name)] = copy, ref("draw", copy.name)
        failures.append(substitute(failure, held))
    return (replace(network, draws=draws) if len(draws) > len(network.draws) else network), failures


def _redrawn(draw: Draw, name: str, held: dict[Expr, Expr]) -> Draw:
    requirements = tuple(
        replace(needed, value=substitute(needed.value, held), guard=substitute(needed.guard, held))
        for needed in draw.requirements
    )
    return Draw(name, tuple(substitute(chance, held) for chance in draw.chances), requirements)
