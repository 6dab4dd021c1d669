"""Draws that are made anew in every slice, with chances that take no account of the step.

A repair that succeeds one time in five, and is tried in every slice until it does, takes five steps on average. On a
shorter step it is quicker, so that is another model. The same draw is harmless if it is made only at a calendar date,
or if its effect ends the condition for it, and its text does not tell which. So the model is run for a few slices of
almost no length, from random states. Nothing ages in those, and a model of continuous time comes to rest.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.language.expr import ONE, ZERO, Expr, ref, refs_of
from virmalab.language.numeric import evaluate
from virmalab.network.beliefs import beliefs_in
from virmalab.network.case import Case
from virmalab.network.dependencies import behaviour
from virmalab.network.nodes import TIME, TIME_BEFORE

_TRIALS, _SLICES = 1024, 8
_REPEATS = 3
"""A draw that is made only twice, as to confirm a reading, is not yet one of every slice."""
_INSTANT = 2.0**-22
"""The length of those slices, in the model's own steps."""
_WIDE_NOISE = 1e6
"""In standard deviations: enough to carry a reading over any threshold."""


def repeated_draw(case: Case) -> str | None:
    """The name of a draw or a noisy reading that goes on changing the state, or `failure`, while no time passes."""
    network = case.network
    if not (network.draws or network.measurements):
        return None
    trials = _Trials(case)
    times_made: dict[Expr, Floats] = defaultdict(lambda: np.zeros(_TRIALS))
    for _ in range(_SLICES):
        is_random = trials.draw()
        if not any(made.any() for made in is_random.values()):
            return None
        for source, made in is_random.items():
            times_made[source] = times_made[source] + made
        for exprs, has_changed in trials.advance():
            for source in _draws_behind(case, exprs) if has_changed.any() else ():
                if (has_changed & is_random[source] & (times_made[source] >= _REPEATS)).any():
                    return source.name
    return None


def _draws_behind(case: Case, exprs: Iterable[Expr]) -> list[Expr]:
    """The draws and noises of this slice that the expressions read, directly or through other draws."""
    found, pending = dict[Expr, None](), list(exprs)
    while pending:
        for source in sorted(pending.pop().refs, key=lambda source: source.name):
            if source.kind in ("draw", "noise") and source not in found:
                found[source] = None
                pending += case.network.definition(source)
    return list(found)


class _Trials:
    """The decision stage of many histories. `columns` holds a (trials,) array for each ref."""

    def __init__(self, case: Case) -> None:
        self._network, self._random = case.network, np.random.default_rng(0)
        self._case, self._twice_as_long = (
            case.with_step(factor * _INSTANT * case.step, checked=False) for factor in (1, 2)
        )
        exprs = self._network.with_definitions(behaviour(self._network))
        self._remembered = [source for source in refs_of(exprs) if source.kind in ("prev", "since")]
        # A belief is taken to cross no threshold, since what it sets off also changes it.
        self.columns = {belief: np.full(_TRIALS, math.nan) for belief in beliefs_in(exprs)}
        for source in sorted(refs_of(exprs), key=lambda source: (source.kind, source.name)):
            self.columns[source] = self._any_value(source)
        self.columns[TIME] = self.columns[TIME_BEFORE] = self._any_value(TIME)
        self._has_failed = np.zeros(_TRIALS)

    def _any_value(self, source: Expr) -> Floats:
        network, step = self._network, self._case.step
        if source.kind in ("state", "origin", "prev") and (states := network.nodes[source.name].states):
            return 1.0 * self._random.integers(len(states), size=_TRIALS)
        if source.kind == "level":
            return np.asarray(
                self._random.choice([-1, 1], _TRIALS) * 10 ** self._random.uniform(-6, 6, _TRIALS)
            )
        horizon = self._case.values["horizon"]
        return np.asarray(step * self._random.integers(2, horizon / step, size=_TRIALS))

    def _values(self, exprs: Iterable[Expr], case: Case | None = None) -> list[Floats]:
        values = evaluate(exprs, (case or self._case).values, self.columns)
        return [np.broadcast_to(np.asarray(value, dtype=float), _TRIALS) for value in values]

    def draw(self) -> dict[Expr, Booleans]:
        """Give each draw any outcome that it can have in an instant. By draw: where it has more than one."""
        is_random = {}
        for name in self._network.measurements:
            self.columns[ref("noise", name)] = _WIDE_NOISE * self._random.normal(size=_TRIALS)
        for name, draw in self._network.draws.items():
            chances, doubled = (np.array(self._values(draw.chances, x)) for x in (None, self._twice_as_long))
            is_possible = (chances > 0) & (doubled < 1.2 * chances)
            self.columns[ref("draw", name)] = 1.0 * (is_possible * self._random.random(chances.shape)).argmax(
                0
            )
            is_random[ref("draw", name)] = is_possible.sum(axis=0) > 1
        for name, measurement in self._network.measurements.items():
            is_made, sigma = self._values([self._network.nodes[name].happens or ZERO, measurement.sigma])
            is_random[ref("noise", name)] = (is_made != 0) & (sigma > 0)
        return is_random

    def advance(self) -> list[tuple[tuple[Expr, ...], Booleans]]:
        """Apply the effects. For each thing that lasts: the expressions that decide it, and where it has changed."""
        network, step, columns = self._network, self._case.step, self.columns
        after: dict[Expr, tuple[tuple[Expr, ...], Floats]] = {}
        for name, component in network.components.items():
            (effect,) = self._values([component.effect])
            for source, new in ((ref("state", name), effect), (ref("age", name), 0.0)):
                before = columns.setdefault(source, self._any_value(source))
                after[source] = component.effect_exprs, np.where(effect < component.unchanged, new, before)
        for name, level in network.levels.items():
            source, (is_set, set_to) = ref("level", name), self._values(level.effect_exprs)
            before = columns.setdefault(source, self._any_value(source))
            after[source] = level.effect_exprs, np.where(is_set != 0, set_to, before)
        for source in self._remembered:
            node = network.nodes[source.name]
            expr = node.value if source.kind == "prev" else node.happens or ONE
            (value,) = self._values([expr])
            after[source] = (
                (expr,),
                value if source.kind == "prev" else np.where(value != 0, step, columns[source]),
            )
        changes = [
            (exprs, ~np.isclose(new, columns[source], rtol=1e-4, atol=0, equal_nan=True))
            for source, (exprs, new) in after.items()
        ]
        (fails,) = self._values([network.failure or ZERO])
        changes.append(((network.failure or ZERO,), fails > self._has_failed))
        self._has_failed = np.maximum(self._has_failed, fails)
        columns |= {source: new for source, (_, new) in after.items()}
        columns[TIME] = columns[TIME_BEFORE] = columns[TIME] + step
        return changes
