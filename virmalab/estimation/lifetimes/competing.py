"""Failure modes as independent competing risks: the records of each mode, and the life under all of them.

The likelihood is a product over the modes, in each of which the failures of the others are censored. Only a failure
between two ages ties the modes together, since it may have ended the unit's exposure anywhere between them.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit, written_call
from virmalab.estimation.lifetimes.mle import estimated
from virmalab.estimation.lifetimes.parametric import (
    Correction,
    Hazard,
    check_enough,
    hazards,
    likelihood_of,
    pilot_of,
)
from virmalab.files.lifetimes import Lifetimes
from virmalab.language.laws import LAWS

_PIECES, _ROUNDS = 24, 4


@dataclass(frozen=True)
class AllModes:
    """The life of a unit that fails by whichever mode comes first. Its members are the keys of its JSON.

    `laws` and `failures` give each mode's law and its count in the records. `shares` gives its share of the failures
    of units that are left to fail, as `estimate`, `low` and `high`. The others are as in a `FittedLaw`, and `line` is
    None unless one law of a model file says it.
    """

    group: str | None
    laws: Mapping[str, str]
    failures: Mapping[str, float]
    shares: Mapping[str, Mapping[str, float]]
    b10_life: float
    median_life: float
    mean_life: float
    bounds: Mapping[str, tuple[float, float]]
    reliability: tuple[Mapping[str, float], ...]
    line: str | None
    notes: tuple[str, ...]


def of_mode(data: Lifetimes, is_own: Booleans) -> Lifetimes:
    """The records of one mode. A failure of another mode between two ages is censored half way."""
    left = np.where(is_own, data.left, data.middle)
    return Lifetimes(data.entry, left, np.where(is_own, data.right, np.inf), data.count)


def corrections(data: Lifetimes, modes: Integers) -> dict[int, Correction]:
    """For each mode, what makes the likelihood `of_mode` the joint one, with Weibull laws for the other modes.

    Those laws are fitted in turn, which climbs to their joint maximum. There is none if every failure age is known.
    """
    codes = np.unique(modes[data.failed]).tolist()
    if len(codes) < 2 or not data.between.any():
        return {}
    rows = np.column_stack([data.left, data.right, modes])[data.between]
    rows, places = np.unique(rows, axis=0, return_inverse=True)
    count = np.bincount(places.ravel(), data.count[data.between]).astype(float)
    # The pieces are shortest at the start, where the hazard rate of a new unit may be infinite.
    edges = rows[:, :1] + (rows[:, 1:2] - rows[:, :1]) * np.linspace(0, 1, _PIECES + 1) ** 1.5
    records = {code: of_mode(data, modes == code).merged() for code in codes}
    with np.errstate(all="ignore"):
        gains = {code: np.diff(_simple_law(records[code], None)(edges)) for code in codes}

        def correction(code: int) -> Correction:
            others = {other: gain for other, gain in gains.items() if other != code}
            return _IntervalTerms(edges, rows[:, 2], count, code, others)

        for code in codes * _ROUNDS:
            gains[code] = np.diff(_simple_law(records[code], correction(code))(edges))
        return {code: correction(code) for code in codes}


def _simple_law(data: Lifetimes, correction: Correction | None) -> Hazard:
    """The cumulative hazard of a Weibull law, or of a constant rate if the records cannot tell a shape."""
    pilot = pilot_of(data)
    with suppress(NoFit):
        check_enough(data, 2, insist=True)
        likelihood = likelihood_of("weibull", data, LAWS["weibull"].fit_plan(pilot), correction)
        return hazards("weibull", estimated("weibull", likelihood, {}, wald=True).fit.parameters)[0]
    return hazards("exponential", {"rate": 1 / pilot.mean})[0]


class _IntervalTerms:
    """The exact terms of the failures between two ages, less those that `of_mode` gives them.

    Each interval is cut at `edges`, (rows, pieces + 1). In a piece where the modes gain the cumulative hazards g_k,
    with the sum g, a unit that reaches it fails by mode k with the chance (1 - exp(-g)) g_k / g.
    """

    def __init__(
        self, edges: Floats, modes: Floats, count: Floats, code: int, others: Mapping[int, Floats]
    ) -> None:
        self._edges, self._count, self._is_own = edges, count, modes == code
        self._others = np.sum(list(others.values()), axis=0)
        self._cause = (
            np.sum([(modes == other)[:, None] * gain for other, gain in others.items()], axis=0) + 1e-300
        )
        self._middle = (edges[:, 0] + edges[:, -1]) / 2
        # What the other modes would give alone is left out, so that the terms vanish for narrow intervals.
        alone = np.log(self._chances(self._others, self._cause))
        self._constant = np.where(self._is_own, -self._others.sum(axis=1) / 2, alone)

    @staticmethod
    def _chances(total: Floats, cause: Floats) -> Floats:
        total = total + 1e-300
        reached = np.exp(total - np.cumsum(total, axis=-1))
        return np.asarray((reached * (-np.expm1(-total) / total) * cause).sum(axis=-1))

    def __call__(self, cumulative_hazard: Hazard) -> Floats:
        levels = cumulative_hazard(self._edges.ravel()).reshape(-1, *self._edges.shape)
        own = np.diff(levels)
        exact = self._chances(own + self._others, np.where(self._is_own[:, None], own, self._cause))
        given = np.where(
            self._is_own,
            np.log(-np.expm1(levels[..., 0] - levels[..., -1])),
            levels[..., 0] - cumulative_hazard(self._middle),
        )
        return np.asarray((np.log(exact) - self._constant - given) @ self._count)


def joint_line(fits: Sequence[FittedLaw]) -> str | None:
    """One law for the first of these risks, if the language has it: constant rates and Weibull laws of one shape."""
    if len(fits) == 1:
        return fits[0].line
    if any(fit.effects or fit.law not in ("exponential", "weibull") for fit in fits):
        return None
    rate = sum(fit.parameters["rate"] for fit in fits if fit.law == "exponential")
    wear = [fit.parameters for fit in fits if fit.law == "weibull"]
    if not wear:
        return written_call("exponential", {"rate": rate})
    if any(each["shape"] != (shape := wear[0]["shape"]) for each in wear):
        return None
    least = min(each["scale"] for each in wear)
    scale = least * math.fsum((least / each["scale"]) ** shape for each in wear) ** (-1 / shape)
    if not rate:
        return written_call("weibull", {"shape": shape, "scale": scale})
    return written_call("bertholon", {"rate": rate, "shape": shape, "scale": scale, "onset": 0})
