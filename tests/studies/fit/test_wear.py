"""Noisy readings of a level."""

import numpy as np
import pandas as pd
import pytest

import virmalab as vl

SHAPE, RATE = 0.9, 2


def strip(cell):
    growth = "gamma_process(shape=shape, rate=rate)"
    return vl.Model(
        time={"horizon": 12},
        parameters={"shape": SHAPE, "rate": RATE},
        levels={"wear": {"growth": growth, "grid": {"to": 24, "cell": cell}}},
        inspections={"gauge": {"of": "wear", "when": "every(4)", "noise": "normal(sigma=0.5)"}},
        failure="wear >= 20",
    )


def readings(units):
    random = np.random.default_rng(0)
    wear = random.gamma(4 * SHAPE, 1 / RATE, (units, 3)).cumsum(axis=1)
    gauge = random.normal(wear, 0.5).ravel()
    return pd.DataFrame({"unit": np.repeat(range(units), 3), "time": [4, 8, 12] * units, "gauge": gauge})


def test_a_coarse_grid_is_said_to_narrow_the_fitted_spread():
    coarse, fine = (
        vl.fit(strip(cell), readings(40), "shape,rate", searches=1, intervals=False) for cell in (0.6, 0.2)
    )
    narrow, wide = (
        fit.model.parameters["shape"] / fit.model.parameters["rate"] ** 2 for fit in (coarse, fine)
    )
    assert wide - narrow == pytest.approx((0.6**2 - 0.2**2) / 6, rel=0.25)
    note, on_the_bias = coarse.notes
    assert "Without the bias" in on_the_bias
    said = float(note.removeprefix("The grid of `wear` adds about ").partition("%")[0]) / 100
    assert said == pytest.approx(0.6**2 / 6 / narrow, rel=0.1)
    assert fine.notes == ()


def test_a_lost_decimal_mark_is_pointed_out():
    rows = readings(2)
    rows.loc[4, "gauge"] = 125
    forbidden = r"forbids 1 row.*\n.*row 5 \(gauge = 125"
    with pytest.warns(vl.VirmalabWarning) as caught, pytest.raises(vl.DataError, match=forbidden):
        vl.fit(strip(1), rows, "shape", searches=1, intervals=False)
    assert "row 5: `gauge` reads 125, far outside the grid of `wear`, 0 to 24" in str(caught[0].message)


def test_the_command_gives_a_warning_once(cli, tmp_path):
    strip(1).save(tmp_path / "strip.yaml")
    (readings(2) * [1, 1, 5]).to_csv(tmp_path / "wear.csv", index=False)
    process = cli("fit", tmp_path / "strip.yaml", tmp_path / "wear.csv", "--free", "shape", "--searches", 1)
    warned = [line for line in process.err.splitlines() if "goes above its grid" in line]
    assert len(warned) == len(set(warned)) > 0
