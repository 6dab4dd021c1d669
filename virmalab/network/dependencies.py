"""The expressions and the parameters on which a figure depends, as far as the model's structure tells."""

from collections.abc import Iterable, Iterator, Sequence

from virmalab.language.expr import Expr, param, parts, ref, refs_of
from virmalab.network.case import Case
from virmalab.network.measures import OF_FAILURE, RESIDUAL_LIFE, Measure
from virmalab.network.nodes import BELIEF, DISCOUNT_PARAMETER, Network


def behaviour(network: Network) -> list[Expr]:
    """The expressions that decide what happens, as opposed to what it costs."""
    sources = [ref("state", name) for name in network.components]
    sources += [ref("level", name) for name in network.levels]
    sources += [ref("draw", name) for name in network.draws]
    exprs = [*(node.value for node in network.nodes.values()), *_dynamics(network, sources)]
    return [*exprs, network.failure] if network.failure else exprs


def parameters_read(case: Case, exprs: Iterable[Expr]) -> set[str]:
    """The parameters in the expressions, and those from which they are derived."""
    names = {"step", "horizon"}.union(*(expr.params for expr in exprs))
    for name, definition in reversed(list(case.definitions.items())):
        names |= definition.params if name in names else set()
    return names


def signature(case: Case, measure: Measure) -> tuple[Sequence[Expr], dict[str, object]]:
    """All that the measure depends on. Two cases of one model with equal signatures give it equal values."""
    network, operations = case.network, {part.op for part in parts([measure.expr])}
    read = [measure.expr, param("step"), param("horizon")]
    if "discounted" in operations:
        read.append(param(DISCOUNT_PARAMETER))
    if network.failure and operations.intersection([*OF_FAILURE, RESIDUAL_LIFE]):
        read.append(network.failure)
    read += _dynamics(network, sorted(network.ancestors(read), key=repr))
    if BELIEF in refs_of(read):
        read += behaviour(network)
    return read, {name: case.values[name] for expr in read for name in expr.params}


def _dynamics(network: Network, sources: Iterable[Expr]) -> Iterator[Expr]:
    """The expressions that give each source its first value and its later ones."""
    for source in sources:
        if source.kind == "state":
            component = network.components[source.name]
            yield from (*component.start, *(expr for pair in component.start_ages for expr in pair))
        elif source.kind == "level":
            level = network.levels[source.name]
            yield from (level.start, *(vars(level.grid).values() if level.grid else ()))
        yield from network.definition(source)
