"""Processor time and memory of `fit-law` on long simulated logs of repairs, and how near it comes to the truth.

python -m benchmarks.repairs [--units 10000] [--truth ara1] [--process repair]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import virmalab as vl

EVENTS, SHAPE, SCALE, EFFICIENCY, SERVICE_EVERY = 100, 2.5, 100.0, 0.6, 400.0
TRUTHS = ("minimal", "ara1", "ara_inf", "service_weibull")


def simulated_log(truth: str, units: int, events: int = EVENTS, seed: int = 0) -> pd.DataFrame:
    """Each next failure is drawn by inverting the cumulative hazard from the virtual age."""
    random, rows = np.random.default_rng(seed), []
    age, virtual, serviced = np.zeros((3, units))
    period = SERVICE_EVERY * random.uniform(0.5, 1.5, units)
    for _ in range(events):
        gap = SCALE * ((virtual / SCALE) ** SHAPE + random.exponential(size=units)) ** (1 / SHAPE) - virtual
        is_service = age + gap > serviced + period
        gap = np.where(is_service, serviced + period - age, gap)
        age = age + gap
        serviced = np.where(is_service, age, serviced)
        if truth == "service_weibull":
            virtual = age - EFFICIENCY * serviced
        else:
            taken = {"minimal": 0, "ara1": gap, "ara_inf": virtual + gap}[truth]
            virtual = np.where(is_service, 0, virtual + gap - EFFICIENCY * taken)
        event = np.where(is_service, "service", "failure")
        rows.append(pd.DataFrame({"unit": np.arange(units), "time": age, "event": event}))
    return pd.concat(rows, ignore_index=True)


def measure(path: str, process: str) -> None:
    start = time.process_time()
    best = vl.fit_law(path, process=process).best
    seconds, megabytes = (
        time.process_time() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )
    estimates = ", ".join(f"{name} {value:.5g}" for name, value in best.parameters.items())
    print(f"  {process:9} {seconds:5.1f} s {megabytes:5.0f} MB  {best.process}: {estimates}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--truth", choices=TRUTHS, default="ara1")
    parser.add_argument("--process", nargs="+", default=["constant", "minimal", "repair"])
    parser.add_argument("--table", help="Measure one fit of this file, in this process.")
    options = parser.parse_args()
    if options.table:
        measure(options.table, options.process[0])
        return
    print(f"Simulated {options.truth}: shape {SHAPE}, scale {SCALE}, efficiency {EFFICIENCY}")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "log.csv")
        for units in options.units:
            simulated_log(options.truth, units).to_csv(path, index=False, float_format="%.10g")
            print(f"{units * EVENTS:,} events of {units:,} units, reading included", flush=True)
            for process in options.process:
                command = ["-m", "benchmarks.repairs", "--table", path, "--process", process]
                subprocess.run([sys.executable, *command], check=True)


if __name__ == "__main__":
    main()
