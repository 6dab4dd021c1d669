"""The value of each belief in each history, against exact inference and closed forms."""

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from tests.oracles.belief_cases import histories, probing, unit, wiener
from tests.oracles.random_models import SEEDS, random_sections
from virmalab.model import compiled


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("seed", [seed for seed in SEEDS if seed != 6])  # Too large for exact filtering.
def test_a_belief_is_what_exact_filtering_gives_from_the_same_readings_and_actions(seed):
    sections = random_sections(seed)
    plain = vl.Model(**sections)
    network = compiled(plain).network
    seen = [name for name, node in network.nodes.items() if node.happens is not None]
    states = {
        f"belief_{name}": (name, component.states[-1]) for name, component in network.components.items()
    }
    model = probing(
        sections, **{key: f"expected({name} == {state!r})" for key, (name, state) in states.items()}
    )
    found = histories(model, [*seen, *states], 40)
    busiest = sum(found[name] for name in seen).sum(axis=0).argsort()[[0, -1]]
    for history in busiest:
        given = {
            f"{name}@{number * plain.step:.10g}": network.nodes[name].states[int(value)]
            for name in seen
            for number, value in enumerate(found[name][:, history], 1)
        }
        exact = vl.evaluate(plain, given=given, filtered=True, method="exact")
        for key, (name, state) in states.items():
            assert found[key][:, history] == pytest.approx(exact.marginal(name)[state].to_numpy(), abs=1e-10)


