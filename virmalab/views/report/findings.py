"""The studies that a report rests on, each with its result or with the reason why it has none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from virmalab.model import Model
from virmalab.studies.check import Check
from virmalab.studies.common.result import Result
from virmalab.studies.compare import Comparison
from virmalab.studies.evaluate import Evaluation
from virmalab.studies.optimize import Front
from virmalab.studies.sensitivity import Sensitivity
from virmalab.views.limits import Standing

Found = TypeVar("Found", covariant=True)

CHAPTERS = {
    "check": "Assumptions",
    "evaluate": "Indicators",
    "compare": "Scenarios",
    "optimize": "Policies",
    "sensitivity": "Sensitivities",
}
"""Where the page shows the result of each command."""


@dataclass(frozen=True)
class Outcome(Generic[Found]):
    result: Found | None = None
    absence: str = ""
    """Why there is no result."""
    applies: bool = True
    """Whether the model has what the study needs."""
    failed: bool = False
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Findings:
    model: Model
    seed: int
    limits: Outcome[list[Standing]]
    check: Outcome[Check]
    evaluate: Outcome[Evaluation]
    compare: Outcome[Comparison]
    optimize: Outcome[Front]
    sensitivity: Outcome[Sensitivity]

    @property
    def studies(self) -> Mapping[str, Outcome[Result]]:
        """By the name of their command."""
        return {name: getattr(self, name) for name in CHAPTERS}
