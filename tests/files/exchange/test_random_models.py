"""The property tests are worth what their models cover."""

import json
import re

import pytest

from tests.oracles.random_models import SEEDS, random_model, random_sections
from virmalab.language.laws import LAWS
from virmalab.model import compiled

FEATURES = [
    *(rf"\b{law}\(" for law in (*LAWS, "fixed", "mixture", "table")),
    *(rf'"{way}": {{"\w+": "[^"]* if ' for way in ("sojourn", "hazard")),
    *(rf'"{key}": {{"' for key in ("transitions", "rates", "next", "pace", "initial", "initial_age")),
    *(
        rf'"{key}": '
        for key in ("probability", "rate", "probabilities", "given", "first", "ages_when", "copies")
    ),
    *(rf"\b{function}\(" for function in ("prev", "since", "origin", "age", "done", "at", "count", "any")),
    *(rf'"effect": {{[^}}]*"{outcome}"' for outcome in ("initial", "unchanged", "resume")),
    *(rf'"effects": "{convention}"' for convention in ("immediate", "next_step")),
    *(rf'"step": {step},' for step in (0.1, 0.5, 1, 2)),
    r'"contexts": {"',
    r'"initial_age": \d',
    r'"value": "high if',
    r'"states": \["clear", "alarm"\]',
    r"never if",
    r"location=",
    r"exponential\(mean",
    r"every\([\d.]+, first=",
    r"if t [<>]",
]


@pytest.fixture(scope="module")
def texts():
    return [json.dumps(random_sections(seed)) for seed in SEEDS]


def test_each_feature_of_the_language_occurs(texts):
    assert [feature for feature in FEATURES if not any(re.search(feature, text) for text in texts)] == []


def test_some_components_are_coupled_some_independent_and_some_under_several_actions():
    coupled, shared_targets = set(), False
    for seed in SEEDS:
        network = compiled(random_model(seed)).network
        first, *_, last = (network.ancestors([network.nodes[name].value]) for name in network.components)
        coupled.add(bool(first.keys() & last.keys()))
        targets = [target for named in network.targets.values() for target in named]
        shared_targets |= len(set(targets)) < len(targets)
    assert coupled == {True, False}
    assert shared_targets


def test_one_seed_gives_one_model():
    assert random_model(3) == random_model(3) != random_model(4)
