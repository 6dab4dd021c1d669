"""The main job, against the table of SpecifRail (Bouillaut 2014, section 4.3.1)."""

import pickle

import numpy as np
import pandas as pd
import pytest

import virmalab as vl
from virmalab.search.problem import SearchProblem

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
