"""The checks of a front: on new histories, since the best of many estimates is lucky; and over other horizons."""

import numpy as np
import pytest

import virmalab as vl


def lottery(**search):
    """Each policy looks at the same coin in another slice: all are equal, and their estimates independent."""
    return vl.Model(
        time={"horizon": 40},
        parameters={"slice": 1},
        variables={"heads": {"probability": 0.5}},
        indicators={"seen": "heads and t == slice"},
        search={"vary": {"slice": {"from": 1, "to": 40, "step": 1}}, **search},
    )


def search(model, **options):
    return vl.optimize(model, algorithm="grid", method="sample", check_horizon=False, workers=1, **options)


def test_a_lucky_draw_is_not_what_is_reported():
    fronts = [search(lottery(minimize="total(seen)"), runs=400, seed=seed) for seed in range(6)]
    lucky = np.mean([front.evaluated["total(seen)"].min() for front in fronts])
    reported = np.mean([front.table.loc[1, "total(seen)"] for front in fronts])
    # One estimate has a standard error of 0.025, and the mean of six 0.01.
    assert lucky < 0.46
    assert reported == pytest.approx(0.5, abs=0.03)
    assert fronts[0].table.loc[1, "total(seen) stderr"] == pytest.approx(0.025, rel=0.05)
    assert not fronts[0].optimal and "best policy found" in repr(fronts[0])


def test_a_policy_that_met_a_limit_by_luck_is_struck_off():
    model = lottery(minimize="slice", subject_to="total(seen) <= 0.45")
    fronts = [search(model, runs=200, seed=seed) for seed in range(4)]
    # No policy truly meets the limit. One in twelve seems to, and one in 140 is that lucky twice.
    assert all(front.evaluated["feasible"].sum() == 0 for front in fronts)
    refused = [front for front in fronts if front.table.empty]
    assert len(refused) >= 2
    assert all(not front.nearest["feasible"] and "is set aside" in repr(front) for front in refused)
    assert all("too few to be sure" in repr(front) for front in fronts if front not in refused)


def test_a_limit_within_the_noise_is_flagged():
    front = search(lottery(minimize="slice", subject_to="total(seen) <= 0.51"), runs=100)
    assert "`total(seen) <= 0.51` is not demonstrated for policy 1" in repr(front)
    assert "too few to be sure" in front.to_dict()["notes"][-1]
    assert "too few" not in repr(search(lottery(minimize="slice", subject_to="total(seen) <= 0.9"), runs=100))


def test_common_random_numbers_order_policies_closer_than_the_noise(pump):
    vary = {"period": [12], "life": "20:21:0.1"}
    evaluated = search(pump, vary=vary, minimize="mean(down)", runs=1000).evaluated
    assert evaluated["mean(down)"].is_monotonic_decreasing
    assert 0 < -evaluated["mean(down)"].diff().mean() < evaluated["mean(down) stderr"].min()


def test_the_sampled_front_agrees_with_the_exact_values(pump):
    front = search(pump, vary={"period": "4:16:4", "life": [20]}, runs=2000)
    for number, entry in enumerate(front.to_dict()["front"], 1):
        exact = vl.evaluate(front.choose(number))
        for text, value in entry["objectives"].items():
            assert abs(value - exact.measure(text)) < 4 * entry["stderr"][text]
    assert len(front.table) > 1


def test_a_model_too_large_for_exact_inference_is_sampled_with_a_warning():
    model = vl.Model(
        time={"horizon": 5},
        parameters={"speed": 1},
        levels={"wear": {"growth": "gamma_process(shape=speed, rate=1)"}},
        search={"vary": {"speed": [1, 2]}, "maximize": "final(wear)"},
    )
    with pytest.warns(vl.VirmalabWarning, match="Sampled every policy"):
        ((speed, wear, error),) = vl.optimize(model).table.to_numpy()
    assert (speed, wear) == (2, pytest.approx(10, abs=4 * error))
    with pytest.raises(vl.TooLargeError):
        vl.optimize(model, method="exact")


def grid(model, **options):
    return vl.optimize(model, algorithm="grid", workers=1, **options)


