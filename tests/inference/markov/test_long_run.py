import math

import numpy as np
import pytest

import virmalab as vl
from tests.oracles.random_models import random_model
from virmalab.inference.engines import ExactEngine
from virmalab.inference.exact import exact_series
from virmalab.inference.markov import algebra
from virmalab.inference.refusals import NotExactError
from virmalab.model import compiled
from virmalab.network.measures import reductions


def value(model, text):
    model = compiled(model)
    measure = model.measure(text)
    return measure.value(model.case, ExactEngine().reduce(model.case, reductions([measure])))


def late_mean(model, text, horizon, last):
    """The mean over the last slices of a long horizon."""
    model = compiled(model.with_parameters(horizon=horizon))
    expr = model.measure(f"mean({text})").expr.args[0]
    return exact_series(model.case, [expr]).values[0, -last:].mean()


def item(law, **more):
    return {"states": ["ok", "failed"], "sojourn": {"ok": law}, **more}


def markov(fails, mends):
    return {"states": ["ok", "failed"], "transitions": {"ok": {"failed": fails}, "failed": {"ok": mends}}}


def replaced(law, when, step=1, **sections):
    return vl.Model(
        time={"step": step, "horizon": 5 * step, **sections.pop("time", {})},
        components={"item": item(law)},
        actions={"renew": {"when": when, "effect": {"item": "ok"}}},
        failure="item == failed",
        **sections,
    )


@pytest.mark.parametrize(("step", "limit"), [(1, 60), (0.5, 700), (0.01, 130), (1, "never")])
def test_age_replacement_follows_the_renewal_reward_formula(step, limit):
    model = replaced("weibull(shape=2.5, scale=100)", f"item == failed or age(item) >= {limit}", step)
    survival = np.exp(
        -((np.arange(round((2000 if limit == "never" else limit) / step) + 1) * step / 100) ** 2.5)
    )
    expected = (1 + 9 * (1 - survival[-1])) / (step * survival[:-1].sum())
    assert value(model, "long_run(rate(renew + 9 * (item == failed)))") == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("weibull(shape=0.6, scale=5)", np.exp(-((np.arange(100_000) / 5) ** 0.6)).sum()),
        ("fixed(700)", 700),
        ("mixture((0.999, fixed(3)), (0.001, fixed(5000)))", 0.999 * 3 + 5),
    ],
)
def test_ages_are_followed_as_far_as_the_law_goes(law, mean):
    model = replaced(law, "item == failed")
    assert value(model, "long_run(rate(renew))") == pytest.approx(1 / mean, rel=1e-9)
    assert value(model, "mttf()") == pytest.approx(mean, rel=1e-9)


def test_an_age_that_only_a_hazard_reads_ends_with_its_state():
    rates = {"ok": {"failed": "0.001 * age(item)"}}
    model = vl.Model(components={"item": {"states": ["ok", "failed"], "rates": rates}})
    assert value(model, "long_run(mean(item == failed))") == pytest.approx(1)


@pytest.mark.parametrize("clock", ["age(item)", "since(renew)"])
@pytest.mark.parametrize(
    "due",
    [
        "sqrt(x) >= 20",
        "x * (0.01 if item == ok else 1) >= 4",
        "hazard_rate(weibull(shape=2, scale=1000), x) >= 0.0008",
        "x / 100 % 4 == 0",
        "x / 200 // 1 == 2",
    ],
)
def test_a_rule_that_stands_still_at_young_ages_is_followed_until_it_holds(due, clock):
    model = replaced("never", due.replace("x", clock))
    assert value(model, "long_run(rate(renew))") == pytest.approx(1 / 400, rel=1e-10)


def test_a_hazard_that_comes_back_with_the_age_is_followed_through_its_periods():
    rates = {"ok": {"failed": "0.5 if age(item) % 100 >= 90 else 0"}}
    model = vl.Model(
        components={"item": {"states": ["ok", "failed"], "rates": rates}}, failure="item == failed"
    )
    exposures = np.cumsum(0.5 * (np.arange(2000) % 100 >= 90))
    assert value(model, "mttf()") == pytest.approx(1 + np.exp(-exposures).sum(), rel=1e-10)


def test_a_hazard_rate_of_the_time_has_no_regime():
    model = replaced("never", "hazard_rate(weibull(shape=2, scale=50), t) > 0.1")
    with pytest.raises(vl.ModelError, match="no stationary regime"):
        value(model, "long_run(rate(renew))")


