"""The compiler and exact inference together, against an evaluator that reads the model's text by itself."""

import math
import random
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import virmalab as vl
from tests.oracles.plain_evaluator import PlainModel
from tests.oracles.random_models import random_sections

CORNERS = YAML(typ="base").load(Path(__file__).with_name("corner_models.yaml"))


def figures(result, plain):
    """Under the names that the plain evaluator gives them."""
    found = {name if "." in name else f"{name}.value": series for name, series in result.series.items()}
    for name in (*plain.components, *plain.variables, *plain.inspections, *plain.actions):
        marginal = result.marginal(name)
        if name in plain.states:
            found |= {f"{name}={state}": series for state, series in marginal.items()}
        else:
            found[name] = marginal["true"] if "true" in marginal else marginal.iloc[:, 0]
    if "failure" in plain.sections:
        found["reliability"] = result.reliability["reliability"]
    return found


def differences(model, sections):
    plain = PlainModel(sections)
    slices, ours = plain.evaluate(), figures(vl.evaluate(model, method="exact"), plain)
    named = {name for means in slices for name in means} - {"reliability"}
    theirs = {name: [means[name] for means in slices] for name in named | ours.keys() & {"reliability"}}
    return {
        name: (list(ours[name]), series)
        for name, series in theirs.items()
        if list(ours[name]) != pytest.approx(series, rel=1e-8, abs=1e-12)
    }


@pytest.mark.parametrize("effects", ["immediate", "next_step"])
@pytest.mark.parametrize("name", CORNERS)
def test_a_corner_of_the_language(name, effects):
    sections = CORNERS[name] | {"time": CORNERS[name].get("time", {}) | {"effects": effects}}
    assert differences(vl.Model(**sections), sections) == {}


@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_a_random_model(seed):
    sections = random_sections(seed, components=1, slices=4)
    assert differences(vl.Model(**sections), sections) == {}


SETTABLE = YAML(typ="base").load("""
time: {step: 1, horizon: 5}
parameters: {period: 2, limit: 2, slow: 2, old: 0, p: 0.3, flag: true, stay: 2, dates: [1], ages: [1], twice: 2 * limit}
contexts:
  z: {states: [dry, wet]}
components:
  a:
    states: [ok, worn, failed]
    initial_age: old
    pace: {ok: slow}
    sojourn:
      ok: weibull(shape=2, scale=3 if z == wet or t > limit else 5) if flag else exponential(rate=p)
      worn: fixed(stay)
  b: {states: [ok, failed], rates: {ok: {failed: p if at(dates) else 0.1 * (twice > 3)}}}
inspections:
  look: {of: a, when: every(period), readings: {worn: {worn: p, ok: rest}}}
actions:
  fix: {when: look == worn or age(a) >= twice or since(fix) % period > limit, effect: {a: ok, z: initial}}
indicators:
  x: {a: age(a) in ages, b: floor(age(a) / limit) * (b == ok), c: since(look) / horizon, d: p * (age(b) % slow)}
failure: a == failed or b == failed and t >= limit
""")
CHOICES = {
    "period": ["1", "2", "2.5"],
    "limit": ["1", "1.5", "2"],
    "slow": ["1", "2", "2.5"],
    "old": ["0", "1", "1.5"],
    "p": ["0", "0.3", "1"],
    "flag": ["true", "false"],
    "stay": ["1", "2", "never"],
    "dates": [[], ["1"], ["2", "3"]],
    "ages": [["1"], ["0", "3"]],
    "twice": ["2 * limit", "3"],
    "step": ["1", "0.5"],
    "horizon": ["3", "5"],
    "z": ["dry", "wet", {"wet": "p", "dry": "rest"}],
    "a": ["ok", "worn"],
}


def test_settings_made_one_after_another_leave_nothing_stale():
    model, pick = vl.Model(**SETTABLE), random.Random(0).choice
    for name in list(CHOICES) * 4:
        model = model.with_parameters(**{name: pick(CHOICES[name])})
        assert differences(model, model.to_dict()) == {}, model.parameters


def test_a_tiny_probability_at_one_date_is_not_dropped():
    pump = {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=20, scale=30)"}}
    model = vl.Model(time={"horizon": 50}, components={"pump": pump}, failure="pump == failed")
    found = vl.evaluate(model, measures=["unreliability(at=1)", "reliability(at=38)"]).measures
    assert list(found.values()) == pytest.approx([30.0**-20, math.exp(-((38 / 30) ** 20))], rel=1e-8, abs=0)
