"""The numbers of the engine as sympy expressions of the chosen parameters, each worked out when first needed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from virmalab.errors import ModelError, quoted
from virmalab.inference.exact.coefficients import CoefficientBlock, CoefficientTable
from virmalab.inference.gradients.obstacles import breaking_a_sum
from virmalab.inference.gradients.tangents import Tangents, moves, seeds_of
from virmalab.inference.symbolic.rings import as_written, finite, rounded, rounded_exp
from virmalab.language.expr import Expr, op, param
from virmalab.language.laws import AGE, LAWS, in_simpler_laws
from virmalab.language.numeric import Evaluator, floor
from virmalab.language.operations import OPERATIONS
from virmalab.language.special import Numbers
from virmalab.network.case import Case
from virmalab.network.requirements import Requirement, Rule


class erfc(sp.erfc):  # type: ignore[misc]  # sympy finds how to print and compute a function by its name
    """Keeps the sign of its argument. sympy writes erfc(-x) as 2 - erfc(x), which cancels to nothing in the tail."""

    @classmethod
    def eval(cls, arg: sp.Expr) -> sp.Expr | None:
        return None if arg.could_extract_minus_sign() and not arg.is_infinite else super().eval(arg)


_UPPER_GAMMA = sp.Function("upper_gamma")
"""Holds the place of `uppergamma`, which sympy would expand into a long sum when given a whole shape."""

_GATHERING = {"add": sp.Add, "mul": sp.Mul, "min": sp.Min, "max": sp.Max}
FORMS: Mapping[str, Callable[..., sp.Expr]] = {
    "div": lambda top, bottom: top / bottom,
    "pow": lambda base, exponent: base**exponent,
    "exp": sp.exp,
    "expm1": lambda x: sp.exp(x) - 1,
    "exprel": lambda x: (sp.exp(x) - 1) / x if x != 0 else sp.S.One,
    "log": sp.log,
    "log1p": lambda x: sp.log(1 + x),
    "sqrt": sp.sqrt,
    "normal_hazard": lambda score: -sp.log(erfc(score / sp.sqrt(2)) / 2),
    "gamma_hazard": lambda x, shape: -sp.log(_UPPER_GAMMA(shape, x) / sp.gamma(shape)),
}
"""The smooth operations. One that has no form or case here is a number, and is refused if a symbol moves it."""
_LONGEST_POWER_BITS = 20_000


class Translator:
    """Gives the coefficients and the measures of one case, with the parameters `names` left as symbols.

    Use it with floating-point warnings off.
    """

    def __init__(self, case: Case, names: Sequence[str]) -> None:
        self.case = case
        self.symbols = {name: sp.Symbol(name) for name in names}
        self.seeds = seeds_of(case, names)
        self.has_rounded = False
        self.conditions: dict[tuple[Rule, sp.Expr], None] = {}
        """What the symbols must satisfy for the model to make sense."""
        self.constant = _RowTranslator(self, Evaluator(case.values, {}), {}, (), ())
        self._slots: dict[CoefficientTable, _Slots] = {}
        self.refuse_broken_sums(case.network.requirements, {})
        self.constant.note(case.network.requirements)

    def slot(self, coefficients: CoefficientTable, slot: int) -> sp.Expr:
        if coefficients not in self._slots:
            self._slots[coefficients] = _Slots(self, coefficients)
        return self._slots[coefficients].expression(slot)

    def measure(self, expr: Expr, reduced: Mapping[Expr, sp.Expr]) -> sp.Expr:
        self.constant.known.update(reduced)
        return finite(self.constant.of(expr))

    def moves(self, expr: Expr) -> bool:
        return moves(expr.params, self.seeds)

    def refuse_broken_sums(self, needs: Sequence[Requirement], columns: Mapping[Expr, Numbers]) -> None:
        if names := breaking_a_sum(needs, Tangents(self.case.values, columns, self.seeds)):
            problem = (
                f"{quoted(sorted(map(str, names)))} cannot vary freely: some probabilities must sum to 1"
            )
            raise ModelError(f"{problem}; write `rest` for one of them")


class _Slots:
    def __init__(self, translator: Translator, coefficients: CoefficientTable) -> None:
        self._translator, self._coefficients = translator, coefficients
        self._numbers = coefficients.evaluate(translator.case.values)
        self._block_of, self._place_of = np.full((2, coefficients.size), -1)
        for index, block in enumerate(coefficients.blocks):
            self._block_of[block.slots] = index
            self._place_of[block.slots.ravel()] = np.arange(block.slots.size)
        self._evaluators: dict[CoefficientBlock, Evaluator] = {}
        self._rows: dict[tuple[CoefficientBlock, int], _RowTranslator] = {}

    def expression(self, slot: int) -> sp.Expr:
        if self._block_of[slot] < 0:
            return sp.S.One
        if np.isnan(self._numbers[slot]):
            fault = self._coefficients.explain_nan(self._translator.case.values, np.array([slot]))
            advice = "the system gets there once the symbols move, so set them to values at which it may"
            raise ModelError(f"{fault.problem}; {advice}", fault.location)
        block = self._coefficients.blocks[self._block_of[slot]]
        which, place = divmod(int(self._place_of[slot]), block.slots[0].size)
        if block not in self._evaluators:
            self._translator.refuse_broken_sums(block.requirements, block.columns)
            self._evaluators[block] = Evaluator(self._translator.case.values, block.columns)
        if (row := self._rows.get((block, place))) is None:
            shape = block.slots.shape[1:]
            index = np.unravel_index(place, shape)
            row = _RowTranslator(self._translator, self._evaluators[block], block.columns, shape, index)
            row.note(block.requirements)
            self._rows[block, place] = row
        return row.of(block.exprs[which])


class _RowTranslator:
    """Expressions on one row of a block. Only the branches that are taken are read."""

    def __init__(
        self,
        translator: Translator,
        evaluator: Evaluator,
        columns: Mapping[Expr, Numbers],
        shape: tuple[int, ...],
        place: tuple[Any, ...],
    ) -> None:
        self._translator, self._evaluator, self._columns = translator, evaluator, columns
        self._shape, self._place = shape, place
        self.known: dict[Expr, Any] = {}

    def of(self, expr: Expr) -> Any:
        """A sympy expression, or a tuple of them for a list."""
        if not expr.refs and self is not self._translator.constant:
            return self._translator.constant.of(expr)
        if (known := self.known.get(expr)) is None:
            known = self.known[expr] = self._computed(expr)
        return known

    def note(self, requirements: Sequence[Requirement]) -> None:
        for needed in requirements:
            limits = needed.rule not in ("age", "finite", "one") and self._translator.moves(needed.value)
            if limits and self._number(needed.guard):
                value = self.of(needed.value)
                for member in value if isinstance(value, tuple) else (value,):
                    if member.free_symbols:
                        self._translator.conditions[needed.rule, member] = None

    def _number(self, expr: Expr) -> float:
        value = self._evaluator.value(expr)
        return float(np.broadcast_to(value, self._shape)[self._place] if np.ndim(value) else value)

    def _computed(self, expr: Expr) -> Any:
        if expr.op == "const":
            return as_written(expr.value) if isinstance(expr.value, float) else sp.Rational(expr.value)
        if expr.op == "param":
            symbol = self._translator.symbols.get(expr.value)
            return self.of(self._translator.case.definitions[expr.value]) if symbol is None else symbol
        if expr.whole or expr in self._columns or expr.op == "mod":
            return as_written(self._number(expr))
        match expr.op:
            case "if":
                return self.of(expr.args[1 if self._number(expr.args[0]) else 2])
            case "select":
                return self.of(expr.args[1 + int(self._number(expr.args[0]))])
            case "stays":
                return self._stays(*expr.args)
            case "leaves":
                return 1 - self.of(op("stays", *expr.args))
            case "cumulative_hazard" | "hazard_rate":
                return self._hazard(expr)
        if expr.op in (*_GATHERING, *FORMS, "abs", "list", "list_sum", "rest"):
            return self._operation(expr, [self.of(arg) for arg in expr.args])
        if self._translator.moves(expr):
            moving = [name for name in sorted(expr.params) if param(name) in self._translator.seeds]
            through = "the growth of a level" if expr.op == "share" else f"`{expr.op}`"
            raise ModelError(
                f"{quoted(moving)} acts through {through}, which has no formula; use `sensitivity`"
            )
        return self._rounded(self._number(expr))

    def _operation(self, expr: Expr, operands: list[Any]) -> Any:
        match expr.op:
            case "list":
                return tuple(operands)
            case "list_sum":
                return sp.Add(*operands[0])
            case "rest":
                left = 1 - sp.Add(*operands)
                return max(left, sp.S.Zero) if left.is_Rational else left
            case "abs":
                # sympy's own would be differentiated as a function of a complex number.
                return sp.Max(operands[0], -operands[0])
            case name if name in _GATHERING:
                return _GATHERING[name](*operands)
        if not all(operand.is_Number for operand in operands) or _stays_a_fraction(expr.op, operands):
            return _with_upper_gamma(FORMS[expr.op](*operands))
        match expr.op, operands[0]:
            case "exp", x:
                return self.exp(x)
            case "expm1", x:
                return self.exp(x) - 1
            case "exprel", x:
                return (self.exp(x) - 1) / x if x else sp.S.One
        return self._rounded(OPERATIONS[expr.op].value(*map(float, operands)))

    def _rounded(self, number: float) -> sp.Expr:
        self._translator.has_rounded |= number not in (0, 1, np.inf)
        return rounded(float(number))

    def exp(self, x: Any) -> sp.Expr:
        if not x.is_Number:
            return sp.exp(x)
        self._translator.has_rounded |= x not in (0, -sp.oo)
        return rounded_exp(float(x))

    def _branch(self, expr: Expr) -> Expr:
        """A function of a law, on the branch of the law that this row takes."""
        law = expr.args[0]
        while law.op == "if":
            law = law.args[1 if self._number(law.args[0]) else 2]
        return op(expr.op, law, *expr.args[1:])

    def _stays(self, before: Expr, after: Expr) -> sp.Expr:
        before, after = self._branch(before), self._branch(after)
        kind, is_moving = before.args[0].op, self._translator.moves(after)
        if kind in ("fixed", "table", "mixture") or (
            is_moving and kind in LAWS and LAWS[kind].closed_survival
        ):
            ratio = self._survival(after) / self._survival(before)
            # Kept whole, the ratios of successive ages cancel along a stay.
            return sp.UnevaluatedExpr(ratio) if ratio.free_symbols else ratio
        if is_moving:
            return self.exp(self.of(before) - self.of(after))
        exposure = max(self._number(after) - self._number(before), 0.0)
        self._translator.has_rounded |= exposure != 0
        return rounded_exp(-exposure)

    def _survival(self, hazard: Expr) -> sp.Expr:
        law, age, width = (hazard := self._branch(hazard)).args
        match law.op:
            case "fixed":
                return sp.Integer(int(self._number(hazard) == 0))
            case "table":
                steps = int(floor(self._number(age) / self._number(width)))
                return sp.Add(*self.of(law.args[0])[steps:])
            case "mixture":
                hazards = (op(hazard.op, part, age, width) for part in law.args[1::2])
                parts = zip(law.args[::2], hazards, strict=True)
                return sp.Add(*(self.of(weight) * self._survival(part) for weight, part in parts))
        return self.exp(-self.of(hazard))

    def _hazard(self, expr: Expr) -> sp.Expr:
        if not self._translator.moves(expr := self._branch(expr)):
            return self._rounded(self._number(expr))
        if (simpler := in_simpler_laws(expr)) is not None:
            return self.of(simpler)
        law = expr.args[0]
        if law.op in ("fixed", "table", "mixture"):
            return -sp.log(self._survival(expr))
        age, *arguments = map(self.of, (expr.args[1], *law.args))
        return law_form(expr.op, law.op, age, arguments)


def _stays_a_fraction(operation: str, numbers: list[sp.Number]) -> bool:
    """Whether the result is a fraction, and not too long to be worked out."""
    if operation != "pow":
        return operation == "div"
    base, power = numbers
    if not (base.is_Rational and power.is_Integer):
        return False
    return bool(abs(power) * max(abs(base.p), base.q).bit_length() <= _LONGEST_POWER_BITS)


def _with_upper_gamma(form: sp.Expr) -> sp.Expr:
    if not form.has(_UPPER_GAMMA):
        return form
    return form.replace(_UPPER_GAMMA, lambda shape, x: sp.uppergamma(shape, x, evaluate=False))


@cache
def _generic_form(formula: Expr) -> sp.Expr:
    """A formula of a generic law, with a symbol of its own for the age and for each argument."""
    if formula.op == "ref":
        return sp.Symbol(f"argument {formula.name}")
    if formula.op == "const":
        return as_written(formula.value) if isinstance(formula.value, float) else sp.Rational(formula.value)
    return (_GATHERING.get(formula.op) or FORMS[formula.op])(*map(_generic_form, formula.args))


def law_form(function: str, name: str, age: sp.Expr, arguments: Sequence[sp.Expr]) -> sp.Expr:
    """The `cumulative_hazard` or the `hazard_rate` of a parametric law, on either side of where wear starts."""
    law, instant, of_rate = LAWS[name].generic(), sp.Dummy(), function == "hazard_rate"
    given = dict(zip(map(_generic_form, law.values), arguments, strict=True))

    def form_of(formula: Expr) -> sp.Expr:
        return _with_upper_gamma(_generic_form(formula).xreplace(given))

    start = sp.S.Zero if law.start() is None else form_of(law.start())
    given[_generic_form(AGE)] = (instant if of_rate else age) - start
    form = form_of(law.cumulative_hazard(AGE))
    if of_rate:
        form = sp.powsimp(form.diff(instant)).xreplace({instant: age})
    worn = age - start
    if law.near_start() is None and start == 0:
        return form
    if (worn.is_Number and worn > 0) or not (worn.is_Number or of_rate or start != 0):
        return form
    pieces = [(form, worn > 0 if law.near_start() else worn >= 0)]
    if of_rate and law.near_start():
        power, rate = map(form_of, law.near_start())
        at_start = sp.Piecewise((0, power > 1), (rate, power >= 1))
        pieces += [] if at_start is sp.nan else [(at_start, worn >= 0)]
    return sp.Piecewise(*pieces, (0, True))
