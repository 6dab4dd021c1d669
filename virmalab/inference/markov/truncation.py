"""The truncation of ages, which no horizon bounds in the long run.

`AgeBounds` proposes an oldest age from the laws and thresholds of a cluster. `TruncatedChain` is the cluster with
ages cut there, and measures how much probability reaches the cut. `solve_truncated` moves the cut further until
that cannot show in the answer.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Indices
from virmalab.core.memory import OverBudgetError, check_memory
from virmalab.core.run import task
from virmalab.errors import quoted
from virmalab.inference import exact
from virmalab.inference.exact import FAR_AGES, NEGLIGIBLE, Belief, ClusterModel, MarkovChain
from virmalab.inference.markov.algebra import UnsettledError
from virmalab.inference.markov.calendars import Cycle, find_cycle
from virmalab.inference.refusals import NotExactError
from virmalab.language.expr import STEP, Expr, features, op, parts, ref, substitute
from virmalab.language.numeric import Values, evaluate
from virmalab.network.levels import branches
from virmalab.network.nodes import TIME, Stay
from virmalab.network.timeline import Timeline

Answer = TypeVar("Answer")

_FEWEST_STEPS, MOST_STEPS, _UNLIMITED = 64, 600_000, 2**62
_ACCURACY, _FINEST = 1e-10, 1e-30  # what the oldest ages may hold: as a share of the answer, and at least
_TOLERABLE = 1e-8  # that share when memory is short, and the share that may be dropped as negligible
_SETTLED = 1e-11  # the relative change under which a probability has converged
_STATES_KEPT = 500_000


class AgeLimit(NamedTuple):
    """No age is followed past `steps`, nor a stay past the age at which its cumulative hazard is `hazard`."""

    steps: int
    hazard: float


class AgeBounds:
    """How far the ages of a cluster matter to some expressions, at some parameter values.

    An age that is only compared with thresholds matters up to the greatest. One that a law reads, or that is
    read as a number, matters as long as a stay may last. Laws are probed at `FAR_AGES`.
    """

    def __init__(self, model: ClusterModel, exprs: list[Expr], values: Values) -> None:
        self._components, self._values = model.network.components, values
        self._threshold = 0.0  # in steps: the greatest age with which anything is compared
        numeric = {part for part in _on_counters(exprs) if self._keeps_changing(part)}
        # The ages and `since` clocks that are read as numbers, and the states in which those ages are.
        self._unbounded = {counter for part in numeric for counter in part.refs}
        ages = (counter for counter in self._unbounded if counter.kind == "age")
        self._matters_in = {age: self._states_reading(age, numeric, exprs) for age in ages}
        for part in parts(exprs, lambda part: self._unbounded.isdisjoint(part.refs)):
            if part.op in ("lt", "le", "eq", "member") and not self._unbounded.isdisjoint(part.refs):
                self._note_constants(part)
        hazards = {
            (source.name, state): probed
            for source in model.cluster.carried
            if source.kind == "state"
            for state, stay in enumerate(self._components[source.name].stays)
            if any(ref("law_age", source.name) in expr.refs for expr in stay.exprs)
            if (probed := self._cumulative_hazards(stay)) is not None
        }
        # By stay: its least cumulative hazard at each probe, and the age from which it will never end.
        self._hazards = {stay: probed.min(axis=0) for stay, probed in hazards.items()}
        self._endless_from = {stay: _flat_from(probed) for stay, probed in hazards.items()}

    def first_limit(self, hazard: float, slices: int = 0) -> AgeLimit:
        """Past every threshold. A policy often ends stays long before their laws do, so no further yet."""
        likely = min(self._longest_stay(hazard), 1.25 * max(self._threshold, slices) or math.inf)
        return AgeLimit(_rounded(max(likely, self._threshold + 2)), hazard)

    def next_limit(self, limit: AgeLimit, hazard: float) -> AgeLimit:
        longest = self._longest_stay(hazard)
        steps = min(longest, 8 * limit.steps) if longest > limit.steps else 4 * limit.steps
        return AgeLimit(_rounded(steps), max(hazard, 1.5 * limit.hazard))

    def marks(self, chain: MarkovChain, limit: AgeLimit) -> tuple[Booleans, Booleans]:
        """(local states,) twice: whether an age is at the limit, and whether it is past it."""
        at, past = np.zeros((2, chain.local_state_count), dtype=bool)
        for source, numbers, labels, law_ages in chain.variables:
            for counter in self._unbounded & labels.keys():
                is_oldest = labels[counter] >= (limit.steps - 0.5) * self._values["step"]
                if counter in self._matters_in:
                    is_oldest &= self._matters_in[counter][labels[source].astype(np.int64)]
                at[numbers] |= is_oldest
            if law_ages is not None:
                oldest = np.array(list(self._oldest_law_ages(source.name, limit)))
                excess = law_ages - oldest[labels[source].astype(np.int64)]
                at[numbers] |= excess >= 0
                past[numbers] = excess > 0
        return at, past

    def _oldest_law_ages(self, name: str, limit: AgeLimit) -> Iterator[int]:
        """By state: the oldest age of its law that is followed, in steps or paces."""
        for state, stay in enumerate(self._components[name].stays):
            steps = min(limit.steps, self._length((name, state), limit.hazard))
            ticks = int(steps * self._values["step"] / evaluate([stay.pace or STEP], self._values)[0]) + 1
            # Once a stay is endless, its oldest local state stands for all later ages, and nothing is cut.
            yield _UNLIMITED if self._endless_from.get((name, state), math.inf) <= limit.steps else ticks

    def _states_reading(self, age: Expr, numeric: set[Expr], exprs: list[Expr]) -> Booleans:
        """The states in which an age is read as a number. If only one stay's hazard reads it, it ends there."""
        stays = self._components[age.name].stays

        def reads(readers: Iterable[Expr]) -> bool:
            return any(part in numeric and age in part.refs for part in _on_counters(readers))

        elsewhere = reads(Counter(exprs) - Counter(expr for stay in stays for expr in stay.exprs))
        return np.array([elsewhere or reads(stay.exprs) for stay in stays])

    def _keeps_changing(self, part: Expr) -> bool:
        """Note the thresholds of a function of one counter, and tell whether it still changes past them."""
        (counter,) = part.refs
        if (cycle := find_cycle([substitute(part, {counter: TIME})], self._values)) is None:
            return True
        self._threshold = max(self._threshold, cycle.transient if cycle.period == 1 else cycle.slices)
        return cycle.period > 1

    def _note_constants(self, comparison: Expr) -> None:
        """A threshold may depend on a state, and so be any of the constants in its comparison."""
        leaves = parts([comparison], lambda part: not part.refs or part.op == "hazard_rate")
        constants = evaluate([part for part in leaves if not part.refs], self._values)
        steps = np.abs(np.hstack([0.0, *constants])) / self._values["step"]
        self._threshold = max(self._threshold, steps.max(where=steps < FAR_AGES[-1], initial=0))

    def _cumulative_hazards(self, stay: Stay) -> Floats | None:
        """(laws that the stay may have, probes), or None if the parameters do not tell how long it lasts."""
        assert stay.law is not None
        laws = [law for law in branches(stay.law) if law.op != "never"]
        # Under `hazard`, a stay grows older for as long as its law is `never`.
        can_pause = stay.law.refs and not stay.latches and len(laws) < len(branches(stay.law))
        if can_pause or any(law.refs for law in laws):
            return None
        hazards = [op("cumulative_hazard", law, TIME, stay.pace or STEP) for law in laws]
        return np.array(evaluate(hazards, self._values, {TIME: FAR_AGES * self._values["step"]}))

    def _length(self, stay: tuple[str, int], hazard: float) -> float:
        """In steps: the age at which a stay's cumulative hazard is this, or stops growing."""
        if stay not in self._hazards:
            return math.inf
        return float(FAR_AGES[self._hazards[stay] >= hazard].min(initial=self._endless_from[stay]))

    def _longest_stay(self, hazard: float) -> float:
        return max([0.0, *filter(math.isfinite, (self._length(stay, hazard) for stay in self._hazards))])


