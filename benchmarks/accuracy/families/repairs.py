"""Repairs of some hours, in models with a step of a day or a week."""

from typing import Any

import numpy as np
from scipy.stats import binom

from benchmarks.accuracy.drawing import Draw, Problem, time_section, wearing_unit
from benchmarks.accuracy.references import Truth
from benchmarks.accuracy.references.laws import Fixed, Law, Lognormal, Weibull
from benchmarks.accuracy.references.markov import birth_death, first_passage, mean_passage_time
from benchmarks.accuracy.references.renewal import renewal_total


def _time(draw: Draw) -> tuple[dict[str, str], float]:
    horizon = draw.years(1, 5, "day")
    return time_section("day", draw.choice("1 day", "1 day", "1 week"), horizon), horizon


def _repair(draw: Draw, kind: int) -> Law:
    duration = draw.hours(2, 72, "day")
    return (Fixed(duration), Weibull(1, duration), Lognormal(duration, draw.number(0.3, 0.8)))[kind % 3]


def _life(draw: Draw, kind: int) -> Law:
    return draw.wear_out(60, 600) if kind % 2 else Weibull(1, draw.number(60, 600))


def _repairable(life: Law, repair: Law) -> dict[str, Any]:
    sojourn = {"ok": str(life), "in_repair": str(repair)}
    return {"states": ["ok", "in_repair"], "sojourn": sojourn, "next": {"in_repair": "ok"}}


def short_repair(draw: Draw, index: int) -> Problem:
    """An alternating renewal process: its unavailability, and its cost with a call-out for each failure."""
    time, horizon = _time(draw)
    life, repair = _life(draw, index // 3), _repair(draw, index)
    pump = _repairable(life, repair)
    sections = {"time": time, "components": {"pump": pump}, "indicators": {"down": "pump == in_repair"}}
    variant = index // 6 % 3
    if variant == 0:
        return Problem(sections, "long_run(mean(down))", lambda: repair.mean / (life.mean + repair.mean))
    if variant == 1:
        return Problem(
            sections,
            "mean(down)",
            lambda: renewal_total([life, repair], life.limited_mean, horizon).scaled(-1 / horizon, plus=1),
        )

    call_out, per_day = draw.number(200, 2000), draw.number(500, 5000)
    pump["states"] = ["ok", "failed", "in_repair"]
    sections["actions"] = {"call_out": {"when": "pump == failed", "effect": {"pump": "in_repair"}}}
    sections["indicators"] = {"cost": f"{call_out} * call_out + {per_day} * step * (pump != ok)"}

    def cost() -> Truth:
        # Every day is charged, and the days of running are refunded.
        net = renewal_total(
            [life, repair], lambda t: call_out * life.cdf(t) - per_day * life.limited_mean(t), horizon
        )
        return net.scaled(1, plus=per_day * horizon)

    return Problem(sections, "total(cost)", cost)


def redundancy(draw: Draw, index: int) -> Problem:
    """Systems that fail only when a second or third unit fails during a repair."""
    return (_k_out_of_n, _k_out_of_n, _parallel, _standby)[index % 4](draw, index // 4)


def _k_out_of_n(draw: Draw, index: int) -> Problem:
    """With constant rates, the number of units in repair is a birth-and-death process."""
    time, horizon = _time(draw)
    units, fatal = draw.choice((2, 2), (2, 2), (3, 2), (3, 3), (4, 3))
    life, repair = draw.number(100, 1500), draw.hours(4, 72, "day")
    rates = {"ok": {"in_repair": f"1 / {life}"}, "in_repair": {"ok": f"1 / ({repair})"}}
    sections = {
        "time": time,
        "components": {"pump": {"copies": units, "states": ["ok", "in_repair"], "rates": rates}},
        "variables": {"down": f"count(pump == in_repair) >= {fatal}"},
        "failure": "down",
    }
    births, deaths = np.arange(units, 0, -1) / life, np.arange(1, units + 1) / repair
    questions = {
        "long_run(mean(down))": lambda: binom.sf(fatal - 1, units, repair / (life + repair)),
        "mttf()": lambda: mean_passage_time(births, deaths, fatal),
        "unreliability()": lambda: first_passage(birth_death(births, deaths), fatal).total(horizon),
    }
    return Problem(sections, *list(questions.items())[index % 3])


def _parallel(draw: Draw, index: int) -> Problem:
    """Two independent units with any laws: their unavailabilities multiply."""
    time, _ = _time(draw)
    laws = {name: (_life(draw, index), _repair(draw, index)) for name in ("left", "right")}
    sections = {
        "time": time,
        "components": {name: _repairable(*pair) for name, pair in laws.items()},
        "indicators": {"down": "left == in_repair and right == in_repair"},
    }
    return Problem(
        sections,
        "long_run(mean(down))",
        lambda: np.prod([repair.mean / (life.mean + repair.mean) for life, repair in laws.values()]),
    )


def _standby(draw: Draw, index: int) -> Problem:
    """A cold standby with an exponential life runs during the repairs of the main unit."""
    time, _ = _time(draw)
    life, repair, standby_life = _life(draw, index), _repair(draw, index), draw.number(20, 300)
    standby = wearing_unit(Weibull(1, standby_life)) | {"ages_when": "main == in_repair"}
    sections = {
        "time": time,
        "components": {"main": _repairable(life, repair), "standby": standby},
        "failure": "standby == failed",
    }

    def mttf() -> float:
        # By Wald's identity: the mean of a cycle, over the probability that the standby fails in it.
        running = repair.discounted_mean(1 / standby_life)
        return (life.mean + running) / (running / standby_life)

    return Problem(sections, "mttf()", mttf)