@pytest.mark.parametrize("time", ["min(t, never)", "t % never", "max(t - never, t)"])
def test_never_does_not_bound_the_time(time):
    assert value(replaced("never", f"{time} >= 100"), "long_run(rate(renew))") == 1
    with pytest.raises(vl.ModelError, match="no stationary regime"):
        value(replaced(f"exponential(rate=0.01 * ({time}))", "false"), "mttf()")


def test_a_hazard_that_pauses_is_followed_past_the_end_of_its_law():
    hazard = {"ok": "weibull(shape=2, scale=10) if duty == failed else never"}
    model = vl.Model(
        time={"horizon": 3000},
        components={"duty": markov(0.01, 0.3), "item": {"states": ["ok", "failed"], "hazard": hazard}},
        failure="item == failed",
    )
    assert value(model, "mttf()") == pytest.approx(1 + value(model, "total(item == ok)"), rel=1e-9)


def test_an_age_read_as_a_number_is_followed_too():
    model = replaced("exponential(mean=30)", "item == failed")
    stays = math.exp(-1 / 30)
    assert value(model, "long_run(mean(age(item)))") == pytest.approx(stays / (1 - stays), rel=1e-8)
    assert value(model, "long_run(mean(since(renew) > 200))") == pytest.approx(stays**200, rel=1e-8)


@pytest.mark.parametrize(
    ("when", "period"),
    [
        ("every(7)", 7),
        ("every(7, first=45)", 7),
        ("every(20, first=0)", 20),
        ("every(7.25)", 29),
        ("t % 24 < 2 or every(9)", 72),
        ("floor(t / 5) % 3 == 1", 15),
        ("at([3, 150]) or (t > 200 and every(13))", 13),
        ("every(4) if t < 90 else every(30)", 30),
        ("since(renew) >= 12 or item == failed and every(5)", 5),
        ("every(6) and age(item) >= 10 and min(2 * t, 300) > 250", 6),
    ],
)
def test_it_is_the_limit_of_the_mean_under_a_calendar(when, period):
    model = replaced("weibull(shape=2, scale=15)", when)
    expected = late_mean(model, "renew + 5 * (item == failed)", 2500, period)
    assert value(model, "long_run(mean(renew + 5 * (item == failed)))") == pytest.approx(expected, rel=1e-9)


def test_paces_and_seasons():
    paced = item("weibull(shape=2, scale=30 if t % 12 < 4 else 50)", pace={"ok": 5})
    model = vl.Model(
        components={"item": paced}, actions={"renew": {"when": "item == failed", "effect": {"item": "ok"}}}
    )
    assert value(model, "long_run(mean(renew))") == pytest.approx(
        late_mean(model, "renew", 4000, 60), rel=1e-9
    )


@pytest.mark.parametrize(("name", "text", "period"), [("rail", "cost", 24), ("rail", "breaks", 24)])
def test_bundled_models(name, text, period):
    model = vl.load(name)
    assert value(model, f"long_run(mean({text}))") == pytest.approx(
        late_mean(model, text, 240, period), rel=1e-9
    )


@pytest.mark.parametrize("seed", [0, 1, 2, 7, 10, 11, 14, 17, 19, 23])
def test_random_models(seed):
    model, text = random_model(seed, components=1 + seed % 2), "downtime + work_0"
    expected = late_mean(model, text, 360 * model.step, 60)
    assert value(model, f"long_run(mean({text}))") == pytest.approx(expected, rel=1e-9)


def test_hidden_modes_keep_their_shares_and_failure_absorbs():
    model = vl.Model(
        contexts={
            "mode": {
                "states": ["unsettled", "fast", "slow"],
                "transitions": {"unsettled": {"fast": 1e-13, "slow": 3e-13}},
            }
        },
        components={"item": markov("0.1 if mode == fast else 0.01", 0.5), "seal": markov(1e-15, 0)},
    )
    assert value(model, "long_run(mean(item == failed))") == pytest.approx(0.25 / 6 + 0.75 / 51, rel=1e-12)
    assert value(model, "long_run(mean(seal == failed))") == 1
    assert value("two_modes", "long_run(mean(downtime))") == pytest.approx(1)


