"""Single lives and their renewals."""

import numpy as np
from scipy.stats import binom

from benchmarks.accuracy.drawing import Draw, Problem, time_section, wearing_unit
from benchmarks.accuracy.references.laws import Gamma, Limited, Lognormal, Weibull
from benchmarks.accuracy.references.renewal import renewal_total, sum_cdf


def early_risk(draw: Draw, index: int) -> Problem:
    """The risk by a date within the first few steps, which need not be that of a slice."""
    time = time_section("month", draw.choice(1, 3), draw.years(2, 5, "month"))
    date = draw.integer(2, 12) if draw.rounded else draw.real(1.5, 12)
    measure, life = f"unreliability(at={date})", draw.wear_out(30, 150)
    variant = index % 5
    if variant == 3:
        delay = draw.wear_out(6, 24)
        axle = {
            "states": ["sound", "cracked", "broken"],
            "sojourn": {"sound": str(life), "cracked": str(delay)},
        }
        sections = {"time": time, "components": {"axle": axle}, "failure": "axle == broken"}
        return Problem(sections, measure, lambda: sum_cdf(life, delay, date))
    if variant == 4:
        units, life = draw.integer(2, 3), Weibull(draw.number(1, 2), draw.number(30, 150))
        fan = wearing_unit(life) | {"copies": units}
        sections = {"time": time, "components": {"fan": fan}, "failure": "count(fan == failed) >= 2"}
        return Problem(sections, measure, lambda: binom.sf(1, units, life.cdf(date)))
    lognormal = Lognormal(draw.number(25, 80), draw.number(0.6, 1.2))
    law = (life, lognormal, Gamma(draw.number(2, 5), draw.number(10, 30)))[variant]
    sections = {"time": time, "components": {"pump": wearing_unit(law)}, "failure": "pump == failed"}
    return Problem(sections, measure, lambda: law.cdf(date))


def draw_age_replacement(draw: Draw, horizon: float) -> tuple[dict[str, object], Limited, float, float]:
    """A model in months, the law of its cycle, and the costs of any renewal and of a failure on top of it."""
    life = draw.wear_out(20, 100)
    limit = draw.number(0.25 * life.scale, 0.9 * life.scale)
    renewal, failure = draw.number(100, 1000), draw.number(2000, 20000)
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 1, 3), horizon),
        "parameters": {"limit": limit},
        "components": {"item": wearing_unit(life)},
        "actions": {"renew": {"when": "item == failed or age(item) >= limit", "effect": {"item": "ok"}}},
        "failure": "item == failed",
        "indicators": {
            "failures": "item == failed",
            "cost": f"{renewal} * renew + {failure} * (item == failed)",
        },
    }
    return sections, Limited(life, limit), renewal, failure


def age_replacement(draw: Draw, index: int) -> Problem:
    """Renewal at failure or at an age limit, by the renewal-reward theorem and the renewal equation."""
    horizon = draw.years(8, 20, "month")
    sections, cycle, renewal, failure = draw_age_replacement(draw, horizon)
    life, limit = cycle.life, cycle.limit
    risk = life.cdf(limit)
    whole_cycles, remainder = divmod(horizon, limit)
    questions = {
        "long_run(rate(cost))": lambda: (renewal + failure * risk) / cycle.mean,
        "mttf()": lambda: cycle.mean / risk,
        "total(failures)": lambda: renewal_total([cycle], lambda t: life.cdf(np.minimum(t, limit)), horizon),
        "unreliability()": lambda: 1 - (1 - risk) ** whole_cycles * (1 - life.cdf(remainder)),
    }
    return Problem(sections, *list(questions.items())[index % 4])


def infant_mortality(draw: Draw, index: int) -> Problem:
    """Weibull shapes under 1, whose hazard is infinite at age 0."""
    horizon = draw.years(2, 10, "month")
    life = Weibull(draw.number(0.4, 0.9), draw.number(6, 60))
    variant = index % 4
    mend = {"when": "board == failed", "effect": {"board": "resume" if variant == 3 else "ok"}}
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 1, 3), horizon),
        "components": {"board": wearing_unit(life)},
        "actions": {"mend": mend},
        "failure": "board == failed",
        "indicators": {"failures": "mend"},
    }
    date = draw.integer(1, 12) if draw.rounded else draw.real(1, 12)
    questions = [
        ("total(failures)", lambda: renewal_total([life], life.cdf, horizon)),
        ("long_run(rate(failures))", lambda: 1 / life.mean),
        (f"unreliability(at={date})", lambda: life.cdf(date)),
        # Under minimal repair, failures are a Poisson process whose intensity is the hazard.
        ("total(failures)", lambda: life.cumulative_hazard(horizon)),
    ]
    return Problem(sections, *questions[variant])
