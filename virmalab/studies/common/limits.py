"""Where a figure stands against a limit, such as `rate(breaks) <= 5 / year`."""

import math

from virmalab.inference.engines import Estimate
from virmalab.language.syntax import Name, Operation, parse
from virmalab.language.units import UNIT_NAMES, length_of
from virmalab.model import Model
from virmalab.network.measures import Limit
from virmalab.studies.common.result import format_number

ERRORS_OF_DOUBT = 2
"""A sampled difference counts only if it is over this many standard errors."""
ROUNDING = 1e-12
_EQUAL_WITHIN = 1e-9


def nearly_equal(value: float, reference: float, tolerance: float) -> bool:
    """Within a relative `tolerance`. Up to 1 that is of the complement: 1 - 1e-9 is not 1 - 2e-9, nor 1."""
    is_near_one = 0.5 < reference < 1 or 0.5 < value < 1 <= reference
    size = abs(1 - reference) if is_near_one else min(abs(value), abs(reference))
    return math.isclose(
        value, reference, rel_tol=ROUNDING, abs_tol=tolerance * size if size < math.inf else 0
    )


def margin(limit: Limit, value: float, bound: float) -> float:
    """The room left under a limit, in its own unit. It is negative when the limit is broken."""
    if nearly_equal(value, bound, _EQUAL_WITHIN):
        return 0.0
    return bound - value if limit.is_upper else value - bound


def excess(limit: Limit, value: float, bound: float) -> float:
    """By what share of its bound a limit is broken, or 0."""
    room = margin(limit, value, bound)
    if room == 0:
        syntax = parse(limit.text)
        return _EQUAL_WITHIN if isinstance(syntax, Operation) and syntax.operator in ("<", ">") else 0.0
    return min(-room / (abs(bound) if 0 < abs(bound) < math.inf else 1.0), 1e100) if room < 0 else 0.0


def is_doubtful(measure: Estimate, bound: Estimate) -> bool:
    """Whether the sampling error could turn the verdict."""
    if measure.sampled is not None and measure.sampled.bounds is not None and bound.stderr is None:
        low, high = measure.sampled.bounds  # Every history gave the same value.
        return not (bound.value < low or bound.value > high)
    error = (measure.stderr or 0.0) * _widening(measure.value, bound.value) + (bound.stderr or 0.0)
    # The error is NaN where nothing was seen of an amount that has no bound.
    return math.isnan(error) or abs(measure.value - bound.value) < ERRORS_OF_DOUBT * error


def _widening(value: float, bound: float) -> float:
    """A count that is low by luck has a low error too. At the bound it would be greater by this factor."""
    if max(bound, 0.5) < value < 1:
        value, bound = 1 - value, 1 - bound
    return math.sqrt(bound / value) if 0 < value < bound < math.inf else 1.0


def in_unit(model: Model, limit: Limit, number: float, error: float = 0.0) -> str:
    """A number as the limit's bound is written: per year, beside `5 / year`."""
    bound, scale, suffix = parse(limit.bound.text), 1.0, ""
    per = bound.operands[-1] if isinstance(bound, Operation) and bound.operator == "/" else None
    if isinstance(per, Name) and per.text in UNIT_NAMES:
        scale, suffix = float(length_of(per.text, model.unit) or 1), f" / {per.text}"
    return format_number(number * scale, digits=4) + (f" ± {error * scale:.2g}" if error else "") + suffix