def _on_counters(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    return features(exprs, lambda refs: len(refs) == 1 and next(iter(refs)).kind in ("age", "since"))


def _flat_from(hazards: Floats) -> float:
    """The first probe from which no cumulative hazard grows, as in a mixture of a law and `never`."""
    is_flat = (hazards == hazards[:, -1:]).all(axis=0) & np.isfinite(hazards[:, -1]).all()
    return float(FAR_AGES[is_flat].min()) if is_flat[:-1].any() else math.inf


def _rounded(steps: float) -> int:
    """Up to one of a few sizes, so that neighbouring policies share their tables."""
    return max(_FEWEST_STEPS, math.ceil(2 ** (math.ceil(2 * math.log2(max(steps, 1))) / 2)))


class TruncatedChain:
    """A cluster under a repeating calendar, with its ages cut. It keeps count of what the cuts may cost."""

    def __init__(
        self, chain: MarkovChain, cycle: Cycle, marks: tuple[Booleans, Booleans], negligible: float
    ) -> None:
        self.chain, self.cycle, self._negligible = chain, cycle, negligible
        self.at_limit, self._past_limit = marks
        self.mass_at_limit = 0.0  # the greatest probability so far of an age at its limit
        self.survival: float | None = None  # set it to 1 to weigh that by the survival from there on
        self.dropped = self._last_dropped = 0.0  # as negligible: so far, and in the latest run
        self.work = 0.0  # about how many edges have been followed

    def run(self, belief: Belief, elapsed: int, count: int) -> tuple[Floats, Belief]:
        """Filter `count` slices on from a belief after `elapsed`: the (count, outputs) and the last belief."""
        check_memory(count, 8 * self.chain.output_count + 16)
        rows = self.cycle.phases(np.arange(elapsed, elapsed + count))
        series = np.zeros((count, self.chain.output_count))
        first, dropped_before = 0, self.dropped
        with task("Slices of one period", count) as advance:
            while first < count and len(belief.states):
                block = rows[first : first + 1 + min(_STATES_KEPT // len(belief.states), 256 + first)]
                filtered = self.chain.filter(belief, block, negligible=self._negligible, keep_beliefs=True)
                series[first : first + len(block)] = filtered.expectations
                belief, first = filtered.belief_after(len(block) - 1), first + len(block)
                self._note_beliefs(filtered)
                self.dropped += float(filtered.dropped.sum())
                self.work += (filtered.work + 20 * len(block)) * self.chain.mean_branching
                advance(len(block))
        self._last_dropped = self.dropped - dropped_before
        return series, belief

    def change(self, before: Belief, after: Belief) -> float:
        """How far a belief moved in the latest run: at most 1 if every probability, however small, is as it was."""
        old, new = (np.bincount(*belief, self.chain.state_count) for belief in (before, after))
        allowed = _SETTLED * np.maximum(old, new) + self._last_dropped + self._negligible
        return float((np.abs(new - old) / allowed).max())

    def homogeneous(
        self, belief: Belief, ends: Booleans | None = None
    ) -> tuple[exact.HomogeneousChain, Floats]:
        """The chain on (phase, joint state) from a belief at the start of a period, and that belief on its nodes."""
        states, nodes = np.unique(belief.states[belief.probs > 0], return_inverse=True)
        rows, phases = np.arange(self.cycle.transient, self.cycle.slices), np.zeros(len(states), np.int64)
        ends = np.zeros_like(self.at_limit) if ends is None else ends
        chain = exact.homogeneous_chain(
            self.chain, rows, phases, states, never_entered=self._past_limit, never_left=ends
        )
        return chain, 1.0 * np.bincount(nodes, belief.probs[belief.probs > 0], len(chain.states))

    def note_shares(self, states: Indices, shares: Floats) -> None:
        """Count the share of the time that a solution spends at the limit of an age."""
        at_limit = shares[self.chain.holds_any(self.at_limit)[states]]
        self.mass_at_limit = max(self.mass_at_limit, float(at_limit.sum()))

    def _note_beliefs(self, filtered: exact.Filtered) -> None:
        survival = np.ones(len(filtered.likelihoods))
        if self.survival is not None:
            survival = self.survival * np.cumprod(filtered.likelihoods)
            self.survival = float(survival[-1])
        if self.at_limit.any():
            bounds, beliefs = filtered.kept_beliefs()
            places = np.flatnonzero(self.chain.holds_any(self.at_limit)[beliefs.states])
            stages = np.searchsorted(bounds, places, side="right") - 1
            by_stage = np.bincount(stages, beliefs.probs[places] * survival[stages // 2])
            self.mass_at_limit = max(self.mass_at_limit, float(by_stage.max(initial=0)))


def solve_truncated(
    model: ClusterModel, values: Values, cycle: Cycle, solve: Callable[[TruncatedChain], tuple[Answer, float]]
) -> Answer:
    """Solve with older ages, and smaller probabilities, until neither can show in the answer.

    `solve` gives its answer, and the probability of the rarest thing that the answer counts.
    """
    ages, timeline = AgeBounds(model, model.exprs, values), Timeline.of(cycle.slices)
    allowed, negligible = _ACCURACY / 100, NEGLIGIBLE
    # A cumulative hazard of 5 - log(p) leaves less than p / 100 of a stay.
    limit = ages.first_limit(5 - math.log(allowed), cycle.slices if cycle.period > 64 else 0)
    tolerable: list[Answer] = []
    while limit.steps <= MOST_STEPS:
        try:
            with exact.markov_chain(model, values, timeline, longest_age=limit.steps) as chain:
                truncated = TruncatedChain(chain, cycle, ages.marks(chain, limit), negligible)
                try:
                    answer, rarest = solve(truncated)
                except UnsettledError:
                    raise OverBudgetError(
                        "the size up to which a regime this slow can be solved for"
                    ) from None
        except NotExactError:
            if not tolerable:
                raise
            break
        allowed = max(_ACCURACY * min(rarest, 1.0), _FINEST)
        may_have_missed = rarest < 1e-6 and max(truncated.dropped, 1e4 * NEGLIGIBLE) > _TOLERABLE * rarest
        if may_have_missed and negligible == NEGLIGIBLE:
            negligible = NEGLIGIBLE**2
        elif truncated.mass_at_limit <= allowed:
            return answer
        if truncated.mass_at_limit <= _TOLERABLE * (rarest or 1.0):
            tolerable = [answer]
        if truncated.mass_at_limit > allowed:
            limit = ages.next_limit(limit, 5 - math.log(allowed))
    if tolerable:
        return tolerable[0]
    advice = "look for a stay that may never end, a law with a heavy tail, or an age that grows without bound"
    raise ages_still_matter(model, f", so there may be no stationary regime; {advice}")


def ages_still_matter(model: ClusterModel, consequence: str = "") -> NotExactError:
    problem = f"the ages of {quoted(model.cluster.names)} still matter after {MOST_STEPS:,} steps"
    return NotExactError(problem + consequence, frozenset(model.cluster.carried), ["a longer step"])


def failed_local_states(chain: MarkovChain) -> Booleans:
    """(local states,) of a chain with a first-passage flag: the one in which it is set."""
    failed = np.zeros(chain.local_state_count, dtype=bool)
    (flag,) = (variable for variable in chain.variables if variable.source is exact.FAILED_BEFORE)
    failed[flag.positions] = flag.labels[exact.FAILED_BEFORE] == 1
    return failed
