"""A measure as a closed form, or as a Taylor polynomial."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
import sympy as sp
from flint import fmpq_mpoly

from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.gradients.chain_rule import ReductionSolvers
from virmalab.inference.query import Query
from virmalab.inference.symbolic.arithmetic import (
    Arithmetic,
    ExactArithmetic,
    FloatSeriesArithmetic,
    FormulaBudget,
    FormulaTooLargeError,
    SupportArithmetic,
)
from virmalab.inference.symbolic.chain import Coefficient, Ratio, RatioSeries, RingSolver
from virmalab.inference.symbolic.closed_form import ClosedForm, NamedPolynomials
from virmalab.inference.symbolic.rings import ClosedRing, Ring, TaylorRing
from virmalab.inference.symbolic.translator import Translator
from virmalab.language.expr import STEP, Expr, param, parts
from virmalab.network.case import Case
from virmalab.network.measures import OF_FAILURE, OVER_SLICES, Measure, slices_until
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.network.timeline import Timeline

_MOST_GENERATORS, _MOST_SERIES_TERMS = 2000, 2000
_SHARE_FOR_FRACTIONS = 0.1
"""Of the budget, what a Taylor polynomial may spend in fractions before it turns to floats."""


def refuse_what_has_no_formula(measure: Measure, case: Case) -> None:
    for reduction in measure.reductions:
        if reduction.op == "peak" and case.slices > 1:
            raise ModelError(
                "`peak` has no single formula, since the slice of the peak changes with the parameters; ask for "
                "`final(...)` with the horizon at the slice that you want, or use `sensitivity` or `sweep`"
            )
        if reduction.op not in (*OVER_SLICES, *OF_FAILURE):
            raise ModelError(
                "`long_run`, `mttf` and `mean_residual_life` have no formula; ask for a measure over a long "
                "horizon, or use `sweep`"
            )
    outermost = set(measure.reductions)
    for part in parts([measure.expr], outermost.__contains__):
        if (part.whole or part.op == "mod") and not outermost.isdisjoint(parts([part])):
            raise ModelError(
                "a formula cannot compare or round a measure; ask for the measure, and solve that"
            )


class _IrrationalError(Exception):
    """Fractions are no use, since a number has been rounded."""


class FormulaBuilder:
    """Works out a measure's reductions over a ring, on the model and the evidence of a query, and combines them."""

    @np.errstate(all="ignore")
    def __init__(self, query: Query, measure: Measure, names: Sequence[str], max_terms: int) -> None:
        self._query, self._measure, self._case = query, measure, query.case_at({})[0]
        self._budget = partial(FormulaBudget, max_terms)
        self._plan = ReductionSolvers(self._case, measure.reductions)
        stepped = self._plan.stepped_names([measure.expr])
        if refused := [name for name in names if name in stepped]:
            raise ModelError(
                f"{quoted(refused)} cannot be a symbol: a parameter that shapes the calendar, or sets a threshold, "
                "acts in jumps; vary it with `sweep`, or ask for one formula for each value"
            )
        self._translator = Translator(self._case, names)
        self._translator.constant.note(measure.requirements)
        self._in_sympy = cache(self._translator.slot)
        self._weights = {r: self._slice_weights(r.op) for r in measure.reductions if r.op in OVER_SLICES}
        current = Translator(self._case, ()).constant
        self._point = {symbol: current.of(param(name)) for name, symbol in self._translator.symbols.items()}

    @np.errstate(all="ignore")
    def closed_form(self) -> ClosedForm:
        """It raises `FormulaTooLargeError` as soon as the terms, or the forecast of the work, pass their limit."""
        reached = dict.fromkeys(weight for weights in self._weights.values() for weight in weights)
        polynomials: dict[sp.Symbol, fmpq_mpoly] = {}

        def may_be_nonzero(table: CoefficientTable, slot: int) -> bool:
            reached[expression := self._in_sympy(table, slot)] = None
            return bool(expression != 0)

        def named(polynomial: fmpq_mpoly) -> sp.Expr:
            if polynomial.is_constant():
                number = polynomial.leading_coefficient()
                return sp.Rational(int(number.p), int(number.q))
            polynomials[name := sp.Dummy()] = polynomial
            return name

        # A ring's generators must be known beforehand, so a first run finds the coefficients that are reached.
        self._series(may_be_nonzero, support := SupportArithmetic(self._budget()))
        ring, budget = ClosedRing(reached), self._budget(edges_ahead=support.edge_count)
        if len(ring.generators) > _MOST_GENERATORS:
            raise FormulaTooLargeError(f"it is built of {len(ring.generators):,} different functions")
        reduced = {
            reduction: sp.Add(*(named(top) / named(bottom) for top, bottom in map(_in_lowest_terms, ratios)))
            for reduction, ratios in self._reduced(ring, ExactArithmetic(ring, budget)).items()
        }
        outer = self._translator.measure(self._measure.expr, reduced)
        budget.check_terms(sum(map(len, polynomials.values())))
        return self._result(outer, ring, polynomials).telescoped()

    @np.errstate(all="ignore")
    def taylor_polynomial(self, order: int) -> ClosedForm:
        """In fractions where the model is rational and they stay manageable; otherwise in floating point."""
        if (terms := math.comb(order + len(self._point), order)) > _MOST_SERIES_TERMS:
            limit = f"the limit is {_MOST_SERIES_TERMS:,}"
            raise TooLargeError(f"this Taylor polynomial has {terms:,} terms, and {limit}; lower the order")
        ring, budget = TaylorRing(self._point, order), self._budget(share=_SHARE_FOR_FRACTIONS)
        reduced = None
        with suppress(FormulaTooLargeError, _IrrationalError):
            reduced = self._reduced(ring, ExactArithmetic(ring, budget), rational=True)
        if reduced is None:
            reduced, ring.has_rounded = self._reduced(ring, FloatSeriesArithmetic(ring)), True
        names = {reduction: sp.Dummy() for reduction in reduced}
        for reduction, ratios in reduced.items():
            ring.define(names[reduction], sum((top for top, _ in ratios), ring.zero))
        series, name = ring.element(self._translator.measure(self._measure.expr, names)), sp.Dummy()
        return self._result(name, ring, {name: series})

    def _result(self, outer: sp.Expr, ring: Ring, polynomials: NamedPolynomials) -> ClosedForm:
        point = {symbol: float(value) for symbol, value in self._point.items()}
        is_rounded = ring.has_rounded or self._translator.has_rounded
        return ClosedForm(point, tuple(self._translator.conditions), is_rounded, outer, ring, polynomials)

    def _series(self, coefficient: Coefficient, arithmetic: Arithmetic) -> list[list[RatioSeries]]:
        """By solver and by expression, without the row that evidence on the initial state adds."""
        case, evidence = self._case, self._query.evidence
        timeline = evidence.timeline if evidence else Timeline.of(case.slices)
        over_ring = RingSolver(case.values, timeline, coefficient, arithmetic, self._query.filtered)
        return [[rows[-case.slices :] for rows in over_ring.series(solver)] for solver in self._plan.solvers]

    def _reduced(self, ring: Ring, arithmetic: Arithmetic, rational: bool = False) -> dict[Expr, list[Ratio]]:
        """For each reduction, the ratios whose sum it is. In a ring of series, their denominators are 1."""

        def coefficient(table: CoefficientTable, slot: int) -> fmpq_mpoly:
            element = ring.element(self._in_sympy(table, slot))
            if rational and (self._translator.has_rounded or ring.has_rounded):
                raise _IrrationalError
            return element

        (series, *causes), times, reduced = self._series(coefficient, arithmetic), arithmetic.times, {}
        for reduction, weights in self._weights.items():
            rows = zip(map(ring.element, weights), series[self._plan.series_index(reduction)], strict=True)
            ratios = [(times(weight, top), bottom) for weight, row in rows if weight for top, bottom in row]
            reduced[reduction] = _gathered(ring, ratios)
        for reduction in (r for r in self._measure.reductions if r.op in OF_FAILURE):
            # Independent causes in series. Nothing is subtracted, so a tiny chance keeps its digits in floats.
            survives, failed, total = ring.one, ring.zero, ring.one
            for cause in causes if (until := slices_until(reduction, self._case)) else ():
                (avoided, bottom), (suffered, _) = (_gathered(ring, chance[until - 1])[0] for chance in cause)
                failed = times(failed, bottom) + times(survives, suffered)
                survives, total = times(survives, avoided), times(total, bottom)
            reduced[reduction] = [(survives if reduction.op == "reliability" else failed, total)]
        return reduced

    def _slice_weights(self, reduction: str) -> list[sp.Expr]:
        """As `network.measures.slice_weights`, in fractions, and with a discount rate that may be a symbol."""
        slices, constant = self._case.slices, self._translator.constant
        step = constant.of(STEP)
        if reduction == "discounted":
            rate = constant.of(param(DISCOUNT_PARAMETER))
            return [constant.exp(-rate * step * number) for number in range(1, slices + 1)]
        if reduction in ("final", "peak"):
            return [*[sp.S.Zero] * (slices - 1), sp.S.One]
        return [sp.S.One / {"total": 1, "mean": slices, "rate": slices * step}[reduction]] * slices


def _gathered(ring: Ring, ratios: list[Ratio]) -> list[Ratio]:
    """The same sum with one ratio for each denominator. A series is divided out."""
    gathered: list[Ratio] = []
    for top, bottom in ratios:
        if isinstance(ring, TaylorRing) and not bottom.is_one():
            top, bottom = ring.product([top, ring.power(bottom, -1)]), ring.one
        elif bottom.is_constant():
            top, bottom = top / bottom.leading_coefficient(), ring.one
        for index, (earlier, known) in enumerate(gathered):
            if known == bottom:
                gathered[index] = earlier + top, bottom
                break
        else:
            gathered.append((top, bottom))
    return gathered


def _in_lowest_terms(ratio: Ratio) -> Ratio:
    top, bottom = ratio
    if bottom.is_one():
        return ratio
    common = top.gcd(bottom)
    top, bottom = top / common, bottom / common
    scale = bottom.coeffs()[-1]
    return top / scale, bottom / scale
