"""One cluster run from any belief through a calendar that repeats, with ages followed as far as they matter."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.core.run import task
from virmalab.errors import ModelError, quoted
from virmalab.inference.exact import (
    FAILED_BEFORE,
    NEGLIGIBLE,
    Belief,
    ClusterModel,
    Filtered,
    HomogeneousChain,
    MarkovChain,
    homogeneous_chain,
    markov_chain,
)
from virmalab.inference.exact.long_run.ages import Ages, Mask, Reach
from virmalab.inference.exact.long_run.patterns import (
    MOST_SLICES,
    LongPatternError,
    NoPatternError,
    Pattern,
    calendar_pattern,
    together,
)
from virmalab.inference.exact.long_run.stationary import UnsettledError
from virmalab.inference.refusals import SAMPLING, NotExactError
from virmalab.language.expr import Expr, substitute
from virmalab.language.numeric import Values
from virmalab.network.timeline import Timeline, on_calendar

Answer = TypeVar("Answer")

_STATES_KEPT = 500_000
_SETTLED = 1e-11
_ACCURACY, _TOLERABLE = 1e-10, 1e-8
"""Of the answer: what the oldest ages may hold; and that when memory is short, or what may be dropped."""
_FINEST = 1e-30
MOST_STEPS = 600_000
MOST_WORK = 4e9
"""For running through periods in the hope that the belief settles."""
LONG_PERIOD = 12
"""From this many slices, a period often forgets its start, as when it holds a renewal."""
_ROUND = 60
"""The fewest slices between two looks at a belief that is left to settle."""


class Stretch(NamedTuple):
    series: Floats
    """By row and by column."""
    end: Belief


class Walk:
    """Use it inside `markov_chain`."""

    def __init__(
        self, chain: MarkovChain, pattern: Pattern, limits: tuple[Mask, Mask], negligible: float
    ) -> None:
        self.chain, self.pattern, self._negligible = chain, pattern, negligible
        self._at_limit, self._past = limits
        self.start = chain.initial
        self.at_limit = 0.0
        """The greatest probability so far of an age that is followed no further."""
        self.alive: float | None = None
        """Set it to 1 to weigh what follows by the probability of surviving from there."""
        self.work = 0.0
        """About how many edges have been followed."""
        self.dropped = 0.0
        """The probability dropped as negligible so far."""
        self._dropped_lately = 0.0

    def rows(self, first: int, count: int) -> Integers:
        """The rows that stand for `count` slices, after the `first` ones."""
        transient, period, _ = self.pattern
        rows = np.arange(first, first + count)
        return np.where(rows < transient, rows, transient + (rows - transient) % period)

    def round_length(self, rounds_made: int = 1) -> int:
        """Whole periods, and more of them as a belief proves slow to settle."""
        return self.pattern.period * math.ceil(rounds_made * _ROUND / self.pattern.period)

    def run(self, belief: Belief, first: int, count: int) -> Stretch:
        """From a belief after the `first` slices, through `count` more."""
        check_memory(count, 8 * self.chain.output_count + 16)
        rows = self.rows(first, count)
        series = np.zeros((count, self.chain.output_count))
        made, dropped_before = 0, self.dropped
        with task("Slices of one period", count) as advance:
            while made < count and len(belief.states):
                own = rows[made : made + 1 + min(_STATES_KEPT // len(belief.states), 256 + made)]
                trace = self.chain.filter(belief, own, negligible=self._negligible, keep_beliefs=True)
                series[made : made + len(own)] = trace.expectations
                belief = trace.belief_after(len(own) - 1)
                self._note_limit(trace)
                self.dropped += float(trace.dropped.sum())
                made, self.work = (
                    made + len(own),
                    self.work + (trace.work + 20 * len(own)) * self.chain.mean_branching,
                )
                advance(len(own))
        self._dropped_lately = self.dropped - dropped_before
        return Stretch(series, belief)

    def change(self, before: Belief, after: Belief) -> float:
        """Over the latest run: at most 1 if every probability, however small, is as it was."""
        old, new = (np.bincount(*belief, self.chain.state_count) for belief in (before, after))
        allowed = _SETTLED * np.maximum(old, new) + self._dropped_lately + self._negligible
        return float((np.abs(new - old) / allowed).max())

    def unfolded(self, belief: Belief, ends: Mask | None = None) -> tuple[HomogeneousChain, Floats]:
        """The chain that follows a belief at the start of a period, and that belief on its nodes."""
        states, merged = np.unique(belief.states[belief.probs > 0], return_inverse=True)
        rows, phases = self.rows(*self.pattern[:2]), np.zeros(len(states), dtype=np.int64)
        ends = np.zeros_like(self._past) if ends is None else ends
        chain = homogeneous_chain(self.chain, rows, phases, states, never_entered=self._past, never_left=ends)
        return chain, 1.0 * np.bincount(merged, belief.probs[belief.probs > 0], len(chain.states))

    def note_shares(self, states: Indices, shares: Floats) -> None:
        """Count the share of the time that a solution spends at the limit of an age."""
        self.at_limit = max(self.at_limit, float(shares[self.is_at_limit(states)].sum()))

    def is_at_limit(self, states: Indices) -> Mask:
        """Whether each has an age that is followed no further."""
        return self.holding(self._at_limit)[states]

    def holding(self, cells: Mask) -> Mask:
        """By joint state: whether it has one of these cells."""
        return self.chain.holds_any(cells)

    def _note_limit(self, trace: Filtered) -> None:
        """The oldest ages matter only as far as anything survives to reach them."""
        alive = np.ones(len(trace.likelihoods))
        if self.alive is not None:
            alive = self.alive * np.cumprod(trace.likelihoods)
            self.alive = float(alive[-1])
        if self._at_limit.any():
            bounds, beliefs = trace.kept_beliefs()
            places = np.flatnonzero(self.is_at_limit(beliefs.states))
            stages = np.searchsorted(bounds, places, side="right") - 1
            by_stage = np.bincount(stages, beliefs.probs[places] * alive[stages // 2])
            self.at_limit = max(self.at_limit, float(by_stage.max(initial=0)))


def failed_cells(chain: MarkovChain) -> Mask:
    """For a chain with a first-passage flag: the local state in which it is set."""
    failed = np.zeros(chain.local_state_count, dtype=bool)
    (flag,) = (variable for variable in chain.variables if variable.source is FAILED_BEFORE)
    failed[flag.numbers] = flag.labels[FAILED_BEFORE] == 1
    return failed


def timed_in(chain: ClusterModel) -> list[Expr]:
    """As `chain.exprs`, with the time back in the laws that latch it: `t` never repeats, but `min(t, 20)` does."""
    components = (chain.network.components[own.name] for own in chain.cluster.carried if own.kind == "state")
    latches = {
        source: part
        for component in components
        for stay in component.stays
        for source, part in stay.latches.items()
        if on_calendar(part.refs)
    }
    exprs = Counter(chain.exprs) - Counter(latches.values())
    return [substitute(expr, latches) for expr in exprs] if latches else list(exprs)


def pattern_of(exprs: Iterable[Expr], values: Values, others: Iterable[Pattern] = ()) -> Pattern:
    """That of the calendar in some expressions, together with `others`."""
    try:
        return together([calendar_pattern(exprs, values), *others])
    except NoPatternError:
        raise ModelError(
            "there is no stationary regime: the model reads `t` in a way that never repeats; bound it, as in "
            "min(t, 20 years), or ask for a figure within the horizon"
        ) from None
    except LongPatternError:
        raise NotExactError(
            f"the calendar takes over {MOST_SLICES:,} slices to repeat, too many to solve for its regime",
            remedies=["periods with a small common multiple", SAMPLING],
        ) from None


def follow(
    chain: ClusterModel, values: Values, pattern: Pattern, solve: Callable[[Walk], tuple[Answer, float]]
) -> Answer:
    """Solve with older ages, and smaller probabilities, until neither can show in the answer.

    `solve` also returns the probability of the rarest thing that its answer counts.
    """
    ages = Ages(chain.network, chain.cluster, chain.exprs, values)
    allowed, negligible = _ACCURACY / 100, NEGLIGIBLE
    reach = ages.first_reach(_hazard(allowed), pattern.slices if pattern.period > 64 else 0)
    fallback: tuple[Answer] | None = None
    while reach.steps <= MOST_STEPS:
        try:
            answer, rarest, walk = _attempt(chain, values, pattern, ages, reach, negligible, solve)
        except NotExactError:
            if fallback is None:
                raise
            break
        allowed = max(_ACCURACY * min(rarest, 1.0), _FINEST)
        is_coarse = negligible == NEGLIGIBLE and _may_have_missed(rarest, walk.dropped)
        if walk.at_limit <= allowed and not is_coarse:
            return answer
        if walk.at_limit <= _TOLERABLE * (rarest or 1.0):
            fallback = (answer,)
        if is_coarse:
            negligible = NEGLIGIBLE**2
        if walk.at_limit > allowed:
            reach = ages.further(reach, _hazard(allowed))
    if fallback is not None:
        return fallback[0]
    raise NotExactError(
        f"the ages of {quoted(chain.cluster.names)} still matter after {MOST_STEPS:,} steps, so there may be "
        "no stationary regime; look for a stay that may never end or an age that grows without bound",
        frozenset(chain.cluster.carried),
        ["a longer step"],
    )


def _may_have_missed(rarest: float, dropped: float) -> bool:
    """Whether the states that were dropped as negligible could show in a probability this small."""
    return rarest < 1e-6 and max(dropped, 1e4 * NEGLIGIBLE) > _TOLERABLE * rarest


def _hazard(probability: float) -> float:
    """The cumulative hazard that leaves a stay a hundredth of this probability, or less."""
    return 5 - math.log(probability)


def _attempt(
    chain: ClusterModel,
    values: Values,
    pattern: Pattern,
    ages: Ages,
    reach: Reach,
    negligible: float,
    solve: Callable[[Walk], tuple[Answer, float]],
) -> tuple[Answer, float, Walk]:
    with markov_chain(chain, values, Timeline.of(pattern.slices), longest_age=reach.steps) as compiled:
        walk = Walk(compiled, pattern, ages.limits(compiled, reach), negligible)
        try:
            return *solve(walk), walk
        except UnsettledError:
            raise OverBudgetError("the size up to which a regime this slow can be solved for") from None
