"""How long a fit takes, how that grows with the records, and how often its intervals hold the truth.

python -m benchmarks.fitting [--seeds N] [--panel FILE]

The panel has the columns `bridge`, `year` and `state` (1 to 4). With no file, one of 17,228 rows is simulated.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import virmalab as vl
from virmalab.studies.common.histories import simulated_records
from virmalab.studies.fit import fit

FREE = {"two_modes": "share_fast,life_fast,life_slow", "doors": "v_life,v_shape,p_sensor,p_roller"}
_ROWS, _RATES = 17_228, (0.2, 0.05, 0.05)


def two_modes(units: int, seed: int) -> pd.DataFrame:
    """The bundled model, with a visit every 5 steps until the unit is found failed or its records end."""
    table = _censored(simulated_records("two_modes", units, nodes="visit", seed=seed), 15, 80, seed)
    failures = table["visit"].eq("failed").groupby(table["unit"]).cumsum()
    return table.loc[failures.to_numpy() <= 1]


def doors(units: int, seed: int) -> pd.DataFrame:
    """The bundled model, with its three settings read at each workshop visit, for 2 to 6 years."""
    columns = ["V", "sensor", "roller", "light_visit", "overhaul"]
    table = simulated_records(vl.load("doors").with_parameters(horizon=312), units, nodes=columns, seed=seed)
    return _censored(table[table["light_visit"].eq("yes") | table["overhaul"].eq("yes")], 104, 338, seed)


def _censored(table: pd.DataFrame, shortest: float, longest: float, seed: int) -> pd.DataFrame:
    ends = np.random.default_rng(seed).uniform(shortest, longest, table["unit"].max() + 1)
    return table[table["time"] <= ends[table["unit"]]]


def bridge_model(step: float = 0.02) -> vl.Model:
    rates = {str(state): {str(state + 1): f"q{state}"} for state in (1, 2, 3)}
    return vl.Model(
        time={"unit": "year", "step": step, "horizon": 20},
        parameters={"q1": 1, "q2": 1, "q3": 1},
        components={"state": {"states": ["1", "2", "3", "4"], "rates": rates}},
    )


def simulated_panel(rows: int, seed: int = 0) -> pd.DataFrame:
    """Six visits a bridge, one to three years apart. One bridge in two is renewed once, with no record of it."""
    random, bridges = np.random.default_rng(seed), -(-rows // 6)
    years = np.cumsum(random.integers(1, 4, (bridges, 6)), axis=1)
    renewed = random.uniform(0, 24, (bridges, 1))
    ages = np.where(years < renewed, years + random.uniform(0, 30, (bridges, 1)), years - renewed)
    moves = np.cumsum(random.exponential(1 / np.array(_RATES), (bridges, 3)), axis=1)
    states = 1 + (ages[:, :, None] >= moves[:, None, :]).sum(axis=2)
    columns = {"bridge": np.arange(bridges).repeat(6), "year": 2000 + years.ravel(), "state": states.ravel()}
    return pd.DataFrame(columns).head(rows)


def fit_panel(panel: pd.DataFrame) -> pd.DataFrame:
    headings = {"unit": "bridge", "time": "year"}
    with warnings.catch_warnings(action="ignore", category=vl.VirmalabWarning):
        return fit(
            bridge_model(), panel, "q1,q2,q3", start="first-record", split=True, columns=headings
        ).table


def coverage(name: str, units: int, seeds: range) -> pd.DataFrame:
    """Each fit starts from values that are far from the truth."""
    model, free = vl.load(name), FREE[name].split(",")
    simulate = two_modes if name == "two_modes" else doors
    truth = pd.Series({name: model.parameters[name] for name in free})
    astray = model.with_parameters(**{name: model.parameters[name] / 7 for name in free})
    tables = [fit(astray, simulate(units, seed), free).table for seed in seeds]
    return pd.DataFrame(
        {
            "truth": truth,
            "mean estimate": sum(table.estimate for table in tables) / len(tables),
            "covered": sum((table.low <= truth) & (truth <= table.high) for table in tables) / len(tables),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--panel")
    options = parser.parse_args()
    panel = pd.read_csv(options.panel) if options.panel else simulated_panel(_ROWS)
    fit_panel(panel.head(300))
    for table in (panel, simulated_panel(len(panel), 1), simulated_panel(10 * len(panel), 2)):
        began = time.process_time()
        rates = fit_panel(table).estimate.round(5).tolist()
        print(f"{len(table):,} inspections: {time.process_time() - began:.2f} s, rates {rates}")
    for name, units in (("two_modes", 120), ("doors", 80)) if options.seeds else ():
        began = time.process_time()
        found = coverage(name, units, range(options.seeds))
        each = (time.process_time() - began) / options.seeds
        print(f"\n{name}: {options.seeds} tables of {units} units, {each:.2f} s each\n{found}")


if __name__ == "__main__":
    main()
