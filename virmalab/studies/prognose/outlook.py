"""From histories to beliefs and remaining lives, with the future laid out as far as it turns out to matter."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.errors import quoted
from virmalab.inference.exact import MarkovChain, markov_chain
from virmalab.inference.exact.long_run.ages import Ages, Reach
from virmalab.inference.exact.long_run.patterns import (
    LongPatternError,
    NoPatternError,
    Pattern,
    calendar_pattern,
)
from virmalab.inference.exact.long_run.walking import MOST_STEPS
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import ZERO, Expr
from virmalab.model import Compiled
from virmalab.network.records import History, Roles
from virmalab.studies.prognose.ahead import Calendar, time_to_failure
from virmalab.studies.prognose.backwards import Backwards
from virmalab.studies.prognose.filtering import ForbiddenError, beliefs_after, marginals
from virmalab.studies.prognose.forwards import Forwards
from virmalab.studies.prognose.future import Course, bearing_on_failure, course, idle_network, stopping_roles
from virmalab.studies.prognose.lives import Lives, TooShortError, lives_of
from virmalab.studies.prognose.parts import Part, parts_of
from virmalab.studies.prognose.structure import causes, structure

_ROWS_IN_A_BATCH = 1_500_000
_NUMBERS_IN_A_BATCH = 2000
"""Each noisy reading has its own table of likelihoods."""
_FIRST_HAZARD = 36.0
"""A stay is first followed until its cumulative hazard is this, which leaves 2e-16 of it."""
_FIRST_FUTURE = 128
"""Slices of a calendar that does not repeat."""


class Outlook(NamedTuple):
    lives: Lives
    marginals: dict[str, Floats]
    """By node and by history."""
    curve: Floats
    """If it is kept: the first history's probability of having failed by each slice ahead."""


def outlook(
    model: Compiled,
    columns: tuple[str, ...],
    histories: Sequence[History],
    within: int = 0,
    *,
    keep_curve: bool = False,
) -> Outlook:
    """The risk is that `within` so many slices. Raises `ForbiddenError` for a history that the model forbids."""
    numbered: dict[History, int] = {}
    places = [numbered.setdefault(history, len(numbered)) for history in histories]
    roles = stopping_roles(model, columns)
    pending, found = _batches(list(numbered)), []
    with task("Batches of histories", len(pending)) as advance:
        share = len(pending) / len(numbered)
        while pending:
            batch = pending.pop(0)
            try:
                found.append(_Batch(model, roles, batch).outlook(within, keep_curve))
                advance(share * len(batch))
            except ForbiddenError as error:
                raise ForbiddenError(histories.index(batch[error.place])) from None
            except NotExactError:
                if len(batch) == 1:
                    raise
                # The first history alone soon tells whether it is the model that is too large.
                middle = (len(batch) + 1) // 2
                pending[:0] = filter(None, [batch[:1], batch[1:middle], batch[middle:]])
    by_node = {
        name: np.concatenate([own.marginals[name] for own in found])[places] for name in found[0].marginals
    }
    return Outlook(Lives.joined([own.lives for own in found], places), by_node, found[0].curve)


def _batches(histories: Sequence[History]) -> list[list[History]]:
    batches: list[list[History]] = []
    filled = 1.0
    for history in histories:
        if filled >= 1:
            batches.append([])
            filled = 0.0
        batches[-1].append(history)
        numbers = sum(isinstance(seen, float) for entry in history.entries for _, seen in entry.seen)
        filled += (history.last - history.first + 2) / _ROWS_IN_A_BATCH + numbers / _NUMBERS_IN_A_BATCH
    return batches


class _Solved(NamedTuple):
    layout: MarkovChain
    marginals: dict[str, Floats]
    future: Backwards | Forwards | None


class _Batch:
    def __init__(self, model: Compiled, roles: Roles, histories: Sequence[History]) -> None:
        self._roles, self._histories, self._values = roles, histories, model.case.values
        self._read = bearing_on_failure(idle_network(model))
        self._latest = max(history.last for history in histories)
        self._stretches: Counter[Expr | None] = Counter()
        """How many times the future of each cause has proved too short."""

    def outlook(self, within: int, keep_curve: bool) -> Outlook:
        while True:
            calendar = self._calendar()
            laid_out = course(self._roles, self._histories, calendar.pattern.slices)
            tree = structure(laid_out.network, laid_out.network.failure or ZERO, self._values)
            parts = parts_of(laid_out.network, list(causes(tree)))
            solved = {part: self._solved(part, laid_out, calendar) for part in parts}
            futures = {part.cause: own.future for part, own in solved.items() if part.cause and own.future}
            try:
                lives, curve = lives_of(tree, futures, len(self._histories), within, keep_curve)
            except TooShortError as error:
                self._stretches.update(error.causes)
                continue
            for layout, _, future in solved.values():
                if isinstance(future, Backwards):
                    # A chain's first question is not about its grids.
                    layout.check_grids(np.append(0.0, future.off_grids())[None])
            by_node = {name: marginal for own in solved.values() for name, marginal in own.marginals.items()}
            return Outlook(lives, by_node, curve)

    def _calendar(self) -> Calendar:
        ahead = _FIRST_FUTURE * 4 ** max(self._stretches.values(), default=0)
        try:
            transient, period, _ = calendar_pattern(self._read, self._values)
        except (NoPatternError, LongPatternError):
            return Calendar(Pattern(self._latest + ahead), repeats=False)
        # A node is also read in the slice behind it, which must be past the transient too.
        return Calendar(Pattern(transient + (transient > 0 or period > 1), period), repeats=True)

    def _solved(self, part: Part, laid_out: Course, calendar: Calendar) -> _Solved:
        chain, values = part.chain, self._values
        ages = Ages(chain.network, chain.cluster, self._read, values)
        reach = self._reach(part, ages)
        with markov_chain(chain, values, laid_out.timeline, longest_age=reach.steps) as done:
            beliefs = beliefs_after(done, laid_out)
            shown = dict(marginals(done, chain, beliefs))
            if part.cause is None:
                return _Solved(done, shown, None)
            return _Solved(
                done, shown, time_to_failure(done, chain, laid_out, beliefs, calendar, ages, reach)
            )

    def _reach(self, part: Part, ages: Ages) -> Reach:
        if part.cause is None:
            return Reach(self._latest + 2, np.inf)
        reach = ages.first_reach(_FIRST_HAZARD, MOST_STEPS // 8)
        reach = reach._replace(steps=max(reach.steps, self._latest + 2))
        for _ in range(self._stretches[part.cause]):
            if reach.steps > MOST_STEPS:
                names = quoted(part.chain.cluster.names)
                raise NotExactError(
                    f"the ages of {names} still matter after {MOST_STEPS:,} steps",
                    frozenset(part.chain.cluster.carried),
                    ["a longer step"],
                )
            reach = ages.further(reach, 3 * reach.hazard)
        return reach
