"""What is carried from slice to slice, and what entering a state, or resuming one, does to it.

Beside the refs of `network/nodes.py`, these are carried:

| Kind of ref | Holds |
|---|---|
| `clock` | a component's age as a position in a table: see `lowering.Clock` |
| `has_left`, `saved` | whether it has a stay to resume, and what each ref was at the end of that stay |
| `skips` | whether an effect has just set it, under `effects: next_step` |
| `last` | the time at which an inspection or an action last happened |
"""

from collections.abc import Iterable, Sequence

from virmalab.language.expr import ONE, ZERO, Expr, op, ref, refs_of
from virmalab.network.nodes import Component

Carried = dict[Expr, Expr]
"""The present value of each ref that is carried from slice to slice."""

_AGES = ("age", "law_age", "clock")


def needed_by(exprs: Iterable[Expr], stages: Sequence[Carried]) -> set[Expr]:
    """The refs that the expressions read, and those that the stages read in turn to update them."""
    needed = set(refs_of(exprs))
    while added := refs_of(now[source] for now in stages for source in needed if source in now) - needed:
        needed |= added
    return needed


def enter(component: Component, now: Carried, entered: Expr, target: Expr) -> None:
    """Where `entered`, start a stay in the state `target`."""
    name = component.name
    changes = {saved(kept): now[kept] for kept in kept_with(component)}
    changes |= {ref("has_left", name): ONE, ref("origin", name): now[ref("state", name)]}
    changes |= {ref("state", name): target} | {ref(kind, name): ZERO for kind in _AGES}
    now |= {source: op("if", entered, value, now[source]) for source, value in changes.items()}


def resume(component: Component, now: Carried, asked: Expr) -> Expr:
    """Where `asked`, go back to the last stay if there is one. Returns the condition that it does."""
    if not component.can_resume:
        return ZERO
    state, origin, has_left = (ref(kind, component.name) for kind in ("state", "origin", "has_left"))
    resumes = op("and", asked, now[has_left])
    changes = {kept: now[saved(kept)] for kept in kept_with(component)}
    changes |= {state: now[origin], origin: now[state], has_left: ZERO}
    now |= {source: op("if", resumes, value, now[source]) for source, value in changes.items()}
    return resumes


def latches_of(component: Component) -> dict[Expr, Expr]:
    return {latch: read for stay in component.stays for latch, read in stay.latches.items()}


def kept_with(component: Component) -> list[Expr]:
    """What `resume` brings back."""
    return [*(ref(kind, component.name) for kind in _AGES), *latches_of(component)]


def saved(source: Expr) -> Expr:
    return ref("saved", repr(source))
