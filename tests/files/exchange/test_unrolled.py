import json
import math
from pathlib import Path

import pytest

import virmalab as vl
from tests.oracles.pgmpy_oracle import Oracle

DATA = Path(__file__).parents[2] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
PUMP = {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=4)"}}


def survival(age):
    return math.exp(-((age / 4) ** 2))


@pytest.mark.parametrize(
    ("name", "number"), [("corners", 4), ("production_markov", 10), ("two_modes", 12), ("doors", 1)]
)
def test_reliability_is_that_of_the_independent_evaluator(name, number):
    row = next(row for row in EXPECTED if row["model"] == f"{name}.yaml" and not row["set"])
    oracle = Oracle(DATA / "corners.yaml" if name == "corners" else name, number)
    assert oracle.reliability(number) == pytest.approx(row["reliability_at_slice"][str(number)], rel=1e-9)


def test_a_static_model_keeps_its_names_and_its_indicator():
    oracle = Oracle("production_static")
    assert set(oracle.network.predecessors("down")) == {"C1", "C2", "C3"}
    assert oracle.expected("production") == pytest.approx(0.873)


def test_an_age_has_only_the_values_that_can_occur():
    cycle = {"states": ["a", "b"], "sojourn": {"a": "fixed(3)", "b": "fixed(1)"}, "next": {"b": "a"}}
    model = vl.Model(
        time={"horizon": 9},
        components={"valve": {**cycle, "initial": {"a": 0.5, "b": 0.5}}},
        variables={"old": "age(valve) > 1"},
    )
    assert Oracle(model).states("valve_age_5") == ["0", "1"]


def test_a_resumed_component_has_the_age_that_it_would_have_had():
    model = vl.Model(
        time={"horizon": 4},
        components={"pump": PUMP},
        actions={"mend": {"when": "pump == failed", "effect": {"pump": "resume"}}},
    )
    assert Oracle(model).marginal("pump_4")["ok"] == pytest.approx(survival(4) / survival(3))


def test_a_frozen_component_does_not_age():
    model = vl.Model(time={"horizon": 4}, components={"pump": {**PUMP, "ages_when": "t != 1"}})
    assert Oracle(model).marginal("pump_4")["ok"] == pytest.approx(survival(3))


def test_the_names_of_the_user_come_before_those_of_added_nodes():
    model = vl.Model(time={"horizon": 3}, components={"pump": PUMP}, variables={"pump_age": "age(pump) > 1"})
    oracle = Oracle(model)
    assert oracle.states("pump_age_2") == ["false", "true"]
    assert list(oracle.network.predecessors("pump_age_2")) == ["pump_age__2"]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"levels": {"wear": {"growth": "flow(1)"}}}, "the level `wear` is continuous"),
        ({"inspections": {"gauge": {"of": "age(pump)"}}}, "the inspection `gauge` reads a number"),
        ({"actions": {"stop": {"when": "expected(pump == failed) > 0.5"}}}, "`stop` depends on a belief"),
        ({"variables": {"leak": {"probability": "age(pump) / 2"}}}, "the probability is 1.5"),
        (
            {"components": {"pump": {**PUMP, "copies": 25}}, "variables": {"down": "any(pump == failed)"}},
            "the table of `down_1`",
        ),
        ({"time": {"horizon": 1e6}}, "1,000,000 slices would be over the limit"),
    ],
)
def test_what_no_table_can_hold_is_refused_by_name(sections, message):
    model = vl.Model(**{"time": {"horizon": 3}, "components": {"pump": PUMP}, **sections})
    with pytest.raises(vl.VirmalabError, match=message):
        vl.to_pgmpy(model)


@pytest.mark.parametrize("slices", [0, 2.5, True, "3"])
def test_slices_is_a_whole_number(slices):
    with pytest.raises(vl.VirmalabError, match="`slices` must be"):
        vl.to_pgmpy("rail", slices=slices)
