"""How often the 95% intervals of `fit-law` hold the truth, and how often it misses a mixture's highest maximum.

python -m benchmarks.fit_law [--tables N] [--mixtures N] [--fleets N] [--only WORD]

With --fleets, the same for the bounds on lives and on reliability, and how often a right law is called a misfit.
Every table is simulated. The maxima are set against SciPy's, from many random starts on a likelihood written here.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import virmalab as vl
from virmalab.core.arrays import Floats

Truth = Mapping[str, float]
Random = np.random.Generator

_LEAST_COVERAGE, _MOST_MISSED = 0.93, 0.03
_STARTS, _SAME = 100, 0.01


class Case(NamedTuple):
    name: str
    truth: Truth
    units: int
    censored: float = 0.0
    """The share of units that outlive the records."""
    visits: float = 0.0
    """If not 0, failures are only found at visits so far apart."""


def bertholon(rate: float, shape: float, scale: float, onset: float) -> Truth:
    return {"rate": rate, "shape": shape, "scale": scale, "onset": onset}


def mixture(*parts: tuple[float, float, float]) -> Truth:
    names = ("weight", "shape", "scale")
    return {f"{name}_{k}": v for k, part in enumerate(parts, 1) for name, v in zip(names, part, strict=True)}


CASES = [
    Case("bertholon", bertholon(0.02, 3, 10, 5), 100),
    Case("bertholon", bertholon(0.02, 3, 10, 5), 30),
    Case("bertholon", bertholon(0.02, 2, 10, 5), 200, 0.5),
    Case("bertholon", bertholon(0.03, 1.3, 6, 10), 100, 0.2),
    Case("bertholon", bertholon(0.03, 1, 4, 10), 100, 0.1),
    Case("bertholon", bertholon(0.02, 2.5, 15, 20), 500, 0.1),
    Case("bertholon", bertholon(0.02, 2, 10, 8), 200, 0.1, visits=2),
    Case("shifted_weibull", {"shape": 1.1, "scale": 10, "location": 5}, 50),
    Case("shifted_weibull", {"shape": 1.6, "scale": 10, "location": 5}, 20),
    Case("shifted_weibull", {"shape": 2.2, "scale": 10, "location": 5}, 100, 0.6),
    Case("shifted_weibull", {"shape": 3.5, "scale": 10, "location": 10}, 300, 0.2),
    Case("mixture", mixture((0.3, 2, 15), (0.7, 5, 70)), 40),
    Case("mixture", mixture((0.3, 2, 15), (0.7, 5, 70)), 200, 0.4),
    Case("mixture", mixture((0.4, 3, 12), (0.6, 3, 30)), 60, 0.15),
    Case("mixture", mixture((0.4, 3, 12), (0.6, 3, 30)), 250),
    Case("mixture", mixture((0.5, 8, 20), (0.5, 1.5, 25)), 120, 0.1),
    Case("modified_weibull", {"a": 0.05, "b": 0.6, "c": 0.05}, 40, 0.2),
    Case("modified_weibull", {"a": 0.01, "b": 1.5, "c": 0.01}, 80, 0.5),
    Case("gompertz", {"shape": 0.5, "rate": 0.05}, 40, 0.3),
    Case("weibull", {"shape": 2, "scale": 10}, 60, 0.9),
    Case("weibull", {"shape": 2, "scale": 10}, 50, 0.2),
    Case("ara1", {"shape": 2.5, "scale": 8, "efficiency": 0.6}, 8),
    Case("ara_inf", {"shape": 2.5, "scale": 6, "efficiency": 0.4}, 8),
    Case("service_weibull", {"shape": 3, "scale": 8, "efficiency": 0.6}, 10),
    Case("service_bertholon", {**bertholon(0.1, 3, 6, 5), "efficiency": 0.6}, 20),
    Case("service_bertholon", {**bertholon(0.1, 1.5, 3, 6), "efficiency": 0.5}, 20),
    Case("weibull", {"shape": 2, "scale": 10}, 8),
]


def lives(name: str, truth: Truth, units: int, random: Random) -> Floats:
    if name == "mixture":
        weights, shapes, scales = np.reshape(list(truth.values()), (-1, 3)).T
        part = random.choice(len(weights), units, p=weights)
        return np.asarray(scales[part] * random.weibull(shapes[part]))
    ages = np.append(0, np.geomspace(1e-6, 300, 20_000))
    if name == "modified_weibull":
        hazard = truth["a"] * ages ** truth["b"] * np.exp(truth["c"] * ages)
    elif name == "gompertz":
        hazard = truth["shape"] * np.expm1(truth["rate"] * ages)
    else:
        worn = np.maximum(ages - truth.get("onset", truth.get("location", 0)), 0)
        hazard = truth.get("rate", 0) * ages + (worn / truth["scale"]) ** truth["shape"]
    return np.asarray(np.interp(random.exponential(size=units), hazard, ages))


def lifetime_table(case: Case, random: Random) -> pd.DataFrame:
    life = lives(case.name, case.truth, case.units, random)
    many = lives(case.name, case.truth, 10_000, np.random.default_rng(0))
    end = np.quantile(many, 1 - case.censored) if case.censored else np.inf
    left = right = life
    if case.visits:
        left, end = (ages // case.visits * case.visits for ages in (life, end))
        right = left + case.visits
    return pd.DataFrame({"left": np.minimum(left, end), "right": np.where(life < end, right, np.inf)})


def repair_table(case: Case, random: Random, end: float = 20) -> pd.DataFrame:
    shape, scale, efficiency = (case.truth[name] for name in ("shape", "scale", "efficiency"))
    rate, onset = case.truth.get("rate", 0), case.truth.get("onset", 0)
    rows = [(unit, end, "end") for unit in range(case.units)]
    for unit in range(case.units):
        if case.name.startswith("service"):
            # A Poisson process, thinned to the intensity.
            services, most = (
                np.arange(0, end, random.uniform(3, 9)),
                rate + shape / scale * (end / scale) ** (shape - 1),
            )
            ages = random.uniform(0, end, random.poisson(most * end))
            last = services[np.searchsorted(services, ages) - 1]
            worn = np.maximum(ages - onset, 0) - efficiency * np.maximum(last - onset, 0)
            is_kept = most * random.random(len(ages)) < rate + shape / scale * (worn / scale) ** (shape - 1)
            rows += [(unit, age, "failure") for age in ages[is_kept]]
            rows += [(unit, age, "service") for age in services[1:]]
            continue
        age = virtual = 0.0
        while True:
            gap = scale * ((virtual / scale) ** shape + random.exponential()) ** (1 / shape) - virtual
            if (age := age + gap) >= end:
                break
            virtual = (1 - efficiency) * (age if case.name == "ara1" else virtual + gap)
            rows.append((unit, age, "failure"))
    return pd.DataFrame(rows, columns=["unit", "time", "event"])


def fits(case: Case, tables: int, seed: int = 0) -> Iterator[Any]:
    """Those that are refused, or have another number of parts, are left out."""
    is_process = "efficiency" in case.truth
    for k in range(tables):
        random = np.random.default_rng([seed, CASES.index(case), k])
        try:
            if is_process:
                fit = vl.fit_law(repair_table(case, random), process=case.name).best
            else:
                fit = vl.fit_law(lifetime_table(case, random), laws=case.name).best
        except vl.DataError:
            continue
        if fit.parameters.keys() == case.truth.keys():
            yield fit


def coverage(case: Case, tables: int, seed: int = 0) -> pd.DataFrame:
    """For each fit and each parameter: 1 if its interval holds the truth, 0 if not, and NaN if it has none."""
    return pd.DataFrame(
        {name: float(low <= case.truth[name] <= high) for name, (low, high) in fit.intervals.items()}
        for fit in fits(case, tables, seed)
    ).reindex(columns=list(case.truth))


class Fleet(NamedTuple):
    """Lives of Weibull laws, watched up to `end`. Each of `risks` is a mode, as (shape, scale)."""

    title: str
    units: int
    end: float
    risks: tuple[tuple[float, float], ...] = ((2, 10),)
    law: str = "weibull"
    visits: float = 0.0
    latest_entry: float = 0.0
    effect: float = 0.0
    """That of a covariate that is uniform from -1 to 1."""
    weak: float = 1.0
    """The share of the units that can fail."""
    location: float = 0.0


FLEETS = [
    Fleet("6 failures of 30", 30, 4.7),
    Fleet("12 failures of 12", 12, np.inf),
    Fleet("20 failures of 100", 100, 4.7),
    Fleet("40 failures of 50", 50, 12.7),
    Fleet("200 failures of 400", 400, 8.3),
    Fleet("late entry", 150, 14, latest_entry=8),
    Fleet("visits", 150, 14, visits=2),
    Fleet("a constant rate", 60, 14, ((1, 10),), "exponential"),
    Fleet("a covariate", 100, 12, effect=0.5),
    Fleet("two modes", 100, 14, ((1, 20), (3, 12))),
    Fleet("two modes at visits", 100, 15, ((1, 20), (3, 12)), visits=5),
    Fleet("30% weak units", 150, 30, law="weak_subpopulation", weak=0.3),
    Fleet("a location", 60, 18, law="shifted_weibull", location=3),
]
_AT = 4.0
_MOST_FALSE_ALARMS = 0.015


def fleet_table(fleet: Fleet, random: Random) -> pd.DataFrame:
    load = random.uniform(-1, 1, fleet.units)
    each = np.array([scale * random.weibull(shape, fleet.units) for shape, scale in fleet.risks])
    life = fleet.location + each.min(axis=0) * np.exp(fleet.effect * load)
    life[random.random(fleet.units) > fleet.weak] = 1e9
    left = life // fleet.visits * fleet.visits if fleet.visits else life
    failed, entry = life < fleet.end, random.uniform(0, fleet.latest_entry, fleet.units)
    right = np.where(failed, left + fleet.visits, np.inf)
    table = pd.DataFrame({"left": np.minimum(left, fleet.end), "right": right, "entry": entry, "load": load})
    if len(fleet.risks) > 1:
        table["mode"] = np.where(failed, np.array(["a", "b"])[each.argmin(axis=0)], "none")
    return table[life > entry]


def fleet_checks(fleet: Fleet, tables: int, seed: int = 0) -> pd.DataFrame:
    """For each fit: whether each pair of bounds holds the truth, and whether the law is called a misfit."""
    ages = np.linspace(0, 200, 200_001)
    worn = np.maximum(ages - fleet.location, 0)
    failed = -fleet.weak * np.expm1(-sum((worn / scale) ** shape for shape, scale in fleet.risks))
    truth = {
        "b10_life": np.interp(0.1, failed, ages),
        "median_life": np.interp(0.5, failed, ages, right=np.inf),
        "mean_life": np.trapezoid(1 - failed, ages) if fleet.weak == 1 else np.inf,
    }
    reliability, rows = 1 - np.interp(_AT, ages, failed), []
    for k in range(tables):
        table = fleet_table(fleet, np.random.default_rng([2, seed, FLEETS.index(fleet), k]))
        try:
            result = vl.fit_law(table, laws=fleet.law, at=_AT, covariates="load=0" if fleet.effect else None)
        except vl.DataError:
            continue
        life: Any = result.all_modes[0] if result.all_modes else result.best
        row = {name: low <= truth[name] <= high for name, (low, high) in life.bounds.items()}
        row["B10 over its lower bound"] = life.bounds["b10_life"][0] <= truth["b10_life"]
        row["reliability"] = life.reliability[0]["low"] <= reliability <= life.reliability[0]["high"]
        for low, high in result.best.effect_intervals.values():
            row["effect"] = low <= fleet.effect <= high
        # With modes, one law for all failures is not the truth.
        rows.append(row | {"misfit": any(note.startswith("Misfit") for note in result.fits[-1].notes)})
    return pd.DataFrame(rows)


def check_fleets(tables: int, seed: int, only: str) -> bool:
    """Fleets with under 15 failures are shown and not judged: their fits say that the bounds are too narrow."""
    judged = []
    for fleet in (fleet for fleet in FLEETS if only in fleet.law):
        checks = fleet_checks(fleet, tables, seed)
        shares = ", ".join(f"{name} {share:.1%}" for name, share in checks.mean().items())
        print(f"{fleet.title}, {len(checks)} fits. {shares}", flush=True)
        judged += [checks] if fleet.units > 30 else []
    if not judged:
        return True
    shares = (checks := pd.concat(judged).astype(float)).mean()
    print(
        f"In all, {shares['b10_life']:.1%} hold the B10 life, and {shares['misfit']:.1%} are called misfits"
    )
    error = 2 / math.sqrt(len(checks))
    least = shares.drop(["misfit", "effect"], errors="ignore").min()
    return bool(
        least > _LEAST_COVERAGE - 0.22 * error and shares["misfit"] < _MOST_FALSE_ALARMS + 0.1 * error
    )


def random_mixture(seed: int) -> pd.DataFrame:
    """Two parts that may overlap or be alike, 30 to 300 units, up to 40% censored, ages to three digits."""
    random = np.random.default_rng([1, seed])
    weight, shapes = random.uniform(0.1, 0.9), np.exp(random.uniform(np.log(0.8), np.log(8), 2))
    truth = mixture((weight, shapes[0], 10), (1 - weight, shapes[1], 10 * 5 ** random.random()))
    life = lives("mixture", truth, random.choice([30, 60, 100, 150, 300]), random)
    end = np.quantile(life, random.choice([1, 0.85, 0.6]))
    return pd.DataFrame(
        {"time": [float(f"{age:.3g}") for age in np.minimum(life, end)], "event": life <= end}
    )


def highest_by_scipy(table: pd.DataFrame, starts: int = _STARTS) -> float:
    """For two parts, over the maxima that are inside the bounds and are not spikes, as docs/fit-law.md defines them."""
    log_age, failed = np.log(table["time"].to_numpy()), table["event"].to_numpy()

    def parts(x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        shapes, log_weights = np.exp(x[1:3, None]), -np.logaddexp(0, [[-x[0]], [x[0]]])
        z = np.minimum(shapes * (log_age - x[3:, None]), 200)
        terms = log_weights - np.exp(z) + failed * (np.log(shapes) + z - log_age)
        rows = np.logaddexp(*terms)
        return rows, np.exp(terms - rows), z, shapes

    def loss(x: Floats) -> tuple[float, Floats]:
        rows, shares, z, shapes = parts(x)
        by_z = shares * (failed - np.exp(z))
        by_odds = (shares[0] - 1 / (1 + np.exp(-x[0]))).sum()
        gradient = np.r_[by_odds, (by_z * z + shares * failed).sum(axis=1), -(by_z * shapes).sum(axis=1)]
        return -rows.mean(), -gradient / len(rows)

    random, highest = np.random.default_rng(0), -np.inf
    scales = (log_age.min() - 3, log_age.max() + 3)
    bounds = np.array([(-9, 9), *[np.log([0.05, 60])] * 2, scales, scales])
    for _ in range(starts):
        wide, any_shape = random.uniform(-0.5, 1.2), random.uniform(0, 3.8)
        start = np.r_[
            random.uniform(-1, 3), wide, any_shape, random.choice(log_age), random.choice(log_age[failed])
        ]
        options = {"ftol": 1e-13, "gtol": 1e-7}
        x = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        rows, shares, _, shapes = parts(x)
        is_spike = ((shapes[:, 0] > 20) & (shares @ failed < 5)).any()
        # A part with no failure of its own only stands for units that never fail, whatever its shape.
        if np.abs(x[:, None] - bounds).min() > 1e-3 and not is_spike and (shares @ failed).min() > 0.5:
            highest = max(highest, rows.sum())
    return float(highest)


def maxima(tables: int, reference: Callable[[pd.DataFrame], float] = highest_by_scipy) -> pd.DataFrame:
    """For each table: how far the fit is under SciPy's best, or NaN if it is refused, and whether it voices a doubt."""
    rows = []
    for seed in range(tables):
        table = random_mixture(seed)
        highest = reference(table)
        try:
            fit = vl.fit_law(table, laws="mixture").best
            rows.append((highest - fit.log_likelihood, any("maximum" in note for note in fit.notes)))
        except vl.DataError:
            rows.append((np.nan, False))
    return pd.DataFrame(rows, columns=["short", "doubted"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=40, help="for each case of coverage")
    parser.add_argument("--mixtures", type=int, default=60, help="tables on which to compare the maxima")
    parser.add_argument(
        "--fleets", type=int, default=40, help="tables for each check of bounds and of misfit"
    )
    parser.add_argument("--only", default="", help="only the laws whose name holds this word")
    parser.add_argument("--seed", type=int, default=0, help="of the tables for coverage")
    options = parser.parse_args()
    warnings.simplefilter("ignore", vl.VirmalabWarning)
    by_law: dict[str, list[pd.DataFrame]] = {}
    for case in (case for case in CASES if options.only in case.name and options.tables):
        held = coverage(case, options.tables, options.seed)
        by_law.setdefault(case.name, []).append(held)
        shares = ", ".join(f"{name} {case.truth[name]:g}: {held[name].mean():.0%}" for name in case.truth)
        print(
            f"{case.name}, {case.units} units, {case.censored:.0%} censored, {len(held)} fits. {shares}",
            flush=True,
        )
    is_met = not options.fleets or check_fleets(options.fleets, options.seed, options.only)
    for name, cases in by_law.items():
        held = pd.concat(cases)
        share = float(np.nanmean(held))
        print(f"{name}: {share:.1%} of the intervals of {len(held)} fits hold the truth")
        is_met &= share > _LEAST_COVERAGE - 2 * (0.05 * 0.95 / len(held)) ** 0.5
    if options.mixtures:
        found = maxima(options.mixtures)
        missed = found["short"] > _SAME
        print(
            f"Of {len(found)} mixtures, {found['short'].isna().sum()} are refused, {missed.sum()} miss SciPy's maximum "
            f"({(missed & ~found['doubted']).sum()} with no note), and {(found['short'] < -_SAME).sum()} are higher"
        )
        is_met &= missed.mean() <= _MOST_MISSED
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
