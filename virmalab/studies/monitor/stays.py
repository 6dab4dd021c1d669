"""A table of complete stays in one state, as histories and for the test of Kolmogorov and Smirnov."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import warn
from virmalab.description.document import Document
from virmalab.errors import DataError, ModelError, VirmalabError, quoted, suggestion
from virmalab.files.lifetimes import read_lifetimes
from virmalab.files.records import Records
from virmalab.files.records.records import elapsed, slices_of
from virmalab.files.tables.table import DataTable
from virmalab.language.units import length_of
from virmalab.model import Compiled
from virmalab.network.case import MAX_SLICES
from virmalab.network.records import History, Roles, SliceRecord
from virmalab.studies.monitor.arrivals import Arrivals

_OF_PARTIAL_STAYS = ("event", "left", "right", "entry", "count")
HEADINGS = ("date", "time", "unit", *_OF_PARTIAL_STAYS)
ROUGHNESS = 1.3
"""At one p-value, the widest gap between two distributions stands higher than a normal statistic, and so moves
about this much faster through its threshold."""


@dataclass(frozen=True, eq=False)
class Stays:
    name: str
    lengths: Floats
    looks: Integers

    @classmethod
    def of(cls, name: str, arrivals: Arrivals) -> "Stays":
        histories = arrivals.records.histories
        looks = [arrivals.looks_of(place, np.array([own.last]))[0] for place, own in enumerate(histories)]
        return cls(name, np.array([own.entries[-1].time for own in histories]), np.array(looks))

    def across(self, first: int, split: int, last: int) -> float:
        """The two-sample test, as the size of a normal statistic that has the same p-value."""
        from scipy.stats import ks_2samp

        earlier = self.lengths[(first <= self.looks) & (self.looks < split)]
        later = self.lengths[(split <= self.looks) & (self.looks <= last)]
        method = "exact" if min(len(earlier), len(later)) < 50 and len(earlier) < 1000 else "asymp"
        return float(abs(ndtri(max(ks_2samp(earlier, later, method=method).pvalue, 1e-300) / 2)))


def stay_records(model: Compiled, stay: str, table: DataTable) -> Records:
    """Each row is a history of a model that holds that one stay."""
    component, alone = _alone(model, stay)
    case, dates = alone.case, table.require("date").dates(required=True)
    if any(map(table.find, _OF_PARTIAL_STAYS)):
        _refuse_partial_stays(table)
    column = table.require("time")
    lengths = column.times(case.network.unit, required=True)
    column.refuse(lengths > MAX_SLICES * case.step, f"is over {MAX_SLICES:,} steps; check its unit")
    column.refuse(lengths <= 0, "is not the length of a stay, which is over 0")
    if unused := table.unused():
        warn(f"{table.name}: nothing is read in {quoted(unused)}")
    slices = np.maximum(slices_of(lengths, case.step), 1)
    # Each is dated by its end, which must fall on a slice of one calendar.
    ends = slices_of(elapsed(dates, dates.min(), case.network.unit), case.step)
    seconds = 86_400 * case.step / float(length_of("day", case.network.unit) or 1)
    origins = dates.min() + np.round((ends - slices) * seconds).astype("timedelta64[s]")
    histories = []
    for row, length, last, origin in zip(table.rows, lengths.tolist(), slices.tolist(), origins, strict=True):
        entries = [
            SliceRecord(last - 1 + left, ((component, (left,)),), (), (), row, length) for left in (0, 1)
        ]
        histories.append(History(tuple(entries[last == 1 :]), "new", last, str(row), origin))
    return Records(table.name, Roles(alone, (component,)), tuple(histories), len(table))


def _refuse_partial_stays(table: DataTable) -> None:
    lifetimes = read_lifetimes(table)
    if len(lifetimes.left) != len(table) or (lifetimes.count != 1).any():
        raise DataError(f"{table.name}: --stay takes one row for each stay, with no `count`")
    if len(partial := np.flatnonzero((lifetimes.left != lifetimes.right) | (lifetimes.entry > 0))):
        raise DataError(
            f"{table.name}, {table.row_list(partial)}: not a complete stay, which Kolmogorov-Smirnov needs; "
            "give a table of records, without --stay"
        )


def _alone(model: Compiled, stay: str) -> tuple[str, Compiled]:
    data = model.document.data
    laws = {
        f"{component}.{state}": (component, state, law)
        for component, body in (data.get("components") or {}).items()
        for state, law in (body.get("sojourn") or {}).items()
    }
    if stay not in laws:
        raise VirmalabError(
            f"--stay takes COMPONENT.STATE with a `sojourn` law, not `{stay}`; {suggestion(stay, laws)}"
        )
    component, state, law = laws[stay]
    kept: dict[str, Any] = {
        key: data[key] for key in ("virmalab", "time", "parameters", "contexts") if key in data
    }
    body = {"states": [state, f"{state}_left"], "sojourn": {state: law}}
    try:
        return component, Compiled.of(Document({**kept, "components": {component: body}}))
    except ModelError as error:
        raise ModelError(
            f"the law of `{stay}` does not stand alone ({error.problem}); give records, without --stay"
        ) from None
