"""Simulated histories one by one: as the records that `fit` and `prognose` read, or as a distribution."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError, suggestion
from virmalab.inference.continuous import REMOVING, in_each_real_history
from virmalab.inference.query import Query
from virmalab.inference.sampling.estimates import in_each_history
from virmalab.inference.sampling.forward import Chunk, Sampler
from virmalab.model import ModelLike, compiled
from virmalab.network.measures import indicator_totals
from virmalab.network.nodes import UNMEASURED, Node
from virmalab.studies.common.arguments import listed, whole_number

_KEYS = ("unit", "time")
_MOST_CELLS = 50_000_000
_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def simulated_records(
    model: ModelLike, units: int, *, nodes: str | Iterable[str] | None = None, seed: int = 0
) -> pd.DataFrame:
    """A row for each unit and slice in which something is recorded, and for each unit's last slice.

    `nodes` are by default the inspections and the actions, or every node if there are none.
    A node that is neither is recorded in every slice.
    """
    case, families = compiled(model).case, compiled(model).names.families
    declared = case.network.nodes
    if nodes is None:
        names = [name for name, node in declared.items() if node.happens is not None] or list(declared)
    else:
        names = listed(name for family in listed(nodes) for name in families.get(family, [family]))
    for name in names:
        if name not in declared:
            raise VirmalabError(f"the model has no node `{name}`; {suggestion(name, declared)}")
    if not names:
        raise VirmalabError("records need at least one node")
    units = whole_number("units", units, 1)
    chosen, first, tables, cells = [declared[name] for name in names], 1, [], 0
    for chunk in Sampler(seed).chunks(case, range(units), records=[node.value for node in chosen]):
        tables.append(_rows(chunk, chosen, case.times, first))
        first, cells = first + chunk.records.shape[2], cells + tables[-1].size
        if cells > _MOST_CELLS:
            advice = "ask for fewer units or nodes"
            raise VirmalabError(f"these records would pass {_MOST_CELLS:,} cells; {advice}")
    return pd.concat(tables, ignore_index=True)


def _rows(chunk: Chunk, nodes: list[Node], times: Floats, first_unit: int) -> pd.DataFrame:
    by_node = chunk.records.transpose(1, 2, 0)
    kept = np.any([_is_recorded(node, values) for node, values in zip(nodes, by_node, strict=True)], axis=0)
    kept[:, -1] = True
    units, slices = np.nonzero(kept)
    # Rounding takes 0.30000000000000004 back to the 0.3 that the step stands for.
    dates = np.array([float(f"{time:.12g}") for time in times])
    cells = [_cells(node, values[kept]) for node, values in zip(nodes, by_node, strict=True)]
    table = pd.DataFrame(dict(enumerate([units + first_unit, dates[slices], *cells])))
    names = [node.name for node in nodes]
    return table.set_axis([*(f"record_{key}" if key in names else key for key in _KEYS), *names], axis=1)


def _is_recorded(node: Node, values: Floats) -> np.ndarray:
    if node.role == "action":
        return np.asarray(values != 0)
    if node.role == "inspection" and node.states is not None:
        return np.asarray(values != node.states.index(UNMEASURED))
    return ~np.isnan(values)


def _cells(node: Node, values: Floats) -> "Floats | pd.Series[str]":
    if node.states is None:
        return values
    words = ["no", "yes"] if node.role == "action" else [None if s == UNMEASURED else s for s in node.states]
    return pd.Series(np.array(words, dtype=object)[values.astype(np.intp)])


def distribution(query: Query, text: str) -> "pd.Series[float]":
    """The value of a measure, or the total of an indicator or a term, in each history."""
    model, method = compiled(query.model), query.method
    measure = indicator_totals(model.network).get(text) or model.measure(text)
    runs = method.runs_for(model.case)
    if runs > _MOST_CELLS:
        raise VirmalabError(f"a distribution holds at most {_MOST_CELLS:,} histories; lower --runs")
    if query.is_continuous:
        values = in_each_real_history(
            query.with_method(name=None, runs=None).refiner(REMOVING), measure, runs
        )
    else:
        values = in_each_history(method.sampler, model.case, runs, measure)
    if undefined := np.isnan(values).sum():
        problem = f"`{text}` is not a number in {undefined:,} of {runs:,} histories"
        raise VirmalabError(f"{problem}; look for 0 / 0")
    return pd.Series(values, index=pd.RangeIndex(1, runs + 1, name="unit"), name=text)


def quantile_table(values: "pd.Series[float]") -> pd.DataFrame:
    """Each quantile with its 95% interval, from order statistics. An unknown end is blank."""
    from scipy.stats import binom

    ordered, shares = np.concatenate([[np.nan], np.sort(values), [np.nan]]), np.array(_QUANTILES)
    ranks = {
        "quantile": np.ceil(shares * len(values) - 1e-9),
        "low": binom.ppf(0.025, len(values), shares),
        "high": binom.ppf(0.975, len(values), shares) + 1,
    }
    columns = {name: ordered[rank.astype(np.intp)] for name, rank in ranks.items()}
    return pd.DataFrame(columns, index=pd.Index(shares, name="probability"))
