"""Every study works on every kind of model, or says why it does not."""

import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import gamma

import virmalab as vl
from virmalab.inference.markov import time_to_failure

LIFE = "weibull(shape=2, scale=life)"
CURED = f"mixture((0.9, {LIFE}), (0.1, never))"


def item(ok=LIFE, **keys):
    return {
        "item": {
            "states": ["ok", "worn", "failed"],
            "sojourn": {"ok": ok, "worn": "exponential(mean=3)"},
            **keys,
        }
    }


def renewal(when, **effects):
    return {"when": when, "effect": {"item": "ok", **effects}}


def plant(**sections):
    usual = {
        "time": {"unit": "month", "horizon": 6},
        "parameters": {"life": 6, "T": 3, "price": 10, "dates": [2, 5], "limit": "never"},
        "components": item(),
        "inspections": {
            "look": {"of": "item", "when": "every(T)", "readings": {"worn": {"worn": 0.8, "ok": 0.2}}}
        },
        "actions": {"renew": renewal("item == failed or look == worn")},
        "failure": "item == failed",
        "indicators": {"cost": "renew + price * (item == failed)"},
    }
    return vl.Model(**{key: value for key, value in (usual | sections).items() if value is not None})


def wearing(top=40, **actions):
    grid = {"grid": {"to": top, "cell": 0.5}} if top else {}
    return plant(
        levels={"wear": {"growth": "gamma_process(shape=6 / life, rate=2)", **grid}},
        components={"item": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "0.02 + 0.05 * wear"}}}},
        inspections={"look": {"of": "wear", "when": "every(T)", "noise": "normal(sigma=0.3)"}},
        actions={
            name: renewal(when, wear=0) for name, when in ({"renew": "item == failed"} | actions).items()
        },
    )


def records(model):
    return vl.evaluate(model, method="sample", runs=16).records(8)


def drawn(result, *what):
    return result.plot(*what, ax=Figure().subplots())


KINDS = {
    "static": lambda: plant(time=None, components=item(initial={"ok": "rest", "failed": "1 / life"})),
    "kilometres": lambda: plant(time={"unit": "km", "step": 0.5, "horizon": 4, "effects": "next_step"}),
    "paced": lambda: plant(components=item(pace={"ok": 3})),
    "frozen": lambda: plant(
        components=item(ages_when="not every(4)"),
        actions={"renew": renewal("look == worn"), "patch": renewal("item == failed", item="resume")},
    ),
    "dated": lambda: plant(actions={"renew": renewal("at(dates) or age(item) >= limit or item == failed")}),
    "set context": lambda: plant(
        contexts={"site": {"states": ["mild", "harsh"]}},
        components=item("weibull(shape=2, scale=life if site == mild else life / 2)"),
    ).with_parameters(site="harsh"),
    "cured": lambda: plant(components=item(CURED)),
    "no failure": lambda: plant(failure=None),
    "level": wearing,
    "no grid": lambda: wearing(top=None),
    "noisy decision": lambda: wearing(renew="item == failed or done(look) and look >= 2"),
}
STUDIES = {
    "check": vl.check,
    "evaluate": lambda model: vl.evaluate(model, runs=200),
    "sample": lambda model: vl.evaluate(model, method="sample", runs=200),
    "compare": lambda model: vl.compare(model, {"now": {}, "often": {"T": 2}}, runs=200),
    "optimize": lambda model: vl.optimize(model, vary={"T": [2, 3]}, minimize="rate(cost)", runs=200),
    "sweep": lambda model: vl.sweep(model, {"life": [5, 6]}, runs=200),
    "formula": lambda model: vl.formula(model, "total(cost)", "price"),
    "spares": lambda model: vl.spares(model, "renew", runs=400),
    "prognose": lambda model: vl.prognose(model, records(model), within=2),
}
REFUSALS = {
    ("no failure", "prognose"): "needs the model to have a `failure`",
    ("no grid", "formula"): "needs a grid",
    ("no grid", "prognose"): "needs a grid",
    ("noisy decision", "formula"): "reads the noisy number `look`",
    ("noisy decision", "prognose"): "give that decision an action of its own",
}


