"""`failure` as a tree of independent causes, so that the system's life needs no joint states across them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.language.expr import Expr, op
from virmalab.language.numeric import Values, evaluate
from virmalab.network.clusters import independent_groups
from virmalab.network.nodes import Network


class Gate(NamedTuple):
    """It has failed once `needed` of its independent members have."""

    needed: int
    members: tuple["Gate | Expr", ...]


def structure(network: Network, condition: Expr, values: Values) -> Gate | Expr:
    """The first of several failures is always the system's. Any other rule needs failures that last."""
    rule = _rule(condition, values)
    if rule is None:
        return condition
    needed, members = rule
    groups = independent_groups(network, members)
    if len(groups) == 1 or (needed > 1 and not all(_lasts(network, own, values) for own in members)):
        return condition
    if needed in (1, len(members)):
        causes = [op("or" if needed == 1 else "and", *group) for group in groups]
        return Gate(min(needed, len(groups)), tuple(structure(network, own, values) for own in causes))
    if len(groups) < len(members):
        return condition
    return Gate(needed, tuple(structure(network, own, values) for own in members))


def causes(tree: Gate | Expr) -> Iterator[Expr]:
    if isinstance(tree, Gate):
        for member in tree.members:
            yield from causes(member)
    else:
        yield tree


def has_failed(tree: Gate | Expr, chances: Mapping[Expr, Floats]) -> Floats:
    """The probability of the system, from that of each cause. A small one keeps its digits."""
    if not isinstance(tree, Gate):
        return chances[tree]
    counts = [np.ones(1), *(np.zeros(1) for _ in range(tree.needed))]
    for member in tree.members:
        chance = np.minimum(has_failed(member, chances), 1.0)
        counts[-1] = counts[-1] + counts[-2] * chance
        for count in range(tree.needed - 1, -1, -1):
            counts[count] = counts[count] * (1 - chance) + (counts[count - 1] * chance if count else 0.0)
    return counts[-1]


def _rule(condition: Expr, values: Values) -> tuple[int, tuple[Expr, ...]] | None:
    """The condition as: at least so many of these."""
    if condition.op in ("or", "and"):
        return 1 if condition.op == "or" else len(condition.args), condition.args
    for count in condition.args if condition.op in ("le", "lt", "eq") else ():
        others = [arg for arg in condition.args if arg is not count]
        if (
            count.op == "add"
            and all(arg.is_condition for arg in count.args)
            and others
            and not others[0].refs
        ):
            holds = evaluate([condition], values, {count: np.arange(len(count.args) + 1.0)})[0]
            members = count.args
            if holds[0] and not holds[-1]:
                holds, members = holds[::-1], tuple(op("not", arg) for arg in members)
            if holds[-1] and not holds[0] and (np.diff(holds) >= 0).all():
                return int(holds.argmax()), members
    return None


def _lasts(network: Network, condition: Expr, values: Values) -> bool:
    """Whether, with no action, a condition that holds will always hold."""
    source = next(iter(condition.refs), None)
    if source is not None and len(condition.refs) == 1 and source.kind == "state":
        stays = network.components[source.name].stays
        (holds,) = evaluate([condition], values, {source: np.arange(len(stays), dtype=np.float64)})
        return all(holds[target] for state, stay in enumerate(stays) if holds[state] for target in stay.moves)
    if condition.op in ("le", "lt") and condition.args[1].op == "ref" and not condition.args[0].refs:
        read = condition.args[1]
        return read.kind == "level" and network.levels[read.name].growth.op in ("gamma_process", "per_step")
    rule = _rule(condition, values)
    return rule is not None and all(_lasts(network, own, values) for own in rule[1])