def test_a_level_that_nothing_bounds_is_pointed_out():
    wear = {"growth": "gamma_process(shape=1, rate=1)", "grid": {"to": 10, "cell": 0.5}}
    with pytest.warns(vl.VirmalabWarning, match="its mean then has no long run"):
        value(vl.Model(levels={"wear": wear}), "long_run(mean(wear))")
    renewed = vl.Model(levels={"wear": wear}, actions={"renew": {"when": "every(99)", "effect": {"wear": 0}}})
    assert value(renewed, "long_run(mean(wear))") == pytest.approx(50)


def test_independent_clusters_are_joined_phase_by_phase():
    model = vl.Model(
        components={name: item("weibull(shape=2, scale=9)") for name in "ab"},
        actions={
            "renew_a": {"when": "every(4)", "effect": {"a": "ok"}},
            "renew_b": {"when": "every(6, first=31)", "effect": {"b": "ok"}},
        },
    )
    both = "a == failed and b == failed"
    assert value(model, f"long_run(mean({both}))") == pytest.approx(
        late_mean(model, both, 120, 12), rel=1e-12
    )


def test_periodic_chains_stay_in_step():
    model = vl.Model(
        components={"a": markov(1, 1), "b": markov(1, 1) | {"initial": {"ok": 0.9, "failed": 0.1}}}
    )
    assert value(model, "long_run(mean(a == failed))") == pytest.approx(0.5)
    assert value(model, "long_run(mean(a == failed and b == failed))") == pytest.approx(0.45)


@pytest.mark.parametrize("chance", [1e-12, 1e-25])
def test_tiny_unavailabilities_keep_their_digits(chance):
    model = vl.Model(components={"item": markov(chance, 0.3)}, failure="item == failed")
    assert value(model, "long_run(mean(item == failed))") == pytest.approx(chance / 0.3, rel=1e-10, abs=0)
    assert value(model, "mttf()") == pytest.approx(1 / chance, rel=1e-10)


def coupled(scale):
    laws = {"a": f"{scale} if b == ok else {scale / 2}", "b": 1.3 * scale}
    components = {
        name: {
            "states": ["ok", "failed"],
            "hazard": {"ok": f"weibull(shape=3, scale={life})"},
            "transitions": {"failed": {"ok": 0.3}},
        }
        for name, life in laws.items()
    }
    return vl.Model(components=components, failure="a == failed and b == failed")


def test_the_solvers_agree_on_coupled_ages(monkeypatch):
    model, text = coupled(12), "long_run(mean(a == failed))"
    expected = late_mean(model, "a == failed", 600, 1)
    for work in (0, 1e12):
        monkeypatch.setattr(algebra, "_CHEAP_ELIMINATION", work)
        assert value(model, text) == pytest.approx(expected, rel=1e-9)


def test_what_cannot_be_solved_is_refused_with_its_reason(monkeypatch):
    with pytest.raises(vl.VirmalabError, match="no stationary regime"):
        value(replaced("exponential(rate=0.01 * t)", "item == failed"), "long_run(rate(renew))")
    with pytest.raises(NotExactError, match="to repeat"):
        value(replaced("fixed(3)", "every(9973) or every(9967)"), "long_run(rate(renew))")
    with pytest.raises(vl.ModelError, match="positive `discount`"):
        value("rail", "long_run(discounted(cost))")
    with pytest.raises(vl.ModelError, match="take no evidence"):
        vl.evaluate("two_modes", given="visit@5=new").measure("mttf()")
    monkeypatch.setenv("VIRMALAB_MEMORY_MB", "2")
    with pytest.raises(NotExactError, match="`a`, `b` are coupled"):
        value(coupled(150), "long_run(mean(a == failed))")


@pytest.mark.parametrize(("failure_cost", "best"), [(900, 20.92), (500, 25.55), (100, 41.61)])
def test_discounted_age_replacement_finds_the_published_ages(failure_cost, best):
    model = replaced(
        "gompertz(shape=0.00390781, rate=0.07579546 / year)",
        "item == failed or age(item) >= limit",
        time={"unit": "month", "discount": "0.04 / year"},
        parameters={"limit": 12},
    )
    text = f"long_run(discounted({failure_cost} if item == failed else 10 * renew))"
    months = np.arange(1, 700)
    survival, weights = np.exp(-0.00390781 * np.expm1(0.07579546 * months / 12)), np.exp(-0.04 * months / 12)
    failing = np.cumsum(-np.diff(survival, prepend=1) * weights)
    costs = (failure_cost * failing + 10 * survival * weights) / (1 - failing - survival * weights)
    found = int(months[costs.argmin()])
    assert abs(found - 12 * best) <= 1
    near = [value(model.with_parameters(limit=limit), text) for limit in (found - 1, found, found + 1)]
    assert near == pytest.approx(costs[found - 2 : found + 1], rel=1e-10)
    assert np.argmin(near) == 1