def test_risk_and_residual_life_of_a_weibull_unit_seen_working_or_not_seen():
    survival = np.exp(-((np.arange(200) / 10) ** 2))
    sections = unit() | {"inspections": {"look": {"of": "part", "when": "every(4)"}}}
    model = probing(sections, belief_risk="risk(within=3.5)", belief_life="residual_life()")
    found = histories(model, ["part", "belief_risk", "belief_life"], 50)
    now = np.arange(1, 13)
    working, seen = found["part"][-1].argmin(), survival[now // 4 * 4]
    assert found["belief_risk"][:, working] == pytest.approx(1 - survival[now + 3] / seen, rel=1e-10)
    lives = [survival[time:].sum() for time in now] / seen
    assert found["belief_life"][:, working] == pytest.approx(lives, rel=1e-10)
    failed = found["part"][3].argmax()
    assert (found["belief_risk"][3, failed], found["belief_life"][3, failed]) == (1, 0)


@pytest.mark.parametrize(
    "component",
    [
        {"pace": {"ok": 3}},
        {"ages_when": "not every(2)"},
        {"sojourn": {}, "rates": {"ok": {"failed": "0.02 * t"}}},
        {"initial_age": {0: 0.5, 4: 0.5}},
    ],
)
def test_forecasts_follow_the_calendar(component):
    sections = unit(**component) | {"time": {"horizon": 30}}
    found = histories(
        probing(sections, belief_risk="risk(within=5)", belief_life="residual_life()"),
        ["belief_risk", "belief_life"],
        2,
    )
    reliability = (
        vl.evaluate(vl.Model(**sections | {"time": {"horizon": 200}})).reliability["reliability"].to_numpy()
    )
    assert found["belief_risk"][:, 0] == pytest.approx(1 - reliability[5:35], rel=1e-9)
    assert found["belief_life"][:, 0] == pytest.approx([reliability[k:].sum() for k in range(30)], rel=1e-6)


def test_a_tiny_risk_a_random_failure_and_an_endless_life():
    sections = unit("exponential(rate=1e-13)")
    assert histories(probing(sections, belief="risk(within=2)"), ["belief"], 2)["belief"][
        0, 0
    ] == pytest.approx(3e-13, rel=1e-9, abs=0)
    sections = unit("never") | {"variables": {"hit": {"probability": 0.1}}, "failure": "hit"}
    sections["inspections"] = {"look": {"of": "hit"}}
    found = histories(
        probing(sections, belief_risk="risk(within=2)", belief_life="residual_life()"),
        ["hit", "belief_risk", "belief_life"],
        9,
    )
    assert found["belief_risk"] == pytest.approx(np.where(found["hit"], 1, 0.19))
    assert found["belief_life"] == pytest.approx(np.where(found["hit"], 0, 10))
    assert np.isinf(
        histories(probing(unit("never"), belief="residual_life()"), ["belief"], 2)["belief"]
    ).all()


def test_a_decision_knows_what_comes_before_it_in_its_slice():
    sections = unit() | {
        "inspections": {
            "look": {"of": "part", "when": "every(4)"},
            "belief_early": {"of": "t > 0", "when": "expected(part == failed) > 0.5"},
        },
        "actions": {
            "belief_before": {"when": "expected(part == failed) > 0.5"},
            "alarm": {"when": "part == failed"},
        },
    }
    model = probing(sections, belief_after="expected(part == failed)")
    found = histories(model, ["part", "belief_early", "belief_before", "belief_after"], 200)
    assert (found["belief_after"] == found["part"]).all()
    for name in ("belief_early", "belief_before"):
        assert (found[name][3] == found["part"][3]).all()
        assert found[name][4, found["part"][3] == 0] == pytest.approx(1 - np.exp(0.16 - 0.25))


@pytest.mark.parametrize("sigma", [0, 0.03, 0.2, 2])
def test_a_wiener_level_read_with_noise_gives_the_kalman_filter(sigma):
    sections = wiener(sigma) | {"actions": {"grind": {"when": "at(4)", "effect": {"x": "x / 2"}}}}
    found = histories(probing(sections, belief="expected(x)"), ["gauge", "belief"], 100)
    mean, variance = np.zeros(100), 0.0
    for time, (reading, believed) in enumerate(zip(found["gauge"], found["belief"], strict=True), 1):
        mean, variance = mean + 0.3, variance + 0.25
        if time % 2 == 0:
            gain = variance / (variance + sigma**2)
            mean, variance = mean + gain * (reading - mean), variance * (1 - gain)
        assert believed == pytest.approx(mean, abs=0.02)
        if time == 4:
            mean, variance = mean / 2, variance / 4


def test_the_risk_after_an_exact_reading_of_gamma_wear():
    sections = {
        "time": {"horizon": 12},
        "levels": {"wear": {"growth": "gamma_process(shape=2, rate=2)", "grid": {"to": 10, "cell": 0.1}}},
        "inspections": {"gauge": {"of": "wear", "when": "every(4)"}},
        "failure": "wear >= 10",
    }
    model = probing(
        sections, belief="risk(within=3)", belief_now="risk(within=0)", belief_mean="expected(wear)"
    )
    found = {
        name: values[3::4]
        for name, values in histories(model, ["wear", "belief", "belief_now", "belief_mean"], 300).items()
    }
    assert found["belief"] == pytest.approx(stats.gamma.sf(10 - found["wear"], 6, scale=0.5), abs=0.005)
    assert found["belief_now"] == pytest.approx(1.0 * (found["wear"] >= 10))
    assert found["belief_mean"][0] == pytest.approx(found["wear"][0], abs=0.05)


def test_beliefs_about_two_coupled_levels_are_right_on_average_under_the_policy_that_uses_them():
    sections = {
        "time": {"horizon": 12, "effects": "next_step"},
        "levels": {
            "used": {"growth": "flow(1)", "grid": {"to": 12, "cell": 1}},
            "wear": {"growth": "gamma_process(shape=1 + used / 4, rate=2)", "grid": {"to": 14, "cell": 0.25}},
            "last": {},
        },
        "components": {"part": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "wear / 30"}}}},
        "inspections": {"gauge": {"of": "wear", "when": "every(3)", "noise": "normal(sigma=1)"}},
        "actions": {
            "note": {"when": "done(gauge)", "effect": {"last": "gauge"}},
            "belief_wear": {
                "when": "expected(wear) > 2.5 or last > 4",
                "effect": {"wear": "wear / 3", "used": 0},
            },
            "belief_part": {
                "when": "expected(part == failed) > 0.3",
                "effect": {"part": {"ok": 0.8, "unchanged": 0.2}},
            },
        },
    }
    found = histories(vl.Model(**sections), ["wear", "part", "belief_wear", "belief_part"], 3000)
    for name in ("wear", "part"):
        believed = found[f"belief_{name}"]
        for side in (believed > believed.mean(), believed <= believed.mean()):
            errors = ((found[name] - believed) * side).sum(axis=0)
            assert abs(errors.mean()) < 4 * stats.sem(errors)


def test_a_belief_waits_for_a_random_reading_that_an_earlier_belief_called_for():
    sections = unit() | {
        "variables": {"coin": {"probability": 0.5}},
        "inspections": {
            "toss": {
                "of": "coin",
                "when": "expected(part == failed) > 0.1",
                "readings": {"true": {"true": 0.5, "false": 0.5}},
            },
        },
    }
    found = histories(
        probing(sections, belief="expected((part == failed) + done(toss) + (toss == true))"),
        ["toss", "belief"],
        20,
    )
    failed = 1 - np.exp(-((np.arange(1, 13)[:, None] / 10) ** 2))
    assert found["belief"] == pytest.approx(failed + (failed > 0.1) + (found["toss"] == 1))
    found = histories(
        probing(sections, belief="expected(part == failed and toss == true)"), ["toss", "belief"], 20
    )
    assert found["belief"] == pytest.approx(failed * (found["toss"] == 1))


def test_a_risk_may_look_as_far_ahead_as_something_known_says():
    sections = unit() | {"actions": {"warn": {"when": "risk(within=since(warn)) > 0.2"}}}
    fired = histories(vl.Model(**sections), ["warn"], 2)["warn"][:, 0]
    assert fired.tolist() == [0, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
