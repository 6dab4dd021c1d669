"""Write the simulated export of a maintenance system: a log of work orders, and the inventory of its fleet.

Run from the project's root: python -m tools.make_export_samples
"""

from pathlib import Path

import numpy as np
import pandas as pd

SAMPLES = Path(__file__).resolve().parents[1] / "models" / "samples"
EXTRACT = np.datetime64("2024-12-31")
LAWS = {"Compressor": (2.8, 900.0), "Door drive": (1.0, 1500.0)}
"""The shape and the scale, in days, of each component's Weibull law."""
PLANNED_AGE = {"Compressor": 1100.0, "Door drive": np.inf}
BREAKDOWN, RENEWAL, INSPECTION = "ZM01", "ZM02", "ZM03"


def simulated_export(units, seed=0):
    """The orders, in order of time, and the inventory. Each failure, and each planned change, fits a new part."""
    random = np.random.default_rng(seed)
    names = np.array([f"EMU {number + 1:03d}" for number in range(units)])
    ages = random.integers(1500, 5000, units)
    orders = []
    for component, (shape, scale) in LAWS.items():
        lives = scale * random.weibull(shape, (units, 30))
        ends = np.cumsum(np.minimum(lives, PLANNED_AGE[component]), axis=1)
        kinds = np.where(lives < PLANNED_AGE[component], BREAKDOWN, RENEWAL)
        visits = np.cumsum(random.uniform(300, 430, (units, 17)), axis=1)
        for times, types in ((ends, kinds), (visits, np.full(visits.shape, INSPECTION))):
            unit, place = np.nonzero(times < ages[:, None])
            seconds = (86_400 * (times[unit, place] - ages[unit])).astype("timedelta64[s]")
            columns = {"Created": EXTRACT + seconds, "Asset": names[unit], "Order type": types[unit, place]}
            orders.append(pd.DataFrame(columns | {"Component": component}))
    log = pd.concat(orders).sort_values("Created", kind="stable")
    log.insert(0, "Order", 4_000_001 + np.arange(len(log)))
    depots = random.choice(["East", "West"], units)
    return log, pd.DataFrame({"Asset": names, "Commissioned": EXTRACT - ages, "Depot": depots})


def write(table, path):
    table.to_csv(path, sep=";", index=False, date_format="%d/%m/%Y %H:%M", lineterminator="\n")


if __name__ == "__main__":
    log, fleet = simulated_export(40)
    # Two rows are spoilt, as some are in any real export.
    log = log.astype({"Created": object, "Asset": object})
    log["Created"] = [moment.strftime("%d/%m/%Y %H:%M") for moment in log["Created"]]
    spoilt = np.flatnonzero((log["Order type"] == INSPECTION) & (log["Component"] == "Compressor"))[[40, 200]]
    log.iloc[spoilt[0], 1], log.iloc[spoilt[1], 2] = "to be confirmed", "EMU 4O"
    write(log, SAMPLES / "simulated_orders.csv")
    write(
        fleet.assign(Commissioned=fleet["Commissioned"].dt.strftime("%d/%m/%Y")),
        SAMPLES / "simulated_fleet.csv",
    )
