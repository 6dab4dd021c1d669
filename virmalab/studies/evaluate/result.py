"""The result of an evaluation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError, suggestion
from virmalab.language.expr import Expr
from virmalab.model import compiled
from virmalab.network.measures import reduce_series
from virmalab.studies.common.histories import distribution, simulated_records
from virmalab.studies.common.measuring import Estimate
from virmalab.studies.common.result import Result
from virmalab.studies.common.sections import Section
from virmalab.studies.evaluate import caveats, display, saving
from virmalab.studies.evaluate.tables import StandardErrors, Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Tables, Result):
    """What the policy of `model` costs and risks. Every table is a new DataFrame, indexed by time or by name."""

    _quantiles: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    _cautions: tuple[str, ...] = ()

    @property
    def method(self) -> str:
        """`exact`, or else how the figures that are not were found: `sample` or `mcmc`."""
        sample = self._figures.sample
        return "exact" if sample is None else "sample" if sample.mixing is None else "mcmc"

    @property
    def runs(self) -> int | None:
        """How many histories were sampled, or how many sweeps the chains made."""
        return None if self._figures.sample is None else self._figures.sample.runs

    @property
    def stderr(self) -> StandardErrors:
        """Standard errors: `stderr.summary`, `stderr.marginal(node)`, `stderr.measure(text)` and so on."""
        return StandardErrors(self.model, self._figures, self._observations, self._filtered, self._method)

    @property
    def diagnostics(self) -> dict[str, float] | None:
        """For Markov chains: `chains`, the worst `r_hat` and `effective_size`, and whether they `mixed`."""
        mixing = None if self._figures.sample is None else self._figures.sample.mixing
        return None if mixing is None else {**vars(mixing), "mixed": mixing.has_mixed}

    @property
    def dropped(self) -> float:
        """The probability, in all, of the joint states that were dropped as negligible."""
        return self._figures.dropped

    @property
    def log_likelihood(self) -> float | None:
        """Of the evidence, if there is any and exact inference could take it."""
        return self._figures.log_likelihood

    @property
    def notes(self) -> tuple[str, ...]:
        """What is not exact and why, what a grid biases, and which sampled figures were never seen or are rough."""
        kinds = (
            caveats.on_method,
            caveats.on_measures,
            caveats.on_indicators,
            caveats.on_quantiles,
            caveats.on_failure,
        )
        return tuple(dict.fromkeys(note for kind in kinds for note in kind(self)))

    @property
    def reliability(self) -> pd.DataFrame:
        """By time: reliability, unreliability, hazard per step, availability, and the mean residual life.

        The residual life counts only up to the horizon, so it is a lower bound. Filtered figures rest on
        other evidence in each slice, so they give none.
        """
        curves, failure = self._survival()
        with np.errstate(invalid="ignore"):
            residual = self.model.step * np.cumsum(curves.reliability[::-1])[::-1] / curves.reliability
        if self._is_filtered:
            residual[:] = np.nan
        others = {"availability": 1 - self._expected([failure]), "residual_life_at_least": residual}
        return self._by_time(vars(curves) | others)

    def distribution(self, measure: str) -> "pd.Series[float]":
        """The value of a measure, or the total of an indicator, in each of the sampled histories."""
        self._refuse_evidence("a distribution")
        return distribution(compiled(self.model), measure, self._method)

    def records(self, units: int = 100, *, nodes: str | Iterable[str] | None = None) -> pd.DataFrame:
        """The first histories as a table of records. `nodes` are by default the inspections and actions."""
        self._refuse_evidence("records")
        return simulated_records(self.model, units, nodes=nodes, seed=self._method.seed)

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """An indicator's running total by term, a node's states, or ``"reliability"``.

        By default, the indicator with the most terms. What was sampled has its 95% interval.
        """
        from virmalab.plots import over_time

        network, unit = self._network, self.model.unit
        choices = sorted(network.indicators, key=lambda name: -len(network.indicators[name].terms))
        choices += ["reliability"] if network.failure else []
        choices += [name for name in network.nodes if name not in network.measurements]
        what = what or choices[0]
        if what not in choices:
            raise VirmalabError(f"there is no `{what}` to plot; {suggestion(what, choices)}")
        if what in network.indicators:
            indicator = network.indicators[what]
            terms = self._by_time({term: self._expected([expr]) for term, expr in indicator.terms.items()})
            error = self.stderr._reduced("total", list(indicator.terms.values()))
            return over_time.running_total(
                terms, error=error, name=what, amount_unit=indicator.unit, unit=unit, ax=ax
            )
        if what in network.nodes:
            return over_time.states(
                self.marginal(what), self.stderr.marginal(what), name=what, unit=unit, ax=ax
            )
        curves = self.reliability[["reliability", "availability"]]
        return over_time.reliability(curves, self.stderr.reliability, unit=unit, ax=ax)

    def _refuse_evidence(self, subject: str) -> None:
        if self._observations:
            raise VirmalabError(f"independent histories ignore evidence; ask for {subject} without it")

    def _of_sum(self, terms: Sequence[Expr]) -> Floats:
        return self._expected(terms)

    def _reduced(self, reduction: str, terms: Sequence[Expr]) -> float:
        return reduce_series(reduction, self._expected(terms).astype(np.float64), self._case)

    def _of_estimate(self, estimate: Estimate) -> float:
        return estimate.value

    @property
    def _mean_time_to_failure(self) -> float:
        steps = np.nan if self._is_filtered else 1 + self._survival()[0].reliability.sum()
        return float(self.model.step * steps)

    def _sections(self) -> list[Section]:
        return display.sections(self)

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return saving.sheets(self)

    def _json(self) -> Mapping[str, Any]:
        return saving.content(self)
