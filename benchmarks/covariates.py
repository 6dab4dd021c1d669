"""What covariates cost in a fit and in a prognosis, and how often the intervals of a fit hold the truth.

python -m benchmarks.covariates [--fleets N]

The fleets are simulated with NumPy: rails with a Weibull life, each under its own tonnage and of one of two steels.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import binom

import virmalab as vl

TRUTH = {"k": 2.5, "life": 150.0, "beta": -0.06, "hardened": 0.4}
_SCALE = "life * exp(beta * tonnage + hardened * (steel == hard))"


def model(scale: str = _SCALE) -> vl.Model:
    return vl.Model(
        time={"unit": "month", "horizon": 120},
        parameters={"k": 2, "life": 100, "beta": 0, "hardened": 0, "tonnage": 15},
        contexts={"steel": {"states": ["plain", "hard"], "initial": {"plain": 0.5, "hard": 0.5}}},
        components={
            "rail": {"states": ["ok", "failed"], "hazard": {"ok": f"weibull(shape=k, scale={scale})"}}
        },
        failure="rail == failed",
    )


def fleet(units: int, seed: int) -> pd.DataFrame:
    """Each rail is watched for 4 to 10 years, and a failure is logged at the end of its month."""
    random = np.random.default_rng(seed)
    tonnage, is_hard = random.uniform(5, 30, units), random.random(units) < 0.5
    scales = TRUTH["life"] * np.exp(TRUTH["beta"] * tonnage + TRUTH["hardened"] * is_hard)
    lives, ends = np.ceil(scales * random.weibull(TRUTH["k"], units)), random.integers(48, 121, units)
    return pd.DataFrame(
        {
            "unit": range(units),
            "time": np.minimum(lives, ends),
            "rail": np.where(lives <= ends, "failed", "ok"),
            "exact": np.where(lives <= ends, "rail", ""),
            "steel": np.where(is_hard, "hard", "plain"),
            "tonnage": tonnage,
        }
    )


def _timed(title: str, work: Callable[[], object]) -> None:
    start = time.process_time()
    work()
    print(f"{title}: {time.process_time() - start:.1f} s of processor time", flush=True)


def costs(units: int) -> None:
    table, true = fleet(units, 0), model().with_parameters(**TRUTH)
    _timed(
        f"{units:,} values, fit with intervals and its check",
        lambda: vl.fit(model(), table, list(TRUTH), covariates="tonnage").notes,
    )
    _timed(
        f"{units:,} values, prognosis with its check",
        lambda: vl.prognose(true, table, covariates="tonnage", within=12).notes,
    )


def covers(units: int, fleets: int) -> bool:
    """Whether each count of intervals that hold the truth is within the 99.8% range of a binomial law."""
    truth, held = pd.Series(TRUTH), pd.Series(0, list(TRUTH))
    for seed in range(fleets):
        found = vl.fit(model(), fleet(units, seed), list(TRUTH), covariates="tonnage", searches=1).table
        held += (found["low"] <= truth) & (truth <= found["high"])
    shares = ", ".join(f"{name} {count / fleets:.1%}" for name, count in held.items())
    print(f"Coverage of 95% intervals in {fleets} fleets of {units}: {shares}")
    return bool(held.between(*binom.interval(0.998, fleets, 0.95)).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=200)
    fleets = parser.parse_args().fleets
    vl.fit(model(), fleet(10, 0), "life", covariates="tonnage", intervals=False)  # Loads the engine.
    costs(60)
    costs(1000)
    threshold = model(f"{_SCALE} * (0.9 if age(rail) > tonnage else 1)")
    _timed(
        "60 values that are limits on an age, fit with intervals",
        lambda: vl.fit(threshold, fleet(60, 0), list(TRUTH), covariates="tonnage"),
    )
    sys.exit(0 if covers(60, fleets) else "the intervals do not cover as stated")
