"""Wear and failures that only a periodic inspection finds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.accuracy.drawing import Draw, Problem, time_section, wearing_unit
from benchmarks.accuracy.references import Truth
from benchmarks.accuracy.references.dates import every, gaps
from benchmarks.accuracy.references.markov import Chain, Task, birth_death, first_passage
from benchmarks.accuracy.references.simulation import delay_time_counts, simulated_mean


@dataclass(frozen=True)
class PhaseModel:
    """A unit that wears through phases at constant `rates`, in months.

    It is renewed at failure, and by a visit that finds it in phase `first_worn` or later, counted from 0.
    """

    rates: list[float]
    first_worn: int
    period: float
    visit_cost: float
    renewal_cost: float
    failure_cost: float

    @classmethod
    def drawn(cls, draw: Draw, count: int, period_digits: int = 6) -> "PhaseModel":
        rate = count / draw.number(24, 120)
        spreads = [1.0 if draw.rounded else draw.real(0.5, 2) for _ in range(count)]
        return cls(
            rates=[float(f"{rate * spread:.{2 if draw.rounded else 6}g}") for spread in spreads],
            first_worn=draw.integer(max(1, count - 5), count - 1),
            period=draw.period(2, 12, period_digits),
            visit_cost=draw.number(20, 100),
            renewal_cost=draw.number(200, 1000),
            failure_cost=draw.number(3000, 50000),
        )

    def sections(self, time: dict[str, str]) -> dict[str, Any]:
        states = [*(f"p{number}" for number in range(1, len(self.rates) + 1)), "failed"]
        rates = {states[phase]: {states[phase + 1]: rate} for phase, rate in enumerate(self.rates)}
        worn = f"gear in [{', '.join(states[self.first_worn : -1])}]"
        return {
            "time": time,
            "parameters": {"T": self.period},
            "components": {"gear": {"states": states, "rates": rates}},
            "actions": {
                "renew": {"when": f"every(T) and {worn} or gear == failed", "effect": {"gear": "p1"}}
            },
            "failure": "gear == failed",
            "indicators": {
                "failures": "gear == failed",
                "cost": {
                    "visits": f"{self.visit_cost} * every(T)",
                    "renewals": f"{self.renewal_cost} * renew",
                    "damage": f"{self.failure_cost} * (gear == failed)",
                },
            },
        }

    def visit(self, states: int, priced: bool = False) -> Task:
        phase = np.arange(states)
        worn = (self.first_worn <= phase) & (phase < len(self.rates))
        moves = np.eye(states)[np.where(worn, 0, phase)]
        return Task(moves, self.visit_cost + self.renewal_cost * worn if priced else 0.0)

    def renewed(self, priced: bool) -> tuple[Chain, Task]:
        """The chain in which a failure leads back to the first phase. It earns the costs, or 1 for each failure."""
        rates = np.roll(np.diag(self.rates), 1, axis=1)
        per_failure = self.renewal_cost + self.failure_cost if priced else 1.0
        return Chain(rates, per_failure * rates[:, 0]), self.visit(len(rates), priced)

    def total(self, horizon: float, priced: bool, discount: float = 0.0) -> float:
        chain, visit = self.renewed(priced)
        return chain.total(horizon, [(every(self.period, horizon), visit)], discount)

    def long_run_rate(self, priced: bool) -> float:
        chain, visit = self.renewed(priced)
        return chain.long_run_rate(self.period, visit)

    def unreliability(self, horizon: float) -> float:
        failed = len(self.rates)
        chain = first_passage(np.diag(self.rates, 1), failed)
        return chain.total(horizon, [(every(self.period, horizon), self.visit(failed + 1))])


def phases(draw: Draw, index: int) -> Problem:
    """Chains of 3 to 10 phases."""
    horizon, variant = draw.years(5, 20, "month"), index % 5
    # A long run needs a calendar that repeats, so its period has few digits.
    model = PhaseModel.drawn(draw, 3 + index % 8, period_digits=2 if variant >= 3 else 6)
    sections = model.sections(time_section("month", draw.choice("1 week", 1, 1), horizon))
    questions = {
        "rate(failures) * year": lambda: 12 * model.total(horizon, priced=False) / horizon,
        "unreliability()": lambda: model.unreliability(horizon),
        "total(cost)": lambda: model.total(horizon, priced=True),
        "long_run(rate(failures))": lambda: model.long_run_rate(priced=False),
        "long_run(rate(cost))": lambda: model.long_run_rate(priced=True),
    }
    return Problem(sections, *list(questions.items())[variant])


def hidden_failure(draw: Draw, index: int) -> Problem:
    """The mean unavailability of a protection that is tested periodically: its probability of failure on demand."""
    horizon = draw.years(5, 15, "month")
    time = time_section("month", draw.choice("1 day", "1 week", 1, 1), horizon)
    return (_voting, _partial_tests, _renewing_tests)[index % 3](draw, index // 3, time, horizon)


def _voting(draw: Draw, index: int, time: dict[str, str], horizon: float) -> Problem:
    """Identical channels, all mended by each test."""
    channels, fatal = ((1, 1), (2, 2), (3, 2), (3, 3), (2, 1))[index % 5]
    rate, period = draw.number(2e-4, 1e-2), draw.period(3, 24, digits=2)
    valve = {"copies": channels, "states": ["ok", "failed"], "rates": {"ok": {"failed": rate}}}
    sections = {
        "time": time,
        "components": {"valve": valve},
        "actions": {"test": {"when": f"every({period})", "effect": {"valve": "ok"}}},
        "indicators": {"down": f"count(valve == failed) >= {fatal}"},
    }
    failed = np.arange(channels + 1)
    chain = Chain(birth_death(rate * (channels - failed[:-1]), np.zeros(channels)), 1.0 * (failed >= fatal))
    test = Task(np.eye(channels + 1)[0 * failed])
    if index % 2:
        return Problem(sections, "long_run(mean(down))", lambda: chain.long_run_rate(period, test))
    return Problem(
        sections, "mean(down)", lambda: chain.total(horizon, [(every(period, horizon), test)]) / horizon
    )


def _partial_tests(draw: Draw, index: int, time: dict[str, str], horizon: float) -> Problem:
    """Frequent tests that can miss the failure, and rare ones that cannot."""
    rate, detection = draw.number(2e-4, 1e-2), draw.number(0.5, 0.9)
    partial, full = draw.period(1, 6), draw.period(12, 48)
    readings = {"failed": {"failed": detection, "ok": "rest"}}
    sections = {
        "time": time,
        "components": {"valve": {"states": ["ok", "failed"], "rates": {"ok": {"failed": rate}}}},
        "inspections": {"stroke": {"of": "valve", "when": f"every({partial})", "readings": readings}},
        "actions": {"mend": {"when": f"stroke == failed or every({full})", "effect": {"valve": "ok"}}},
        "indicators": {"down": "valve == failed"},
    }
    chain = Chain(np.array([[0, rate], [0, 0]]), np.array([0, 1]))
    tests = [
        (every(period, horizon), Task(np.array([[1, 0], [found, 1 - found]])))
        for period, found in ((partial, detection), (full, 1))
    ]
    return Problem(sections, "mean(down)", lambda: chain.total(horizon, tests) / horizon)


def _renewing_tests(draw: Draw, index: int, time: dict[str, str], horizon: float) -> Problem:
    """A Weibull life, which each test renews."""
    life, period = draw.wear_out(40, 200), draw.period(6, 24, digits=2 if index % 2 else 6)
    sections = {
        "time": time,
        "components": {"valve": wearing_unit(life)},
        "actions": {"test": {"when": f"every({period})", "effect": {"valve": "ok"}}},
        "indicators": {"down": "valve == failed"},
    }
    if index % 2:
        return Problem(sections, "long_run(mean(down))", lambda: 1 - life.limited_mean(period) / period)
    intervals = gaps(every(period, horizon), horizon)
    return Problem(sections, "mean(down)", lambda: np.sum(intervals - life.limited_mean(intervals)) / horizon)


def delay_time(draw: Draw, index: int) -> Problem:
    """The points motor of the tutorial with other values, against an event simulation."""
    horizon, life, delay = draw.years(10, 20, "month"), draw.wear_out(25, 60), draw.wear_out(4, 15)
    detection, visit_period, overhaul_period = draw.number(0.5, 0.95), draw.period(2, 12), draw.period(24, 96)
    motor = {"states": ["good", "stiff", "jammed"], "sojourn": {"good": str(life), "stiff": str(delay)}}
    readings = {"stiff": {"stiff": "pod", "good": "rest"}}
    conditions = {"service": "visit == stiff", "repair": "motor == jammed", "overhaul": "every(T_overhaul)"}
    sections = {
        "time": time_section("month", 1, horizon),
        "parameters": {"pod": detection, "T_visit": visit_period, "T_overhaul": overhaul_period},
        "components": {"motor": motor},
        "inspections": {"visit": {"of": "motor", "when": "every(T_visit)", "readings": readings}},
        "actions": {name: {"when": when, "effect": {"motor": "good"}} for name, when in conditions.items()},
        "failure": "motor == jammed",
        "indicators": {
            "jams": "repair",
            "cost": {
                "visits": "150 * done(visit)",
                "planned": "900 * service + 1200 * overhaul",
                "delays": "6000 * repair",
            },
        },
    }
    seed, overhauls = draw.seed(), every(overhaul_period, horizon)
    laws = (life.shape, life.scale), (delay.shape, delay.scale)
    policy = detection, float(visit_period), gaps(overhauls, horizon)

    def rate(per_jam: float, per_service: float, planned: float) -> Truth:
        def total(random: np.random.Generator, histories: int) -> np.ndarray:
            return delay_time_counts(random, histories, *laws, *policy) @ [per_jam, per_service] + planned

        return simulated_mean(total, seed).scaled(1 / horizon)

    if index % 3 == 2:
        planned = 150 * len(every(visit_period, horizon)) + 1200 * len(overhauls)
        return Problem(sections, "rate(cost)", lambda: rate(6000, 900, planned))
    return Problem(sections, "rate(jams) * year", lambda: rate(1, 0, 0).scaled(12))
