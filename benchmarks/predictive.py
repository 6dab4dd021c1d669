"""The published cases of predictive maintenance and of the value of monitoring, each beside its target.

Name some groups to run only those: `python -m benchmarks.predictive cracks speed`.
"""

import sys
import time
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import virmalab as vl
from benchmarks.ageing_cases import COST_RATE, Row, continuous, scenario, within
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import compiled

# The wear's shape and rate, the rate of shocks below the limit, and the price at which inspecting ties with blocks.
BREAK_EVENS = ((1, 0.001, 3.3), (0.1, 0.001, 13.6), (1, 0.01, 9.3), (0.1, 0.01, 17.1))
NEIGHBOURS = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1))


def sampled(model: vl.Model, measure: str, runs: int, seed: int = 0) -> Estimate:
    inner = compiled(model)
    return prepare(inner, [measure], Method("sample", runs, seed=seed)).run()[0]


def cost_rate(model: vl.Model, runs: int) -> tuple[float, float]:
    found = sampled(model, COST_RATE, runs)
    return found.value, found.stderr or 0.0


def residual_life() -> Iterator[Row]:
    """Over 750 cycles, starting new takes under 0.1% off the cost, and no slice is spent on settling."""
    model = vl.load("gamma_residual_life").with_parameters(step=1.5, horizon=9000)
    sections = model.to_dict()
    sections["levels"]["wear"]["grid"]["cell"] = 2
    found = continuous(vl.Model(**sections), "rate(cost)", method="sample", runs=512)
    yield within(0.005, "A7, residual life, extrapolated", found, 7.870)


def cracks() -> Iterator[Row]:
    yield within(0.03, "B1, quantile-based inspection", cost_rate(vl.load("crack_growth"), 100_000), 2.907)
    for case, name, target in (("B2", "period_by_environment", 2.54), ("B3", "limit_by_environment", 2.37)):
        found = cost_rate(scenario("crack_environment", name), 48_000)
        yield within(0.03, f"{case}, {name.replace('_', ' ')}", found, target)


def break_even(spread: float, shocks: float) -> float:
    """`worth` finds the two policies on a coarse grid, and they are then refined in continuous time."""
    model = vl.load("gamma_wear").with_parameters(
        alpha=spread, beta=spread, r1=shocks, r2=10 * shocks, step=1
    )
    vary = {"T": [3, 5, 7, 10, 14], "M": "8:24:4"}
    found = vl.worth(model, without={"policy": "block"}, vary=vary, vary_without={"T": "8:26:1"}, workers=1)

    @cache
    def cost(policy: str, period: float, limit: float = 0) -> float:
        return continuous(model.with_parameters(policy=policy, T=period, M=limit, C_inspection=0), COST_RATE)[
            0
        ]

    block = min(cost("block", found.models["without"].parameters["T"] + shift) for shift in (-1, 0, 1, 2))

    def price(policy: tuple[float, float]) -> float:
        return (block - cost("wear_limit", *policy)) * policy[0]

    chosen = found.models["break_even"].parameters
    last, best = None, (chosen["T"], chosen["M"])
    while best != last:
        last, best = (
            best,
            max(((best[0] + longer, best[1] + higher) for longer, higher in NEIGHBOURS), key=price),
        )
    return price(best)


def break_evens() -> Iterator[Row]:
    for spread, shocks, target in BREAK_EVENS:
        case = f"Break-even inspection, alpha = {spread:g}, r1 = {shocks:g}"
        yield within(0.05, case, (break_even(spread, shocks), 0.0), target)


def best_on_each_signal(runs: int, periods: list[float], limits: list[float]) -> dict[str, Estimate]:
    """Periodic inspection of a steady crack with a poor, cheap sensor, searched and then judged on new histories."""
    model = vl.load("crack_growth").with_parameters(
        policy="periodic", C=0.015, growth_variance=2.53, sigma=2.5, C_inspection=1, horizon=200
    )
    found = {}
    for signal in ("true_size", "estimate", "raw_reading"):
        front = vl.optimize(
            model.with_parameters(acting_on=signal),
            vary={"T": periods, "M": limits, "q": [0.99]},
            minimize="rate(cost)",
            algorithm="grid",
            method="sample",
            runs=runs,
            check_horizon=False,
            workers=1,
        )
        found[signal] = sampled(front.choose(), "rate(cost)", 4 * runs, seed=1)
    return found


def signals() -> Iterator[Row]:
    found = best_on_each_signal(512, [2, 4, 8, 16], [1, 2, 3, 4, 5, 5.5, 5.9])
    for (better, ahead), (worse, other) in pairwise(found.items()):
        case = f"{better} {ahead.value:.3f} less {worse} {other.value:.3f}, in errors"
        yield Row(case, (ahead.value - other.value) / ahead.error_of_difference(other), -3, 0, at_most=True)


def speed() -> Iterator[Row]:
    """From a filter with empty tables, as another `b` makes sure."""
    model = vl.load("crack_growth").with_parameters(horizon=1000)
    cycles = sampled(model, "total(prevent + correct)", 64).value
    began = time.process_time()
    sampled(model.with_parameters(b=3.9 + 1e-9), "rate(cost)", round(4000 / cycles))
    yield Row("4,000 cycles of B1, CPU s", time.process_time() - began, 5, 0, at_most=True)


def main(names: list[str]) -> int:
    groups = {group.__name__: group for group in (residual_life, cracks, break_evens, signals, speed)}
    if not groups.keys() >= set(names):
        sys.exit(f"choose groups from {', '.join(groups)}")
    met = []
    for row in (row for name in names or groups for row in groups[name]()):
        target = f"at most {row.target:g}" if row.at_most else f"{row.target:g} ± {row.tolerance:.2g}"
        found = f"{row.found:.4f}" + f" ± {row.stderr:.4f}" * bool(row.stderr)
        met.append(row.is_met)
        print(f"{row.case:56} {found:16} target {target:14} {'met' if met[-1] else 'MISSED'}", flush=True)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
