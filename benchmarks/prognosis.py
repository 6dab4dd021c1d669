"""Speed and calibration of `prognose` on simulated `two_modes` units: python -m benchmarks.prognosis"""

import time

import numpy as np
import pandas as pd

import virmalab as vl

STATES = np.array(["new", "worn", "critical", "failed"])
# The Weibull shape and scale of each stay, in the fast mode and in the slow one.
LAWS = np.array([[(2, 15), (6, 10), (6, 5)], [(6, 33), (9, 25), (15, 15)]], dtype=float)


def simulated_ends(units: int, random: np.random.Generator) -> np.ndarray:
    """By unit: the slice in which it leaves each state. It uses nothing of the package."""
    laws = LAWS[random.integers(2, size=units)]
    return np.cumsum(np.ceil(laws[..., 1] * random.weibull(laws[..., 0])), axis=1)


def visits(ends: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """Exact readings at `times`, by unit and by visit."""
    states = (times[:, :, None] >= ends[:, None, :]).sum(axis=2)
    units = np.repeat(np.arange(len(ends)), times.shape[1])
    return pd.DataFrame({"unit": units, "time": times.ravel(), "visit": STATES[states.ravel()]})


def without_modes() -> vl.Model:
    """Each stay keeps its law over the whole fleet, but tells nothing of the next."""
    sections = vl.load("two_modes").to_dict()
    del sections["contexts"]
    for state, laws in zip(STATES[:3].tolist(), LAWS.transpose(1, 0, 2), strict=True):
        parts = [f"(0.5, weibull(shape={shape}, scale={scale}))" for shape, scale in laws]
        sections["components"]["item"]["sojourn"][state] = f"mixture({', '.join(parts)})"
    return vl.Model(**sections)


def calibration(units: int, seed: int = 0) -> pd.DataFrame:
    """Units are visited every 5 steps up to a random time, and those still working are prognosed."""
    random = np.random.default_rng(seed)
    ends, now = simulated_ends(units, random), 5 * random.integers(1, 13, size=units)
    records = visits(ends, np.tile(np.arange(5, 65, 5), (units, 1)))
    records = records[(records["time"] <= now[records["unit"]]) & (ends[:, -1] > now)[records["unit"]]]
    rows = {}
    for name, model in {"with modes": vl.load("two_modes"), "without": without_modes()}.items():
        table = vl.prognose(model, records).table
        left = (ends[:, -1] - now)[table.index.astype(int)]
        rows[name] = {
            "units": len(table),
            "coverage": ((table["q05"] <= left) & (left <= table["q95"])).mean(),
            "width": (table["q95"] - table["q05"]).mean(),
            "error": np.sqrt(((table["mean"] - left) ** 2).mean()),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    print("90% intervals, and the root mean square error of the mean life left")
    print(calibration(20_000).to_string(), end="\n\n")
    random = np.random.default_rng(1)
    ends = simulated_ends(10_000, random)
    calendars = {
        "every 5 steps": np.tile(np.arange(5, 105, 5), (len(ends), 1)),
        "at each unit's own dates": np.cumsum(random.integers(1, 6, size=(len(ends), 20)), axis=1),
    }
    for name, times in calendars.items():
        records, started = visits(ends, times), time.process_time()
        vl.prognose("two_modes", records, within=10)
        print(f"10,000 units with 20 inspections {name}: {time.process_time() - started:.1f} s of CPU")


if __name__ == "__main__":
    main()
