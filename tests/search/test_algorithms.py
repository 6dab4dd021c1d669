import numpy as np
import pandas as pd
import pytest

import virmalab as vl
from virmalab.search.algorithms import epsilon_front
from virmalab.search.archive import Archive
from virmalab.search.problem import read_problem

UNIT_SQUARE = {"x": {"from": 0, "to": 1}, "y": {"from": 0, "to": 1}}


@pytest.fixture(scope="module")
def truth(pump):
    return vl.optimize(pump, algorithm="grid", check_horizon=False, workers=1)


def test_grid_keeps_exactly_the_undominated_policies(truth):
    everything = truth.evaluated.drop(columns="feasible").to_numpy()
    costs = everything[:, 2:]
    beaten = [((costs <= row).all(axis=1) & (costs < row).any(axis=1)).any() for row in costs]
    assert len(everything) == 24 * 40
    assert {tuple(row) for row in truth.table.to_numpy()} == {
        tuple(row) for row in everything[~np.array(beaten)]
    }


@pytest.mark.parametrize("algorithm", ["nsga2", "evmoga"])
def test_a_quarter_of_the_space_gives_nearly_all_the_hypervolume(pump, truth, algorithm):
    front = vl.optimize(pump, algorithm=algorithm, population=20, generations=12, check_horizon=False)
    volumes = truth.compare(front)["hypervolume"]
    assert front.evaluations == 240
    assert 0.99 * volumes[0] < volumes[1] <= volumes[0]


@pytest.mark.parametrize("algorithm", ["nsga2", "evmoga"])
def test_real_numbers_approach_a_known_front(plain, algorithm):
    # The front is y = 0.3, on which the second objective is 1 - sqrt(the first).
    model = plain(vary=UNIT_SQUARE, minimize=["x", "1 - sqrt(x) + 5 * abs(y - 0.3)"])
    table = vl.optimize(model, algorithm=algorithm, population=20, generations=30).table.to_numpy()
    assert np.median(np.abs(table[:, 1] - 0.3)) < 0.002
    assert table[0, 0] < 0.01 and table[-1, 0] > 0.95


@pytest.mark.parametrize(("algorithm", "population"), [("nsga2", 20), ("evmoga", 20), ("annealing", 4)])
def test_one_objective_reaches_an_optimum_that_lies_on_a_limit(plain, algorithm, population):
    model = plain(vary=UNIT_SQUARE, maximize="x * y", subject_to="total(sum) <= 0.8")
    front = vl.optimize(model, algorithm=algorithm, population=population, generations=800 // population)
    (best,) = front.table.to_numpy()
    assert best[0] + best[1] <= 0.8 + 1e-9
    assert best[2] == pytest.approx(0.16, rel=0.02)


def test_annealing_leaves_local_minima(plain):
    ripples = "(x - 700)**2 / 10000 + (x - 7 * floor(x / 7))"
    model = plain(vary={"x": {"from": 0, "to": 2000, "step": 1}}, minimize=ripples)
    front = vl.optimize(model, algorithm="annealing", population=2, generations=300)
    assert front.table["x"].tolist() == [700]
    assert front.evaluations < 500


def test_a_search_stops_when_the_front_stands_still_or_nothing_is_left(plain):
    model = plain(vary={"x": {"from": 0, "to": 999, "step": 1}}, minimize="x")
    assert vl.optimize(model, population=5, patience=4).stopped == "converged"
    assert vl.optimize(model, population=5, patience=0, generations=30).evaluations == 150
    small = vl.optimize(model, vary={"x": "1:23:1"}, population=5, patience=0, generations=10**9)
    assert (small.stopped, small.evaluations, small.optimal) == ("exhausted", 23, True)


def test_the_seed_decides_the_search(pump):
    one, same, other = (
        vl.optimize(pump, population=6, generations=3, seed=seed, check_horizon=False).evaluated
        for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(one, same)
    assert not one.equals(other)


def test_the_archive_holds_the_ends_and_at_most_one_policy_a_box(plain):
    problem = read_problem(plain(vary={"x": {"from": 0, "to": 503, "step": 1}}, minimize=["x", "-x"]))
    archive = Archive(problem, lambda tasks: map(problem.evaluate, tasks))
    archive.visit(policies := list(problem.space.policies()))
    kept = sorted(x for (x,) in epsilon_front(archive, policies))
    # Of the 50 boxes along the line, the first and the last are dominated by those of the ends.
    assert kept == [0, *(round((box + 0.5) * 503 / 50) for box in range(1, 49)), 503]


def test_every_periodic_calendar_is_tried_however_small_the_population(pump):
    sections = pump.to_dict()
    sections["parameters"]["dates"] = [5]
    sections["actions"]["renew"]["when"] = "at(dates)"
    sections["search"] = {
        "vary": {"dates": {"dates": {"at_most": 9}}, "life": [10, 20]},
        "minimize": "total(cost)",
    }
    free = vl.optimize(vl.Model(**sections), population=2, generations=1, check_horizon=False)
    vary = {"period": "4:37:1", "life": [10, 20]}
    periodic = vl.optimize(pump, algorithm="grid", vary=vary, minimize="total(cost)", check_horizon=False)
    assert sorted(free.evaluated["total(cost)"][1:]) == pytest.approx(
        sorted(periodic.evaluated["total(cost)"])
    )
