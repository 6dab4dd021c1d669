"""The published cases of ageing systems and of gamma wear, each beside its value in continuous time.

Name some groups to run only those: `python -m benchmarks.ageing_cases tank speed`.
"""

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import virmalab as vl
from virmalab.inference.engines import Method
from virmalab.inference.extrapolation import richardson
from virmalab.inference.query import prepare
from virmalab.model import compiled

SMALL_CASES = Path(__file__).parents[1] / "tests" / "inference" / "data"
COST_RATE = "long_run(rate(cost))"
# The scenario of `gamma_wear`, the cost at its published optimum, and what is searched.
GAMMA_POLICIES = {
    "A2": ("wear_limit", 4.550, {"T": "1:8:0.5", "M": "10:26:1"}),
    "A3": ("block", 7.189, {"T": "5:30:0.5"}),
    "A4": ("age_limit", 7.092, {"T": "10:30:1"}),
    "A5": ("repair_by_age", 6.273, {"T": "12:26:1", "tau": "0:20:1"}),
    "A6": ("repair_by_wear", 6.466, {"T": "12:26:1", "A": "8:26:1"}),
}


class Row(NamedTuple):
    case: str
    found: float
    target: float
    tolerance: float
    stderr: float = 0.0
    at_most: bool = False

    @property
    def is_met(self) -> bool:
        gap = self.found - self.target
        return (gap if self.at_most else abs(gap)) <= self.tolerance


def continuous(model: vl.Model, measure: str, **options: Any) -> tuple[float, float]:
    row = vl.extrapolate(model, measures=measure, **options).table.iloc[0]
    return row["continuous"], row["stderr"]


def within(share: float, case: str, found: tuple[float, float], target: float, at_most: bool = False) -> Row:
    return Row(case, found[0], target, share * target, found[1], at_most)


def scenario(name: str, which: str) -> vl.Model:
    model = vl.load(name)
    return model.with_parameters(**model.to_dict()["scenarios"][which])


def best_of(model: vl.Model, vary: dict[str, str] | None = None, **options: Any) -> tuple[vl.Model, str]:
    if vary is not None:
        sections = model.to_dict()
        del sections["search"]["vary"]
        model = vl.Model(**sections)
    best = vl.optimize(model, vary=vary, check_horizon=False, workers=1, **options).to_dict()["front"][0][
        "parameters"
    ]
    return model.with_parameters(**best), " ".join(f"{value:g}" for value in best.values())


def small() -> Iterator[Row]:
    pair = continuous(vl.load(SMALL_CASES / "parallel_pair.yaml"), "total(failures)", method="exact")
    yield Row("Parallel pair, failures", pair[0], 0.482583, 1e-4)
    for idle, target in (("frozen", 0.7025), ("ageing", 0.7149)):
        branches = vl.load(SMALL_CASES / "two_branches.yaml").with_parameters(idle=idle)
        yield within(
            3e-3, f"Two branches, {idle}", continuous(branches, "total(failures)", method="exact"), target
        )
    unit = vl.load(SMALL_CASES / "degraded_unit.yaml")
    availability = continuous(unit, "long_run(mean(availability))", method="exact")[0]
    yield Row("Degraded unit, availability", availability, 0.865385, 1e-4)
    pair = continuous(vl.load("load_sharing"), "long_run(mean(unavailability))", method="exact")
    yield within(0.02, "Load-sharing pair, unavailability", pair, 3.449e-5)


def track() -> Iterator[Row]:
    corrective = scenario("track_circuit", "corrective")
    for name, target in (("failures", 6.5646), ("cost", 25_213.5)):
        found = continuous(corrective, f"total({name})", method="exact")
        yield within(1e-3, f"Track circuit, corrective, {name}", found, target)
    finer = (corrective.with_parameters(step=1 / steps) for steps in (12, 24, 48))
    variances = np.array(
        [vl.spares(model, "failures", method="exact").table["variance"].iloc[0] for model in finer]
    )
    yield within(
        0.01, "Track circuit, corrective, variance", (richardson(variances, np.zeros(3)).value, 0), 3.38
    )
    periodic = continuous(scenario("track_circuit", "periodic"), "total(cost)", method="exact")
    yield within(3e-3, "Track circuit, periodic", periodic, 21_444)
    yield within(
        3e-3,
        "Track circuit, opportunistic",
        _sampled_cost(scenario("track_circuit", "opportunistic")),
        23_202,
    )


