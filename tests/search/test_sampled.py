"""Searches on sampled figures, where the best of many estimates is a lucky one."""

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
    assert all(front.evaluated["feasible"].any() for front in fronts)
    # No policy truly meets the limit. One in twelve seems to, and one in 140 is that lucky twice.
    refused = [front for front in fronts if front.table.empty]
    assert len(refused) >= 2
    assert all(not front.nearest["feasible"] and "struck off" in repr(front) for front in refused)
    assert all("too few to be sure" in repr(front) for front in fronts if front not in refused)


def test_a_limit_within_the_noise_is_flagged():
    front = search(lottery(minimize="slice", subject_to="total(seen) <= 0.51"), runs=100)
    assert "too few to be sure of `total(seen) <= 0.51`" in repr(front)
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
