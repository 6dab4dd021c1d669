"""For how many further slices some lowered expressions keep their values, while only the clocks advance.

Between two events each clock gains a fixed amount in each slice, its *slope*. Sums and multiples of clocks are
linear too. So a comparison of x with y can change only where x - y crosses the tolerance, which is in

    (y - x) / (slope of x - slope of y)

slices. Each such number is a *limit*. It is an expression, so that every history has its own.
"""

from collections.abc import Collection, Mapping

from virmalab.inference.sampling.lowering import native
from virmalab.language.expr import INFINITY, ZERO, Expr, const, op
from virmalab.language.numeric import TOLERANCE

_ROUNDING = 1e-5
"""In slices. A crossing that comes this close to a slice is left for that slice to decide."""


def under(value: Expr, bound: Expr) -> Expr:
    """Whether value < bound, with no tolerance. It is also true if either is not a number."""
    return native("outside", value, bound, INFINITY)


def differs(value: Expr, other: Expr) -> Expr:
    """Whether two numbers differ, with no tolerance."""
    return ZERO if value is other else native("outside", value, other, other)


class Repeats:
    """Gathers the `limits` within which the expressions that it `holds` stay as they are.

    `slopes` are those of the carried refs that advance. `events` are conditions that are false in every slice that
    is repeated. `decisions` are conditions that are seldom true: what counts only while one is may vary in any
    way, and such a slice is then not repeated.
    """

    def __init__(
        self, slopes: Mapping[Expr, Expr], events: Collection[Expr], decisions: Collection[Expr]
    ) -> None:
        self.limits: list[Expr] = []
        self._events, self._decisions = events, decisions
        self._slopes: dict[Expr, Expr | None] = {**slopes, **dict.fromkeys(events, ZERO)}  # None: not linear

    def holds(self, expr: Expr) -> bool:
        """Add the limits of an expression. False if it can vary from one slice to the next within them."""
        pending = [expr]  # A slice is too deep for recursion.
        while pending:
            part = pending.pop()
            read = part.args[2:] if part.op == "if" and part.args[0] in self._events else part.args
            if part in self._slopes:
                continue
            if unknown := [arg for arg in read if arg not in self._slopes]:
                pending += [part, *unknown]
            else:
                self._slopes[part] = self._slope(part) if read == part.args else self._slopes[read[0]]
        return self._slopes[expr] is ZERO

    def _slope(self, part: Expr) -> Expr | None:
        args, found = part.args, [self._slopes[arg] for arg in part.args]
        if all(slope is ZERO for slope in found):
            return ZERO
        if part.op in ("mul", "and") and any(map(self._stops_at, args)):
            return ZERO
        if part.op == "if" and found[1] is not ZERO and self._stops_at(args[0]):
            found[1] = ZERO
        slopes = [slope for slope in found if slope is not None]
        return self._linear(part, slopes) if len(slopes) == len(found) else None

    def _linear(self, part: Expr, slopes: list[Expr]) -> Expr | None:
        """The slope of an operation whose arguments are all linear."""
        args, varying = part.args, [place for place, slope in enumerate(slopes) if slope is not ZERO]
        match part.op:
            case "add":
                return op("add", *slopes)
            case "mul" if len(varying) == 1:
                return op("mul", *(slopes[at] if at in varying else arg for at, arg in enumerate(args)))
            case "div" if varying == [0]:
                return slopes[0] / args[1]
            case "if" | "select" if 0 not in varying:
                return op(part.op, args[0], *slopes[1:])
            case "min" | "max":
                return self._extreme(part.op, args, slopes)
            case "abs":
                return self._extreme("max", (args[0], -args[0]), [slopes[0], -slopes[0]])
            case "eq" | "lt" | "le":
                self._compare(args[0], args[1], slopes[0], slopes[1])
                return ZERO
            case "floor":
                for whole in (part, part + 1):
                    self._compare(args[0], whole, slopes[0], ZERO)
                return ZERO
        return None

    def _extreme(self, operator: str, args: tuple[Expr, ...], slopes: list[Expr]) -> Expr:
        best, slope = args[0], slopes[0]
        for other, its_slope in zip(args[1:], slopes[1:], strict=True):
            self._until_equal(best, other, slope, its_slope)
            is_better = under(other, best) if operator == "min" else under(best, other)
            best, slope = op(operator, best, other), op("if", is_better, its_slope, slope)
        return slope

    def _compare(self, left: Expr, right: Expr, left_slope: Expr, right_slope: Expr) -> None:
        for factor in (1 + TOLERANCE, 1 / (1 + TOLERANCE)):
            self._until_equal(left, right * factor, left_slope, right_slope * factor)

    def _until_equal(self, left: Expr, right: Expr, left_slope: Expr, right_slope: Expr) -> None:
        slices = (right - left) / (left_slope - right_slope)
        self.limits.append(op("if", under(slices, const(-_ROUNDING)), INFINITY, slices - _ROUNDING))

    def _stops_at(self, condition: Expr) -> bool:
        """If the condition needs a decision, no slice in which it is true is repeated."""
        if stops := self._slopes[condition] is ZERO and self._needs_decision(condition):
            self.limits.append(op("if", condition, ZERO, INFINITY))
        return stops

    def _needs_decision(self, condition: Expr) -> bool:
        if condition in self._decisions:
            return True
        joined = {"and": any, "or": all}.get(condition.op)
        return joined is not None and joined(map(self._needs_decision, condition.args))
