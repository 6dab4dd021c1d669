import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import virmalab as vl
from tools.make_drift_sample import FIRST_DAY, drifting_doors, sample
from virmalab.core.storage import BUNDLED
from virmalab.plots.style import drawn

SAFETY = "peak(safety_risk)"
OVERHAULS = {"T_light": "26", "T_full": "39:104:13"}
WEEK = np.arange(261)


def lamp(**sections):
    """Looked at and changed every week, so that each row is one toss of a coin."""
    return vl.Model(
        time={"unit": "week", "horizon": 10},
        parameters={"p": 0.1, "unused": 3},
        components={"lamp": {"states": ["lit", "out"], "transitions": {"lit": {"out": "p"}}}},
        actions={"change": {"when": "every(1)", "effect": {"lamp": "lit"}}},
        indicators={"dark": "lamp == out"},
        **sections,
    )


def tosses(chances, lamps=20, seed=0):
    out = np.random.default_rng(seed).random((len(chances), lamps)) < np.array(chances)[:, None]
    weeks, units = np.indices(out.shape).reshape(2, -1)
    return pd.DataFrame(
        {"unit": units, "time": weeks + 1, "lamp": np.where(out.ravel(), "out", "lit"), "change": "yes"}
    )


def leaves(lives, seed):
    return drifting_doors(104, 260, {"v_life": lives}, seed).drop(columns=["sensor", "roller", "light_visit"])


def true_risk(life, overhaul):
    return vl.evaluate(vl.load("doors").with_parameters(v_life=life, T_full=overhaul)).measure(SAFETY)


@pytest.fixture(scope="module")
def worsening():
    table = leaves(np.where(WEEK < 170, 110, 60), seed=1)
    return table, vl.monitor("doors", table, free="v_life", vary=OVERHAULS)


def test_the_updated_plan_is_back_under_the_limit_and_the_fixed_one_is_not(worsening):
    found = worsening[1]
    plans, drift = found.plans["T_full"], pd.Timestamp(FIRST_DAY) + pd.Timedelta(weeks=170)
    assert drift < found.alarms.index[0] < drift + pd.Timedelta(weeks=30)
    assert true_risk(110, plans.iloc[0]) < 0.02 < true_risk(60, plans.iloc[0])
    assert true_risk(60, plans.iloc[-1]) < 0.02
    assert found.model.parameters["v_life"] == pytest.approx(60, rel=0.12)
    assert vl.evaluate(found.model).measure(SAFETY) == pytest.approx(
        found.measures.query("measure == @SAFETY")["updated_plan"].iloc[-1]
    )
    assert found.log.loc[[found.alarms.index[0]], "event"].tolist() == [
        "drift",
        "refit",
        "effect",
        "new plan",
        "effect",
    ]


def test_later_records_change_nothing_of_earlier_dates(worsening):
    table, whole = worsening
    day = whole.alarms.index[0] + pd.Timedelta(weeks=3)
    early = vl.monitor("doors", table[table["date"] <= day], free="v_life", vary=OVERHAULS)
    pd.testing.assert_frame_equal(early.tests, whole.tests[:day], atol=1e-3)
    pd.testing.assert_frame_equal(early.log, whole.log[:day])


def test_the_reference_is_what_fit_finds(worsening):
    table, found = worsening
    first = found.estimates.iloc[0]
    fitted = vl.fit("doors", table[table["date"] <= first.name], "v_life", searches=1).table.loc["v_life"]
    assert first[["estimate", "low", "high"]].tolist() == pytest.approx(
        fitted[["estimate", "low", "high"]].tolist(), rel=5e-3
    )


def test_a_drift_for_the_better_lengthens_the_period():
    found = vl.monitor("doors", leaves(np.where(WEEK < 170, 60, 130), seed=2), free="v_life", vary=OVERHAULS)
    assert len(found.alarms) and found.plans["T_full"].iloc[-1] > found.plans["T_full"].iloc[0]


def test_the_statistic_is_that_of_a_two_by_two_table():
    table = tosses([0.1] * 60)
    found = vl.monitor(lamp(), table, reference=30, window=10, false_alarms=1e-4)
    assert set(found.tests["test"]) == {"p"}
    for week in (32, 45, 60):
        known = table[table["time"] <= week]
        counts = pd.crosstab(known["time"] > week - 10, known["lamp"])
        expected = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood").statistic
        assert found.tests.loc[week, "statistic"] == pytest.approx(expected**0.5, abs=0.01)


def test_with_no_reference_the_model_is_taken_as_true():
    table = tosses([0.1] * 20 + [0.3] * 20)
    found = vl.monitor(lamp(), table, reference=0, window=10, false_alarms=0.01)
    out = (table["lamp"].eq("out") & table["time"].between(6, 15)).sum()
    expected = stats.power_divergence([out, 200 - out], [20, 180], lambda_="log-likelihood").statistic
    assert found.tests.loc[15, "statistic"] == pytest.approx(expected**0.5, abs=0.01)
    assert 20 < found.alarms.index[0] <= 26
    assert found.model.parameters["p"] == pytest.approx(0.3, abs=0.06)


