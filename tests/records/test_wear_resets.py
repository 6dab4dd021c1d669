from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import virmalab as vl
from virmalab.files.lifetimes.jumps import find_jumps

pytestmark = pytest.mark.filterwarnings("error")

LOSS = {"shape": 0.00039218, "rate": 8.0276}


@pytest.fixture
def wheels():
    table = pd.read_csv(Path(__file__).with_name("cases") / "wheel-diameter/wheels.csv")
    return table.rename(columns={"km": "time", "diameter": "value"})


@pytest.mark.parametrize(
    ("file", "parameters"),
    [("wheels", LOSS), ("wheels_no_turning", {"shape": 0.00038957, "rate": 7.8570})],
)
def test_a_diameter_gets_a_gamma_process_of_its_loss(run, file, parameters):
    command = f"fit-law {file}.csv --process wear --column value=diameter --column time=km --json"
    best = run("wheel-diameter", command).json["fits"][0]
    assert best["parameters"] == approx(parameters, rel=1e-4)
    assert "the process of the loss" in best["notes"][0]


@pytest.mark.parametrize(
    ("heading", "options"),
    [("Bourré", {}), ("job", {"columns": {"reset": "job"}, "words": {"yes": "lathe"}})],
)
def test_other_words_for_maintenance(wheels, heading, options):
    wheels[heading] = wheels.pop("reprofiled").map({"yes": "lathe" if options else "oui"})
    result = vl.fit_law(wheels, process="wiener", **options)
    assert result.best.parameters["drift"] == approx(-4.8854e-05, rel=1e-4)
    assert result.notes[0] == "6 units: 48 increments; 6 changes left out for spanning maintenance."
    assert "not used" not in result.notes[-1]


def test_maintenance_may_have_a_row_of_its_own(wheels):
    turnings = wheels.query("reprofiled == 'yes'").assign(time=90_000, value=np.nan)
    table = pd.concat([wheels.assign(reprofiled="no"), turnings])
    assert vl.fit_law(table, process="gamma").best.parameters == approx(LOSS, rel=1e-4)


def test_a_unit_may_be_read_before_and_after_at_one_time(wheels):
    wheels.loc[wheels["time"] >= 100_000, "time"] -= 20_000
    assert vl.fit_law(wheels[::-1], process="gamma").best.parameters == approx(LOSS, rel=1e-4)


def test_the_mark_may_be_on_the_reading_before(wheels):
    wheels["reprofiled"] = wheels["reprofiled"].shift(-1)
    with pytest.warns(vl.VirmalabWarning, match="taken as read before its maintenance"):
        assert vl.fit_law(wheels, process="gamma").best.parameters == approx(LOSS, rel=1e-4)


@pytest.mark.parametrize("added", [0, 12], ids=["turned", "renewed"])
@pytest.mark.parametrize(("kept", "advice"), [([], "reset=HEADING"), (["shop"], "--column reset=shop")])
def test_unmarked_jumps_are_a_misfit(wheels, added, kept, advice):
    wheels["value"] += added * (wheels["time"] >= 100_000)
    table = wheels.rename(columns={"reprofiled": "shop"})[["unit", "time", "value", *kept]]
    with pytest.warns(vl.VirmalabWarning, match=f"rows 6, 16, 26, 36, 46, 56; .* -4.885e-05 .*{advice}"):
        vl.fit_law(table, process="wear")


def test_light_turnings_are_found_by_the_column_that_goes_with_them(wheels):
    wheels["value"] += 5 * (wheels["time"] >= 100_000)
    with pytest.warns(vl.VirmalabWarning, match="--column reset=shop"):
        vl.fit_law(wheels.rename(columns={"reprofiled": "shop"}), process="wear")


@pytest.mark.parametrize("shape", [0.1, 0.5, 3])
def test_wear_in_bursts_is_not_taken_for_jumps(shape):
    random = np.random.default_rng(0)
    spans = random.uniform(0.5, 2, (25, 60))
    assert sum(find_jumps(each, random.gamma(shape * each)).any() for each in spans) <= 1


def test_a_threshold_is_not_checked_across_maintenance(wheels):
    assert "not checked against 905" in vl.fit_law(wheels, process="gamma", threshold=905).best.notes[-1]
    with pytest.raises(vl.DataError, match=r"maintenance resets the wear in rows 6, 16, .* --process wear"):
        vl.fit_law(wheels, threshold=905)


def test_lives_that_span_an_unmarked_renewal_draw_a_warning(wheels):
    wheels["value"] += 9.5 * (wheels["time"] >= 100_000)
    with pytest.warns(vl.VirmalabWarning, match="rows 6, 16, .*: the value jumps back"):
        vl.fit_law(wheels.drop(columns="reprofiled"), threshold=915, laws="exponential")


def test_a_loss_reaches_a_threshold_from_above(wheels):
    found = vl.fit_law(wheels.query("time < 100_000"), process="gamma", threshold=915).best
    shape, rate = found.parameters.values()
    assert f"a {100 * stats.gamma.sf(5, shape * 80_000, scale=1 / rate):.3g}% chance" in found.notes[-1]
