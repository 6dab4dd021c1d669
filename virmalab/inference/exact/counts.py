"""The distribution of a count over each period, from a counter that is carried with what it counts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import Location
from virmalab.inference.exact.elimination import addends
from virmalab.inference.exact.refusals import NotExactError
from virmalab.inference.exact.series import exact_series
from virmalab.language.expr import ONE, ZERO, Expr, const, equals, op, ref
from virmalab.network.case import Case
from virmalab.network.clusters import independent_groups
from virmalab.network.nodes import Grid, Level, Node

_COUNTER = "the count"
_TAIL = 1e-13
"""How much probability the greatest count that is followed may hold."""
_MOST = 4096


def is_no_count(expr: Expr) -> Expr:
    return op("or", op("lt", expr, ZERO), op("not", op("eq", expr, op("floor", expr))))


def count_distributions(case: Case, count: Expr, closes: Expr, ends: Integers) -> list[Floats] | None:
    """The probability of 0, 1, 2, ... in each period; None if `count` can be something else.

    `closes` is true in the last slice of a period, and `ends` are the positions of those slices.
    """
    apart = [op("add", *group) for group in independent_groups(case.network, addends(count))]
    # A count such as `2 - up_1 - up_2` is one only as a whole.
    for groups in (apart, [count]):
        if not exact_series(case, [is_no_count(group) for group in groups]).values.any():
            tables = [_counted(case, group, closes, ends) for group in groups]
            return [_sum_of(own) for own in zip(*tables, strict=True)]
    return None


def _sum_of(independent: Sequence[Floats]) -> Floats:
    chances: Floats = reduce(np.convolve, independent)
    return chances[: np.flatnonzero(chances)[-1] + 1]


def _counted(case: Case, count: Expr, closes: Expr, ends: Integers) -> Floats:
    """By period and by count."""
    sums = np.cumsum(exact_series(case, [count]).values[0])[ends]
    mean = float(np.diff(sums, prepend=0).max())
    most = int(mean + 8 * np.sqrt(mean)) + 8
    while most <= _MOST:
        so_far = op("min", op("add", ref("level", _COUNTER), count), const(most))
        # Spaces are in no name of a user's, and a grid of whole numbers holds a count exactly.
        counter = Level(
            name=_COUNTER,
            start=ZERO,
            growth=op("flow", ZERO),
            requirements=(),
            grid=Grid(ZERO, const(most), ONE),
            is_set=ONE,
            set_to=op("if", closes, ZERO, so_far),
        )
        network = replace(
            case.network,
            nodes={**case.network.nodes, _COUNTER: Node(_COUNTER, "level", None, ZERO, Location())},
            levels={**case.network.levels, _COUNTER: counter},
        )
        questions = [equals(so_far, number) for number in range(most + 1)]
        chances = exact_series(case.on(network), questions, sizes=_any_size).values[:, ends].T
        if chances[:, -1].max() <= _TAIL:
            return chances
        most *= 2
    problem = f"one period can hold a count over {_MOST:,}, the limit for an exact distribution"
    raise NotExactError(f"{problem}; use --method sample, or a shorter period", frozenset())


def _any_size(series: Floats) -> Floats:
    return np.ones(len(series))
