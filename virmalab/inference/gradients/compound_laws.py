"""Laws that are made of other laws, written in terms of those."""

from virmalab.language.expr import ZERO, Expr, negative, op


def in_simpler_laws(expr: Expr) -> Expr | None:
    """A `cumulative_hazard` or a `hazard_rate`, one level down. The cumulative hazard of a mixture stays."""
    law, age, width = expr.args

    def of(part: Expr, function: str = expr.op) -> Expr:
        return op(function, part, age, width)

    if law.op == "never":
        return ZERO
    if law.op == "if":
        return op("if", law.args[0], *map(of, law.args[1:]))
    if law.op == "bertholon":
        return op("add", of(op("exponential", law.args[0])), of(op("weibull", *law.args[1:])))
    if law.op == "mixture" and expr.op == "hazard_rate":
        overall = of(law, "cumulative_hazard")
        terms = (
            op(
                "mul",
                weight,
                op("exp", op("add", overall, negative(of(part, "cumulative_hazard")))),
                of(part),
            )
            for weight, part in zip(law.args[::2], law.args[1::2], strict=True)
        )
        return op("add", *terms)
    return None
