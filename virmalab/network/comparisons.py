"""A comparison with 0 / 0 or the root of a negative would be false in silence, so what it reads is checked."""

import math

from virmalab.language.expr import INFINITY, ONE, ZERO, Expr, equals, op, parts
from virmalab.network.nodes import CLOCK_KINDS, REAL_KINDS, TIME
from virmalab.network.scope import Scope

_PARTIAL = ("div", "mod", "log", "sqrt", "pow")
_KEEP_SIGN = ("add", "mul", "div", "min", "max")


def compared(scope: Scope, value: Expr) -> Expr:
    """The value, which is now required to be defined wherever the comparison is made."""
    # Conditions have been checked already, as they were read.
    operands = [part for part in parts([value], lambda part: part.is_condition) if not part.is_condition]
    if not any(part.op in _PARTIAL for part in operands):
        return value
    guards = {value: ONE}
    for part in sorted(operands, key=lambda part: -part.depth):
        guard = guards[part]
        if part.op in _PARTIAL:
            _require_domain(scope.when(guard), part)
        elif part.op == "expected":
            _require_mean(scope.when(guard), part)
        for arg, used in zip(part.args, _when_used(part), strict=True):
            guards[arg] = op("or", guards.get(arg, ZERO), op("and", guard, used))
    return value


def _when_used(part: Expr) -> list[Expr]:
    return [ONE, part.args[0], op("not", part.args[0])] if part.op == "if" else [ONE] * len(part.args)


def _require_domain(scope: Scope, part: Expr) -> None:
    """Each fault is itself a comparison, so a number that was not measured is at no fault, and stays false."""
    first, last = part.args[0], part.args[-1]
    if part.op == "div" and _is_real(last):
        # A real number passes through 0, or is put there by a grid, and the infinity compares as it should.
        is_safe = first.op == "const" and first is not ZERO
        fault, problem = op("and", _is_zero(first), _is_zero(last)), "0 / 0"
    elif part.op in ("div", "mod"):
        is_safe = last is TIME or (last.op == "const" and last is not ZERO)
        fault, problem = _is_zero(last), "a division by zero"
    elif part.op == "pow":
        is_safe = last.whole or _is_never_negative(first)
        fault = op("and", _is_negative(first), op("lt", op("floor", last), last))
        problem = "a fractional power of a negative"
    else:
        is_safe = _is_never_negative(first)
        fault, problem = _is_negative(first), f"the `{part.op}` of a negative"
    if not is_safe:
        scope.require("defined", op("not", fault), problem)


def _require_mean(scope: Scope, belief: Expr) -> None:
    """A belief also holds states that the history is not in, and one with no finite value spoils the mean."""
    inside = list(parts([belief], lambda part: part.is_condition))
    may_be_unmeasured = any(part.op == "const" and math.isnan(part.value) for part in inside)
    if any(part.op in _PARTIAL for part in inside) and not may_be_unmeasured:
        problem = "`expected(...)` of what is not finite in some state, or at some point of a grid"
        scope.require("defined", op("lt", op("abs", belief), INFINITY), problem)


def _is_real(value: Expr) -> bool:
    return any(source.kind in REAL_KINDS for source in value.refs)


def _is_zero(value: Expr) -> Expr:
    """For a real number, an inequality whose sides never cross: any other test would move a level's grid."""
    return op("le", op("abs", value), ZERO) if _is_real(value) else equals(value, 0)


def _is_negative(value: Expr) -> Expr:
    if not _is_real(value):
        return op("lt", value, ZERO)
    return op("and", _is_zero(op("max", value, ZERO)), op("not", _is_zero(value)))


def _is_never_negative(value: Expr) -> bool:
    def is_known(part: Expr) -> bool:
        if part.op in ("const", "ref"):
            return part.value >= 0 if part.op == "const" else part.kind in CLOCK_KINDS
        return part.is_condition or part.op in (*_KEEP_SIGN, "abs", "exp", "sqrt", "since")

    return all(map(is_known, parts([value], lambda part: part.op not in _KEEP_SIGN)))
