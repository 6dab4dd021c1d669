"""The set of policies that a search may try, and how new ones are drawn and bred."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from virmalab.errors import ModelError
from virmalab.model import Compiled
from virmalab.studies.common.vary.calendars import Calendar
from virmalab.studies.common.vary.entries import current_value, searched_variables
from virmalab.studies.common.vary.variables import Interval, Value, Variable

Policy = tuple[Value, ...]
"""A value for each variable."""

MAX_PERIODIC = 5_000
_CROSSOVER_CHANCE = 0.9
_LINE_CHANCE = 0.5
_TRIES = 12


@dataclass(frozen=True)
class Space:
    names: tuple[str, ...]
    variables: tuple[Variable, ...]

    @classmethod
    def of(cls, model: Compiled, vary: Mapping[str, object] | None) -> "Space":
        if not (variables := searched_variables(model, vary)):
            advice = (
                "add `search: {vary: {NAME: {from: 1, to: 12, step: 1}}}`, or give --vary NAME=FROM:TO:STEP"
            )
            raise ModelError(f"there is nothing to vary; {advice}", model.document.locate("search"))
        return cls(tuple(variables), tuple(variables.values()))

    def current(self, model: Compiled) -> Policy:
        """What the model holds today, which may lie outside the space."""
        policy = tuple(current_value(model, name) for name in self.names)
        return self.find(policy) or policy

    @property
    def size(self) -> float:
        return math.prod(variable.size for variable in self.variables)

    @property
    def calendars(self) -> dict[int, Calendar]:
        """The free calendars, by their place in a policy."""
        return {place: kind for place, kind in enumerate(self.variables) if isinstance(kind, Calendar)}

    def policies(self) -> Iterator[Policy]:
        return itertools.product(*(variable.values() for variable in self.variables))

    def find(self, policy: Policy) -> Policy | None:
        found = tuple(variable.find(value) for variable, value in zip(self.variables, policy, strict=True))
        return None if None in found else found

    def periodic(self, current: Policy, rng: Generator) -> list[Policy]:
        """The policies whose calendars are periodic.

        If they are too many, each periodic calendar in turn, with the rest of the policy as it is today.
        """
        calendars = {place: calendar.periodic() for place, calendar in self.calendars.items()}
        if not calendars:
            return []
        options = list(enumerate(self.variables))
        sizes = (len(calendars[place]) if place in calendars else kind.size for place, kind in options)
        if math.prod(sizes) <= MAX_PERIODIC:
            return list(
                itertools.product(*(calendars.get(place) or kind.values() for place, kind in options))
            )
        today = [kind.find(current[place]) for place, kind in options]
        base = [kind.draw(rng) if today[place] is None else today[place] for place, kind in options]
        return [
            (*base[:place], dates, *base[place + 1 :])
            for place, periodic in calendars.items()
            for dates in periodic[:MAX_PERIODIC]
        ]

    def is_periodic(self, policy: Policy) -> bool:
        return all(
            isinstance(dates := policy[place], tuple) and calendar.is_periodic(dates)
            for place, calendar in self.calendars.items()
        )

    def draw(self, count: int, seen: Collection[Policy], rng: Generator) -> list[Policy]:
        """Up to `count` different policies that have not been seen."""
        if count > 0 and self.size <= 4 * (len(seen) + count):
            left = [policy for policy in self.policies() if policy not in seen]
            return [left[index] for index in rng.permutation(len(left))[:count]]
        drawn: dict[Policy, None] = {}
        for _ in range(_TRIES * count):
            if (policy := tuple(variable.draw(rng) for variable in self.variables)) not in seen:
                drawn[policy] = None
            if len(drawn) == count:
                break
        return list(drawn)

    def neighbour(self, policy: Policy, rng: Generator) -> Policy:
        """The policy with one value mutated, and now and then others."""
        free = [place for place, variable in enumerate(self.variables) if variable.size > 1] or [0]
        # A calendar holds many decisions, so it is changed more often than a single number.
        free += [place for place in self.calendars for _ in range(8)]
        changed = list(policy)
        for place in dict.fromkeys(rng.choice(free, size=rng.geometric(0.6)).tolist()):
            changed[place] = self.variables[place].mutate(policy[place], rng)
        return tuple(changed)

    def breed(
        self, mothers: Sequence[Policy], fathers: Sequence[Policy], seen: Collection[Policy], rng: Generator
    ) -> list[Policy]:
        """A child of each pair, none of them seen before: an evaluation costs far more than a mutation."""
        sides = zip(self.variables, zip(*mothers, strict=True), zip(*fathers, strict=True), strict=True)
        crossed = zip(*(variable.cross(one, other, rng) for variable, one, other in sides), strict=True)
        children: dict[Policy, None] = {}
        for mother, father, mixed in zip(mothers, fathers, crossed, strict=True):
            origin = mixed if rng.random() < _CROSSOVER_CHANCE else mother
            if rng.random() < _LINE_CHANCE:
                origin = self._along(origin, mother, father, rng)
            tries = (self.neighbour(origin, rng) for _ in range(_TRIES))
            for child in itertools.chain([origin] if rng.random() < 0.5 else [], tries):
                if child not in seen and child not in children:
                    children[child] = None
                    break
        if missing := len(mothers) - len(children):
            return [*children, *self.draw(missing, {*seen, *children}, rng)]
        return list(children)

    def _along(self, child: Policy, mother: Any, father: Any, rng: Generator) -> Policy:
        """The child with its real numbers on the line through its parents, which can follow a limit."""
        reals = {place: kind for place, kind in enumerate(self.variables) if isinstance(kind, Interval)}
        if len(reals) < 2:
            return child
        reach, moved = rng.standard_cauchy(), list(child)
        for place, kind in reals.items():
            moved[place] = kind.kept(mother[place] + reach * (father[place] - mother[place]))
        return tuple(moved)
