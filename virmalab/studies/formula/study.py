"""Reading what is asked of `formula`."""

import math
from collections.abc import Iterable, Mapping

from virmalab.core.run import warn
from virmalab.errors import TooLargeError
from virmalab.inference.engines import ExactEngine
from virmalab.inference.query import prepare
from virmalab.inference.refusals import NotExactError
from virmalab.inference.symbolic.budget import MAX_TERMS, FormulaTooLargeError
from virmalab.inference.symbolic.measures import (
    Request,
    closed_form,
    refuse_what_has_no_formula,
    taylor_polynomial,
)
from virmalab.language.expr import ONE, Expr, op
from virmalab.model import ModelLike, as_model, compiled
from virmalab.network.measures import reductions
from virmalab.studies.common.arguments import whole_number
from virmalab.studies.common.given import Given, read_observations
from virmalab.studies.common.parameters import chosen_parameters
from virmalab.studies.formula.result import Formula

_AGREEMENT = 1e-6


def formula(
    model: ModelLike,
    measure: str,
    symbols: str | Iterable[str],
    *,
    given: Given | None = None,
    filtered: bool = False,
    order: int | None = None,
    max_terms: int = MAX_TERMS,
) -> Formula:
    """A measure as a sympy expression of some parameters.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a bundled model.
    measure
        Such as ``"total(cost)"``, or ``"final(output == nil)"`` for a probability.
    symbols
        The parameters to leave free: names, or one text such as ``"a,b"``.
    given, filtered
        Evidence, as for `evaluate`.
    order
        Give the Taylor polynomial of this order around the current values, in place of the closed form.
    max_terms
        Stop at a closed form larger than this. The limit on the work grows with it.
    """
    model = as_model(model)
    inner = compiled(model)
    names = chosen_parameters(inner, symbols)
    order = None if order is None else whole_number("order", order, 0)
    max_terms = whole_number("max_terms", max_terms, 1)
    evidence = prepare(inner, (), observations=read_observations(inner, given)).evidence
    case = inner.case.on(evidence.network) if evidence else inner.case
    request = Request(case, inner.measure(measure), names, evidence, filtered, max_terms)
    refuse_what_has_no_formula(request.measure, case)
    try:
        # The numeric engine names an observation that cannot hold, and warns of a grid that is too short.
        reduced = ExactEngine(evidence, filtered).reduce(
            case, reductions([request.measure]) or [op("total", ONE)]
        )
        form = closed_form(request) if order is None else taylor_polynomial(request, order)
    except FormulaTooLargeError as limit:
        raise TooLargeError(
            f"the closed form of `{measure}` is too large: {limit}. Ask for a Taylor polynomial (--order 2), "
            "which works on any horizon; or take fewer symbols or a shorter horizon; or raise --max-terms"
        ) from None
    except NotExactError as refusal:
        cause = str(refusal.without_sampling())
        raise TooLargeError(
            f"a formula is exact, and cannot be made here: {cause}; `sweep` gives the curve by sampling"
        ) from None
    found = Formula(model, request.measure.text, order, form)
    _check_against_the_engine(found, request.measure.value(case, reduced), reduced)
    return found


def _check_against_the_engine(found: Formula, expected: float, reduced: Mapping[Expr, float]) -> None:
    value, size = found(), max(map(abs, reduced.values()))
    if not math.isclose(value, expected, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT * size):
        problem = f"at the current values this formula gives {value:.9g}, but `evaluate` gives {expected:.9g}"
        warn(f"{problem}; do not rely on it, and use `sweep`")
