"""The moves of a Markov chain: which streams each draws again, and the evidence that it must weigh."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from virmalab.inference.sampling.chain import PARTICLES, Part
from virmalab.inference.sampling.dynamics import Outputs
from virmalab.inference.sampling.kernel import FOLLOWED, HELD, HELD_IN_FIRST
from virmalab.inference.sampling.machine import Machine, machine_for
from virmalab.inference.sampling.particles import Ways
from virmalab.language.expr import Expr, ref
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

_MOST_INTERVALS = 2**23


def parts_of(past: Machine, timeline: Timeline, histories: int) -> tuple[list[Machine], list[Part]]:
    """The moves of the machine that weighs all the evidence, each on one that weighs only what it needs."""
    network, owners = past.case.network, list(past.dynamics.streams.values())
    behind = {weight: set(network.ancestors([weight])) for weight in network.weights}
    groups: dict[tuple[Expr, ...], list[Ways]] = {network.weights: []}
    for ways in _moves(network, owners, len(past.program.slices)):
        free = {owner for owner, way in zip(owners, ways, strict=True) if way == HELD_IN_FIRST}
        needed = set[Expr]().union(*(sources for sources in behind.values() if not free.isdisjoint(sources)))
        # An observed draw is made given its observation, so that weight must come with it.
        weights = tuple(weight for weight in network.weights if behind[weight] <= needed)
        is_local = FOLLOWED not in ways and HELD in ways and all(owner.kind != "noise" for owner in free)
        groups.setdefault(weights if is_local else network.weights, []).append(ways)
    numbers = {source: number for number, source in enumerate(past.dynamics.streams)}
    machines, parts = [], []
    for weights, moves in groups.items():
        machine = past
        if weights != network.weights:
            case = past.case.on(replace(network, weights=weights))
            machine = machine_for(case, Outputs(weighs=True), timeline, histories)
        streams = np.array([numbers[source] for source in machine.dynamics.streams], dtype=np.int64)
        machines.append(machine)
        parts.append(Part(machine.program, streams, np.ascontiguousarray(np.array(moves)[:, streams])))
    return machines, parts


def _moves(network: Network, owners: list[Expr], rows: int) -> Ways:
    """By move and stream. `owners` has the source that each stream feeds."""
    sources = list(dict.fromkeys(owners))
    lasting = [source for source in sources if source.kind in ("state", "level")]
    reads = {own: network.sources(network.definition(own)) for own in sources if own not in lasting}

    def freeing(free: Collection[Expr], others: int = HELD) -> tuple[int, ...]:
        # Only a choice among states can be followed.
        kept = {"state": others, "draw": others}
        return tuple(HELD_IN_FIRST if owner in free else kept.get(owner.kind, HELD) for owner in owners)

    everything = freeing(sources)
    with_readings = [freeing([own, *(draw for draw in reads if own in reads[draw])]) for own in lasting]
    lone_draws = [
        freeing([draw]) for draw in reads if draw.kind == "draw" and reads[draw].isdisjoint(lasting)
    ]
    all_readings = [freeing(reads)] if any(source.kind == "noise" for source in reads) else []
    can_follow = rows * len(owners) * PARTICLES[0] <= _MOST_INTERVALS
    drivers = [freeing([driver], FOLLOWED) for driver in _drivers(network, lasting) if can_follow]
    moves = list(dict.fromkeys([everything, *with_readings, *lone_draws, *all_readings, *drivers]))
    return np.array(moves, dtype=np.int8).reshape(len(moves), len(owners))


def _drivers(network: Network, lasting: list[Expr]) -> list[Expr]:
    """Those that another component ages by, contexts first."""
    read: set[Expr] = set()
    for name, component in network.components.items():
        if (own := ref("state", name)) in lasting:
            read |= network.sources(component.ageing_exprs + component.latch_exprs) - {own}
    drivers = [source for source in lasting if source in read]
    return sorted(drivers, key=lambda source: network.nodes[source.name].role != "context")
