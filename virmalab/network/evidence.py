"""Observations, turned into weights on the network and inputs on a timeline.

Every engine then treats evidence alike: it multiplies a history by `Network.weights` in each slice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError
from virmalab.language.expr import ONE, ZERO, Expr, const, negative, op, ref
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

AT_START = ref("input", "t = 0")


@dataclass(frozen=True)
class Observation:
    node: str
    slice: int
    """From 1, or 0 for the initial states."""
    seen: tuple[float, ...] | float
    """The likelihood of each of the node's states, or the number that a noisy inspection gave."""
    label: str
    """As a message names it."""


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
    firsts = np.array([min([1, *(seen.slice for seen in history)]) for history in histories], dtype=np.int64)
    counts = np.asarray(lengths, dtype=np.int64) + 1 - firsts
    bounds = np.concatenate([[0], np.cumsum(counts)])
    slices = np.arange(bounds[-1]) - np.repeat(bounds[:-1] - firsts, counts)
    inputs = _inputs(network, nodes, histories, bounds[:-1] - firsts, len(slices))
    from_start = bool((firsts == 0).any())
    if from_start:
        inputs[AT_START] = 1.0 * (slices == 0)
    weighted = network.cached(
        ("evidence", nodes, from_start), lambda: weighted_by(network, nodes, from_start)
    )
    return Evidence(weighted, Timeline(slices, bounds, inputs), histories, network)


def _inputs(
    network: Network,
    nodes: tuple[str, ...],
    histories: Sequence[Sequence[Observation]],
    origins: Integers,
    rows: int,
) -> dict[Expr, Floats]:
    """For a node with states, the likelihood of each. For a number, whether it was seen, and its value."""
    tables = {
        name: np.ones((rows, len(states))) if (states := network.nodes[name].states) else np.zeros((rows, 2))
        for name in nodes
    }
    for origin, history in zip(origins.tolist(), histories, strict=True):
        for observation in history:
            row = tables[observation.node][origin + observation.slice]
            if isinstance(observation.seen, tuple):
                row *= observation.seen
            elif row[0] and row[1] != observation.seen:
                raise DataError(f"{observation.label} is a second reading in one slice; shorten the step")
            else:
                row[:] = 1.0, observation.seen
    return {
        likelihood_input(name, index): column for name in nodes for index, column in enumerate(tables[name].T)
    }


def likelihood_input(node: str, index: int) -> Expr:
    """The likelihood of one state; for a number, whether it was seen (0) and its value (1)."""
    return ref("input", f"{node}:{index}")


def weighted_by(network: Network, nodes: tuple[str, ...], from_start: bool) -> Network:
    """The network that reads the likelihoods of `nodes`, and if `from_start` does nothing where `AT_START`."""
    weighted = replace(network, weights=(*network.weights, *(_likelihood(network, name) for name in nodes)))
    if not from_start:
        return weighted
    running = op("eq", AT_START, ZERO)
    components = {
        name: replace(component, effect=op("if", running, component.effect, const(component.unchanged)))
        for name, component in network.components.items()
    }
    levels = {
        name: replace(level, is_set=op("and", running, level.is_set))
        for name, level in network.levels.items()
    }
    return replace(weighted, components=components, levels=levels, remembers=running)


def _likelihood(network: Network, name: str) -> Expr:
    node = network.nodes[name]
    if node.states is not None:
        return op("select", node.value, *(likelihood_input(name, index) for index in range(len(node.states))))
    measurement = network.measurements.get(name)
    if measurement is None or measurement.sigma is ZERO or node.happens is None:
        raise DataError(
            f"`{name}` is a number, which can be observed only through an inspection with `noise`"
        )
    score = op("div", op("add", likelihood_input(name, 1), negative(measurement.mean)), measurement.sigma)
    bell = op("exp", op("mul", const(-0.5), score, score))
    density = op("div", bell, op("mul", const(math.sqrt(2 * math.pi)), measurement.sigma))
    return op("if", op("eq", likelihood_input(name, 0), ZERO), ONE, op("if", node.happens, density, ZERO))
