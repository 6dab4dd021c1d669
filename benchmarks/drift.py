"""`monitor` on simulated `doors`: python -m benchmarks.drift [SEEDS WITH DRIFT] [SEEDS WITHOUT]

The first study is the published experiment (Bouillaut 2014, section 4.4.2): ten years, ten records a week, and a
drift every 20 to 50 weeks. Its values were never published, so the sizes of the drifts are illustrative.
"""

import sys
import time
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import chi2

import virmalab as vl
from tools.make_drift_sample import FIRST_DAY, drifting_doors

WEEKS, LIMIT, SAFETY = 520, 0.02, "peak(safety_risk)"
# As published, the plan is the period of the overhaul.
OVERHAUL_ONLY = {"T_light": "26", "T_full": "20:120:4"}


def drifting_life(seed: int) -> np.ndarray:
    """`v_life` by week. After the reference it loses up to 15% at each drift."""
    random, life = np.random.default_rng([seed, 1]), np.full(WEEKS + 1, 110.0)
    for week in 130 + np.cumsum(random.integers(20, 51, size=20)):
        life[week:] *= random.uniform(0.85, 1.0)
    return life


@cache
def true_risk(life: float, overhaul: float, light: float = 26) -> float:
    return vl.evaluate(vl.load("doors").with_parameters(v_life=life, T_full=overhaul, T_light=light)).measure(
        SAFETY
    )


def experiment(seed: int) -> dict[str, object]:
    """Each plan is judged at the true values of each week, which `monitor` never sees."""
    life = drifting_life(seed)
    found = vl.monitor(
        "doors", drifting_doors(260, WEEKS, {"v_life": life}, seed), free="v_life", vary=OVERHAUL_ONLY
    )
    plans = found.plans["T_full"]
    starts = (plans.index - pd.Timestamp(FIRST_DAY)).days.to_numpy() // 7
    weeks = np.arange(starts[0], WEEKS + 1)
    in_force = plans.to_numpy()[np.searchsorted(starts, weeks, "right") - 1]
    updated = np.array([true_risk(life[week], plan) for week, plan in zip(weeks, in_force, strict=True)])
    fixed = np.array([true_risk(life[week], plans.iloc[0]) for week in weeks])
    changes = starts[plans.diff().fillna(0) != 0]
    return {
        "last v_life": life[-1],
        "weeks since it fell": WEEKS - 1 - int(np.flatnonzero(np.diff(life))[-1]),
        "alarms": len(found.alarms),
        "over, fixed": np.mean(fixed > LIMIT),
        "over, updated": np.mean(updated > LIMIT),
        "changes": len(changes),
        "under after them": int(np.sum(updated[changes - weeks[0]] <= LIMIT)),
        "last, fixed": fixed[-1],
        "last, updated": updated[-1],
        "worst, updated": updated.max(),
        "overhaul periods": plans[plans.diff() != 0].tolist(),
    }


def unsafe_plans(seeds: range) -> str:
    """With no drift, and a life so short that the cheapest plan lies against the limit, to the week."""
    life, plans = 45.0, []
    for seed in seeds:
        table = drifting_doors(104, 135, {"v_life": life}, seed).drop(columns=["sensor", "roller"])
        found = vl.monitor("doors", table, free="v_life", vary={"T_light": "52", "T_full": "34:52:1"})
        plans.append(found.plans["T_full"].iloc[0])
    over = sum(true_risk(life, plan, light=52) > LIMIT for plan in plans)
    return f"At a confidence of 95% and with no drift, {over} of {len(plans)} first plans break the limit"


def steady_doors(seed: int, rate: float) -> vl.Monitoring:
    """All four parameters are monitored, every week."""
    return vl.monitor("doors", drifting_doors(260, WEEKS, {}, seed), false_alarms=rate, replan=False)


def steady_leaves(seed: int, rate: float) -> vl.Monitoring:
    """The V alone, whose scale and shape are estimated together."""
    table = drifting_doors(260, WEEKS, {}, seed).drop(columns=["sensor", "roller", "light_visit"])
    return vl.monitor("doors", table, false_alarms=rate, replan=False)


def steady_sensors(seed: int, rate: float) -> vl.Monitoring:
    """The sensor and the roller alone, with about 13 and 20 faults in a window."""
    return vl.monitor(
        "doors", drifting_doors(260, WEEKS, {}, seed).drop(columns="V"), false_alarms=rate, replan=False
    )


def steady_stays(seed: int, rate: float) -> vl.Monitoring:
    """Ten complete stays a week, for Kolmogorov-Smirnov."""
    lengths = 110 * np.random.default_rng(seed).weibull(2.5, 10 * WEEKS)
    table = pd.DataFrame({"date": FIRST_DAY + 7 * (np.arange(len(lengths)) // 10), "time": lengths})
    return vl.monitor("doors", table, free="v_life", stay="V.nominal", false_alarms=rate, replan=False)


def false_alarms(replay: Callable[[int, float], vl.Monitoring], rate: float, seeds: range) -> str:
    alarms, years = 0, 0.0
    for seed in seeds:
        found = replay(seed, rate)
        alarms += found.alarms.index.nunique()
        years += (found.tests.index[-1] - found.plans.index[0]).days / 365
    low, high = chi2.ppf(0.025, 2 * alarms) if alarms else 0.0, chi2.ppf(0.975, 2 * alarms + 2)
    return (
        f"{replay.__name__}, asked {rate:g} a year: {alarms} alarms in {years:.0f} years, "
        f"or {alarms / years:.3f} a year ({low / 2 / years:.3f} to {high / 2 / years:.3f})"
    )


if __name__ == "__main__":
    given = [int(text) for text in sys.argv[1:]]
    with_drift, without = [*given, *(20, 100)[len(given) :]]
    started = time.process_time()
    table = pd.DataFrame([experiment(seed) for seed in range(with_drift)])
    print(f"Shares of weeks over the limit of {LIMIT}, and true values of {SAFETY}:")
    print(table.to_string(float_format="{:.4g}".format))
    print(f"{(time.process_time() - started) / with_drift:.1f} s of CPU a seed")
    print(unsafe_plans(range(without)), flush=True)
    for replay in (steady_doors, steady_leaves, steady_sensors, steady_stays):
        for rate in (0.1, 0.5):
            print(false_alarms(replay, rate, range(without)), flush=True)
