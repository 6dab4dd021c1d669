"""The demand of a fleet in each period, and the stock that covers it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError, suggestion
from virmalab.model import Model
from virmalab.studies.common.result import Result, Section
from virmalab.studies.spares.demand import Demand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = {"shortage_risk": "risk of shortage", "stderr": "std. error of the mean"}
_MOST_DEMANDS_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class Spares(Result):
    """What `spares` returns: for each count and period, the fleet's demand and the stock that covers it.

    `model` is the one that was given, and `notes` holds the caveats on the figures.
    """

    model: Model
    notes: tuple[str, ...]
    _fleet: int
    _confidence: float
    _ends: Floats
    """The time at which each period ends."""
    _demands: Mapping[str, Sequence[Demand]]
    _sampled: Sequence[str]
    _runs: int
    _seed: int

    @property
    def table(self) -> pd.DataFrame:
        """By `count`, `from` and `to`: the `spares` needed, the `shortage_risk` that they run out, and the
        `mean` and the `variance` of the fleet's demand. `stderr` is that of the mean, and 0 if it is exact."""
        rows = [
            (name, start, end, *own.cover(self._confidence), own.mean, own.variance, self._stderr(name, own))
            for name, demands in self._demands.items()
            for start, end, own in zip([0.0, *self._ends[:-1]], self._ends, demands, strict=True)
        ]
        columns = ["count", "from", "to", "spares", "shortage_risk", "mean", "variance", "stderr"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:3])

    def distribution(self, count: str | None = None, /) -> pd.DataFrame:
        """The probability of each demand for a count, by default the first, with a column for each period's end."""
        count = next(iter(self._demands)) if count is None else count
        if count not in self._demands:
            raise VirmalabError(f"`{count}` was not counted; {suggestion(count, self._demands)}")
        columns = {
            end: pd.Series(own.chances, index=own.numbers)
            for end, own in zip(self._ends, self._demands[count], strict=True)
        }
        return pd.DataFrame(columns).sort_index().fillna(0.0).rename_axis(index="demand", columns="to")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the spares in each period, or the distribution of one count in one period, on `ax` if given."""
        from virmalab.plots import over_time

        table = self.table
        if len(table) > 1:
            return over_time.plot_spares(table, title=self._title, unit=self.model.unit, ax=ax)
        chances = self.distribution().iloc[:, 0]
        return over_time.plot_demand(chances, int(table["spares"].iloc[0]), name=table.index[0][0], ax=ax)

    def _stderr(self, name: str, demand: Demand) -> float:
        return math.sqrt(self._fleet * demand.variance / (self._runs - 1)) if name in self._sampled else 0.0

    @property
    def _title(self) -> str:
        systems = "one system" if self._fleet == 1 else f"a fleet of {self._fleet:,}"
        return f"Spares for {systems}, at {100 * self._confidence:.10g}% confidence"

    def _sections(self) -> list[Section]:
        table = self.table if self._sampled else self.table.drop(columns="stderr")
        unit = f" (unit of time: {self.model.unit})" if self.model.unit else ""
        sections = [Section(self._title + unit, table.rename(columns=_HEADINGS), self.notes)]
        if len(table) == 1 and len(likely := self._likely()) <= _MOST_DEMANDS_SHOWN:
            sections.append(Section("Distribution", likely))
        return sections

    def _likely(self) -> pd.DataFrame:
        chances = self.distribution().iloc[:, 0]
        table = pd.DataFrame({"probability": chances, "at most": chances.cumsum()})
        return table[chances >= min(1e-5, (1 - self._confidence) / 100)]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        distributions = {
            (name, end): pd.Series(own.chances, pd.Index(own.numbers, name="demand"))
            for name, demands in self._demands.items()
            for end, own in zip(self._ends, demands, strict=True)
        }
        long = pd.concat(distributions, names=["count", "to"]).to_frame("probability")
        return {"Spares": self.table, "Distribution": long}

    def _json(self) -> Mapping[str, Any]:
        counts: dict[str, list[Any]] = {name: [] for name in self._demands}
        demands = (demand for own in self._demands.values() for demand in own)
        for row, demand in zip(self.table.reset_index().to_dict("records"), demands, strict=True):
            name = row.pop("count")
            distribution = {"demand": list(demand.numbers), "probability": demand.chances}
            counts[name].append({**row, "exact": name not in self._sampled, "distribution": distribution})
        sampling = {"runs": self._runs, "seed": self._seed} if self._sampled else {}
        return {
            "unit": self.model.unit,
            "method": "sample" if self._sampled else "exact",
            **sampling,
            "fleet": self._fleet,
            "confidence": self._confidence,
            "counts": counts,
            "notes": self.notes,
        }
