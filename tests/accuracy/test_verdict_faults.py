"""Verdicts that were once wrong: no limit is said to be met, nor a front optimal, beyond what real time shows."""

import numpy as np
import pandas as pd
import pytest

import virmalab as vl
from virmalab.search import confirmation, sweep_check
from virmalab.views.policies import search_sentences

DAYS = 60
JAMS = "rate(jams) <= 0.05 / year"


def pump(mttr=3.0, **search):
    """On a daily step a repair lasts a day at least, so a short one looks far worse than it is."""
    return vl.Model(
        time={"unit": "day", "horizon": DAYS},
        parameters={"mttr": mttr, "life": 100},
        components={
            "pump": {"states": ["ok", "out"], "rates": {"ok": {"out": "1 / life"}, "out": {"ok": "1 / mttr"}}}
        },
        indicators={"down": "pump == out"},
        search=search,
    )


def downtime(mttr, life=100):
    """The pump's `mean(down)` in real time."""
    speed = 1 / life + 1 / mttr
    return (1 + np.expm1(-speed * DAYS) / (speed * DAYS)) / (life * speed)


def mended_at_once(limit):
    """It fails `DAYS / life` times on average, and is never down."""
    return vl.Model(
        time={"unit": "day", "horizon": DAYS},
        parameters={"life": 10},
        components={"x": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "1 / life"}}}},
        actions={"fix": {"when": "x == failed", "effect": {"x": "ok"}}},
        indicators={"failures": "x == failed"},
        search={"vary": {"life": [10, 20]}, "minimize": "life", "subject_to": limit},
    )


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture
def few_checks(monkeypatch):
    """Most points of a small sweep are then left unchecked, as are those of a large one."""
    monkeypatch.setattr(sweep_check, "_NEAR_A_BOUND", 2)
    monkeypatch.setattr(sweep_check, "_SPREAD_VALUES", 2)


@pytest.mark.parametrize("limit", ["mean(down) >= 0.004", "0.004 + 0 * mean(down) <= mean(down)"])
def test_an_unchecked_point_allows_for_the_bias_of_either_side(few_checks, limit):
    mttr = np.arange(1, 21) / 20
    result = vl.sweep(pump(), {"mttr": list(mttr)}, subject_to=limit)
    verdicts, is_met = result.verdicts[limit].to_numpy(), downtime(mttr) >= 0.004
    assert result.table[limit].all() and {"met", "broken"} <= set(verdicts)
    assert is_met[verdicts == "met"].all() and not is_met[verdicts == "broken"].any()


def test_one_far_corner_does_not_leave_a_sweep_undecided(few_checks, monkeypatch):
    monkeypatch.setattr(sweep_check, "_SPREAD_VALUES", 16)
    mttr, limit = np.array([0.01, *range(2, 62)]), "mean(down) <= 0.04"
    verdicts = vl.sweep(pump(), {"mttr": list(mttr)}, subject_to=limit).verdicts[limit].to_numpy()
    assert (downtime(mttr[verdicts == "met"]) <= 0.04).all()
    assert set(verdicts[mttr > 30]) == {"broken"}


def test_a_policy_is_not_called_met_on_the_bias_of_unlike_ones(case):
    """With a visit in every slice the real figure is 2.6 times the modelled one, and with rarer ones 1.3 times."""
    vary = {"T_visit": "1:12:1", "T_overhaul": [12, 24, 48]}
    front = vl.optimize(
        case("points"), vary=vary, subject_to="rate(jams) <= 0.002 / year", check_horizon=False
    )
    feasible, verdict = (
        front.evaluated.join(front.verdicts).set_index(list(vary)).loc[(1, 48), ["feasible", "verdict"]]
    )
    real = vl.evaluate(case("points", T_visit=1, T_overhaul=48), continuous=True).measure("rate(jams)")
    assert 12 * real > 0.002 and feasible and verdict == "not demonstrated"
    assert {"feasible", "not demonstrated", "breaks a limit"} <= set(legend(front.plot()))


def test_a_map_is_hatched_where_a_limit_is_broken_in_real_time(case):
    result = vl.sweep(case("points"), {"T_visit": [10, 11], "T_overhaul": [24, 36]}, subject_to=JAMS)
    assert result.table[JAMS].all() and result.verdicts[JAMS].tolist() == ["met", "met", "met", "broken"]
    ax = result.plot()
    (hatched,) = (cells for cells in ax.collections if cells.get_hatch())
    assert np.ma.getmaskarray(hatched.get_array()).ravel().tolist() == [True, True, True, False]
    assert "hatched where broken" in legend(ax)[0]


