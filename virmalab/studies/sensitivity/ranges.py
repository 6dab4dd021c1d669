"""What parameters do over whole ranges: their swings one at a time, and their Sobol indices all together."""

import math
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from numbers import Integral
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from virmalab.errors import ModelError, VirmalabError
from virmalab.inference.query import EstimateTable, Query, Settings
from virmalab.model import Compiled
from virmalab.studies.common.vary.entries import read_vary
from virmalab.studies.common.vary.variables import Choices, Interval, Steps

Range = Interval | Steps | tuple[float, ...]
"""A tuple holds the only values, in order."""
ERRORS_IN_95 = NormalDist().inv_cdf(0.975)
_FEWEST_SAMPLES = 8
_MOST_EVALUATIONS = 1_000_000
_ROUNDING = 1e-12


def read_ranges(model: Compiled, vary: Mapping[str, Any]) -> dict[str, Range]:
    ranges: dict[str, Range] = {}
    for name, variable in read_vary(model, vary).items():
        if not isinstance(model.case.values.get(name), float):
            raise VirmalabError(f"`{name}` is not one number, so it has no range; vary it with `sweep`")
        if variable.size == 1:
            raise VirmalabError(f"give `{name}` two values or more: FROM:TO, FROM:TO:STEP, or a list")
        if isinstance(variable, Choices):
            ranges[name] = tuple(np.sort(np.array(variable.options, dtype=float)).tolist())
        elif isinstance(variable, Interval | Steps):
            ranges[name] = variable
    return ranges


def written(value: float) -> str:
    return "never" if value == math.inf else f"{value:g}"


def described(own: Range) -> str:
    """The values that a parameter takes, all equally likely."""
    if isinstance(own, tuple):
        return " or ".join(map(written, own))
    steps = f" in steps of {own.step:g}" if isinstance(own, Steps) else ""
    return f"from {_at(own, 0.0):g} to {_at(own, 1.0):g}{steps}"


def swings(trials: Query, ranges: Mapping[str, Range]) -> pd.DataFrame:
    """Each measure at the two ends of each range, the other parameters staying as they are."""
    columns = {}
    ends = [{name: _at(own, share)} for share in (0.0, 1.0) for name, own in ranges.items()]
    found, count = _evaluated(trials, "Ranges", ends), len(ranges)
    for side, rows in (("low", slice(count)), ("high", slice(count, None))):
        columns[side] = [value for end in ends[rows] for value in end.values()] * len(trials.texts)
        columns[f"at_{side}"] = found.values[rows].T.ravel().tolist()
        columns[f"at_{side}_stderr"] = found.stderr[rows].T.ravel().tolist()
    order = ["low", "high", "at_low", "at_high", "at_low_stderr", "at_high_stderr"]
    return pd.DataFrame(columns, _index(trials, ranges))[order]


def check_sobol(samples: object, ranges: Mapping[str, Range]) -> None:
    """Refuse before any work is done."""
    if not (
        isinstance(samples, Integral) and int(samples) >= _FEWEST_SAMPLES and int(samples).bit_count() == 1
    ):
        raise VirmalabError(
            f"`sobol` is a number of samples, a power of 2 such as 256 or 1024, not {samples!r}"
        )
    if len(ranges) < 2:
        raise VirmalabError("Sobol indices share out a variance among parameters; --vary at least two")
    if (evaluations := int(samples) * (len(ranges) + 2)) > _MOST_EVALUATIONS:
        problem = (
            f"these Sobol indices take {evaluations:,} evaluations, and the limit is {_MOST_EVALUATIONS:,}"
        )
        raise VirmalabError(f"{problem}; lower --sobol")
    if find_spec("SALib") is None:
        raise VirmalabError("Sobol indices need SALib: pip install 'virmalab[sobol]'")


def sobol_indices(trials: Query, ranges: Mapping[str, Range], samples: int) -> pd.DataFrame:
    """The largest total index first. A measure that does not vary, or is not finite, has none."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": [[0, 1]] * len(ranges)}
    seed = trials.method.seed
    points = [
        {name: _at(own, share) for (name, own), share in zip(ranges.items(), shares, strict=True)}
        for shares in sample(problem, samples, calc_second_order=False, seed=seed)
    ]
    indices = np.full((len(trials.texts), len(ranges), 4), math.nan)
    for rows, values in zip(indices, _evaluated(trials, "Sobol samples", points).values.T, strict=True):
        size = np.abs(values).max()
        if math.isfinite(size) and np.ptp(values) > _ROUNDING * size:
            # SALib takes a seed of 0 for none.
            found = analyze(problem, values / size, calc_second_order=False, seed=seed + 1)
            errors = (found[key] / ERRORS_IN_95 for key in ("S1_conf", "ST_conf"))
            rows[:] = np.column_stack([found["S1"], found["ST"], *errors])
    columns = ["first_order", "total", "first_order_stderr", "total_stderr"]
    table = pd.DataFrame(indices.reshape(-1, len(columns)), _index(trials, ranges), columns)
    return table.sort_values("total", ascending=False, kind="stable")


def _at(own: Range, share: float) -> float:
    """The value that has this share of the range below it."""
    if isinstance(own, Interval):
        return float((1 - share) * own.low + share * own.high)
    size = len(own) if isinstance(own, tuple) else own.size
    position = min(int(share * size), size - 1)
    return float(own[position] if isinstance(own, tuple) else own.value(position))


def _index(trials: Query, ranges: Mapping[str, Range]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([trials.texts, list(ranges)], names=["measure", "parameter"])


def _evaluated(trials: Query, label: str, points: Sequence[Settings]) -> EstimateTable:
    outcomes = trials.run_many(label, points)
    for place, refusal in outcomes.refusals.items():
        where = ", ".join(f"{name} = {written(value)}" for name, value in points[place].items())
        raise ModelError(f"{refusal.problem}; the ranges reach {where}, so narrow them", refusal.location)
    return outcomes
