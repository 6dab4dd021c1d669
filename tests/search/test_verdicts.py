"""What a search or a comparison concludes, against brute force and closed forms."""

import itertools

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from virmalab.inference.engines import Estimate
from virmalab.search.goals import is_doubtful

TANGLED = {
    "time": {"step": "dt", "horizon": "2 * T", "discount": 0.01},
    "parameters": {"dt": 1, "T": 6, "life": "2 * T", "worn": 0, "dates": [3], "p": 0.3},
    "contexts": {
        "site": {"states": ["dry", "wet"]},
        "mode": {"states": ["slow", "fast"], "initial": {"fast": "p", "slow": "rest"}, "start": "slow"},
    },
    "components": {
        "pump": {
            "copies": 2,
            "states": ["ok", "failed"],
            "initial_age": "worn",
            "sojourn": {"ok": "weibull(shape=2, scale=life / (1 + (site == wet) + (mode == fast)))"},
        }
    },
    "actions": {"renew": {"when": "every(T) or at(dates)", "effect": {"pump": "ok", "mode": "initial"}}},
    "failure": "all(pump == failed)",
    "indicators": {"cost": "10 * renew + 9 * step * count(pump == failed) - 4 * (site == wet)"},
}


def grid(model, **options):
    return vl.optimize(model, algorithm="grid", workers=1, **options)


@pytest.mark.parametrize(
    "vary",
    [
        {"T": [4, 8], "dt": [0.5, 2], "site": ["dry", "wet"]},
        {"mode": ["slow", "fast"], "worn": [0, 4], "dates": [[], [2, 9]]},
    ],
)
def test_a_front_is_that_of_a_loop_over_evaluate(vary, tmp_path):
    model, texts = vl.Model(**TANGLED), ["discounted(cost)", "reliability()"]

    def figures(own):
        return list(vl.evaluate(own, measures=texts).measures.values())

    every = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    rows = np.array([figures(model.with_parameters(**policy)) for policy in every])
    rows = rows[rows[:, 1] > 0.7]
    best = [row for row in rows.tolist() if not ((rows[:, 0] < row[0]) & (rows[:, 1] >= row[1])).any()]
    front = grid(model, vary=vary, minimize=texts[0], maximize=texts[1], subject_to="(0.7 < reliability())")
    np.testing.assert_allclose(front.table[texts], sorted(best))
    assert list(front.current["objectives"].values()) == pytest.approx(figures(model))
    assert "(0.7 < reliability())" in repr(front)
    front.choose(len(best)).save(tmp_path / "chosen.yaml")
    assert figures(tmp_path / "chosen.yaml") == pytest.approx(max(best))


def test_values_are_checked_against_the_states_that_are_set_with_them():
    model = vl.Model(
        parameters={"p": 0.5},
        contexts={"given_as": {"states": ["share", "percent"]}},
        variables={"hit": {"probability": "p if given_as == share else p / 100"}},
    )
    assert vl.evaluate(model.with_parameters(p=20, given_as="percent")).measure("mean(hit)") == pytest.approx(
        0.2
    )
    with pytest.raises(vl.ModelError):
        model.with_parameters(p=20)


def test_a_range_cannot_follow_another_that_is_varied():
    model = vl.Model(**TANGLED)
    with pytest.raises(vl.ModelError, match="depend on `T`, which is varied too"):
        grid(model, vary={"T": [4, 8], "worn": "0:life:2"}, minimize="total(cost)")
    around = grid(model, vary={"T": "T - 1:T + 1:1"}, minimize="total(cost)")
    assert around.evaluated["T"].tolist() == [5, 6, 7]


def test_a_policy_that_cannot_be_exact_is_named():
    model = vl.load("two_modes_predictive").with_parameters(policy="when_worn", horizon=10)
    with pytest.raises(vl.TooLargeError, match=r"use --method sample \(for the policy .*predictive"):
        grid(model, vary={"policy": ["when_worn", "predictive"], "max_risk": [0.1]})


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
    seen = vl.evaluate(pump.with_parameters(period=8)).measure("mean(down)")
    with pytest.warns(vl.VirmalabWarning, match="too few to be sure"):
        front.choose(under=f"mean(down) <= {1.1 * seen}")


def test_a_sampled_gain_within_the_noise_is_called_so(pump):
    options = {"vary": {"period": [12], "life": [20, 20.2]}, "minimize": "mean(down)"}
    front = grid(pump, **options, method="sample", runs=500, check_horizon=False)
    assert "The gain of policy 1 on the current one is within the sampling error." in front.notes


def accidents(chance):
    return vl.Model(
        time={"horizon": 10},
        parameters={"p": chance, "fee": 2},
        variables={"hit": {"probability": "p"}, "rare": {"probability": 1e-9}},
        indicators={"up": {"value": "not hit", "better": "higher"}, "other": "rare", "fees": "fee"},
    )


def test_a_rise_that_no_history_shows_does_not_pass():
    scenarios = {"today": {}, "riskier": {"p": 1.001e-3}, "cheaper": {"fee": 1}}
    found = vl.compare(accidents(1e-3), scenarios, method="sample", runs=1000)
    assert found.table.loc["up"].nunique() == 1 and found.table.loc["up", "today"] < 10
    assert found.verdicts.to_dict("index") == {
        "riskier": {"passes": False, "better": [], "worse": [], "undecided": ["up"]},
        "cheaper": {"passes": True, "better": ["fees"], "worse": [], "undecided": []},
    }


def test_any_downtime_is_worse_than_none():
    found = vl.compare(accidents(0), {"today": {}, "riskier": {"p": 5e-7}})
    assert found.verdicts.loc["riskier", "worse"] == ["up"]
    front = grid(accidents(0), vary={"p": [0, 5e-10]}, maximize="p", subject_to="mean(up) >= 1")
    assert front.table["p"].tolist() == [0]


def test_a_sweep_judges_limits_as_a_search_does():
    model = vl.Model(**accidents(0).to_dict(), failure="hit")
    limits = ["reliability() >= 1 - 1e-9", "p < 1.5e-10"]
    table = vl.sweep(model, {"p": [5e-11, 1.5e-10]}, measures="unreliability()", subject_to=limits).table
    assert table[limits].to_numpy().tolist() == [[True, True], [False, False]]


def test_a_sweep_of_an_amount_never_seen_is_not_called_exact():
    model = vl.Model(**accidents(0).to_dict(), levels={"wear": {"growth": "gamma_process(shape=1, rate=1)"}})
    loss = "total(hit * wear)"
    found = vl.sweep(
        model, {"p": [1e-7, 1e-6]}, measures=loss, subject_to=f"{loss} <= 1e-6", method="sample", runs=50
    )
    assert found.to_dict()["method"] == "sample"
    assert "At 2 of the points the sample cannot tell" in found.notes[0]


@pytest.mark.parametrize("events", [1, 2, 5, 30])
def test_a_limit_on_a_count_is_sure_only_past_its_poisson_bound(events):
    runs, most = 10_000, stats.chi2.ppf(0.975, 2 * events + 2) / 2
    risk, error = events / runs, events**0.5 / runs
    for share, expected in ((0.95, True), (1.1, False)):
        bound = share * most / runs
        assert is_doubtful(Estimate(risk, error), Estimate(bound)) == expected
        assert is_doubtful(Estimate(1 - risk, error), Estimate(1 - bound)) == expected