def test_what_is_mended_at_once_meets_no_limit_on_its_mean(few_checks):
    limit, advice = "mean(failures) <= 0.5", "put the limit on `rate(failures)`"
    model = mended_at_once(limit)
    for continuous in (False, True):
        front = vl.optimize(model, continuous=continuous)
        assert front.verdicts.tolist() == ["not demonstrated"] * 2
        assert not front.optimal and advice in repr(front)
    swept = vl.sweep(model, {"life": "10:30:1"}, subject_to=limit)
    assert set(swept.verdicts[limit]) == {"not demonstrated"} and advice in swept.notes[0]
    assert advice in repr(vl.compare(model, {"alone": {}}))
    opposite = "mean(failures) >= 0.5"
    assert set(vl.sweep(model, {"life": [10]}, subject_to=opposite).verdicts[opposite]) == {"broken"}


def test_a_policy_in_doubt_is_not_said_to_be_within_the_limits():
    model = mended_at_once("peak(2 * fix) <= 1")
    front = vl.optimize(model, minimize=["life", "rate(fix)"], check_horizon=False)
    for text in (repr(front), " ".join(search_sentences(front))):
        assert "within the limits" not in text and "not shown to meet the limits" in text
        assert "depends on the length of a slice" in text


CAUTIOUS = {
    "vary": {"mttr": [0.05, 0.1, 0.2, 0.5, 2]},
    "maximize": "mttr",
    "subject_to": "mean(down) <= 0.003",
}


def test_a_policy_that_only_the_step_rejects_is_found_and_holds_over_other_horizons():
    assert downtime(0.2) < 0.003 < downtime(0.5)
    front = vl.optimize(pump(**CAUTIOUS))
    assert (front.table["mttr"].tolist(), front.optimal, front.depends_on_horizon) == ([0.2], True, False)
    assert front.margins.iloc[0, 0] < 0


def test_a_front_is_not_optimal_while_a_rejected_policy_may_be_feasible(monkeypatch):
    monkeypatch.setattr(confirmation, "_MOST_REPLACEMENTS", 0)
    front = vl.optimize(pump(0.05, **CAUTIOUS), check_horizon=False)
    assert not front.optimal
    assert any("may meet the limits in real time" in note and "--continuous" in note for note in front.notes)


def test_a_limit_can_be_checked_under_other_initial_states():
    model = vl.Model(**pump().to_dict() | {"contexts": {"site": {"states": ["a", "b"], "initial": "a"}}})
    goals = {"minimize": "mean(site == a)", "subject_to": "mean(down) <= 0.1"}
    assert vl.optimize(model, vary={"site": ["a", "b"]}, **goals).table["site"].tolist() == ["b"]


def test_the_note_on_what_is_set_aside_leaves_out_the_policies_that_are_shown(case):
    front = vl.optimize(case("four_phases", horizon=2), vary={"T": ["1 month", "2 months"]})
    assert len(front.to_dict()["set_aside"]) == 2 and "set aside" not in repr(front)


def test_a_scenario_does_not_win_by_its_step():
    with pytest.warns(vl.VirmalabWarning, match="differ in step"):
        result = vl.compare(mended_at_once([]), {"a": {"step": 0.5}, "b": {"step": 1}})
    assert result.table.loc["failures", "b"] < result.table.loc["failures", "a"]
    assert result.verdicts.loc["b", ["passes", "undecided"]].tolist() == [False, ["failures"]]


def test_the_points_of_a_sweep_have_short_labels_that_differ():
    result = vl.sweep(pump(), {"mttr": [1 / 12, 1.0000001, 1.0000002]}, measures="mean(down)")
    assert list(result.accuracy.index.unique("point")) == [
        f"mttr = {x}" for x in (0.083333333, 1.0000001, 1.0000002)
    ]


@pytest.mark.parametrize(
    ("limit", "continuous", "expected"),
    [
        ("rate(failures) <= 36 / year", False, "is broken in real time (36.5 / year)"),
        ("mean(failures) <= 0.5", False, "is not demonstrated: what is ended at once"),
        ("mean(failures) <= 0.5", True, "is not demonstrated: what is ended at once"),
    ],
)
def test_the_log_of_a_replay_agrees_with_its_verdict(limit, continuous, expected):
    records = pd.DataFrame({"unit": 1, "time": range(10, 60, 10), "x": "ok"})
    options = {"reference": 0, "window": 10, "replan": False, "continuous": continuous}
    model = vl.Model(**mended_at_once(limit).to_dict() | {"search": {"subject_to": limit}})
    found = vl.monitor(model, records, free="life", **options)
    assert f"`{limit}` {expected}" in " ".join(found.log["message"])
    assert not found.feasible
