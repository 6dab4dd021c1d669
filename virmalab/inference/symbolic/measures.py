"""A measure as a closed form, or as a Taylor polynomial."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq_mpoly

from virmalab.errors import ModelError, TooLargeError, quoted
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.gradients.solvers import Solvers
from virmalab.inference.symbolic.budget import Budget, FormulaTooLargeError
from virmalab.inference.symbolic.closed_form import ClosedForm
from virmalab.inference.symbolic.rings import ClosedRing, Ring
from virmalab.inference.symbolic.solving import Number, Ratio, ring_series
from virmalab.inference.symbolic.taylor_ring import TaylorRing
from virmalab.inference.symbolic.translator import Translator
from virmalab.inference.symbolic.vectors import WORK_PER_EDGE, Exact, FloatSeries, Reach, Vectors
from virmalab.inference.symbolic.walking import Arithmetic
from virmalab.language.expr import STEP, Expr, param, parts
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.measures import OF_FAILURE, OVER_SLICES, Measure, reductions, slices_until
from virmalab.network.nodes import DISCOUNT_PARAMETER
from virmalab.network.timeline import Timeline

_MOST_GENERATORS = 2000
_MOST_SERIES_TERMS = 2000
_SHARE_FOR_FRACTIONS = 0.1


class Request(NamedTuple):
    """Its measure has passed `refuse_what_has_no_formula`. With evidence, `case` is on the evidence's network."""

    case: Case
    measure: Measure
    names: Sequence[str]
    evidence: Evidence | None
    filtered: bool
    max_terms: int


def closed_form(request: Request) -> ClosedForm:
    """It raises `FormulaTooLargeError` as soon as the terms, or the forecast of the work, pass their limit."""
    with np.errstate(all="ignore"):
        problem = _Problem(request)
        ring, edges = problem.surveyed()
        budget = Budget(request.max_terms)
        budget.edges_ahead = edges
        ratios = problem.reduced(ring, Exact(ring, budget), budget)
        polynomials: dict[sp.Symbol, fmpq_mpoly] = {}

        def named(polynomial: fmpq_mpoly) -> sp.Expr:
            if polynomial.is_constant():
                return _fraction(polynomial)
            polynomials[name := sp.Dummy()] = polynomial
            return name

        reduced = {
            reduction: sp.Add(*(named(top) / named(bottom) for top, bottom in map(_in_lowest_terms, own)))
            for reduction, own in ratios.items()
        }
        outer = problem.translator.measure(request.measure.expr, reduced)
    budget.check_terms(sum(map(len, polynomials.values())))
    return problem.finished(outer, ring, polynomials, is_rounded=False).telescoped()


def taylor_polynomial(request: Request, order: int) -> ClosedForm:
    """In fractions where the model is rational and they stay manageable; otherwise in floating point."""
    if (terms := math.comb(order + len(request.names), order)) > _MOST_SERIES_TERMS:
        limit = f"the limit is {_MOST_SERIES_TERMS:,}"
        raise TooLargeError(f"this Taylor polynomial has {terms:,} terms, and {limit}; lower the order")
    with np.errstate(all="ignore"):
        problem = _Problem(request)
        ring = TaylorRing(problem.point(), order)
        budget = Budget(request.max_terms, share=_SHARE_FOR_FRACTIONS)
        ratios = None
        with suppress(FormulaTooLargeError, _IrrationalError):
            ratios = problem.reduced(ring, Exact(ring, budget), budget, only_fractions=True)
        in_floats = ratios is None
        if ratios is None:
            ratios = problem.reduced(ring, FloatSeries(ring), None)
        names = {reduction: sp.Dummy() for reduction in ratios}
        for reduction, own in ratios.items():
            ring.define(names[reduction], sum((top for top, _ in own), ring.zero))
        series = ring.element(problem.translator.measure(request.measure.expr, names))
    whole = sp.Dummy()
    return problem.finished(whole, ring, {whole: series}, is_rounded=in_floats or ring.has_rounded)


class _IrrationalError(Exception):
    """Fractions are no use, since a number has been rounded."""


