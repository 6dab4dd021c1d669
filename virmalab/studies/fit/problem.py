"""A model, its records and its unknowns, checked and ready for a search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import DataError, ModelError, quoted
from virmalab.files.records import Records
from virmalab.model import Model, as_model
from virmalab.studies.fit.domains import Domains
from virmalab.studies.fit.freeing import Freed
from virmalab.studies.fit.likelihood import Likelihood, Rank, only_trying
from virmalab.studies.fit.search import guesses, written_start
from virmalab.studies.fit.space import Shares, Space

_DIGITS = 6
_BY_RANK = attrgetter("rank")


class _Start(NamedTuple):
    x: Floats
    rank: Rank


@dataclass(frozen=True, eq=False)
class Problem:
    freed: Freed
    records: Records
    likelihood: Likelihood
    space: Space
    starts: Sequence[Floats]
    """Points at which the records are possible: the model's values if they are one, then the best guesses."""

    @classmethod
    def of(
        cls, freed: Freed, records: Records, *, split: bool, guess: bool, random: np.random.Generator
    ) -> "Problem":
        """What the model forbids is judged at the most lenient start, since its own values may be far off."""
        case, likelihood = freed.model.case, _likelihood(records)
        if stepped := [label for name, label in freed.labels.items() if name in likelihood.stepped]:
            raise ModelError(
                f"{quoted(stepped)} cannot be fitted: a period, a threshold or a fixed duration acts in jumps. "
                "Fit the rest for each value that it may have, with --set, and compare the log-likelihoods"
            )
        with only_trying():
            domains = Domains(case, freed.labels, likelihood)
            space = domains.space()
            starts = _ranked(likelihood, space, [written_start(space, likelihood)])
            if guess or starts[0].rank.impossible:
                steps = likelihood.usual_span / case.step
                starts += _ranked(likelihood, space, guesses(space, domains.kinds, steps, random))
        lenient = min(starts, key=_BY_RANK)
        checked = records.checked(case.with_values(space.named_at(lenient.x)), split=split)
        if checked.histories != records.histories:
            likelihood = _likelihood(checked)
            with only_trying():
                starts = _ranked(likelihood, space, [start.x for start in starts])
        starts[1:] = sorted(starts[1:], key=_BY_RANK)
        if not (possible := [start.x for start in starts if not start.rank.impossible]):
            raise DataError(
                f"no values were found at which {records.name} is possible; give likelier ones with --set"
            )
        return cls(freed, checked, likelihood, space, possible)

    @cached_property
    def labels(self) -> list[str]:
        """The members of a list are counted from 1, as the steps of a stay are."""
        labels = self.freed.labels
        return [
            labels[name] + ("" if place is None else f"[{place + 1}]") for name, place in self.space.unknowns
        ]

    @property
    def coordinate_labels(self) -> list[str]:
        """Each coordinate goes by the first unknown that it moves."""
        return [self.labels[member] for block in self.space.blocks for member in block.members[: block.size]]

    @cached_property
    def written(self) -> Floats:
        return self.space.flat(self.likelihood.case.values)

    @cached_property
    def has_hidden_states(self) -> bool:
        roles = self.records.roles
        seen = roles.pins.values()
        return any(
            own.kind == "draw" or (own.kind == "state" and own.name not in seen) for own in roles.bearing
        )

    def height(self, values: Floats) -> float:
        return self.likelihood.value(self.space.named(values))

    def model_with(self, values: Floats) -> Model:
        """The user's model, with the values that changed rounded so that probabilities keep their sums."""
        moved = values != self.written
        rounded = np.where(moved, [float(f"{value:.{_DIGITS}g}") for value in values], values)
        for block, members, _ in self.space.parts():
            if isinstance(block, Shares):
                excess = rounded[members].sum() - block.total
                if (excess > 0 or not block.has_rest) and moved[members].any():
                    rounded[members[int(np.argmax(rounded[members]))]] -= excess
        if not self.height(rounded) > self.height(values) - 1e-3:
            rounded = values
        changed = {self.space.unknowns[index].parameter for index in np.flatnonzero(moved)}
        named = {name: value for name, value in self.space.named(rounded).items() if name in changed}
        return as_model(self.freed.with_values(named))


def _likelihood(records: Records) -> Likelihood:
    likelihood = Likelihood(records)
    if not likelihood.batches:
        raise DataError(f"{records.name} has nothing to learn from: no history goes beyond its first row")
    return likelihood


def _ranked(likelihood: Likelihood, space: Space, points: Sequence[Floats]) -> list[_Start]:
    return [_Start(x, likelihood.rank(space.named_at(x))) for x in points]
