"""Why a parameter may have no derivative."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from virmalab.inference.exact import Solver
from virmalab.inference.gradients.tangents import Tangents
from virmalab.language.expr import Expr, parts
from virmalab.network.case import Case
from virmalab.network.measures import OF_FAILURE
from virmalab.network.nodes import Network
from virmalab.network.requirements import Requirement

Obstacle = Literal["stepped", "sum", "corner"]
"""It acts in jumps; it cannot move alone without breaking a sum to 1; or the slope is infinite or has two sides."""


def stepped_names(case: Case, solver: Solver, also: Sequence[Expr] = ()) -> frozenset[str]:
    """The parameters that make the solver's answers or `also` jump, and those that they are defined from."""
    stepped, read = solver.network.cached(
        (stepped_names, solver), lambda: _bearing_on(solver.network, solver.exprs, solver.stepped_params)
    )
    return _with_their_sources(case, {*stepped, *_jumping(also)}, read.union(*(expr.params for expr in also)))


def stepped_anywhere(case: Case, measures: Sequence[Expr]) -> frozenset[str]:
    """The same for measures that no solver can take."""
    failure = [case.network.failure] if case.network.failure else []
    stepped, read = _bearing_on(case.network, [*measures, *failure], frozenset({"step", "horizon"}))
    return _with_their_sources(case, set(stepped), read)


def breaking_a_sum(requirements: Iterable[Requirement], tangents: Tangents) -> set[object]:
    """The keys of the tangents that would take probabilities away from their sum of 1."""
    return {
        key
        for needed in requirements
        if needed.rule == "one"
        for key, slope in tangents.of(needed.value).items()
        if np.any((abs(slope) > 1e-12) & (tangents.value(needed.guard) != 0))
    }


def _with_their_sources(case: Case, stepped: set[str], read: frozenset[str]) -> frozenset[str]:
    for name, definition in reversed(list(case.definitions.items())):
        if name in stepped:
            stepped |= definition.params
        elif name in read and definition.params:
            stepped |= definition.stepped
            read |= definition.params
    return frozenset(stepped)


def _bearing_on(
    network: Network, asked: Sequence[Expr], known: frozenset[str]
) -> tuple[frozenset[str], frozenset[str]]:
    """The parameters that make some expressions jump, and all those that they depend on."""
    exprs, stepped = [*asked, *network.weights], set(known)
    for source in network.ancestors(exprs):
        exprs += network.definition(source)
        if source.kind == "level":
            exprs.append(network.levels[source.name].start)
        if source.kind == "state":
            component = network.components[source.name]
            exprs += [*component.start, *(expr for pair in component.start_ages for expr in pair)]
            if any(
                part.op in ("fixed", "table") for part in parts(own.law for own in component.stays if own.law)
            ):
                stepped.update(*(age.params for age, _ in component.start_ages))
    return frozenset({*stepped, *_jumping(exprs)}), frozenset().union(*(expr.params for expr in exprs))


def _jumping(exprs: Sequence[Expr]) -> Iterator[str]:
    for part in parts(exprs, lambda part: not part.params):
        yield from part.params if part.op in ("fixed", *OF_FAILURE) else part.stepped
