"""Coupled fleets, too large for exact inference."""

import numpy as np

from benchmarks.accuracy.drawing import Draw, Problem, time_section, wearing_unit
from benchmarks.accuracy.references.markov import Chain, birth_death, first_passage
from benchmarks.accuracy.references.simulation import opportunistic_counts, simulated_mean


def fleet(draw: Draw, index: int) -> Problem:
    """Opportunistic replacement, and units that share their repairers."""
    return _opportunistic(draw) if index % 3 == 0 else _shared_crews(draw, index)


def _opportunistic(draw: Draw) -> Problem:
    """Each failure is an occasion to replace all the old units."""
    horizon, units, life = draw.years(8, 15, "month"), draw.integer(8, 12), draw.wear_out(30, 80)
    old = draw.number(0.4 * life.scale, 0.8 * life.scale)
    setup, part = draw.number(1000, 5000), draw.number(200, 1000)
    replace = {"copies": units, "when": f"bearing == failed or opened and age(bearing) >= {old}"}
    sections = {
        "time": time_section("month", 1, horizon),
        "components": {"bearing": wearing_unit(life) | {"copies": units}},
        "variables": {"opened": "any(bearing == failed)"},
        "actions": {"replace": replace | {"effect": {"bearing": "ok"}}},
        "indicators": {"cost": f"{setup} * opened + {part} * count(replace)"},
    }
    seed, weibull = draw.seed(), (life.shape, life.scale)

    def cost(random: np.random.Generator, histories: int) -> np.ndarray:
        return opportunistic_counts(random, histories, units, weibull, old, float(horizon)) @ [setup, part]

    return Problem(sections, "total(cost)", lambda: simulated_mean(cost, seed))


def _shared_crews(draw: Draw, index: int) -> Problem:
    """The crews share their time among the failed units, whose number is then a birth-and-death process."""
    horizon, units, crews = draw.years(1, 2, "day"), draw.integer(28, 40), draw.integer(1, 2)
    repair = draw.number(1, 5)
    life = draw.number(units * repair / (0.5 * crews), units * repair / (0.25 * crews))
    rates = {"ok": {"failed": f"1 / {life}"}, "failed": {"ok": f"{crews} / max(stopped, {crews}) / {repair}"}}
    sections = {
        "time": time_section("day", 1, horizon),
        "components": {"bus": {"copies": units, "states": ["ok", "failed"], "rates": rates}},
        "variables": {"stopped": "count(bus == failed)"},
    }
    stopped = np.arange(units + 1)
    queue = birth_death((units - stopped[:-1]) / life, np.minimum(stopped[1:], crews) / repair)
    if index % 3 == 1:
        return Problem(sections, "mean(stopped)", lambda: Chain(queue, stopped).total(horizon) / horizon)
    too_many = crews + 4
    sections["failure"] = f"stopped >= {too_many}"
    return Problem(sections, "unreliability()", lambda: first_passage(queue, too_many).total(horizon))