class _Problem:
    """A request, which can be worked out over any ring."""

    def __init__(self, request: Request) -> None:
        self._request, case = request, request.case
        self._reductions = reductions([request.measure])
        self._solvers = Solvers.of(case, self._reductions)
        stepped = self._solvers.stepped(case, [request.measure.expr])
        if refused := [name for name in request.names if name in stepped]:
            raise ModelError(
                f"{quoted(refused)} cannot be a symbol: a parameter that shapes the calendar, or sets a threshold, "
                "acts in jumps; vary it with `sweep`, or ask for one formula for each value"
            )
        self.translator = Translator(case, request.names)
        self.translator.constant.note(request.measure.requirements)
        self._expression = cache(self.translator.slot)
        self._weights = {own: self._slice_weights(own) for own in self._reductions if own.op in OVER_SLICES}

    def point(self) -> dict[sp.Symbol, sp.Rational]:
        """The current value of each symbol, as it was written."""
        current = Translator(self._request.case, ()).constant
        return {symbol: current.of(param(name)) for name, symbol in self.translator.symbols.items()}

    def finished(
        self, outer: sp.Expr, ring: Ring, polynomials: dict[sp.Symbol, fmpq_mpoly], *, is_rounded: bool
    ) -> ClosedForm:
        return ClosedForm.of(
            outer,
            ring,
            polynomials,
            point={symbol: float(value) for symbol, value in self.point().items()},
            conditions=tuple(self.translator.conditions),
            is_rounded=is_rounded or self.translator.has_rounded,
        )

    def surveyed(self) -> tuple[ClosedRing, int]:
        """The ring that holds every number that can be reached, and how many moves there are to make."""
        met: dict[sp.Expr, None] = dict.fromkeys(weight for own in self._weights.values() for weight in own)

        def may_be_nonzero(coefficients: CoefficientTable, slot: int) -> bool:
            met[expression := self._expression(coefficients, slot)] = None
            return bool(expression != 0)

        reach = Reach(Budget(self._request.max_terms))
        self._series(may_be_nonzero, Arithmetic(0, 1, lambda left, right: 1 if left and right else 0, reach))
        ring = ClosedRing(met)
        if len(ring.generators) > _MOST_GENERATORS:
            raise FormulaTooLargeError(f"it is built of {len(ring.generators):,} different functions")
        return ring, reach.edges

    def reduced(
        self, ring: Ring, vectors: Vectors, budget: Budget | None, *, only_fractions: bool = False
    ) -> dict[Expr, list[Ratio]]:
        """For each reduction, the ratios whose sum it is. In a ring of series, their denominators are 1."""

        def number(coefficients: CoefficientTable, slot: int) -> fmpq_mpoly:
            element = ring.element(self._expression(coefficients, slot))
            if only_fractions and (self.translator.has_rounded or ring.has_rounded):
                raise _IrrationalError
            return element

        def times(left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
            if budget is not None:
                budget.check_terms(max(len(left), len(right)))
                budget.spend(WORK_PER_EDGE + 100 * len(left) * len(right))
            return ring.cut(left * right)

        arithmetic = Arithmetic(ring.zero, ring.one, times, vectors)
        series, *causes = self._series(number, arithmetic)
        reduced = {}
        for reduction, weights in self._weights.items():
            rows = series[self._solvers.row_of(reduction)]
            weighted = zip(map(ring.element, weights), rows, strict=True)
            reduced[reduction] = _gathered(
                ring,
                [(times(weight, top), bottom) for weight, row in weighted if weight for top, bottom in row],
            )
        for reduction in (own for own in self._reductions if own.op in OF_FAILURE):
            reduced[reduction] = [self._of_failure(reduction, causes, ring, arithmetic)]
        return reduced

    def _series(self, number: Number, arithmetic: Arithmetic) -> list[list[list[list[Ratio]]]]:
        """By solver, by question and by slice."""
        case, evidence, smooth = self._request.case, self._request.evidence, not self._request.filtered
        timeline = evidence.timeline if evidence else Timeline.of(case.slices)
        solve = partial(
            ring_series, values=case.values, timeline=timeline, number=number, arithmetic=arithmetic
        )
        return [
            [rows[-case.slices :] for rows in solve(solver, smooth=smooth)]
            for solver in self._solvers.everyone
        ]

    def _of_failure(self, reduction: Expr, causes: list[Any], ring: Ring, arithmetic: Arithmetic) -> Ratio:
        """Independent causes in series. Nothing is subtracted, so a tiny chance keeps its digits in floats."""
        survives, failed, total = ring.one, ring.zero, ring.one
        for cause in causes if (until := slices_until(reduction, self._request.case)) else ():
            (own_survives, bottom), (own_failed, _) = (_gathered(ring, rows[until - 1])[0] for rows in cause)
            failed = arithmetic.times(failed, bottom) + arithmetic.times(survives, own_failed)
            survives, total = arithmetic.times(survives, own_survives), arithmetic.times(total, bottom)
        return survives if reduction.op == "reliability" else failed, total

    def _slice_weights(self, reduction: Expr) -> list[sp.Expr]:
        slices, constant = self._request.case.slices, self.translator.constant
        step = constant.of(STEP)
        if reduction.op == "discounted":
            rate = constant.of(param(DISCOUNT_PARAMETER))
            return [constant.exp(-rate * step * number) for number in range(1, slices + 1)]
        if reduction.op in ("final", "peak"):
            return [*[sp.S.Zero] * (slices - 1), sp.S.One]
        return [sp.S.One / {"total": 1, "mean": slices, "rate": slices * step}[reduction.op]] * slices


def refuse_what_has_no_formula(measure: Measure, case: Case) -> None:
    for reduction in reductions([measure]):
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
    outermost = set(reductions([measure]))
    for part in parts([measure.expr], outermost.__contains__):
        if (part.whole or part.op == "mod") and not outermost.isdisjoint(parts([part])):
            raise ModelError(
                "a formula cannot compare or round a measure; ask for the measure, and solve that"
            )


def _gathered(ring: Ring, ratios: list[Ratio]) -> list[Ratio]:
    """The same sum with one ratio for each denominator."""
    gathered: list[Ratio] = []
    for top, bottom in ratios:
        if isinstance(ring, TaylorRing) and not bottom.is_one():
            top, bottom = ring.product([top, ring.power(bottom, -1)]), ring.one
        elif bottom.is_constant():
            top, bottom = top / bottom.leading_coefficient(), ring.one
        for place, (earlier, known) in enumerate(gathered):
            if known == bottom:
                gathered[place] = earlier + top, bottom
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


def _fraction(constant: fmpq_mpoly) -> sp.Rational:
    number = constant.leading_coefficient()
    return sp.Rational(int(number.p), int(number.q))
