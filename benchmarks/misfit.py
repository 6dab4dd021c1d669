"""The test of a fit against its records: its false alarms, its power, and what it adds to the time of a fit.

python -m benchmarks.misfit [--seeds N] [--only NAME]

All records are simulated. Each is fitted by the family that it came from, and then by a wrong one.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom

import virmalab as vl
from benchmarks.fitting import FREE, bridge_model, doors, simulated_panel, two_modes
from virmalab.estimation.goodness import FALSE_ALARMS
from virmalab.studies.common.histories import simulated_records
from virmalab.studies.fit import study


class Trial(NamedTuple):
    model: Any
    free: str
    right: Callable[[int], pd.DataFrame]
    """Records of that model's family, from a seed."""
    wrong: Callable[[int], pd.DataFrame] | None = None
    fault: str = ""


def part(law: str, **sections: Any) -> vl.Model:
    return vl.Model(
        time={"unit": "month", "horizon": 60},
        parameters={"life": 10, "shape": 2},
        components={"part": {"states": ["ok", "failed"], "sojourn": {"ok": law}}},
        **sections,
    )


def visits(shape: float, units: int) -> Callable[[int], pd.DataFrame]:
    def records(seed: int) -> pd.DataFrame:
        lives, times = 9.5 * np.random.default_rng(seed).weibull(shape, (units, 1)), np.arange(3, 16, 3)
        states = np.where(lives <= times, "failed", "ok").ravel()
        return pd.DataFrame(
            {"unit": np.arange(units).repeat(5), "time": np.tile(times, units), "part": states}
        )

    return records


def dated_failures(weak: float) -> Callable[[int], pd.DataFrame]:
    def records(seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        lives = np.ceil(np.where(random.random(300) < weak, 3, 25) * random.weibull(3, 300))
        ends = random.integers(10, 45, 300)
        columns = {
            "part": np.where(lives <= ends, "failed", "ok"),
            "exact": np.where(lives <= ends, "yes", ""),
        }
        return pd.DataFrame({"unit": range(300), "time": np.minimum(lives, ends), **columns})

    return records


def repairs(shape: float, spread: float) -> Callable[[int], pd.DataFrame]:
    def records(seed: int) -> pd.DataFrame:
        random, rows = np.random.default_rng(seed), []
        for unit, scale in enumerate(12 * np.exp(spread * random.normal(size=60))):
            dates = np.cumsum(np.ceil(scale * random.weibull(shape, 60)))
            rows += [(unit, date, "yes") for date in dates[dates < 60]] + [
                (unit, 60, "yes" * int(60 in dates))
            ]
        return pd.DataFrame(rows, columns=["unit", "time", "repair"])

    return records


def wear(growth: str = "gamma_process(shape=pace, rate=4)", noise: float = 0.3) -> vl.Model:
    return vl.Model(
        time={"unit": "month", "horizon": 8},
        parameters={"pace": 2},
        levels={"depth": {"growth": growth, "grid": {"to": 14, "cell": 0.1}}},
        inspections={"gauge": {"of": "depth", "when": "every(2)", "noise": f"normal(mean=0, sigma={noise})"}},
    )


def gauged(model: vl.Model) -> Callable[[int], pd.DataFrame]:
    return lambda seed: simulated_records(model, 30, nodes="gauge", seed=seed)


def trials() -> dict[str, Trial]:
    markov, weibull = part("exponential(mean=life)"), "weibull(shape=shape, scale=life)"
    renewal = {"actions": {"repair": {"when": "part == failed", "effect": {"part": "ok"}}}}
    speeding = wear("gamma_process(shape=0.6 * t + 0.1, rate=4)")
    return {
        "visits": Trial(markov, "life", visits(1, 100), visits(4, 100), "Weibull of shape 4"),
        "visits, mild": Trial(markov, "life", visits(1, 300), visits(1.5, 300), "Weibull of shape 1.5"),
        "few visits": Trial(markov, "life", visits(1, 15), visits(4, 15), "Weibull of shape 4"),
        "dated failures": Trial(
            part(weibull), "life,shape", dated_failures(0), dated_failures(0.1), "10% weak units"
        ),
        "repairs": Trial(
            part("exponential(mean=life)", **renewal), "life", repairs(1, 0), repairs(1.5, 0), "shape 1.5"
        ),
        "repairs, ageing": Trial(
            part(weibull, **renewal), "life,shape", repairs(2, 0), repairs(2, 0.5), "units differ"
        ),
        "gauge": Trial(wear(), "pace", gauged(wear()), gauged(speeding), "growth speeds up"),
        "gauge, noise": Trial(wear(), "pace", gauged(wear()), gauged(wear(noise=0.8)), "noise 0.8 for 0.3"),
        "two_modes": Trial(vl.load("two_modes"), FREE["two_modes"], lambda seed: two_modes(120, seed)),
        "doors": Trial(vl.load("doors"), FREE["doors"], lambda seed: doors(30, seed)),
    }


def alarms(trial: Trial, records: Callable[[int], pd.DataFrame], seeds: range) -> int:
    fits = (vl.fit(trial.model, records(seed), trial.free, searches=1, intervals=False) for seed in seeds)
    return sum(bool(found.agreement["misfit"].any()) for found in fits)


def added_time(name: str, *arguments: Any, **options: Any) -> None:
    """The comparison is timed inside a fit with its default options."""
    spent, compare = [], study.agreement

    def timed(*given: Any, **named: Any) -> Any:
        start = time.process_time()
        found = compare(*given, **named)
        spent.append(time.process_time() - start)
        return found

    study.agreement, start = timed, time.process_time()
    try:
        vl.fit(*arguments, **options)
    finally:
        study.agreement = compare
    print(f"{name:<28}{spent[0]:6.2f} s of {time.process_time() - start:6.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", help="one trial, or `time`")
    options, false_alarms, runs = parser.parse_args(), 0, 0
    warnings.simplefilter("ignore")
    every_trial = trials()
    for name, trial in every_trial.items():
        if options.only not in (None, name):
            continue
        is_slow = name in FREE or "gauge" in name
        seeds, fewer = (
            options.seeds // (8 if is_slow else 1),
            max(options.seeds // (20 if is_slow else 10), 1),
        )
        count = alarms(trial, trial.right, range(seeds))
        false_alarms, runs = false_alarms + count, runs + seeds
        power = (
            f"{alarms(trial, trial.wrong, range(fewer))} of {fewer} found: {trial.fault}"
            if trial.wrong
            else ""
        )
        print(f"{name:<18}{count} of {seeds} false alarms   {power}", flush=True)
    if options.only in (None, "time"):
        for name in ("visits", "dated failures", "gauge", "two_modes", "doors"):
            added_time(name, every_trial[name].model, every_trial[name].right(0), every_trial[name].free)
        panel = {"start": "first-record", "split": True, "columns": {"unit": "bridge", "time": "year"}}
        added_time("17,228 visits of bridges", bridge_model(), simulated_panel(17_228), "q1,q2,q3", **panel)
    if runs:
        print(f"In all, {false_alarms} false alarms in {runs:,} fits: {false_alarms / runs:.2%}")
        if binom.sf(false_alarms - 1, runs, FALSE_ALARMS) < 0.01:
            raise SystemExit(f"that is over {FALSE_ALARMS:.0%}")


if __name__ == "__main__":
    main()
