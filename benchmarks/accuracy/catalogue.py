"""The cases of the benchmark: so many from each family, each drawn from a random stream of its own."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.accuracy.drawing import Draw, Problem
from benchmarks.accuracy.families import calendars, fleets, inspections, lives, rates, repairs, wear
from benchmarks.accuracy.references import Truth

FAMILIES: dict[str, tuple[Callable[[Draw, int], Problem], int]] = {
    "short_repair": (repairs.short_repair, 36),
    "redundancy": (repairs.redundancy, 36),
    "phases": (inspections.phases, 40),
    "early_risk": (lives.early_risk, 30),
    "calendar": (calendars.calendar, 42),
    "age_replacement": (lives.age_replacement, 28),
    "hidden_failure": (inspections.hidden_failure, 30),
    "delay_time": (inspections.delay_time, 30),
    "infant_mortality": (lives.infant_mortality, 24),
    "rate_variable": (rates.rate_variable, 25),
    "discounted": (rates.discounted, 24),
    "gamma_risk": (wear.gamma_risk, 24),
    "gamma_inspection": (wear.gamma_inspection, 21),
    "wiener": (wear.wiener, 8),
    "fleet": (fleets.fleet, 9),
}
"""Each family's generator and its number of cases. A generator goes through its variants by the case's index."""


@dataclass(frozen=True)
class Case:
    """A `measure` of the model `vl.Model(**sections)`, and the way to its value in continuous time."""

    id: str
    family: str
    sections: dict[str, Any]
    measure: str
    reference: Callable[[], float | Truth]

    @cached_property
    def truth(self) -> Truth:
        """The continuous value and its standard error, computed when first read."""
        found = self.reference()
        return found if isinstance(found, Truth) else Truth(float(found), 0.0)


def cases(seed: int = 0) -> list[Case]:
    """Every case. None changes when a family is added or made longer."""
    found = []
    for family, (generate, count) in FAMILIES.items():
        for index in range(count):
            draw = Draw(np.random.default_rng([seed, zlib.crc32(family.encode()), index]))
            found.append(Case(f"{family}-{index:02}", family, *generate(draw, index)))
    return found
