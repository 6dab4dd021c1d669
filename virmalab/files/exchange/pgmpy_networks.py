"""To and from pgmpy's networks."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from virmalab.errors import VirmalabError
from virmalab.files.exchange.diagram import Diagram, Entry, Numbers, Parent
from virmalab.files.exchange.importing import model_of
from virmalab.files.exchange.unrolling import unroll
from virmalab.model import Model, ModelLike, compiled

if TYPE_CHECKING:
    from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork


def to_pgmpy(model: ModelLike, *, slices: int | None = None) -> "DiscreteBayesianNetwork":
    """The model unrolled over its horizon, or over `slices` slices, as a pgmpy network with state names.

    The node `pump` in slice 3 is `pump_3`; a model with no horizon keeps its plain names. `failure` and the
    terms of indicators are nodes too, and so are the ages, clocks and outcomes that the dynamics need.
    """
    tables = unroll(compiled(model).case, slices)
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    states = {table.name: list(table.states) for table in tables}
    network = DiscreteBayesianNetwork()
    network.add_nodes_from(states)
    for table in tables:
        network.add_edges_from([(parent, table.name) for parent in table.parents])
        # `add_cpds` would search all the earlier tables for each new one.
        network.cpds.append(
            TabularCPD(
                table.name,
                len(table.states),
                table.chances.reshape(-1, len(table.states)).T,
                evidence=list(table.parents) or None,
                evidence_card=list(table.chances.shape[:-1]) or None,
                state_names={name: states[name] for name in (table.name, *table.parents)},
            )
        )
    return network


def from_pgmpy(network: "DiscreteBayesianNetwork | DynamicBayesianNetwork") -> Model:
    """A pgmpy network as a model, with a variable for each node.

    A dynamic `network` gets a horizon of 2, which `with_parameters` changes. A node with no table in
    its second slice keeps that of the first, if its parents are the same.
    """
    from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

    if not isinstance(network, DiscreteBayesianNetwork | DynamicBayesianNetwork):
        raise VirmalabError(
            f"expected a DiscreteBayesianNetwork or a DynamicBayesianNetwork, not {type(network).__name__}"
        )
    return model_of(_Reader(network, is_dynamic=isinstance(network, DynamicBayesianNetwork)).read())


class _Reader:
    def __init__(self, network: Any, *, is_dynamic: bool) -> None:
        self._network, self._is_dynamic = network, is_dynamic
        self._diagram = Diagram(None, str(network.name or ""), slices=2 if is_dynamic else None)

    def read(self) -> Diagram:
        diagram = self._diagram
        for node in self._network.nodes:
            if not (self._is_dynamic and self._name(node) in diagram.entries):
                diagram.add(Entry(self._name(node), repeats=self._is_dynamic))
        cpds = sorted(self._network.cpds, key=lambda cpd: self._slice(cpd.variable))
        for cpd in cpds:
            entry = self._entry(cpd.variable)
            if not hasattr(cpd, "values"):
                diagram.refused[entry.id] = f"a {type(cpd).__name__}"
            elif not entry.states:
                entry.states = tuple(map(str, cpd.state_names[cpd.variable]))
        if not diagram.refused:
            for cpd in cpds:
                self._define(cpd)
            for node in self._network.nodes:
                self._check_arcs(node)
        return diagram

    def _name(self, node: Any) -> str:
        return str(node[0] if self._is_dynamic else node)

    def _slice(self, node: Any) -> int:
        return int(node[1]) if self._is_dynamic else 0

    def _entry(self, node: Any) -> Entry:
        return self._diagram.entry(self._name(node), None)

    def _parents(self, node: Any, parents: Iterable[Any]) -> tuple[Parent, ...]:
        return tuple(Parent(self._name(own), self._slice(own) < self._slice(node)) for own in parents)

    def _define(self, cpd: Any) -> None:
        entry, number = self._entry(cpd.variable), self._slice(cpd.variable)
        if number > 1:
            raise self._diagram.error(f"`{entry.id}` has a table in slice {number}; keep slices 0 and 1")
        if (entry.later if number else entry.table) is not None:
            raise self._diagram.error(f"`{entry.id}` has two tables; keep one")
        table = Numbers(self._parents(cpd.variable, cpd.variables[1:]), self._values(cpd))
        if number:
            entry.later = table
        else:
            entry.table = table

    def _check_arcs(self, node: Any) -> None:
        entry = self._entry(node)
        table = entry.later if self._slice(node) and entry.later else entry.table
        arcs = self._parents(node, self._network.predecessors(node))
        if table is not None and set(arcs) != set(table.parents):
            where = f" in slice {self._slice(node)}" if self._is_dynamic else ""
            raise self._diagram.error(f"`{entry.id}` needs a table given its parents in the graph{where}")

    def _values(self, cpd: Any) -> list[float]:
        """A table lists the states of each parent itself, and not always in that parent's order."""
        values = np.asarray(cpd.values, dtype=np.float64)
        for axis, node in enumerate(cpd.variables):
            entry, listed = self._entry(node), [str(state) for state in cpd.state_names[node]]
            if not entry.states:
                raise self._diagram.error(f"`{entry.id}` has no table")
            if sorted(listed) != sorted(entry.states):
                owner = self._name(cpd.variable)
                raise self._diagram.error(
                    f"the table of `{owner}` has other states for `{entry.id}` than it has"
                )
            values = values.take([listed.index(state) for state in entry.states], axis=axis)
        return list(np.moveaxis(values, 0, -1).ravel().tolist())
