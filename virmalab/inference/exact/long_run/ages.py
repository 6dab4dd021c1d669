"""How far ages are followed when no horizon bounds them, and the cells at which they stop."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from virmalab.inference.exact import FAR_AGES, MarkovChain
from virmalab.inference.exact.long_run.patterns import (
    LongPatternError,
    NoPatternError,
    calendar_pattern,
)
from virmalab.language.expr import STEP, Expr, features, op, parts, ref, substitute
from virmalab.language.numeric import Values, evaluate
from virmalab.network.clusters import Cluster
from virmalab.network.levels import branches
from virmalab.network.nodes import TIME, Network, Stay

_FEWEST_STEPS, _UNLIMITED = 64, 2**62
_COUNTERS = ("age", "since")

Mask = NDArray[np.bool_]


class Reach(NamedTuple):
    steps: int
    """No age is followed further."""
    hazard: float
    """Nor is a stay, past the age at which its law's cumulative hazard is this."""


class Ages:
    """What one cluster asks of the ages, for some parameter values."""

    def __init__(self, network: Network, cluster: Cluster, exprs: list[Expr], values: Values) -> None:
        self._network, self._carried, self._values = network, cluster.carried, values
        self._threshold = 0.0
        """In steps: the greatest age with which anything is compared."""
        numeric = {part for part in _on_counters(exprs) if self._keeps_changing(part)}
        self._unbounded = {counter for part in numeric for counter in part.refs}
        """The ages and `since` clocks that are read as numbers, and not only against thresholds."""
        self._matters_in = {
            counter: self._states_reading(counter, numeric, exprs)
            for counter in self._unbounded
            if counter.kind == "age"
        }
        for part in parts(exprs, lambda part: self._unbounded.isdisjoint(part.refs)):
            if part.op in ("lt", "le", "eq", "member") and not self._unbounded.isdisjoint(part.refs):
                self._note_constants(part)
        laws = {
            (source.name, state): self._cumulative_hazards(stay)
            for source in cluster.carried
            if source.kind == "state"
            for state, stay in enumerate(network.components[source.name].stays)
            if any(ref("law_age", source.name) in expr.refs for expr in stay.exprs)
        }
        self._hazards = {key: own.min(axis=0) for key, own in laws.items() if own is not None}
        """At each probe, the least over the laws that a stay may have."""
        self._lasting = {key: _settling(own) for key, own in laws.items() if own is not None}
        """The age from which a stay that has not ended never will, as with a mixture of a law and `never`."""

    def first_reach(self, hazard: float, slices: int = 0) -> Reach:
        """Past every threshold. A policy often ends stays long before their laws do, so no further yet."""
        likely = min(self._longest_stay(hazard), 1.25 * max(self._threshold, slices) or math.inf)
        return Reach(_rounded(max(likely, self._threshold + 2)), hazard)

    def further(self, reach: Reach, hazard: float) -> Reach:
        longest = self._longest_stay(hazard)
        steps = min(longest, 8 * reach.steps) if longest > reach.steps else 4 * reach.steps
        return Reach(_rounded(steps), max(hazard, 1.5 * reach.hazard))

    def limits(self, chain: MarkovChain, reach: Reach) -> tuple[Mask, Mask]:
        """By cell of the cluster: whether an age is at its limit, and whether it is past it."""
        step = self._values["step"]
        at, past = np.zeros((2, chain.local_state_count), dtype=bool)
        for source, own, columns, law_ages in chain.variables:
            for counter in self._unbounded & columns.keys():
                is_oldest = columns[counter] >= (reach.steps - 0.5) * step
                if counter in self._matters_in:
                    is_oldest &= self._matters_in[counter][columns[source].astype(np.int64)]
                at[own] |= is_oldest
            if law_ages is not None:
                most = np.array(list(self._most_ticks(source.name, reach)))
                over = law_ages - most[columns[source].astype(np.int64)]
                at[own] |= over >= 0
                past[own] = over > 0
        return at, past

    def _most_ticks(self, name: str, reach: Reach) -> Iterator[int]:
        """By state: the oldest age of its law that is followed, in steps or paces."""
        for state, stay in enumerate(self._network.components[name].stays):
            steps = min(reach.steps, self._stay(name, state, reach.hazard))
            ticks = int(steps * self._values["step"] / evaluate([stay.pace or STEP], self._values)[0]) + 1
            # The oldest cell then stands for all later ages, and nothing is cut short.
            yield _UNLIMITED if self._lasting.get((name, state), math.inf) <= reach.steps else ticks

    def _states_reading(self, age: Expr, numeric: set[Expr], exprs: list[Expr]) -> Mask:
        """The states in which an age is read as a number. One that only its own hazard reads ends with it."""
        stays = self._network.components[age.name].stays

        def reads(own: Iterable[Expr]) -> bool:
            return any(part in numeric and age in part.refs for part in _on_counters(own))

        elsewhere = reads(Counter(exprs) - Counter(expr for stay in stays for expr in stay.exprs))
        return np.array([elsewhere or reads(stay.exprs) for stay in stays])

    def _keeps_changing(self, part: Expr) -> bool:
        """Take its thresholds into account, and tell whether it goes on changing past them."""
        (counter,) = part.refs
        try:
            pattern = calendar_pattern([substitute(part, {counter: TIME})], self._values)
        except (NoPatternError, LongPatternError):
            return True
        self._threshold = max(self._threshold, pattern.transient if pattern.period == 1 else pattern.slices)
        return pattern.period > 1

    def _note_constants(self, comparison: Expr) -> None:
        """A threshold may depend on a state, and so be any of several numbers."""
        found = parts([comparison], lambda part: not part.refs or part.op == "hazard_rate")
        fixed = [part for part in found if not part.refs]
        steps = np.abs(np.hstack([0.0, *evaluate(fixed, self._values)])) / self._values["step"]
        self._threshold = max(self._threshold, steps.max(where=steps < FAR_AGES[-1], initial=0))

    def _cumulative_hazards(self, stay: Stay) -> NDArray[np.float64] | None:
        """By law that the stay may have, and by probe; None if the parameters do not tell how long it lasts."""
        assert stay.law is not None
        laws = [law for law in branches(stay.law) if law.op != "never"]
        # Under `hazard`, a stay grows older for as long as its law is `never`.
        can_pause = stay.law.refs and not stay.latches and len(laws) < len(branches(stay.law))
        if can_pause or any(law.refs for law in laws):
            return None
        hazards = [op("cumulative_hazard", law, TIME, stay.pace or STEP) for law in laws]
        return np.array(evaluate(hazards, self._values, {TIME: FAR_AGES * self._values["step"]}))

    def _stay(self, name: str, state: int, hazard: float) -> float:
        """In steps: the age at which its cumulative hazard is this, or stops growing."""
        hazards = self._hazards.get((name, state))
        if hazards is None:
            return math.inf
        return float(FAR_AGES[hazards >= hazard].min(initial=self._lasting[name, state]))

    def _longest_stay(self, hazard: float) -> float:
        """Of those that the parameters alone tell."""
        stays = (self._stay(*key, hazard) for key in self._hazards)
        return max([0.0, *filter(math.isfinite, stays)])


def _on_counters(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    return features(exprs, lambda refs: len(refs) == 1 and next(iter(refs)).kind in _COUNTERS)


def _settling(hazards: NDArray[np.float64]) -> float:
    """The first probe from which no law adds to its cumulative hazard, if all stay finite."""
    is_flat = (hazards == hazards[:, -1:]).all(axis=0) & np.isfinite(hazards[:, -1]).all()
    return float(FAR_AGES[is_flat].min()) if is_flat[:-1].any() else math.inf


def _rounded(steps: float) -> int:
    """Up to one of a few sizes, so that neighbouring policies share their tables."""
    return max(_FEWEST_STEPS, math.ceil(2 ** (math.ceil(2 * math.log2(max(steps, 1))) / 2)))
