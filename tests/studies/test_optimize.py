"""The main job, against the table of SpecifRail (Bouillaut 2014, section 4.3.1); and what a front says back."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import virmalab as vl
from tests.oracles.model_kinds import plant
from tests.search import conftest as search_fixtures
from virmalab.search.problem import SearchProblem

pump, pump_file = search_fixtures.pump, search_fixtures.pump_file


# (years between renewals, months between ultrasonic runs): (breaks a year, normalised cost)
PUBLISHED = {
    (1, 1): (0.27, 9.98), (1, 2): (1.25, 8.12), (1, 3): (2.61, 7.67), (1, 4): (3.79, 7.55),
    (1, 5): (3.80, 7.42), (1, 6): (4.94, 7.45), (1, 7): (4.38, 7.29), (1, 8): (4.88, 7.28),
    (1, 9): (4.76, 7.20), (1, 10): (4.90, 7.20), (1, 11): (4.89, 7.15), (2, 1): (0.65, 7.63),
    (2, 2): (3.07, 6.08), (3, 1): (2.45, 9.24), (4, 1): (3.10, 9.47), (5, 1): (4.32, 11.05),
    (6, 1): (4.29, 10.49), (7, 1): (4.26, 10.41), (8, 1): (4.23, 10.24), (9, 1): (4.78, 10.96),
}  # fmt: skip


@pytest.fixture(scope="module")
def grid():
    return vl.optimize("rail", algorithm="grid")


def test_the_feasible_policies_are_the_published_ones(grid):
    feasible = grid.evaluated.query("feasible").drop(columns="feasible")
    found = {(renewal / 12, us): (12 * breaks, cost) for us, renewal, cost, breaks in feasible.to_numpy()}
    assert found.keys() == PUBLISHED.keys()
    for policy, (breaks, cost) in PUBLISHED.items():
        assert found[policy][0] == pytest.approx(breaks, rel=0.06)
        assert found[policy][1] == pytest.approx(cost, rel=0.015)


def test_the_front_is_sorted_and_starts_with_the_published_choice(grid):
    assert list(grid.table.columns) == ["T_us", "T_renew", "rate(cost)", "rate(breaks)"]
    assert grid.table[["T_us", "T_renew"]].to_numpy().tolist() == [[2, 24], [1, 24], [1, 12]]
    assert (grid.optimal, grid.evaluations, grid.knee) == (True, 120, 2)


def test_terms_and_margins_add_up(grid):
    assert np.allclose(grid.terms.sum(axis=1), grid.table["rate(cost)"], rtol=1e-12)
    assert grid.terms.loc[1, "rate(cost): renewal"] == pytest.approx(68.7 / 24)
    assert grid.terms.loc[1, "rate(cost): inspection"] == pytest.approx(3.8 / 2)
    assert np.allclose(grid.margins.iloc[:, 0], 5 / 12 - grid.table["rate(breaks)"])


def test_nsga2_finds_the_same_front_without_seeing_everything(grid):
    front = vl.optimize("rail", population=10, generations=8, seed=1, check_horizon=False)
    pd.testing.assert_frame_equal(front.table, grid.table)
    assert (front.evaluations, front.optimal) == (80, False)
    assert "best policies found" in repr(front)
    assert "optimal" not in repr(front)


def test_the_command_evaluates_each_policy_once_and_prints_what_to_do(cli, monkeypatch, tmp_path):
    trials, evaluate = [], SearchProblem.evaluate
    monkeypatch.setattr(
        SearchProblem, "evaluate", lambda self, trial: trials.append(trial) or evaluate(self, trial)
    )
    run = cli("optimize", "rail", "--workers", 1, "--save", tmp_path / "knee.yaml", "--choose", "knee")
    assert run.status == 0
    assert len(trials) == len(set(trials))
    assert sum(trial.horizon is None for trial in trials) == 120
    first = next(line for line in run.out.splitlines() if line.split()[:1] == ["1"])
    assert first.split()[1:5] == ["2", "months", "2", "years"]
    assert first.endswith("current")
    for expected in ("optimal policies", "per month", "/ year", "replacement", "Policy 2 is the knee"):
        assert expected in run.out
    saved = (tmp_path / "knee.yaml").read_text()
    assert "T_us: 1             # period of the ultrasonic vehicle" in saved
    assert "T_renew: 2 years    # period of full renewal" in saved


def test_the_cheapest_policy_under_a_tighter_limit(grid):
    chosen = grid.choose(under="rate(breaks) * year <= 0.5").parameters
    assert (chosen["T_us"], chosen["T_renew"]) == (1, 12)
    # This one is off the front, which a limit on a parameter can call for.
    assert grid.choose(under=["T_us >= 6", "T_us < 11"]).parameters["T_us"] in (9, 10)
    with pytest.raises(vl.VirmalabError, match="no feasible policy that was evaluated meets"):
        grid.choose(under="rate(breaks) <= 0.1 / year")
    # And this limit is on what the search did not measure.
    assert grid.choose(under="total(renew) >= 6").parameters["T_renew"] == 12
    with pytest.raises(vl.VirmalabError, match="a number from 1 to 3"):
        grid.choose(0)


def test_a_front_can_be_pickled_saved_and_drawn(grid, tmp_path):
    assert pickle.loads(pickle.dumps(grid)).to_dict() == grid.to_dict()
    grid.save(tmp_path / "front.csv")
    assert pd.read_csv(tmp_path / "front.csv")["T_renew"].tolist() == [24, 24, 12]
    ax = grid.plot()
    assert np.array_equal(ax.lines[0].get_xydata(), grid.table.iloc[:, 2:].to_numpy())
    assert ax.get_xlabel() == "rate(cost) per month"


def test_a_free_calendar_beats_the_best_periodic_policy(grid):
    options = {"population": 30, "generations": 6, "vary": {"T_renew": ["2 years"]}, "check_horizon": False}
    front = vl.optimize("rail_calendar", **options)
    found = front.to_dict()
    periodic, best = found["best_periodic"], found["front"][0]
    assert periodic["objectives"]["rate(cost)"] == pytest.approx(grid.table.loc[1, "rate(cost)"], rel=1e-12)
    assert best["objectives"]["rate(cost)"] < 0.99 * periodic["objectives"]["rate(cost)"]
    chosen = vl.evaluate(front.choose())
    assert chosen.measure("rate(cost)") == pytest.approx(best["objectives"]["rate(cost)"], rel=1e-12)
    assert chosen.measure("rate(breaks) * year") <= 5
    assert "periodic, visits: 2 to 120 every 2" in repr(front)


FIXED_LIFE = ("--vary", "life=20")


def test_text_choices_and_periods_come_back_whole(cli, pump_file, tmp_path):
    vary = ("--vary", "plan=rien,remplacement", "--vary", "period=6:36:6", *FIXED_LIFE)
    goals = ("--minimize", "total(renew)", "--minimize", "mean(down)")
    run = cli("optimize", pump_file, *vary, *goals, "--json", "--save", tmp_path / "idle.yaml")
    policies = [entry["parameters"] for entry in run.json["front"]]
    assert {policy["plan"] for policy in policies} == {"rien", "remplacement"}
    assert all(type(policy["period"]) is int for policy in policies)
    never_renewed = sum(1 - math.exp(-((t / 20) ** 3)) for t in range(1, 37)) / 36
    assert run.json["front"][0]["objectives"] == {
        "total(renew)": 0,
        "mean(down)": pytest.approx(never_renewed),
    }
    assert vl.load(tmp_path / "idle.yaml").to_dict()["contexts"]["plan"]["initial"] == "rien"


@pytest.mark.parametrize("today", ["rien", "remplacement", {"rien": 0.5, "remplacement": 0.5}])
def test_each_state_of_a_context_is_measured_as_its_own_model(pump, today):
    vary = {"plan": ["rien", "remplacement"], "period": [12], "life": [20]}
    front = vl.optimize(pump.with_parameters(plan=today), vary=vary, minimize=["total(cost)", "total(renew)"])
    assert front.table["total(renew)"].tolist() == [3, 0]
    assert front.terms["total(cost): renewal"].tolist() == [30, 0]
    assert vl.evaluate(front.choose(under="peak(renew) <= 0")).measure("total(renew)") == 0


def test_with_no_feasible_policy_the_nearest_is_named(cli, pump_file, tmp_path):
    arguments = ("optimize", pump_file, *FIXED_LIFE, "--subject-to", "rate(renew) >= 15 / year")
    run = cli(*arguments, "--save", tmp_path / "none.yaml", "--out", tmp_path / "none.png")
    assert run.status == 1
    assert "no feasible policy" in run.out
    assert "The nearest is period = 1 month, life = 20." in run.out
    assert "by 3 / year (20.0%)" in run.out
    assert not (tmp_path / "none.yaml").exists()
    found = cli(*arguments, "--json").json
    assert (found["front"], found["nearest"]["parameters"]["period"]) == ([], 1)


def test_a_policy_that_makes_the_model_invalid_is_named(cli, pump_file):
    run = cli("optimize", pump_file, "--vary", "care=0.4:0.6:0.1", "--vary", "period=6", *FIXED_LIFE)
    assert (run.status, run.out) == (2, "")
    assert "pump.yaml, line 21" in run.err
    assert "period = 6 months, life = 20, care = 0.6" in run.err


def test_a_limit_on_parameters_spares_the_policies_that_break_it(pump):
    vary = {"care": "0.3:0.7:0.1", "period": [6], "life": [20]}
    for limit, kept in (("care <= 0.5", [0.3, 0.4, 0.5]), ("care < 0.5", [0.3, 0.4])):
        front = vl.optimize(pump, algorithm="grid", vary=vary, subject_to=limit)
        assert (front.evaluated["care"].tolist(), front.optimal) == (kept, True)
    nothing = vl.optimize(pump, vary=vary, subject_to="care <= 0.1")
    assert (nothing.evaluations, nothing.nearest["parameters"]["care"]) == (0, 0.3)
    assert "by 0.2" in repr(nothing)


def test_a_current_policy_outside_the_search_is_shown_but_never_chosen(pump):
    front = vl.optimize(pump, vary={"period": [2, 3], "life": [20]}, minimize="total(cost)")
    assert (front.table["period"].tolist(), front.evaluations) == ([3], 2)
    assert front.current["parameters"]["period"] == 12
    assert "lies outside the search" in repr(front)
    none = vl.optimize(pump, vary={"period": [2, 3], "life": [20]}, subject_to="total(renew) <= 3")
    assert none.table.empty and "does meet the limits" in repr(none)


def test_one_objective_is_drawn_as_the_best_so_far(pump):
    vary = {"period": [12, 3, 6, 2], "life": [20]}
    front = vl.optimize(
        pump, algorithm="grid", vary=vary, maximize="total(renew)", subject_to="total(renew) < 15"
    )
    assert front.plot().lines[0].get_ydata().tolist() == [3, 12, 12, 12]


def test_setting_what_is_searched_draws_a_warning(cli, pump_file):
    assert "--vary period=VALUE" in cli("optimize", pump_file, *FIXED_LIFE, "--set", "period=3").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary periode=1:3:1", "did you mean `period`?"),
        ("--vary period=3:1:1", "swap them"),
        ("--vary period=1:3:0", "must be positive"),
        ("--vary period=1:never:1", "not one finite number"),
        ("--vary period=1:2:3:4", "write FROM:TO:STEP"),
        ("--vary period=dates", "make it a list"),
        ("--vary plan=1:2", "takes states"),
        ("--vary plan=rein", "did you mean `rien`?"),
        ("--vary period=1:3 --algorithm grid", "give it a step"),
        ("--vary period=1:1e9:1 --algorithm grid", "over the limit"),
        ("--algorithm annealing", "takes one objective"),
        ("--minimize cost", "reduce it with total"),
        ("--minimize total(cost) --maximize total(cost)", "twice"),
        ("--minimize 1/(life-20)", "not a finite number"),
        ("--subject-to mean(down)", "is not a limit"),
        ("--population 0", "1 or more"),
        ("--runs 10 --method exact", "--method sample"),
        ("--choose knee", "add --save"),
    ],
)
def test_bad_input_gets_one_message(cli, pump_file, arguments, message):
    run = cli("optimize", pump_file, *arguments.split())
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_a_model_with_no_search_is_told_what_to_add(cli):
    assert "nothing to vary" in cli("optimize", "production_static").err


def test_a_mean_life_is_not_checked_against_other_horizons():
    assert vl.optimize(plant(), vary={"T": [2, 3]}, maximize="mttf()").depends_on_horizon is None


@pytest.mark.parametrize(("count", "is_whole"), [(22, True), (40, True), (41, False)])
def test_only_a_long_front_is_thinned(count, is_whole):
    model = vl.Model(parameters={"x": 0}, indicators={"y": "x"})
    front = vl.optimize(model, vary={"x": list(range(count))}, minimize=["x", "-x"], algorithm="grid")
    labels = [line.split()[0] for line in repr(front).splitlines() if line.strip()]
    assert all(str(row + 1) in labels for row in range(count)) == is_whole
    assert ("Only some" not in repr(front)) == is_whole
