"""Observations, turned into weights on the network and inputs on a timeline.

Every engine then treats evidence alike. In each slice it multiplies the probability of a history by

    L_t[x]                    for an observed node in state x, where L_t is all ones if nothing was seen;
    N(y_t; mean, sigma^2)     for a noisy inspection that gave the number y_t.

These are `Network.weights`, and they read L_t and y_t from the timeline, so one network serves all histories.
`Encoder` builds both, for the evidence of a study here and for tables of records in `records.py`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError
from virmalab.language.expr import ONE, ZERO, Expr, const, op, ref
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

AT_START = ref("input", "t = 0")
"""1 in a row that only reads the initial states: no effect is applied there, and nothing is remembered."""


@dataclass(frozen=True)
class Observation:
    node: str
    slice: int
    """From 1, or 0 for the initial states."""
    seen: tuple[float, ...] | float
    """The likelihood of each of the node's states, or the number that a noisy inspection gave."""
    label: str
    """As a message names it."""
    time: float = math.nan
    """As it was given, from which its slice on a finer step is found."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Histories of observations, ready for an engine."""

    network: Network
    timeline: Timeline
    observations: Sequence[Sequence[Observation]]
    unweighted: Network
    """The network as it was without them."""

    def rows(self, history: int) -> slice:
        return slice(*self.timeline.bounds[history : history + 2])


def with_evidence(
    network: Network, histories: Sequence[Sequence[Observation]], lengths: Sequence[int]
) -> Evidence:
    """Condition each history, which runs to the slice in `lengths`, on its observations."""
    nodes = tuple(dict.fromkeys(seen.node for history in histories for seen in history))
    firsts = [min([1, *(seen.slice for seen in history)]) for history in histories]
    encoder = Encoder(network, nodes, firsts, lengths)
    for origin, history in zip(encoder.origins.tolist(), histories, strict=True):
        for observation in history:
            encoder.observe(observation.node, origin + observation.slice, observation.seen, observation.label)
    if 0 in firsts:
        encoder.flags[AT_START][encoder.slices == 0] = 1
    weighted = network.cached(("evidence", nodes, encoder.from_start), lambda: encoder.weighted(network))
    return Evidence(weighted, encoder.timeline(), histories, network)


def likelihood_input(node: str, index: int) -> Expr:
    """The likelihood of one state; for a number, whether it was seen (0) and its value (1)."""
    return ref("input", f"{node}:{index}")


class Encoder:
    """Puts histories end to end, with a row for each slice from its first to its last, and fills their inputs."""

    def __init__(
        self, network: Network, nodes: Sequence[str], firsts: Sequence[int], lasts: Sequence[int]
    ) -> None:
        counts = np.asarray(lasts, dtype=np.int64) + 1 - np.asarray(firsts, dtype=np.int64)
        self.bounds: Integers = np.concatenate([[0], np.cumsum(counts)])
        self.origins: Integers = self.bounds[:-1] - np.asarray(firsts, dtype=np.int64)
        """For each history, the row that its slice 0 has or would have."""
        rows = int(self.bounds[-1])
        self.slices: Integers = np.arange(rows) - np.repeat(self.origins, counts)
        self.flags: defaultdict[Expr, Floats] = defaultdict(lambda: np.zeros(rows))
        """The inputs that are 0 or 1, each of shape (rows,). Asking for one creates it."""
        self._likelihoods = {
            name: np.ones((len(states), rows))
            if (states := network.nodes[name].states)
            else np.zeros((2, rows))
            for name in nodes
        }

    @property
    def from_start(self) -> bool:
        """Whether some row reads the initial states."""
        return AT_START in self.flags and bool(self.flags[AT_START].any())

    def observe(self, node: str, row: int, seen: tuple[float, ...] | float, label: str) -> None:
        """The arguments are those of an `Observation`. Two likelihoods in one row multiply."""
        inputs = self._likelihoods[node][:, row]
        if isinstance(seen, tuple):
            inputs *= seen
        elif inputs[0] and inputs[1] != seen:
            raise DataError(f"{label} is a second reading in one slice; shorten the step")
        else:
            inputs[:] = 1.0, seen

    def rule_out(self, node: str, state: int, rows: Integers) -> None:
        self._likelihoods[node][state, rows] = 0

    def timeline(self, ageing: Booleans | None = None) -> Timeline:
        likelihoods = {
            likelihood_input(name, index): column
            for name, table in self._likelihoods.items()
            for index, column in enumerate(table)
        }
        return Timeline(self.slices, self.bounds, {**self.flags, **likelihoods}, ageing)

    def weighted(self, network: Network) -> Network:
        """The network that reads this timeline. It depends only on the observed nodes and on `from_start`."""
        weights = (*network.weights, *(_likelihood(network, name) for name in self._likelihoods))
        if not self.from_start:
            return replace(network, weights=weights)
        running = op("eq", AT_START, ZERO)
        components = {
            name: replace(component, effect=op("if", running, component.effect, const(component.unchanged)))
            for name, component in network.components.items()
        }
        levels = {
            name: replace(level, is_set=op("and", running, level.is_set))
            for name, level in network.levels.items()
        }
        return replace(network, weights=weights, components=components, levels=levels, remembers=running)


def _likelihood(network: Network, name: str) -> Expr:
    node = network.nodes[name]
    if node.states is not None:
        return op("select", node.value, *(likelihood_input(name, index) for index in range(len(node.states))))
    measurement = network.measurements.get(name)
    if measurement is None or measurement.sigma is ZERO or node.happens is None:
        raise DataError(
            f"`{name}` is a number, which can be observed only through an inspection with `noise`"
        )
    score = (likelihood_input(name, 1) - measurement.mean) / measurement.sigma
    bell = op("exp", op("mul", const(-0.5), score, score))
    density = op("div", bell, op("mul", const(math.sqrt(2 * math.pi)), measurement.sigma))
    return op("if", op("eq", likelihood_input(name, 0), ZERO), ONE, op("if", node.happens, density, ZERO))
