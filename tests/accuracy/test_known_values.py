"""Figures that are right on the grid and wrong in the world, against values from elsewhere."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import virmalab as vl
from virmalab.inference.engines import Method
from virmalab.inference.query import prepare


def four_phases(months):
    """Failures a year over 20 years, by matrix exponentials between the visits. The last state counts them."""
    rates = np.zeros((5, 5))
    rates[[0, 1, 2, 3, 3], [1, 2, 3, 0, 4]] = 0.8
    rates[range(4), range(4)] = -0.8
    visit = np.eye(5)[[0, 1, 0, 0, 4]]
    return np.linalg.matrix_power(linalg.expm(rates * months / 12) @ visit, 240 // months)[0, 4] / 20


FAIL, REPAIR = 1 / 365, 3
KNOWN = [
    # An event simulation, to within 0.00003.
    ("points", {}, "rate(jams) * year", 0.04573, 0.05284, 3e-5),
    ("points", {"T_visit": 11, "T_overhaul": 36}, "rate(jams) * year", 0.04526, 0.05029, 3e-5),
    ("points", {"T_visit": 2, "T_overhaul": 48}, "rate(jams) * year", 0.00584, 0.00912, 1e-5),
    ("four_phases", {}, "rate(failures)", 0, four_phases(2), 0),
    ("four_phases", {"T": "1 month"}, "rate(failures)", 0, four_phases(1), 0),
    ("four_phases", {"T": "6 months"}, "rate(failures)", None, four_phases(6), 0),
    ("short_repair", {}, "long_run(mean(down))", 4.963e-3, 1 / 1201, 0),
    ("short_repair", {"repair": "30 hours"}, "long_run(mean(down))", 9.877e-3, 1.25 / 201.25, 0),
    ("two_pumps", {}, "long_run(mean(down))", 8.243e-6, (FAIL / (FAIL + REPAIR)) ** 2, 0),
    ("two_pumps", {}, "mttf()", 121_617, (3 * FAIL + REPAIR) / (2 * FAIL**2), 0),
    ("closure", {}, "total(days_closed)", 4, 5, 0),
    ("closure", {"step": 5}, "total(days_closed)", 0, 5, 0),
    ("demands", {}, "total(demands)", 10.376, 24, 0),
    ("weekly", {}, "total(overhauls)", 4, 5, 0),
    ("quarterly", {}, "unreliability(at=5)", 0.003369, -math.expm1(-(0.25**3)), 0),
    ("quarterly", {}, "unreliability(at=2)", 0, -math.expm1(-(0.1**3)), 0),
    ("gamma_wear_risk", {}, "unreliability()", 2.982e-5, stats.gamma.sf(25, 60, scale=0.25), 0),
]
CHECKED = pytest.mark.parametrize(("name", "settings", "text", "modelled", "truth", "stderr"), KNOWN)


@CHECKED
def test_by_default_the_figure_stays_and_the_truth_stands_beside_it(
    case, name, settings, text, modelled, truth, stderr
):
    result = vl.evaluate(case(name, **settings), measures=text).to_dict()
    accuracy = result["accuracy"][text]
    assert accuracy["modelled"] == result["measures"][text]
    assert modelled is None or accuracy["modelled"] == pytest.approx(modelled, rel=1e-3)
    assert (
        abs(accuracy["continuous"] - truth) <= 2 * math.hypot(accuracy["uncertainty"], stderr) + 1e-9 * truth
    )
    assert accuracy["uncertainty"] < 0.01 * truth
    assert any(f"`{text}`" in note and "--continuous" in note for note in result["notes"])


@CHECKED
def test_in_continuous_time_the_figure_is_the_truth(case, name, settings, text, modelled, truth, stderr):
    (estimate,) = prepare(case(name, **settings), [text], Method(continuous=True, tolerance=0.002)).run()
    assert estimate.value == pytest.approx(truth, abs=0.002 * truth + 2 * stderr)


def test_a_growth_that_is_drawn_once_a_step_keeps_its_step_and_loses_its_grid(case):
    """A million histories give 1.3e-4 ± 0.1e-4. On a shorter step the draws would average out, to a risk of 0."""
    result = vl.evaluate(case("crack"))
    modelled, continuous, uncertainty = result.accuracy.loc["unreliability()"]
    assert modelled == pytest.approx(0.0201, rel=0.01)
    assert continuous == pytest.approx(1.3e-4, abs=1e-5)
    assert uncertainty < 0.2 * continuous
    assert "The step is part of this model (`levels.crack` draws once in each step)" in repr(result)


def test_a_search_sets_aside_the_policy_that_breaks_its_limit_in_real_time(case):
    front = vl.optimize(case("points"), vary={"T_visit": "9:12:1", "T_overhaul": [36]}, minimize="rate(cost)")
    content, limit = front.to_dict(), "rate(jams) <= 0.05 / year"
    (best,), (cheaper,) = content["front"], content["set_aside"]
    assert (best["parameters"]["T_visit"], best["limits"][limit]["verdict"], best["feasible"]) == (
        10,
        "met",
        True,
    )
    assert (cheaper["parameters"]["T_visit"], cheaper["feasible"]) == (11, False)
    assert cheaper["limits"][limit]["verdict"] == "broken"
    assert cheaper["limits"][limit]["value"] * 12 == pytest.approx(0.04526, rel=1e-3)
    assert best["accuracy"]["rate(jams)"]["continuous"] * 12 == pytest.approx(0.04772, abs=1e-4)
    assert best["accuracy"]["rate(cost)"]["continuous"] == pytest.approx(74.78, abs=0.05)
    assert front.choose().parameters["T_visit"] == 10
    assert front.evaluated.set_index("T_visit")["feasible"].loc[[10, 11]].tolist() == [True, False]


def test_a_continuous_search_has_the_objectives_of_real_time(case):
    options = {
        "vary": {"T_visit": [10, 11], "T_overhaul": [36]},
        "minimize": "rate(cost)",
        "check_horizon": False,
    }
    (best,) = vl.optimize(case("points"), continuous=True, **options).to_dict()["front"]
    assert best["parameters"]["T_visit"] == 10
    assert best["objectives"]["rate(cost)"] == pytest.approx(74.78, abs=0.05)


def test_a_zero_that_comes_only_from_the_step_meets_no_limit(case, cli, tmp_path):
    case("four_phases").save(path := tmp_path / "model.yaml")
    run = cli("optimize", path, "--json")
    (limit,) = run.json["nearest"]["limits"].values()
    assert (run.status, run.json["front"], limit["value"], limit["verdict"]) == (1, [], 0, "broken")


@pytest.mark.parametrize(
    ("name", "settings", "text", "truth"),
    [
        ("four_phases", {}, "rate(failures)", four_phases(2)),
        ("short_repair", {}, "long_run(mean(down))", 1 / 1201),
        ("short_repair", {"repair": "30 hours"}, "long_run(mean(down))", 1.25 / 201.25),
        ("weekly", {}, "total(overhauls)", 5),
    ],
)
def test_extrapolate_goes_on_where_its_halvings_do_not_resolve_the_model(case, name, settings, text, truth):
    result = vl.extrapolate(case(name, **settings), measures=text)
    assert result.table["continuous"].iloc[0] == pytest.approx(truth, rel=1e-3)
    assert "Wiener" not in " ".join(result.notes)


def test_a_stock_of_spares_has_its_true_risk_beside_it(case):
    poisson = stats.poisson(2000)
    result = vl.spares(case("filters"), "used", fleet=2000)
    assert result.table["spares"].iloc[0] == 1988
    real = result.accuracy["continuous"]["used"]
    assert real["spares"] == poisson.ppf(0.95) == 2074
    assert real["shortage_risk"] == pytest.approx(poisson.sf(1988), abs=0.005)
    assert "`shortage_risk`" in result.notes[-1]
    (row,) = vl.spares(case("filters"), "used", fleet=2000, continuous=True).to_dict()["counts"]["used"]
    assert (row["spares"], row["shortage_risk"]) == (2074, pytest.approx(poisson.sf(2074), abs=0.002))


def test_a_renewal_that_leaves_the_horizon_is_no_saving(case):
    model = case("renewal_at_the_horizon")
    assert any("`T_renew` is no trend" in note for note in vl.sensitivity(model).notes)
    answer = " ".join(vl.report(model).to_dict()["answer"])
    assert "`T_renew` (" not in answer
    assert "`T_renew` takes a date out of the horizon" in answer
    assert not any(
        "no trend" in note for note in vl.sensitivity(model.with_parameters(T_renew="4 years")).notes
    )


@pytest.mark.parametrize(("shape", "is_at_the_end"), [(0.8, True), (2.5, False)])
def test_an_optimum_at_the_end_of_its_range_is_pointed_out(case, shape, is_at_the_end):
    front = vl.optimize(case("age", k=shape), vary={"T": "30:150:30"})
    assert any("`T` is at the end of its range" in note for note in front.notes) == is_at_the_end


def test_a_model_that_was_calibrated_on_its_step_says_so():
    with pytest.warns(vl.VirmalabWarning, match="the step is part of this model"):
        vl.load("rail").with_parameters(step=0.25)
    result = vl.evaluate("rail", measures="rate(breaks) * year", continuous=True)
    assert result.measures["rate(breaks) * year"] == pytest.approx(3.10, abs=0.005)
    assert "still those of its step" in result.notes[0]
    assert vl.evaluate("rail").notes == ()
