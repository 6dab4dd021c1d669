"""The tables of an evaluation, and the same tables of standard errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats
from virmalab.errors import VirmalabError, suggestion
from virmalab.inference.exact import Survival
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.estimates import FAILED, Figure, peak_error
from virmalab.language.expr import ZERO, Expr, op
from virmalab.model import Model, compiled
from virmalab.network.case import Case
from virmalab.network.evidence import Observation
from virmalab.network.measures import Measure, slice_weights
from virmalab.network.nodes import Network
from virmalab.studies.common.given import evidence_on
from virmalab.studies.common.measuring import Estimate, indicator_rows, measure_values
from virmalab.studies.common.method import Method
from virmalab.studies.evaluate.figures import (
    Figures,
    node_questions,
    sampled_part,
    summary_columns,
)


@dataclass(frozen=True, eq=False, repr=False)
class Tables(ABC):
    """Every table is a new DataFrame, indexed by time or by name."""

    model: Model
    _figures: Figures
    _observations: tuple[Observation, ...]
    _filtered: bool
    _method: Method

    @abstractmethod
    def _of_sum(self, terms: Sequence[Expr]) -> Floats:
        """The figure of a sum of questions in each slice."""

    @abstractmethod
    def _reduced(self, reduction: str, terms: Sequence[Expr]) -> float: ...

    @abstractmethod
    def _of_estimate(self, estimate: Estimate) -> float: ...

    @property
    def times(self) -> Floats:
        """The time of each slice, in the model's unit."""
        return self._case.times

    @property
    def measures(self) -> dict[str, float]:
        """The measures that were asked of `evaluate`."""
        return {text: self._of_estimate(estimate) for text, estimate in self._figures.measures.items()}

    @property
    def series(self) -> pd.DataFrame:
        """The expected value of each indicator, and of each `indicator.term`, in each slice."""
        return self._by_time(
            {row: self._of_sum(terms) for row, terms in indicator_rows(self._network).items()}
        )

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each indicator and term: total, mean, rate and peak, and perhaps discounted."""
        rows, columns = indicator_rows(self._network), summary_columns(self._case)
        cells = [[self._reduced(column, terms) for column in columns] for terms in rows.values()]
        return pd.DataFrame(cells, index=pd.Index(list(rows), name="indicator"), columns=columns, dtype=float)

    def marginal(self, node: str) -> pd.DataFrame:
        """The probability of each state of a node in each slice. For a number, its mean."""
        return self._by_time(self._marginal(node))

    def measure(self, text: str, /) -> float:
        """Any measure, such as ``"rate(breaks) * year"`` or ``"mean(weld == broken)"``."""
        if text in self._figures.measures:
            return self._of_estimate(self._figures.measures[text])
        inner = compiled(self.model)
        evidence = evidence_on(inner, self._observations)
        case = inner.case if evidence is None else inner.case.on(evidence.network)
        asked = [inner.measure(text)]
        (estimate,) = measure_values(case, asked, evidence, filtered=self._filtered, method=self._method)
        return self._of_estimate(estimate)

    @property
    def _case(self) -> Case:
        return compiled(self.model).case

    @property
    def _network(self) -> Network:
        return self._case.network

    @property
    def _is_filtered(self) -> bool:
        return self._filtered and bool(self._observations)

    def _expected(self, terms: Sequence[Expr]) -> Floats:
        unknown = np.full(self._case.slices, np.nan)
        return np.asarray(np.sum([self._figures.series.get(term, unknown) for term in terms], axis=0))

    def _survival(self) -> tuple[Survival, Expr]:
        curves, failure = self._figures.survival, self._network.failure
        if curves is None or failure is None:
            raise VirmalabError(" ".join(self._figures.gaps) if failure else "this model has no `failure`")
        return curves, failure

    def _by_time(self, columns: Mapping[str, Floats]) -> pd.DataFrame:
        return pd.DataFrame(dict(columns), index=pd.Index(self.times, name="time"), copy=True)

    def _marginal(self, name: str) -> dict[str, Floats]:
        nodes = self._network.nodes
        if name not in nodes:
            raise VirmalabError(f"the model has no node `{name}`; {suggestion(name, nodes)}")
        if name in self._network.measurements:
            advice = "ask for what it reads, or see its readings in simulated records"
            raise VirmalabError(f"`{name}` is a number that is measured, so it has no marginal; {advice}")
        series = (self._of_sum([question]) for question in node_questions(nodes[name]))
        pairs = list(zip(nodes[name].states or ["mean"], series, strict=True))
        return dict(pairs[::-1] if nodes[name].is_condition else pairs)

    def _marginals(self) -> dict[str, dict[str, Floats]]:
        network = self._network
        return {name: self._marginal(name) for name in network.nodes if name not in network.measurements}


@dataclass(frozen=True, eq=False, repr=False)
class StandardErrors(Tables):
    """The standard error of each figure of an evaluation of `model`, under the same name: 0 where that is exact."""

    @property
    def reliability(self) -> pd.DataFrame:
        """By time: the error of each column of the evaluation's `reliability`."""
        curves, failure = self._survival()
        error, sample = self._of_sum([FAILED]), self._figures.sample
        hazard = residual = error
        if sample is not None and FAILED in sample.series:
            with np.errstate(all="ignore"):
                hazard, residual = _survival_errors(curves, sample.histories)
        columns = {"reliability": error, "unreliability": error, "hazard": hazard}
        others = {
            "availability": self._of_sum([failure]),
            "residual_life_at_least": self.model.step * residual,
        }
        return self._by_time(columns | others)

    def __repr__(self) -> str:
        return f"Standard errors\n{self.summary}"

    def _sampled(self, terms: Sequence[Expr]) -> Expr:
        return sampled_part(terms, self._figures.sampled)

    def _of_sum(self, terms: Sequence[Expr]) -> Floats:
        sample, part = self._figures.sample, self._sampled(terms)
        return np.zeros(self._case.slices) if sample is None or part is ZERO else sample.errors[part]

    def _figure(self, reduction: str, terms: Sequence[Expr]) -> Figure | None:
        """Of the terms that are sampled, if any is."""
        sample, part = self._figures.sample, self._sampled(terms)
        if sample is None or part is ZERO:
            return None
        return sample.figure(self._case, Measure(reduction, op(reduction, part)))

    def _reduced(self, reduction: str, terms: Sequence[Expr]) -> float:
        if reduction == "peak":
            errors = self._of_sum(terms)
            return peak_error(self._expected(terms), errors) if errors.any() else 0.0
        if reduction in ("mean", "rate"):
            return self._reduced("total", terms) * float(slice_weights(reduction, self._case)[0])
        return 0.0 if (figure := self._figure(reduction, terms)) is None else figure.stderr

    def _of_estimate(self, estimate: Estimate) -> float:
        return estimate.stderr or 0.0

    @property
    def _of_mean_time_to_failure(self) -> float:
        return self.model.step * self._reduced("total", [SURVIVED])


def _survival_errors(curves: Survival, histories: float) -> tuple[Floats, Floats]:
    """Of the hazard and of the residual life in steps, from the histories that have survived so far."""
    alive, hazard = curves.reliability, curves.hazard
    at_risk = histories * np.concatenate([[1], alive[:-1]])
    spread = hazard * (1 - hazard)
    steps = np.cumsum(alive[::-1])[::-1]
    squares = 2 * np.cumsum(steps[::-1])[::-1] - steps
    variance = np.maximum(squares / alive - (steps / alive) ** 2, 0)
    # Where none or all of them failed, the error is half the bound on what was not seen.
    of_hazard = np.where(spread > 0, np.sqrt(spread / at_risk), 1.5 / at_risk)
    return of_hazard, np.sqrt(variance / (histories * alive))
