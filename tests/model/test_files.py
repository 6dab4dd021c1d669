import codecs
import pickle
from pathlib import Path

import numpy as np
import pytest

import virmalab as vl
from virmalab.core.storage import BUNDLED, replacing

CORNERS = Path(__file__).parents[1] / "data" / "corners.yaml"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("é", "e\N{COMBINING ACUTE ACCENT}", 3).encode(),
    ],
    ids=["byte-order mark", "CRLF", "UTF-16", "UTF-16 unmarked", "cp1252", "decomposed accents"],
)
def test_files_from_other_editors_load_the_same(tmp_path, saved):
    (tmp_path / "saved.yaml").write_bytes(saved(CORNERS.read_text("utf-8")))
    assert vl.load(tmp_path / "saved.yaml") == vl.load(CORNERS)


def test_a_file_in_two_encodings_is_refused(tmp_path):
    (tmp_path / "mixed.yaml").write_bytes(CORNERS.read_bytes() + "# révisé".encode("cp1252"))
    with pytest.raises(vl.VirmalabError, match="not text in one encoding"):
        vl.load(tmp_path / "mixed.yaml")


def test_states_are_read_as_written(tmp_path):
    (tmp_path / "names.yaml").write_text(
        "variables:\n  N: {states: [true, no, 1.10, null, ~], probabilities: {true: 0.1, 1.10: 0.2, null: rest}}\n"
        "  on: N == 1.10 or N == true\n"
    )
    result = vl.evaluate(tmp_path / "names.yaml")
    assert result.marginal("N").iloc[0].to_dict() == {"true": 0.1, "no": 0, "1.10": 0.2, "null": 0.7, "~": 0}
    assert result.marginal("on").iloc[0].to_dict() == pytest.approx({"true": 0.3, "false": 0.7})


def test_merge_keys(tmp_path):
    (tmp_path / "merged.yaml").write_text(
        "components:\n  a: &a {states: [x, y], initial: x}\n  b: {<<: *a, initial: y}\n"
    )
    assert vl.evaluate(tmp_path / "merged.yaml").marginal("b").iloc[0].tolist() == [0, 1]


def test_saving_changes_only_what_was_set(tmp_path):
    vl.load("rail").with_parameters(T_us=3, T_renew="3 years").save(tmp_path / "rail.yaml")
    expected = (
        (BUNDLED / "rail.yaml").read_text().replace("T_us: 2 ", "T_us: 3 ").replace(": 2 years", ": 3 years")
    )
    assert (tmp_path / "rail.yaml").read_text() == expected


@pytest.mark.parametrize(
    "settings",
    [
        {"discount": "0.04 / year", "horizon": 9},
        {"dates": np.array([1.5, 3])},
        {"weather": "wet", "pump": "hors service"},
        {"weather": "{wet: 0.1, dry: rest}"},
    ],
)
def test_a_saved_model_loads_equal_and_keeps_its_layout(tmp_path, settings):
    model = vl.load(CORNERS).with_parameters(**settings)
    model.save(tmp_path / "saved.yaml")
    assert vl.load(tmp_path / "saved.yaml") == model
    assert "      neuf: {usé: 0.8, hors service: rest}\n" in model.to_yaml()


@pytest.mark.parametrize("name", vl.examples().index)
def test_a_model_built_in_python_saves_and_pickles(tmp_path, name):
    model = vl.Model(**vl.load(name).to_dict())
    model.save(tmp_path / "saved.yaml")
    assert vl.load(tmp_path / "saved.yaml") == model == pickle.loads(pickle.dumps(model))


def test_models_are_immutable_and_derived_parameters_follow():
    metro = vl.load("metro")
    assert metro.with_parameters(headway=57).parameters["load"] == 2
    assert metro.with_parameters(load=3).with_parameters(headway=57).parameters["load"] == 3
    assert metro.parameters["load"] == 1
    with pytest.raises(TypeError):
        metro.parameters["load"] = 2
    with pytest.raises(AttributeError):
        metro.name = "other"


def test_a_context_is_set_for_good_and_a_component_at_the_start_only():
    thing = {"states": ["a", "b"]}
    model = vl.Model(
        time={"horizon": 2},
        contexts={"site": thing},
        components={"item": thing},
        actions={"renew": {"when": "true", "effect": {"site": "initial", "item": "initial"}}},
    )
    result = vl.evaluate(model.with_parameters(site="b", item="b"))
    assert result.marginal("site")["b"].tolist() == [1, 1]
    assert result.marginal("item")["b"].tolist() == [1, 0]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "kept.txt"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_every_study_follows_a_context_that_is_set():
    model = vl.Model(
        parameters={"price": 2},
        contexts={"site": {"states": ["dry", "wet"]}},
        indicators={"cost": "price * (3 if site == wet else 1)"},
    )
    compared = vl.compare(model, {"dry": {}, "wet": {"site": "wet"}}, measures="mean(cost)")
    assert compared.table.to_numpy().tolist() == [[2, 6], [2, 6]]
    assert vl.sweep(model, {"site": ["dry", "wet"]}, measures="mean(cost)").table["mean(cost)"].tolist() == [
        2,
        6,
    ]
    front = vl.optimize(model, vary={"site": ["dry", "wet"]}, maximize="mean(cost)")
    assert front.table["mean(cost)"].tolist() == [6]
