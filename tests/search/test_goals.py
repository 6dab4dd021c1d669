"""Verdicts on limits and gains, against closed forms."""

from dataclasses import replace

import pytest
from scipy import stats

import virmalab as vl
from virmalab.inference.engines import Estimate, Method
from virmalab.search.driver import run_search
from virmalab.search.limits import is_doubtful, scaled_limit
from virmalab.search.problem import read_problem


def grid(model, **options):
    return vl.optimize(model, algorithm="grid", workers=1, **options)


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
    assert "At every point, `total(hit * wear) <= 1e-6` is not demonstrated" in found.notes[0]


@pytest.mark.parametrize("events", [1, 2, 5, 30])
def test_a_limit_on_a_count_is_sure_only_past_its_poisson_bound(events):
    runs, most = 10_000, stats.chi2.ppf(0.975, 2 * events + 2) / 2
    risk, error = events / runs, events**0.5 / runs
    for share, expected in ((0.95, True), (1.1, False)):
        bound = share * most / runs
        assert is_doubtful(Estimate(risk, error), Estimate(bound)) == expected
        assert is_doubtful(Estimate(1 - risk, error), Estimate(1 - bound)) == expected


def test_a_scaled_limit_is_that_limit_written_out(pump):
    vary = {"period": "4:24:4", "life": [20], "plan": ["rien", "remplacement"]}
    problem = read_problem(pump, vary, subject_to=["0.2 > mean(down)"])
    scaled = replace(problem.goals, limits=(scaled_limit(problem.goals.limits[0], 2.5),))
    outcome = run_search(replace(problem, goals=scaled), Method(workers=1), "grid")
    written = grid(pump, vary=vary, subject_to="mean(down) <= 0.08").evaluated
    assert [not row.violation for row in outcome.evaluated.values()] == written["feasible"].tolist()
    assert 0 < written["feasible"].sum() < (written["mean(down)"] < 0.2).sum()
