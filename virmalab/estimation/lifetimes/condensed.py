"""A short table whose likelihood is close to that of a long one, under any smooth law.

The log-likelihood is a sum of functions of single ages: those of the failures, of the survivors, and of the entries,
which count as negative survivors. Each run of neighbouring ages gives way to the two points of Gauss's rule, which
keep its count and the first three moments of its log age.
"""

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.files.lifetimes import Lifetimes

_RUNS = 60


def condensed(data: Lifetimes) -> Lifetimes:
    """Failures between two ages are kept as they are. So is the whole table, if it would not be much shorter."""
    between = data.between
    columns = [(data.left[between], data.right[between], data.count[between])]
    ages, counts = _gauss_points(data.left[data.exact], data.count[data.exact])
    columns.append((ages, ages, counts))
    for sign, all_ages in ((1, np.where(data.failed, 0, data.left)), (-1, data.entry)):
        ages, counts = _gauss_points(all_ages[all_ages > 0], data.count[all_ages > 0])
        columns.append((ages, np.full(len(ages), np.inf), sign * counts))
    left, right, count = map(np.concatenate, zip(*columns, strict=True))
    return Lifetimes(np.zeros(len(left)), left, right, count) if 2 * len(left) < len(data.left) else data


def _gauss_points(ages: Floats, counts: Floats) -> tuple[Floats, Floats]:
    ages, places = np.unique(ages, return_inverse=True)
    counts = np.bincount(places, counts).astype(float)
    if len(ages) <= 2 * _RUNS:
        return ages, counts
    # The runs are shortest at both ends, where the ages are far apart.
    runs = (np.arccos(np.linspace(1, -1, len(ages))) / np.pi * (_RUNS - 1e-9)).astype(int)
    runs = np.unique(runs, return_inverse=True)[1]
    totals, logs = np.bincount(runs, counts), np.log(ages)
    means = np.bincount(runs, counts * logs) / totals
    variances, thirds = (np.bincount(runs, counts * (logs - means[runs]) ** k) / totals for k in (2, 3))
    centres = thirds / (2 * variances + 1e-30)
    radii = np.sqrt(centres**2 + variances) + 1e-30
    sides = np.array([[-1], [1]])
    weights = totals * (1 - sides * centres / radii) / 2
    return np.exp(means + centres + sides * radii).ravel(), weights.ravel()
