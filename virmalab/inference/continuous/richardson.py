"""The limit of figures that were found on steps h, h/2, h/4, ..., by Richardson extrapolation.

On a step h a figure has the value

    v(h) = v(0) + c_1 h^p_1 + c_2 h^p_2 + ...

The powers p are 1, 2, 3 for stays that are rounded to whole steps; 2, 4 for the cells of a grid; and 1/2, 1, 3/2
where a diffusion meets a threshold. The ratio of two successive changes tends to 2^-p_1, which tells whether an
expansion holds yet. Each that does is fitted to the last values, and to their logarithms, in which the bias of a
small risk is nearer to a polynomial. Its uncertainty is how far the last halving moved its limit (Romberg's test).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats


class _Expansion(NamedTuple):
    powers: tuple[float, ...]
    ratios: tuple[float, float]
    """It is taken to hold if the ratio of the last two changes is between these."""
    checked_with: int = 3
    """How many terms the two fits have whose difference is the uncertainty."""
    share: float = 1.0
    """Of that difference."""


_FIRST_ORDER = _Expansion((0, 1, 2, 3), (0.1, 0.9))
_SECOND_ORDER = _Expansion((0, 2, 4), (0.15, 0.36), checked_with=2)
_HALF_ORDER = _Expansion((0, 0.5, 1, 1.5), (0.4, 0.9))
_OF_CELLS = _SECOND_ORDER._replace(share=1 / 3)
"""No term of the first order hides behind that of a grid, so the next is of a higher order."""
SLOW_RATIO = 0.62
"""Between the ratios of the first order and of the half order."""
_ROUNDING = 1e-9
_WORTH_LOGARITHMS = 0.03
"""The last change, as a share of the value, from which they are tried."""
_SIGNIFICANT_ERRORS = 3.0


class Extrapolated(NamedTuple):
    """Each is (figures,)."""

    values: Floats
    uncertainty: Floats
    """An estimate of the bias that is left. It is infinite where the values have not settled."""


@cache
def weights_at_zero(powers: tuple[float, ...], count: int) -> Floats:
    """(count,): v(0) is their product with the values on `count` halving steps, in a least-squares fit."""
    steps = 0.5 ** np.arange(count)
    return np.asarray(np.linalg.pinv(steps[:, None] ** np.array(powers))[0])


def richardson(values: Floats, *, may_be_slow: bool = False) -> Extrapolated:
    """From exact `values`, (steps, figures), on three steps or more.

    If it `may_be_slow`, a part of the bias may go as the root of the step, unseen behind the rest.
    """
    return _by_best_expansion(values, [_FIRST_ORDER, _SECOND_ORDER], may_be_slow)


def cell_limit(values: Floats, *, may_be_slow: bool = False) -> Extrapolated:
    """The same for cells that halve, on one step."""
    return _by_best_expansion(values, [_OF_CELLS, _FIRST_ORDER], may_be_slow)


def _by_best_expansion(values: Floats, expansions: list[_Expansion], may_be_slow: bool) -> Extrapolated:
    finest = values[-1]
    with np.errstate(all="ignore"):
        earlier, later = np.abs(np.diff(values[-3:], axis=0))
        # Where no expansion holds, the finest value stands, with the latest changes as its uncertainty.
        limit, uncertainty = finest, np.maximum(2 * later, earlier) * np.where(later < earlier, 1, 2)
        is_fitted = np.zeros(len(finest), dtype=bool)
        is_steep = (later > _WORTH_LOGARITHMS * np.abs(finest)) & (values[-4:] > 0).all(axis=0)
        for expansion in [*expansions, *[_HALF_ORDER] * may_be_slow]:
            logarithm, relative = _fit(np.log(values), expansion, may_be_slow, size=1.0)
            in_logarithms = (
                np.exp(logarithm),
                np.where(is_steep, np.exp(logarithm) * np.expm1(relative), np.nan),
            )
            for fitted, error in (_fit(values, expansion, may_be_slow, size=np.abs(finest)), in_logarithms):
                # The least of several estimates of an error is too low, so a later one must win clearly.
                wins = error < np.where(is_fitted, uncertainty / 2, np.inf)
                limit, uncertainty = np.where(wins, fitted, limit), np.where(wins, error, uncertainty)
                is_fitted |= wins
        is_constant = (np.abs(values[-3:] - finest) <= _ROUNDING * np.abs(finest)).all(axis=0)
        is_constant |= (values[-3:] == finest).all(axis=0)
        has_settled = uncertainty <= np.maximum(np.abs(limit), np.abs(finest)) / 2
    return Extrapolated(
        np.where(is_constant | ~has_settled, finest, _keeping_sign(limit, values)),
        np.where(is_constant, 0.0, np.where(has_settled, uncertainty, np.inf)),
    )


def _fit(
    values: Floats, expansion: _Expansion, may_be_slow: bool, size: Floats | float
) -> tuple[Floats, Floats]:
    """The limit under one expansion, and its uncertainty, which is NaN where the expansion does not hold."""
    powers, (lowest, highest), checked_with, share = expansion
    earlier, later = np.diff(values[-3:], axis=0)
    ratio, terms = later / earlier, min(len(values), len(powers))
    limit = _limit(values[-terms:], powers[:terms])
    if len(values) > checked_with:
        latest, before = values[-checked_with:], values[-checked_with - 1 : -1]
        error = share * np.abs(_limit(latest, powers[:checked_with]) - _limit(before, powers[:checked_with]))
    else:
        # Three values can lie on a line by chance, so the second term is at least to the first as that is to all.
        second_term = np.abs(later) * np.clip(np.abs(later) / size, 0.01, 1)
        error = np.maximum(np.abs(limit - _limit(values, powers[:2])), second_term)
    if may_be_slow and len(values) == 3:
        # They cannot show a root of the step behind the step. Their ratio chooses, and the other is the doubt.
        other = _FIRST_ORDER if expansion is _HALF_ORDER else _HALF_ORDER
        error = error + np.abs(limit - _limit(values, other.powers[:3]))
        lowest, highest = (
            (SLOW_RATIO, highest) if expansion is _HALF_ORDER else (lowest, min(highest, SLOW_RATIO))
        )
    # If the changes fall more slowly than they should, and go on so, they add up to this (Aitken's method).
    geometric = values[-1] + later * ratio / (1 - ratio)
    error = np.where(ratio > 1.1 * 0.5 ** powers[1], np.maximum(error, np.abs(geometric - limit)), error)
    return limit, np.where((lowest < ratio) & (ratio < highest), error, np.nan)


def _limit(values: Floats, powers: tuple[float, ...]) -> Floats:
    return np.asarray(values[-1] + weights_at_zero(powers, len(values)) @ (values - values[-1]))


def _keeping_sign(limit: Floats, values: Floats) -> Floats:
    """What is never negative has no negative limit."""
    return np.where((values >= 0).all(axis=0), np.maximum(limit, 0), limit)


def linear_limit(
    values: Floats, stderr_of: Callable[[Floats], Floats], *, may_be_slow: bool = False
) -> Extrapolated:
    """From sampled `values` on two or three steps. A curve would magnify their noise, so a line is fitted.

    `stderr_of` gives the standard errors of any weighted sum of them. The limit's weights are those of
    `weights_at_zero` for the powers 0 and 1. Only what stands out of the noise counts as uncertainty.
    """
    count = len(values)
    line = weights_at_zero((0, 1), count)

    def significant(weights: Floats) -> Floats:
        difference = np.abs(weights @ (values - values[-1]))
        return np.where(difference > _SIGNIFICANT_ERRORS * np.nan_to_num(stderr_of(weights)), difference, 0.0)

    with np.errstate(all="ignore"):
        # The second term is taken to be to the first as that is to the value.
        correction = significant(line - (np.arange(count) == count - 1))
        uncertainty = correction * np.clip(np.nan_to_num(correction / np.abs(values[-1])), 0.1, 1)
        if count == 3:
            uncertainty += significant(weights_at_zero((0, 1, 2), 3) - line)
        if may_be_slow:
            uncertainty += np.abs((weights_at_zero((0, 0.5), count) - line) @ (values - values[-1]))
        limit = np.where((values == values[-1]).all(axis=0), values[-1], _limit(values, (0, 1)))
    return Extrapolated(_keeping_sign(limit, values), np.where(np.isfinite(uncertainty), uncertainty, np.inf))
