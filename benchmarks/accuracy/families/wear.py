"""Continuous wear, on a grid of about 50 cells."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaincc, gammainccinv
from scipy.stats import invgauss

from benchmarks.accuracy.drawing import Draw, Problem, time_section
from benchmarks.accuracy.references.dates import every
from benchmarks.accuracy.references.renewal import discrete_renewal_total, gamma_cycle


def _significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _gamma_level(draw: Draw, shape: float, rate: float, threshold: float) -> dict[str, Any]:
    top = _significant(threshold * draw.choice(1, 1, 1.2), 7)
    grid = {"to": top, "cell": _significant(top / draw.choice(40, 50, 50, 64), 12)}
    return {"wear": {"growth": f"gamma_process(shape={shape}, rate={rate})", "grid": grid}}


def gamma_risk(draw: Draw, index: int) -> Problem:
    """The probability, from about 1e-7 to 0.1, that gamma wear has passed a threshold."""
    horizon, shape, rate = draw.years(1, 5, "month"), draw.number(0.1, 3), draw.number(0.5, 8)
    date = draw.integer(6, int(horizon)) if index % 3 == 2 else horizon
    threshold = _significant(
        gammainccinv(shape * date, draw.real(1e-7, 0.1)) / rate, 2 if draw.rounded else 6
    )
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 1, 3), horizon),
        "levels": _gamma_level(draw, shape, rate, threshold),
        "failure": f"wear >= {threshold}",
    }
    measure = "unreliability()" if date is horizon else f"unreliability(at={date})"
    return Problem(sections, measure, lambda: gammaincc(shape * date, rate * threshold))


def gamma_inspection(draw: Draw, index: int) -> Problem:
    """A visit replaces a unit that is worn past a limit, at a higher cost if it is past the failure threshold."""
    horizon, variant = draw.years(8, 20, "month"), index % 3
    period = draw.period(3, 12, digits=2 if variant == 2 else 6)
    threshold, life = draw.number(5, 50), draw.number(30, 80)
    digits = 2 if draw.rounded else 6
    # Over a mean life, the wear has a coefficient of variation from 0.16 to 0.45.
    shape = _significant(draw.real(5, 40) / life, digits)
    rate = _significant(shape * life / threshold, digits)
    limit = _significant(threshold * draw.real(0.55, 0.85), digits)
    visit, renewal, failure = draw.number(20, 100), draw.number(500, 2000), draw.number(5000, 50000)
    sections = {
        "time": time_section("month", 1, horizon),
        "parameters": {"T": period, "limit": limit},
        "levels": _gamma_level(draw, shape, rate, threshold),
        "actions": {"replace": {"when": "every(T) and wear >= limit", "effect": {"wear": 0}}},
        "indicators": {
            "failures": f"replace and wear >= {threshold}",
            "cost": f"{visit} * every(T) + replace * ({failure} if wear >= {threshold} else {renewal})",
        },
    }
    visits = len(every(period, horizon))

    def cycle(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ends, failures = gamma_cycle(shape * period, rate * limit, rate * threshold, count)
        return ends, failures, renewal * ends + (failure - renewal) * failures

    def total_failures() -> float:
        ends, failures, _ = cycle(visits)
        return discrete_renewal_total(ends, failures)

    def total_cost() -> float:
        ends, _, costs = cycle(visits)
        return visit * visits + discrete_renewal_total(ends, costs)

    def cost_rate() -> float:
        # No cycle outlasts eight mean lives, to within 1e-12.
        ends, _, costs = cycle(math.ceil(8 * life / period))
        return (visit + costs.sum() / (ends @ np.arange(1, len(ends) + 1))) / period

    questions = {
        "total(failures)": total_failures,
        "total(cost)": total_cost,
        "long_run(rate(cost))": cost_rate,
    }
    return Problem(sections, *list(questions.items())[variant])


def wiener(draw: Draw, index: int) -> Problem:
    """The first passage of a Wiener process, whose time is inverse Gaussian. One in four has no grid."""
    threshold, life = draw.number(5, 50), draw.number(24, 80)
    digits = 2 if draw.rounded else 6
    drift = _significant(threshold / life, digits)
    sigma = _significant(draw.real(0.2, 0.45) * threshold / math.sqrt(life), digits)
    horizon = round(life * draw.real(0.5, 1))
    level: dict[str, Any] = {"growth": f"wiener_process(drift={drift}, sigma={sigma})"}
    if index % 4 < 3:
        cell = _significant(threshold / 40, 12)
        # The level ever falls by x with probability exp(-2 drift x / sigma²): here under 1e-4.
        cells_below = math.ceil(4.7 * sigma**2 / drift / cell)
        level["grid"] = {"from": _significant(-cells_below * cell, 12), "to": threshold, "cell": cell}
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 1), horizon),
        "levels": {"offset": level},
        "failure": f"offset >= {threshold}",
    }
    mean, shape = threshold / drift, (threshold / sigma) ** 2
    return Problem(sections, "unreliability()", lambda: invgauss.cdf(horizon, mean / shape, scale=shape))
