"""The derivatives of the engine's numbers by parameters, and their meeting with its backward pass."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.exact import UNDERFLOW, Solution, Solver
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.gradients.obstacles import breaking_a_sum
from virmalab.inference.gradients.tangents import Seeds, Tangents, moves
from virmalab.inference.refusals import refusing_if_too_large
from virmalab.language.numeric import Values
from virmalab.network.case import Case
from virmalab.network.timeline import Timeline

LIFT = 1e-150
"""What stands in for a probability of 0 that a parameter moves, so that the engine sees where it leads."""
_STEEP = 1e4
"""The slope of a probability, over that probability, up to which the engine's usual bound serves."""
_FLAT = 1e-100
_ROUNDING = 1e-14
_LEFT_BY_A_LIFT = 1e30 * LIFT


class _Jacobian(NamedTuple):
    """Its entries other than 0."""

    slots: Integers
    keys: Integers
    slopes: Floats


class Slopes:
    """One solver at one set of values. Run `solving`, and inside it `gradient` for each quantity."""

    def __init__(self, solver: Solver, case: Case, timeline: Timeline, seeds: Seeds) -> None:
        self._solver, self._case, self._timeline, self.seeds = solver, case, timeline, seeds
        self._keys: dict[Hashable, int] = defaultdict(lambda: len(self._keys))
        self._jacobians: dict[CoefficientTable, _Jacobian] = {}
        self._rewards: dict[CoefficientTable, Integers] = {}
        self.unbalanced: set[object] = set()
        """The keys that would break a sum to 1."""
        self.abrupt: set[object] = set()
        """The keys that raise a probability of 0 with no finite slope, so that a lift cannot follow them."""
        self.lifted = False
        """If so, a series or a likelihood that should be 0 may come out tiny."""
        self._steepness = _STEEP
        for chain in solver.models:
            with refusing_if_too_large(chain.cluster):
                layout = chain.structure(case.values, timeline)[0]
            self._rewards[layout.table] = layout.circuit.tape.reward_slot.astype(np.int64)
            slots, keys, slopes = self._moving_chances(layout.table)
            chances, is_finite = self._filled(layout.table, case.values)[slots], np.isfinite(slopes)
            self._steepness = np.max(np.abs(slopes) / chances, where=is_finite, initial=self._steepness)
            abrupt = set(keys[~is_finite & (chances == LIFT)].tolist())
            self.abrupt |= {key for key, index in self._keys.items() if index in abrupt}

    @contextmanager
    def solving(self, negligible: float) -> Iterator[Solution]:
        # A state too rare to show in a value shows in a derivative if its probability moves steeply.
        bound = max(negligible * _STEEP / self._steepness, UNDERFLOW)
        with self._solver.differentiable(
            self._case, self._timeline, negligible=bound, fill=self._filled
        ) as solution:
            yield solution

    def gradient(
        self, solution: Solution, *, by_series: Floats | None = None, by_history: Floats | None = None
    ) -> dict[Hashable, float]:
        totals, sizes = np.zeros((2, len(self._keys)))
        for coefficients, by_slot in self._solver.gradient(solution, by_series, by_history):
            slots, keys, slopes = self._jacobians[coefficients]
            with np.errstate(all="ignore"):
                shares = np.where(by_slot[slots] == 0, 0.0, by_slot[slots] * slopes)
            totals += np.bincount(keys, shares, len(totals))
            sizes += np.bincount(keys, np.abs(shares), len(totals))
        noise = np.maximum(_ROUNDING * sizes, _LEFT_BY_A_LIFT if self.lifted else 0.0)
        totals[np.abs(totals) < noise] = 0.0
        return dict(zip(self._keys, totals.tolist(), strict=True))

    def _filled(self, coefficients: CoefficientTable, values: Values) -> Floats:
        numbers, slots = coefficients.evaluate(values), self._moving_chances(coefficients).slots
        if len(zeros := slots[np.abs(numbers[slots]) < LIFT]):
            self.lifted, numbers = True, numbers.copy()
            numbers[zeros] = LIFT
        return numbers

    def _moving_chances(self, coefficients: CoefficientTable) -> _Jacobian:
        """The entries of the probabilities alone, leaving out the rewards and what cannot be reached."""
        if coefficients not in self._jacobians:
            with np.errstate(all="ignore"):
                self._jacobians[coefficients] = self._jacobian(coefficients)
        slots, keys, slopes = self._jacobians[coefficients]
        usable = ~np.isnan(coefficients.evaluate(self._case.values))
        usable[self._rewards.get(coefficients, [])] = False
        moving = usable[slots] & ~(np.abs(slopes) < _FLAT)
        return _Jacobian(slots[moving], keys[moving], slopes[moving])

    def _jacobian(self, coefficients: CoefficientTable) -> _Jacobian:
        slots, keys, slopes = [np.zeros(0, dtype=np.int64)], [0], [np.zeros(0)]
        for block in coefficients.blocks:
            if not moves(block.params, self.seeds):
                continue
            tangents = Tangents(self._case.values, block.columns, self.seeds)
            self.unbalanced |= breaking_a_sum(block.requirements, tangents)
            zeros = np.zeros(block.slots.shape[1:])
            for expr, own in zip(block.exprs, block.slots, strict=True):
                for key, slope in tangents.of(expr).items():
                    slots.append(own.ravel())
                    keys.append(self._keys[key])
                    slopes.append((zeros + slope).ravel())
        joined = np.concatenate(slopes)
        kept = joined != 0
        return _Jacobian(
            np.concatenate(slots)[kept], np.repeat(keys, list(map(len, slots)))[kept], joined[kept]
        )
