import json
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

import virmalab as vl
from tests.oracles.random_models import random_model
from virmalab.description.json_schema import json_schema

ROOT = Path(__file__).parents[2]
VALIDATOR = Draft7Validator(json.loads(json_schema()))
PUMP = "components: {pump: {states: [ok, failed]}}\n"


def complaints(text):
    """The text is typed as YAML 1.2 types it, which is how an editor sees it."""
    return [error.message for error in VALIDATOR.iter_errors(YAML(typ="safe", pure=True).load(text))]


def loaded(text, folder):
    (folder / "model.yaml").write_text(text, encoding="utf-8")
    return vl.load(folder / "model.yaml")


def test_the_stored_schema_is_current(cli):
    stored = (ROOT / "docs" / "model.schema.json").read_text("utf-8")
    assert cli("schema").out == stored, "run: virmalab schema --out docs/model.schema.json"
    Draft7Validator.check_schema(json.loads(stored))


@pytest.mark.parametrize(
    "path", sorted([*ROOT.glob("models/*.yaml"), *ROOT.glob("tests/data/*.yaml")]), ids=lambda path: path.stem
)
def test_every_bundled_model_is_valid(path):
    assert complaints(path.read_text("utf-8")) == []


def test_written_models_are_valid():
    assert [complaints(random_model(seed).to_yaml()) for seed in range(5)] == [[]] * 5


@pytest.mark.parametrize(
    "text",
    [
        "components: {pont: {states: [1, 2.50, true], transitions: {1: {2.50: 0.1}}, initial: {1: 1}}}",
        "components: {État: {states: [on, off], initial_age: {0: 0.5, 2: rest}, copies: 2}}",
        PUMP + "parameters:\ntime:\ndescription:\nscenarios:\n  as it is:\n",
        PUMP + "parameters: {a: 1}\nsearch: {vary: {a: {from: 1, to: 2}}, minimize: mean(pump == ok)}",
        PUMP + "virmalab: 1\nvariables: {a: true, b: {probability: 0.5, first: false}}",
    ],
)
def test_what_the_loader_accepts_is_valid(text, tmp_path):
    loaded(text, tmp_path)
    assert complaints(text) == []


@pytest.mark.parametrize(
    "text",
    [
        "component: {pump: {states: [ok]}}",
        "components: {pump: {states: [ok, failed], sojurn: {ok: fixed(1)}}}",
        "components: {pump: {initial: ok}}",
        "components: {pump: {states: ok}}",
        "components: {pump: {states: [ok], copies: 0}}",
        "components: {pump: {states: [ok, failed], transitions: {ok: 0.1}}}",
        "components: {main pump: {states: [ok]}}",
        "components: [pump]",
        PUMP + "virmalab: 2",
        PUMP + "time: {effects: later}",
        PUMP + "time: {horizon: [1, 2]}",
        PUMP + "actions: {mend: {effect: {pump: ok}}}",
        PUMP + "inspections: {visit: {when: true}}",
        PUMP + "variables: {leak: {probabilty: 0.1}}",
        PUMP + "search: {vary: {a: {start: 1, to: 2}}}",
    ],
)
def test_typical_mistakes_are_caught_by_the_schema_as_by_the_loader(text, tmp_path):
    assert complaints(text)
    with pytest.raises(vl.ModelError):
        loaded(text, tmp_path)
