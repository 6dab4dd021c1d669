"""Why a parameter may have no derivative. One that is *stepped* acts in jumps, as a period or a threshold does."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from virmalab.inference.exact import Solver
from virmalab.inference.gradients.tangents import Tangents
from virmalab.language.expr import Expr, parts
from virmalab.network.case import Case
from virmalab.network.measures import OF_FAILURE
from virmalab.network.nodes import Network
from virmalab.network.requirements import Requirement

Names = frozenset[str]
Obstacle = Literal["stepped", "sum", "corner"]
"""It acts in jumps; it cannot move alone without breaking a sum to 1; or the slope is infinite or has two sides."""


def stepped_names(case: Case, solver: Solver, also: Sequence[Expr] = ()) -> Names:
    """The parameters that make the solver's series or `also` jump, and those that they are defined from."""
    stepped, read = solver.network.cached(
        (stepped_names, solver), lambda: _dependencies(solver.network, solver.exprs, solver.stepped_params)
    )
    return _with_their_sources(case, stepped | _stepped_in(also), read.union(*(expr.params for expr in also)))


def stepped_anywhere(case: Case, measures: Sequence[Expr]) -> Names:
    """The same from the expressions alone, for measures that the exact engine refuses."""
    failure = [case.network.failure] if case.network.failure else []
    stepped, read = _dependencies(case.network, [*measures, *failure], frozenset({"step", "horizon"}))
    return _with_their_sources(case, stepped, read)


def breaking_a_sum(requirements: Iterable[Requirement], tangents: Tangents) -> set[object]:
    """The parameters, as keys of the tangents, that would take probabilities away from their sum of 1."""
    return {
        key
        for needed in requirements
        if needed.rule == "one"
        for key, slope in tangents.of(needed.value).items()
        if np.any((abs(slope) > 1e-12) & (tangents.value(needed.guard) != 0))
    }


def _with_their_sources(case: Case, stepped: Names, read: Names) -> Names:
    """With `period: 2 * a`, `a` is stepped too. So it is with `scale: floor(a)`, if `scale` is read."""
    for name, definition in reversed(list(case.definitions.items())):
        if name in stepped:
            stepped |= definition.params
        elif name in read and definition.params:
            stepped |= definition.stepped
            read |= definition.params
    return stepped


def _dependencies(network: Network, asked: Sequence[Expr], known: Names) -> tuple[Names, Names]:
    """The parameters that make some expressions jump, with those `known` to; and all that they depend on."""
    exprs, stepped = [*asked, *network.weights], set(known)
    for source in network.ancestors(exprs):
        exprs += network.definition(source)
        if source.kind == "level":
            exprs.append(network.levels[source.name].start)
        if source.kind == "state":
            component = network.components[source.name]
            exprs += [*component.start, *(expr for pair in component.start_ages for expr in pair)]
            # These laws are step functions of the age, and so of the initial age.
            laws = parts(stay.law for stay in component.stays if stay.law)
            if any(law.op in ("fixed", "table") for law in laws):
                stepped.update(*(age.params for age, _ in component.start_ages))
    return _stepped_in(exprs) | stepped, frozenset().union(*(expr.params for expr in exprs))


def _stepped_in(exprs: Sequence[Expr]) -> Names:
    moving = parts(exprs, lambda part: not part.params)
    return frozenset().union(*(p.params if p.op in ("fixed", *OF_FAILURE) else p.stepped for p in moving))
