"""Changes of a measured value that stand far out from the rest, as those that span a renewal or a turning do.

A change is suspect if it is far from the median rate, in robust standard deviations. Wear that comes in bursts has
such changes too. So the largest suspects are jumps only if the records are much likelier with them drawn apart,
uniformly up to the largest, than with all the changes drawn from one gamma or Wiener process.
"""

import math

import numpy as np

from virmalab.core.arrays import Booleans, Floats

_FEWEST_CHANGES = 5
_SUSPECT_SCORE, _MARKED_SCORE = 4, 2.5
_LEAST_SPREAD = 0.1
"""As a share of the median change: however even the wear, a small departure from it is no jump."""
_LEAST_GAINS = {8: 3.5, 18: 7}
"""Of log-likelihood, by the number of changes: a short table cannot gain much, and is held to less."""
_CUTS_TRIED = 6
_MAD_TO_SIGMA = 1.4826


def _scores(spans: Floats, gains: Floats, usual: Booleans) -> Floats:
    """How far each change is from the median rate of the `usual` ones, in their robust standard deviations."""
    roots = np.sqrt(spans)
    distances = np.abs(gains - np.median((gains / spans)[usual]) * spans) / roots
    spread = max(
        _MAD_TO_SIGMA * np.median(distances[usual]),
        _LEAST_SPREAD * np.median((np.abs(gains) / roots)[usual]),
        _rounding(gains) / np.median(roots) / 2,
    )
    return np.asarray(distances / (spread or 1))


def stand_out(spans: Floats, gains: Floats, marked: Booleans) -> bool:
    """Whether changes that were singled out beforehand are mostly far from the others."""
    if not marked.any() or np.count_nonzero(~marked) < _FEWEST_CHANGES - 1:
        return False
    return bool(np.median(_scores(spans, gains, ~marked)[marked]) > _MARKED_SCORE)


def find_jumps(spans: Floats, gains: Floats) -> Booleans:
    jumps = np.zeros(len(gains), dtype=bool)
    if len(gains) < _FEWEST_CHANGES:
        return jumps
    scores = _scores(spans, gains, ~jumps)
    suspects = np.sort(scores[scores > _SUSPECT_SCORE])[::-1]
    if not len(suspects):
        return jumps
    gaps = suspects / np.append(suspects[1:], scores[scores <= _SUSPECT_SCORE].max(initial=1))
    counts = np.r_[np.geomspace(1, len(suspects), _CUTS_TRIED).round(), np.argsort(-gaps)[:_CUTS_TRIED] + 1]
    direction = -1 if np.median(gains / spans) < 0 or gains.max() <= 0 else 1
    # A change that was rounded to 0 is a small one.
    grown = np.where(gains == 0, _rounding(gains) / 4, direction * gains)
    best = _log_likelihood(spans, grown) + np.interp(
        len(gains), list(_LEAST_GAINS), list(_LEAST_GAINS.values())
    )
    for count in np.unique(counts).astype(int):
        apart = scores >= suspects[count - 1]
        share, width = apart.mean(), max(gains.max(), 0) - min(gains.min(), 0)
        score = apart.sum() * math.log(share / width) + (~apart).sum() * math.log1p(-share)
        if (score := score + _log_likelihood(spans[~apart], grown[~apart])) > best:
            best, jumps = score, apart
    return jumps


def _rounding(gains: Floats) -> float:
    """The step to which readings seem to be rounded, if some changes are 0."""
    return float(np.abs(gains[gains != 0]).min()) if gains.any() and not gains.all() else 0.0


def _log_likelihood(spans: Floats, gains: Floats) -> float:
    """The maximum under a Wiener process, or under a gamma process if that is higher."""
    from scipy.optimize import minimize_scalar
    from scipy.special import gammaln

    time, drift = spans.sum(), gains.sum() / spans.sum()
    least = (_LEAST_SPREAD * np.median(np.abs(gains))) ** 2 / spans.mean()
    squares = ((gains - drift * spans) ** 2 / spans).sum()
    variance = max(squares / len(gains), least, 1e-300)
    wiener = -float(np.log(2 * np.pi * variance * spans).sum() + squares / variance) / 2
    if (gains <= 0).any():
        return wiener
    lengths, repeats = np.unique(spans, return_counts=True)
    logs = np.log(gains)
    weighted, plain = (spans * logs).sum(), logs.sum()

    def loss(log_shape: float) -> float:
        shape = math.exp(log_shape)  # the best rate is shape / drift
        terms = shape * (time * math.log(shape / drift) + weighted - time) - plain
        return float((gammaln(shape * lengths) * repeats).sum() - terms)

    highest = math.log(drift**2 / least)
    found = minimize_scalar(
        loss, bounds=(min(-math.log(spans.mean()), highest) - 8, highest), method="bounded"
    )
    return max(wiener, -float(found.fun))
