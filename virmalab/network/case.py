"""A network with a value for each of its parameters."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import NDArray

from virmalab.errors import ModelError
from virmalab.language.expr import Expr, const, op, param, substitute
from virmalab.language.numeric import Values, evaluate, floor
from virmalab.network.nodes import DISCOUNT_PARAMETER, Network
from virmalab.network.requirements import Requirement, Rule, enforce

MAX_SLICES = 2_000_000
_LARGEST_CONSTANT = 1e308
_TIME_RULES: Mapping[str, tuple[Rule, str]] = {
    "step": ("positive", "the step"),
    "horizon": ("positive", "the horizon"),
    DISCOUNT_PARAMETER: ("finite", "the discount rate"),
}


@dataclass(frozen=True, eq=False)
class Case:
    """Its values meet every requirement on parameters. Changing some of them compiles nothing again."""

    network: Network
    given: Mapping[str, Expr | float]
    """Each parameter's expression, after the parameters that it reads. A plain number stays a float."""
    values: Values

    @classmethod
    def of(cls, network: Network, definitions: Mapping[str, Expr] | None = None) -> "Case":
        return cls(network, {}, {}).with_definitions({**network.parameters, **(definitions or {})})

    @cached_property
    def definitions(self) -> Mapping[str, Expr]:
        """`given`, all as expressions. A search seldom needs them, and making one costs more than its use."""
        return {
            name: given if isinstance(given, Expr) else const(given) for name, given in self.given.items()
        }

    def with_definitions(self, changes: Mapping[str, Expr | float]) -> "Case":
        case, changed = self._redefined(changes)
        case._check_slices()
        case._check_requirements(changed if self.values else None)
        return case

    def with_step(self, step: float, *, checked: bool = True) -> "Case":
        """The same horizon on another step. The caller sees to it that the slices are not too many."""
        case, changed = self._redefined({"step": step, "horizon": self.values["horizon"]})
        if checked:
            case._check_requirements(changed)
        return case

    def _redefined(self, changes: Mapping[str, Expr | float]) -> tuple["Case", frozenset[str]]:
        """The new case, and the parameters that the changes move."""
        given = {**self.given, **changes}
        if any(isinstance(change, Expr) and change.params for change in changes.values()):
            given = self._ordered(given)
        values, changed = dict(self.values), set(changes)
        for name, definition in given.items():
            if name in changed or (
                isinstance(definition, Expr) and not changed.isdisjoint(definition.params)
            ):
                changed.add(name)
                values[name] = self._checked_value(name, definition, values)
        return Case(self.network, given, values), frozenset(changed)

    def with_values(self, changes: Values) -> "Case":
        """The same with numbers, or tuples of numbers, as the new definitions."""
        return self.with_definitions(
            {
                # Adding 0 makes the -0.0 of a float the 0 of an expression.
                name: op("list", *map(const, value)) if isinstance(value, tuple) else float(value) + 0.0
                for name, value in changes.items()
            }
        )

    def on(self, network: Network) -> "Case":
        """The same values on a variant of the network, such as one that carries evidence."""
        return replace(self, network=network)

    def in_terms_of(self, expr: Expr, symbols: Collection[str]) -> Expr:
        """The expression with every parameter but `symbols` replaced by its definition."""
        expanded: dict[Expr, Expr] = {}
        for name, definition in self.definitions.items():
            if name not in symbols:
                expanded[param(name)] = substitute(definition, expanded)
        return substitute(expr, expanded)

    @cached_property
    def following_the_step(self) -> frozenset[str]:
        """`step`, and the parameters that are derived from it. The horizon stays when the step changes."""
        names = {"step"}
        for name, definition in self.given.items():
            if name != "horizon" and isinstance(definition, Expr) and not names.isdisjoint(definition.params):
                names.add(name)
        return frozenset(names)

    @property
    def step(self) -> float:
        return float(self.values["step"])

    @cached_property
    def slices(self) -> int:
        return _slices(self.values["horizon"], self.step)

    @property
    def times(self) -> NDArray[np.float64]:
        return np.arange(1, self.slices + 1, dtype=np.float64) * self.step

    def _ordered(self, given: Mapping[str, Expr | float]) -> dict[str, Expr | float]:
        reads = {name: sorted(expr.params) if isinstance(expr, Expr) else [] for name, expr in given.items()}
        try:
            return {name: given[name] for name in TopologicalSorter(reads).static_order()}
        except CycleError as error:
            cycle = error.args[1]
            path = " -> ".join(f"`{name}`" for name in cycle)
            location = self.network.parameter_locations[cycle[0]]
            raise ModelError(f"these form a cycle: {path}; give one of them a value", location) from None

    def _checked_value(
        self, name: str, definition: Expr | float, values: Values
    ) -> float | tuple[float, ...]:
        if not isinstance(definition, Expr):
            if abs(definition) < _LARGEST_CONSTANT and name not in _TIME_RULES:
                return definition
            definition = const(definition)
        (value,) = evaluate([definition], values)
        value = tuple(map(float, value)) if isinstance(value, tuple) else float(value)
        # `never` is an infinite time, but an infinity that comes from arithmetic is a mistake.
        is_never = value == math.inf and definition.op in ("const", "param", "if")
        if name in _TIME_RULES or not (is_never or np.isfinite(value).all()):
            rule, subject = _TIME_RULES.get(name, ("finite", f"`{name}`"))
            enforce([Requirement(rule, definition, subject, self.network.parameter_locations[name])], values)
        return value

    def _check_slices(self) -> None:
        location = self.network.parameter_locations["horizon"]
        if self.slices < 1:
            raise ModelError(f"the horizon is shorter than one step of {self.step:g}", location)
        if self.slices > MAX_SLICES:
            problem = f"{self.slices:,} slices is over the limit on the number of slices, {MAX_SLICES:,}"
            raise ModelError(f"{problem}; lengthen the step or shorten the horizon", location)

    def _check_requirements(self, changed: frozenset[str] | None) -> None:
        """Those that read what has `changed`, or with None all of them."""

        def touched() -> list[Requirement]:
            read = (
                (needed, needed.value.params | needed.guard.params) for needed in self.network.requirements
            )
            return [needed for needed, params in read if changed is None or not changed.isdisjoint(params)]

        enforce(self.network.cached((Requirement, changed), touched), self.values)


@lru_cache(maxsize=64)
def _slices(horizon: float, step: float) -> int:
    return int(floor(min(horizon / step, 1e18)))