def test_false_alarms_keep_to_their_rate_through_refits():
    found = vl.monitor(lamp(), tosses([0.2] * 366, lamps=8), reference=52, window=8, false_alarms=2)
    assert stats.poisson.ppf(0.01, 12) <= len(found.alarms) <= stats.poisson.ppf(0.99, 12)  # six years


def test_short_stays_that_announce_themselves_first_are_no_drift():
    """All units start together, so the early failures are all short ones."""
    lives = np.ceil(60 * np.random.default_rng(3).weibull(2, 150))
    failed = lives <= 100
    table = pd.DataFrame(
        {
            "unit": range(150),
            "time": np.minimum(lives, 100),
            "part": np.where(failed, "failed", "ok"),
            "exact": failed,
        }
    )
    part = {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=life)"}}
    model = vl.Model(time={"unit": "week", "horizon": 10}, parameters={"life": 50}, components={"part": part})
    found = vl.monitor(model, table, reference=30, window=15, false_alarms=0.01)
    first = found.estimates.iloc[0]
    censored = stats.CensoredData(
        interval=np.column_stack([lives - 1, lives])[lives <= 31], right=np.full((lives > 31).sum(), 31)
    )
    with np.errstate(divide="ignore"):
        assert first["estimate"] == pytest.approx(stats.weibull_min.fit(censored, fc=2, floc=0)[2], rel=5e-3)
    assert found.alarms.empty


