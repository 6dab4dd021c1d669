"""Observed against expected in groups of observations, and a test of whether the model contradicts its records.

Groups are made only from what was known beforehand: the age, the time since an action, and the previous reading or
the earlier events. So in each, observed minus expected is a sum of martingale differences, with a mean of 0.

For a count O of outcomes with the predicted probabilities p_i, the alternative multiplies all their odds by
exp(d). Its likelihood ratio gives a normal score that holds further into the tails than (O - E) / sd does:

    z = sign(d) * sqrt(2 * max over d of (d * O - sum of log(1 - p_i + p_i * exp(d))))

For n innovations, the sum is normal with variance n, and the sum of squares is chi-squared with n degrees of freedom.

A group is a misfit if its z is significant at `FALSE_ALARMS`, shared among all the groups of all the nodes
(Bonferroni), and if the difference is also large enough to matter. Fitting draws the model towards the records, which
makes the test a little cautious. `benchmarks/misfit.py` measures its false alarms and its power.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc, expit, logit, ndtr, ndtri

from virmalab.core.arrays import Floats, Integers
from virmalab.estimation.predictions import ACTED_ON, NO_READING, Predicted, Predictions, Subject

FALSE_ALARMS = 0.01
LEAST_RATIO, LEAST_SHIFT = 1.2, 0.2
"""What matters: this factor on odds, on a rate or on a spread, or a shift of so many standard deviations."""
ALL, AGE, SINCE_ACTION, PREVIOUS, EARLIER = (
    "all",
    "age",
    "time since action",
    "previous reading",
    "earlier events",
)
FIRST_READING, AFTER_ACTION = "(none)", "(an action since)"
MEAN, SPREAD = "mean innovation", "spread of innovations"
COLUMNS = ["node", "kind", "outcome", "by", "group", "from", "to", "count", "observed", "expected", "sd", "z"]

_MOST_GROUPS, _LEAST_IN_A_GROUP = 8, 10
_SURPLUS = 0.5
"""Of events. Where units differ, those that have had more than expected go on doing so."""
_WIDEST_LOGIT, _CLASSES_PER_LOGIT = 30.0, 4
_CERTAIN, _ALL_BUT_CERTAIN = 1e-9, 1e-4
"""Variances of a count."""
_CONTINUITY = 0.25
"""Taken off the difference of a count, which moves in whole steps. It is half of Yates's, as for a mid-p value."""


def agreement_table(predictions: Predictions) -> pd.DataFrame:
    """A row for each node, outcome and group, with `COLUMNS` and the verdict `misfit`."""
    blocks = [
        block
        for subject, parts in predictions.parts.items()
        for block in _blocks(subject, Predicted(*map(np.concatenate, zip(*parts, strict=True))))
    ]
    if not blocks:
        return pd.DataFrame(columns=COLUMNS).assign(misfit=np.zeros(0, dtype=bool))
    table = pd.DataFrame(
        {
            key: np.concatenate([np.broadcast_to(block[key], len(block["z"])) for block in blocks])
            for key in (*COLUMNS, "matters")
        }
    )
    table = table[(table["sd"] ** 2 > _CERTAIN) | (table["z"] != 0)].reset_index(drop=True)
    # Two states mirror each other, and two ways of grouping can give the same group. A group that is all but
    # certain cannot raise a false alarm, and takes no share.
    distinct = table.assign(z=table["z"].abs().round(6), sd=table["sd"].round(6))
    distinct = distinct.drop_duplicates(["node", "z", "sd"])
    tests = int(((distinct["kind"] == "number") | (distinct["sd"] ** 2 > _ALL_BUT_CERTAIN)).sum())
    is_significant = 2 * ndtr(-table["z"].abs()) < FALSE_ALARMS / max(tests, 1)
    return table[COLUMNS].assign(misfit=is_significant & table["matters"])


def _blocks(subject: Subject, predicted: Predicted) -> Iterator[dict[str, Any]]:
    if not len(predicted.counts):
        return
    for by, groups, labels in _groupings(subject, predicted):
        is_in = groups >= 0
        members = Predicted(*(column[is_in] for column in predicted)) if not is_in.all() else predicted
        counts = np.bincount(groups[is_in], members.counts).astype(float)
        shared = {"node": subject.node, "kind": subject.kind, "by": by, "count": counts.astype(int), **labels}
        if subject.kind == "number":
            yield from (shared | block for block in _of_innovations(members, groups[is_in], counts))
            continue
        for index, outcome in enumerate(subject.outcomes):
            yield shared | {"outcome": outcome} | _of_counts(members, index, groups[is_in], len(counts))