def test_mean_lives():
    assert value("two_modes", "mttf()") == pytest.approx(49.4915, abs=5e-5)
    survival = np.exp(-((np.arange(500) * 0.5 / 20) ** 2))
    model = replaced("weibull(shape=2, scale=20)", "false", step=0.5)
    expected = 0.5 * survival[60:].sum() / survival[60] - 0.2
    assert value(model, "mean_residual_life(at=30.2)") == pytest.approx(expected, rel=1e-10)
    expected = 0.5 * survival[320:].sum() / survival[320]
    assert value(model, "mean_residual_life(at=160)") == pytest.approx(expected, rel=1e-9)
    with pytest.raises(vl.ModelError, match="surely failed"):
        value(replaced("fixed(3)", "false"), "mean_residual_life(at=5)")


@pytest.mark.parametrize("when", ["every(5)", "every(40)", "age(item) >= 5"])
def test_mttf_with_maintenance_running(when):
    period = 40 if "40" in when else 5
    hazards = (np.arange(period + 1) / 4000) ** 4
    expected = np.exp(-hazards[:-1]).sum() / -math.expm1(-hazards[-1])
    assert value(replaced("weibull(shape=4, scale=4000)", when), "mttf()") == pytest.approx(
        expected, rel=1e-9
    )


def test_mttf_is_infinite_unless_failure_is_certain():
    assert value(replaced("fixed(10)", "every(5)"), "mttf()") == math.inf
    assert value(replaced("fixed(100)", "every(50)"), "mttf()") == math.inf
    spared = vl.Model(
        contexts={"mode": {"states": ["weak", "sound"], "initial": {"weak": 0.99, "sound": "rest"}}},
        components={"item": item("weibull(shape=2, scale=9) if mode == weak else never")},
        failure="item == failed",
    )
    assert value(spared, "mttf()") == math.inf


def test_mttf_of_many_components_in_series_needs_no_joint_states():
    scales = np.arange(10, 40)
    model = vl.Model(
        components={f"c{scale}": item(f"weibull(shape=2, scale={scale})") for scale in scales},
        failure=" or ".join(f"c{scale} == failed" for scale in scales),
    )
    expected = np.exp(-(np.arange(500) ** 2) * (1.0 / scales**2).sum()).sum()
    assert value(model, "mttf()") == pytest.approx(expected, rel=1e-10)


def test_mttf_is_the_area_under_the_reliability():
    model = coupled(6).with_parameters(horizon=1500)
    area = 1 + np.sum(vl.evaluate(model).to_dict()["reliability"])
    assert value(model, "mttf()") == pytest.approx(area, rel=1e-9)


def renewed(law):
    actions = {"renew": {"when": "item == failed", "effect": {"item": "ok"}}}
    return vl.Model(parameters={"cap": 20}, components={"item": item(law)}, actions=actions)


def test_a_sojourn_law_may_read_a_time_that_is_bounded():
    mean_life = np.exp(-((np.arange(1000) / 25) ** 2)).sum()
    model = renewed("weibull(shape=2, scale=5 + min(t, cap))")
    assert value(model, "long_run(rate(renew))") == pytest.approx(1 / mean_life, rel=1e-8)


def test_a_sojourn_law_may_read_a_time_that_repeats():
    model = renewed("weibull(shape=2, scale=2 + t % 3)")
    assert value(model, "long_run(mean(renew))") == pytest.approx(late_mean(model, "renew", 120, 3), rel=1e-8)


@pytest.mark.parametrize(
    "law", ["weibull(shape=2, scale=5 + t)", "mixture((t / 1000, fixed(2)), (rest, fixed(3)))"]
)
def test_a_sojourn_law_that_drifts_has_no_long_run(law):
    with pytest.raises(vl.ModelError, match="no stationary regime"):
        value(renewed(law), "long_run(rate(renew))")
