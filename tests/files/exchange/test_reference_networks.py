"""Files saved by other tools, against the values that pyAgrum or direct enumeration gives for them."""

import pytest

import virmalab as vl
from virmalab.files.exchange import convert


@pytest.fixture
def opened(shared, tmp_path):
    def read(name):
        convert(shared / "networks" / name, tmp_path / "model.yaml")
        return vl.load(tmp_path / "model.yaml")

    return read


def near(expected):
    return pytest.approx(expected, abs=5e-7)


def test_a_temporal_plate_with_a_static_parent(opened):
    model = opened("genie_dbn_rain.xdsl")
    rain = vl.evaluate(model).marginal("Rain")["true"]
    assert list(rain) == near([0.355, 0.294955, 0.270955, 0.261355, 0.257515])
    seen = vl.evaluate(model, given=["Umbrella@2=true", "Umbrella@4=false"])
    assert list(seen.marginal("Rain")["true"]) == near([0.476848, 0.516004, 0.297551, 0.082489, 0.217355])
    assert list(seen.marginal("Location")["Pittsburgh"]) == near([0.601942] * 5)


@pytest.mark.parametrize(
    ("name", "given", "state", "expected"),
    [
        ("genie_fr_hector.xdsl", [], "oui", {"B_Batterie_OK": 0.725, "L_Lâche_la_balle": 0.25475}),
        ("hugin_test1.net", [], "State 1", {"C4": 0.1, "C1": 3 / 7, "C2": 0.658247}),
        ("alarm.bif", [], "LOW", {"BP": 0.389993}),
        ("alarm.bif", ["BP=LOW", "CVP=HIGH"], "TRUE", {"HYPOVOLEMIA": 0.837227}),
    ],
)
def test_a_static_network(opened, name, given, state, expected):
    result = vl.evaluate(opened(name), given=given)
    assert {node: result.marginal(node)[state].item() for node in expected} == near(expected)


@pytest.mark.parametrize(
    ("name", "decisions"),
    [
        ("genie_id_pinball.xdsl", "`BusinessDecision`, `Location`, `Setting`"),
        ("xmlbif_oil_wildcatter.xml", "`Testing`, `Drilling`"),
    ],
)
def test_free_decisions_are_refused_by_name(opened, name, decisions):
    with pytest.raises(vl.ModelError, match=rf"{decisions} \(a free decision\)"):
        opened(name)