def test_a_fixed_list_of_dates_is_repeated_over_the_longer_horizon(pump):
    sections = pump.with_parameters(period="never").to_dict()
    sections["parameters"]["dates"] = [6, 12, 18, 24, 30, 36]
    sections["actions"]["renew"]["when"] = "at(dates)"
    limits = ["mean(down) <= 0.02", "total(down) <= 1", "total(down) >= 0 * reliability(at=36)"]
    model = vl.Model(**sections, failure="pump == failed")
    front = grid(model, vary={"period": [1], "life": [20]}, minimize="rate(cost)", subject_to=limits)
    assert front.depends_on_horizon is False


def test_the_horizon_check_weighs_a_reliability_by_its_risk():
    model = vl.Model(
        time={"horizon": 10},
        parameters={"ageing": 0},
        variables={"lost": {"probability": "2e-7 * t if ageing else 1.5e-6"}},
        failure="lost",
    )
    # The risks are 1.1e-5 and 1.5e-5 by 10, but 4.2e-5 and 3e-5 by 20.
    front = grid(model, vary={"ageing": [0, 1]}, maximize="reliability()")
    assert front.table.loc[1, "ageing"] == 1 and front.depends_on_horizon


def test_a_further_limit_finds_what_a_sampled_front_had_hidden(pump):
    options = {"vary": {"period": "2:14:3", "life": [20]}, "minimize": "total(cost)", "check_horizon": False}
    for sampling in ({}, {"method": "sample", "runs": 2000}):
        front = grid(pump.with_parameters(period=2), **options, **sampling)
        assert front.table.loc[1, "period"] > 8
        assert front.choose(under="mean(down) <= 0.03").parameters["period"] == 8


def test_a_further_limit_that_too_few_runs_cannot_show_draws_a_warning():
    """Nothing is ever seen, but 100 histories leave a chance of 3% possible."""
    model = vl.Model(**lottery(minimize="slice").to_dict() | {"variables": {"heads": {"probability": 1e-12}}})
    front = search(model, vary={"slice": [1, 2]}, minimize="slice + total(seen)", runs=100)
    with pytest.warns(vl.VirmalabWarning, match="`mean.heads. <= 1e-4` is not demonstrated for slice = 1"):
        assert front.choose(under="mean(heads) <= 1e-4").parameters["slice"] == 1
    assert front.choose(under="mean(heads) <= 0.5").parameters["slice"] == 1


def test_a_sampled_gain_within_the_noise_is_called_so(pump):
    options = {"vary": {"period": [12], "life": [20, 20.2]}, "minimize": "mean(down)"}
    front = grid(pump, **options, method="sample", runs=500, check_horizon=False)
    assert "The gain of policy 1 on the current one is within the sampling error." in front.notes


def wearing(horizon):
    """It fails at 11 exactly. Renewing every 10 costs 0.1 a step in the long run, and is the best."""
    return vl.Model(
        time={"horizon": horizon},
        parameters={"period": 5},
        components={"part": {"states": ["ok", "failed"], "sojourn": {"ok": "fixed(11)"}}},
        actions={"renew": {"when": "every(period)", "effect": {"part": "ok"}}},
        indicators={"cost": "renew + 0.3 * (part == failed)"},
        search={"vary": {"period": [5, 10, 100]}, "minimize": "rate(cost)"},
    )


def test_a_horizon_that_flatters_neglect_is_pointed_out():
    front = vl.optimize(wearing(12))
    assert (front.table["period"].tolist(), front.depends_on_horizon) == ([100], True)
    assert (
        "Over a horizon of 24, policy 1 is beaten by period = 10: rate(cost) is 0.0833333 against 0.175"
        in repr(front)
    )
    assert vl.optimize(wearing(55)).depends_on_horizon is False
    assert vl.optimize(wearing(12), check_horizon=False).depends_on_horizon is None


def test_a_renewal_charged_in_the_last_slice_is_pointed_out():
    # Over 20, period 10 pays for two renewals, and period 12 for one and for two slices down.
    front = vl.optimize(wearing(20), vary={"period": [10, 12]})
    assert front.table["period"].tolist() == [12]
    assert "Without the last slice, policy 1 is beaten by period = 10" in repr(front)


def test_a_limit_on_a_total_is_not_held_against_a_longer_horizon():
    assert vl.optimize(wearing(55), subject_to="total(renew) <= 5").depends_on_horizon is False