def stays(scales):
    lengths = np.repeat(scales, 10) * np.random.default_rng(0).weibull(2.5, 10 * len(scales))
    return pd.DataFrame({"date": FIRST_DAY + 7 * (np.arange(len(lengths)) // 10), "time": lengths})


def test_complete_stays_get_kolmogorov_smirnov():
    table = stays([110] * 60 + [75] * 30)
    found = vl.monitor("doors", table, free="v_life", stay="V.nominal", reference=39, window=10, replan=False)
    expected = stats.ks_2samp(table["time"][:400], table["time"][400:500], method="asymp").pvalue
    assert 2 * stats.norm.sf(found.tests.loc[table["date"][499], "statistic"]) == pytest.approx(expected)
    assert table["date"][600] <= found.alarms.index[0] <= table["date"][690]
    assert found.model.parameters["v_life"] == pytest.approx(75, rel=0.1)
    with pytest.raises(vl.DataError, match="not a complete stay"):
        vl.monitor("doors", table.assign(event=table["time"] < 150), stay="V.nominal")


def test_a_limit_that_no_plan_keeps_is_said_and_ends_with_status_1(cli, tmp_path):
    lamp(search={"subject_to": ["mean(dark) <= 0.2"]}).save(tmp_path / "lamp.yaml")
    tosses([0.1] * 30 + [0.5] * 15).to_csv(tmp_path / "rows.csv", index=False)
    files = [str(tmp_path / name) for name in ("lamp.yaml", "rows.csv")]
    run = cli(
        "monitor",
        *files,
        "--reference",
        "20",
        "--window",
        "8",
        "--json",
        "--save",
        str(tmp_path / "new.yaml"),
    )
    found = json.loads(run.out)
    assert run.status == 1 and not found["feasible"]
    assert found["log"][-1]["message"] == "`mean(dark) <= 0.2` is broken"
    assert vl.load(tmp_path / "new.yaml").parameters["p"] == pytest.approx(found["estimates"][-1]["estimate"])


def part(chance):
    return {"states": ["lit", "out"], "transitions": {"lit": {"out": chance}}}


def test_cautious_values_stop_where_the_model_ceases_to_be_valid():
    model = vl.Model(
        time={"unit": "week", "horizon": 1},
        parameters={"p": 0.2, "k": 2},
        components={"lamp": part("p"), "bulb": part("k * p")},
        actions={"change": {"when": "every(1)", "effect": {"lamp": "lit", "bulb": "lit"}}},
        search={"subject_to": ["mean(bulb == out) <= 0.99"]},
    )
    table = tosses([0.2] * 12, 5).assign(bulb=tosses([0.97] * 12, 5, seed=1)["lamp"])
    message = vl.monitor(model, table, reference=8, window=3).log["message"].iloc[-1]
    assert float(message.split("may be broken (")[1].split()[0]) == pytest.approx(1, abs=1e-4)


def test_the_command_takes_words(cli, tmp_path):
    lamp().save(model := tmp_path / "lamp.yaml")
    table = tosses([0.1] * 12)
    table.to_csv(ours := tmp_path / "ours.csv", index=False)
    table.replace({"out": "HS", "yes": "fait"}).to_csv(theirs := tmp_path / "theirs.csv", index=False)
    options = ["--reference", 8, "--window", 3, "--json"]
    run = cli("monitor", model, theirs, "--word", "out=HS", "--word", "yes=fait", *options)
    assert run.status == 0 and run.json == cli("monitor", model, ours, *options).json


def test_each_of_two_limits_is_kept_at_its_own_cautious_values():
    limits = ["mean(lamp == out) * a <= 1", "mean(bulb == out) * b <= 1"]
    vary = {name: {"from": 1, "to": 12, "step": 1} for name in "ab"}
    model = vl.Model(
        time={"unit": "week", "horizon": 1},
        parameters={"p": 0.1, "q": 0.1, "a": 12, "b": 12},
        components={"lamp": part("p"), "bulb": part("q")},
        actions={"change": {"when": "every(1)", "effect": {"lamp": "lit", "bulb": "lit"}}},
        search={"vary": vary, "maximize": ["a + b"], "subject_to": limits},
    )
    table = tosses([0.1] * 12).assign(bulb=tosses([0.1] * 12, seed=1)["lamp"])
    found = vl.monitor(model, table, reference=10, window=4)
    for parameter, load in ("pa", "qb"):
        low, high = found.estimates.head(2).set_index("parameter").loc[parameter, ["low", "high"]]
        cautious = special.expit(np.interp(1.645, [-1.96, 1.96], special.logit([low, high])))
        assert found.plans[load].iloc[0] == np.floor(1 / cautious)
    assert "limit" not in set(found.log["event"])


def test_a_plan_can_choose_an_initial_state():
    model = lamp(
        contexts={"grade": {"states": ["plain", "good"], "initial": "plain"}},
        search={
            "vary": {"grade": ["plain", "good"]},
            "minimize": ["mean(grade == good)"],
            "subject_to": ["mean((lamp == out) * (grade == plain)) <= 0.01"],
        },
    )
    found = vl.monitor(model, tosses([0.1] * 12), free="p", reference=10, window=4)
    assert found.plans["grade"].tolist() == ["good"]
    risk = found.measures.iloc[0]
    assert (risk["updated_plan"], risk["previous_plan"]) == pytest.approx((0, found.model.parameters["p"]))


def test_records_that_observe_nothing_show_no_drift():
    table = tosses([0.1] * 12).drop(columns="lamp")
    found = vl.monitor(lamp(), table, free="p", reference=10, window=4)
    assert found.alarms.empty
    assert any("say nothing of `p`" in note for note in found.notes)


def test_sampled_measures_are_said_to_be():
    spare = {"spare": {"when": "expected(lamp == out) > 0.5"}}
    model = vl.Model(
        **lamp().to_dict()
        | {
            "indicators": {"dark": "lamp == out", "spares": "spare"},
            "actions": lamp().to_dict()["actions"] | spare,
        }
    )
    with pytest.warns(vl.VirmalabWarning, match="Sampled"):
        found = vl.monitor(model, tosses([0.1] * 12), reference=10, window=4)
    assert "standard error of" in found.to_dict()["notes"][-1]


def test_the_searches_go_to_an_executor(worsening):
    table, whole = worsening
    day = whole.plans.index[0] + pd.Timedelta(weeks=1)
    with ThreadPoolExecutor(1) as pool, mock.patch.object(pool, "submit", wraps=pool.submit) as submit:
        found = vl.monitor("doors", table[table["date"] <= day], free="v_life", vary=OVERHAULS, executor=pool)
    assert submit.called
    pd.testing.assert_frame_equal(found.plans, whole.plans[:day])


def test_the_result_is_drawn_saved_and_pickled(worsening, tmp_path):
    found = pickle.loads(pickle.dumps(worsening[1]))
    for what, label in (
        (None, "fixed plan"),
        ("tests", "threshold"),
        ("v_life", "95% interval"),
        ("T_full", "alarm"),
    ):
        assert (
            label
            in drawn(lambda ax, what=what: found.plot(what, ax=ax)).axes[0].get_legend_handles_labels()[1]
        )
    found.save(tmp_path / "log.xlsx")
    assert pd.read_excel(tmp_path / "log.xlsx")["message"].tolist() == found.log["message"].tolist()
    assert json.loads(json.dumps(found.to_dict()))["alarms"][0]["date"] in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "leaves nothing to test"),
        ({"reference": "2020-01-01"}, "not the date"),
        ({"window": 0}, "a step or more"),
        ({"false_alarms": 0}, "a number a year"),
        ({"confidence": 95}, "from 0.5"),
        ({"free": "p", "vary": {"p": "0.1,0.2"}}, "part of the plan"),
        ({"stay": "lamp.lit", "split": True}, "are for records"),
        ({"start": "unknown-age"}, "no order for the fleet"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(vl.VirmalabError, match=message):
        vl.monitor(lamp(), tosses([0.1] * 10), **options)


def test_values_that_the_records_rule_out_are_not_taken_as_true():
    part = {"states": ["lit", "out"], "sojourn": {"lit": "weibull(shape=1, scale=10, location=delay)"}}
    model = vl.Model(time={"unit": "week", "horizon": 10}, parameters={"delay": 5}, components={"lamp": part})
    table = pd.DataFrame({"unit": [1, 2], "time": [2, 8], "lamp": "out"})
    with pytest.raises(vl.DataError, match="cannot be taken as true"):
        vl.monitor(model, table, free="delay", reference=0, window=2)


def test_the_sample_is_what_its_script_writes():
    written = (BUNDLED / "samples" / "simulated_drift.csv").read_text()
    assert sample().to_csv(index=False, lineterminator="\n") == written
