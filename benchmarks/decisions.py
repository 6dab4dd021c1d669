"""Do the chances and the intervals of a decision hold on simulated fleets? `python -m benchmarks.decisions [FLEETS]`

The truth is found by SciPy's quadrature, or in closed form. The limit is at the true risk of the best policy, where a
false `met` is most likely: at most 5% of fleets should get one. Losses are shares of the least true cost.
"""

import math
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import virmalab as vl

PLANNED, FAILURE = 1.0, 5.0
FLEETS = {
    "weibull, 15 units, all failed": ("weibull", stats.weibull_min(2.5, scale=100), 15, math.inf),
    "weibull, 60 units, a third failed": ("weibull", stats.weibull_min(2.5, scale=100), 60, 70.0),
    "weibull, slight wear, 100 units": ("weibull", stats.weibull_min(1.4, scale=100), 100, 150.0),
    "lognormal, 40 units": ("lognormal", stats.lognorm(0.4, scale=100), 40, 130.0),
}
PUMP = {
    "time": {"horizon": 12, "continuous": False},
    "parameters": {"wear": 0.1, "jam": 0.2, "idle": 0},
    "components": {
        "pump": {
            "states": ["good", "worn", "failed"],
            "transitions": {"good": {"worn": "wear"}, "worn": {"failed": "jam"}},
        }
    },
    "failure": "pump == failed",
    "search": {"vary": {"idle": [0]}, "minimize": ["unreliability()"]},
}


def rates(life, age: float) -> tuple[float, float]:
    """The cost and the failures per unit of time."""
    lived = life.mean() if math.isinf(age) else integrate.quad(life.sf, 0, min(age, life.isf(1e-14)))[0]
    return (PLANNED + (FAILURE - PLANNED) * life.cdf(age)) / lived, life.cdf(age) / lived


def of_a_law(law: str, life, units: int, end: float, fleets: int) -> dict[str, float]:
    best = optimize.minimize_scalar(lambda age: rates(life, age)[0], bounds=(5, 200), method="bounded")
    never, limit, rows = rates(life, math.inf)[0], rates(life, best.x)[1], []
    for seed in range(fleets):
        ages = life.rvs(units, random_state=seed)
        table = pd.DataFrame({"time": np.minimum(ages, end), "event": (ages < end).astype(int)})
        fits = vl.fit_law(table, laws=law)
        (found,) = fits.decide(PLANNED, FAILURE, seed=seed).decisions
        (limited,) = fits.decide(PLANNED, FAILURE, most_failures=limit, seed=seed).decisions
        safe = limited.demonstrated_age
        cost = rates(life, found.age)[0]
        truth = {"age": best.x, "cost": cost, "saving": 1 - cost / never}
        row = {name: found.intervals[name][0] <= x <= found.intervals[name][1] for name, x in truth.items()}
        row["age, at the limit"] = limited.intervals["age"][0] <= best.x <= limited.intervals["age"][1]
        row["falsely met"] = not math.isnan(safe) and rates(life, safe)[1] > limit
        row |= {"stated loss": found.expected_loss / best.fun, "true loss": max(cost / best.fun - 1, 0)}
        if not found.never:
            row |= {"stated gain": found.chance_of_saving, "true gain": float(cost < never)}
        rows.append(row)
    return pd.DataFrame(rows).astype(float).mean().to_dict()


def of_a_model(units: int, fleets: int) -> dict[str, float]:
    """A Markov chain seen in every step. The chance of a limit at the truth should be uniform over the fleets."""
    model, chances = vl.Model(**PUMP), []
    moves = np.array([[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]])
    limit = f"unreliability() <= {np.linalg.matrix_power(moves, 12)[0, 2] * (1 - 1e-6)}"
    for seed in range(fleets):
        random = np.random.default_rng(seed)
        worn = random.geometric(0.1, (units, 1))
        failed, times = worn + random.geometric(0.2, (units, 1)), np.arange(1, 13)
        states = np.array(["good", "worn", "failed"])[(times >= worn).astype(int) + (times >= failed)]
        records = {"unit": np.repeat(range(units), 12), "time": np.tile(times, units), "pump": states.ravel()}
        fitted = vl.fit(model, pd.DataFrame(records), "wear,jam", searches=1, seed=seed).model
        front = vl.optimize(fitted, subject_to=limit, algorithm="grid", check_horizon=False, workers=1)
        chances.append(front.current["limits"][limit]["chance"])
    stated = np.array(chances)
    return {"falsely met": np.mean(stated >= 0.95), "met at the estimates": np.mean(stated >= 0.5)}


def main(fleets: int = 200) -> int:
    warnings.simplefilter("ignore", vl.VirmalabWarning)
    cases = {f"a model, {units} units": partial(of_a_model, units) for units in (10, 40)}
    cases |= {name: partial(of_a_law, *fleet) for name, fleet in FLEETS.items()}
    rows = {}
    for name, case in cases.items():
        rows[name] = case(fleets)
        print(name, {key: round(float(value), 3) for key, value in rows[name].items()}, flush=True)
    table = pd.DataFrame(rows).T
    slack = 3 * math.sqrt(0.05 * 0.95 / fleets)
    is_too_narrow = (table[["age", "cost", "saving"]] < 0.95 - slack).to_numpy().any()
    return int(is_too_narrow or (table["falsely met"] > 0.05 + slack).any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