def _groupings(subject: Subject, predicted: Predicted) -> Iterator[tuple[str, Integers, dict[str, Any]]]:
    """Each way of grouping: the group of each observation, or -1, and the `group`, `from` and `to` of each group."""
    weights = predicted.counts * (predicted.expected[:, 0] if subject.kind == "event" else 1)
    no_range = {"from": math.nan, "to": math.nan}
    yield ALL, np.zeros(len(weights), dtype=np.int64), {"group": ALL, **no_range}
    yield AGE, *_ranges(predicted.ages, weights)
    if (predicted.since_action != predicted.ages).any():
        yield SINCE_ACTION, *_ranges(predicted.since_action, weights)
    if subject.kind == "number":
        if not np.isnan(predicted.previous).all():
            yield PREVIOUS, *_ranges(predicted.previous, weights, digits=4)
        return
    if subject.kind == "event":
        if not (predicted.previous > _SURPLUS).any():
            return
        by, previous = EARLIER, np.sign(predicted.previous) * (np.abs(predicted.previous) > _SURPLUS)
        names = {-1: "fewer than expected", 0: "as expected", 1: "more than expected"}
    else:
        by, previous = PREVIOUS, predicted.previous
        names = {NO_READING: FIRST_READING, ACTED_ON: AFTER_ACTION, **dict(enumerate(subject.outcomes))}
    groups, codes = pd.factorize(previous, sort=True)
    if len(codes) > 1:
        yield by, groups, {"group": [names[int(code)] for code in codes], **no_range}


def _ranges(values: Floats, weights: Floats, digits: int = 7) -> tuple[Integers, dict[str, Any]]:
    """A group for each value if they are few, and otherwise ranges of about equal weight."""
    places, distinct = pd.factorize(values, sort=True)
    totals = np.bincount(places[places >= 0], weights[places >= 0])
    group_of = np.arange(len(distinct))
    if len(distinct) > _MOST_GROUPS:
        count = int(np.clip(totals.sum() // _LEAST_IN_A_GROUP, 2, _MOST_GROUPS))
        middles = (np.cumsum(totals) - totals / 2) / totals.sum()
        group_of = np.unique(np.minimum(middles * count, count - 1).astype(int), return_inverse=True)[1]
    firsts = np.flatnonzero(np.diff(group_of, prepend=-1))
    lows, highs = distinct[firsts], distinct[np.append(firsts[1:], len(distinct)) - 1]
    names = [
        f"{low:,.{digits}g}" + f" to {high:,.{digits}g}" * bool(high > low)
        for low, high in zip(lows, highs, strict=True)
    ]
    return np.append(group_of, -1)[places], {"group": names, "from": lows, "to": highs}


def _of_counts(predicted: Predicted, outcome: int, groups: Integers, size: int) -> dict[str, Any]:
    counts, chances = predicted.counts, predicted.expected[:, outcome]
    observed = np.bincount(groups, counts * predicted.observed[:, outcome], size)
    expected = np.bincount(groups, counts * chances, size)
    variance = np.bincount(groups, counts * chances * (1 - chances), size)
    # Nearly equal probabilities are pooled, so that the search below works on (groups, classes).
    classes = ((_logits(chances) + _WIDEST_LOGIT) * _CLASSES_PER_LOGIT).astype(np.int64)
    width = int(classes.max()) + 1
    trials, means = (
        np.bincount(groups * width + classes, each, size * width).reshape(size, width)
        for each in (counts, counts * chances)
    )
    is_used = trials.any(axis=0)
    trials, logits = trials[:, is_used], _logits(means / np.maximum(trials, 1))[:, is_used]
    corrected = observed - np.clip(observed - expected, -_CONTINUITY, _CONTINUITY)
    low, high = np.full(size, -2 * _WIDEST_LOGIT), np.full(size, 2 * _WIDEST_LOGIT)
    for _ in range(32):
        shift = (low + high) / 2
        is_short = (trials * expit(logits + shift[:, None])).sum(axis=1) < corrected
        low, high = np.where(is_short, shift, low), np.where(is_short, high, shift)
    cumulant = (trials * (np.logaddexp(0, logits + shift[:, None]) - np.logaddexp(0, logits))).sum(axis=1)
    z = np.sign(observed - expected) * np.sqrt(2 * np.maximum(shift * corrected - cumulant, 0))
    figures = {"observed": observed, "expected": expected, "sd": np.sqrt(np.maximum(variance, 0))}
    return figures | {
        "z": np.where(np.abs(observed - expected) > _CONTINUITY, z, 0.0),
        "matters": np.abs(shift) > math.log(LEAST_RATIO),
    }


def _logits(chances: Floats) -> Floats:
    return np.asarray(np.clip(logit(np.clip(chances, 0, 1)), -_WIDEST_LOGIT, _WIDEST_LOGIT))


def _of_innovations(predicted: Predicted, groups: Integers, counts: Floats) -> Iterator[dict[str, Any]]:
    sums, squares = (
        np.bincount(groups, predicted.counts * predicted.observed[:, 0] ** power) for power in (1, 2)
    )
    mean, spread = sums / counts, np.sqrt(squares / counts)
    figures = {"observed": mean, "expected": 0.0, "sd": counts**-0.5, "z": sums / np.sqrt(counts)}
    yield {"outcome": MEAN, **figures, "matters": np.abs(mean) > LEAST_SHIFT}
    tails = np.maximum(np.minimum(chdtr(counts, squares), chdtrc(counts, squares)), 1e-300)
    z = np.where(chdtr(counts, squares) < 0.5, 1, -1) * ndtri(tails)
    figures = {"observed": spread, "expected": 1.0, "sd": (2 * counts) ** -0.5, "z": z}
    yield {"outcome": SPREAD, **figures, "matters": (spread > LEAST_RATIO) | (spread < 1 / LEAST_RATIO)}