@pytest.mark.filterwarnings("ignore:Sampled:virmalab.VirmalabWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_each_study_gives_a_result_that_survives_pickling_or_says_why_not(kind):
    model = KINDS[kind]()
    for name, study in STUDIES.items():
        if (kind, name) in REFUSALS:
            with pytest.raises(vl.VirmalabError, match=REFUSALS[kind, name]):
                study(model)
            continue
        result = study(model)
        copy = pickle.loads(pickle.dumps(result))
        assert repr(copy) == repr(result), name
        assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == result.to_dict(), name


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("no grid", "noisy decision")])
def test_the_routes_to_one_figure_agree(kind):
    model, total = KINDS[kind](), "total(cost)"
    exact = vl.evaluate(model, method="exact").measure(total)
    sampled = vl.evaluate(model, method="sample", runs=4000, measures=total)
    assert sampled.measure(total) == pytest.approx(exact, abs=4 * sampled.stderr.measure(total))
    assert vl.sweep(model, {"life": [6, 7]}, measures=total).table[total].iloc[0] == pytest.approx(exact)
    assert vl.formula(model, total, "price")(price=10) == pytest.approx(exact)


def test_a_decision_on_a_noisy_reading_is_learnt_from_once_it_is_an_action_of_its_own():
    model = wearing(prevent="done(look) and look >= 2")
    assert np.isfinite(vl.prognose(model, records(model)).table["mean"]).all()
    assert math.isfinite(vl.fit(model, records(model), "life", searches=1, intervals=False).log_likelihood)
    with pytest.raises(vl.TooLargeError, match="an action of its own"):
        vl.fit(mixed := KINDS["noisy decision"](), records(mixed), "life")


