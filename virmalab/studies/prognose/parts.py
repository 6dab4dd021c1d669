"""The independent parts of a system, each as a chain that remembers whether its cause of failure has come."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from virmalab.inference.exact import FAILED_BEFORE, ClusterModel, first_passage
from virmalab.inference.refusals import refuse_what_is_not_discrete
from virmalab.language.expr import ZERO, Expr, op, ref
from virmalab.network.clusters import clusters, independent_groups
from virmalab.network.nodes import Network
from virmalab.studies.prognose.future import IN_FUTURE

_LASTING = ("state", "origin", "age", "level", "time")


class Part(NamedTuple):
    chain: ClusterModel
    cause: Expr | None
    """The cause of failure that it decides. Its first question is then whether that has happened already."""


def parts_of(network: Network, causes: Sequence[Expr]) -> list[Part]:
    return network.cached((parts_of, *causes), lambda: list(_parts(network, causes)))


def _parts(network: Network, causes: Sequence[Expr]) -> Iterator[Part]:
    shown = [ref("state", name) for name in network.components]
    shown += [ref("level", name) for name, level in network.levels.items() if level.grid]
    for group in independent_groups(network, list(dict.fromkeys([*causes, *shown, *network.weights]))):
        own = replace(network, weights=tuple(weight for weight in network.weights if weight in group))
        cause, wanted = next((cause for cause in causes if cause in group), None), list(group)
        if cause is not None:
            own = first_passage(own, op("and", IN_FUTURE, cause)).network
            wanted.append(FAILED_BEFORE)
        refuse_what_is_not_discrete(own, wanted)
        for cluster in clusters(own, wanted):
            decided = cause if FAILED_BEFORE in cluster.carried else None
            yield Part(ClusterModel(own, cluster, [_seen_in_states(decided)] if decided else []), decided)


def _seen_in_states(cause: Expr) -> Expr:
    """What reads a chance or a memory is an event of its slice, and cannot be read again after it."""
    if all(source.kind in _LASTING for source in cause.refs):
        return cause
    return op(cause.op, *map(_seen_in_states, cause.args)) if cause.op in ("or", "and") else ZERO