def track_search() -> Iterator[Row]:
    best, shown = best_of(scenario("track_circuit", "periodic"), population=30, generations=20)
    yield within(0, f"Best periodic ({shown})", continuous(best, "total(cost)", method="exact"), 21_444, True)
    limits = {f"limit_{unit}": "2:18:1" for unit in ("emitter", "receiver", "transformer", "tuner")}
    opportunistic = scenario("track_circuit", "opportunistic")
    best, shown = best_of(opportunistic, limits, method="sample", runs=5_000, population=16, generations=12)
    yield within(0, f"Best opportunistic ({shown})", _sampled_cost(best), 23_202, True)


def _sampled_cost(model: vl.Model) -> tuple[float, float]:
    return continuous(model, "total(cost)", method="sample", runs=300_000, seed=1)


def tank() -> Iterator[Row]:
    targets = {"dry_out": 0.0962, "overflow": 0.4871, "overheating": 0.1640}
    table = vl.extrapolate("heated_tank", method="sample", runs=25_000).table
    for name, target in targets.items():
        found, stderr = (table[column][f"total({name})"] for column in ("continuous", "stderr"))
        yield Row(f"Heated tank, {name}", found, target, 0.01, stderr)


def gamma() -> Iterator[Row]:
    alone = vl.load("gamma_wear").with_parameters(policy="block", T="never", alpha=1, beta=1, Ms=15, r2=0.05)
    lives: dict[str, tuple[dict[str, Any], float]] = {
        "A1a": ({"r1": 0, "r2": 0}, 30.5),
        "A1b": ({"L": "never"}, 31.436),
        "A1c": ({}, 23.190),
    }
    for case, (changes, target) in lives.items():
        life = continuous(alone.with_parameters(**changes), "mttf()", method="exact")
        yield within(3e-3, f"Gamma wear {case}, mean life", life, target)
    for case, (policy, target, _) in GAMMA_POLICIES.items():
        yield within(3e-3, f"Gamma wear {case}, {policy}", _cost_rate(scenario("gamma_wear", policy)), target)


def gamma_search() -> Iterator[Row]:
    for case, (policy, target, vary) in GAMMA_POLICIES.items():
        best, shown = best_of(scenario("gamma_wear", policy), vary, population=12, generations=10)
        yield within(5e-3, f"Best {case} ({shown})", _cost_rate(best), target, True)


def _cost_rate(model: vl.Model) -> tuple[float, float]:
    return continuous(model, COST_RATE, method="exact")


def speed() -> Iterator[Row]:
    model = scenario("track_circuit", "opportunistic")
    vl.compare(model, {"warm": {}, "up": {}}, method="sample", runs=1000)
    for name, run in (
        ("evaluate", lambda: vl.evaluate(model, method="sample", runs=1_000_000)),
        ("its cost alone", lambda: _million_costs(model)),
    ):
        began = time.perf_counter()
        run()
        seconds = time.perf_counter() - began
        yield Row(f"A million opportunistic histories, {name}, seconds", seconds, 10, 2, at_most=True)


def _million_costs(model: vl.Model) -> None:
    inner = compiled(model)
    prepare(inner, ["total(cost)"], Method("sample", 1_000_000)).run()


GROUPS: dict[str, Callable[[], Iterator[Row]]] = {
    group.__name__: group for group in (small, track, track_search, tank, gamma, gamma_search, speed)
}


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in GROUPS]:
        sys.exit(f"unknown group {unknown[0]}; choose from {', '.join(GROUPS)}")
    print(f"{'case':58} {'found':>12} {'std. error':>10} {'target':>12} {'tolerance':>9}  {'':6} CPU s")
    missed, began = 0, time.process_time()
    for row in (row for name in names or GROUPS for row in GROUPS[name]()):
        target = f"{'<= ' * row.at_most}{row.target:.6g}"
        print(
            f"{row.case:58} {row.found:12.7g} {row.stderr:10.2g} {target:>12} {row.tolerance:9.2g}  "
            f"{'met' if row.is_met else 'MISSED':6} {time.process_time() - began:5.1f}",
            flush=True,
        )
        missed, began = missed + (not row.is_met), time.process_time()
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