@pytest.mark.parametrize(
    "study",
    [
        STUDIES["formula"],
        STUDIES["prognose"],
        lambda model: vl.fit(model, records(model), "life", searches=1),
    ],
)
def test_a_grid_that_is_too_short_is_pointed_out(study):
    with warnings.catch_warnings(record=True, action="always") as caught:
        study(wearing(top=2))
    assert any("`wear` goes above its grid" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("pace", [1, 2])
def test_a_stay_that_may_never_end_has_a_long_run(pace):
    model = plant(components=item(CURED, pace={"ok": pace}), actions=None, indicators=None)
    exact = vl.evaluate(model, method="exact")
    assert exact.measure("long_run(mean(item == failed))") == pytest.approx(0.9, rel=1e-10)
    assert exact.measure("mttf()") == math.inf
    unit = vl.prognose(
        model, pd.DataFrame({"unit": ["A"], "time": [6], "item": ["ok"]}), within=1000
    ).table.iloc[0]
    assert unit["risk"] == pytest.approx(0.9 / math.e / (0.9 / math.e + 0.1), rel=1e-10)
    assert unit["mean"] == unit["q95"] == math.inf


def test_the_metro_has_a_prognosis_by_the_hour():
    seen = pd.DataFrame({"unit": ["A"], "time": [4380], "rail": ["sound"]})
    unit = vl.prognose(vl.load("metro").with_parameters(load=20), seen).table.iloc[0]
    # Each stay is rounded up to its pace, which adds under a month, a month and a week.
    continuous = (60 * 8760 + 9 * 730 * gamma(1 + 1 / 1.6) + 20 * 168 * gamma(1 + 1 / 1.8)) / 20
    assert continuous < unit["mean"] < continuous + 2 * 730 + 168


@pytest.mark.parametrize("ok", [LIFE, CURED])
@pytest.mark.parametrize(
    "failure",
    ["item == failed", "item == failed and t % 4 < 2", "item != ok and storm", "item != ok and t < 25"],
)
def test_a_prognosis_is_the_same_forwards_and_backwards(ok, failure, monkeypatch):
    model = plant(
        time={"horizon": 20},
        components=item(ok, pace={"ok": 3, "worn": 5}),
        variables={"storm": {"probability": "0.3 if t > 12 else 0.1"}},
        actions={"renew": renewal("look == worn")},
        failure=failure,
    )
    seen = pd.DataFrame(
        {"unit": [1, 2, 3, 4], "time": [3, 9, 18, 18], "look": ["ok", "worn", "ok", "failed"]}
    )
    backwards = vl.prognose(model, seen, within=7).table
    monkeypatch.setattr(time_to_failure, "_LONG_CALENDAR", 0)
    monkeypatch.delattr(time_to_failure.BackwardRecursion, "advance")
    pd.testing.assert_frame_equal(vl.prognose(model, seen, within=7).table, backwards, rtol=1e-9)


@pytest.mark.parametrize("study", [STUDIES["prognose"], lambda model: vl.fit(model, records(model), "life")])
def test_what_cannot_sample_does_not_advise_it(study, monkeypatch):
    monkeypatch.setenv("VIRMALAB_MEMORY_MB", "4")
    crowd = plant(
        components=item(copies=16),
        inspections=None,
        actions={"renew": renewal("count(item != ok) >= 5")},
        failure="count(item == failed) >= 3",
        indicators=None,
    )
    with pytest.raises(vl.TooLargeError, match=r"are coupled.*; use a longer step"):
        study(crowd)


def test_a_slow_formula_is_announced_early():
    with warnings.catch_warnings(action="error"), pytest.raises(vl.VirmalabWarning, match="--order 2"):
        vl.formula("rail", "total(cost)", "bar_life")


def test_a_mean_life_is_not_checked_against_other_horizons():
    assert vl.optimize(plant(), vary={"T": [2, 3]}, maximize="mttf()").depends_on_horizon is None


@pytest.mark.parametrize(("count", "is_whole"), [(22, True), (40, True), (41, False)])
def test_only_a_long_front_is_thinned(count, is_whole):
    model = vl.Model(parameters={"x": 0}, indicators={"y": "x"})
    front = vl.optimize(model, vary={"x": list(range(count))}, minimize=["x", "-x"], algorithm="grid")
    labels = [line.split()[0] for line in repr(front).splitlines() if line.strip()]
    assert all(str(row + 1) in labels for row in range(count)) == is_whole
    assert ("Only some" not in repr(front)) == is_whole


def test_never_has_its_place_on_the_plot_of_a_sweep():
    for others in ({}, {"dates": [[1], [2, 3]]}):
        swept = vl.sweep(KINDS["dated"](), {"limit": [2, "never"], **others})
        assert [label.get_text() for label in drawn(swept).get_xticklabels()] == ["2", "never"]
    with pytest.raises(vl.VirmalabError, match="give it a value with --set"):
        vl.sensitivity(KINDS["dated"](), parameters="limit")


def test_plots_show_the_intervals_of_what_was_sampled():
    sampled = vl.evaluate(plant(), method="sample", runs=400)
    band = drawn(sampled, "reliability").collections[0].get_paths()[0].vertices
    last, error = (tables.reliability["reliability"].iloc[-1] for tables in (sampled, sampled.stderr))
    assert band[band[:, 0] == 6, 1].min() == pytest.approx(last - 1.96 * error)
    (bar,) = drawn(sampled, "cost").collections[0].get_segments()
    assert np.ptp(bar[:, 1]) == pytest.approx(2 * 1.96 * sampled.stderr.summary.loc["cost", "total"])
    assert drawn(sampled, "item").collections
    assert drawn(vl.compare(plant(), {"now": {}, "often": {"T": 2}}, method="sample", runs=400)).collections
    assert not any(drawn(vl.evaluate(plant()), what).collections for what in ("reliability", "cost", "item"))
