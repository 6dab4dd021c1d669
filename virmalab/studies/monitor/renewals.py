"""Histories cut where an action leaves a unit as new, so that a refit need not go through all its earlier life."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from virmalab.files.records import Records
from virmalab.network.records import History
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.problem import Problem


def cut_at_renewals(problem: Problem) -> tuple[Records, tuple[int, ...]]:
    """The pieces, and the slice of its unit's life at which each starts.

    An action renews if cutting there leaves the likelihood as it is, at two unrelated sets of values.
    """
    records, space, x = problem.records, problem.space, problem.starts[0]
    points = [space.named_at(own) for own in (x, x + 0.1 * np.sin(1 + np.arange(len(x))))]
    for action in (name for name in records.roles.events if name not in records.roles.readings):
        shifts, pieces = zip(
            *(own for whole in records.histories for own in _pieces(whole, action)), strict=True
        )
        if len(pieces) == len(records.histories):
            continue
        cut = replace(records, histories=pieces)
        likelihood = Likelihood(cut)
        if all(_is_same(likelihood.value(own), problem.likelihood.value(own)) for own in points):
            return cut, shifts
    return records, (0,) * len(records.histories)


def _is_same(cut: float, whole: float) -> bool:
    return math.isfinite(whole) and math.isclose(cut, whole, rel_tol=1e-11)


def _pieces(history: History, action: str) -> Iterator[tuple[int, History]]:
    cuts = [entry.slice for entry in history.entries[:-1] if action in entry.done and entry.slice]
    yield 0, history.until(cuts[0]) if cuts else history
    for first, last in zip(cuts, [*cuts[1:], history.last], strict=False):
        entries = (
            replace(own, slice=own.slice - first) for own in history.entries if first < own.slice <= last
        )
        yield first, replace(history, entries=tuple(entries), opening="new", last=last - first)
