"""Events that come at a rate, and costs that are discounted at one."""

import math

import numpy as np

from benchmarks.accuracy.drawing import Draw, Problem, time_section
from benchmarks.accuracy.families.inspections import PhaseModel
from benchmarks.accuracy.families.lives import draw_age_replacement
from benchmarks.accuracy.references.dates import every
from benchmarks.accuracy.references.markov import Chain, Task, first_passage


def rate_variable(draw: Draw, index: int) -> Problem:
    """Poisson demands, from a few in a year to several in a step."""
    horizon, per_year = draw.years(1, 10, "month"), draw.number(2, 100)
    time = time_section("month", draw.choice("1 day", "1 week", 1, 1), horizon)
    sections = {"time": time, "variables": {"demand": {"rate": f"{per_year} / year"}}}
    rate, variant = per_year / 12, index % 5
    if variant == 0:
        return Problem(sections, "total(demand)", lambda: rate * horizon)
    if variant == 1:
        growth = draw.number(0.02, 0.3)
        sections["variables"] = {"demand": {"rate": f"{per_year} / year * exp({growth} * t / year)"}}
        return Problem(
            sections, "total(demand)", lambda: per_year * math.expm1(growth * horizon / 12) / growth
        )

    # The demands fall on a protection, whose failure is found by the next test or by an accident.
    failure_rate, period = draw.number(1e-4, 3e-3), draw.period(3, 12, digits=2 if variant == 4 else 6)
    sections["variables"]["accident"] = "demand and trip == failed"
    sections |= {
        "components": {"trip": {"states": ["ok", "failed"], "rates": {"ok": {"failed": failure_rate}}}},
        "actions": {"mend": {"when": f"accident or every({period})", "effect": {"trip": "ok"}}},
        "failure": "accident",
    }
    mended, test = (
        Chain(np.array([[0, failure_rate], [rate, 0]]), np.array([0, rate])),
        Task(np.eye(2)[[0, 0]]),
    )
    stopped, dates = first_passage(np.diag([failure_rate, rate], 1), 2), every(period, horizon)
    questions = {
        "total(accident)": lambda: mended.total(horizon, [(dates, test)]),
        "unreliability()": lambda: stopped.total(horizon, [(dates, Task(np.eye(3)[[0, 0, 2]]))]),
        "long_run(rate(accident)) * year": lambda: 12 * mended.long_run_rate(period, test),
    }
    return Problem(sections, *list(questions.items())[variant - 2])


def discounted(draw: Draw, index: int) -> Problem:
    """Discounted costs, up to the horizon and over all time."""
    horizon, per_year = draw.years(10, 30, "month"), draw.number(0.03, 0.15)
    generate = (_discounted_phases, _discounted_age_replacement, _discounted_downtime)[index % 3]
    problem = generate(draw, horizon, per_year / 12)
    problem.sections["time"]["discount"] = f"{per_year} / year"
    return problem


def _discounted_phases(draw: Draw, horizon: float, discount: float) -> Problem:
    model = PhaseModel.drawn(draw, draw.integer(3, 5))
    sections = model.sections(time_section("month", draw.choice(1, 1, 3), horizon))
    return Problem(sections, "discounted(cost)", lambda: model.total(horizon, priced=True, discount=discount))


def _discounted_age_replacement(draw: Draw, horizon: float, discount: float) -> Problem:
    sections, cycle, renewal, failure = draw_age_replacement(draw, horizon)

    def cost() -> float:
        # The discounted cost of the first cycle, over 1 - E[exp(-discount * cycle)].
        lost = discount * cycle.life.discounted_mean(discount, cycle.limit)
        planned = math.exp(-discount * cycle.limit) * (1 - cycle.life.cdf(cycle.limit))
        return (renewal * (1 - lost) + failure * (1 - lost - planned)) / lost

    return Problem(sections, "long_run(discounted(cost))", cost)


def _discounted_downtime(draw: Draw, horizon: float, discount: float) -> Problem:
    """A cost per unit of downtime, and a yearly fee that is paid at the horizon too."""
    life, repair = draw.number(6, 60), draw.number(0.25, 3)
    per_month, fee = draw.number(2000, 20000), draw.number(200, 2000)
    rates = {"ok": {"in_repair": f"1 / {life}"}, "in_repair": {"ok": f"1 / {repair}"}}
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 3), horizon),
        "components": {"press": {"states": ["ok", "in_repair"], "rates": rates}},
        "indicators": {"cost": f"{per_month} * step * (press == in_repair) + {fee} * every(1 year)"},
    }
    chain = Chain(np.array([[0, 1 / life], [1 / repair, 0]]), np.array([0, per_month]))
    fees = [(every(12, horizon), Task(np.eye(2), fee))]
    return Problem(sections, "discounted(cost)", lambda: chain.total(horizon, fees, discount))
